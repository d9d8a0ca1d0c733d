"""Where the light of an array of LEDs comes from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fastecpr._physics._operator import checked_lengths, checked_size
from fastecpr._physics._optics import one_number

Pairs = NDArray[np.float64]
Order = Literal["rows", "snake", "spiral"]


def sines_of(places: Pairs, height: float) -> Pairs:
    """For LEDs at rows and columns in metres. The light goes from each to the axis."""
    return np.asarray(-places / np.sqrt(height**2 + np.square(places).sum(-1, keepdims=True)))


def places_of(sines: Pairs, height: float) -> Pairs:
    """The reverse."""
    return np.asarray(-height * sines / np.sqrt(1 - np.square(sines).sum(-1, keepdims=True)))


def _spiral(rows: int, columns: int) -> list[tuple[int, int]]:
    """From the middle: right, down, left, up."""
    row, column, step, places = (rows - 1) // 2, (columns - 1) // 2, (0, 1), []
    for turn in range(4 * max(rows, columns)):
        for _ in range(turn // 2 + 1):
            places += [(row, column)] * (0 <= row < rows and 0 <= column < columns)
            row, column = row + step[0], column + step[1]
        step = step[1], -step[0]
    return places


def led_grid(
    shape: Sequence[int],
    *,
    pitch: float | Sequence[float],
    height: float,
    offset: Sequence[float] = (0.0, 0.0),
    order: Order = "rows",
) -> Pairs:
    """The `illumination` (N, 2) of a flat grid of LEDs, in the order in which they were lit.

    Args:
        shape: the rows and columns of LEDs that were used, which run as the frames' do.
        pitch: from one to the next, in metres, as all lengths are.
        height: from the grid to the sample.
        offset: of the grid's middle from the axis, along the rows and the columns.
        order: "rows"; "snake", with every other row backwards; or "spiral", from the middle to the
            right, and then down, left and up.
    """
    rows, columns = checked_size(shape, "shape")
    indices = np.indices((rows, columns)).transpose(1, 2, 0)
    if order == "snake":
        indices[1::2] = indices[1::2, ::-1].copy()
    elif order == "spiral":
        indices = np.array(_spiral(rows, columns))
    elif order != "rows":
        raise ValueError(f'order must be "rows", "snake" or "spiral", not {order!r}')
    if np.shape(offset) != (2,) or not np.isfinite(offset).all():
        raise ValueError(f"offset must be two lengths in metres, not {offset!r}")
    steps = indices.reshape(-1, 2) - (np.array([rows, columns]) - 1) / 2
    places = steps * checked_lengths(pitch, "pitch") + offset
    return sines_of(places, one_number(height, "height"))
