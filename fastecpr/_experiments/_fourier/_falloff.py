"""The dark-field frames' light, as a level and a power of their slant."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]

# An image from the bright frames alone lacks some detail. On generated stacks the dark frames had
# up to this multiple of the light that it predicts, and never less.
_LACKING = 1.6
_STEEPEST = 2.0
_LEAST_FOR_A_SLOPE = 4


def dark_light(slants: Numbers, ratios: Numbers, wanted: Numbers) -> Numbers:
    """At the `wanted` slants, from some frames' ratios of measured to predicted light."""
    usable = np.isfinite(ratios) & (ratios > 0)
    if not usable.any():
        return np.ones_like(wanted)
    places, logs = np.log(slants[usable]), np.log(ratios[usable])
    middle, power = places.mean(), 0.0
    if len(logs) >= _LEAST_FOR_A_SLOPE and np.ptp(places) > 0.1:
        (slope, _), errors = np.polyfit(places - middle, logs, 1, cov=True)
        # LEDs only ever dim towards the side.
        power = float(np.clip(slope + errors[0, 0] ** 0.5, -_STEEPEST, 0))
    level = np.exp(np.median(logs))
    level /= np.clip(level, 1, _LACKING)
    return np.asarray(level * (wanted.clip(1) / np.exp(middle)) ** power)
