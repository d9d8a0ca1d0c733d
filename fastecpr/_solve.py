"""The course of one solve on an engine: start, stages, and the choice among runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._align import align
from fastecpr._channel import Channel
from fastecpr._engine import Engine
from fastecpr._iteration import EM_CALLS
from fastecpr._measurement import Frame
from fastecpr._noise import Noise
from fastecpr._schedule import first_sigma_gain
from fastecpr._settings import Stage
from fastecpr._shrinkwrap import outline
from fastecpr._transforms import mean_where_measured, residual
from fastecpr.kernels import _interface as at

# Told the iterations done, those planned, and the current images; true stops the solve.
Watcher = Callable[[int, int, Tensor], bool]


@dataclass(frozen=True)
class Outcome:
    """What became of one frame, in the solver's units."""

    image: Tensor
    start: Tensor
    support: Tensor
    residual: float
    noise: Noise
    calls: int
    converged: bool
    diverged: bool


class _Run(NamedTuple):
    start: Tensor
    image: Tensor
    # Infinite for a frame that diverged.
    residual: Tensor
    converged: Tensor


def solve(
    engine: Engine, frames: Sequence[Frame], seed: int, watcher: Watcher | None
) -> list[Outcome]:
    """Solve as many frames as the engine holds. All draw the same random numbers."""
    if frames[0].init is None:
        return _Solve(engine, frames, seed, watcher).cold()
    attempt = _Solve(engine, frames, seed, watcher)
    warm = attempt.warm(torch.stack([frame.init for frame in frames if frame.init is not None]))
    if attempt.stopped or all(outcome.converged for outcome in warm):
        return warm
    # The scene may have changed, and a stale start must not give a stale image.
    cold = _Solve(engine, frames, seed, watcher, attempt.done, warm[0].calls).cold()
    return [
        old if old.converged else _better(old, new) for old, new in zip(warm, cold, strict=True)
    ]


def _better(warm: Outcome, cold: Outcome) -> Outcome:
    keep_warm = not warm.diverged and (cold.diverged or warm.residual < cold.residual)
    return replace(warm, calls=cold.calls) if keep_warm else cold


class _Solve:
    def __init__(
        self,
        engine: Engine,
        frames: Sequence[Frame],
        seed: int,
        watcher: Watcher | None,
        done: int = 0,
        calls: int = 0,
    ) -> None:
        self._engine, self._state, self._watcher = engine, engine.state, watcher
        self.done, self._planned, self._calls, self.stopped = done, done, calls, False
        self._generator = torch.Generator().manual_seed(seed)
        self._channel = Channel(engine, frames)
        key = torch.randint(1 << 31, (), generator=self._generator, device="cpu")
        self._state.random.zero_()[:, 0] = int(key)
        support = engine.operator._support
        self._state.support[:] = 1 if support is None else support.to(self._state.support)

    def cold(self) -> list[Outcome]:
        engine, runs = self._engine, list[_Run]()
        self._planned += engine.runs * sum(stage.iterations for stage in engine.stages)
        while len(runs) < engine.runs and not self.stopped:
            # A support once found is kept, so that all runs solve the same problem.
            reuse = runs and engine.finds_support
            runs.append(self._run(runs[0].start if reuse else engine.start(self._generator), 0))
        return self._outcomes(runs)

    def warm(self, init: Tensor) -> list[Outcome]:
        """Only the stages from the last restart on: the earlier ones search for the image."""
        stages = self._engine.stages
        first = max(index for index, stage in enumerate(stages) if stage.restarts)
        self._planned += sum(stage.iterations for stage in stages[first:])
        if self._engine.finds_support:
            self._state.support.copy_(outline(init.amax(1)))
        return self._outcomes([self._run(init * self._state.support[:, None], first)])

    def _residual(self, image: Tensor) -> Tensor:
        return residual(self._engine.transform, image, self._state.y)

    def _run(self, start: Tensor, first_stage: int) -> _Run:
        image, misfit = start, self._residual(start)
        self._channel.fit_to_residual(misfit)
        for index, stage in enumerate(self._engine.stages[first_stage:]):
            if index:
                self._channel.fit_to_prediction()
            if stage.restarts:
                misfit = self._residual(image) if index else misfit
                heat = stage.heat * self._contrast(image) + stage.residual_heat * misfit
                self._engine.iteration.restart(image, heat)
            image = self._stage(stage)
            if self.stopped:
                break
        y, misfit = self._state.y, self._residual(image)
        # Worse than an all-zero image, or not a number.
        sound = misfit.square() <= mean_where_measured(y.square(), y) * 1.001
        misfit = torch.where(sound, misfit, torch.inf)
        return _Run(start, image, misfit, self._channel.at_noise_floor(misfit))

    def _contrast(self, image: Tensor) -> Tensor:
        """The SD of each image within its support."""
        inside = self._state.support[:, None]
        area = inside.sum((2, 3), keepdim=True)
        mean = image.sum((2, 3), keepdim=True) / area
        return (((image - mean) * inside).square() / area).sum((2, 3)).mean(1).sqrt()

    def _stage(self, stage: Stage) -> Tensor:
        engine, state = self._engine, self._state
        gain = first_sigma_gain(stage, engine.transform.noise_share)
        state.sigma.copy_(gain * state.scalars[:, at.V2].sqrt())
        state.average.zero_()
        for index, controls in enumerate(engine.controls_for(stage, self.done)):
            state.controls.copy_(controls)
            if index < stage.em_iterations:
                engine.iteration.tune_variance(self._generator)
                self._calls += EM_CALLS
            engine.iterate()
            self._calls += 1
            self.done += 1
            if self._watcher and self._watcher(self.done, self._planned, state.image):
                self.stopped = True
                return state.image.clone()
        return state.average.clone()

    def _outcomes(self, runs: list[_Run]) -> list[Outcome]:
        """For each frame, the mean of the runs that fit about as well as the best."""
        residuals = torch.stack([run.residual for run in runs]).cpu()
        least, best = residuals.min(0)
        near = residuals <= least * (1 + self._engine.settings.run_tolerance)
        images = []
        for frame, winner in enumerate(best.tolist()):
            image = runs[winner].image[frame]
            others = [r for i, r in enumerate(runs) if i != winner and near[i, frame]]
            if least[frame].isinf():
                image = runs[0].start[frame].nan_to_num(0, 0, 0)
            elif others:
                aligned = [align(run.image[frame], image) for run in others]
                image = torch.stack([image, *aligned]).mean(0) * self._state.support[frame]
            images.append(image)
        alone = len(runs) == 1 and bool(least.isfinite().all())
        final = least if alone else self._residual(torch.stack(images))
        return [
            Outcome(
                image=images[frame],
                start=runs[winner].start[frame].nan_to_num(0, 0, 0),
                support=self._state.support[frame] > 0,
                residual=float(final[frame]),
                noise=self._channel.noises[frame],
                calls=self._calls,
                converged=bool(runs[winner].converged[frame]),
                diverged=bool(least[frame].isinf()),
            )
            for frame, winner in enumerate(best.tolist())
        ]
