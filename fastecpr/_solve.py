"""The course of one solve on an engine: start, stages, and the choice among runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._channel import Channel
from fastecpr._engine import Engine
from fastecpr._iteration import EM_CALLS
from fastecpr._measurement import Frame
from fastecpr._noise import Noise
from fastecpr._operators import CDP
from fastecpr._schedule import first_sigma_gain
from fastecpr._settings import Stage
from fastecpr._shrinkwrap import outline
from fastecpr._transforms import mean_where_measured, residual
from fastecpr.kernels import _interface as at

# Told the iterations done, those planned, and the current images; true stops the solve.
Watcher = Callable[[int, int, Tensor], bool]

_PILOTS, _PILOT_ITERATIONS = 3, 3
# Residuals as shares of an all-zero image's. A run has diverged if it ends far worse than it
# started and above the first of these, or above the second in any case.
_DIVERGED = 0.25, 0.9
_EXACT = 1e-4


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
    spread: Tensor | None = None


class _Run(NamedTuple):
    start: Tensor
    image: Tensor
    support: Tensor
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
        self._needs_pilots = isinstance(engine.operator, CDP) and frames[0].noise is None
        key = torch.randint(1 << 31, (), generator=self._generator, device="cpu")
        self._state.random.zero_()[:, 0] = int(key)
        support = engine.operator._support
        self._state.support[:] = 1 if support is None else support.to(self._state.support)

    def cold(self) -> list[Outcome]:
        engine, runs = self._engine, list[_Run]()
        stages = self._with_pilots(engine.stages)
        self._planned += engine.runs * sum(stage.iterations for stage in stages)
        while len(runs) < engine.runs and not self.stopped:
            runs.append(self._run(engine.start(self._generator), stages))
        return self._outcomes(runs)

    def warm(self, init: Tensor) -> list[Outcome]:
        """Only the stages from the last restart on: the earlier ones search for the image."""
        stages = self._engine.stages
        first = max(index for index, stage in enumerate(stages) if stage.restarts)
        stages = self._with_pilots(stages[first:])
        self._planned += sum(stage.iterations for stage in stages)
        if self._engine.finds_support:
            self._state.support.copy_(outline(init.amax(1)))
        return self._outcomes([self._run(init * self._state.support[:, None], stages)])

    def _with_pilots(self, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        """CDP's noise shows only against a prediction, and each fit makes the next one better."""
        if not self._needs_pilots:
            return stages
        pilot = stages[0].replace(iterations=_PILOT_ITERATIONS, averaged=1, em_iterations=0)
        return pilot, *[pilot.replace(heat=0, residual_heat=0)] * (_PILOTS - 1), *stages

    def _residual(self, image: Tensor) -> Tensor:
        return residual(self._engine.transform, image, self._state.y)

    def _run(self, start: Tensor, stages: Sequence[Stage]) -> _Run:
        image, start_misfit = start, self._residual(start)
        self._channel.fit_to_residual(start_misfit)
        for index, stage in enumerate(stages):
            if index:
                self._channel.fit_to_prediction()
            if stage.restarts:
                misfit = self._residual(image) if index else start_misfit
                heat = stage.heat * self._contrast(image) + stage.residual_heat * misfit
                self._engine.iteration.restart(image, heat)
            image = self._stage(stage)
            if self.stopped:
                break
        y, misfit = self._state.y, self._residual(image)
        size = mean_where_measured(y.square(), y).sqrt()
        # On noise-free data the start can be exact, and then a denoiser only adds its bias.
        exact = (start_misfit < _EXACT * size) & (3 * start_misfit < misfit)
        image = torch.where(exact.view(-1, 1, 1, 1), start, image)
        misfit = torch.where(exact, start_misfit, misfit)
        converged = self._channel.at_noise_floor(misfit)
        # Written so that a residual that is not a number fails too.
        sound = converged | (misfit < (3 * start_misfit).clamp(*(s * size for s in _DIVERGED)))
        support = self._state.support > 0
        return _Run(start, image, support, torch.where(sound, misfit, torch.inf), converged)

    def _contrast(self, image: Tensor) -> Tensor:
        """The SD of each image within its support, or less if little of it shows in the data.

        A small object, or a beamstop, leaves weak readings, whose phases more noise would erase.
        """
        inside, y = self._state.support[:, None], self._state.y
        area = inside.sum((2, 3), keepdim=True)
        mean = image.sum((2, 3), keepdim=True) / area
        variance = (((image - mean) * inside).square() / area).sum((2, 3)).mean(1)
        return torch.minimum(variance, 4 * mean_where_measured(y.square(), y)).sqrt()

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
        """For each frame, the run that fits best."""
        least, best = torch.stack([run.residual for run in runs]).cpu().min(0)
        diverged, starts = least.isinf().tolist(), [run.start.nan_to_num(0, 0, 0) for run in runs]
        if any(diverged):
            least = torch.where(least.isinf(), self._residual(starts[0]).cpu(), least)
        return [
            Outcome(
                image=(starts[0] if diverged[frame] else runs[winner].image)[frame],
                start=starts[winner][frame],
                support=runs[winner].support[frame],
                residual=float(least[frame]),
                noise=self._channel.noises[frame],
                calls=self._calls,
                converged=bool(runs[winner].converged[frame]),
                diverged=diverged[frame],
            )
            for frame, winner in enumerate(best.tolist())
        ]
