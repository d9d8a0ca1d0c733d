"""The compiled first and last steps of the shipped networks, around their convolutions."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._cpu._math import ONE, TWO, compiled, f32, inlined, tanh
from .._cpu._vectors import widen


@inlined
def _gain(image: Any, sigma: Any, constants: Any) -> Any:
    """One over the scale of one frame."""
    _, most, least = constants
    # As integers, magnitudes have the same order, and their maximum vectorises.
    bits = image.ravel().view(np.int32)
    peak = np.int32(0)
    for i in range(bits.size):
        peak = max(peak, np.int32(bits[i] & np.int32(0x7FFFFFFF)))
    return ONE / max(sigma, np.int32(peak).view(f32) / most, least)


@compiled
def pad_and_scale(image: Any, sigma: Any, constants: Any, margin: int, out: Any) -> None:
    """out (frames, rows, columns, 2 channels) = x and 2 tanh(x / knee) - 1, for x = image / scale.

    `constants` are the knee, the most that |x| may be, and the least scale. Within those limits the
    scale is sigma. The image lies `margin` from the top left, and its edges are repeated around it.
    """
    widen()
    frames, channels, height, width = image.shape
    values = np.empty(out.shape[2], f32)
    levels = np.empty(out.shape[2], f32)
    knee = constants[0]
    for frame in range(frames):
        gain = _gain(image[frame], sigma[frame], constants)
        for row in range(out.shape[1]):
            for channel in range(channels):
                line = image[frame, channel, min(max(row - margin, 0), height - 1)]
                values[:margin], values[margin + width :] = line[0], line[width - 1]
                inside = values[margin : margin + width]
                for i in range(width):
                    inside[i] = line[i]
                for i in range(values.size):
                    values[i] *= gain
                    levels[i] = TWO * tanh(values[i] * (ONE / knee)) - ONE
                pixels = out[frame, row]
                for i in range(values.size):
                    pixels[i, channel], pixels[i, channels + channel] = values[i], levels[i]


@compiled
def add_shuffled(image: Any, sigma: Any, features: Any, out: Any) -> None:
    """out = image + sigma * pixel_shuffle(features, 2), cropped. Features have channels last."""
    frames, channels, height, width = image.shape
    for frame in range(frames):
        for row in range(height):
            for channel in range(channels):
                pairs = features[frame, row >> 1]
                first = 4 * channel + 2 * (row & 1)
                source = image[frame, channel, row]
                line = out[frame, channel, row]
                for i in range(width):
                    line[i] = source[i] + sigma[frame] * pairs[i >> 1, first + (i & 1)]


@inlined
def _pad(plane: Any, gain: Any, offset: int, padded: Any) -> None:
    """Put gain * plane `offset` from the top left of `padded`, its edges repeated around it."""
    height, width = plane.shape
    for row in range(padded.shape[0]):
        source = plane[min(max(row - offset, 0), height - 1)]
        line = padded[row]
        line[:offset] = gain * source[0]
        line[offset + width :] = gain * source[width - 1]
        inside = line[offset : offset + width]
        for i in range(width):
            inside[i] = gain * source[i]


@inlined
def _blur(padded: Any, taps: Any, smooth: Any) -> None:
    column_sums = np.empty(padded.shape[1], f32)
    for row in range(smooth.shape[0]):
        column_sums[:] = 0
        for tap in range(taps.size):
            line = padded[row + tap]
            for i in range(column_sums.size):
                column_sums[i] += taps[tap] * line[i]
        line = smooth[row]
        line[:] = 0
        for tap in range(taps.size):
            shifted = column_sums[tap:]
            for i in range(line.size):
                line[i] += taps[tap] * shifted[i]


@compiled
def in_local_phase(
    image: Any,
    guide: Any,
    sigma: Any,
    constants: Any,
    margin: int,
    local: Any,
    phasors: Any,
    out: Any,
) -> None:
    """As `pad_and_scale`, for the complex network: its five inputs, and the local phase.

    `local` holds the taps that blur `guide` to give that phase, a floor for its squared modulus,
    and whether its slopes are central differences.
    """
    widen()
    frames, rows, columns, _ = out.shape
    taps, floor, central = local
    back = 1 if central else 0
    reach = taps.size // 2 + 1
    padded = np.empty((2, rows + 2 * reach, columns + 2 * reach), f32)
    smooth = np.empty((2, rows + 2, columns + 2), f32)
    inputs = np.empty((5, columns), f32)
    for frame in range(frames):
        gain = _gain(image[frame], sigma[frame], constants)
        for part in range(2):
            _pad(guide[frame, part], gain, margin + reach, padded[part])
            _blur(padded[part], taps, smooth[part])
            _pad(image[frame, part], gain, margin + reach, padded[part])
        for row in range(rows):
            cosine, sine = phasors[frame, 0, row], phasors[frame, 1, row]
            real, imag = smooth[0, row + 1, 1:], smooth[1, row + 1, 1:]
            for i in range(columns):
                inverse = ONE / np.sqrt(real[i] * real[i] + imag[i] * imag[i] + floor)
                cosine[i], sine[i] = real[i] * inverse, imag[i] * inverse
            real, imag = padded[0, row + reach, reach:], padded[1, row + reach, reach:]
            along, across, brightness = inputs[0], inputs[1], inputs[2]
            for i in range(columns):
                along[i] = real[i] * cosine[i] + imag[i] * sine[i]
                across[i] = imag[i] * cosine[i] - real[i] * sine[i]
            for i in range(columns):
                brightness[i] = TWO * tanh(along[i] * (ONE / constants[0])) - ONE
            for axis in range(2):
                slope = inputs[3 + axis]
                real_after = smooth[0, row + 2 - axis, 1 + axis :]
                imag_after = smooth[1, row + 2 - axis, 1 + axis :]
                row_before, column_before = row + 1 - back * (1 - axis), 1 - back * axis
                real = smooth[0, row_before, column_before:]
                imag = smooth[1, row_before, column_before:]
                for i in range(columns):
                    slope[i] = (imag_after[i] - imag[i]) * cosine[i]
                    slope[i] -= (real_after[i] - real[i]) * sine[i]
            pixels = out[frame, row]
            for i in range(columns):
                for channel in range(5):
                    pixels[i, channel] = inputs[channel, i]


@compiled
def add_turned(
    image: Any, sigma: Any, alongs: Any, acrosses: Any, phasors: Any, margin: int, out: Any
) -> None:
    """As `add_shuffled`, for a complex correction that is relative to the local phase."""
    frames, _, height, width = image.shape
    for frame in range(frames):
        for row in range(height):
            cosine = phasors[frame, 0, row + margin, margin:]
            sine = phasors[frame, 1, row + margin, margin:]
            for i in range(width):
                first = 2 * (row & 1) + (i & 1)
                along = sigma[frame] * alongs[frame, row >> 1, i >> 1, first]
                across = sigma[frame] * acrosses[frame, row >> 1, i >> 1, first]
                out[frame, 0, row, i] = (
                    image[frame, 0, row, i] + along * cosine[i] - across * sine[i]
                )
                out[frame, 1, row, i] = (
                    image[frame, 1, row, i] + along * sine[i] + across * cosine[i]
                )
