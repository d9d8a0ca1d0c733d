"""One frame as the iteration sees it: an ideal detector's readings, at the size that is solved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastecpr._base._arrays import as_bounds, is_bound, levels, modulus, power, rescaled
from fastecpr._base._findings import Finding
from fastecpr._data._cleaning import Cleaned
from fastecpr._data._reduction import Reduction, Resizing
from fastecpr._noise._estimation import Noise
from fastecpr._physics._model import Model
from fastecpr._physics._spectrum import Place, smeared

# The ringing of a narrow blur can leave a reading no light at all to be scaled by.
_MOST_SHARPENED = 100


class StrayLight(NamedTuple):
    """Readings that hold more than the object's light, and that intensity; -1 where missing."""

    readings: Tensor
    intensity: Tensor


@dataclass(frozen=True)
class Parameters:
    """What a solve learns beside the image. An experiment adds the fields that it needs."""

    # The linear map under these values, such as a scan with the probe that was found.
    operator: Model


@dataclass(frozen=True)
class Frame:
    """In the solver's units. Images are planes of `operator`'s shape."""

    source: Cleaned
    # The operator that the user gave, and how it was made smaller, if it was.
    stated: Model
    resizing: Resizing | None
    y: Tensor  # (channels, *operator.measurement_shape) float32; negative where missing
    noise: Noise | None = None
    init: Tensor | None = None
    # With `init`, for a support that is to be found: where it is.
    support: Tensor | None = None
    # If known, the iteration weighs each reading by it, which beats subtracting it as `y` does.
    stray: StrayLight | None = None
    # The experiment's own kind of `Parameters`, if it has any. The detector's are in `source`.
    parameters: Any = None
    # Whether it takes a course of its own, and so cannot share an engine with other frames.
    alone: bool = False
    # Whether its start may take up a blur, which otherwise is fitted only to a finished image.
    starts_blurred: bool = False
    # Whether its start is a search, in place of projections that have stalled.
    searches: bool = False
    # Whether its parameters have changed the operator's codes.
    is_recoded: bool = False

    @property
    def reduction(self) -> Reduction | None:
        """The resizing, if it is that of a pattern in the far field."""
        return self.resizing if isinstance(self.resizing, Reduction) else None

    @property
    def has_stray_light(self) -> bool:
        binned = self.reduction is not None and self.reduction.is_binned
        return binned or self.source.background is not None or self.source.blur is not None

    @property
    def operator(self) -> Model:
        """The one that is solved."""
        return self.resizing.operator if self.resizing else self.stated

    @property
    def model(self) -> Model:
        """That one, under the frame's parameters."""
        return self.operator if self.parameters is None else self.parameters.operator

    def with_parameters(self, **changes: Any) -> Frame:
        """Return a copy in which these parameters have other values."""
        return replace(self, parameters=replace(self.parameters, **changes))

    def noting(self, finding: Finding) -> Frame:
        """Return a copy whose result will report this finding."""
        return replace(self, source=replace(self.source, notes=[*self.source.notes, finding]))

    @property
    def offset(self) -> Place:
        """From the corner of `y` to zero frequency."""
        offset = self.source.offset
        return self.reduction.offset_left(offset) if self.reduction else offset

    @property
    def is_set(self) -> bool:
        """Whether it has several patterns, which unlike a single one need not be oversampled."""
        return len(self.stated.measurement_shape) > self.stated.axes

    @property
    def has_own_codes(self) -> bool:
        """Whether it needs an engine to itself, whose codes can change."""
        return self.is_recoded or any(self.offset)

    def enlarged(self, image: Tensor) -> Tensor:
        """Planes of the stated shape."""
        return self.resizing.enlarge(image) if self.resizing else self.stated.cropped(image)

    def enlarged_support(self, support: Tensor) -> Tensor:
        """Booleans of the stated shape."""
        if self.resizing:
            return self.resizing.enlarge_support(support)
        return self.stated.cropped(support)

    def in_user_units(self, image: Tensor) -> Tensor:
        """An image as the user gets it, (channels, *shape)."""
        stated = self.stated.from_planes(self.enlarged(image))
        if self.reduction:
            # Smaller pixels ring beyond the object.
            stated = stated * self.enlarged_support(image.any(0))
        is_complex = stated.is_complex()
        stated = self.stated.with_global_phase(stated) if is_complex else stated.clamp(min=0)
        # The user's units may be beyond the range of float32.
        precision = torch.promote_types(stated.dtype, self.source.raw.readings.real.dtype)
        return stated.to(precision) * self.stated.image_unit(self.source.scale)

    def ideal_readings(self, image: Tensor) -> Tensor:
        """`y`, with errors against `image` that stray light has not made any larger."""
        if self.stray is None:
            return self.y
        ideal = modulus(self.model.predict(image, self.offset))
        errors = self.stray.readings - (ideal.square() + self.stray.intensity).sqrt()
        return torch.where(self.stray.readings >= 0, (ideal + errors).abs(), self.y)

    def predicted(
        self, image: Tensor, offset: Place | None = None, amplitude: Tensor | None = None
    ) -> Tensor:
        """Return the object's intensity on the stated detector, from any known `amplitude`."""
        offset = offset or self.source.offset
        if self.reduction:
            sharp = self.reduction.intensity(image, offset)
        else:
            sharp = power(self.model.predict(image, offset)) if amplitude is None else amplitude**2
        light = smeared(sharp, self.source.blur, self.is_set) if self.source.blur else sharp
        return light if self.source.flux is None else light * self.source.flux


def _less_background(source: Cleaned) -> Tensor:
    if source.background is None:
        return source.y
    rest = (levels(source.y).square() - source.background).clamp(min=0).sqrt()
    return torch.where(source.y >= 0, rest, torch.where(is_bound(source.y), as_bounds(rest), -1))


def without_image(source: Cleaned, reduction: Reduction | None) -> Tensor:
    """The ideal detector's readings, as well as they can be had from the real one's alone."""
    y = _less_background(source)
    y = y if source.flux is None else rescaled(y, source.flux.rsqrt())
    return reduction.readings(y, source.offset) if reduction else y


def given_image(frame: Frame, image: Tensor) -> Frame:
    """The frame, with what `image` says of the stray light in each reading.

    That is the background, and what a blur or a bin gathers from the brighter parts around it.
    """
    source, reduction = frame.source, frame.reduction
    if not frame.has_stray_light:
        return replace(frame, y=without_image(source, reduction), stray=None)
    measured = source.y >= 0
    expected = frame.predicted(image) + (0 if source.background is None else source.background)
    weights = measured if source.flux is None else measured / source.flux
    # They are binned one at a time, since a volume's are large.
    seen, expected, covered = (
        reduction.summed(each, source.offset) if reduction else each
        for each in (source.y.square().mul_(weights), expected.mul_(weights), measured.float())
    )
    ideal = power(frame.model.predict(image, frame.offset))
    # Binning anew is slow, and only lower bounds need it.
    y = without_image(source, reduction) if source.saturated or not reduction else frame.y
    y = torch.where((y >= 0) & (covered <= (reduction.least_cover if reduction else 0)), -1, y)
    usable = y >= 0
    # A bin on a peak, or one with a gap, gathers less than its middle has.
    seen = seen * (ideal / expected.clamp(min=1e-30)).clamp(1, _MOST_SHARPENED)
    light = (expected - ideal).clamp(min=0)
    y = torch.where(usable, (seen - light).clamp(min=0).sqrt(), y)
    stray = StrayLight(torch.where(usable, seen.sqrt(), -1), torch.where(usable, light, -1))
    return replace(frame, y=y, stray=stray)


def under_blur(frame: Frame, sds: Sequence[float], image: Tensor) -> Frame:
    """As `given_image`, with partial coherence that blurs `frame.y` by so many of its pixels."""
    sides = frame.stated.pattern_shape
    axes = zip(sds, sides, frame.reduction.period if frame.reduction else sides, strict=True)
    # A bin is a blur too, with the variance of a box, and that is modelled apart.
    blur = tuple(
        max((sd * side / n) ** 2 - ((side / n) ** 2 - 1) / 12, 0) ** 0.5 for sd, side, n in axes
    )
    return given_image(replace(frame, source=replace(frame.source, blur=blur)), image)


def first_frame(
    source: Cleaned, operator: Model, init: Tensor | None, device: torch.device
) -> Frame:
    """Return the frame that an experiment prepares. Its `y` still holds the background."""
    noise = source.given_noise()
    if source.y.device != device:
        tensors = {k: v.to(device) for k, v in vars(source).items() if isinstance(v, Tensor)}
        source = replace(source, **tensors)  # type: ignore[arg-type]
    return Frame(source, operator, None, source.y, noise, init)
