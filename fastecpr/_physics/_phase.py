"""An image's phase as a measurement: unwrapped, relative to the bare ground, and refocused."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
import torch
from numpy.typing import NDArray

from fastecpr._base._arrays import Array, like, to_tensor
from fastecpr._base._errors import warn

Values = NDArray[Any]

# The bare ground is found as this share of the image, among so many planes and pixels.
_GROUND, _PLANES, _PIXELS = 0.2, 200, 4096
# A pixel is judged with its neighbours within about this many pixels.
_NEIGHBOURS = 2


def unwrapped(image: Values, inside: Values | None = None, slow: Values | None = None) -> Values:
    """Return the phase of an image or a volume, with its median near 0, and NaN where not `inside`.

    A known `slow` part of it may be steeper than unwrapping could follow.
    """
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from skimage.restoration import unwrap_phase

    inside = np.ones(image.shape, bool) if inside is None else inside
    if not inside.any():
        return np.full(image.shape, np.nan, np.float32)
    wrapped = np.angle(image if slow is None else image * np.exp(-1j * slow))
    phase = unwrap_phase(np.ma.array(wrapped, mask=~inside), rng=0).filled(np.nan)
    phase += 0 if slow is None else slow
    turns = np.round(np.nanmedian(phase) / (2 * np.pi))
    return np.asarray(phase - 2 * np.pi * turns, wrapped.dtype)


def jumps_in(phase: Values, slow: Values | None = None) -> Values:
    """Return where an unwrapped phase steps by over pi to the next pixel, as beside a vortex."""
    rest = phase if slow is None else phase - slow
    steps = (np.diff(rest, axis=axis, append=np.nan) for axis in range(rest.ndim))
    return np.asarray(np.any([abs(step) > np.pi for step in steps], 0))


def warn_of_jumps(count: int) -> None:
    if count:
        warn(
            f"the unwrapped phase has {count} jumps of over pi, so beside them it may be off by "
            "whole turns; they lie where the image is dark or noisy, or its phase too steep"
        )


def phase_in(record: Mapping[str, Values], inside: Values | None = None) -> tuple[Values, Values]:
    """Return the unwrapped phase of one frame of a result, and its jumps."""
    phase = unwrapped(record["image"], inside, slow := record.get("slow_phase"))
    return phase, jumps_in(phase, slow)


def is_transmission(record: Mapping[str, Values]) -> bool:
    """Return whether the image is a sample in a beam, and not an object on a dark ground."""
    image, support = record["image"], record["support"]
    return np.iscomplexobj(image) and bool(support.all() or image[~support].any())


def phase_error_in(record: Mapping[str, Any]) -> Any:
    """Return the angle that the error across each pixel's value spans, up to a random phase's."""
    across = (record["spread"] ** 2 - record["modulus_error"] ** 2).clip(0) ** 0.5
    return (across / abs(record["image"]).clip(1e-30)).clip(0, np.pi / 3**0.5)


def unwrapped_phase(image: Array) -> Array:
    """Return the phase of images (..., H, W) in radians, with each one's median near 0.

    A `DataWarning` says if jumps are left. `Result.quantities` also shows where they are.
    """
    field = to_tensor(image, "image").cpu().numpy()
    if field.ndim < 2 or not np.isfinite(field).all():
        raise ValueError("image must be (..., H, W), with no NaN or infinity")
    phase = np.angle(field)
    for place in np.ndindex(phase.shape[:-2]):
        phase[place] = unwrapped(field[place])
    warn_of_jumps(sum(int(jumps_in(phase[at]).sum()) for at in np.ndindex(phase.shape[:-2])))
    return like(torch.from_numpy(phase), image)


def plane_through(phase: Values, ground: Values) -> Values:
    """Return the ramp that fits the phase on the ground."""
    places = np.argwhere(ground)
    middle, values = places.mean(0), phase[ground].astype(float)
    slopes = np.linalg.lstsq(places - middle, values - values.mean(), rcond=None)[0]
    rows, columns = np.ix_(*(np.arange(n) - at for n, at in zip(phase.shape, middle, strict=True)))
    return np.asarray(values.mean() + slopes[0] * rows + slopes[1] * columns)


def bare_ground(phase: Values, modulus: Values) -> Values:
    """Return the fifth of the image that is bright, and nearest to one plane of the phase."""
    inside = np.isfinite(phase)
    weights = scipy.ndimage.gaussian_filter(inside.astype(float), _NEIGHBOURS).clip(1e-9)

    def local(values: Values) -> Values:
        known = np.where(inside, values, 0)
        return np.asarray(scipy.ndimage.gaussian_filter(known, _NEIGHBOURS) / weights)

    size = np.log(modulus.clip(1e-3 * modulus.mean()))
    dimness = local((size - np.quantile(local(size)[inside], 1 - _GROUND / 2)) ** 2)
    # Least quantile of squares starts it, since a sample pulls a plain fit off the ground.
    random = np.random.default_rng(0)
    places = random.permutation(np.argwhere(inside))[:_PIXELS]
    terms, smooth = np.column_stack([places, np.ones(len(places))]), local(phase)[*places.T]
    triples = random.integers(len(places), size=(_PLANES, 3))
    planes = (np.linalg.pinv(terms[triples]) @ smooth[triples, None])[..., 0]
    errors = (planes @ terms.T - smooth) ** 2 + dimness[*places.T]
    limits = np.quantile(errors, _GROUND, axis=1)
    ground = np.zeros_like(inside)
    ground[*places[errors[limits.argmin()] <= limits.min()].T] = True
    for _ in range(3):
        errors = local((phase - plane_through(phase, ground)) ** 2) + dimness
        ground = inside & (errors <= np.quantile(errors[inside], _GROUND))
    return ground


def refocused(image: Values, depth: float, wavelength: float, pixel: Sequence[float]) -> Values:
    """Return the field further along the beam, by its angular spectrum. The edges are mirrors."""
    sides = zip(image.shape[-2:], pixel, strict=True)
    squares = np.add.outer(
        *((np.arange(n) * wavelength / (2 * n * size)) ** 2 for n, size in sides)
    )
    # The plane wave's own phase is left out, so that the bare ground keeps its value.
    turns = depth / wavelength * squares / (1 + np.sqrt((1 - squares).clip(0)))
    spectrum = scipy.fft.dctn(image, axes=(-2, -1)) * np.exp(-2j * np.pi * turns) * (squares < 1)
    return np.asarray(scipy.fft.idctn(spectrum, axes=(-2, -1)), image.dtype)
