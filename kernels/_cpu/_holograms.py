"""The CPU kernels around a hologram's propagation."""

from __future__ import annotations

from ._images import put_planes
from ._jit import (
    Complex,
    Complexes,
    Floats,
    Lanes,
    Value,
    Variable,
    kernel,
    loop,
    maximum,
    splat,
    sqrt,
    vectors,
)


def _ground(ground: Complexes, frame: Value, place: Lanes, is_even: bool) -> Complex:
    if not is_even:
        return ground[place]
    return Complex(*(splat(Floats(ground.text)[2 * frame + part]) for part in range(2)))


@kernel
def lift(
    image: Floats,
    ground: Complexes,
    field: Complexes,
    excess: Complexes,
    frames: Value,
    area: Value,
    *,
    is_even: bool,
) -> None:
    for frame in loop(frames):
        planes = image + 2 * frame * area
        for lanes in vectors(area):
            place = lanes + frame * area
            field[place] = value = Complex(planes[lanes], planes[lanes + area])
            excess[place] = value - _ground(ground, frame, place, is_even)


@kernel
def add_ground(
    fields: Complexes,
    ground: Complexes,
    copy: Complexes,
    frames: Value,
    size: Value,
    *,
    is_even: bool,
) -> None:
    for frame in loop(frames):
        for place in vectors((frame + 1) * size, frame * size):
            fields[place] = copy[place] = fields[place] + _ground(ground, frame, place, is_even)


@kernel
def gather(
    fields: Complexes, field: Complexes, image: Floats, frames: Value, planes: Value, area: Value
) -> None:
    for frame in loop(frames):
        for lanes in vectors(area):
            first = field[lanes + frame * area]
            real, imag = Variable(first.real), Variable(first.imag)
            for plane in loop((frame + 1) * planes, frame * planes):
                value = fields[lanes + plane * area]
                real.value += value.real
                imag.value += value.imag
            put_planes(image + 2 * frame * area, lanes, Complex(real.value, imag.value), area, 2)


@kernel
def limit(image: Floats, ceilings: Floats, frames: Value, area: Value) -> None:
    for frame in loop(frames):
        planes = image + 2 * frame * area
        for lanes in vectors(area):
            value = Complex(planes[lanes], planes[lanes + area])
            excess = maximum(sqrt(value.power()) / ceilings[frame], 1)
            put_planes(planes, lanes, Complex(value.real / excess, value.imag / excess), area, 2)
