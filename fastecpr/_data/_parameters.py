"""The flux, the background, the blur and the centre, and their Gauss-Newton steps.

Each `step_` function takes the gradient of the log likelihood and its curvature. A sweep over a
scan's frames sums those on the kernels. For any other experiment a `Regression` gives them, and the
experiment declares which of the `Parameter` functions at the end of this file apply to it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import Array, rescaled, to_real
from fastecpr._base._findings import Finding
from fastecpr._data._cleaning import Cleaned
from fastecpr._data._frame import Frame
from fastecpr._noise._estimation import Noise
from fastecpr._physics._spectrum import crossed, frequencies, smear_slopes
from fastecpr.kernels.layout import TINY

# A flat field says nothing where it is below this share of its median.
_DIMMEST = 0.1
# The greatest step of a flux's amplitude, as a share of itself.
_MOST_FLUX_STEP = 0.3
# A background is a constant, or that with slopes and with tents of these radii, in cycles a pixel.
_TENTS = (0.1, 0.2, 0.35, 0.71)
# A parameter is learnt if it explains as much of the residual as this many readings hold.
_SIGNIFICANT = 60.0
# Noise and the image's own error add light that is no background. These are that light in noise
# variances: for Poisson counts, for other noise, and for each unknown per reading.
_FALSE_LIGHT_OF_COUNTS, _FALSE_LIGHT, _FALSE_LIGHT_OF_FIT = 0.1, 1.5, 6.0
# The image of a single pattern gives up a background or a blur only as the model takes it, so each
# step falls short.
_OVERSHOOT = 1.5
# A blur is taken up only if it explains this share of the residual.
LEAST_BLUR = 0.05
# The step, in pixels, over which the pattern's slope in the offset is taken.
_DIFFERENCE = 0.02
# A regression uses about this many readings to look for a flaw, and this many once there is one.
_FIRST_SAMPLE, _SAMPLE = 1 << 13, 1 << 16


def checked_flat(flat: Array, *shapes: tuple[int, ...]) -> Tensor:
    """Over its median, and 0 where it is of no use. It may have any of the `shapes`."""
    values = to_real(flat, "flat").to("cpu", torch.float32)
    if values.shape not in ((), *shapes):
        raise ValueError(
            f"flat has shape {tuple(values.shape)}; give it {shapes[0]}, and average a stack"
        )
    values = values.nan_to_num(0, 0, 0)
    if not (usual := values.median()) > 0:
        raise ValueError("flat is mostly zero or negative; check it, and any dark frame")
    return torch.where(values > _DIMMEST * usual, values / usual, 0)


def checked_monitor(monitor: Array, count: int, least: float = 0) -> Tensor:
    """Return it over its median, with 0 for the frames that had no more than `least`."""
    light = to_real(monitor, "monitor").to("cpu", torch.float64).nan_to_num(0, 0, 0)
    if light.shape != (count,) or not light.median() > 0:
        raise ValueError(f"monitor must be {count} numbers, one for each frame, and most positive")
    return torch.threshold(light / light.median(), least, 0)


def without_beam(monitor: Tensor | None, y: Tensor) -> Iterator[tuple[Tensor, Finding]]:
    """Yield a mask of any frames of `y` for which a `checked_monitor` shows no beam."""
    if monitor is not None and (count := int((monitor == 0).sum())):
        evidence = f"the monitor shows no beam in {count} frames, which are left out"
        yield (monitor == 0).view(-1, 1, 1).to(y.device), Finding("bad-frames", "mended", evidence)


def flattened(y: Tensor, flat: Tensor) -> Tensor:
    """Readings over a `checked_flat`."""
    flat = flat.to(y)
    return torch.where(flat > 0, rescaled(y, 1 / flat), -1)


def newton_step(gradient: Tensor, curvature: Tensor) -> Tensor:
    """Return the Gauss-Newton step, for a Hessian or for its diagonal."""
    if curvature.ndim == gradient.ndim:
        return (gradient / (curvature + TINY)).nan_to_num(0, 0, 0)
    return _solved(curvature, gradient)


def _solved(hessian: Tensor, gradients: Tensor) -> Tensor:
    ridged = hessian + torch.diag(1e-9 * hessian.diag() + 1e-30)
    steps: Tensor = torch.linalg.solve_ex(ridged, gradients).result
    return steps.nan_to_num(0, 0, 0)


def step_flux(flux: Tensor | float, gradient: Tensor, curvature: Tensor) -> Tensor:
    """Return each frame's light after a step. The derivatives are in the log of its amplitude."""
    step = newton_step(gradient, curvature).clamp(-_MOST_FLUX_STEP, _MOST_FLUX_STEP)
    return flux * (1 + step).square()


def step_background(background: Tensor, step: Tensor, most: Tensor | None = None) -> Tensor:
    """Return a background after a step, which may at most halve it, so that it stays positive."""
    moved = torch.maximum(background + step, background / 2)
    return moved if most is None else torch.minimum(moved, most)


def flux_finding(flux: Tensor) -> Finding:
    """Return the report of a flux that was learnt."""
    return Finding("flux", "found", f"the flux varies by {flux.std():.1%} from frame to frame")


def least_gain(count: int) -> float:
    """Return the share of the squared residual of so many readings that a new flaw must explain."""
    return _SIGNIFICANT / -(-count // (count // _FIRST_SAMPLE | 1))


class Step(NamedTuple):
    """The change of some parameters, and the share of the squared residual that it removes."""

    values: Tensor
    gain: float


class Regression:
    """Weighted least squares for the residual of the intensities, on a sample of the readings."""

    def __init__(
        self,
        y: Tensor,
        own: Tensor,
        stray: Tensor | None,
        variance: float | None,
        count: int = _SAMPLE,
    ) -> None:
        """`own` is the object's predicted intensity, and `stray` that of the background.

        `variance` is the noise's. None is for an unfinished image, which may miss a whole reading.
        """
        stride = y.numel() // count | 1
        self.places = (y.flatten()[::stride] >= 0).nonzero()[:, 0] * stride
        self.seen, self.own = self.sampled(y).square(), self.sampled(own)
        self.stray = 0 * self.own if stray is None else self.sampled(stray)
        expected = self.own + self.stray
        floor = self.seen if variance is None else variance
        # These weights make the noise of an intensity even.
        self.weights = (expected + floor + 1e-6 * expected.mean() + 1e-30).rsqrt()
        self._errors = (self.seen - expected) * self.weights
        self._total = float(self._errors.square().sum()) + 1e-30
        # The least gain that chance does not give.
        self.significant = _SIGNIFICANT / max(len(self._errors), 1)
        self.gain = 0.0

    def sampled(self, values: Tensor) -> Tensor:
        return values.flatten()[self.places].double()

    def step(self, slopes: Tensor, nuisances: Tensor | None = None) -> Step:
        """Fit the rows of `slopes` to the residual, by what no row of `nuisances` can mimic."""
        whole = terms = slopes * self.weights
        if nuisances is not None:
            others = nuisances * self.weights
            terms = terms - _solved(others @ others.T, others @ terms.T).T @ others
        values = newton_step(gradient := terms @ self._errors, terms @ terms.T)
        self._fitted = values @ whole
        return Step(values, float(values @ gradient) / self._total)

    def takes(self, step: Step, is_known: bool, least: float = 0) -> bool:
        """Take the last step off the residual if it is significant. A known flaw needs less."""
        if is_taken := step.gain > (
            self.significant / 10 if is_known else max(self.significant, least)
        ):
            self._errors -= self._fitted
            self.gain += step.gain
        return is_taken

    def blur_step(self, intensity: Tensor, axes: int, columns: int | None = None) -> Step:
        """Fit the variance of a further blur of `intensity`, of which y has so many `columns`."""
        slopes = [self.sampled(each[..., :columns]) for each in smear_slopes(intensity, axes)]
        # Neither a wrong gain nor a background may pass for a blur.
        return self.step(torch.stack(slopes), torch.stack([self.own, torch.ones_like(self.own)]))


class Prediction(NamedTuple):
    """An image, its intensity on the stated detector, and the regression of its residual."""

    frame: Frame
    image: Tensor
    intensity: Tensor
    noise: Noise
    regression: Regression

    @classmethod
    def of(cls, frame: Frame, image: Tensor, intensity: Tensor, noise: Noise) -> Prediction:
        source = frame.source
        is_flawed = source.background is not None or any(source.offset) or source.blur
        known = source.background, noise.variance, _SAMPLE if is_flawed else _FIRST_SAMPLE
        return cls(frame, image, intensity, noise, Regression(source.y, intensity, *known))


# Returns the readings' source after one step of a parameter, or as it was if none is called for.
Parameter = Callable[[Cleaned, Prediction], Cleaned]


def center(source: Cleaned, prediction: Prediction) -> Cleaned:
    """Step the beam's place by part of a pixel. A complex object's own tilt takes that up."""
    frame, image, _, _, fit = prediction
    if source.raw.center is not None or frame.stated.domain == "complex":
        return source
    moved = map(tuple, (source.offset + _DIFFERENCE * np.eye(len(source.offset))).tolist())
    slopes = [(fit.sampled(frame.predicted(image, to)) - fit.own) / _DIFFERENCE for to in moved]
    if not fit.takes(step := fit.step(torch.stack(slopes)), any(source.offset)):
        return source
    offset = np.add(source.offset, step.values.clamp(-0.5, 0.5).tolist())
    return replace(source, offset=tuple(offset.tolist()))


def flux(source: Cleaned, prediction: Prediction) -> Cleaned:
    """Step the light of each pattern, where a frame has several."""
    fit, count = prediction.regression, source.y.shape[1]
    if count == 1:
        return source
    patterns = fit.places // source.y[0, 0].numel() % count
    slopes = 2 * fit.own * (patterns == torch.arange(count, device=patterns.device)[:, None])
    # A gain that is common to all patterns belongs to the image.
    if not fit.takes(step := fit.step(slopes, fit.own[None]), source.flux is not None):
        return source
    # A pattern with no light has no gain to find.
    values = step.values * (slopes.sum(1) > 0)
    change = (values - values.mean()).to(source.y).view(-1, 1, 1)
    found = step_flux(1 if source.flux is None else source.flux, change, torch.ones_like(change))
    return replace(source, flux=found / found.mean())


def _overshoot(frame: Frame) -> float:
    return 1 if frame.is_set else _OVERSHOOT


def _background_shapes(places: Sequence[Tensor]) -> list[Tensor]:
    """Return the constant, the tents and the slopes, at these frequencies along each axis."""
    radius = functools.reduce(torch.hypot, places)
    return [radius.new_ones(()), *((1 - radius / tent).clamp(min=0) for tent in _TENTS), *places]


def false_light(frame: Frame, image: Tensor, noise: Noise) -> float:
    """Return the most background, in a pixel of the detector, that there may only seem to be."""
    variances = _FALSE_LIGHT_OF_COUNTS if noise.model == "poisson" else _FALSE_LIGHT
    variances += _FALSE_LIGHT_OF_FIT * int(image.count_nonzero()) / frame.y.numel()
    sides = frame.stated.pattern_shape
    period = frame.reduction.period if frame.reduction else sides
    return variances * noise.variance * math.prod(period) / math.prod(sides)


def background(source: Cleaned, prediction: Prediction) -> Cleaned:
    """Step a smooth background over a pattern in the far field."""
    frame, image, _, noise, fit = prediction
    if source.raw.background is not None:
        return source
    y, before, sides = source.y, source.background, frame.stated.pattern_shape
    if before is None and frame.is_set:
        # Most frames of a stream have none, which the constant alone shows at a third of the cost.
        even = fit.step(torch.ones_like(fit.own)[None], fit.own[None])
        if even.gain < fit.significant or even.values < false_light(frame, image, noise) / 4:
            return source
    lines = [frequencies(side, y) / side for side in sides]
    places = [
        line[fit.places // math.prod(sides[axis + 1 :]) % len(line)]
        for axis, line in enumerate(lines)
    ]
    shapes = torch.stack(torch.broadcast_tensors(*_background_shapes(places))).double()
    # The image has taken up some of any background, by making its weak speckle brighter. So only
    # what no smooth gain explains can show how much there is.
    gains = shapes[: 1 + len(_TENTS)] * fit.own
    is_even = fit.step(shapes, gains).gain < fit.step(shapes[:1], gains).gain + 2 * fit.significant
    shapes = shapes[:1] if is_even else shapes
    step = fit.step(shapes, gains)
    weights = step.values * (1 if before is None else _overshoot(frame))
    level = (weights @ shapes).median()
    stands_out = before is not None or level > false_light(frame, image, noise)
    if not (stands_out and fit.takes(step, before is not None)):
        return source
    terms = map(torch.mul, weights.to(y), _background_shapes(crossed(lines)))
    change = functools.reduce(torch.add, terms)
    found = step_background(y.new_zeros(()) if before is None else before, change)
    return replace(source, background=found.expand_as(y))


def blur(source: Cleaned, prediction: Prediction) -> Cleaned:
    """Step the width of the Gaussian by which partial coherence blurs the intensities."""
    if not source.raw.finds_blur:
        return source
    fit, axes = prediction.regression, prediction.frame.stated.axes
    step = fit.blur_step(prediction.intensity, axes)
    before = np.square(source.blur or [0.0] * axes)
    variances = (before + _overshoot(prediction.frame) * step.values.cpu().numpy()).clip(0)
    if not (variances.any() and fit.takes(step, source.blur is not None, LEAST_BLUR)):
        return source
    return replace(source, blur=tuple(np.sqrt(variances).tolist()))
