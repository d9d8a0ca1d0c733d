"""The compiled arithmetic of a network's convolutions. `_plan.py` plans the work.

A layer takes up to GROUP places at a time, multiplies their inputs by the weights, and scatters the
products. For a 3x3 layer a place is a 4x4 tile, whose inputs are first gathered; gathering and
scattering are the transforms of Winograd's F(4x4, 3x3) (Lavin and Gray 2016), which needs a quarter
of the multiplications. For other layers a place is a pixel, and its inputs are read where they lie.

Features are (row, column, channel). Gathered inputs and products are (plane, vector, place, lane),
and weights (block of output vectors, plane, input, vector, lane). Addresses and steps count floats.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._cpu._jit import (
    LANES,
    WIDE,
    Floats,
    Longs,
    Value,
    Variable,
    loop,
    minimum,
    routine,
    select,
    splat,
    vector,
    when,
)

GROUP = 16
TILE = 4
PLANES = 36
# Floats in one vector for each place of a group.
SLAB = GROUP * LANES
# Inputs in one turn of the innermost loop.
UNROLLED = 4
# How many places and output vectors share one pass: as many as there are registers for.
TOGETHER = 8 if WIDE else 4
BLOCKS = (3, 2, 1) if WIDE else (1,)
# Winograd's transform of a kernel's row, for the points 0, 1, -1, 2, -2 and infinity.
KERNEL_TRANSFORM = np.divide(
    [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], 24
)
# Most weights come from beyond the core's own caches, and are asked for this many floats early.
_AHEAD = 1024

Number = TypeVar("Number", int, Value)
Line = Sequence[Value]


class Layer(NamedTuple, Generic[Number]):
    # The kernel's height, or 0 for Winograd's method.
    rows: Number
    # The inputs in one of its rows, or the channels.
    depth: Number
    # Output vectors in all, and in a block.
    outputs: Number
    block: Number
    source_row: Number
    target_row: Number
    weights: Number
    # The biases, then the slopes below zero.
    finish: Number
    adds: Number


class Task(NamedTuple, Generic[Number]):
    """A range of a layer's places, for a range of its output vectors."""

    first_place: Number
    last_place: Number
    first_output: Number
    last_output: Number


# `height` and `width` are how much of a tile lies inside the image.
PLACE = np.dtype([("source", "i8"), ("target", "i8"), ("height", "i4"), ("width", "i4")])
_PLACE_SIZE = PLACE.itemsize // 8


def _floats(address: Value) -> Floats:
    return Floats.at(address * 4)


def to_points(d: Line) -> Line:
    even, odd = d[4] - d[2] * 4, d[3] - d[1] * 4
    near, far = d[4] - d[2], d[3] - d[1]
    first, last = d[0] * 4 + (d[4] - d[2] * 5), d[1] * 4 + (d[5] - d[3] * 5)
    return first, even + odd, even - odd, near + far * 2, near - far * 2, last


def from_points(m: Line) -> Line:
    even, odd, far_even, far_odd = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return m[0] + even + far_even, odd + far_odd * 2, even + far_even * 4, odd + far_odd * 8 + m[5]


def both_ways(
    transform: Callable[[Line], Line], load: Callable[[int, int], Value]
) -> Iterator[tuple[int, Line]]:
    """Transform a 6x6 tile along its columns, then yield its rows, transformed, one by one."""
    columns = [transform([load(row, column) for row in range(6)]) for column in range(6)]
    return enumerate(map(transform, zip(*columns, strict=True)))


# The floats from one plane to the next. One vector more than a slab, so that the planes do not all
# fall into the same cache sets.
_PLANE = SLAB + LANES
_VECTOR = PLANES * _PLANE


def scratch_size(layer: Layer[int]) -> int:
    """The floats that a thread needs."""
    return (max(BLOCKS) + (0 if layer.rows else layer.depth // LANES)) * _VECTOR


@routine
def _gather(source: Floats, row: Value, column: Value, target: Floats) -> None:
    rows = [source + row * i for i in range(6)]
    for i, line in both_ways(to_points, lambda i, j: rows[i][vector(column * j)]):
        for j, point in enumerate(line):
            target[vector(_PLANE * (6 * i + j))] = point


def _finished(total: Value, target: Floats, slope: Value | None, adds: Value | bool) -> None:
    if slope is not None:
        total = select(total > total * slope, total, total * slope)
    if isinstance(adds, Value):
        total = select(adds > 0, total + target[vector()], total)
    target[vector()] = total + target[vector()] if adds is True else total


@routine
def _scatter(
    source: Floats,
    target: Floats,
    row: Value,
    column: Value,
    extent: Value,
    finish: Floats,
    adds: Value,
    *,
    kind: str,
) -> None:
    """The commonest kinds are for a whole tile that only "adds", or that only "leaks"."""

    def point(i: int, j: int) -> Value:
        product = source[vector(_PLANE * (6 * i + j))]
        # This one goes into each pixel once.
        return product + finish[vector()] if i == j == 1 else product

    slope = None if kind == "adds" else finish[vector(column)]
    for i, line in both_ways(from_points, point):
        for j, pixel in enumerate(line):
            place = target + (row * i + column * j)
            if kind != "any":
                _finished(pixel, place, slope, kind == "adds")
                continue
            with when(((extent & 0xFFFFFFFF) > i) & ((extent >> 32) > j)):
                _finished(pixel, place, slope, adds)


def _multiply(
    inputs: Sequence[Floats],
    extent: tuple[Value, Value | int, Value | int],
    weights: Floats,
    products: Floats,
    block: int,
) -> None:
    """Summed in registers. `extent` is the runs of each input, their step and their length."""
    runs, step, length = extent
    sums = [[Variable(splat(0.0)) for _ in range(block)] for _ in inputs]
    for run in loop(runs):
        for first in loop(length, step=UNROLLED):
            factors = [each + (run * step + first) for each in inputs]
            some = weights + (run * length + first) * (block * LANES)
            for index in range(UNROLLED):
                places = [some + (index * block + output) * LANES for output in range(block)]
                for place in places:
                    (place + _AHEAD).prefetch()
                by = [place[vector()] for place in places]
                for factor, row in zip(factors, sums, strict=True):
                    spread = splat(factor[index])
                    for total, weight in zip(row, by, strict=True):
                        total.value += spread * weight
    for index, row in enumerate(sums):
        for output, total in enumerate(row):
            products[vector(output * _VECTOR + index * LANES)] = total.value


@routine
def _multiply_tiles(
    gathered: Floats, count: Value, depth: Value, weights: Floats, products: Floats, *, block: int
) -> None:
    for plane in loop(PLANES):
        own = weights + plane * depth * (block * LANES)
        for first in loop(count * LANES, step=TOGETHER * LANES):
            at = plane * _PLANE + first
            inputs = [gathered + at + place * LANES for place in range(TOGETHER)]
            _multiply(inputs, (depth // LANES, _VECTOR, LANES), own, products + at, block)


@routine
def _multiply_pixels(
    places: Longs,
    count: Value,
    rows: Value,
    row_step: Value,
    depth: Value,
    weights: Floats,
    products: Floats,
    *,
    block: int,
) -> None:
    for first in loop(count, step=TOGETHER):
        # The last place stands in for those beyond it.
        chosen = (minimum(first + place, count - 1) for place in range(TOGETHER))
        inputs = [_floats(places[place * _PLACE_SIZE]) for place in chosen]
        _multiply(inputs, (rows, row_step, depth), weights, products + first * LANES, block)


def _finish(
    layer: Layer[Value], places: Longs, count: Value, products: Floats, lane: Value
) -> None:
    """Take one vector of each place's products to its target."""
    tiled = layer.rows.equals(0)
    width = layer.outputs * LANES
    finish = _floats(layer.finish + lane)
    bias, slope = finish[vector()], finish[vector(width)]
    for index in loop(select(tiled, 0, count)):
        target = _floats(places[index * _PLACE_SIZE + 1] + lane)
        _finished(products[vector(index * LANES)] + bias, target, slope, layer.adds)
    for index in loop(select(tiled, count, 0)):
        address, extent = (places[index * _PLACE_SIZE + field] for field in (1, 2))
        is_whole = extent.equals(TILE << 32 | TILE)
        leaks = is_whole & layer.adds.equals(0)
        adds = is_whole & ~leaks & finish[width].equals(1)
        given = products + index * LANES, _floats(address + lane), layer.target_row, width
        for kind, applies in {"leaks": leaks, "adds": adds, "any": ~(leaks | adds)}.items():
            with when(applies):
                _scatter(*given, extent, finish, layer.adds, kind=kind)


def run_task(layer: Layer[Value], task: Task[Value], all_places: Longs, scratch: Floats) -> None:
    tiled = layer.rows.equals(0)
    products, gathered = scratch, scratch + max(BLOCKS) * _VECTOR
    for first in loop(task.last_place, task.first_place, GROUP):
        places = all_places + first * _PLACE_SIZE
        count = minimum(task.last_place - first, GROUP)
        for index in loop(select(tiled, count, 0)):
            for lane in loop(layer.depth, step=LANES):
                source = _floats(places[index * _PLACE_SIZE] + lane)
                target = gathered + (lane // LANES * _VECTOR + index * LANES)
                _gather(source, layer.source_row, layer.depth, target)
        for output in loop(task.last_output, task.first_output, layer.block):
            inputs = select(tiled, PLANES, layer.rows) * layer.depth
            weights = _floats(layer.weights + output * inputs * LANES)
            for block in BLOCKS:
                with when(layer.block.equals(block) & tiled):
                    _multiply_tiles(gathered, count, layer.depth, weights, products, block=block)
                with when(layer.block.equals(block) & ~tiled):
                    sizes = layer.rows, layer.source_row, layer.depth
                    _multiply_pixels(places, count, *sizes, weights, products, block=block)
            for within in loop(layer.block):
                _finish(
                    layer, places, count, products + within * _VECTOR, (output + within) * LANES
                )
