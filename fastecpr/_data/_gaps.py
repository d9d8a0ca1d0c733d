"""Pixels that hold no measurement, by the marks that detectors give them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._base._arrays import Array

# This many equal maxima, and more than the next value has, are a detector's ceiling.
_LEAST_PLATEAU = 6


def type_ceiling(array: Array) -> float:
    """The largest value of an integer array's type, as float32 holds it; else infinity."""
    name = str(getattr(array, "dtype", "")).removeprefix("torch.")
    dtype = getattr(getattr(array, "dtype", None), "name", name)
    if not dtype.startswith(("int", "uint")):
        return math.inf
    return float(torch.tensor(float(torch.iinfo(getattr(torch, dtype)).max), dtype=torch.float32))


def find_gaps(y: Tensor, ceiling: float) -> Tensor | None:
    """NaN, infinity, -1, -2, `ceiling` and saturated readings; None if there are none."""
    gaps = None
    low, high = (float(extreme) for extreme in y.aminmax())
    if not (low > -1 and high < ceiling):
        gaps = ~y.isfinite() | (y == -1) | (y == -2) | (y >= ceiling)
        y = torch.where(gaps, 0, y)
        high = float(y.max())
    top = y == high
    # A pattern that is flat all over is a point's, and not a saturated one.
    if _LEAST_PLATEAU <= (count := int(top.count_nonzero())) < y.numel() / 5 and high > 0:
        below = torch.where(top, 0, y)
        if count > 2 * int((below == below.max()).sum()) and y.unique().numel() > 64:
            gaps = top if gaps is None else gaps | top
    return gaps if gaps is not None and gaps.any() else None


def find_padding(y: Tensor, repeated: Tensor) -> Tensor:
    """Whole rows or columns of zeros whose repeats are lit were never measured."""
    blank = torch.zeros_like(y, dtype=torch.bool)
    for axis in (-2, -1):
        lit_repeat = (repeated > 0).sum(axis, keepdim=True) > y.shape[axis] / 2
        blank |= (y <= 0).all(axis, keepdim=True) & lit_repeat
    return blank & (y == 0)
