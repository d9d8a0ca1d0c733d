"""Counts that were too large for their integer type, and began again from its bottom."""

from __future__ import annotations

import numpy as np

from fastecpr._files._stored import Values

# So many pixels of one negative value are a mark, and not counts.
_LEAST_MARKS = 6


def period(values: Values) -> int:
    """How many values their type has, or 0 for one that does not wrap."""
    is_narrow = values.dtype.kind in "iu" and values.dtype.itemsize <= 4
    return 1 << 8 * values.dtype.itemsize if is_narrow else 0


def _brightest_near(values: Values) -> Values:
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy import ndimage

    return np.asarray(ndimage.maximum_filter(values, 3, mode="wrap"))


def negative_counts(values: Values) -> tuple[Values, Values] | None:
    """Which readings of a signed type are a `period` too low, and which mark no reading."""
    span = period(values)
    if not span or values.min() >= -2 or values.max() < span / 16:
        return None
    negative = values < -2
    # Data with its mean taken off has many negative values, and mostly small ones.
    if negative.mean() > 0.25 and np.median(values[negative]) > -span / 4:
        return None
    deep = values < -span / 16
    levels, counts = np.unique(values[deep], return_counts=True)
    are_marks = (counts >= _LEAST_MARKS) & (counts > counts.sum() / 4)
    marks = np.isin(values, levels[are_marks]) | (values == -span // 2)
    lifted = np.where(deep & ~marks, span, values.astype(float))
    wrapped = negative & ~marks & (_brightest_near(lifted) > span / 4)
    return wrapped, marks


def bright_zone(values: Values, valid: Values) -> Values | None:
    """Where counts may have wrapped to any value, unless they are clipped or scaled to the top."""
    from scipy import ndimage

    span = period(values)
    if not span or (values[valid] >= np.iinfo(values.dtype).max - 1).any():
        return None
    levels = np.where(valid, values.astype(np.int64) % span, 0)
    # A wrap is a cliff, which a finely sampled pattern does not have otherwise.
    if not (valid & (_brightest_near(levels) - levels > span / 4)).any():
        return None
    zone = _brightest_near(levels > span / 8)
    for place in np.ndindex(zone.shape[:-2]):
        # The beam may lie on the edges.
        plane = zone[place]
        shifted = np.fft.ifftshift(ndimage.binary_fill_holes(np.fft.fftshift(plane)))
        zone[place] = ndimage.binary_fill_holes(plane) | shifted
    return zone
