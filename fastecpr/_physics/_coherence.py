"""Partial coherence, as a Gaussian blur of a pattern's intensities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from fastecpr._physics._spectrum import blur, last_axes

# So many readings are blurred at a time, which bounds the memory of a volume's.
_AT_ONCE = 1 << 18


def smeared(intensity: Tensor, sds: Sequence[float]) -> Tensor:
    """`sds` are in pixels, one for each axis."""
    result = intensity.clone()
    for axis, sd in zip(last_axes(len(sds)), sds, strict=True):
        lines = result.movedim(axis, -1)
        count = max(_AT_ONCE * lines.shape[-2] // lines.numel(), 1)
        for some in lines.split(count, -2) if sd else ():
            # In single precision, the peak's rounding would swamp the faint fringes.
            some.copy_(
                blur(some.to(torch.float64, memory_format=torch.contiguous_format), sd, (1,))
            )
    return result.clamp_(min=0)


def smear_slopes(intensity: Tensor, axes: int) -> Iterator[Tensor]:
    """Its slope in the variance of a further blur along each axis: half its curvature."""
    for axis in last_axes(axes):
        yield (intensity.roll(1, axis) + intensity.roll(-1, axis)).div_(2).sub_(intensity)
