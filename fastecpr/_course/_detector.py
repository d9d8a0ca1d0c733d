"""Experiments whose detector is refitted between solves: the image and its model take turns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._course._course import Candidate, Course, Experiment
from fastecpr._course._fit import Fit
from fastecpr._data._cleaning import Cleaned, Learnt, clean
from fastecpr._data._frame import Frame, given_image, without_image
from fastecpr._data._outliers import OUTLIER_SDS, find_outliers
from fastecpr._data._parameters import Parameter, Prediction
from fastecpr._noise._estimation import share_of_noise
from fastecpr._options._stage import Stage
from fastecpr._physics._operator import ROUNDING
from fastecpr._physics._spectrum import last_axes

# A step that removes this share of the squared residual calls for a new start, and one that removes
# less than the second is not worth a solve.
_NEW_START, _SETTLED = 0.9, 0.01
# The refits also go on while each leaves less than this share of the residual.
_STILL_FALLING = 0.9


class Refitted(Experiment):
    """It leaves out the readings that its image shows to be outliers, and learns `parameters`."""

    parameters: Sequence[Parameter] = ()

    def may_be_flawed(self, fit: Fit) -> bool:
        """Return whether the fit leaves enough room for a flaw to be worth the look."""
        has_outliers = fit.excess > OUTLIER_SDS * fit.noise.variance**0.5
        is_sound = fit.converged and not fit.noise_is_fitted and not fit.frame.has_own_codes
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

    def own_step(self, frame: Frame, prediction: Prediction) -> Frame:
        """Return the frame after a step of the operator's own parameters, if it has any."""
        return frame

    def assessed(self, fit: Fit) -> Fit:
        frame = fit.frame
        if not fit.noise_is_fitted or frame.y.ndim < 3:
            return fit
        predicted = modulus(frame.model.predict(fit.image, frame.offset))
        return fit.with_noise_share(share_of_noise(frame.ideal_readings(fit.image), predicted))

    def _without_outliers(self, fit: Fit, intensity: Tensor) -> tuple[Cleaned, float]:
        """Return the source without them, and the share of the squared residual in the new ones."""
        source, operator = fit.frame.source, self.operator
        if not source.raw.finds_outliers:
            return source, 0
        expected = intensity if source.background is None else intensity + source.background
        expected = expected.sqrt()
        whole = source.y if source.with_outliers is None else source.with_outliers
        noise_sd = 0 if fit.noise_is_fitted else fit.noise.variance**0.5
        outliers = find_outliers(whole, expected, noise_sd, operator.has_center)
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
            return replace(anew, y=anew.y.to(source.y)), gain
        more = int(outliers.sum() - before.sum())
        hot, missing = source.hot_pixels + more, source.missing + more
        source = replace(source, raw=raw, hot_pixels=hot, missing=missing, with_outliers=whole)
        return replace(source, y=whole.masked_fill(outliers, -1)), gain

    def _stepped(self, fit: Fit) -> Frame | None:
        """Return the frame after one step of each parameter, or None once they have settled."""
        frame, intensity = fit.frame, fit.frame.predicted(fit.image)
        source, gain = self._without_outliers(fit, intensity)
        has_outliers = gain > 0
        if self.parameters and gain < _NEW_START:
            prediction = Prediction.of(
                replace(frame, source=source), fit.image, intensity, fit.noise
            )
            for parameter in self.parameters:
                source = parameter(source, prediction)
            frame = self.own_step(frame, prediction)
            gain += prediction.regression.gain
        is_changed = source is not frame.source or frame is not fit.frame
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
