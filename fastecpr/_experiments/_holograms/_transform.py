"""In-line holograms as the iteration uses them: on a grid whose margins are not measured."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._experiments._holograms._model import Holograms, extended
from fastecpr._physics._domain import to_planes
from fastecpr._physics._propagators import AngularSpectrum, transfer_functions
from fastecpr._physics._spectrum import radii
from fastecpr._physics._transforms import IlluminatedTransform
from fastecpr.kernels._interface import Kernels

# The start's Tikhonov weights, beside a contrast transfer of 1 for each plane.
_FREE_RIDGE = 0.05
_MATERIAL_RIDGE = 0.02
_LEAST_RIDGE = 1e-4


class NearFieldTransform(IlluminatedTransform):
    """Each frame has its own distances, shifts and light."""

    has_start = True

    def __init__(self, operator: Holograms, images: Tensor, kernels: Kernels) -> None:
        frames, _, *grid = images.shape
        self._shape = operator.shape
        self._material = operator.material
        shape = frames, 1, len(operator.shifts), *grid
        self._transfers = images.new_zeros(shape, dtype=torch.complex64)
        self._loaded: list[Any] = [None] * frames
        self._levels = images.new_ones(frames, 1, 1, 1)
        one_material = self._material.delta_beta is not None
        self._depth = torch.zeros_like(images[:, :1] if one_material else self._levels)
        even = torch.tensor(operator.gain + 0j, device="cpu").expand(1, *grid)
        super().__init__(operator, even, AngularSpectrum(self._transfers), images, kernels)
        self.load([operator] * frames)

    def load(self, operators: Sequence[Any]) -> None:
        for frame, operator in enumerate(operators):
            self._levels[frame].fill_(operator.level)
            if (key := (operator.optics, operator.shifts.tolist())) != self._loaded[frame]:
                grid = self._transfers.shape[-2:]
                self._transfers[frame] = transfer_functions(operator.optics, grid, operator.shifts)
                self._loaded[frame] = key

    def as_row(self, y: Tensor, merge_power: int) -> tuple[Tensor, int]:
        return extended(y, self._transfers.shape[-2:], -1.0).flatten(), 1

    def constrain(self, image: Tensor) -> None:
        self._material.impose(image, self._levels, self._depth)

    def _linear_inverse(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """ln(x / mean) as if the object were weak, or its depth if it is one material; the mean."""
        transfers = self._transfers[:, 0]
        planes = transfers.shape[1]
        y = y.view_as(transfers.real)
        measured = y >= 0
        mean = y.clamp(min=0).sum((1, 2, 3), keepdim=True) / measured.sum((1, 2, 3), keepdim=True)
        spectra = torch.fft.fft2((y / mean - 1) * measured)
        # Re(h * u) has the spectrum (H(f) U(f) + conj(H(-f) U(-f))) / 2.
        mirrored = transfers.flip(-2, -1).roll((1, 1), (-2, -1)).conj()
        if (direction := self._material.direction) is not None:
            response = (direction * transfers + direction.conjugate() * mirrored) / 2
            power = (response * response.conj()).real.sum(1, keepdim=True)
            # Absorption alone shows the slowest changes, so those are held back least.
            slow = max(0.1 * direction.real**2, _LEAST_RIDGE)
            past_first_peak = (transfers[:, :1] * mirrored[:, :1].conj()).real < 0
            ridge = planes * _outwards(past_first_peak, slow, _MATERIAL_RIDGE)
            solved = (spectra * response.conj()).sum(1, keepdim=True) / (power + ridge)
            return torch.fft.ifft2(solved).real, mean * planes**0.5
        back = 2 * (spectra * transfers.conj()).mean(1, keepdim=True)
        twin = (mirrored * transfers.conj()).mean(1, keepdim=True)
        own = 1 + _FREE_RIDGE
        # In place, since a large hologram's peak memory is here.
        del spectra, mirrored
        echo = back.flip(-2, -1).roll((1, 1), (-2, -1)).conj_physical_().mul_(twin)
        solved = back.mul_(own).sub_(echo).div_(own**2 - modulus(twin).square_())
        return torch.fft.ifft2(solved), mean * planes**0.5

    def first_image(self, y: Tensor, init: Tensor | None = None) -> Tensor:
        if init is not None and self._material.delta_beta is None:
            return init
        found, mean = self._linear_inverse(y)
        direction = self._material.direction
        if direction is None:
            return to_planes(mean * (1 + found))
        if self._material.delta_beta is not None:
            found += (mean / self._levels).log() / direction.real
            self._depth.copy_(found)
        return self._material.field(found, self._levels) if init is None else init


def _outwards(beyond: Tensor, near: float, far: float) -> Tensor:
    """`near` at the frequencies below the first at which `beyond` holds, and `far` at the rest."""
    radius = radii(beyond.float())
    first = torch.where(beyond, radius, 1).amin((-2, -1), keepdim=True)
    return near + (far - near) * (radius / first).pow(4).clamp(max=1)
