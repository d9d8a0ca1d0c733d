"""One frame as the user gave it, to one that the solver can take, or a reason why not."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fastecpr._data._center import to_corner
from fastecpr._data._contrast import wrong_power
from fastecpr._data._gaps import find_gaps, find_padding
from fastecpr._physics._interface import Operator
from fastecpr._physics._spectrum import Place

# Images are solved at this RMS, so that a denoiser made for 0..1 sees what it expects.
_IMAGE_RMS = 0.5
# Background subtraction leaves small negative values. More energy than this in them is not that.
_MOST_NEGATIVE_ENERGY = 0.1

_POLARITY = "valid must be true where a pixel was measured, so invert a mask that marks bad ones"


@dataclass(frozen=True)
class Cleaned:
    """`y` is float32 with zero frequency at the corner, and -1 where nothing was measured."""

    y: Tensor
    # The user's units over the solver's, or 0 for an all-zero frame.
    scale: float
    missing: int
    center: tuple[int, int]
    notes: list[str]
    # For a channel that keeps the phase: the readings, 0 where missing. `y` is their modulus.
    signed: Tensor | None = None

    def at_scale(self, scale: float) -> Cleaned:
        """In other units."""
        factor = self.scale / scale
        signed = None if self.signed is None else self.signed * factor
        y = torch.where(self.y >= 0, self.y * factor, -1)
        return replace(self, y=y, signed=signed, scale=scale) if self.scale else self


def _require_enough(y: Tensor, operator: Operator, name: str, has_gaps: bool) -> None:
    if has_gaps and not (y >= 0).flatten(1).any(1).all():
        raise ValueError(f"nothing is valid in {name}; {_POLARITY}")
    count, unknowns = operator.independent_counts(y, has_gaps)
    if count <= unknowns:
        raise ValueError(
            f"too few measurements: {name} has {count} independent ones for {unknowns} pixels; "
            + (_POLARITY if has_gaps else "measure more, or give a support")
        )


def clean(
    readings: Tensor,
    valid: Tensor | None,
    ceiling: float,
    center: Place | None,
    operator: Operator,
    name: str,
) -> Cleaned:
    """For readings (channels, *measurement_shape); `name` says which frame in messages."""
    notes = []
    y = readings if valid is None else torch.where(valid, readings, 0)
    if (gaps := find_gaps(y, ceiling)) is not None:
        notes.append(f"{int(gaps.sum())} dead or saturated pixels are treated as missing")
        y = torch.where(gaps, 0, y)
        valid = ~gaps if valid is None else valid & ~gaps
    low, high = (float(extreme) for extreme in y.aminmax())
    peak = max(high, -low)
    y = (y / (peak or 1)).float().contiguous()
    energy = float(y.square().sum())
    if low < 0 and float(y.clamp(max=0).square().sum()) > _MOST_NEGATIVE_ENERGY * energy:
        raise ValueError(f"{name} is largely negative; pass amplitudes, and check any dark frame")
    y.clamp_(min=0)
    count = y.numel() if valid is None else int(valid.sum())
    scale = math.sqrt(energy * y[0].numel() / max(count, 1) / operator.free_pixels) / _IMAGE_RMS
    y /= scale or 1
    if valid is not None:
        y = torch.where(valid, y, -1)

    place = center or (operator.find_center(y) if peak and operator.has_center else (0, 0))
    if any(at % 1 for at in place):
        notes.append(
            f"zero frequency lies between pixels, at {place}, which blurs the image; resample the "
            "pattern by half a pixel"
        )
    y = to_corner(y, place) if any(place) else y
    if (repeated := operator.repeated(y)) is not None:
        y = torch.where(find_padding(y, repeated), -1, y)
    complete = valid is None and not any(place) and repeated is None
    missing = 0 if complete else int((y < 0).sum())
    _require_enough(y, operator, name, missing > 0)
    if peak:
        notes += wrong_power(y, operator) + operator.doubts_about_readings(y)
    elif valid is not None and readings.nan_to_num().gt(0).sum() > count:
        notes.append(f"every valid reading is zero; {_POLARITY}")
    return Cleaned(y, peak * scale, missing, (int(place[0]), int(place[1])), notes)


def clean_signed(readings: Tensor, valid: Tensor | None, operator: Operator, name: str) -> Cleaned:
    """As `clean`, for readings of z itself. Any value may be one, and any number may do."""
    marked = torch.ones_like(readings, dtype=torch.bool) if valid is None else valid
    measured = marked & readings.isfinite()
    if not (count := int(measured.sum())):
        raise ValueError(f"nothing is valid in {name}; {_POLARITY}")
    gaps = int(marked.sum()) - count
    notes = [f"{gaps} readings that are not finite are treated as missing"] if gaps else []
    signed = torch.where(measured, readings, 0).to(torch.complex128)
    energy = float(signed.abs().square().sum()) * signed[0].numel() / count
    # With fewer readings than pixels, a reading is taken to be as large as a pixel.
    scale = math.sqrt(energy / min(operator.free_pixels, signed[0].numel())) / _IMAGE_RMS
    signed = (signed / (scale or 1)).to(torch.complex64).contiguous()
    y = torch.where(measured, signed.abs(), -1)
    return Cleaned(y, scale, y.numel() - count, (0, 0), notes, signed)
