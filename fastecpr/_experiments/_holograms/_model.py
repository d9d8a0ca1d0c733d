"""The propagation to in-line holograms as a map, and the grid on which they are solved."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._experiments._holograms._material import Material
from fastecpr._physics._domain import with_phase_of
from fastecpr._physics._model import Model
from fastecpr._physics._optics import Optics
from fastecpr._physics._propagators import transfer_functions
from fastecpr._physics._spectrum import quick_side

# The margins that are solved for take, together, at most this many pixels or this share of a side.
_MOST_MARGIN, _MOST_MARGIN_SHARE = 64, 0.125
_LEAST_MARGIN = 16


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


def _grid_side(side: int, reach: float) -> int:
    margins = min(max(reach, _LEAST_MARGIN), max(_MOST_MARGIN, _MOST_MARGIN_SHARE * side))
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy.fft import next_fast_len

    return 8 * int(next_fast_len(math.ceil((side + margins) / 8), real=True))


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
        height, width = (
            _grid_side(side, self._furthest.reach(axis)) for axis, side in enumerate(self.shape)
        )
        return height, width

    def cropped(self, image: Tensor) -> Tensor:
        return middle(image, self.shape)

    def check(self, *, orthogonal: bool = True) -> None:
        super().check(orthogonal=False)

    def with_global_phase(self, image: Tensor) -> Tensor:
        return image if self.sets_global_phase else with_phase_of(image)
