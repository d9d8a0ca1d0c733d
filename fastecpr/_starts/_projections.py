"""The start by alternating projections."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from fastecpr._base._arrays import mean_where_measured, modulus, where_frames
from fastecpr._base._recording import Recorder, weakly
from fastecpr._options._settings import Projections
from fastecpr._physics._transforms import Transform
from fastecpr._starts._start import Start
from fastecpr.kernels import _interface as at
from fastecpr.kernels._interface import Kernels, State

_PROJECTIONS_PER_CHECK = 4
# The host waits for a GPU only once in so many checks.
_CHECKS_TOGETHER = 10
# Projections stop once a round of them leaves more than this share of the residual. A sparse
# image starts on a plateau, which a lower share would take for the end.
_STALLED = 0.97
# A very sparse one creeps, so they go on at this pace while the residual is over this share of a
# known noise SD, which is about what a least-squares fit leaves.
_CREEPING, _ABOVE_NOISE = 0.999, 0.9
# A complex image whose phase wraps has almost no constant part. Its readings then correlate with a
# constant's by less than this, and the projections would stay on their plateau.
_INFORMATIVE = 0.25
_POWER_ITERATIONS = 80


class ProjectionStart(Start):
    """For operators whose amplitudes leave no false solutions."""

    def __init__(
        self,
        state: State,
        transform: Transform,
        kernels: Kernels,
        recorder: Recorder,
        options: Projections,
    ) -> None:
        self._state = state
        self._transform = transform
        self._kernels = kernels
        self._recorder = recorder
        self._checks_together = 1 if state.y.device.type == "cpu" else _CHECKS_TOGETHER
        self._image = torch.empty_like(state.image)
        self._previous = torch.zeros_like(state.image)
        self._acceleration = options.acceleration
        self._before = torch.empty_like(state.sigma)
        self._moving = torch.empty_like(state.sigma, dtype=torch.bool)
        self._most = options.max_iterations
        self._random = options.random_start
        self._advance = recorder.record(weakly(self.step))

    def step(self) -> None:
        """x = Re A^H (y * phase(A x)), from a little further on, and made feasible."""
        state = self._state
        ahead = torch.lerp(self._previous, state.image, 1 + self._acceleration)
        self._previous.copy_(state.image)
        self._transform.project(ahead, state.y, state.controls, state.noisy)
        self._kernels.accept(ahead.lerp_(state.noisy, 1 + self._acceleration), state)

    def __call__(self, generator: torch.Generator) -> Tensor:
        state = self._state
        call = self._recorder.call
        call("constant", self._begin)
        if self._random:
            draws = torch.rand(
                state.image.shape[1:], generator=generator, dtype=torch.float32, device="cpu"
            )
            state.image.mul_(2 * draws.to(state.image))
        if not state.nonnegative:
            self._start_complex(generator)
        call("at rest", lambda: self._previous.copy_(state.image))
        together = _PROJECTIONS_PER_CHECK * self._checks_together
        for done in range(0, self._most, together):
            count = min(together, self._most - done)
            moving = call(("projections", count), functools.partial(self._project, count))
            if not self._recorder.download([moving])[0].any():
                break
        return call("projected", self._image.clone)

    def _begin(self) -> None:
        state = self._state
        state.controls.zero_()
        state.image.copy_(state.support[:, None] / 2)
        self._before.fill_(math.inf)
        self._moving.fill_(True)

    def _project(self, count: int) -> Tensor:
        """Returns 1 for each frame that has not stalled."""
        state = self._state
        for done in range(0, count, _PROJECTIONS_PER_CHECK):
            for _ in range(min(_PROJECTIONS_PER_CHECK, count - done)):
                self._advance()
            # A frame keeps the image at which it stalled, whatever its neighbours still need.
            self._image.copy_(where_frames(self._moving, state.image, self._image))
            now = self._transform.misfit(self._image, state.y)[0]
            on_plateau = now.square() > _ABOVE_NOISE**2 * state.scalars[:, at.FLOOR_NOISE]
            self._moving &= now < torch.where(on_plateau, _CREEPING, _STALLED) * self._before
            self._before.copy_(now)
        return self._moving.float()

    def _start_complex(self, generator: torch.Generator) -> None:
        """Leave the real images, which real codes would keep to; go further if that is no help."""
        state = self._state
        shape = state.image.shape[1:]
        draws = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        state.image.addcmul_(draws.to(state.image), state.support[:, None], value=0.02)
        y = state.y
        readings, expected = (
            values - mean_where_measured(values, y)[:, None]
            for values in (y, modulus(self._transform.forward(state.image)))
        )
        spreads = mean_where_measured(readings.square(), y) * mean_where_measured(
            expected.square(), y
        )
        informative = mean_where_measured(readings * expected, y) > _INFORMATIVE * spreads.sqrt()
        if not informative.all():
            state.image.copy_(where_frames(informative, state.image, self._spectral(state.image)))

    def _spectral(self, image: Tensor) -> Tensor:
        """The image that puts most light on the strong readings, by the power method."""
        state = self._state
        power = state.y.square() / mean_where_measured(state.y.square(), state.y)[:, None]
        weights = torch.where(state.y >= 0, power / (power + 0.5), 0.5)
        for _ in range(_POWER_ITERATIONS):
            z = self._transform.forward(image).mul_(weights)
            self._transform.adjoint(z, state.controls, state.noisy)
            image = state.noisy * state.support[:, None]
            image /= image.square().mean(tuple(range(1, image.ndim)), keepdim=True).sqrt() + 1e-30
        return image
