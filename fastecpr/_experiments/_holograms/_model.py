"""The propagation to in-line holograms as a map, and the grid on which they are solved."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from fastecpr._experiments._holograms._material import Material
from fastecpr._physics._domain import with_phase_of
from fastecpr._physics._model import Model
from fastecpr._physics._optics import Optics
from fastecpr._physics._propagators import transfer_functions
from fastecpr._physics._spectrum import fused_side, quick_side

# The margins that are solved for take, together, between these many pixels.
_LEAST_MARGIN, _MOST_MARGIN = 16, 64


class Guide(NamedTuple):
    """What a coarser level has found, on the grid that is solved."""

    # Complex: the field (1, H, W), and what reaches each plane of it and of all around it.
    field: Tensor
    z: Tensor


def middle(fields: Tensor, shape: Sequence[int]) -> Tensor:
    """A view of the part that lies over the detector."""
    top, left = ((full - side) // 2 for full, side in zip(fields.shape[-2:], shape, strict=True))
    return fields[..., top : top + shape[0], left : left + shape[1]]


def extended(fields: Tensor, grid: Sequence[int], fill: Tensor | float | None = None) -> Tensor:
    """On the grid, with `fill` or else their own mean in the margins."""
    wide = fields.new_empty(*fields.shape[:-2], *grid)
    wide[:] = fields.mean((-2, -1), keepdim=True) if fill is None else fill
    middle(wide, fields.shape[-2:]).copy_(fields)
    return wide


class Holograms(Model):
    """`NearField` adds the constructor, and the protocols by which it is solved."""

    domain = "complex"
    optics: Optics
    material: Material
    # The optics at the far end of a search for the focus.
    _furthest: Optics
    # The shape of the distances, as they were given.
    _plane_axes: tuple[int, ...]
    # What a frame's own copy of the operator has found: (planes, 2) in pixels, and the light.
    shifts: Tensor
    level: float
    sets_global_phase: bool
    # The rest are set only in copies, since unfinished stacks know an operator by its attributes.
    # The width of a pixel, in the stated ones.
    factor = 1
    # The model's error, as a share of the fringes' SD. It sets the prior's strength.
    model_error = 0.25
    # Whether the sample is taken never to amplify, though that was not stated.
    absorbs = True
    # How far the sample is of one material, and which; see `_rings`.
    leaning = 0j
    # Whether this level goes on from a coarser one; and, in a frame's own copy, from what.
    is_guided = False
    guide: Guide | None = None

    def for_optics(self, optics: Optics) -> Self:
        """A copy for other distances."""
        return self._with(optics=optics, _furthest=optics)

    def for_part(self, shape: Sequence[int]) -> Self:
        """A copy for the first holograms, or a part of them, of this shape."""
        planes, height, width = shape
        return self._with(
            shape=(height, width),
            measurement_shape=(planes, height, width),
            _plane_axes=(planes,),
            gain=planes**0.5,
            shifts=self.shifts[:planes],
        )

    def binned(self, factor: int, is_guided: bool = False) -> Self:
        """A copy for pixels so many times as wide."""
        if factor == 1 and not is_guided:
            return self
        shape = (-(-self.shape[0] // factor), -(-self.shape[1] // factor))
        return self._with(
            shape=shape,
            measurement_shape=(*self._plane_axes, *shape),
            optics=self.optics.binned(factor),
            _furthest=self._furthest.binned(factor),
            shifts=self.shifts / factor,
            is_guided=is_guided,
            factor=factor,
        )

    def _transfers(self, like: Tensor) -> Tensor:
        """On a grid so wide that no light comes round to the detector."""
        sides = enumerate(self.shape)
        grid = [quick_side(n + min(2 * self.optics.reach(axis) + 32, n)) for axis, n in sides]
        exact = like.dtype == torch.complex128
        return transfer_functions(self.optics, grid, self.shifts, exact).to(like)

    def apply(self, image: Tensor) -> Tensor:
        transfers = self._transfers(image)
        mean = image.mean((-2, -1), keepdim=True)
        spectra = torch.fft.fft2(image - mean, s=transfers.shape[1:])[..., None, :, :]
        z: Tensor = torch.fft.ifft2(spectra * transfers)[..., : self.shape[0], : self.shape[1]]
        return (z + mean[..., None]).reshape(*image.shape[:-2], *self.measurement_shape)

    def apply_adjoint(self, z: Tensor) -> Tensor:
        transfers = self._transfers(z)
        z = z if self._plane_axes else z[..., None, :, :]
        spectra = (torch.fft.fft2(z, s=transfers.shape[1:]) * transfers.conj()).sum(-3)
        field: Tensor = torch.fft.ifft2(spectra)[..., : self.shape[0], : self.shape[1]]
        return field + (z.sum(-3) - field).mean((-2, -1), keepdim=True)

    @property
    def solved_shape(self) -> tuple[int, int]:
        """With a margin, since what lies beside the detector casts fringes on it too."""
        # A guide stands in for most of the margin.
        most = 0 if self.is_guided else _MOST_MARGIN
        reaches = [min(self._furthest.reach(axis), most) for axis in (0, 1)]
        height, width = (
            8 * math.ceil((side + max(min(reach, side), _LEAST_MARGIN)) / 8)
            for side, reach in zip(self.shape, reaches, strict=True)
        )
        return height, width

    @property
    def wide_shape(self) -> tuple[int, int]:
        """That of the FFTs. Light may cross the whole detector, and none comes round onto it."""
        height, width = (
            fused_side(max(solved, (solved + side) / 2 + min(self._furthest.reach(axis), side)))
            for axis, (side, solved) in enumerate(zip(self.shape, self.solved_shape, strict=True))
        )
        return height, width

    def cropped(self, image: Tensor) -> Tensor:
        return middle(image, self.shape)

    def check(self, *, orthogonal: bool = True) -> None:
        super().check(orthogonal=False)

    def with_global_phase(self, image: Tensor) -> Tensor:
        return image if self.sets_global_phase else with_phase_of(image)
