"""The CPU kernels for a chunk of a scan's frames."""

from __future__ import annotations

from collections.abc import Iterator

from .. import layout
from ._channel import block_count, reading
from ._jit import (
    Complexes,
    Floats,
    Ints,
    Lanes,
    Value,
    Variable,
    kernel,
    loop,
    maximum,
    minimum,
    select,
    splat,
    sqrt,
    vectors,
)


def _windows(corners: Ints, sizes: tuple[Value, ...]) -> Iterator[tuple[Lanes, Lanes, Lanes]]:
    """Each place in the fields, with the same one in the probes and in the image."""
    frames, modes, height, width, stride = sizes
    for frame in loop(frames):
        corner = corners[2 * frame] * stride + corners[2 * frame + 1]
        for row in loop(height):
            for mode in loop(modes):
                in_probe = (mode * height + row) * width
                in_field = frame * modes * height * width + in_probe
                for lanes in vectors(width):
                    yield lanes + in_field, lanes + in_probe, lanes + (corner + row * stride)


@kernel
def multiply(
    fields: Complexes,
    corners: Ints,
    probes: Complexes,
    image: Complexes,
    frames: Value,
    modes: Value,
    height: Value,
    width: Value,
    stride: Value,
    *,
    into: str,
) -> None:
    """Write the product into the "fields", or add its adjoint into the "image" or the "probes"."""
    for field, probe, window in _windows(corners, (frames, modes, height, width, stride)):
        if into == "fields":
            fields[field] = probes[probe] * image[window]
        elif into == "image":
            image[window] += fields[field] * probes[probe].conjugate()
        else:
            probes[probe] += fields[field] * image[window].conjugate()


@kernel
def correct(
    z: Complexes,
    y: Floats,
    frames: Ints,
    background: Floats,
    levels: Floats,
    sums: Floats,
    count: Value,
    modes: Value,
    size: Value,
) -> None:
    floor, reach, stray, knee = (
        levels[i] for i in (layout.FLOOR, layout.REACH, layout.STRAY, layout.KNEE)
    )
    blocks = block_count(size)
    for index in loop(count):
        fields, readings = z + index * modes * size, y + frames[index] * size
        for block in loop(blocks):
            totals = [Variable(splat(0.0)) for _ in range(layout.SUM_COUNT)]
            for lanes in vectors(minimum((block + 1) * layout.BLOCK, size), block * layout.BLOCK):
                light = Variable(background[lanes] + (stray + layout.TINY))
                for mode in loop(modes):
                    light.value += fields[lanes + mode * size].power()
                intensity = light.value
                amplitude = sqrt(intensity)
                seen = reading(readings[lanes], amplitude)
                counted = select(seen >= 0, 1.0, 0.0)
                error = counted * (seen - amplitude)
                excess = error * (seen + amplitude)
                faint = counted / (2 * intensity + floor + amplitude * maximum(error - reach, 0))
                share = counted * intensity / (intensity + knee)
                gain = excess * faint
                for mode in loop(modes):
                    fields[lanes + mode * size] *= gain
                terms = {
                    layout.MISFIT: error * error,
                    layout.SCATTER: share * excess * excess,
                    layout.SCATTER_WEIGHT: share * intensity,
                    layout.STRAY_PULL: gain,
                    layout.STRAY_STIFFNESS: faint,
                }
                for column, term in terms.items():
                    totals[column].value += lanes.only(term)
            for column, total in enumerate(totals):
                sums[(frames[index] * blocks + block) * layout.SUM_COUNT + column] = (
                    total.value.sum()
                )
