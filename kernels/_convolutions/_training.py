"""3x3 convolutions and their gradients by Winograd's F(4x4, 3x3), for training on one CPU core.

The inference kernels in `_layers.py` pack their weights once. Here the weights change at every
step, so they stay plain matrices, (plane, input, output). Features are contiguous (frame, row,
column, channel) with no border; their sides are whole tiles and their channels whole vectors.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cpu._jit import (
    LANES,
    Floats,
    Value,
    Variable,
    kernel,
    loop,
    minimum,
    routine,
    select,
    splat,
    vector,
)
from ._layers import KERNEL_TRANSFORM, PLANES, TILE, Line, both_ways, from_points, to_points

# The tiles that are transformed and multiplied together, so that they stay in the cache.
_GROUP = 24


class _Tile(NamedTuple):
    """`pixel` is the index of its first pixel among those of all frames."""

    slot: Value
    pixel: Value
    row: Value
    column: Value


def _plane_size(channels: int) -> int:
    """One vector more than a group needs, so that the planes fall into different cache sets."""
    return _GROUP * channels + LANES


def _tiles(first: Value, count: Value, height: Value, width: Value) -> Iterator[_Tile]:
    for slot in loop(count):
        across = width // TILE
        top, column = (first + slot) // across * TILE, (first + slot) % across * TILE
        yield _Tile(slot, top * width + column, top % height, column)


@routine
def _gather(
    source: Floats,
    zeros: Floats,
    target: Floats,
    first: Value,
    count: Value,
    height: Value,
    width: Value,
    *,
    channels: int,
) -> None:
    """Transform a group's tiles, each with the ring of pixels around it."""
    for tile in _tiles(first, count, height, width):
        rows = {0: tile.row > 0, 5: tile.row + TILE < height}
        columns = {0: tile.column > 0, 5: tile.column + TILE < width}
        pixels = {}
        for i, j in np.ndindex(6, 6):
            pixels[i, j] = source + (tile.pixel + width * (i - 1) + (j - 1)) * channels
            for inside in (rows.get(i), columns.get(j)):
                if inside is not None:
                    pixels[i, j] = pixels[i, j].where(inside, zeros)
        for lane in loop(channels, step=LANES):
            loaded = {at: pixel[vector(lane)] for at, pixel in pixels.items()}
            for i, line in both_ways(to_points, lambda i, j, loaded=loaded: loaded[i, j]):  # type: ignore[misc]
                for j, point in enumerate(line):
                    place = target + (tile.slot * channels + lane)
                    place[vector(_plane_size(channels) * (6 * i + j))] = point


def _multiply(
    left: Floats,
    steps: tuple[int, int],
    right: Floats,
    product: Floats,
    sizes: tuple[Value | int, Value | int, int],
    adds: bool,
) -> None:
    """Write or add left @ right. `steps` are left's strides, and `sizes` (rows, inner, columns)."""
    rows, inner, columns = sizes
    together = 4 if isinstance(rows, int) and rows % 6 else 6
    for column in loop(columns, step=LANES):
        for row in loop(rows, step=together):
            places = [product + ((row + at) * columns + column) for at in range(together)]
            sums = [Variable(place[vector()] if adds else splat(0.0)) for place in places]
            unrolled = 4 if isinstance(inner, int) else 1
            for first in loop(inner, step=unrolled):
                factors = left + (row * steps[0] + first * steps[1])
                lines = right + (first * columns + column)
                for index in range(unrolled):
                    line = lines[vector(index * columns)]
                    for at, total in enumerate(sums):
                        total.value += splat(factors[at * steps[0] + index * steps[1]]) * line
            for place, total in zip(places, sums, strict=True):
                place[vector()] = total.value


@kernel
def _convolve(
    source: Floats,
    weights: Floats,
    bias: Floats,
    other: Floats,
    target: Floats,
    zeros: Floats,
    gathered: Floats,
    products: Floats,
    tiles: Value,
    height: Value,
    width: Value,
    *,
    inputs: int,
    outputs: int,
    finish: str,
    slope: float,
) -> None:
    for first in loop(tiles, step=_GROUP):
        count = minimum(tiles - first, _GROUP)
        _gather(source, zeros, gathered, first, count, height, width, channels=inputs)
        for plane in loop(PLANES):
            left, right = gathered + plane * _plane_size(inputs), weights + plane * inputs * outputs
            product = products + plane * _plane_size(outputs)
            _multiply(left, (inputs, 1), right, product, (count, inputs, outputs), adds=False)
        for tile in _tiles(first, count, height, width):
            for lane in loop(outputs, step=LANES):
                own = products + (tile.slot * outputs + lane)

                def point(i: int, j: int, own: Floats = own, lane: Value = lane) -> Value:
                    product = own[vector(_plane_size(outputs) * (6 * i + j))]
                    # This point goes into each pixel once.
                    return product + bias[vector(lane)] if i == j == 1 else product

                for i, line in both_ways(from_points, point):
                    for j, total in enumerate(line):
                        at = vector((tile.pixel + width * i + j) * outputs + lane)
                        if finish == "add":
                            total = total + other[at]
                        elif finish != "none":
                            sign = total if finish == "leak" else other[at]
                            total = select(sign > 0, total, total * slope)
                        target[at] = total


def _spread_to_points(y: Line) -> Line:
    """The adjoint of `from_points`."""
    even, odd, far_even, far_odd = y[0] + y[2], y[1] + y[3], y[0] + y[2] * 4, y[1] * 2 + y[3] * 8
    return y[0], even + odd, even - odd, far_even + far_odd, far_even - far_odd, y[3]


@kernel
def _correlate(
    source: Floats,
    gradient: Floats,
    total: Floats,
    zeros: Floats,
    gathered: Floats,
    spread: Floats,
    tiles: Value,
    height: Value,
    width: Value,
    *,
    inputs: int,
    outputs: int,
) -> None:
    for first in loop(tiles, step=_GROUP):
        count = minimum(tiles - first, _GROUP)
        _gather(source, zeros, gathered, first, count, height, width, channels=inputs)
        for tile in _tiles(first, count, height, width):
            for lane in loop(outputs, step=LANES):
                corner = gradient + (tile.pixel * outputs + lane)
                pixels = [
                    [corner[vector((width * i + j) * outputs)] for i in range(TILE)]
                    for j in range(TILE)
                ]
                place = spread + (tile.slot * outputs + lane)
                for i, row in enumerate(zip(*map(_spread_to_points, pixels), strict=True)):
                    for j, point in enumerate(_spread_to_points(row)):
                        place[vector(_plane_size(outputs) * (6 * i + j))] = point
        for plane in loop(PLANES):
            left = gathered + plane * _plane_size(inputs)
            right, product = spread + plane * _plane_size(outputs), total + plane * inputs * outputs
            _multiply(left, (1, inputs), right, product, (inputs, count, outputs), adds=True)


def _transform(like: Tensor) -> Tensor:
    return like.new_tensor(np.kron(KERNEL_TRANSFORM, KERNEL_TRANSFORM))


def _work(source: Tensor, outputs: int) -> tuple[Tensor | int, ...]:
    """The last arguments of both kernels."""
    frames, height, width, inputs = source.shape
    if height % TILE or width % TILE or inputs % LANES or outputs % LANES:
        raise ValueError(
            f"features {tuple(source.shape)} and {outputs} outputs need sides that are multiples "
            f"of {TILE} and channels that are multiples of {LANES}"
        )
    scratch = (source.new_empty(PLANES * _plane_size(count)) for count in (inputs, outputs))
    return source.new_zeros(inputs), *scratch, frames * height * width // TILE**2, height, width


def convolve(
    source: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    slope: float | None = None,
    sign: Tensor | None = None,
    plus: Tensor | None = None,
) -> Tensor:
    """conv2d with a padded 3x3 `weight` (outputs, inputs, 3, 3), for features with channels last.

    The result is multiplied by `slope` where it, or `sign` if that is given, is not positive.
    Without a slope, `plus` is added.
    """
    outputs, inputs = weight.shape[:2]
    target = source.new_empty(*source.shape[:3], outputs)
    other = next(each for each in (sign, plus, target) if each is not None)
    bias = source.new_zeros(outputs) if bias is None else bias
    if (inputs, other.shape, bias.shape) != (source.shape[-1], target.shape, (outputs,)):
        raise ValueError("the features, the weights and the bias do not fit each other")
    if slope is None:
        finish = "none" if plus is None else "add"
    else:
        finish = "leak" if sign is None else "gate"
    matrices = _transform(weight) @ weight.permute(2, 3, 1, 0).reshape(9, -1)
    given = source, matrices, bias, other, target, *_work(source, outputs)
    _convolve(*given, inputs=inputs, outputs=outputs, finish=finish, slope=slope)
    return target


def weight_gradient(source: Tensor, gradient: Tensor) -> Tensor:
    """The gradient of `convolve`'s weight, from that of its result."""
    if source.shape[:3] != gradient.shape[:3]:
        raise ValueError("the features and the gradient must have the same frames and sides")
    inputs, outputs = source.shape[-1], gradient.shape[-1]
    total = source.new_zeros(PLANES, inputs * outputs)
    _correlate(source, gradient, total, *_work(source, outputs), inputs=inputs, outputs=outputs)
    return torch.mm(_transform(total).T, total).view(3, 3, inputs, outputs).permute(3, 2, 0, 1)
