"""The images from which the iteration starts, where the experiment has no start of its own."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import mean_where_measured, modulus, where_frames
from fastecpr._base._recording import Recorder
from fastecpr._data._frame import Frame
from fastecpr._ec._budget import Budget
from fastecpr._ec._readings import energy_and_count
from fastecpr._options._settings import Projections
from fastecpr._physics._model import Transform
from fastecpr.kernels import layout
from fastecpr.kernels._formulas import Term, as_rows, chosen, formula, product, where
from fastecpr.kernels._interface import Kernels, State

_PROJECTIONS_PER_CHECK = 4
# The host waits for a GPU only once in so many checks, which are enough for most frames.
_CHECKS_TOGETHER = 4
# Projections stop once a round of them leaves more than this share of the residual. A sparse
# image starts on a plateau, which a lower share would take for the end.
_STALLED = 0.97
# A very sparse one creeps, so they go on at this pace while the residual is over this share of a
# known noise SD. That is about what a least-squares fit leaves, and enough unless it is far off.
_CREEPING, _ABOVE_NOISE = 0.999, 0.9
# A complex image whose phase wraps has almost no constant part. Its readings then correlate with a
# constant's by less than this, and the projections would stay on their plateau.
_INFORMATIVE = 0.25
_POWER_ITERATIONS = 80
# A real image may be very sparse if its residual is above this share of the RMS of y, and if its
# readings correlate with a constant's by less than the second.
_FAR, _NOT_SPARSE = 0.3, 0.05
_THRESHOLDED = 40
# A search takes so many reflections, which forget a share of the past misfit that grows between
# these, so that the first ones explore and the last ones settle.
_REFLECTIONS, _RELAXATION = 300, (0.05, 0.45)


class Rivals(NamedTuple):
    """A frame's images (runs, planes, h, w) from independent starts, the best first."""

    images: Tensor
    # The size of the detector that they are for.
    detector: tuple[int, ...]


class Started(NamedTuple):
    """The first images, which the next start may overwrite, and what a search has found."""

    images: Tensor
    rivals: Sequence[Rivals] = ()
    # The SDs of a blur by partial coherence, in pixels of y.
    blur: tuple[float, ...] | None = None


class Start:
    """Makes images (frames, planes, H, W) from the measurements in the state."""

    def __call__(self, frame: Frame, generator: torch.Generator, budget: Budget) -> Started:
        """`frame` is the first in the state; one with a centre or a blur of its own is alone."""
        raise NotImplementedError

    def exact_fit(self, frame: Frame, image: Tensor) -> tuple[Tensor, Tensor] | None:
        """Images near `image` that fit noise-free data with no prior, if there is a way to them.

        With them comes, for each frame, the share of any noise's power that they cannot fit.
        """
        return None


class AdjointStart(Start):
    """The multiple of Re A^H y that fits y best."""

    def __init__(self, state: State, transform: Transform, readings: Tensor) -> None:
        self._state = state
        self._transform = transform
        self._readings = readings

    def __call__(self, frame: Frame, generator: torch.Generator, budget: Budget) -> Started:
        state = self._state
        self._transform.adjoint(self._readings, state.controls.zero_(), state.noisy)
        image = (state.noisy.clamp(min=0) if state.nonnegative else state.noisy) * state.support[
            :, None
        ]
        z = torch.where(state.y >= 0, self._transform.forward(image), 0)
        gain = (z.conj() * self._readings).real.sum(1) / z.abs().square().sum(1).clamp(min=1e-30)
        return Started(image * gain.clamp(min=0).view(-1, *[1] * (image.ndim - 1)))


def _rms(images: Tensor) -> Tensor:
    return images.square().mean(tuple(range(1, images.ndim)), keepdim=True).sqrt()


@formula
def _beyond(first: Term, second: Term, share: Term) -> Term:
    return second + share * (second - first)


@formula
def _levels(energy: Term, count: Term, variance: Term, infinite: Term) -> tuple[Term, ...]:
    """Return the residuals that are far off, on a plateau, and low enough to stop at."""
    far, plateau = _FAR * (energy / count).sqrt(), _ABOVE_NOISE * variance.sqrt()
    return far, plateau, where(variance < infinite, plateau.at_most(far), 0)


@formula
def _checked(
    moving: Term, before: Term, now: Term, far: Term, plateau: Term, enough: Term
) -> tuple[Term, Term, Term]:
    """Return 1 if the projections are still moving, their residual, and 1 if that is far off."""
    is_falling = now < where(now > plateau, _CREEPING, _STALLED) * before
    return where(is_falling, where(now > enough, moving, 0), 0), now, where(now > far, 1, 0)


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
        self._image = torch.zeros_like(state.image)
        self._previous = torch.zeros_like(state.image)
        self._acceleration = options.acceleration
        self._residual = torch.empty_like(state.sigma)
        # For each frame: 1 if it has not stalled, and 1 if it is far from its readings.
        self._flags = state.sigma.new_zeros(2, len(state.sigma))
        self._moving, self._is_far = self._flags[0], self._flags[1]
        self._levels = [torch.empty_like(state.sigma) for _ in range(3)]
        self._most = options.max_iterations
        self._random = options.random_start
        self._advance()

    def _advance(self) -> None:
        self._recorder.run("projection", self.step)

    def step(self) -> None:
        """x = Re A^H (y * phase(A x)), from a little further on, and made feasible."""
        state, kernels, share = self._state, self._kernels, self._acceleration
        extrapolated = _beyond(kernels, self._previous, state.image, share)
        self._previous.copy_(state.image)
        self._transform.project(extrapolated, state.y, state.controls, state.noisy)
        _beyond(kernels, extrapolated, state.noisy, share, out=[extrapolated])
        kernels.accept(extrapolated, state)

    def __call__(self, frame: Frame, generator: torch.Generator, budget: Budget) -> Started:
        self._first_image(generator)
        if frame.searches:
            self._search(generator, budget)
        return self._stalled()

    def unsearched(self, generator: torch.Generator, count: int | None) -> Started:
        """Return the usual start, or else that of `count` projections, which read no value."""
        self._first_image(generator, may_read=count is None)
        if count is None:
            return self._stalled()
        self._project(True, count)
        return Started(self._image)

    def _first_image(self, generator: torch.Generator, may_read: bool = True) -> None:
        state = self._state
        self._recorder.run("constant", self._begin)
        if self._random:
            draws = torch.rand(
                state.image.shape[1:], generator=generator, dtype=torch.float32, device="cpu"
            )
            state.image.mul_(2 * draws.to(state.image))
        if not state.nonnegative:
            self._start_complex(generator, may_read)

    def _stalled(self) -> Started:
        image, is_far = self._descend()
        may_be_sparse = is_far and self._state.nonnegative and not self._random
        return Started(self._or_sparse(image.clone()) if may_be_sparse else image)

    def _begin(self) -> None:
        state = self._state
        state.controls.zero_()
        state.image.copy_(product(self._kernels, state.support[:, None], 0.5))
        energy, _ = energy_and_count(self._kernels, as_rows(state.y))
        # The variance is infinite where the noise is not known.
        known = state.y.shape[1], state.scalars[:, layout.FLOOR_NOISE], math.inf
        _levels(self._kernels, energy, *known, out=self._levels)

    def _search(self, generator: torch.Generator, budget: Budget) -> None:
        """Leave a stall by relaxed averaged alternating reflections (Luke 2005), from noise."""
        state, transform = self._state, self._transform
        draws = torch.rand(state.image.shape[1:], generator=generator, device="cpu")
        z = transform.forward(draws.to(state.image) * state.support[:, None]).clone()
        for done, share in enumerate(np.geomspace(*_RELAXATION, budget.shorter(_REFLECTIONS))):
            self._kernels.project_modulus((fitted := z.clone())[:, None], state.y)
            transform.adjoint(2 * fitted - z, state.controls, state.noisy)
            self._kernels.accept(state.noisy, state)
            z.sub_(fitted).add_(transform.forward(state.image)).lerp_(fitted, float(share))
            if done % _THRESHOLDED == 0:
                budget.report("search")
            if budget.is_over:
                break

    def _from_rest(self) -> None:
        self._previous.copy_(self._state.image)
        self._residual.fill_(math.inf)
        self._moving.fill_(1)

    def _descend(self) -> tuple[Tensor, bool]:
        """The images at which the projections stall, and whether any is far from its readings."""
        recorder, together = self._recorder, _PROJECTIONS_PER_CHECK * self._checks_together
        for done in range(0, self._most, together):
            plan = not done, min(together, self._most - done)
            recorder.run(("projections", plan), functools.partial(self._project, *plan))
            moving, is_far = map(any, recorder.download([self._flags])[0].tolist())
            if not moving:
                break
        return self._image, is_far

    def _or_sparse(self, image: Tensor) -> Tensor:
        """A very sparse image is too unlike a constant to be reached from one without a push."""
        state = self._state
        residual = self._residual.clone()
        self._begin()
        is_sparse = (residual > self._levels[0]) & ~self._correlates(_NOT_SPARSE)
        if not is_sparse.any():
            return image
        for done in range(_PROJECTIONS_PER_CHECK + _THRESHOLDED):
            self._previous.copy_(state.image)
            self._advance()
            if done >= _PROJECTIONS_PER_CHECK:
                state.image.sub_(_rms(state.image)).clamp_(min=0)
        other = self._descend()[0]
        return where_frames(is_sparse & (self._residual < residual), other, image)

    def _project(self, is_first: bool, count: int) -> None:
        state, kernels = self._state, self._kernels
        if is_first:
            self._from_rest()
        for done in range(0, count, _PROJECTIONS_PER_CHECK):
            for _ in range(min(_PROJECTIONS_PER_CHECK, count - done)):
                self._advance()
            # A frame keeps the image at which it stalled, whatever its neighbours still need.
            rows = [as_rows(each) for each in (self._moving, state.image, self._image)]
            chosen(kernels, *rows, out=rows[-1:])
            now, out = (
                self._transform.misfit(self._image, state.y)[0],
                [self._moving, self._residual],
            )
            _checked(kernels, *out, now, *self._levels, out=[*out, self._is_far])

    def _start_complex(self, generator: torch.Generator, may_read: bool) -> None:
        """Leave the real images, which real codes would keep to; go further if that is no help."""
        state = self._state
        shape = state.image.shape[1:]
        draws = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        state.image.addcmul_(draws.to(state.image), state.support[:, None], value=0.02)
        if may_read and not (informative := self._correlates(_INFORMATIVE)).all():
            state.image.copy_(where_frames(informative, state.image, self._spectral(state.image)))

    def _correlates(self, least: float) -> Tensor:
        """Whether each frame's readings do so with those of its present image."""
        state = self._state
        y = state.y
        readings, expected = (
            values - mean_where_measured(values, y)[:, None]
            for values in (y, modulus(self._transform.forward(state.image)))
        )
        spreads = mean_where_measured(readings.square(), y) * mean_where_measured(
            expected.square(), y
        )
        return mean_where_measured(readings * expected, y) > least * spreads.sqrt()

    def _spectral(self, image: Tensor) -> Tensor:
        """The image that puts most light on the strong readings, by the power method."""
        state = self._state
        power = state.y.square() / mean_where_measured(state.y.square(), state.y)[:, None]
        weights = torch.where(state.y >= 0, power / (power + 0.5), 0.5)
        for _ in range(_POWER_ITERATIONS):
            z = self._transform.forward(image).mul_(weights)
            # Or else whatever A does not measure would be kept, and outgrow the rest.
            for buffer in self._transform.memory:
                buffer.zero_()
            self._transform.adjoint(z, state.controls, state.noisy)
            image = state.noisy * state.support[:, None]
            image /= _rms(image) + 1e-30
        return image
