"""The fit around the sweep, for scans and LED stacks: the iteration sees it as a channel.

Such an experiment has too many readings to hold a message for each. So the messages are images, and
the channel's step is one sweep over the frames, which also steps the experiment's parameters.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import measured_ones, some_frames
from fastecpr._base._recording import Carried
from fastecpr._data._frame import Frame
from fastecpr._ec._readings import Readings
from fastecpr._ec._sweep import Sweep
from fastecpr._noise._estimation import Noise, pixel_noise
from fastecpr._noise._score import Sample
from fastecpr._physics._domain import from_planes, to_planes
from fastecpr._physics._model import Model, Transform, Use
from fastecpr.kernels import _reference, layout
from fastecpr.kernels._formulas import Pair, Term, Total, formula, product, where
from fastecpr.kernels._interface import Kernels, State

# A fit has converged if it leaves less than this share of the readings' RMS beyond their noise.
_MODEL_ERROR = 0.12
# A fit has nothing left to gain within this multiple of the noise's variance.
AT_FLOOR = 1.25
# More withheld readings than this would only take time and memory.
_MOST_SCORED = 100_000
# So many frames show the noise, and a step that would copy all frames takes so many at a time.
SAMPLED_FRAMES, FRAMES_AT_ONCE = 8, 32
# With momentum, steps oscillate and grow once they overshoot by about a third.
_CAUTION, _LEAST_SHARE, _RECOVERY = 0.8, 0.3, 1.05

# What a sweep takes: the array that the windows are cut from, the probes, and the levels.
Lit = tuple[Tensor, Tensor, Tensor]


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


class SweptModel(Model):
    """An operator whose frames each see a window of one array."""

    domain = "complex"
    is_swept = True

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        return SweptTransform(self, kernels)

    def check(self, *, orthogonal: bool = True) -> None:
        super().check(orthogonal=False)


@formula
def _curvature(values: Pair, correction: Pair, were: Pair, was: Pair) -> tuple[Total, Total]:
    move = values - were
    return Total(move.power()), Total(move.dot(was - correction))


@formula
def _next_share(squared_move: Term, change: Term, share: Term) -> Term:
    """Barzilai and Borwein's step. A mode that grows soon makes up most of the move."""
    length = squared_move / change
    safe = where(length > 0, _CAUTION * length, 1).at_least(_LEAST_SHARE).at_most(1)
    return safe.at_most(_RECOVERY * share)


class Pace(Carried):
    """Shortens the corrections of one unknown, by the curvature that its last move has shown."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels
        self._before: tuple[Tensor, Tensor] | None = None
        self._share: Tensor | float = 1.0

    def share(self, values: Tensor, correction: Tensor) -> Tensor | float:
        """Return the share of the correction to take. Both arguments are kept, not copied."""
        before, self._before = self._before, (values, correction)
        if before is not None and before[0].shape == values.shape:
            rows = (each.view(-1, values.shape[-1]) for each in (values, correction, *before))
            self._share = _next_share(self._kernels, *_curvature(self._kernels, *rows), self._share)
        return self._share


@formula
def _onwards(image: Pair, before: Pair, momentum: Term) -> Pair:
    return image + (image - before) * momentum


@formula
def _extrinsic(z: Pair, z1: Pair, z2: Pair, beta: Term, mu: Term) -> Pair:
    return (z - z2 * beta) * (mu / (1 - beta)) + z1 * (1 - mu)


def as_image(planes: Tensor) -> Tensor:
    """Return the one complex image of planes (..., 2, H, W)."""
    return from_planes(planes, "complex").view(planes.shape[-2:])


class SweepFit(Readings):
    """One frame's sweeps. Its parameters have `frames`, those in use, and those to be `withheld`.

    An experiment defines the methods that raise NotImplementedError. Its images are complex (H, W).
    """

    # The attributes that sweeps read or change; none if a GPU cannot replay the sweeps.
    _carried: tuple[str, ...] = ()
    # The momentum begins as if so many sweeps were already done.
    head_start = 0

    def __init__(
        self, frame: Frame, transform: Transform, state: State, intensity: float, momentum: float
    ) -> None:
        """`intensity` is the readings' mean, and `momentum` the most that the momentum grows to."""
        super().__init__(transform, state, None)
        self.kernels, self.channel_step = transform.kernels, self._measure
        self.y = y = frame.y[0]
        self.intensity, self._most_momentum = intensity, momentum
        self.in_use, self.withheld = frame.parameters.frames, frame.parameters.withheld
        self.hidden, self._predicted = self.withheld[:0], y.new_zeros(0)
        counts = [measured_ones(chunk).sum((1, 2)) for chunk in y.split(FRAMES_AT_ONCE)]
        self.counts = torch.cat(counts).cpu().long()
        # The variance of a strong reading: as given or counted, and roughly, from pixel to pixel.
        self._known = frame.noise
        self.known_noise = frame.noise.variance if frame.noise else math.inf
        self.roughness = pixel_noise(some_frames(y, SAMPLED_FRAMES)) ** 2
        self.done = 0
        self._before: Tensor | None = None
        state.y.fill_(math.sqrt(intensity))
        self.power.fill_(intensity)

    @property
    def sweep(self) -> Sweep:
        raise NotImplementedError

    @property
    def noise(self) -> float:
        """The variance of a strong reading, with the model's error so far."""
        raise NotImplementedError

    def lit(self, image: Tensor) -> Lit:
        """Return what a sweep takes for this image, under the present parameters."""
        raise NotImplementedError

    def take_frames(self) -> None:
        """Place the frames that the next sweep takes, which are among those that are `shown`."""
        raise NotImplementedError

    def first_image(self, init: Tensor | None) -> Tensor:
        """Return the image from which a run starts, and set the parameters for it."""
        raise NotImplementedError

    def correction(self, image: Tensor) -> Tensor:
        """Sweep once, step the parameters, and return the image's step towards the readings."""
        raise NotImplementedError

    def image_noise(self) -> Tensor | float:
        """Return the variance that the readings leave in a pixel of the image."""
        raise NotImplementedError

    def amplitudes(self, image: Tensor, frames: Tensor) -> Tensor:
        """Return the prediction of these frames."""
        raise NotImplementedError

    @property
    def shown(self) -> Tensor:
        """The numbers of the frames that are in use and not hidden."""
        shown: Tensor = self.in_use[~torch.isin(self.in_use, self.hidden)]
        return shown

    @property
    def momentum(self) -> float:
        done = self.done + self.head_start
        return min(self._most_momentum, done / (done + 3))

    def extrapolated(self, image: Tensor) -> Tensor:
        """Return the image, carried on in the direction in which it has been moving."""
        before, self._before = self._before, image
        return image if before is None else _onwards(self.kernels, image, before, self.momentum)

    @property
    def noises(self) -> list[Noise]:
        return [self._known or Noise("gaussian", self.noise)]

    def is_fitted(self, index: int) -> bool:
        return self._known is None

    def begin(self, init: Tensor | None) -> Tensor:
        self._before = None
        return to_planes(self.first_image(None if init is None else as_image(init))[None, None])

    def residual(self, image: Tensor) -> Tensor:
        count = int(self.counts[self.sweep.frames].sum())
        return image.new_tensor([math.sqrt(self.sweep.misfit(*self.lit(as_image(image))) / count)])

    def at_noise_floor(self, image: Tensor, residuals: Tensor) -> Tensor:
        """Return whether the fit is as near as the noise and a real instrument allow."""
        noise = self._known.variance if self._known else self.roughness
        return (residuals.square() <= AT_FLOOR * noise + _MODEL_ERROR**2 * self.intensity).float()

    def withhold(self) -> None:
        self.hidden = self.withheld
        self.take_frames()

    def rejoin(self, image: Tensor) -> None:
        if len(self.withheld):
            self._predicted = self.amplitudes(as_image(image), self.withheld)
        self.hidden = self.withheld[:0]
        self.take_frames()

    def carried(self) -> dict[str, Any] | None:
        own = "in_use", "withheld", "hidden", "_predicted", "done", "_before", *self._carried
        return {name: getattr(self, name) for name in own} if self._carried else None

    def resume(self, carried: dict[str, Any]) -> None:
        vars(self).update(carried)

    def prediction(self) -> Tensor:
        return self._predicted.flatten()[None, None]

    def scored(self, predicted: Tensor, **arrays: Tensor) -> Sample | None:
        """Return the withheld frames as a sample, whose further `arrays` broadcast to them.

        Each frame is one of the sample's groups, or its quarters are if there are few frames.
        """
        readings = self.y[self.withheld.to(self.y.device)]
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
        # Fitted noise would let a weak object under a wrong model pass for an empty field.
        return Sample(**some, may_be_empty=self._known is not None)

    def _measure(self, z: Tensor, state: State, index: int) -> None:
        """Take the place of the kernels' `measure`, with the image for z."""
        z, z1, z2, out = (
            each.view(state.image.shape[2:]) for each in (z, state.z1, state.z2, state.correction)
        )
        # Every pixel counts as a reading of the same strength.
        beta = _reference.beta_for(state.y[:, :1], state).view(())
        image = self.extrapolated(
            _extrinsic(self.kernels, z, z1, z2, beta, state.controls[layout.MU1])
        )
        correction = self.correction(image)
        z1.copy_(image)
        noise = state.scalars[0, layout.NOISE].fill_(self.image_noise())
        v1 = _reference.damped_v1(state)[0]
        share = v1 / (v1 + 2 * noise)
        product(self.kernels, correction, share, out=[out])
        state.partials.zero_()
        # A reading fixes only the modulus, which is half of what there is to know.
        state.partials[0, 0, 0] = share / 2
        state.partials[0, 0, 1].fill_(1)
