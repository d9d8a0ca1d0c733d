"""What an image shows of the detector: its outliers, its background and the beam's centre."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._data._cleaning import Cleaned, clean
from fastecpr._data._frame import Frame
from fastecpr._data._outliers import find_outliers
from fastecpr._noise._estimation import Noise
from fastecpr._physics._spectrum import frequencies, radii

# The background is a constant, or a sum of tents at these radii (in cycles a pixel) and two slopes.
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
# The step, in pixels, over which the pattern's slope in the offset is taken.
_PROBE = 0.02
# The fits use at most about this many readings.
_SAMPLE = 1 << 16


class Refit(NamedTuple):
    """`gain` is the share of the squared residual that the change is expected to remove."""

    source: Cleaned
    gain: float


def without_outliers(frame: Frame, intensity: Tensor, noise_sd: float) -> Refit | None:
    """The frame cleaned anew, if the predicted `intensity` shows more outliers."""
    source, operator = frame.source, frame.stated
    expected = (intensity if source.background is None else intensity + source.background).sqrt()
    outliers = find_outliers(source.y, expected, noise_sd, operator.has_center)
    if not outliers.any():
        return None
    squares = torch.where(source.y >= 0, source.y - expected, 0).square()
    gain = float(squares[outliers].sum() / squares.sum())
    as_given = outliers.roll(source.center, (-2, -1)) if any(source.center) else outliers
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


def _background_shapes(y: Tensor) -> Tensor:
    """(terms, rows, columns); the first is the constant."""
    radius = radii(y)
    steps = [(1 - radius / knot).clamp(min=0) for knot in _KNOTS[1:]]
    down, across = (frequencies(side, y) / side for side in y.shape[-2:])
    return torch.stack(torch.broadcast_tensors(y.new_ones(()), *steps, down[:, None], across))


def _solve(terms: Tensor, errors: Tensor) -> tuple[Tensor, float]:
    """Least squares for rows of `terms`, and the sum of squares that they explain."""
    gram = (terms @ terms.T).cpu()
    projections = (terms @ errors).cpu()
    step = torch.linalg.solve(gram + torch.diag(1e-9 * gram.diag() + 1e-30), projections)
    return step.to(terms), float(step @ projections)


def refitted(frame: Frame, image: Tensor, intensity: Tensor, noise: Noise) -> Refit | None:
    """One Gauss-Newton step for the offset and the background, if the readings call for either."""
    source, operator = frame.source, frame.stated
    y, background = source.y, source.background
    stride = y.numel() // _SAMPLE | 1
    places = (y.flatten()[::stride] >= 0).nonzero()[:, 0] * stride

    def sampled(values: Tensor) -> Tensor:
        return values.flatten()[places].double()

    expected = sampled(intensity if background is None else intensity + background)
    # These weights make the noise of an intensity even.
    weights = (expected + noise.variance + 1e-6 * expected.mean()).rsqrt()
    errors = (sampled(y).square() - expected) * weights
    total = float(errors.square().sum())
    least = _SIGNIFICANT * total / len(errors)
    gain = 0.0

    if source.raw.center is None and operator.domain != "complex":
        down, across = source.offset
        moved = (down + _PROBE, across), (down, across + _PROBE)
        slopes = [sampled(frame.predicted(image, offset) - intensity) / _PROBE for offset in moved]
        terms = torch.stack(slopes) * weights
        step, explained = _solve(terms, errors)
        # Once it is off the pixel, any step is as good as none.
        if explained > (least / 10 if any(source.offset) else least):
            down_by, across_by = step.clamp(-0.5, 0.5).tolist()
            source = replace(source, offset=(down + down_by, across + across_by))
            errors = errors - step @ terms
            gain += explained

    if source.raw.background is None:
        shapes = _background_shapes(y)
        terms = shapes.flatten(1)[:, places % shapes[0].numel()].double() * weights
        # The image has taken up some of any background, by making its weak speckle brighter. So
        # only what no smooth gain explains can show how much there is.
        gains = terms[: len(_KNOTS)] * sampled(intensity)
        gram = gains @ gains.T
        ridge = torch.diag(1e-9 * gram.diag() + 1e-30)
        terms = terms - torch.linalg.solve(gram + ridge, gains @ terms.T).T @ gains
        step, explained = _solve(terms[:1], errors)
        varied, more = _solve(terms, errors)
        if more - explained > 2 * least:
            step, explained = varied, more
        found = torch.tensordot(step.to(y), shapes[: len(step)], 1)
        found = found if background is None else _OVERSHOOT * found
        found = (found if background is None else found + background).clamp(min=0).expand_as(y)
        # Both the noise and the fit are those of the readings that were solved, in their bins.
        binning = (
            frame.y.numel() / y.numel() if frame.reduction and frame.reduction.is_binned else 1
        )
        fitted_share = int((image != 0).sum()) / frame.y.numel()
        false_light = _FALSE_LIGHT.get(noise.model, _FALSE_LIGHT_OTHERWISE)
        false_light = (false_light + _FALSE_LIGHT_OF_FIT * fitted_share) * noise.variance * binning
        stands_out = float(found.flatten()[::stride].median()) > false_light
        # A pattern that is flat all over is a point's.
        leaves_object = sampled(found).sum() < _MOST_BACKGROUND * sampled(y).square().sum()
        if explained > least and leaves_object and (stands_out or background is not None):
            source = replace(source, background=found)
            gain += explained
    return Refit(source, gain / total) if gain else None
