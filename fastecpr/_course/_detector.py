"""Experiments whose detector is refitted between solves: the image and its model take turns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._base._findings import Finding
from fastecpr._course._course import Candidate, Course, Experiment
from fastecpr._course._fit import Fit
from fastecpr._data._cleaning import Cleaned, Learnt, clean
from fastecpr._data._frame import Frame, given_image, without_image
from fastecpr._data._outliers import OUTLIER_SDS, find_outliers
from fastecpr._data._parameters import Parameter, Prediction
from fastecpr._noise._estimation import from_steps
from fastecpr._noise._model_error import share_of_noise
from fastecpr._options._stage import Stage
from fastecpr._physics._operator import ROUNDING
from fastecpr._physics._spectrum import last_axes

# A step that removes this share of the squared residual calls for a new start, and one that removes
# less than the second is not worth a solve.
_NEW_START, _SETTLED = 0.9, 0.01
# The refits also go on while each leaves less than this share of the residual.
_STILL_FALLING = 0.9
# A camera's gain is seldom above this, and noise matters from the second share of the readings.
_USUAL_GAIN, _NOISY = 4, 0.05


class Refitted(Experiment):
    """It leaves out the readings that its image shows to be outliers, and learns `parameters`."""

    parameters: Sequence[Parameter] = ()

    def is_at_noise(self, fit: Fit) -> bool:
        """Return whether the fit leaves only noise. Noise that was fitted may hide a flaw."""
        return fit.converged and not fit.noise_is_fitted

    def may_be_flawed(self, fit: Fit) -> bool:
        """Return whether the fit leaves enough room for a flaw to be worth the look."""
        has_outliers = fit.excess > OUTLIER_SDS * fit.noise.variance**0.5
        is_sound = self.is_at_noise(fit) and not fit.frame.has_own_codes
        return has_outliers or not is_sound or fit.frame.has_stray_light

    def support_for(self, fit: Fit) -> Tensor | None:
        """Return a closer support for the next refit, where the support is to be found."""
        return None

    def refit_stages(self, course: Course) -> Sequence[Stage]:
        """Return the stages that follow a step; by default those that follow an `init`."""
        return ()

    def refits(self, fit: Fit, course: Course) -> Iterator[Candidate]:
        # A user's channel says all there is to say of the readings, and so does an exact fit.
        is_open = course.problem.channel is None and not fit.relative_residual < ROUNDING
        if is_open and self.may_be_flawed(fit):
            yield Candidate(
                fit.refits, lambda: self._stepped(fit), stages=self.refit_stages(course)
            )

    def learnt(self, frame: Frame) -> Learnt | None:
        sizes = frame.reduction.sizes if frame.reduction else None
        return frame.source.learnt(sizes) if self.operator.has_center else None

    def own_step(self, fit: Fit) -> tuple[Frame, float]:
        """Return the frame after a step of the operator's own parameters, and the step's gain.

        That is the share of the squared residual that it removes.
        """
        return fit.frame, 0

    def assessed(self, fit: Fit) -> Fit:
        frame = fit.frame
        # What is left of an exact fit is rounding, which is neither noise nor a model's error.
        if not fit.noise_is_fitted or frame.y.ndim < 3 or fit.relative_residual < ROUNDING:
            return fit
        y, predicted = frame.y, fit.amplitude
        if predicted is None:
            predicted = modulus(frame.model.predict(fit.image, frame.offset))
            fit = replace(fit, amplitude=predicted)
        if frame.stray is not None:
            y, predicted = frame.stray.readings, (predicted.square() + frame.stray.intensity).sqrt()
        steps = None if frame.reduction else from_steps(frame.source.y)
        share = share_of_noise(y, predicted, fit.noise.model, steps, self.has_smooth_readings)
        return fit.with_noise_share(share)

    def finished(self, fit: Fit, course: Course) -> Fit:
        """Report the camera's gain, where its steps have turned out not to be photons."""
        source, is_open = fit.frame.source, fit.noise_is_fitted and not fit.frame.reduction
        if not is_open or fit.is_misfit or (steps := from_steps(source.y)) is None:
            return fit
        gain = fit.noise_std**2 / steps.variance
        evidence = f"by their noise, the readings go up by {gain:.2g} steps for each photon"
        # Stray light leaves no reading dark, and only dark ones tell noise from a model's error.
        if gain > _USUAL_GAIN and fit.frame.stray and fit.noise_std > _NOISY * fit.rms:
            remedy = "if the camera's gain is lower, the model is not right; --alpha settles that"
            return fit.with_findings([Finding("gain", "doubt", evidence, remedy)])
        is_other = fit.frame.stray is None and not 0.5 < gain < 2
        return fit.with_findings([Finding("gain", "found", evidence)] * is_other)

    def _without_outliers(self, fit: Fit, intensity: Tensor) -> tuple[Cleaned, float]:
        """Return the source without them, and the share of the squared residual in the new ones."""
        source, operator = fit.frame.source, self.operator
        if not source.raw.finds_outliers:
            return source, 0
        expected = intensity if source.background is None else intensity + source.background
        expected = expected.sqrt()
        whole = source.y if source.with_outliers is None else source.with_outliers
        noise_sd = 0 if fit.noise_is_fitted else fit.noise.variance**0.5
        outliers = find_outliers(whole, expected, noise_sd, operator.axes * operator.has_center)
        if not noise_sd and outliers.any() and (steps := from_steps(whole)):
            # One step of the readings is no outlier, however rare it is.
            outliers &= whole - expected > OUTLIER_SDS * steps.variance**0.5
        before = whole != source.y
        if torch.equal(outliers, before):
            return source, 0
        squares = torch.where(source.y >= 0, source.y - expected, 0).square()
        gain = float(squares[outliers].sum() / squares.sum())

        def as_given(mask: Tensor) -> Tensor:
            return mask.roll(source.center, last_axes(operator.axes)).to(source.raw.readings.device)

        known = source.raw.outliers
        lasting = False if known is None else known & ~as_given(before)
        raw = replace(source.raw, outliers=as_given(outliers) | lasting)
        # Outliers that swamp the residual may have misled the search for the centre too.
        anew = clean(replace(raw, scale=source.scale), self) if gain > _NEW_START else source
        if anew.center != source.center:
            return replace(anew, y=anew.y.to(source.y), notes=source.notes), gain
        more = int(outliers.sum() - before.sum())
        hot, missing = source.hot_pixels + more, source.missing + more
        source = replace(source, raw=raw, hot_pixels=hot, missing=missing, with_outliers=whole)
        return replace(source, y=whole.masked_fill(outliers, -1)), gain

    def _stepped(self, fit: Fit) -> Frame | None:
        """Return the frame after one step of each parameter, or None once they have settled."""
        frame, intensity = fit.frame, fit.frame.predicted(fit.image, amplitude=fit.amplitude)
        source, gain = self._without_outliers(fit, intensity)
        has_outliers = gain > 0
        if self.parameters and gain < _NEW_START:
            prediction = Prediction.of(
                replace(frame, source=source), fit.image, intensity, fit.noise
            )
            for parameter in self.parameters:
                source = parameter(source, prediction)
            gain += prediction.regression.gain
        frame, own_gain = self.own_step(fit)
        gain = max(gain, min(own_gain, _NEW_START))
        is_changed = source is not frame.source or own_gain > 0
        frame = replace(frame, source=source, noise=source.given_noise(), init=None, support=None)
        if gain > _NEW_START or fit.diverged:
            y = without_image(source, frame.reduction)
            return replace(frame, y=y, stray=None) if is_changed else None
        frame = replace(frame, support=self.support_for(fit))
        if fit.frame.init is None or not fit.refits:
            # Stray light is weighed only once there is an image, and a first support is loose.
            goes_on = is_changed or frame.has_stray_light or frame.support is not None
        else:
            is_falling = fit.residual < _STILL_FALLING * fit.previous_residual
            # A step that promised a gain and gave none is undone by the next, but for a search's
            # image, which gives way slowly.
            has_gained = fit.residual < (1 - _SETTLED) * fit.previous_residual
            is_moving = has_gained or fit.refits < 2 or self.needs_search
            goes_on = has_outliers or (gain > _SETTLED and is_moving) or is_falling
        if not goes_on:
            return None
        noise = fit.noise if fit.noise.model == "poisson" else frame.noise
        # Only an image that has never seen the withheld readings can be scored anew. A search's
        # image improves too slowly to give up its last iterations, unless it has failed.
        init = fit.image if self.needs_search and fit.predicts else fit.unseen
        return replace(given_image(frame, fit.image), noise=noise, init=init)
