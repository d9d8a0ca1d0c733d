"""Tell amplitudes from their squares and their roots, by the contrast of the speckle."""

from __future__ import annotations

from torch import Tensor

from fastecpr._base._findings import Finding
from fastecpr._noise._estimation import from_counts
from fastecpr._physics._spectrum import neighbour_correlation

_WINDOW = 8
# mean(y)^2 / mean(y^2) in speckle is 0.79 for amplitudes (0.64 if the object is symmetric), 0.5
# for intensities, and 0.93 for roots of amplitudes.
_INTENSITY_BELOW = 0.58
_ROOT_ABOVE = 0.9


def wrong_power(y: Tensor, pattern: Tensor, least_windows: int) -> list[Finding]:
    """A doubt, if a `pattern` of speckle from the frame `y` does not look like amplitudes.

    It takes `least_windows` windows of 8x8 readings to show the contrast.
    """
    if min(pattern.shape) < 4 * _WINDOW:
        return []
    windows = pattern.unfold(0, _WINDOW, _WINDOW).unfold(1, _WINDOW, _WINDOW).flatten(0, 1)
    # Gaps, and the zeros of a few photons, would pass for contrast.
    windows = windows[((windows > 0).sum((1, 2)) > 0.9 * _WINDOW**2) & (windows.amin((1, 2)) >= 0)]
    if len(windows) < least_windows:
        return []
    windows = windows / windows.mean((1, 2), keepdim=True)
    evenness = float(1 / windows.square().mean((1, 2)).median())
    if evenness < _INTENSITY_BELOW:
        return [
            Finding(
                "intensities",
                "doubt",
                "these look like intensities",
                "if so, pass their square root (or give --intensity)",
            )
        ]
    # A small object's speckle is wider than a window, and so is even for another reason.
    even = _ROOT_ABOVE < evenness < 0.97 and neighbour_correlation(windows - 1) < 0.6
    # So is a background of a few photons.
    if even and not from_counts(y):
        return [
            Finding(
                "roots",
                "doubt",
                "these look like square roots of amplitudes",
                "if so, do not treat them as intensities",
            )
        ]
    return []
