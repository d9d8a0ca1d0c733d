"""Partial coherence, as a Gaussian blur of a pattern's intensities."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from fastecpr._physics._spectrum import combined_along, last_axes

# So many readings are blurred at a time, which bounds the memory of a volume's.
_AT_ONCE = 1 << 18
# In SDs. Beyond that, a Gaussian is under 4e-6 of its peak.
_REACH = 5
_BISECTIONS = 24


def _taps(sd: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """The steps and weights of a sampled Gaussian with this SD, even if that is under a pixel."""
    reach, ends = math.ceil(_REACH * sd), [0.0, sd + 1]
    squares = np.arange(-reach, reach + 1) ** 2
    for _ in range(_BISECTIONS):
        width = sum(ends) / 2
        ends[int(np.average(squares, weights=np.exp(-0.5 * squares / width**2)) > sd**2)] = width
    steps = torch.arange(-reach, reach + 1, device=like.device)
    return steps, (-0.5 * (steps.to(like.dtype) / width).square()).softmax(0)


def smeared(intensity: Tensor, sds: Sequence[float]) -> Tensor:
    """`sds` are in pixels, one for each axis.

    Not by FFTs, in which the peak's rounding would swamp the faint fringes.
    """
    result = intensity.clone()
    for axis, sd in zip(last_axes(len(sds)), sds, strict=True):
        if not sd:
            continue
        lines, (steps, weights) = result.movedim(axis, -1), _taps(sd, result)
        side = lines.shape[-1]
        places = (torch.arange(side, device=steps.device)[:, None] + steps) % side
        for some in lines.split(max(_AT_ONCE * lines.shape[-2] // lines.numel(), 1), -2):
            some.copy_(combined_along(some, -1, places, weights.repeat(side, 1)))
    return result


def smear_slopes(intensity: Tensor, axes: int) -> Iterator[Tensor]:
    """Its slope in the variance of a further blur along each axis: half its curvature."""
    for axis in last_axes(axes):
        yield (intensity.roll(1, axis) + intensity.roll(-1, axis)).div_(2).sub_(intensity)
