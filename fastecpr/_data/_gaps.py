"""Pixels that hold no measurement, by the marks that detectors give them."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import Array
from fastecpr._base._findings import Finding

# This many equal maxima, and more than the next value has, are a detector's ceiling.
_LEAST_PLATEAU = 6
# The mean amplitude around a saturated patch is at least this share of the ceiling.
_BRIGHT_RIM = 0.3
# A large stack is looked at so many readings at a time.
_AT_ONCE = 1 << 22


def type_ceiling(array: Array) -> float:
    """The largest value of an integer array's type, as float32 holds it; else infinity."""
    name = str(getattr(array, "dtype", "")).removeprefix("torch.")
    dtype = getattr(getattr(array, "dtype", None), "name", name)
    if not dtype.startswith(("int", "uint")):
        return math.inf
    return float(torch.tensor(float(torch.iinfo(getattr(torch, dtype)).max), dtype=torch.float32))


def find_gaps(y: Tensor, ceiling: float, seeks_plateau: bool = True) -> Tensor | None:
    """NaN, infinity, -1, -2, `ceiling` and a plateau of maxima; None if there are none."""
    gaps = None
    low, high = (float(extreme) for extreme in y.aminmax())
    if not (low > -1 and high < ceiling):
        gaps = ~y.isfinite() | (y == -1) | (y == -2) | (y >= ceiling)
        y = torch.where(gaps, 0, y)
        high = float(y.max())
    top = y == high
    # A pattern that is flat all over is a point's, and not a saturated one.
    if (
        _LEAST_PLATEAU <= (count := int(top.count_nonzero())) < y.numel() / 5
        and high > 0
        and seeks_plateau
    ):
        parts = y.flatten().split(_AT_ONCE)
        below = max(float(torch.where(part == high, 0, part).max()) for part in parts)
        sample = y.flatten()[:: len(parts) | 1]
        if count > 2 * int((y == below).count_nonzero()) and sample.unique().numel() > 64:
            gaps = top if gaps is None else gaps | top
    return gaps if gaps is not None and gaps.any() else None


def find_saturated(y: Tensor, at_ceiling: Tensor) -> Tensor:
    """Those patches at the ceiling whose rims are bright. The others are dead or hot pixels."""
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy import ndimage

    saturated = torch.zeros_like(at_ceiling)
    for index in np.ndindex(y.shape[:-2]):
        patches, count = ndimage.label(at_ceiling[index].cpu().numpy())
        if not count:
            continue
        values = y[index].cpu().numpy()
        beside = ndimage.maximum_filter(patches, 3, mode="wrap")
        rims = np.where((patches == 0) & (values >= 0), beside, 0).ravel()
        lengths = np.bincount(rims, minlength=count + 1)
        brightness = np.bincount(rims, np.nan_to_num(values).ravel(), count + 1) / lengths.clip(1)
        bright = brightness[patches] > _BRIGHT_RIM * values
        saturated[index] = torch.from_numpy(bright & (patches > 0))
    return saturated


def unmarked_gaps(count: int, what: str = "dead or saturated pixels") -> Finding:
    """For gaps that were found, and that no mask marks."""
    return Finding("unmarked-gaps", "mended", f"{count} {what} are treated as missing")
