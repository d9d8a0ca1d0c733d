"""Partial coherence, as a Gaussian blur of a pattern's intensities."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from fastecpr._physics._spectrum import blur, combined_along, last_axes

# So many readings are blurred at a time, which bounds the memory of a volume's.
_AT_ONCE = 1 << 18
# In SDs. Beyond that, a Gaussian is under 4e-6 of its peak.
_REACH = 5


def _smeared_lines(lines: Tensor, sd: float) -> Tensor:
    """In a single-precision FFT, the peak's rounding would swamp the faint fringes."""
    if sd < 1:
        # So narrow a Gaussian is not the same once it is sampled.
        return blur(lines.to(torch.float64, memory_format=torch.contiguous_format), sd, (1,))
    side, reach = lines.shape[-1], math.ceil(_REACH * sd)
    steps = torch.arange(-reach, reach + 1, device=lines.device)
    places = (torch.arange(side, device=lines.device)[:, None] + steps) % side
    weights = (-0.5 * (steps.to(lines.dtype) / sd).square()).softmax(0)
    return combined_along(lines, -1, places, weights.repeat(side, 1))


def smeared(intensity: Tensor, sds: Sequence[float]) -> Tensor:
    """`sds` are in pixels, one for each axis."""
    result = intensity.clone()
    for axis, sd in zip(last_axes(len(sds)), sds, strict=True):
        lines = result.movedim(axis, -1)
        count = max(_AT_ONCE * lines.shape[-2] // lines.numel(), 1)
        for some in lines.split(count, -2) if sd else ():
            some.copy_(_smeared_lines(some, sd))
    return result.clamp_(min=0)


def smear_slopes(intensity: Tensor, axes: int) -> Iterator[Tensor]:
    """Its slope in the variance of a further blur along each axis: half its curvature."""
    for axis in last_axes(axes):
        yield (intensity.roll(1, axis) + intensity.roll(-1, axis)).div_(2).sub_(intensity)
