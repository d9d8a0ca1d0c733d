"""The compiled first and last steps of the shipped networks, around their convolutions."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._cpu._math import ONE, TWO, compiled, f32, tanh
from .._cpu._vectors import widen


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
    knee, most, least = constants
    for frame in range(frames):
        # As integers, magnitudes have the same order, and their maximum vectorises.
        bits = image[frame].ravel().view(np.int32)
        peak = np.int32(0)
        for i in range(bits.size):
            peak = max(peak, np.int32(bits[i] & np.int32(0x7FFFFFFF)))
        gain = ONE / max(sigma[frame], np.int32(peak).view(f32) / most, least)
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
