"""The CPU kernels for a chunk of a scan's frames."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .. import layout
from ._butterflies import entry, set_entry
from ._channel import block_count, reading
from ._jit import (
    Complexes,
    Floats,
    Ints,
    Lanes,
    Longs,
    Share,
    Value,
    Variable,
    kernel,
    loop,
    maximum,
    minimum,
    select,
    shared_kernel,
    splat,
    sqrt,
    vectors,
)
from ._planes import Plane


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


def _gain(
    intensity: Value,
    stored: Value,
    lanes: Lanes,
    levels: Sequence[Value],
    totals: Sequence[Variable],
) -> Value:
    """The correction over z, for a reading as it is `stored`. Its terms are added to `totals`."""
    floor, reach, _, knee = levels
    amplitude = sqrt(intensity)
    seen = reading(stored, amplitude)
    counted = select(seen >= 0, 1.0, 0.0)
    error = counted * (seen - amplitude)
    excess = error * (seen + amplitude)
    faint = counted / (2 * intensity + floor + amplitude * maximum(error - reach, 0))
    share = counted * intensity / (intensity + knee)
    gain = excess * faint
    terms = {
        layout.MISFIT: error * error,
        layout.SCATTER: share * excess * excess,
        layout.SCATTER_WEIGHT: share * intensity,
        layout.STRAY_PULL: gain,
        layout.STRAY_STIFFNESS: faint,
    }
    for column, term in terms.items():
        totals[column].value += lanes.only(term)
    return gain


def _totals(count: int) -> list[Variable]:
    return [Variable(splat(0.0)) for _ in range(count)]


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
    known = [levels[index] for index in range(layout.LEVEL_COUNT)]
    blocks = block_count(size)
    for index in loop(count):
        fields, readings = z + index * modes * size, y + frames[index] * size
        for block in loop(blocks):
            totals = _totals(layout.SUM_COUNT)
            for lanes in vectors(minimum((block + 1) * layout.BLOCK, size), block * layout.BLOCK):
                light = Variable(background[lanes] + (known[layout.STRAY] + layout.TINY))
                for mode in loop(modes):
                    light.value += fields[lanes + mode * size].power()
                gain = _gain(light.value, readings[lanes], lanes, known, totals)
                for mode in loop(modes):
                    fields[lanes + mode * size] *= gain
            for column, total in enumerate(totals):
                sums[(frames[index] * blocks + block) * layout.SUM_COUNT + column] = (
                    total.value.sum()
                )


@shared_kernel
def swept(
    share: Share,
    down: Longs,
    across: Longs,
    scratch: Floats,
    scratch_step: Value,
    shares: Value,
    slot_count: Value,
    modes: Value,
    height: Value,
    width: Value,
    rows: Value,
    stride: Value,
    image: Complexes,
    probes: Complexes,
    slots: Ints,
    frames: Ints,
    corners: Ints,
    flux: Floats,
    y: Floats,
    background: Floats,
    levels: Floats,
    slopes: Complexes,
    image_totals: Complexes,
    probe_totals: Complexes,
    own: Floats,
    *,
    back: bool,
    moves: bool,
) -> None:
    """A frame's modes stay in the cache from the image to the detector and back."""
    known = [levels[index] for index in range(layout.LEVEL_COUNT)]
    area = height * width
    for part in loop(*share.bounds(shares)):
        first = Plane((down, across), scratch + part * modes * scratch_step, (height, width))
        image_total = image_totals + part * rows * stride
        for slot in loop(slot_count, part, shares):
            lights, light_total = (each + slot * modes * area for each in (probes, probe_totals))
            for index in loop(slots[3 * slot + 1], slots[3 * slot]):
                frame, corner = frames[index], corners[2 * index] * stride + corners[2 * index + 1]
                readings, brightness = y + frame * area, flux[frame]
                totals = _totals(layout.FRAME_COLUMNS)
                for mode in loop(modes):
                    for lanes, place, window in first.other(mode * scratch_step).window_forward(
                        stride
                    ):
                        set_entry(place, 0, lights[lanes + mode * area] * image[window + corner])
                for strip in first.strips():
                    for mode in loop(modes):
                        first.other(mode * scratch_step).transform_strip(strip, -1)
                    for lanes, place in first.spectrum(strip):
                        power = Variable(splat(0.0))
                        for mode in loop(modes):
                            power.value += entry(place, mode * scratch_step).power()
                        light = power.value * brightness
                        stray = background[lanes] + (known[layout.STRAY] + layout.TINY)
                        gain = _gain(light + stray, readings[lanes], lanes, known, totals)
                        totals[layout.FLUX_PULL].value += light * gain
                        totals[layout.FLUX_PULL + 1].value += light
                        for mode in loop(modes if back else 0):
                            at = mode * scratch_step
                            set_entry(place, at, entry(place, at) * (gain * brightness))
                    for mode in loop(modes if back else 0):
                        first.other(mode * scratch_step).transform_strip(strip, 1)
                weight = slots[3 * slot + 2].to("float")
                for mode in loop(modes if back else 0):
                    for lanes, place, window in first.other(mode * scratch_step).window_backward(
                        stride
                    ):
                        field, probe = entry(place, 0), lights[lanes + mode * area]
                        pull = field * probe.conjugate()
                        image_total[window + corner] += pull * weight
                        light_total[lanes + mode * area] += (
                            field * image[window + corner].conjugate()
                        )
                        for axis in range(2 if moves else 0):
                            slope = slopes[window + (corner + axis * rows * stride)]
                            column = layout.ROW_PULL + 2 * axis
                            totals[column].value += (pull * slope.conjugate()).real
                            totals[column + 1].value += (
                                slope.power() * probe.power() * area.to("float")
                            )
                for column, total in enumerate(totals):
                    own[frame * layout.FRAME_COLUMNS + column] = total.value.sum()
