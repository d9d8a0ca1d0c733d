"""Work at the size that the object needs: a smaller image, and a binned and cropped pattern."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import as_bounds, is_bound, levels, power
from fastecpr._physics._fft import spectra_of
from fastecpr._physics._model import Model
from fastecpr._physics._spectrum import (
    Place,
    combined_along,
    corner,
    frequencies,
    last_axes,
    padded_to,
    ramp,
    resampled,
    stretched,
)


@dataclass(frozen=True)
class Resizing:
    """The relation between the operator that was stated and a smaller one that is solved."""

    stated: Model
    operator: Model

    def enlarge(self, planes: Tensor) -> Tensor:
        """Real planes of the smaller image, in the stated shape and pixel size."""
        raise NotImplementedError

    def enlarge_support(self, support: Tensor) -> Tensor:
        """As `enlarge`, for booleans."""
        return support.new_ones(self.stated.shape)


@dataclass(frozen=True)
class Reduction(Resizing):
    """For a pattern in the far field."""

    # The sides that the binned detector would have without cropping.
    period: tuple[int, ...]
    # Where the smaller image's top left corner lies in the stated one; centred if None.
    origin: tuple[int, ...] | None = None

    @property
    def sizes(self) -> tuple[tuple[int, ...], ...]:
        return self.operator.shape, self.operator.measurement_shape, self.period

    @property
    def is_binned(self) -> bool:
        return self.period != self.stated.measurement_shape

    @property
    def pixel_ratio(self) -> list[float]:
        """The smaller image's pixels, in the stated image's."""
        sides = zip(self.period, self.operator.measurement_shape, strict=True)
        return [period / kept for period, kept in sides]

    @property
    def _bin_area(self) -> float:
        return math.prod(self.stated.measurement_shape) / math.prod(self.period)

    @property
    def least_cover(self) -> float:
        """A bin with no more measured pixels than this is a gap."""
        return 0.8 * self._bin_area

    def offset_left(self, offset: Place) -> Place:
        """Bins are centred on the beam, so only an axis without them keeps its offset."""
        axes = zip(offset, self.period, self.stated.measurement_shape, strict=True)
        return tuple(by if period == side else 0 for by, period, side in axes)

    def summed(self, values: Tensor, offset: Place) -> Tensor:
        """The stated detector's values, shared by area among the smaller one's pixels."""
        sides = zip(offset, self.period, self.operator.measurement_shape, strict=True)
        for axis, (by, period, kept) in enumerate(sides, -len(offset)):
            if kept == (side := values.shape[axis]):
                continue
            width = side / period
            centres = frequencies(kept, values)[:, None] * width + (0 if period == side else by)
            steps = torch.arange(math.ceil(width) + 1, device=values.device)
            pixels = (centres - (width - 1) / 2).floor() + steps
            shares = ((width + 1) / 2 - (pixels - centres).abs()).clamp(0, 1)
            # A bin at the detector's edge gets nothing from the other side.
            shares *= (pixels >= -(side // 2)) & (pixels < side - side // 2)
            values = combined_along(values, axis, pixels.long() % side, shares)
        return values

    def readings(self, y: Tensor, offset: Place) -> Tensor:
        """The smaller detector's, as well as they can be had without knowing the image."""
        stacked = torch.stack([levels(y).square(), y != -1, is_bound(y)])
        intensity, covered, bounded = self.summed(stacked, offset)
        usable = covered > self.least_cover
        intensity = intensity * self._bin_area / covered.clamp(min=1e-6)
        sharp = usable & (bounded == 0)
        for axis, period, side in zip(
            last_axes(len(offset)), self.period, y.shape[1:], strict=True
        ):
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

    def _box(self) -> tuple[Any, ...]:
        """The index of the smaller image within the stated one."""
        return ..., *(slice(at, at + side) for at, side in zip(*self._place(), strict=True))

    def _finer(self, planes: Tensor) -> Tensor:
        """The smaller image in the stated one's pixels."""
        fine = resampled(padded_to(planes, self.operator.measurement_shape), self.period)
        return fine[corner(self._place()[1])]

    def intensity(self, planes: Tensor, offset: Place) -> Tensor:
        """Its pattern on the stated detector, for which the empty rest need not be transformed."""
        z, sides = self.stated.from_planes(self._finer(planes)), self.stated.pattern_shape
        z = z * ramp(offset, z.shape[1:], sides, z)
        if len(sides) == 2:
            return power(spectra_of(z, sides))
        # One axis at a time, which bounds a volume's memory.
        for axis, side in enumerate(sides, 1):
            z = torch.fft.fft(z, side, axis, "ortho")
        return power(z)

    def enlarge(self, planes: Tensor) -> Tensor:
        stated = planes.new_zeros(*planes.shape[: -self.stated.axes], *self.stated.shape)
        stated[self._box()] = self._finer(planes)
        return stated

    def enlarge_support(self, support: Tensor) -> Tensor:
        stated = support.new_zeros(self.stated.shape)
        stated[self._box()] = stretched(support.float(), self._place()[1]) > 0
        return stated

    def shrink(self, planes: Tensor) -> Tensor:
        """The reverse of `enlarge`."""
        grid = padded_to(planes[self._box()], self.period)
        coarse = resampled(grid, self.operator.measurement_shape)
        return coarse[corner(self.operator.shape)].contiguous()

    def around(self, support: Tensor) -> Reduction:
        """With the smaller image centred on a support in the stated one, as far as it can be."""
        places = support.nonzero()
        middles = (places.amin(0) + places.amax(0) + 1).tolist()
        axes = zip(middles, self._place()[1], support.shape, strict=True)
        origin = (min(max((twice - side) // 2, 0), most - side) for twice, side, most in axes)
        return replace(self, origin=tuple(origin))
