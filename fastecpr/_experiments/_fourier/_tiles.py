"""A wide field in overlapping tiles, each with its own angles and pupil."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastecpr._base._findings import Finding
from fastecpr._data._reduction import Resizing
from fastecpr._experiments._fourier._model import Tilts, places_of, sines_of

# In the camera's pixels: a tile's side, which with its margins is one that the fused FFTs have; the
# widest field that is one tile; and the least that tiles overlap.
_SIDE, _WIDEST, _OVERLAP = 244, 308, 32

Box = tuple[slice, slice]


def tile_shape(frame_shape: Sequence[int]) -> tuple[int, int]:
    height, width = (side if side <= _WIDEST else _SIDE for side in frame_shape)
    return height, width


def boxes(frame_shape: Sequence[int]) -> list[Box]:
    """From the middle outwards, so that each overlaps one before it."""
    spans = []
    for full, side in zip(frame_shape, tile_shape(frame_shape), strict=True):
        gaps = math.ceil((full - side) / (side - _OVERLAP)) if full > side else 0
        firsts = (round(n * (full - side) / max(gaps, 1)) for n in range(gaps + 1))
        spans.append([slice(first, first + side) for first in firsts])
    every = ((rows, columns) for rows, columns in itertools.product(*spans))
    return sorted(every, key=lambda box: math.hypot(*_from_middle(box, frame_shape)))


def _from_middle(box: Box, frame_shape: Sequence[int]) -> list[float]:
    return [
        (span.start + span.stop - full) / 2 for span, full in zip(box, frame_shape, strict=True)
    ]


def moved(sines: Tensor, model: Tilts, by: Sequence[float], height: float | None) -> Tensor:
    """As they are so many pixels away. Without a height, the LEDs are taken to be far off."""
    if height is None:
        return sines
    places = places_of(sines.numpy(), height) - [
        n * size for n, size in zip(by, model.camera_pixel, strict=True)
    ]
    return torch.from_numpy(sines_of(places, height))


def placed(sines: Tensor, matrix: Tensor, shift: Tensor) -> Tensor:
    """Those of a flat array whose places, over its height, are times `matrix` and plus `shift`."""
    slopes = sines / (1 - sines.square().sum(1, keepdim=True)).sqrt() @ matrix.T + shift
    return slopes / (1 + slopes.square().sum(1, keepdim=True)).sqrt()


def sines_in(box: Box, stated: Tilts, sines: Tensor, height: float | None, sign: int = 1) -> Tensor:
    """From those in the middle of the field; or with a `sign` of -1, the reverse."""
    return moved(sines, stated, [sign * n for n in _from_middle(box, stated.frame_shape)], height)


def _finer(box: Box, upsample: int) -> Box:
    rows, columns = (slice(upsample * span.start, upsample * span.stop) for span in box)
    return rows, columns


def on_frame(pupil: NDArray[Any], frame_shape: Sequence[int]) -> NDArray[Any]:
    """A tile's pupil, by its nearest entries, on the whole frame's spectrum."""
    sides = zip(frame_shape, pupil.shape, strict=True)
    rows, columns = (
        np.rint((np.arange(n) - n // 2) * m / n).astype(int) + m // 2 for n, m in sides
    )
    return np.asarray(pupil.take(rows, 0, mode="clip").take(columns, 1, mode="clip"))


def doubts(doubtful: Sequence[Box], count: int) -> list[Finding]:
    """For the tiles, out of so many, that do not predict their withheld frames."""
    if not doubtful:
        return []
    rows, columns = doubtful[0]
    evidence = (
        f"{len(doubtful)} of {count} tiles do not predict their withheld frames, such as the one "
        f"from row {rows.start} and column {columns.start} of a frame"
    )
    return [Finding("tiles", "doubt", evidence, "give height, or crop")]


@dataclass(frozen=True)
class Tile(Resizing):
    """Shown in its place, in a field that is otherwise blank."""

    operator: Tilts
    box: Box

    def enlarge(self, planes: Tensor) -> Tensor:
        part = self.operator.cropped(planes)
        if part.shape[-2:] == self.stated.shape:
            return part
        whole = part.new_zeros(*part.shape[:-2], *self.stated.shape)
        whole[..., *_finer(self.box, self.operator.upsample)] = part
        return whole


@dataclass(frozen=True)
class Whole(Resizing):
    """Tiles that have been joined."""

    def enlarge(self, planes: Tensor) -> Tensor:
        return planes


class Mosaic:
    """Joins complex tiles, which fade into each other."""

    def __init__(self, stated: Tilts) -> None:
        self._sums = torch.zeros(stated.shape, dtype=torch.complex64, device="cpu")
        self._weights = torch.zeros(stated.shape, dtype=torch.float32, device="cpu")
        self._upsample, self._fade = stated.upsample, _OVERLAP * stated.upsample

    def add(self, field: Tensor, box: Box) -> None:
        """After it is given the phase that those before it have where they overlap."""
        box = _finer(box, self._upsample)
        places = [torch.arange(side, device="cpu") + 0.5 for side in field.shape]
        fades = (
            ((torch.minimum(x, len(x) - x) / self._fade).clamp(max=1) * (math.pi / 2)).sin() ** 2
            for x in places
        )
        weights = torch.outer(*fades)
        overlap = self._sums[box] * field.conj() * weights
        if overlap.any():
            field = field * overlap.sum().sgn()
        self._sums[box] += field * weights
        self._weights[box] += weights

    def image(self) -> Tensor:
        return self._sums.div_(self._weights.clamp_(min=1e-12))
