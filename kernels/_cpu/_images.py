"""The CPU kernels that work on images: lighting them, turning them and making them feasible."""

from __future__ import annotations

import math

from torch import Tensor

from .. import layout
from .._interface import as_planes
from ._jit import (
    Bytes,
    Complex,
    Complexes,
    Floats,
    Lanes,
    Value,
    Variable,
    kernel,
    loop,
    maximum,
    minimum,
    select,
    splat,
    vectors,
    when,
)


def lit(image: Floats, code: Complex, lanes: Lanes, area: Value, parts: int) -> Complex:
    """The code times an image of one plane, or of two that lie `area` apart."""
    return code * (image[lanes] if parts == 1 else Complex(image[lanes], image[lanes + area]))


def put_planes(image: Floats, lanes: Lanes, value: Complex, area: Value, parts: int) -> None:
    """The real part, or both parts `area` apart."""
    for part, values in enumerate((value.real, value.imag)[:parts]):
        image[lanes + part * area] = values


def coded_sizes(image: Tensor, codes: Tensor, fields: Tensor) -> tuple[tuple[int, ...], int]:
    """The sizes for `encode` and `decode`, and the image's planes for each channel."""
    frames, channels, count, *grid = as_planes(fields, 3).shape
    size = as_planes(codes, 1).shape[1:]
    return (frames * channels, count, *size, *grid), image.shape[1] // channels


@kernel
def encode(
    image: Floats,
    codes: Complexes,
    out: Complexes,
    channels: Value,
    count: Value,
    height: Value,
    width: Value,
    rows: Value,
    columns: Value,
    *,
    parts: int,
) -> None:
    area = height * width
    for index in loop(channels * count):
        planes, code = image + index // count * parts * area, codes + index % count * area
        for row in loop(height):
            line = out + (index * rows + row) * columns
            for lanes in vectors(width):
                pixels = lanes + row * width
                line[lanes] = lit(planes, code[pixels], pixels, area, parts)


@kernel
def decode(
    fields: Complexes,
    codes: Complexes,
    out: Floats,
    channels: Value,
    count: Value,
    height: Value,
    width: Value,
    rows: Value,
    columns: Value,
    *,
    parts: int,
) -> None:
    """Not turned."""
    area = height * width
    for channel in loop(channels):
        planes = out + channel * parts * area
        for row in loop(height):
            for lanes in vectors(width):
                pixels = lanes + row * width
                real, imag = Variable(splat(0.0)), Variable(splat(0.0))
                for k in loop(count):
                    line = fields + ((channel * count + k) * rows + row) * columns
                    product = line[lanes] * codes[pixels + k * area].conjugate()
                    real.value += product.real
                    imag.value += product.imag
                put_planes(planes, pixels, Complex(real.value, imag.value), area, parts)


@kernel
def add_up(terms: Floats, out: Floats, channels: Value, count: Value, size: Value) -> None:
    """(channels, count, size) to (channels, size)."""
    for channel in loop(channels):
        for lanes in vectors(size):
            total = Variable(splat(0.0))
            for index in loop((channel + 1) * count, channel * count):
                total.value += terms[lanes + index * size]
            out[lanes + channel * size] = total.value


@kernel
def survey(values: Floats, out: Floats, rows: Value, size: Value) -> None:
    """Each row is read twice, the second time from the cache."""
    for row in loop(rows):
        own = values + row * size
        low, high, least, zeros = (Variable(splat(x)) for x in (math.inf, -math.inf, math.inf, 0.0))
        for lanes in vectors(size):
            value = own[lanes]
            low.value = minimum(low.value, lanes.only(value, math.inf))
            high.value = maximum(high.value, lanes.only(value, -math.inf))
            least.value = minimum(least.value, select(value > 0, value, math.inf))
            # This is NaN for a value that is not finite.
            zeros.value += value - value
        lowest, highest = -(-low.value).max(), high.value.max()
        peak = maximum(maximum(highest, -lowest), 1e-37)
        ties, energy = Variable(0.0), Variable(0.0)
        # Float32 sums lose less in blocks.
        for first in loop(size, 0, layout.BLOCK):
            count, squares = Variable(splat(0.0)), Variable(splat(0.0))
            for lanes in vectors(minimum(first + layout.BLOCK, size), first):
                count.value += lanes.only(select(own[lanes].equals(highest), 1.0, 0.0))
                share = own[lanes] / peak
                squares.value += share * share
            ties.value += count.value.sum()
            energy.value += squares.value.sum()
        found = lowest + zeros.value.sum(), highest, -(-least.value).max(), ties.value, energy.value
        for column, figure in enumerate(found):
            out[row * len(found) + column] = figure


def _copy_turned(
    source: Floats,
    stride: Value,
    target: Floats,
    size: tuple[Value, Value],
    turn: Value,
    back: bool,
) -> None:
    """One plane, mirrored and then transposed; or that undone."""
    height, width = size
    transposed = ((turn & layout.TRANSPOSE) > 0) & height.equals(width)
    down, across = stride, stride * 0 + 1
    if back:
        down, across = select(transposed, across, down), select(transposed, down, across)
    flips = [(turn & bit) > 0 for bit in (layout.FLIP_ROWS, layout.FLIP_COLUMNS)]
    source += select(flips[0], (height - 1) * down, 0) + select(flips[1], (width - 1) * across, 0)
    down, across = select(flips[0], -down, down), select(flips[1], -across, across)
    if not back:
        down, across = select(transposed, across, down), select(transposed, down, across)
    for row in loop(height):
        line, copy = source + row * down, target + row * width
        with when(across.equals(1)):
            for lanes in vectors(width):
                copy[lanes] = line[lanes]
        with when(across.differs(1)):
            for column in loop(width):
                copy[column] = line[column * across]


@kernel
def crop(
    field: Floats,
    controls: Floats,
    out: Floats,
    planes: Value,
    height: Value,
    width: Value,
    rows: Value,
    columns: Value,
) -> None:
    turn = controls[layout.TURN].to("i64")
    for plane in loop(planes):
        source, target = field + plane * rows * columns, out + plane * height * width
        _copy_turned(source, columns, target, (height, width), turn, back=False)


def least_allowed(nonnegative: Value) -> Value:
    return select(nonnegative > 0, 0.0, -math.inf)


@kernel
def accept(
    denoised: Floats,
    support: Floats,
    controls: Floats,
    image: Floats,
    average: Floats,
    nonnegative: Value,
    frames: Value,
    planes: Value,
    height: Value,
    width: Value,
) -> None:
    turn, weight = controls[layout.TURN].to("i64"), controls[layout.WEIGHT]
    area = height * width
    for index in loop(frames * planes):
        pixels, mean = image + index * area, average + index * area
        inside = support + index // planes * area
        _copy_turned(denoised + index * area, width, pixels, (height, width), turn, back=True)
        for lanes in vectors(area):
            feasible = maximum(pixels[lanes], least_allowed(nonnegative)) * inside[lanes]
            pixels[lanes] = feasible
            mean[lanes] += weight * feasible


def feed_back(
    projected: Value,
    lanes: Lanes,
    pointers: tuple[Bytes, Floats, Floats, Floats],
    floor: Value | float,
) -> None:
    """HIO's update. The pointers are to the support, the controls, the field and the average."""
    support, controls, field, average = pointers
    feasible = support[lanes].differs(0) & (projected > floor)
    field[lanes] = select(feasible, projected, field[lanes] - controls[layout.BETA] * projected)
    with when((weight := controls[layout.WEIGHT]).differs(0)):
        average[lanes] += weight * select(feasible, projected, 0)


@kernel
def project_support(
    projected: Floats,
    support: Bytes,
    controls: Floats,
    field: Floats,
    average: Floats,
    nonnegative: Value,
    count: Value,
) -> None:
    floor = least_allowed(nonnegative)
    for lanes in vectors(count):
        feed_back(projected[lanes], lanes, (support, controls, field, average), floor)
