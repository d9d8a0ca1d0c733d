"""The compiled first and last steps of the shipped networks, around their convolutions.

Images are (frames, planes, height, width). Features have channels last, and a kernel is told the
address of the first, and the floats from one frame and from one row to the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from .._cpu._jit import (
    LANES,
    Complex,
    Floats,
    Lanes,
    Value,
    Variable,
    clamp,
    inverse_sqrt,
    kernel,
    loop,
    maximum,
    routine,
    splat,
    vectors,
)
from .._cpu._math import tanh


class Scaling(NamedTuple):
    """An image is divided by sigma, within the first two limits."""

    most_input: float
    least_scale: float
    # Of the brightness input.
    knee: float
    # From the top left of the inputs to the image, whose edges are repeated around it.
    margin: int


def _gain(image: Floats, count: Value, sigma: Value, scaling: Scaling) -> Value:
    """One over the scale of one frame."""
    peak = Variable(splat(0.0))
    for lanes in vectors(count):
        peak.value = maximum(peak.value, abs(image[lanes]))
    return 1 / maximum(maximum(sigma, peak.value.max() / scaling.most_input), scaling.least_scale)


@routine
def _pad(
    plane: Floats,
    height: Value,
    width: Value,
    offset: Value | int,
    out: Floats,
    rows: Value,
    columns: Value,
) -> None:
    """Put the plane `offset` from the top left of `out`, with its edges repeated around it."""
    for row in loop(rows):
        source = plane + clamp(row - offset, 0, height - 1) * width
        line = out + row * columns
        for column in loop(offset):
            line[column] = source[0]
        for lanes in vectors(width):
            line[lanes + offset] = source[lanes]
        for column in loop(columns, offset + width):
            line[column] = source[width - 1]


def _brightness(scaled: Value, scaling: Scaling) -> Value:
    return 2 * tanh(scaled * (1 / scaling.knee)) - 1


@kernel
def pad_and_scale(
    image: Floats,
    sigma: Floats,
    scratch: Floats,
    frames: Value,
    height: Value,
    width: Value,
    rows: Value,
    columns: Value,
    out: Value,
    frame_step: Value,
    row_step: Value,
    *,
    channels: int,
    scaling: Scaling,
) -> None:
    """The features are x = image / scale, then its brightness. `scratch` is a frame, padded."""
    area = height * width
    for frame in loop(frames):
        planes = image + frame * channels * area
        gain = _gain(planes, channels * area, sigma[frame], scaling)
        padded = [scratch + channel * rows * columns for channel in range(channels)]
        for channel, plane in enumerate(padded):
            _pad(planes + channel * area, height, width, scaling.margin, plane, rows, columns)
        for row in loop(rows):
            pixels = Floats.at(out) + (frame * frame_step + row * row_step)
            for lanes in vectors(columns):
                values = [plane[lanes + row * columns] * gain for plane in padded]
                pixels.interleave(lanes, values + [_brightness(each, scaling) for each in values])


def _unshuffled(features: Floats, row: Value, column: Value, row_step: Value) -> Floats:
    """Where pixel_shuffle(features, 2) has a pixel of its first channel. The next is 4 further.

    A cell has at most 12 features, so it takes one vector.
    """
    cell = (row >> 1) * row_step + (column >> 1) * LANES
    return features + (cell + 2 * (row & 1) + (column & 1))


@kernel
def add_shuffled(
    image: Floats,
    sigma: Floats,
    out: Floats,
    frames: Value,
    channels: Value,
    height: Value,
    width: Value,
    features: Value,
    frame_step: Value,
    row_step: Value,
) -> None:
    """out = image + sigma * pixel_shuffle(features, 2), cropped."""
    for plane in loop(frames * channels):
        frame = plane // channels
        own, scale = (
            Floats.at(features) + (frame * frame_step + 4 * (plane % channels)),
            sigma[frame],
        )
        for row in loop(height):
            first = (plane * height + row) * width
            source, line = image + first, out + first
            for column in loop(width):
                line[column] = source[column] + scale * _unshuffled(own, row, column, row_step)[0]


def _blur(plane: Floats, rows: Value, columns: Value, taps: Sequence[float]) -> None:
    """In place: the result's top left corner is the plane's, and it is smaller by the taps."""
    for step, size in ((columns, rows * columns), (1, (rows - len(taps) + 1) * columns)):
        for lanes in vectors(size - (len(taps) - 1) * step):
            terms = [tap * plane[lanes + index * step] for index, tap in enumerate(taps)]
            plane[lanes] = sum(terms[1:], terms[0])


@kernel
def in_local_phase(
    image: Floats,
    guide: Floats,
    sigma: Floats,
    scratch: Floats,
    phasors: Floats,
    frames: Value,
    height: Value,
    width: Value,
    rows: Value,
    columns: Value,
    out: Value,
    frame_step: Value,
    row_step: Value,
    *,
    scaling: Scaling,
    taps: tuple[float, ...],
    floor: float,
    central: bool,
) -> None:
    """As `pad_and_scale`, for the complex network: its five inputs, and the local phase.

    The `taps` blur `guide` to give that phase, whose slopes may be `central` differences. `floor`
    is added to its squared modulus. `scratch` is four planes, padded by half the taps and 1 more.
    """
    area = height * width
    reach = len(taps) // 2 + 1
    wide_rows, stride = rows + 2 * reach, columns + 2 * reach
    size = wide_rows * stride
    for frame in loop(frames):
        gain = _gain(image + 2 * frame * area, 2 * area, sigma[frame], scaling)
        for part in loop(2):
            for source, plane in ((guide, part), (image, part + 2)):
                given = source + (2 * frame + part) * area, height, width
                _pad(*given, scaling.margin + reach, scratch + plane * size, wide_rows, stride)
            if len(taps) > 1:
                _blur(scratch + part * size, wide_rows, stride, taps)
        for row in loop(rows):
            pixels = Floats.at(out) + (frame * frame_step + row * row_step)
            cosines = phasors + (2 * frame * rows + row) * columns
            for lanes in vectors(columns):
                here = lanes + ((row + 1) * stride + 1)
                smooth = _field(scratch, here, size, gain)
                phasor = smooth * inverse_sqrt(smooth.power() + floor)
                cosines[lanes], cosines[lanes + rows * columns] = phasor.real, phasor.imag
                own = lanes + (2 * size + (row + reach) * stride + reach)
                turned = _field(scratch, own, size, gain) * phasor.conjugate()
                inputs = [turned.real, turned.imag, _brightness(turned.real, scaling)]
                for step in (stride, 1):
                    before = _field(scratch, here + -step, size, gain) if central else smooth
                    slope = _field(scratch, here + step, size, gain) - before
                    inputs.append((slope * phasor.conjugate()).imag)
                pixels.interleave(lanes, inputs)


def _field(planes: Floats, lanes: Lanes, size: Value, gain: Value) -> Complex:
    return Complex(planes[lanes], planes[lanes + size]) * gain


@kernel
def add_turned(
    image: Floats,
    sigma: Floats,
    phasors: Floats,
    out: Floats,
    frames: Value,
    height: Value,
    width: Value,
    rows: Value,
    columns: Value,
    margin: Value,
    acrosses: Value,
    alongs: Value,
    frame_step: Value,
    row_step: Value,
) -> None:
    """As `add_shuffled`, for a complex correction that is relative to the local phase."""
    area = height * width
    for frame in loop(frames):
        parts, scale = (
            [Floats.at(each) + frame * frame_step for each in (alongs, acrosses)],
            sigma[frame],
        )
        for row in loop(height):
            cosines = phasors + ((2 * frame * rows + row + margin) * columns + margin)
            for column in loop(width):
                change = Complex(*(_unshuffled(each, row, column, row_step)[0] for each in parts))
                change *= Complex(cosines[column], cosines[column + rows * columns]) * scale
                at = 2 * frame * area + row * width + column
                out[at], out[at + area] = image[at] + change.real, image[at + area] + change.imag
