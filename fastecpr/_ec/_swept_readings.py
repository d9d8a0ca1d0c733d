"""Readings so many that the iteration holds none, and sees them as a channel on the image."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from torch import Tensor

from fastecpr._data._checks import Checked, refuse_user_parts
from fastecpr._data._frame import Frame
from fastecpr._ec._readings import Readings, Swept
from fastecpr._noise._estimation import Noise
from fastecpr._noise._score import Sample
from fastecpr._physics._domain import from_planes, to_planes
from fastecpr._physics._model import Model, Transform, Use
from fastecpr.kernels import _reference, layout
from fastecpr.kernels._formulas import Pair, Term, formula, product
from fastecpr.kernels._interface import Kernels, State

# A fit has converged if it leaves less than this share of the readings' RMS beyond their noise.
_MODEL_ERROR = 0.12
# More withheld readings than this would only take time and memory.
_MOST_SCORED = 100_000


class SweptTransform(Transform):
    """The identity on complex images. A itself is then part of the channel."""

    has_start = True

    def __init__(self, operator: Model, kernels: Kernels) -> None:
        self.kernels = kernels
        self._shape = operator.solved_shape
        self.count = math.prod(operator.solved_shape)

    def forward(self, image: Tensor) -> Tensor:
        return from_planes(image, "complex").flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        self.kernels.crop(to_planes(z.view(len(z), 1, *self._shape)), controls, out)


class SweptModel(Model, Checked, Swept):
    """What the operators of swept experiments have in common."""

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        return SweptTransform(self, kernels)

    def check_problem(self, *, phaseless: bool, has_user_parts: bool) -> None:
        refuse_user_parts(self, has_user_parts)


@formula
def _onwards(image: Pair, before: Pair, momentum: Term) -> Pair:
    return image + (image - before) * momentum


@formula
def _extrinsic(z: Pair, z1: Pair, z2: Pair, beta: Term, mu: Term) -> Pair:
    return (z - z2 * beta) * (mu / (1 - beta)) + z1 * (1 - mu)


class Fit:
    """One solve's sweeps, which refine A as they go. Images are complex (H, W)."""

    kernels: Kernels
    # The readings' mean square.
    power: float
    # The variance of a strong reading, with the model's error so far.
    noise: float
    # The same without that error: as given or counted, and roughly, from pixel to pixel.
    known_noise = math.inf
    roughness: float
    # The most that the momentum grows to, and the sweeps so far.
    most_momentum: float
    done = 0
    _before: Tensor | None = None

    @property
    def momentum(self) -> float:
        return min(self.most_momentum, self.done / (self.done + 3))

    def extrapolated(self, image: Tensor) -> Tensor:
        """The image, carried on in the direction in which it has been moving."""
        before, self._before = self._before, image
        return image if before is None else _onwards(self.kernels, image, before, self.momentum)

    def begin(self, image: Tensor | None) -> Tensor:
        """The image from which a run starts."""
        raise NotImplementedError

    def residual(self, image: Tensor) -> float:
        """The RMS of y - |A image|."""
        raise NotImplementedError

    def correction(self, image: Tensor) -> Tensor:
        """The way from the image towards the readings."""
        raise NotImplementedError

    def image_noise(self) -> Tensor | float:
        """The variance that the readings leave in a pixel of the image."""
        raise NotImplementedError

    def hide(self, frames: Tensor) -> None:
        """Sweep over all but these from now on."""
        raise NotImplementedError

    def predict(self, image: Tensor, frames: Tensor) -> Tensor:
        """The amplitudes of these frames."""
        raise NotImplementedError

    def carried(self) -> tuple[str, ...]:
        """Its attributes that sweeps read or change; none if a GPU cannot replay the sweeps."""
        return ()

    def sweeps_to_choice(self) -> float:
        """After how many more the host has to `choose` something."""
        return math.inf

    def choose(self) -> None:
        raise NotImplementedError


class SweptReadings(Readings):
    """Of one frame, whose `hidden` frames are those to withhold."""

    def __init__(
        self, frame: Frame, fit: Fit, hidden: Tensor, transform: Transform, state: State
    ) -> None:
        super().__init__(transform, state, None)
        self._y, self._hidden, self._fit = frame.y[0], hidden, fit
        self._predicted = self._y.new_zeros(0)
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
        given = None if init is None else as_image(init)
        return to_planes(self._fit.begin(given)[None, None])

    def residual(self, image: Tensor) -> Tensor:
        """Outliers are not sought: their pull is bounded."""
        return image.new_tensor([self._fit.residual(as_image(image))])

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
            self._predicted = self._fit.predict(as_image(image), self._hidden)
        self._fit.hide(self._hidden[:0])

    def iterations_to_choice(self) -> float:
        return self._fit.sweeps_to_choice()

    def choose(self) -> None:
        self._fit.choose()

    def carried(self) -> dict[str, Any] | None:
        own = {name: getattr(self._fit, name) for name in self._fit.carried()}
        return {"fit": own, "hidden": self._hidden, "predicted": self._predicted} if own else None

    def resume(self, carried: dict[str, Any]) -> None:
        vars(self._fit).update(carried["fit"])
        self._predicted = carried["predicted"]

    def prediction(self) -> Tensor:
        return self._predicted.flatten()[None, None]

    def _sample(self, predicted: Tensor, **arrays: Tensor) -> Sample | None:
        """Each frame is a group, or its quarters are if there are few.

        `arrays` are the sample's further ones, which broadcast to its frames.
        """
        readings = self._y[self._hidden.to(self._y.device)]
        if not readings.numel() or not predicted.numel():
            return None
        count, height, _ = shape = readings.shape
        frames, quarters = np.arange(count)[:, None], 4 * np.arange(height) // height
        given = arrays | {"readings": readings, "predicted": predicted.view(shape)}
        whole = {name: each.numpy(force=True) for name, each in given.items()}
        whole["groups"] = (frames if count >= 6 else 4 * frames + quarters)[..., None]
        every = readings.numel() // _MOST_SCORED | 1
        some: dict[str, Any] = {
            k: np.broadcast_to(v, shape).flat[::every] for k, v in whole.items()
        }
        return Sample(**some)

    def _measure(self, z: Tensor, state: State, index: int) -> None:
        """As the kernels' `measure`, with the image for z."""
        fit = self._fit
        z, z1, z2, out = (
            each.view(state.image.shape[2:]) for each in (z, state.z1, state.z2, state.correction)
        )
        # Every pixel counts as a reading of the same strength.
        beta = _reference.beta_for(state.y[:, :1], state).view(())
        image = fit.extrapolated(
            _extrinsic(fit.kernels, z, z1, z2, beta, state.controls[layout.MU1])
        )
        correction = fit.correction(image)
        z1.copy_(image)
        state.scalars[0, layout.NOISE] = noise = fit.image_noise()
        v1 = _reference.damped_v1(state)[0]
        share = v1 / (v1 + 2 * noise)
        product(fit.kernels, correction, share, out=[out])
        state.partials.zero_()
        # A reading fixes only the modulus, which is half of what there is to know.
        state.partials[0, 0, 0] = share / 2
        state.partials[0, 0, 1] = 1


def as_image(planes: Tensor) -> Tensor:
    """The one complex image of planes (1, 2, H, W)."""
    return from_planes(planes, "complex")[0, 0]
