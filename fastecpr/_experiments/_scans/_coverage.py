"""The light that a scan's windows lay on the object, and the object that they lay on the probe."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._base._recording import Carried
from fastecpr._physics._fft import PlaneFFT
from fastecpr._physics._spectrum import quick_side
from fastecpr.kernels._formulas import Term, Total, formula, squared_modulus
from fastecpr.kernels._interface import Kernels


@formula
def _nonnegative(light: Term) -> tuple[Term, Total, Total]:
    light = light.at_least(0)
    return light, Total(light), Total(light * light)


def typical(light: Tensor) -> Tensor:
    """The level at which the usual photon falls."""
    return light.square().sum() / light.sum().clamp(min=1e-30)


def fft_around(kernels: Kernels, shape: Sequence[int]) -> PlaneFFT:
    """On a quick grid that holds images of this shape."""
    return PlaneFFT(kernels, [quick_side(side) for side in shape])


class Coverage(Carried):
    """Sums over a scan's windows, as convolutions with the map of their corners."""

    def __init__(self, corners: Tensor, shape: Sequence[int], fft: PlaneFFT) -> None:
        self._shape, self._fft = tuple(shape), fft
        places = (corners[:, 0] * fft.grid[1] + corners[:, 1]).cpu()
        counts = places.bincount(minlength=fft.area).view(fft.grid)
        self._spectrum = fft.forward(counts.to(corners.device, torch.float32).mul_(fft.area**0.5))

    def light(self, probes: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonal of A^H A, and its `typical` entry."""
        own = squared_modulus(self._fft.kernels, probes).sum(0)
        spread = self._fft.filtered(own, self._spectrum, self._shape)
        light, total, squares = _nonnegative(self._fft.kernels, spread)
        return light, squares / total.clamp(min=1e-30)

    def exposure(self, powers: Tensor, window: Sequence[int]) -> Tensor:
        """The same diagonal for the probe: the sum over the windows of the image's `powers`."""
        return self._fft.filtered(powers, self._spectrum, window, conjugate=True).clamp_(min=0)
