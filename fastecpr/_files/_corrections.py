"""From frames as they are stored to amplitudes. A flag comes before what the file says."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from fastecpr._base._arrays import to_real
from fastecpr._base._findings import Finding
from fastecpr._data._outliers import find_gaps, type_ceiling
from fastecpr._files._facts import Facts
from fastecpr._files._frames import RawFrame, Shot
from fastecpr._files._stored import Values

# So many pixels of one negative value are a mark, and not counts.
_LEAST_MARKS = 6
# A mask that leaves less than this share of the pixels was probably meant the other way round.
_LEAST_VALID = 0.25
_WHITE = 255

_MENDED = {
    "unmarked-gaps": "dead or saturated pixels are treated as missing",
    "wrapped-counts": "counts had wrapped around their integer type, and are repaired",
    "blank-frames": "blank frames are left out",
}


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


class Amplitudes(NamedTuple):
    """Those of one shot, and what is doubtful about them."""

    y: Values
    valid: Values
    # The readings that are only lower bounds, and infinity elsewhere.
    ceilings: Values | float
    notes: list[Finding]


def _fitted(array: Values, frame: Values, colour: bool, name: str) -> Values:
    """A detector's map, for every pattern and channel of a frame."""
    shape = frame.shape[:-1] if colour else frame.shape
    if array.shape not in ((), frame.shape, shape, shape[-2:]):
        raise ValueError(f"{name} has shape {array.shape}; give it the detector's, {shape[-2:]}")
    return array[..., None] if colour and array.shape != frame.shape else array


def _linear(stored: Values, gamma: float) -> Values:
    """With an 8-bit picture's white left as it is."""
    return np.asarray(np.sign(stored) * _WHITE * np.abs(stored / _WHITE) ** gamma)


@dataclass(frozen=True, kw_only=True)
class Corrections:
    """What the flags say of the pixels."""

    colour: bool
    valid: Values | None
    dark: Values | None
    intensity: bool | None
    saturation: float | None
    gamma: float | None = None

    def is_intensity(self, facts: Facts) -> bool:
        return bool(facts.intensity if self.intensity is None else self.intensity)

    def _marked(self, raw: RawFrame) -> Values:
        """The pixels that no mask and no dummy value rules out."""
        values, facts = raw.values, raw.facts
        valid = np.ones(values.shape, bool)
        if self.valid is not None:
            valid &= _fitted(self.valid, values, self.colour, "the mask")
        if facts.valid is not None:
            own = _fitted(facts.valid, values, self.colour, "the file's mask")
            # A flag that names the file's mask says how it is meant.
            if self.valid is None or not (valid != own).all():
                if own.mean() < _LEAST_VALID:
                    raise ValueError(
                        f"by its format's standard, the file's mask marks {1 - own.mean():.0%} of "
                        "the pixels as bad; if 1 means valid in it, name it with --valid, or give "
                        "--ignore mask"
                    )
                valid &= own
        if facts.dummy is not None:
            valid &= ~(np.abs(values - np.float64(facts.dummy[0])) <= facts.dummy[1])
        return valid if facts.least is None else valid & ~(values < facts.least)

    def as_amplitudes(self, readings: Values, facts: Facts) -> Values:
        """Linear, less the dark frame, times the gain, and the root of that for intensities."""
        dark = facts.dark if self.dark is None else self.dark
        if (gamma := self.gamma or facts.gamma or 1) != 1:
            readings = _linear(readings, gamma)
            dark = dark if dark is None else _linear(dark, gamma)
        for values, name, combine in (
            (facts.offset, "the offset", np.add),
            (dark, "the dark frame", np.subtract),
            (facts.gain, "the gain", np.multiply),
        ):
            if values is not None:
                fitted = _fitted(values, readings, self.colour, name)
                readings = combine(readings, fitted.astype(readings.dtype))
        # The sign is kept, so that data that is largely negative is still refused.
        is_intensity = self.is_intensity(facts)
        return np.sign(readings) * np.sqrt(np.abs(readings)) if is_intensity else readings

    def _one(self, raw: RawFrame, counts: Counter[str]) -> tuple[Values, Values, Values]:
        """The amplitudes, which are good, and which are at a ceiling."""
        readings = to_real(raw.values, "y").numpy()
        valid = self._marked(raw)
        marked = int(valid.sum())
        saturation = raw.facts.saturation if self.saturation is None else self.saturation
        negative = negative_counts(np.where(valid, raw.values, 0))
        # Gaps are known by their exact values, so they are found before any arithmetic.
        known = torch.from_numpy(np.where(valid, readings, 0))
        seeks_plateau = self.saturation is None and negative is None
        found = find_gaps(known, type_ceiling(raw.values), seeks_plateau)
        gaps = np.zeros_like(valid) if found is None else found.numpy()
        if negative is not None:
            wrapped, marks = negative
            readings = readings + wrapped * np.float32(period(raw.values))
            gaps = gaps | marks
            counts["wrapped-counts"] += int(wrapped.sum())
        if saturation is not None:
            above = valid & (readings >= saturation)
            gaps = gaps | above
        # The solver tells saturated pixels from faulty ones, and takes those as lower bounds.
        at_ceiling = gaps & (readings > 0) & np.isfinite(readings) & (not self.colour)
        valid &= at_ceiling | ~gaps
        with np.errstate(invalid="ignore", over="ignore"):
            readings = self.as_amplitudes(readings, raw.facts)
        valid &= np.isfinite(readings)
        readings = np.where(valid, readings, 0)
        # Nudged, so that the solver does not take a reading that has become -1 or -2 for a gap.
        readings = np.where(readings < 0, readings * 1.0001, readings)
        at_ceiling &= readings > 0
        counts["unmarked-gaps"] += marked - int((valid & ~at_ceiling).sum())
        return readings, valid, at_ceiling

    def _for_part(self, number: int, size: int) -> Corrections:
        """A mask or a dark frame may have a plane for each of a shot's frames."""
        valid, dark = (
            each[number] if each is not None and each.shape[:-2] == (size,) else each
            for each in (self.valid, self.dark)
        )
        return replace(self, valid=valid, dark=dark)

    def __call__(self, shot: Shot) -> Amplitudes:
        if len(shot) > 1:
            stack = Corrected(self, len(shot), shot[0].values.shape)
            for number, raw in enumerate(shot):
                stack.add(number, raw)
            return stack.amplitudes(len(shot))
        counts: Counter[str] = Counter()
        y, valid, at_ceiling = self._one(shot[0], counts)
        return _amplitudes(y, valid, at_ceiling if at_ceiling.any() else None, counts)


def _amplitudes(
    y: Values, valid: Values, at_ceiling: Values | None, counts: Counter[str]
) -> Amplitudes:
    ceilings = np.inf if at_ceiling is None else np.where(at_ceiling, y, np.inf)
    notes = [Finding(code, "mended", f"{n} {_MENDED[code]}") for code, n in counts.items() if n]
    return Amplitudes(y, valid, ceilings, notes)


class Corrected:
    """The frames of one shot, each corrected as it is added. One that is not added is not valid."""

    def __init__(self, corrections: Corrections, size: int, shape: tuple[int, ...]) -> None:
        self._corrections, self._size = corrections, size
        self._y = np.zeros((size, *shape), np.float32)
        self._valid, self._at_ceiling = (np.zeros(self._y.shape, bool) for _ in range(2))
        self._counts: Counter[str] = Counter()
        self._blank: list[int] = []
        self._has_ceilings = False

    def add(self, number: int, raw: RawFrame) -> None:
        """Correct one frame. The stack grows to hold it."""
        y, valid, at_ceiling = self._corrections._for_part(number, self._size)._one(
            raw, self._counts
        )
        if number >= len(self._y):
            self._y, self._valid, self._at_ceiling = (
                _longer(each, 2 * number + 1) for each in (self._y, self._valid, self._at_ceiling)
            )
        self._y[number], self._valid[number] = y, valid
        if at_ceiling.any():
            self._at_ceiling[number], self._has_ceilings = at_ceiling, True
        if not self._y[number].any():
            self._blank.append(number)

    def amplitudes(self, count: int) -> Amplitudes:
        """Return those of the first so many frames, without a copy."""
        y, valid, counts = self._y[:count], self._valid[:count], self._counts.copy()
        if (blank := [n for n in self._blank if n < count]) and y.any():
            valid[blank], counts["blank-frames"] = False, len(blank)
        return _amplitudes(
            y, valid, self._at_ceiling[:count] if self._has_ceilings else None, counts
        )


def _longer(stack: Values, count: int) -> Values:
    """Return it with zeros after it, whose pages take no memory until they are written."""
    longer = np.zeros((count, *stack.shape[1:]), stack.dtype)
    longer[: len(stack)] = stack
    return longer
