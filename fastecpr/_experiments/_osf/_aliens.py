"""Spots and streaks that other crystals throw into a Bragg peak's volume.

They are as wide as a speckle, so an image would fit them with ripples, and its residual would not
show them. But a crystal's own facets throw their light to both sides of the peak, and these do not.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from fastecpr._base._arrays import levels
from fastecpr._base._findings import Finding
from fastecpr._data._cleaning import Cleaned
from fastecpr._physics._spectrum import box_sums, last_axes, opposite, smeared

# In pixels: the SD over which light is averaged, and how far strain may move it from its opposite.
_SMOOTHING, _REACH = 1.2, 3
# A spot has this many times the light of any place near its opposite. Its rim has the second.
_SPOT, _RIM = 6, 1.5
# A mean of under this many photons a reading may be chance.
_CHANCE = 0.15
# Strain can put the core of the peak, down to this share of its brightest, wholly on one side.
_CORE = 0.1


def without_aliens(source: Cleaned) -> Cleaned:
    """They become gaps, which costs little where one is mistaken."""
    y = source.y
    axes, heights = y.ndim - 1, levels(y)
    filled = torch.where(y == -1, opposite(heights, axes), heights)
    light = smeared(filled.square(), [_SMOOTHING] * axes)
    expected = opposite(light, axes)
    for axis in last_axes(axes):
        for _ in range(_REACH):
            expected = expected.maximum(expected.roll(1, axis)).maximum(expected.roll(-1, axis))
    expected += _CHANCE * torch.where(y > 0, y, torch.inf).min() ** 2
    spots = (light > _SPOT * expected) & (expected < _CORE * light.max())
    if not spots.any():
        return source
    rims = box_sums(spots, 2 * _REACH, axes) & (light > _RIM * expected)
    lost = box_sums(spots | rims, 1, axes) & (y >= 0)
    count = int(lost.sum())
    note = Finding(
        "other-crystals", "mended", f"{count} readings in other crystals' spots are left out"
    )
    changes = {"missing": source.missing + count, "notes": [*source.notes, note]}
    return replace(source, y=y.masked_fill(lost, -1), **changes)  # type: ignore[arg-type]
