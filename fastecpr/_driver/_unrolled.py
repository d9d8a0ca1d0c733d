"""A start and its stages on PyTorch's own operations, so that autograd and a tracer can follow.

The steps are those of every solve, on the reference kernels.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from fastecpr._base._recording import Recorder
from fastecpr._data._frame import Frame
from fastecpr._driver._backends import Backend
from fastecpr._driver._engine import Engine, Problem
from fastecpr._driver._runner import Runner, for_a_moved_image, split_at_restarts
from fastecpr._ec._budget import Budget
from fastecpr._ec._iteration import Iteration
from fastecpr._ec._readings import Readings, energy_and_count, left_by_a_fit
from fastecpr._ec._starts import ProjectionStart
from fastecpr._noise._estimation import Noise
from fastecpr._noise._likelihoods import MERGE_POWERS, NoiseModel, moment_table
from fastecpr._options._stage import Stage
from fastecpr._physics._model import Model
from fastecpr.denoisers._contract import BoundDenoiser, Function
from fastecpr.kernels import _reference, layout
from fastecpr.kernels._formulas import as_rows


class _Readings(Readings):
    """Their noise's variance is a tensor, so that it has a gradient too."""

    def __init__(self, engine: Engine, y: Tensor, model: NoiseModel) -> None:
        super().__init__(engine.transform, engine.state, None)
        rows = [engine.transform.as_row(each, MERGE_POWERS[model])[0] for each in y]
        self._state.y.copy_(torch.stack(rows))
        self._state.tables.copy_(moment_table(model, self._transform.repeats))
        self._state.scalars[:, layout.FLOOR_NOISE] = torch.inf
        self._noises = [Noise(model, torch.nan)] * len(y)
        self._find_power()

    def take_noise(self, variance: Tensor) -> None:
        for column in (layout.NOISE, layout.FLOOR_NOISE):
            self._state.scalars[:, column] = variance / self._transform.repeats

    def residual(self, image: Tensor) -> Tensor:
        return self._transform.misfit(image, self._state.y)[0]

    def variance_left_by(self, start: Tensor) -> Tensor:
        """Return the noise's variance, if `start` is a least-squares fit."""
        state = self._state
        unknowns = state.support.flatten(1).sum(1) * start.shape[1]
        count = energy_and_count(_reference, as_rows(state.y))[1]
        figures = left_by_a_fit(_reference, self.residual(start), self.power, unknowns, count)
        return cast(Tensor, figures[1]) * self._transform.repeats

    def at_noise_floor(self, image: Tensor, residuals: Tensor) -> Tensor:
        return torch.ones_like(residuals)


class _Engine(Engine):
    """New for each pass, since its buffers become a part of that pass's graph."""

    def __init__(self, course: Unrolled, operator: Model, y: Tensor) -> None:
        backend = Backend(y.device, "torch", _reference)
        self.problem = replace(course.problem, operator=operator, backend=backend)
        self.operator, self.kernels, self._course = operator, _reference, course
        self.recorder = self._denoisers_recorder = Recorder(y.device)
        self._allocate(len(y), y.shape[1], y.dtype)
        self.state.support.copy_(self._support)
        self.readings = _Readings(self, y, course.noise_model)

    def load(self, frames: Sequence[Frame]) -> Readings:
        return self.readings

    def iteration_for(self, stage: Stage) -> Iteration:
        state, function = self.state, self._course.denoiser(stage)
        output = torch.zeros_like(state.noisy)

        def run() -> None:
            output.copy_(function(state.noisy.clone(), state.sigma.clone()))

        laplace = self.problem.settings.iteration.posterior != "exact"
        bound = BoundDenoiser(run, output, capturable=False)
        return Iteration(state, self.transform, bound, self.kernels, laplace)


@dataclass(frozen=True)
class Unrolled:
    """Solves batches in the solver's units, with no screening, withheld readings or candidates."""

    problem: Problem
    denoiser: Callable[[Stage], Function]
    noise_model: NoiseModel
    # So many projections make the start. With None they end when the host sees them stall.
    projections: int | None = None

    def __call__(
        self,
        operator: Model,
        y: Tensor,
        variance: Tensor | None,
        init: Tensor | None = None,
        parameters: Sequence[Any] = (),
    ) -> tuple[Tensor, Callable[[], Tensor]]:
        """Return the images' planes, and a function that gives their z as the iteration has it.

        `y` is (frames, channels, *measurement_shape). Without a `variance` the start shows it.
        """
        engine, stages = _Engine(self, operator, y), self.problem.stages
        engine.transform.load(parameters or [None])
        readings, runner = engine.readings, Runner(engine, [], 0, Budget())
        if variance is not None:
            readings.take_noise(variance)
        if init is not None:
            start = readings.begin(init) * engine.state.support[:, None]
            *searches, last = split_at_restarts(stages)
            is_searched = searches and self.problem.needs_search
            stages = tuple(for_a_moved_image(last) if is_searched else last)
        elif engine.transform.has_start:
            start = readings.begin(None)
        else:
            parts = engine.state, engine.transform, _reference, engine.recorder
            projections = ProjectionStart(*parts, self.problem.settings.projections)
            start = projections.unsearched(runner.generator, self.projections).images.clone()
        if variance is None:
            readings.take_noise(readings.variance_left_by(start))
        image = runner.iterate(start, stages).image
        return image, lambda: engine.transform.forward(image)


def saving_copies() -> AbstractContextManager[None]:
    """Return the context of an unrolled solve, whose steps overwrite what autograd has saved."""
    return torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x)
