"""One frame as the user gave it, to one that the solver can take, or a reason why not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._base._arrays import as_bounds, blank_like, levels, rescaled
from fastecpr._base._findings import Finding
from fastecpr._base._memory import require_memory
from fastecpr._data._center import split, to_corner
from fastecpr._data._checks import Centred, Checked, checks_of, measured_count
from fastecpr._data._gaps import find_gaps, find_saturated, unmarked_gaps
from fastecpr._physics._model import Model
from fastecpr._physics._spectrum import Place, frequencies, last_axes, outer_sum

# Images are solved at this RMS, so that a denoiser made for 0..1 sees what it expects.
_IMAGE_RMS = 0.5
# Background subtraction leaves small negative values. More energy than this in them is not that.
_MOST_NEGATIVE_ENERGY = 0.1

# A scan is so large that steps which would copy it work on this many readings at a time.
_AT_ONCE = 1 << 22
# The solver's own copy, and the masks that are made beside it.
_BYTES_A_READING = 6

_POLARITY = "valid must be true where a pixel was measured, so invert a mask that marks bad ones"


class Learnt(NamedTuple):
    """What an earlier frame has shown of the same detector. A solve still refines it."""

    beam: Place | None
    # Laid out as the user's frames, and in their units.
    background: Tensor | None
    blur: tuple[float, ...] | None
    # Places in the flattened frame: the last one's outliers, and those that the one before had too.
    suspect: Tensor | None = None
    hot: Tensor | None = None
    # The image, the detector and the period to which it was reduced.
    sizes: tuple[tuple[int, ...], ...] | None = None


@dataclass(frozen=True)
class Raw:
    """One frame (channels, *measurement_shape) in the user's units, and what is known of it."""

    readings: Tensor
    # Says which frame in messages.
    name: str
    valid: Tensor | None = None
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
    hot_pixels: int = 0
    saturated: int = 0
    # For a channel that keeps the phase: the readings, 0 where missing. `y` is their modulus.
    signed: Tensor | None = None
    # The places, in the flattened readings, of the outliers that were left out before any solve.
    faults: Tensor | None = None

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


def _require_enough(y: Tensor, operator: Model, name: str, has_gaps: bool) -> None:
    if has_gaps and not (y >= 0).flatten(1).any(1).all():
        raise ValueError(f"nothing is valid in {name}; {_POLARITY}")
    own = checks_of(operator).independent_counts(y, has_gaps)
    count, unknowns = own or (measured_count(y, has_gaps), operator.parts * operator.free_pixels)
    if count <= unknowns:
        raise ValueError(
            f"too few measurements: {name} has {count} independent ones for {unknowns} pixels; "
            + (_POLARITY if has_gaps else "measure more, or give a support")
        )


def _without_gaps(raw: Raw, operator: Model) -> tuple[Tensor, Tensor | None, Tensor | None, int]:
    """The readings, 0 in the gaps; which are valid, and saturated; and the gaps not marked."""
    valid = raw.valid
    y = raw.readings if valid is None else torch.where(valid, raw.readings, 0)
    gaps = find_gaps(y, raw.ceiling, seeks_plateau=raw.saturation is None)
    if raw.saturation is not None and (above := y >= raw.saturation).any():
        gaps = above if gaps is None else gaps | above
    if gaps is None:
        return y, valid, None, 0
    saturated = None
    at_ceiling = gaps & (y > 0) & y.isfinite()
    if isinstance(operator, Checked) and at_ceiling.any():
        saturated = find_saturated(y if valid is None else torch.where(valid, y, -1), at_ceiling)
    blank = gaps if saturated is None else gaps & ~saturated
    unmarked = int(gaps.sum()) if raw.saturation is None else int((gaps & ~above).sum())
    return (
        torch.where(blank, 0, y),
        ~blank if valid is None else valid & ~blank,
        saturated,
        unmarked,
    )


def _hot_pixels(raw: Raw, y: Tensor, valid: Tensor | None, operator: Model) -> Tensor | None:
    found = raw.outliers
    if raw.learnt and raw.learnt.hot is not None:
        kept = torch.zeros_like(y, dtype=torch.bool)
        kept.view(-1)[raw.learnt.hot] = True
        kept = kept if valid is None else kept & valid
        found = kept if found is None else found | kept
    if raw.finds_outliers and (faults := checks_of(operator).find_faults(y, valid)) is not None:
        faults = faults if valid is None else faults & valid
        found = faults if found is None else found | faults
    return found if found is not None and found.any() else None


def _centred(
    raw: Raw, y: Tensor, operator: Centred, sides: Sequence[int]
) -> tuple[Tensor, tuple[int, ...], Place]:
    """The pattern at the corner, the pixel that has come there, and the offset that is left."""
    known = raw.center or (raw.learnt and raw.learnt.beam)
    place = known or operator.find_center(y)
    pixel, offset = split(place, sides)
    patterns = y.view(-1, *sides)
    for part in patterns.split(max(_AT_ONCE // patterns[0].numel(), 16)) if any(pixel) else ():
        part.copy_(to_corner(part, pixel))
    y, offset = operator.at_center(y, offset, finds_offset=not known)
    if raw.beamstop is not None:
        apart = (frequencies(side, y) - by for side, by in zip(sides, offset, strict=True))
        y.masked_fill_(outer_sum(line.square() for line in apart) <= raw.beamstop**2, -1)
    return y, pixel, offset


def clean(raw: Raw, operator: Model) -> Cleaned:
    """Find the frame's gaps, faults and centre, and choose the solver's units for it."""
    size = " x ".join(map(str, raw.readings.shape[1:]))
    require_memory(
        _BYTES_A_READING * raw.readings.numel(), f"checking {size} readings", "crop or bin them"
    )
    y, valid, saturated, unmarked = _without_gaps(raw, operator)
    notes = [unmarked_gaps(unmarked)] if unmarked else []
    low, high = (float(extreme) for extreme in y.aminmax())
    peak = max(high, -low)
    # One that is not the user's own array may be overwritten.
    y = torch.div(y, peak or 1, out=blank_like(y) if y is raw.readings else y).float().contiguous()
    for lost, note in checks_of(operator).find_losses(y, valid):
        y.masked_fill_(lost, 0)
        valid = ~lost.expand_as(y) if valid is None else valid & ~lost
        notes.append(note)
    if (hot := _hot_pixels(raw, y, valid, operator)) is not None:
        y.masked_fill_(hot, 0)
        valid = ~hot if valid is None else valid & ~hot
    energy = sum(float(part.square().sum()) for part in y.flatten().split(_AT_ONCE))
    if low < 0 and float(y.clamp(max=0).square().sum()) > _MOST_NEGATIVE_ENERGY * energy:
        raise ValueError(
            f"{raw.name} is largely negative; pass amplitudes, and check any dark frame"
        )
    y.clamp_(min=0)
    count = y.numel() if valid is None else int(valid.count_nonzero())
    scale = math.sqrt(energy * y[0].numel() / max(count, 1) / operator.free_pixels) / _IMAGE_RMS
    y /= scale or 1
    scale *= peak
    if valid is not None:
        y.masked_fill_(~valid, -1)
    if saturated is not None:
        y = torch.where(saturated & (y > 0), as_bounds(levels(y)), y)

    pixel, offset, uncentred = (0,) * operator.axes, (0.0,) * operator.axes, y
    if isinstance(operator, Centred) and operator.has_center and (scale or raw.center):
        y, pixel, offset = _centred(raw, y, operator, operator.pattern_shape)
    whole = valid is None and y is uncentred and not any(pixel) and raw.beamstop is None
    missing = 0 if whole else int((y < 0).count_nonzero())
    _require_enough(y, operator, raw.name, missing > 0)
    if scale:
        doubts = checks_of(operator).doubts_about_readings(y, offset)
        if raw.learnt and raw.learnt.beam and any(each.code == "not-real" for each in doubts):
            # A pattern that is not symmetric about the kept centre may only have moved.
            return clean(replace(raw, learnt=raw.learnt._replace(beam=None)), operator)
        notes += doubts
    elif valid is not None and raw.readings.nan_to_num().gt(0).sum() > count:
        notes.append(Finding("mask-inverted", "doubt", "every valid reading is zero", _POLARITY))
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
    known = pixel, offset, background, blur, hot_count, saturated_count
    return Cleaned(raw, y, scale, missing, notes, *known, faults=_places(hot))


def clean_signed(raw: Raw, operator: Model) -> Cleaned:
    """As `clean`, for readings of z itself. Any value may be one, and any number may do."""
    readings = raw.readings
    marked = torch.ones_like(readings, dtype=torch.bool) if raw.valid is None else raw.valid
    measured = marked & readings.isfinite()
    if not (count := int(measured.sum())):
        raise ValueError(f"nothing is valid in {raw.name}; {_POLARITY}")
    gaps = int(marked.sum()) - count
    notes = [unmarked_gaps(gaps, "readings that are not finite")] if gaps else []
    signed = torch.where(measured, readings, 0).to(torch.complex128)
    energy = float(signed.abs().square().sum()) * signed[0].numel() / count
    # With fewer readings than pixels, a reading is taken to be as large as a pixel.
    scale = math.sqrt(energy / min(operator.free_pixels, signed[0].numel())) / _IMAGE_RMS
    scale = scale and (raw.scale or scale)
    signed = (signed / (scale or 1)).to(torch.complex64).contiguous()
    y = torch.where(measured, signed.abs(), -1)
    at_corner = (0,) * operator.axes
    return Cleaned(raw, y, scale, y.numel() - count, notes, at_corner, at_corner, signed=signed)
