"""What the bright-field frames show, if the sample is taken to be weak.

Each frequency of each frame is then linear in two numbers: the object's spectrum there and at the
opposite frequency. The share of the frames that least squares explains is a cheap test of a pupil
or of the LEDs' places, and its solution is a start.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastecpr._base._arrays import levels
from fastecpr._experiments._fourier._model import Tilts

Numbers = NDArray[np.float64]

# A frame is bright if it has this share of the light of the brightest.
_BRIGHT = 0.35
_MOST_FRAMES, _FREQUENCIES = 13, 700
_RIDGE = 0.02
# The search for the defocus, in radians at the pupil's rim.
_DEFOCUS_STEP, _MOST_DEFOCUS = 1.5, 24
# The LEDs are moved if that removes this share of what is left unexplained.
_WORTH = 0.08
_EVALUATIONS = 150
# Above this misfit, the array's other orientations are tried too.
_POOR = 0.3
# An image from the bright frames alone lacks some detail. On generated stacks the dark frames had
# up to this multiple of the light that it predicts, and never less.
_LACKING = 1.6
_STEEPEST = 2.0
_LEAST_FOR_A_SLOPE = 4


def bright_frames(model: Tilts, y: Tensor, frames: Tensor) -> Tensor:
    """The numbers of those that hold the direct light, by the frames and not by the geometry."""
    means = levels(y[:, ::4, ::4]).square().mean((1, 2)).cpu()[frames]
    means = means if model.exposures is None else means / model.exposures[frames]
    na = model.relative_na[frames]
    # A longer exposure may have made the dark frames the brightest of all.
    inner = means[na < 1] if (na < 1).any() else means
    level = inner.topk(min(2, len(inner))).values[-1]
    return frames[(means > _BRIGHT * level) & (na < 1.6) & ((na < 1) | (_BRIGHT * means < level))]


def _contrast_spectra(y: Tensor, taper: bool) -> Tensor:
    measured = y != -1
    intensity = levels(y).square()
    mean = intensity.sum((1, 2), keepdim=True) / measured.sum((1, 2), keepdim=True)
    contrast = ((intensity / mean - 1) * measured).nan_to_num()
    if taper:
        edges = (torch.linspace(-1, 1, side, device=y.device).abs() for side in y.shape[1:])
        contrast *= torch.outer(*((5 - 5 * each).clamp(max=1) for each in edges))
    return torch.fft.fft2(contrast, norm="forward").cpu()  # type: ignore[no-any-return]


def _solved(
    spectra: Tensor, cycles: Tensor, tilts: Tensor, defocus: float
) -> tuple[Tensor, Tensor]:
    """ln x's spectrum at `cycles` (2, F), and the power that it explains there.

    Those and the frames' `tilts` (K, 2) are in radii of the pupil, whose rim has the phase
    `defocus`.
    """

    def pupil(down: Tensor, across: Tensor) -> Tensor:
        inside = ((1 - torch.hypot(down, across)) * 25 + 0.5).clamp(0, 1)
        return torch.polar(inside, defocus * (down**2 + across**2))

    down, across = tilts.T[..., None]
    direct = pupil(down, across).sgn() + (torch.hypot(down, across) >= 1.02)
    own = direct.conj() * pupil(down + cycles[0], across + cycles[1])
    twin = direct * pupil(down - cycles[0], across - cycles[1]).conj()
    first, second = ((each.real**2 + each.imag**2).sum(0) + _RIDGE for each in (own, twin))
    mixed = (own.conj() * twin).sum(0)
    with_own, with_twin = ((each.conj() * spectra).sum(0) for each in (own, twin))
    determinant = first * second - mixed.real**2 - mixed.imag**2
    found = (second * with_own - mixed * with_twin) / determinant
    other = (first * with_twin - mixed.conj() * with_own) / determinant
    return found, (with_own.conj() * found + with_twin.conj() * other).real


def _all_cycles(shape: torch.Size, radii: tuple[float, float]) -> Tensor:
    axes = (
        torch.fft.fftfreq(n, dtype=torch.float32, device="cpu") / r
        for n, r in zip(shape, radii, strict=True)
    )
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).flatten(1)


def linear_start(model: Tilts, y: Tensor, frames: Tensor, defocus: float) -> Tensor:
    """The spectrum of ln x, on the grid of the frames `y`."""
    spectra = _contrast_spectra(y[frames.to(y.device)], taper=False)
    tilts = (model.illumination[frames] / model.aperture).float()
    found = _solved(spectra.flatten(1), _all_cycles(y.shape[1:], model.radii), tilts, defocus)[0]
    return found.view(y.shape[1:])


class Placement(NamedTuple):
    """How the LEDs and the pupil lie, against what was stated."""

    # In radians at the pupil's rim.
    defocus: float
    # The LEDs' sines are times this, and plus the shift, in radii of the pupil.
    matrix: Tensor
    shift: Tensor
    # The factor on that radius, in cycles a pixel.
    zoom: float


class WeakObject:
    """The tests, on some frequencies of some bright frames."""

    def __init__(self, model: Tilts, y: Tensor, frames: Tensor) -> None:
        frames = bright_frames(model, y, frames)
        frames = frames[model.relative_na[frames].argsort(stable=True)][
            :: -(-len(frames) // _MOST_FRAMES) or 1
        ]
        spectra, cycles = (
            _contrast_spectra(y[frames.to(y.device)], taper=True).flatten(1),
            _all_cycles(y.shape[1:], model.radii),
        )
        # Beyond the camera's band, finer fringes come back as coarser ones.
        reach = min(1.4, 0.5 / max(model.radii))
        usable = (
            (cycles.norm(dim=0) > 0.1) & (cycles.norm(dim=0) < reach) & (cycles[0] > 0)
        ).nonzero()[:, 0]
        chosen = usable[:: len(usable) // _FREQUENCIES | 1]
        spectra, self._cycles = spectra[:, chosen], cycles[:, chosen]
        # Fine detail is fainter, and says more.
        self._spectra = spectra * self._cycles.norm(dim=0)
        self._total = float(self._spectra.abs().square().sum()) + 1e-30
        self._tilts = (model.illumination[frames] / model.aperture).float()
        self.is_usable = len(frames) > 2 and len(chosen) > 20

    def misfit(
        self,
        defocus: float,
        matrix: Tensor | None = None,
        shift: Tensor | float = 0,
        zoom: float = 1,
    ) -> float:
        """Return the share that is not explained under such a `Placement`."""
        tilts = self._tilts if matrix is None else self._tilts @ matrix.float().T + shift
        explained = _solved(self._spectra, self._cycles / zoom, tilts, defocus)[1]
        return 1 - float(explained.sum()) / self._total

    def defocus(self, matrix: Tensor | None = None) -> tuple[float, float]:
        """Return the best defocus, and its misfit."""
        tried = np.arange(-_MOST_DEFOCUS, _MOST_DEFOCUS + 1, _DEFOCUS_STEP).tolist()
        misfit = functools.cache(functools.partial(self.misfit, matrix=matrix))
        best = min(tried, key=misfit)
        for size in _DEFOCUS_STEP / 2 ** np.arange(1, 4):
            best = min((best, best - size, best + size), key=misfit)
        return float(best), misfit(best)

    def placement(self, zooms: bool) -> Placement | None:
        """Return one that explains clearly more than the stated one does.

        The frames hardly tell the LEDs' scale from the pupil's. So one length at a time is taken to
        be wrong: the LEDs' height, or if it `zooms` also the pixel size or the aperture.
        """
        defocus, misfit = self.defocus()
        turns = [
            torch.tensor(each, device="cpu")
            for each in ([[-1.0, 0], [0, 1]], [[0, 1.0], [1, 0]], [[0, -1.0], [1, 0]])
        ]
        options = [(torch.eye(2, device="cpu"), defocus, misfit)]
        if misfit > _POOR:
            options += [(each, *self.defocus(each)) for each in turns]
        first, defocus, _ = min(options, key=lambda option: option[2])

        def fitted(scale_power: int, zoom_power: int) -> tuple[Placement, float]:
            def unpacked(x: Numbers) -> Placement:
                scale, zoom = (math.exp(0.1 * x[0] * n) for n in (scale_power, zoom_power))
                cos, sin = math.cos(0.1 * x[1]), math.sin(0.1 * x[1])
                matrix = scale * torch.tensor([[cos, -sin], [sin, cos]], device="cpu") @ first
                shift = torch.tensor(0.1 * x[2:4], dtype=torch.float32, device="cpu")
                # The frames' parallax fixes the product of the scale and the defocus.
                return Placement(defocus * zoom / scale + float(x[4]), matrix, shift, zoom)

            best, least = _minimised(lambda x: self.misfit(*unpacked(x)), 5)
            return unpacked(best), least / (1 - _WORTH) ** zoom_power

        causes = [(1, 0), (0, 1), (-1, 1)][: 1 + 2 * zooms]
        best, least = min(itertools.starmap(fitted, causes), key=lambda pair: pair[1])
        return best if least < (1 - _WORTH) * misfit else None


def _minimised(function: Callable[[Numbers], float], count: int) -> tuple[Numbers, float]:
    """Near zero, by steps along each axis that halve whenever none helps."""
    best, size, left = np.zeros(count), 0.5, _EVALUATIONS
    least = function(best)
    while size > 0.1 and left > 0:
        before, left = least, left - 2 * count
        for move in np.vstack([np.eye(count), -np.eye(count)]) * size:
            if (value := function(best + move)) < least:
                best, least = best + move, value
        size /= 1 if least < 0.99 * before else 2
    return best, least


def dark_light(na: Numbers, ratios: Numbers, wanted: Numbers) -> Numbers:
    """Return the dark frames' light at the `wanted` relative NAs, as a level and a power of the NA.

    `ratios` are those of some frames' measured light to their predicted light.
    """
    usable = np.isfinite(ratios) & (ratios > 0)
    if not usable.any():
        return np.ones_like(wanted)
    places, logs = np.log(na[usable]), np.log(ratios[usable])
    middle, power = places.mean(), 0.0
    if len(logs) >= _LEAST_FOR_A_SLOPE and np.ptp(places) > 0.1:
        (slope, _), errors = np.polyfit(places - middle, logs, 1, cov=True)
        # LEDs only ever dim towards the side.
        power = float(np.clip(slope + errors[0, 0] ** 0.5, -_STEEPEST, 0))
    level = np.exp(np.median(logs))
    level /= np.clip(level, 1, _LACKING)
    return np.asarray(level * (wanted.clip(1) / np.exp(middle)) ** power)
