"""The CPU kernels that work on images: lighting them, turning them and making them feasible."""

from __future__ import annotations

import math

from .. import _interface as at
from ._jit import (
    Bytes,
    Complex,
    Complexes,
    Floats,
    Lanes,
    Value,
    kernel,
    loop,
    maximum,
    select,
    vectors,
    when,
)


def lit(image: Floats, code: Complex, lanes: Lanes, area: Value, parts: int) -> Complex:
    """The code times an image of one plane, or of two that lie `area` apart."""
    return code * (image[lanes] if parts == 1 else Complex(image[lanes], image[lanes + area]))


def add_unlit(
    image: Floats, code: Complex, field: Complex, lanes: Lanes, area: Value, parts: int, adds: Value
) -> None:
    """The adjoint of `lit`, written to the image, or added to it."""
    product = field * code.conjugate()
    for part, values in enumerate((product.real, product.imag)[:parts]):
        place = lanes + part * area
        image[place] = select(adds, image[place], 0) + values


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
            for k in loop(count):
                line = fields + ((channel * count + k) * rows + row) * columns
                for lanes in vectors(width):
                    pixels = lanes + row * width
                    add_unlit(
                        planes, codes[pixels + k * area], line[lanes], pixels, area, parts, k > 0
                    )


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
    transposed = ((turn & at.TRANSPOSE) > 0) & height.equals(width)
    down, across = stride, stride * 0 + 1
    if back:
        down, across = select(transposed, across, down), select(transposed, down, across)
    flips = [(turn & bit) > 0 for bit in (at.FLIP_ROWS, at.FLIP_COLUMNS)]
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
    turn = controls[at.TURN].to("i64")
    for plane in loop(planes):
        source, target = field + plane * rows * columns, out + plane * height * width
        _copy_turned(source, columns, target, (height, width), turn, back=False)


def _floor(nonnegative: Value) -> Value:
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
    turn, weight = controls[at.TURN].to("i64"), controls[at.WEIGHT]
    area = height * width
    for index in loop(frames * planes):
        pixels, mean = image + index * area, average + index * area
        inside = support + index // planes * area
        _copy_turned(denoised + index * area, width, pixels, (height, width), turn, back=True)
        for lanes in vectors(area):
            feasible = maximum(pixels[lanes], _floor(nonnegative)) * inside[lanes]
            pixels[lanes] = feasible
            mean[lanes] += weight * feasible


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
    beta, weight = controls[at.BETA], controls[at.WEIGHT]
    for lanes in vectors(count):
        value = projected[lanes]
        feasible = support[lanes].differs(0) & (value > _floor(nonnegative))
        field[lanes] = select(feasible, value, field[lanes] - beta * value)
        with when(weight.differs(0)):
            average[lanes] += weight * select(feasible, value, 0)
