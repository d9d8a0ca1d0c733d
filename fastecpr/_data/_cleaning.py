"""One frame as the user gave it, to one that the solver can take, or a reason why not."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastecpr._base._arrays import AT_ONCE, Survey, as_bounds, blank_like, levels, rescaled, survey
from fastecpr._base._errors import FrameError
from fastecpr._base._findings import Finding
from fastecpr._base._memory import require_memory
from fastecpr._data._glance import Glances
from fastecpr._data._outliers import find_gaps, find_saturated, unmarked_gaps
from fastecpr._data._readout import Readout, emptiness, saturation
from fastecpr._noise._estimation import Noise, from_alpha
from fastecpr._physics._spectrum import Place, frequencies, last_axes, outer_sum

Center = str | Sequence[float] | None

# A pattern goes on across the detector's edge if the far side has this share of the near's light.
_CONTINUOUS = 0.6
# Images are solved at this RMS, so that a denoiser made for 0..1 sees what it expects.
IMAGE_RMS = 0.5
# Background subtraction leaves small negative values. More energy than this in them is not that.
_MOST_NEGATIVE_ENERGY = 0.1

# The solver's own copy, and the masks that are made beside it.
_BYTES_A_READING = 6

_POLARITY = "valid must be true where a pixel was measured, so invert a mask that marks bad ones"
# Noise of this many times the solver's unit would itself have made the readings larger.
_MOST_NOISE = 1e3
BLANK = Finding(
    "blank", "failure", "the frame is blank, so its image is all zero", "check the shutter"
)


def resolve(center: Center, detector: Sequence[int]) -> Place | None:
    """The place that the `center` argument names, or None if it is to be found."""
    if center is None:
        return None
    if isinstance(center, str):
        named = {"corner": (0,) * len(detector), "middle": tuple(side // 2 for side in detector)}
        if center in named:
            return named[center]
    elif hasattr(center, "__len__") and len(center) == len(detector):
        pairs = zip(center, detector, strict=True)
        if all(isinstance(at, Real) and -0.5 <= at < side for at, side in pairs):
            return tuple(map(float, center))
    raise ValueError(
        f'center must be "corner", "middle" or a pixel ({"frame, " * (len(detector) > 2)}row, '
        f"column) of the {tuple(detector)} detector, not {center!r}"
    )


def split(place: Place, detector: Sequence[int]) -> tuple[tuple[int, ...], Place]:
    """The nearest pixel, and the way from there to `place`."""
    nearest = [math.ceil(at - 0.5) for at in place]
    return tuple(map(operator.mod, nearest, detector)), tuple(map(operator.sub, place, nearest))


def _is_periodic(y: Tensor, axis: int, at: int) -> bool:
    """Whether it was rolled there, as an FFT's output may be, and not recorded so."""
    side = y.shape[axis]
    if abs(at - side // 2) < side / 4:
        return False
    first, last = (float(levels(y.narrow(axis, edge, 1)).mean()) for edge in (0, side - 1))
    return at == 0 or min(first, last) >= _CONTINUOUS * max(first, last)


def to_corner(y: Tensor, pixel: Sequence[int]) -> Tensor:
    """Roll the pattern. What lies beyond the detector's edge becomes a gap, and does not wrap."""
    for axis, at in zip(last_axes(len(pixel)), pixel, strict=True):
        side = y.shape[axis]
        beyond = at - side // 2
        if beyond and not _is_periodic(y, axis, at):
            y = y.clone()
            y.narrow(axis, 0 if beyond > 0 else side + beyond, abs(beyond)).fill_(-1)
        y = y.roll(-at, axis) if at else y
    return y


class Learnt(NamedTuple):
    """What an earlier frame has shown of the same detector. A solve still refines it."""

    beam: Place | None = None
    # Laid out as the user's frames, and in their units.
    background: Tensor | None = None
    blur: tuple[float, ...] | None = None
    # Places in the flattened frame: the last one's outliers, and those that the one before had too.
    suspect: Tensor | None = None
    hot: Tensor | None = None
    # The image, the detector and the period to which it was reduced.
    sizes: tuple[tuple[int, ...], ...] | None = None
    # A hologram's coarsest image in the units of y, for what it holds beside the detector.
    surroundings: Tensor | None = None
    # The experiment's own `Parameters`.
    parameters: Any = None


@dataclass(frozen=True)
class Raw:
    """One frame (channels, *measurement_shape) in the user's units, and what is known of it."""

    readings: Tensor
    # Says which frame in messages.
    name: str
    valid: Tensor | None = None
    # The noise that was given: "alpha" or "noise_std", and its level.
    noise: tuple[str, float] | None = None
    # The largest value of the readings' type.
    ceiling: float = math.inf
    center: Place | None = None
    background: Tensor | None = None
    saturation: Tensor | None = None
    beamstop: float | None = None
    finds_outliers: bool = True
    finds_blur: bool = True
    # Whether the pattern may be binned and cropped.
    may_reduce: bool = True
    # Those that a solve has shown.
    outliers: Tensor | None = None
    # The user's units over the solver's, if they are not to follow from the readings.
    scale: float | None = None
    learnt: Learnt | None = None

    def first_pattern(self, axes: int) -> Tensor:
        """Return a copy of the first pattern's amplitudes, NaN where it is not valid."""
        first = (0,) * (self.readings.ndim - axes)
        pattern = self.readings[first].abs()
        return pattern if self.valid is None else pattern.where(self.valid[first], math.nan)


@dataclass(frozen=True)
class Cleaned:
    """A frame in the solver's units, with zero frequency at the corner."""

    raw: Raw
    # Float32; -1 where nothing was measured, and below that for lower bounds.
    y: Tensor
    # The user's units over the solver's, or 0 for an all-zero frame.
    scale: float
    missing: int
    notes: list[Finding]
    # The pixel of the user's y that is now at the corner, and the way from it to zero frequency.
    center: tuple[int, ...] = (0, 0)
    offset: Place = (0, 0)
    # Intensities that did not come from the object; they broadcast to y.
    background: Tensor | None = None
    # The SD, in pixels along each axis, by which partial coherence blurs the intensities.
    blur: tuple[float, ...] | None = None
    # For each pattern, its light over the mean. It broadcasts to y.
    flux: Tensor | None = None
    hot_pixels: int = 0
    saturated: int = 0
    # For a channel that keeps the phase: the readings, 0 where missing. `y` is their modulus.
    signed: Tensor | None = None
    # The places, in the flattened readings, of the outliers that were left out before any solve.
    faults: Tensor | None = None
    # The readings with those that only a fit has left out, which a better model may take back.
    with_outliers: Tensor | None = None

    @property
    def is_refused(self) -> bool:
        """Whether the screen has failed it or it is all zero, so that it is not solved."""
        return not self.scale or any(note.kind == "failure" for note in self.notes)

    def given_noise(self) -> Noise | None:
        """Return the noise that the user gave, in the solver's units."""
        if self.raw.noise is None:
            return None
        name, given = self.raw.noise
        if (level := given / self.scale) > _MOST_NOISE:
            raise ValueError(f"{name} {given:g} dwarfs y; give it in the units of y")
        return from_alpha(self.y, level) if name == "alpha" else Noise("gaussian", level**2)

    def learnt(self, sizes: tuple[tuple[int, ...], ...] | None) -> Learnt:
        """For the next frame. A hot pixel comes back in it, and a cosmic ray does not."""
        found = [each for each in (self.faults, _places(self.raw.outliers)) if each is not None]
        suspect = torch.cat([each.cpu() for each in found]).unique() if found else None
        before = self.raw.learnt.suspect if self.raw.learnt else None
        hot = None if before is None or suspect is None else suspect[torch.isin(suspect, before)]
        light, axes = self.background, last_axes(len(self.center))
        light = None if light is None else light.roll(self.center, axes).double() * self.scale**2
        beam = tuple(at + by for at, by in zip(self.center, self.offset, strict=True))
        return Learnt(beam, light, self.blur, suspect, hot, sizes)


def _places(mask: Tensor | None) -> Tensor | None:
    return None if mask is None else mask.flatten().nonzero()[:, 0]


def _require_enough(y: Tensor, raw: Raw, readout: Readout, has_gaps: bool) -> None:
    cause = _POLARITY
    if raw.valid is None or raw.valid.all():
        cause = "its readings are NaN, infinite or marked as gaps, so check the detector"
    if has_gaps and not (y.flatten(1).amax(1) >= 0).all():
        raise FrameError(f"nothing is valid in {raw.name}; {cause}")
    count, unknowns = readout.independent_counts(y, has_gaps)
    if count <= unknowns:
        raise FrameError(
            f"too few measurements: {raw.name} has {count} independent ones for {unknowns} pixels; "
            + (cause if has_gaps else "measure more, or give a support")
        )


def _without_gaps(
    raw: Raw, y: Tensor, seen: Survey
) -> tuple[Tensor, Tensor | None, Tensor | None, int]:
    """Return the readings with 0 in the gaps, which are valid and saturated, and the new gaps."""
    valid = raw.valid
    gaps = find_gaps(y, raw.ceiling, raw.saturation is None, seen)
    if raw.saturation is not None and (above := y >= raw.saturation).any():
        gaps = above if gaps is None else gaps | above
    if gaps is None:
        return y, valid, None, 0
    saturated = None
    at_ceiling = gaps & (y > 0) & y.isfinite()
    if at_ceiling.any():
        saturated = find_saturated(y if valid is None else torch.where(valid, y, -1), at_ceiling)
    blank = gaps if saturated is None else gaps & ~saturated
    unmarked = int(gaps.sum()) if raw.saturation is None else int((gaps & ~above).sum())
    return (
        torch.where(blank, 0, y),
        ~blank if valid is None else valid & ~blank,
        saturated,
        unmarked,
    )


def _hot_pixels(raw: Raw, y: Tensor, valid: Tensor | None, readout: Readout) -> Tensor | None:
    found = raw.outliers
    if raw.learnt and raw.learnt.hot is not None:
        kept = torch.zeros_like(y, dtype=torch.bool)
        kept.view(-1)[raw.learnt.hot] = True
        kept = kept if valid is None else kept & valid
        found = kept if found is None else found | kept
    if raw.finds_outliers and (faults := readout.find_faults(y, valid)) is not None:
        faults = faults if valid is None else faults & valid
        found = faults if found is None else found | faults
    return found if found is not None and found.any() else None


def _centred(
    raw: Raw, y: Tensor, readout: Readout, is_at_corner: bool
) -> tuple[Tensor, tuple[int, ...], Place]:
    """Return the pattern at the corner, the pixel that has come there, and the offset left."""
    sides = readout.operator.pattern_shape
    known = raw.center or (raw.learnt and raw.learnt.beam)
    place = known or ((0,) * len(sides) if is_at_corner else readout.find_center(y))
    pixel, offset = split(place, sides)
    together = max(AT_ONCE // math.prod(sides), 16)
    for part in y.view(-1, *sides).split(together) if any(pixel) else ():
        part.copy_(to_corner(part, pixel))
    y, offset = readout.at_center(y, offset, finds_offset=not known)
    if raw.beamstop is not None:
        apart = (frequencies(side, y) - by for side, by in zip(sides, offset, strict=True))
        y.masked_fill_(outer_sum(line.square() for line in apart) <= raw.beamstop**2, -1)
    return y, pixel, offset


def clean(raw: Raw, readout: Readout, glances: Glances | None = None) -> Cleaned:
    """Screen the frame, find its gaps, faults and centre, and choose the solver's units for it."""
    operator = readout.operator
    pixel, offset = (0,) * operator.axes, (0.0,) * operator.axes
    size = " x ".join(map(str, raw.readings.shape[1:]))
    require_memory(
        _BYTES_A_READING * raw.readings.numel(), f"checking {size} readings", "crop or bin them"
    )
    known = raw.readings if raw.valid is None else torch.where(raw.valid, raw.readings, 0)
    seen, is_at_corner = (glances and glances(known, readout)) or (survey(known), False)
    ceiling = raw.ceiling if raw.saturation is None else raw.saturation
    if failure := saturation(known, ceiling, seen):
        return Cleaned(raw, known, 0, 0, [failure], pixel, offset)
    y, valid, saturated, unmarked = _without_gaps(raw, known, seen)
    notes = [unmarked_gaps(unmarked)] if unmarked else []
    seen = seen if y is known else survey(y)
    # In the solver's units, a whole frame's readings have this norm.
    whole_norm = IMAGE_RMS * math.sqrt(operator.free_pixels * len(y))
    scale, norm = seen.norm / whole_norm, whole_norm * bool(seen.norm)
    # One that is not the user's own array may be overwritten.
    y = torch.div(y, scale or 1, out=blank_like(y) if y is raw.readings else y).float().contiguous()
    marked = valid
    for lost, note in readout.find_losses(y, valid):
        y.masked_fill_(lost, 0)
        valid = ~lost.expand_as(y) if valid is None else valid & ~lost
        notes.append(note)
    if (hot := _hot_pixels(raw, y, valid, readout)) is not None:
        y.masked_fill_(hot, 0)
        valid = ~hot if valid is None else valid & ~hot
    norm = norm if valid is marked else survey(y).norm
    if seen.low < 0 and survey(y.clamp(max=0)).norm ** 2 > _MOST_NEGATIVE_ENERGY * norm**2:
        raise FrameError(
            f"{raw.name} is largely negative; pass amplitudes, and check any dark frame"
        )
    if seen.low < 0:
        y.clamp_(min=0)
    count = y.numel() if valid is None else int(valid.count_nonzero())
    if valid is not None:
        # The readings that are missing are taken to be like the others.
        factor = norm / whole_norm * math.sqrt(y.numel() / max(count, 1))
        y /= factor or 1
        scale *= factor
    if valid is not None:
        y.masked_fill_(~valid, -1)
    if saturated is not None:
        y = torch.where(saturated & (y > 0), as_bounds(levels(y)), y)

    if scale and (failure := emptiness(y, known, readout)):
        missing = y.numel() - count
        return Cleaned(raw, y, scale, missing, [*notes, failure], pixel, offset)

    uncentred = y
    if operator.has_center and (scale or raw.center):
        y, pixel, offset = _centred(raw, y, readout, is_at_corner and valid is raw.valid)
    whole = valid is None and y is uncentred and not any(pixel) and raw.beamstop is None
    missing = 0 if whole else int((y < 0).count_nonzero())
    _require_enough(y, raw, readout, missing > 0)
    if scale:
        doubts = readout.doubts_about_readings(y, offset)
        if raw.learnt and raw.learnt.beam and any(each.code == "not-real" for each in doubts):
            # A pattern that is not symmetric about the kept centre may only have moved.
            return clean(replace(raw, learnt=raw.learnt._replace(beam=None)), readout)
        notes += doubts
    else:
        if valid is not None and raw.readings.nan_to_num().gt(0).sum() > count:
            notes += [Finding("mask-inverted", "doubt", "every valid reading is zero", _POLARITY)]
        notes.append(BLANK)
    if scale and raw.scale:
        y = rescaled(y, scale / raw.scale)
        scale = raw.scale
    background, blur = None, raw.learnt.blur if raw.learnt else None
    light = raw.learnt.background if raw.background is None and raw.learnt else raw.background
    if scale and light is not None and light.any():
        background = (light / scale**2).to(y)
        if any(pixel) and background.ndim:
            background = background.expand_as(y).roll([-at for at in pixel], last_axes(len(pixel)))
        background = background.expand_as(y)
    hot_count, saturated_count = (
        0 if mask is None else int(mask.count_nonzero()) for mask in (hot, saturated)
    )
    flaws = pixel, offset, background, blur, None, hot_count, saturated_count
    return Cleaned(raw, y, scale, missing, notes, *flaws, faults=_places(hot))


def clean_signed(raw: Raw, readout: Readout) -> Cleaned:
    """As `clean`, for readings of z itself. Any value may be one, and any number may do."""
    readings, operator = raw.readings, readout.operator
    marked = torch.ones_like(readings, dtype=torch.bool) if raw.valid is None else raw.valid
    measured = marked & readings.isfinite()
    if not (count := int(measured.sum())):
        raise FrameError(f"nothing is valid in {raw.name}; {_POLARITY}")
    gaps = int(marked.sum()) - count
    notes = [unmarked_gaps(gaps, "readings that are not finite")] if gaps else []
    signed = torch.where(measured, readings, 0).to(torch.complex128)
    energy = float(signed.abs().square().sum()) * signed[0].numel() / count
    # With fewer readings than pixels, a reading is taken to be as large as a pixel.
    scale = math.sqrt(energy / min(operator.free_pixels, signed[0].numel())) / IMAGE_RMS
    scale = scale and (raw.scale or scale)
    signed = (signed / (scale or 1)).to(torch.complex64).contiguous()
    y = torch.where(measured, signed.abs(), -1)
    at_corner = (0,) * operator.axes
    return Cleaned(raw, y, scale, y.numel() - count, notes, at_corner, at_corner, signed=signed)
