"""What an image shows of the detector: its outliers, background, centre and blur."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastecpr._data._checks import has_center
from fastecpr._data._cleaning import Cleaned, clean
from fastecpr._data._frame import Frame
from fastecpr._data._outliers import find_outliers
from fastecpr._noise._estimation import Noise
from fastecpr._physics._spectrum import Place, crossed, frequencies, last_axes, smear_slopes

# The background is a constant, or a sum of tents at these radii (in cycles a pixel) and slopes.
_KNOTS = (0.0, 0.1, 0.2, 0.35, 0.71)
# A term counts if it explains as much of the residual as this many readings.
_SIGNIFICANT = 60.0
# Noise and the image's own error add light that is no background. In noise variances, for Poisson
# counts and other noise, and for each unknown per reading:
_FALSE_LIGHT = {"poisson": 0.1}
_FALSE_LIGHT_OTHERWISE = 1.5
_FALSE_LIGHT_OF_FIT = 6.0
# The image gives a background back only as the model takes it, so each step falls short.
_OVERSHOOT = 1.4
_MOST_BACKGROUND = 0.9
# The same holds for a blur, which is taken up only if it explains this share of the residual.
_BLUR_OVERSHOOT, _LEAST_BLUR = 1.5, 0.05
# The step, in pixels, over which the pattern's slope in the offset is taken.
_PROBE = 0.02
# The fits use about this many readings to look for a flaw, and this many once there is one.
_FIRST_SAMPLE = 1 << 13
_SAMPLE = 1 << 16


class Refit(NamedTuple):
    """`gain` is the share of the squared residual that the change is expected to remove."""

    source: Cleaned
    gain: float


def without_outliers(frame: Frame, intensity: Tensor, noise_sd: float) -> Refit | None:
    """The frame cleaned anew, if the predicted `intensity` shows more outliers."""
    source, operator = frame.source, frame.stated
    expected = (intensity if source.background is None else intensity + source.background).sqrt()
    outliers = find_outliers(source.y, expected, noise_sd, has_center(operator))
    if not outliers.any():
        return None
    squares = torch.where(source.y >= 0, source.y - expected, 0).square()
    gain = float(squares[outliers].sum() / squares.sum())
    as_given = outliers.roll(source.center, last_axes(operator.axes))
    as_given = as_given.to(source.raw.readings.device)
    before = source.raw.outliers
    raw = replace(source.raw, outliers=as_given if before is None else before | as_given)
    # Outliers that swamp the residual may have misled the search for the centre too.
    if (
        gain > 0.9
        and (anew := clean(replace(raw, scale=source.scale), operator)).center != source.center
    ):
        return Refit(replace(anew, y=anew.y.to(source.y)), gain)
    count = int(outliers.sum())
    counts = {"hot_pixels": source.hot_pixels + count, "missing": source.missing + count}
    return Refit(replace(source, raw=raw, y=torch.where(outliers, -1, source.y), **counts), gain)  # type: ignore[arg-type]


def _background_shapes(places: Sequence[Tensor]) -> list[Tensor]:
    """At these frequencies along each axis; the first is the constant."""
    radius = functools.reduce(torch.hypot, places)
    tents = [(1 - radius / knot).clamp(min=0) for knot in _KNOTS[1:]]
    return [radius.new_ones(()), *tents, *places]


def _ridged_gram(terms: Tensor) -> Tensor:
    gram = terms @ terms.T
    return gram + torch.diag(1e-9 * gram.diag() + 1e-30)


def _apart_from(terms: Tensor, others: Tensor) -> Tensor:
    """What the rows of `others` cannot explain of each row of `terms`."""
    shares: Tensor = torch.linalg.solve_ex(_ridged_gram(others), others @ terms.T).result
    return terms - shares.T @ others


class _Regression:
    """Weighted least squares for the residual of the intensities, on a sample of the readings."""

    def __init__(self, source: Cleaned, intensity: Tensor, noise: Noise) -> None:
        flawed = source.background is not None or any(source.offset) or source.blur
        stride = source.y.numel() // (_SAMPLE if flawed else _FIRST_SAMPLE) | 1
        self.places = (source.y.flatten()[::stride] >= 0).nonzero()[:, 0] * stride
        self.seen = self.sampled(source.y).square()
        self.own = self.sampled(intensity)
        self.background = (
            0 * self.own if source.background is None else self.sampled(source.background)
        )
        expected = self.own + self.background
        # These make the noise of an intensity even.
        self.weights = (expected + noise.variance + 1e-6 * expected.mean() + 1e-30).rsqrt()
        self.errors = (self.seen - expected) * self.weights
        self.total = float(self.errors.square().sum())
        # The least that a term must explain.
        self.least = _SIGNIFICANT * self.total / max(len(self.errors), 1)

    def counts(self, explained: float, is_known: bool) -> bool:
        """Once a flaw is known to be there, a small step does no harm."""
        return explained > (self.least / 10 if is_known else self.least)

    def sampled(self, values: Tensor) -> Tensor:
        return values.flatten()[self.places].double()

    def solve(self, terms: Tensor) -> tuple[Tensor, float]:
        """The weights of the rows of `terms`, and the sum of squares that they explain."""
        projections = terms @ self.errors
        step = torch.linalg.solve_ex(_ridged_gram(terms), projections).result
        return step, float(step @ projections)


def _offset(frame: Frame, image: Tensor, fit: _Regression) -> tuple[Place, float] | None:
    offset = frame.source.offset
    moved = map(tuple, (offset + _PROBE * np.eye(len(offset))).tolist())
    slopes = [(fit.sampled(frame.predicted(image, to)) - fit.own) / _PROBE for to in moved]
    terms = torch.stack(slopes) * fit.weights
    step, explained = fit.solve(terms)
    if not fit.counts(explained, any(offset)):
        return None
    fit.errors -= step @ terms
    return tuple(np.add(offset, step.clamp(-0.5, 0.5).tolist()).tolist()), explained


def _false_light(frame: Frame, image: Tensor, noise: Noise) -> float:
    """The most background, for each of the detector's pixels, that there may only seem to be."""
    readings = frame.y.numel()
    variances = _FALSE_LIGHT.get(noise.model, _FALSE_LIGHT_OTHERWISE)
    variances += _FALSE_LIGHT_OF_FIT * int(image.count_nonzero()) / readings
    sides = frame.stated.pattern_shape
    period = frame.reduction.period if frame.reduction else sides
    return variances * noise.variance * math.prod(period) / math.prod(sides)


def _background(
    frame: Frame, image: Tensor, noise: Noise, fit: _Regression
) -> tuple[Tensor, float] | None:
    y, before = frame.source.y, frame.source.background
    sides = frame.stated.pattern_shape
    lines = [frequencies(side, y) / side for side in sides]
    sampled = [
        line[fit.places // math.prod(sides[axis + 1 :]) % len(line)]
        for axis, line in enumerate(lines)
    ]
    shapes = torch.stack(torch.broadcast_tensors(*_background_shapes(sampled)))
    terms = shapes * fit.weights
    # The image has taken up some of any background, by making its weak speckle brighter. So only
    # what no smooth gain explains can show how much there is.
    terms = _apart_from(terms, terms[: len(_KNOTS)] * fit.own)
    step, explained = fit.solve(terms[:1])
    varied, more = fit.solve(terms)
    if more - explained > 2 * fit.least:
        step, explained = varied, more
    step = step.to(y) * (1 if before is None else _OVERSHOOT)
    sample = (step @ shapes[: len(step)] + fit.background).clamp(min=0)
    stands_out = before is not None or sample.median() > _false_light(frame, image, noise)
    # A pattern that is flat all over is a point's.
    leaves_object = sample.sum() < _MOST_BACKGROUND * fit.seen.sum()
    if not (fit.counts(explained, before is not None) and stands_out and leaves_object):
        return None
    found = y.new_zeros(()) if before is None else before
    for weight, shape in zip(step, _background_shapes(crossed(lines)), strict=False):
        found = found + weight * shape
    return found.clamp(min=0).expand_as(y), explained


def blurred(frame: Frame, intensity: Tensor, noise: Noise) -> Refit | None:
    """One Gauss-Newton step for the blur of partial coherence, if it would matter."""
    source, axes = frame.source, frame.stated.axes
    fit = _Regression(source, intensity, noise)
    terms = torch.stack(list(map(fit.sampled, smear_slopes(intensity, axes)))) * fit.weights
    # Neither a wrong gain nor a background may pass for it.
    terms = _apart_from(terms, torch.stack([fit.own * fit.weights, fit.weights]))
    step, explained = fit.solve(terms)
    before = np.square(source.blur or [0.0] * axes)
    variances = (before + _BLUR_OVERSHOOT * step.cpu().numpy()).clip(0)
    least = fit.least if source.blur else max(fit.least, _LEAST_BLUR * fit.total)
    if not (explained > least and variances.any()):
        return None
    return Refit(replace(source, blur=tuple(np.sqrt(variances).tolist())), explained / fit.total)


def refitted(frame: Frame, image: Tensor, intensity: Tensor, noise: Noise) -> Refit | None:
    """One Gauss-Newton step for the offset and the background, if the readings call for either."""
    source = frame.source
    fit = _Regression(source, intensity, noise)
    explained = 0.0
    finds_offset = source.raw.center is None and frame.stated.domain != "complex"
    if finds_offset and (moved := _offset(frame, image, fit)):
        source = replace(source, offset=moved[0])
        explained += moved[1]
    if source.raw.background is None and (light := _background(frame, image, noise, fit)):
        source = replace(source, background=light[0])
        explained += light[1]
    return Refit(source, explained / fit.total) if explained else None
