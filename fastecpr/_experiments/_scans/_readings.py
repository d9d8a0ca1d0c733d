"""Readings so many that the iteration holds none, and sees them as a channel on the image."""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from fastecpr._data._frame import Frame
from fastecpr._ec._readings import Readings
from fastecpr._experiments._scans._fit import ScanFit
from fastecpr._noise._estimation import Noise, from_counts
from fastecpr._physics._domain import from_planes, to_planes
from fastecpr._physics._model import Model, Transform
from fastecpr.kernels import _reference, layout
from fastecpr.kernels._interface import Kernels, State

# A fit has converged if it leaves less than this share of the readings' RMS beyond their noise, and
# less than the second of what a blank object would: any image fits a weak object's scan that well.
_MODEL_ERROR, _UNEXPLAINED = 0.12, 0.5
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
        super().__init__(transform, state)
        self._fit = fit
        self.channel_step = self._measure
        self._known = frame.noise or from_counts(frame.y[0, 0])
        fit.known_noise = self._known.variance if self._known else math.inf
        self._rms = math.sqrt(fit.power)
        state.y.fill_(self._rms)
        self.power = state.y.new_full((1,), fit.power)

    @property
    def noises(self) -> list[Noise]:
        return [self._known or Noise("gaussian", self._fit.noise)]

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
        signal = max(self._fit.variation - noise, 0)
        beyond = min((_MODEL_ERROR * self._rms) ** 2, _UNEXPLAINED * signal)
        return residuals.square() <= 1.3 * noise + beyond

    def _measure(self, z: Tensor, state: State, index: int) -> None:
        """As the kernels' `measure`, with the image for z."""
        fit = self._fit
        image = fit.extrapolated(_reference.extrinsic_z1(z, state).view(state.image.shape[2:]))
        correction = fit.correction(image).flatten()
        state.z1[0] = image.flatten()
        beyond = max(fit.noise - fit.known_noise, 0)
        noise = fit.noise + min((_COHERENCE - 1) * beyond, _MOST_RAISED * fit.known_noise)
        state.scalars[0, layout.NOISE] = noise = noise / fit.light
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
        source = frame.source
        if self._fit.stray:
            source = replace(
                source, background=image.new_tensor(self._fit.stray).expand_as(frame.y)
            )
        return replace(frame, source=source, fitted=operator), to_planes(tidy[None]), support


def _as_image(planes: Tensor) -> Tensor:
    return from_planes(planes, "complex")[0, 0]
