"""What the bright-field frames show, if the sample is taken to be weak.

Each frequency of each frame is then linear in two numbers: the object's spectrum there and at the
opposite frequency. The share of the frames that least squares explains is a cheap test of a pupil
or of the LEDs' places, and its solution is a start.
"""

from __future__ import annotations

import math
from collections.abc import Callable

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
_DEFOCUS_STEP, _MOST_DEFOCUS = 0.75, 24
# The LEDs are moved if that removes this share of what is left unexplained.
_WORTH = 0.08
_EVALUATIONS = 150
# Above this misfit, the array's other orientations are tried too.
_POOR = 0.3


def bright_frames(model: Tilts, y: Tensor) -> Tensor:
    """The numbers of those that hold the direct light, by the frames and not by the geometry."""
    frames = model.frames_in_use
    means = levels(y[:, ::4, ::4]).square().mean((1, 2)).cpu()[frames]
    means = means if model.exposures is None else means / model.exposures[frames]
    return frames[
        (means > _BRIGHT * means.topk(min(2, len(means))).values[-1]) & (model.slants[frames] < 1.6)
    ]


def _contrast_spectra(y: Tensor, taper: bool) -> Tensor:
    measured = y != -1
    intensity = levels(y).square()
    mean = intensity.sum((1, 2), keepdim=True) / measured.sum((1, 2), keepdim=True)
    contrast = ((intensity / mean - 1) * measured).nan_to_num()
    if taper:
        edges = (torch.linspace(-1, 1, side, device=y.device).abs() for side in y.shape[1:])
        contrast *= torch.outer(*((5 - 5 * each).clamp(max=1) for each in edges))
    return torch.fft.fft2(contrast, norm="forward").cpu()  # type: ignore[no-any-return]


def _solved(spectra: Tensor, cycles: Tensor, tilts: Tensor, bend: Tensor) -> tuple[Tensor, Tensor]:
    """ln x's spectrum at `cycles` (2, F), and the power that it explains there.

    Those and the frames' `tilts` (K, 2) are in radii of the pupil, whose phase is u' bend u.
    """
    (a, b), (c, d) = bend.tolist()

    def pupil(down: Tensor, across: Tensor) -> Tensor:
        inside = ((1 - torch.hypot(down, across)) * 25 + 0.5).clamp(0, 1)
        return torch.polar(inside, a * down**2 + (b + c) * down * across + d * across**2)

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


def linear_start(model: Tilts, y: Tensor, frames: Tensor, bend: Tensor) -> Tensor:
    """The spectrum of ln x, on the grid of the frames `y`."""
    spectra = _contrast_spectra(y[frames.to(y.device)], taper=False)
    tilts = (model.illumination[frames] / model.aperture).float()
    found = _solved(spectra.flatten(1), _all_cycles(y.shape[1:], model.radii), tilts, bend)[0]
    return found.view(y.shape[1:])


class WeakObject:
    """The tests, on some frequencies of some bright frames."""

    def __init__(self, model: Tilts, y: Tensor) -> None:
        frames = bright_frames(model, y)
        frames = frames[model.slants[frames].argsort(stable=True)][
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
        self, bend: Tensor, matrix: Tensor | None = None, shift: Tensor | float = 0
    ) -> float:
        """The share that is not explained, with the LEDs' sines times `matrix`, plus `shift`."""
        tilts = self._tilts if matrix is None else self._tilts @ matrix.float().T + shift
        return 1 - float(_solved(self._spectra, self._cycles, tilts, bend)[1].sum()) / self._total

    def defocus(self, matrix: Tensor | None = None) -> tuple[Tensor, float]:
        """The best bend that is a pure defocus, and its misfit."""
        unit = torch.eye(2, device="cpu") * _DEFOCUS_STEP
        tried = torch.arange(
            -_MOST_DEFOCUS / _DEFOCUS_STEP, _MOST_DEFOCUS / _DEFOCUS_STEP + 1, 2, device="cpu"
        )
        misfits = {step: self.misfit(step * unit, matrix) for step in tried.tolist()}
        for size in (1, 0.5, 0.25):
            best = min(misfits, key=misfits.__getitem__)
            misfits |= {
                step: self.misfit(step * unit, matrix) for step in (best - size, best + size)
            }
        best = min(misfits, key=misfits.__getitem__)
        return best * unit, misfits[best]

    def placement(self, bend: Tensor, misfit: float) -> tuple[Tensor, Tensor, Tensor] | None:
        """A bend, and with it a matrix and a shift for the sines, in radii of the pupil.

        None unless they explain clearly more than the stated places do, with their `bend`.
        """
        turns = [
            torch.tensor(each, device="cpu")
            for each in ([[-1.0, 0], [0, 1]], [[0, 1.0], [1, 0]], [[0, -1.0], [1, 0]])
        ]
        options = [(torch.eye(2, device="cpu"), bend, misfit)]
        if misfit > _POOR:
            options += [(each, *self.defocus(each)) for each in turns]
        first, bend, _ = min(options, key=lambda option: option[2])

        def unpacked(x: Numbers) -> tuple[Tensor, Tensor, Tensor]:
            scale, (cos, sin) = math.exp(0.1 * x[0]), (math.cos(0.1 * x[1]), math.sin(0.1 * x[1]))
            matrix = scale * torch.tensor([[cos, -sin], [sin, cos]], device="cpu") @ first
            # The frames' parallax fixes the product of the scale and the defocus.
            return (
                bend / scale + float(x[4]) * torch.eye(2, device="cpu"),
                matrix,
                torch.tensor(0.1 * x[2:4], dtype=torch.float32, device="cpu"),
            )

        best, least = _minimised(lambda x: self.misfit(*unpacked(x)), 5)
        return unpacked(best) if least < (1 - _WORTH) * misfit else None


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
