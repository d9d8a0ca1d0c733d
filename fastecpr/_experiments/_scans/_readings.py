"""Readings so many that the iteration holds none, and sees them as a channel on the image."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np
from torch import Tensor

from fastecpr._data._frame import Frame
from fastecpr._ec._readings import Readings
from fastecpr._experiments._scans._fit import ScanFit
from fastecpr._experiments._scans._model import ScanModel
from fastecpr._noise._estimation import Noise
from fastecpr._noise._score import Sample
from fastecpr._physics._domain import from_planes, to_planes
from fastecpr._physics._model import Model, Transform
from fastecpr.kernels import _reference, layout
from fastecpr.kernels._interface import Kernels, State

# A fit has converged if it leaves less than this share of the readings' RMS beyond their noise.
_MODEL_ERROR = 0.12
# If the counts' variance is not Poisson's, their law is known only roughly, and this share of their
# variance may be noise too. It was set with one measured electron scan in view.
_UNKNOWN_NOISE = 0.25
# More withheld readings than this would only take time and memory.
_MOST_SCORED = 100_000
# The model's error is alike in many readings, and does not average out as noise does. So it counts
# this many times, up to this multiple of the noise.
_COHERENCE, _MOST_RAISED = 3.0, 2.0


class SweptTransform(Transform):
    """The identity on complex images. A itself is then part of the channel."""

    has_start = True

    def __init__(self, operator: Model, kernels: Kernels) -> None:
        self.kernels = kernels
        self._shape = operator.shape
        self.count = math.prod(operator.shape)

    def forward(self, image: Tensor) -> Tensor:
        return from_planes(image, "complex").flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        self.kernels.crop(to_planes(z.view(len(z), 1, *self._shape)), controls, out)


class SweptReadings(Readings):
    """Of one frame. The noise that the iteration assumes includes the model's error so far."""

    def __init__(self, frame: Frame, fit: ScanFit, transform: Transform, state: State) -> None:
        super().__init__(transform, state, None)
        self._y, scan = frame.y[0], cast(ScanModel, frame.model)
        self._pattern = scan.mean_pattern + (0 if scan.background is None else scan.background)
        self._hidden, self._excess = scan.withheld, scan.excess
        self._predicted, self._coherence = self._y[:0], scan.coherence
        self.plain_image = lambda: to_planes(fit.without_prior()[None])
        self._fit = fit
        self.channel_step = self._measure
        self._known = frame.noise
        fit.known_noise = self._known.variance if self._known else math.inf
        self._rms = math.sqrt(fit.power)
        state.y.fill_(self._rms)
        self.power = state.y.new_full((1,), fit.power)

    @property
    def noises(self) -> list[Noise]:
        return [self._known or Noise("gaussian", self._fit.noise)]

    def is_fitted(self, index: int) -> bool:
        return self._known is None

    def begin(self, init: Tensor | None) -> Tensor:
        """The planes from which a run starts."""
        given = None if init is None else _as_image(init)
        return to_planes(self._fit.begin(given)[None, None])

    def residual(self, image: Tensor) -> Tensor:
        """Outliers are not sought: their pull is bounded."""
        return image.new_tensor([self._fit.residual(_as_image(image))])

    def fit_to_start(self, start: Tensor, residuals: Tensor, is_least_squares: bool) -> None:
        self._fit.noise = min(float(residuals) ** 2, self._fit.power) + layout.TINY

    def at_noise_floor(self, image: Tensor, residuals: Tensor) -> Tensor:
        """Whether the fit is as near as the noise and a real instrument allow."""
        noise = self._known.variance if self._known else self._fit.roughness
        return residuals.square() <= 1.3 * noise + (_MODEL_ERROR * self._rms) ** 2

    def withhold(self) -> None:
        self._fit.hide(self._hidden)

    def rejoin(self, image: Tensor) -> None:
        if len(self._hidden):
            self._predicted = self._fit.predict(_as_image(image), self._hidden)
        self._fit.hide(self._hidden[:0])

    def prediction(self) -> Tensor:
        return self._predicted.flatten()[None, None]

    def sample(self, frame: Frame, index: int, prediction: Tensor) -> Sample | None:
        """Against the mean frame. Each frame is a group, or its quarters are if there are few."""
        readings = self._y[self._hidden.to(self._y.device)].numpy(force=True)
        if not readings.size or not prediction.numel():
            return None
        count, height, _ = readings.shape
        frames, quarters = np.arange(count)[:, None], 4 * np.arange(height) // height
        by_row = frames if count >= 6 else 4 * frames + quarters
        groups = np.broadcast_to(by_row[..., None], readings.shape).ravel()
        mean = np.tile(self._pattern.sqrt().numpy(force=True).ravel(), count)
        arrays = readings.ravel(), prediction[0].numpy(force=True), mean, groups
        return Sample(*(each[:: readings.size // _MOST_SCORED | 1] for each in arrays))

    def second_look(self, frame: Frame, index: int, sample: Sample) -> tuple[Sample, Noise]:
        return sample._replace(unknown_noise=_UNKNOWN_NOISE * (self._excess > 1)), self.noises[0]

    def _measure(self, z: Tensor, state: State, index: int) -> None:
        """As the kernels' `measure`, with the image for z."""
        fit = self._fit
        image = fit.extrapolated(_reference.extrinsic_z1(z, state).view(state.image.shape[2:]))
        correction = fit.correction(image).flatten()
        state.z1[0] = image.flatten()
        beyond = max(fit.noise - fit.known_noise, 0)
        noise = fit.noise + min((_COHERENCE - 1) * beyond, _MOST_RAISED * fit.known_noise)
        state.scalars[0, layout.NOISE] = noise = self._coherence * noise / fit.light
        v1 = _reference.damped_v1(state)[0]
        share = v1 / (v1 + 2 * noise)
        state.correction[0] = share * correction
        state.partials.zero_()
        # A reading fixes only the modulus, which is half of what there is to know.
        state.partials[0, 0, 0] = share / 2
        state.partials[0, 0, 1] = 1

    def finished(
        self, frame: Frame, image: Tensor, support: Tensor
    ) -> tuple[Frame, Tensor, Tensor]:
        """Its support is where it is lit."""
        operator, tidy, support = self._fit.finish(_as_image(image[None]))
        operator = operator._with(review=self._fit.review(_as_image(image[None])))
        source = frame.source
        if (background := self._fit.background).any():
            source = replace(source, background=background.expand_as(frame.y))
        return replace(frame, source=source, fitted=operator), to_planes(tidy[None]), support


def _as_image(planes: Tensor) -> Tensor:
    return from_planes(planes, "complex")[0, 0]
