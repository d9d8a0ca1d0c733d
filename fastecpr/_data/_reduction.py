"""Work at the size that the object needs: a smaller image, and a binned and cropped pattern."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._bounds import as_bounds, is_bound, levels
from fastecpr._physics._model import Model
from fastecpr._physics._spectrum import Place, frequencies, resampled


@dataclass(frozen=True)
class Resizing:
    """The relation between the operator that was stated and a smaller one that is solved."""

    stated: Model
    operator: Model

    def enlarge(self, planes: Tensor) -> Tensor:
        """Real planes of the smaller image, in the stated shape and pixel size."""
        raise NotImplementedError

    def enlarge_support(self, support: Tensor) -> Tensor:
        """As `enlarge`, for booleans (H, W)."""
        return support.new_ones(self.stated.shape)


@dataclass(frozen=True)
class Reduction(Resizing):
    """For a pattern in the far field."""

    # The sides that the binned detector would have without cropping.
    period: tuple[int, int]
    # Where the smaller image's top left corner lies in the stated one; centred if None.
    origin: tuple[int, int] | None = None

    @property
    def is_binned(self) -> bool:
        return self.period != self.stated.measurement_shape

    @property
    def pixel_ratio(self) -> tuple[float, float]:
        """The smaller image's pixels, in the stated image's."""
        rows, columns = self.operator.measurement_shape
        return self.period[0] / rows, self.period[1] / columns

    def offset_left(self, offset: Place) -> Place:
        """Bins are centred on the beam, so only an axis without them keeps its offset."""
        axes = zip(offset, self.period, self.stated.measurement_shape, strict=True)
        down, across = (by if period == side else 0 for by, period, side in axes)
        return down, across

    def summed(self, values: Tensor, offset: Place) -> Tensor:
        """The stated detector's values, shared by area among the smaller one's pixels."""
        axes = zip((-2, -1), offset, self.period, self.operator.measurement_shape, strict=True)
        for axis, by, period, kept in axes:
            side = values.shape[axis]
            width = side / period
            centres = frequencies(kept, values) * width + (0 if period == side else by)
            apart = (frequencies(side, values) - centres[:, None]).abs()
            shares = ((width + 1) / 2 - apart).clamp(0, 1).topk(min(math.ceil(width) + 1, side))
            lines = values.movedim(axis, 0).contiguous()
            total = lines.new_zeros(kept, lines[0].numel())
            for weights, places in zip(shares.values.T, shares.indices.T, strict=True):
                total.addcmul_(lines.flatten(1).index_select(0, places), weights[:, None])
            values = total.unflatten(1, lines.shape[1:]).movedim(0, axis)
        return values

    def readings(self, y: Tensor, offset: Place) -> Tensor:
        """The smaller detector's, as well as they can be had without knowing the image."""
        area = math.prod(self.stated.measurement_shape) / math.prod(self.period)
        stacked = torch.stack([levels(y).square(), y != -1, is_bound(y)])
        intensity, covered, bounded = self.summed(stacked, offset)
        usable = covered > 0.8 * area
        intensity = intensity * area / covered.clamp(min=1e-6)
        sharp = usable & (bounded == 0)
        for axis, period, side in zip((-2, -1), self.period, y.shape[-2:], strict=True):
            if period != side:
                # To second order, a bin adds a 24th of the curvature.
                bend = intensity.roll(1, axis) + intensity.roll(-1, axis) - 2 * intensity
                inner = sharp & sharp.roll(1, axis) & sharp.roll(-1, axis)
                intensity = intensity - torch.where(inner, bend / 24, 0)
        amplitude = intensity.clamp(min=0).sqrt()
        return torch.where(usable, torch.where(sharp, amplitude, as_bounds(amplitude)), -1)

    def _place(self) -> tuple[list[int], list[int]]:
        """The smaller image's corner and size, in the stated one's pixels."""
        sides = zip(self.operator.shape, self.pixel_ratio, self.stated.shape, strict=True)
        size = [min(round(side * ratio), most) for side, ratio, most in sides]
        centred = [(most - side) // 2 for side, most in zip(size, self.stated.shape, strict=True)]
        return list(self.origin or centred), size

    def enlarge(self, planes: Tensor) -> Tensor:
        (top, left), (height, width) = self._place()
        rows, columns = self.operator.measurement_shape
        grid = functional.pad(planes, (0, columns - planes.shape[-1], 0, rows - planes.shape[-2]))
        stated = planes.new_zeros(*planes.shape[:-2], *self.stated.shape)
        fine = resampled(grid, self.period)[..., :height, :width]
        stated[..., top : top + height, left : left + width] = fine
        return stated

    def enlarge_support(self, support: Tensor) -> Tensor:
        (top, left), (height, width) = self._place()
        fine = functional.interpolate(support[None, None].float(), (height, width), mode="bilinear")
        stated = support.new_zeros(self.stated.shape)
        stated[top : top + height, left : left + width] = fine[0, 0] > 0
        return stated

    def shrink(self, planes: Tensor) -> Tensor:
        """The reverse of `enlarge`."""
        (top, left), (height, width) = self._place()
        grid = planes.new_zeros(*planes.shape[:-2], *self.period)
        grid[..., :height, :width] = planes[..., top : top + height, left : left + width]
        coarse = resampled(grid, self.operator.measurement_shape)
        return coarse[..., : self.operator.shape[0], : self.operator.shape[1]].contiguous()

    def around(self, support: Tensor) -> Reduction:
        """With the smaller image centred on a support in the stated one, as far as it can be."""
        corner = []
        for axis, (side, most) in enumerate(zip(self._place()[1], support.shape, strict=True)):
            used = support.any(1 - axis).nonzero()
            corner.append(min(max(int(used[0] + used[-1] + 1 - side) // 2, 0), most - side))
        return replace(self, origin=(corner[0], corner[1]))
