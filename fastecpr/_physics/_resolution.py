"""The resolution that the data set, from curves that owe nothing to the prior.

Each curve is the Fourier ring correlation between two halves of the light, in `SHELLS` shells up to
half a cycle a pixel. Where the whole light has a signal-to-noise ratio s, that is s / (s + 2).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from fastecpr._physics._registration import registered
from fastecpr._physics._spectrum import SHELLS, blur, outer_sum

Values = NDArray[Any]

# A sampled image has little but noise beyond this many cycles a pixel, in its spectrum's corners.
_CORNERS = 0.6
# So many rows of each frame of a stack show its ratio of signal to noise well enough.
_ROWS = 16


class Correlation(NamedTuple):
    """A curve, and the half-bit threshold for it (van Heel and Schatz 2005). NaN where unknown."""

    frc: Values
    frc_threshold: Values

    @classmethod
    def blank(cls) -> Correlation:
        return cls(*np.full((2, SHELLS), math.nan))

    @classmethod
    def of(cls, curve: Values, samples: Values) -> Correlation:
        """Return it for a curve whose shells hold so many independent samples."""
        root = np.sqrt(samples.clip(1))
        return cls(curve, (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root))

    def figures(self, pixel_size: Sequence[float] | None) -> dict[str, Any]:
        """Return a result's fields, with the half period at which the curve falls through.

        The cut leaves the fewest shells on its wrong side, since a single shell fails by chance,
        and the first ones hold slow changes of the phase, which some experiments hardly show.
        """
        votes = np.nan_to_num(np.sign(self.frc - self.frc_threshold))
        shells = int(votes.cumsum().argmax()) + 1
        pixels = SHELLS / shells if votes[shells - 1] > 0 else math.inf
        return self._asdict() | {"resolution": pixels * max(pixel_size or (1,))}


def in_words(resolution: float, pixel_size: Sequence[float] | None, unit: str = "") -> str:
    """Return a resolution as text. One pixel is only a bound, since no curve fell through."""
    if math.isinf(resolution):
        return "no detail above the noise"
    size, name = length_unit(resolution) if pixel_size else (1, unit or "pixels")
    length = f"{resolution / size:.3g} {name}"
    if resolution > (1 + 1e-6) * max(pixel_size or (1,)):
        return f"resolution {length}"
    return "resolution limited by the sampling" + f" ({length})" * bool(pixel_size)


def length_unit(metres: float) -> tuple[float, str]:
    """Return the largest unit of which a length has at least one, in metres, and its name."""
    units = (1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm")
    return next((unit for unit in units if metres >= unit[0]), (1e-12, "pm"))


def _radii(shape: Sequence[int], scales: Sequence[float]) -> Values:
    lines = np.ix_(*(scipy.fft.fftfreq(n) * scale for n, scale in zip(shape, scales, strict=True)))
    return np.asarray(np.sqrt(sum(line.astype(np.float32) ** 2 for line in lines)))


def _shells(radii: Values) -> Values:
    return np.asarray(np.minimum(radii * 2 * SHELLS, SHELLS), np.intp).ravel()


def _sums(shells: Values, values: Values | None = None) -> Values:
    return np.bincount(shells, None if values is None else values.ravel(), SHELLS + 1)[:SHELLS]


def _correlated(shells: Values, first: Values, second: Values) -> Values:
    powers = _sums(shells, abs(first) ** 2) * _sums(shells, abs(second) ** 2)
    return np.asarray(_sums(shells, (first * second.conj()).real) / np.sqrt(powers + 1e-300))


def _round(pixel_size: Sequence[float] | None, axes: int = 2) -> list[float]:
    """Return the scales that make shells round in metres, and count them in the longest side."""
    return [max(pixel_size) / side for side in pixel_size] if pixel_size else [1] * axes


def of_images(
    images: Sequence[Tensor], inside: Tensor, pixel_size: Sequence[float] | None
) -> Correlation:
    """Return it for two complex images, each made from half of the frames without the prior."""
    # Shared edges would correlate at every frequency, so they fade out within the region.
    window = (2 * blur(inside.float(), max(min(inside.shape) / 40, 2)) - 1).clamp(min=0).square()
    first, second = (
        torch.fft.fft2(window * (image - (window * image).sum() / window.sum())) for image in images
    )
    second = registered(second[None], first[None], twins=False)[0]
    shells = _shells(_radii(first.shape, _round(pixel_size)))
    curve = _correlated(shells, first.numpy(force=True), second.numpy(force=True))
    return Correlation.of(curve, _sums(shells) * float(window.square().mean()))


def of_speckles(
    y: Tensor, speckle: Values, background: float, pixel_size: Sequence[float] | None
) -> Correlation:
    """Return it for a far-field pattern, whose speckles have these sides in its pixels.

    With perfect phases, the ratio of signal to noise is the photons in a speckle. Alternate pixels
    are two halves of its light: their difference shows a photon's size in any units. The intensity
    of a `background` adds only its noise.
    """
    # A block of even sides holds as many pixels of each half.
    block = 2 * (speckle // 4).clip(1).astype(int)
    pool = functional.avg_pool2d if y.ndim == 2 else functional.avg_pool3d

    def sums(values: Tensor) -> Values:
        pooled = pool(values[None], block.tolist(), ceil_mode=True, divisor_override=1)
        return np.asarray(pooled[0].numpy(force=True), float)

    is_odd = outer_sum(torch.arange(side, device=y.device).byte() for side in y.shape) % 2
    halves = [(y >= 0) * (is_odd == parity).to(y) for parity in (0, 1)]
    counts = np.array([sums(half) for half in halves])
    first, second = np.array([sums(y * y * half) for half in halves]) / counts.clip(1)
    scales = _round(pixel_size, y.ndim)
    radii, light = _radii(first.shape, scales), (first + second) / 2
    is_known = (counts.min(0) > 0) & (radii <= min(scales) / 2)
    shells = np.where(is_known.ravel(), _shells(radii), SHELLS)
    blocks = np.where(_sums(shells) > 0, _sums(shells), math.nan)
    steps = (first - second) ** 2 / (light * (1 / counts.clip(1)).sum(0)).clip(1e-300)
    photon = _sums(shells, steps) / _sums(shells, light > 0).clip(1)
    means = _sums(shells, light) / blocks
    signal = (means - background).clip(0)
    ratio = signal**2 * speckle.prod() / (means * photon).clip(1e-100)
    return Correlation.of(ratio / (ratio + 2), blocks * min(np.prod(block / speckle), 1))


def of_fringes(y: Values, residual: float, pixel_size: Sequence[float] | None) -> Correlation:
    """Return it for holograms (planes, H, W), whose fringes have the frequencies of the detail.

    A camera's noise need not be white, so the fit's RMS `residual` counts as noise if it is more.
    """
    is_read = y >= 0
    window = np.outer(*(np.hanning(side + 2)[1:-1] ** 0.5 for side in y.shape[1:])) * is_read
    fringes = (window * (y - y.mean(where=is_read))).astype(np.float32)
    power = np.square(abs(scipy.fft.fft2(fringes))).sum(0) / np.square(window).sum()
    corners = power[_radii(power.shape, (1, 1)) > _CORNERS]
    noise = max(float(corners.sum()) / max(len(corners), 1), residual**2, 1e-20)
    shells = _shells(_radii(power.shape, _round(pixel_size)))
    samples = np.where(_sums(shells) > 0, _sums(shells), math.nan)
    # A hologram holds one of the two parts of each frequency.
    ratio = len(y) / 2 * (_sums(shells, power) / samples / noise - 1).clip(0)
    return Correlation.of(ratio / (ratio + 2), samples * np.square(window).mean())


def of_frames(y: Values, is_seen: Values, pixel_size: Sequence[float] | None) -> Correlation:
    """Return it for frames (N, h, w), each of which sees a part of the image's centred spectrum.

    Neighbouring pixels of a frame share its signal, and not its noise.
    """
    rows = y[:, :: -(-y.shape[1] // _ROWS)]
    is_read = rows >= 0
    means = (rows * is_read).sum(2, keepdims=True) / is_read.sum(2, keepdims=True).clip(1)
    detail = (rows - means.astype(rows.dtype)) * is_read
    # Stray light changes slowly, and would pass for signal.
    detail -= scipy.ndimage.uniform_filter1d(detail, y.shape[2] // 4 | 1) * is_read
    shared = (detail[..., 1:] * detail[..., :-1]).mean((1, 2))
    own = np.square(detail).mean((1, 2)) - shared
    ratios = scipy.fft.ifftshift(np.einsum("n,nij->ij", shared / (own + 1e-30), is_seen))
    shells = _shells(_radii(ratios.shape, _round(pixel_size)))
    # The median keeps the corners of a square of LEDs from speaking for their whole ring.
    ratio = np.clip(scipy.ndimage.median(ratios.ravel(), shells, np.arange(SHELLS)), 0, None)
    return Correlation.of(ratio / (ratio + 2), _sums(shells) * y[0].size / ratios.size)
