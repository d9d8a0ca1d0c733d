"""In-line holograms as the iteration uses them: on a grid whose margins are not measured."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import levels, modulus
from fastecpr._experiments._holograms._model import HologramParameters, Holograms, extended
from fastecpr._physics._domain import from_planes, to_planes
from fastecpr._physics._model import Transform
from fastecpr._physics._propagators import Filter, transfer_functions
from fastecpr._physics._spectrum import radii
from fastecpr.kernels._formulas import Formula, conjugate_product, plus_multiple, product, total
from fastecpr.kernels._interface import Kernels
from fastecpr.kernels.layout import CONTROL_COUNT

# The start's Tikhonov weights, beside a contrast transfer of 1 for each plane.
_FREE_RIDGE = 0.05
_MATERIAL_RIDGE = 0.02
_LEAST_RIDGE = 1e-4

# The light is known to about this share over the frame's side, and a ceiling below it would darken
# the ground.
_HEADROOM = 0.25


class NearFieldTransform(Transform):
    """Each frame has its own distances, shifts and light.

    z is held only where the image is. Light that leaves that window is not measured, so `adjoint`
    corrects the last image by what has changed in z since. Around the window lies a coarser
    level's field, or else the image's mean.
    """

    has_start = True

    def __init__(self, operator: Holograms, images: Tensor, kernels: Kernels) -> None:
        frames, _, *window = images.shape
        self.kernels = kernels
        self._material = operator.material
        self._is_guided = operator.is_guided
        self._z = images.new_zeros(
            frames, len(operator.shifts), *window, dtype=images.dtype.to_complex()
        )
        self._field = torch.zeros_like(self._z[:, :1])
        self.memory = self._field, self._z
        self.count = self._z[0].numel()
        self._work, self._back = torch.zeros_like(self._z), torch.zeros_like(self._z)
        self._planes = torch.zeros_like(images)
        # The two are never in use together.
        self._excess = self._back.flatten()[: self._field.numel()].view_as(self._field)
        self._guides = [torch.zeros_like(each) for each in self.memory] if self._is_guided else []
        self._carriers = torch.ones_like(self._field) if operator.has_slow_phase else None
        self._filter = Filter(self._z, operator.wide_shape, kernels)
        self._loaded: list[Any] = [None] * frames
        # For each frame: the light's amplitude, the greatest modulus, and the leaning's two parts.
        self._known = images.new_ones(frames, 4)
        self._levels, self._ceilings = (self._known[:, at, None, None, None] for at in range(2))
        one_material = self._material.delta_beta is not None
        self._depth = torch.zeros_like(images[:, :1] if one_material else self._levels)

    def load(self, parameters: Sequence[HologramParameters]) -> None:
        transfers = self._filter.transfers
        planes, *grid = transfers.shape[1:]
        rows = []
        for frame, known in enumerate(parameters):
            operator = known.operator
            headroom = _HEADROOM / (operator.factor * min(operator.shape))
            ceiling = known.level * (1 + headroom) if known.absorbs else math.inf
            ceiling = known.level if self._material.sample == "absorbing" else ceiling
            rows.append([known.level, ceiling, known.leaning.real, known.leaning.imag])
            for buffer, values in zip(self._guides, known.guide or (), strict=False):
                buffer[frame].copy_(values)
            if self._carriers is not None:
                self._carriers[frame] = operator.carrier(self._z.shape[-2:], self._z)
            if (key := (operator.optics, operator.shifts.tolist())) != self._loaded[frame]:
                unit = transfer_functions(operator.optics, grid, operator.shifts)
                transfers[frame] = unit.div_(math.prod(grid) * planes**0.5)
                self._loaded[frame] = key
        table = torch.tensor(rows, dtype=torch.float32, device="cpu")
        self._known.copy_(
            table if self._known.device.type == "cpu" else table.pin_memory(), non_blocking=True
        )

    def as_row(self, y: Tensor, merge_power: int) -> tuple[Tensor, int]:
        return extended(y, self._z.shape[-2:], -1.0).flatten(), 1

    def constrain(self, image: Tensor) -> None:
        if self._material.direction is None:
            self.kernels.limit(image, self._ceilings.contiguous())
        else:
            self._material.impose(image, self._levels, self._depth)

    def _turned(self, planes: Tensor, multiply: Formula) -> Tensor:
        """Return planes with the slow phase put in, or by `conjugate_product` taken out."""
        if self._carriers is None:
            return planes
        return to_planes(multiply(self.kernels, from_planes(planes, "complex"), self._carriers))

    def forward(self, image: Tensor) -> Tensor:
        image = self._turned(image, product)
        if self._is_guided:
            around, its_z = self._guides
            around = around if self._carriers is None else around * self._carriers
        else:
            around = total(self.kernels, image, 1 / self._z[0, 0].numel())
            around = torch.view_as_complex(around).view(-1, 1, 1, 1)
            its_z = product(self.kernels, around, self._z.shape[1] ** -0.5)
        self.kernels.lift(image.contiguous(), around, self._field, self._excess)
        self.kernels.add_ground(self._filter(self._excess, self._z), its_z, self._work)
        return self._work.flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        change = plus_multiple(self.kernels, z.view_as(self._z), self._z, -1, out=[self._work])
        back = self._filter(change, self._back, conjugate=True)
        self.kernels.gather(back, self._field, self._planes)
        self.kernels.crop(self._turned(self._planes, conjugate_product), controls, out)

    def _linear_inverse(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """ln(x / mean) as if the object were weak, or its depth if it is one material; the mean."""
        planes, *grid = self._filter.transfers.shape[1:]
        transfers = self._filter.transfers * (math.prod(grid) * planes**0.5)
        y = y.view(self._z.shape)
        window = np.s_[..., : y.shape[-2], : y.shape[-1]]
        measured, y = y != -1, levels(y)
        mean = y.sum((1, 2, 3), keepdim=True) / measured.sum((1, 2, 3), keepdim=True)
        spectra = torch.fft.fft2((y / mean - 1) * measured, s=grid)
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
            return torch.fft.ifft2(solved)[window].real, mean * planes**0.5
        back = 2 * (spectra * transfers.conj()).mean(1, keepdim=True)
        twin = (mirrored * transfers.conj()).mean(1, keepdim=True)
        # In place, since a large hologram's peak memory is here.
        del spectra, mirrored
        # The prior's inverse covariance of U(f) and conj(U(-f)) is added to the data's.
        leanings = torch.complex(*self._known.view(-1, 4, 1, 1).split(1, 1)[2:])
        ridge = _FREE_RIDGE / (1 - modulus(leanings).square())
        own = 1 + ridge
        twin -= ridge * leanings
        echo = back.flip(-2, -1).roll((1, 1), (-2, -1)).conj_physical_().mul_(twin)
        solved = back.mul_(own).sub_(echo).div_(own**2 - modulus(twin).pow_(2))
        return torch.fft.ifft2(solved)[window], mean * planes**0.5

    def _from_guide(self, y: Tensor) -> Tensor:
        """The guide, and the finer fringes propagated back, as if the object were weak."""
        image = to_planes(self._guides[0])
        z = self.forward(image)
        before = z.clone()
        self.kernels.project_modulus(z[:, None], y)
        self.adjoint(torch.lerp(before, z, 2), y.new_zeros(CONTROL_COUNT), image)
        return image

    def first_image(self, y: Tensor, init: Tensor | None = None) -> Tensor:
        if self._is_guided:
            image = self._from_guide(y)
            if (direction := self._material.direction) and direction.real:
                self._depth.copy_((modulus(self._guides[0]) / self._levels).log() / direction.real)
            return image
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
