"""The course of one solve: checked frames, a start, EC iterations, and a verdict."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from fastecpr._base._threads import side_by_side
from fastecpr._data._frame import Frame
from fastecpr._driver._engine import Engine
from fastecpr._driver._outcome import Outcome, judge
from fastecpr._driver._problem import Problem
from fastecpr._driver._runner import Run, Runner
from fastecpr._driver._tally import Tally
from fastecpr._options._stage import Stage


class Searched:
    """An experiment whose amplitudes have false solutions, which one run does not rule out."""

    def search(self, runner: Runner) -> list[Run]:
        """The runs of a solve that has no `init`."""
        raise NotImplementedError


def split_at_restarts(stages: Sequence[Stage]) -> list[list[Stage]]:
    runs: list[list[Stage]] = []
    for stage in stages:
        if stage.restarts:
            runs.append([])
        runs[-1].append(stage)
    return runs


def for_a_moved_image(stages: Sequence[Stage]) -> list[Stage]:
    """A drift, or a change of the model, shows only faintly in OSF's readings, so takes longer."""
    return [stage.replace(iterations=2 * stage.iterations) for stage in stages]


def _from_scratch(runner: Runner) -> list[Run]:
    problem = runner.engine.problem
    if problem.needs_search:
        return cast(Searched, problem.operator).search(runner)
    runner.tally.plan(problem.stages)
    return [runner.iterate(runner.start(), problem.stages)]


def _from_init(runner: Runner, stages: Sequence[Stage] = ()) -> list[Run]:
    """Only the stages from the last restart on: the earlier ones search for the image."""
    engine = runner.engine
    state = engine.state
    init = torch.stack([frame.init for frame in runner.frames if frame.init is not None])
    engine.recorder.upload(state.image, init)
    *searches, last = split_at_restarts(stages or engine.problem.stages)
    if searches and engine.problem.needs_search:
        last = for_a_moved_image(last)
    runner.tally.plan(last)
    runner.withhold()
    for support, frame in zip(engine.state.support, runner.frames, strict=True):
        if frame.support is not None:
            support.copy_(frame.support)
    start = runner.call("init", lambda: runner.readings.begin(state.image) * state.support[:, None])
    return [runner.iterate(start, last)]


def solve(
    engine: Engine, frames: Sequence[Frame], seed: int, tally: Tally, checks: bool = True
) -> list[Outcome]:
    """Solve as many frames as the engine holds."""

    def attempt(start_and_iterate: Callable[[Runner], list[Run]]) -> list[Outcome]:
        runner = Runner(engine, frames, seed, tally, checks)
        return judge(runner, start_and_iterate(runner))

    if frames[0].init is None:
        return attempt(_from_scratch)
    warm = attempt(_from_init)
    if tally.stopped or all(outcome.converged for outcome in warm):
        return warm
    # The scene may have changed, and a stale start must not give a stale image.
    return list(map(_better, warm, attempt(_from_scratch)))


def _better(warm: Outcome, cold: Outcome) -> Outcome:
    if warm.converged:
        return warm
    keep_warm = not warm.diverged and (cold.diverged or warm.residual < cold.residual)
    return replace(warm, denoiser_calls=cold.denoiser_calls) if keep_warm else cold


@dataclass(frozen=True)
class Session:
    """The further solves that an experiment may ask for, while it works on one frame."""

    problem: Problem
    # The frame as it was before any solve.
    first: Frame
    seed: int
    tally: Tally
    # Gives an engine for that frame alone, with so many threads if they are stated.
    lend: Callable[..., AbstractContextManager[Engine]]
    noise_is_given: bool
    # How many solves may run side by side.
    workers: int = 1

    def solve(self, frame: Frame, reseed: int = 0, checks: bool = True) -> Outcome:
        with self.lend(frame) as engine:
            return solve(engine, [frame], self.seed + reseed, self.tally, checks)[0]

    def solve_all(self, frames: Iterable[Frame]) -> Iterator[Outcome]:
        """As a batch is solved, one to a thread; but only so many are made and held at a time."""

        def alone(frame: Frame) -> tuple[Outcome, int]:
            with self.problem.backend.in_use(), self.lend(frame, 1) as engine:
                return solve(engine, [frame], self.seed, tally := Tally())[0], tally.calls

        frames = iter(frames)
        while not self.tally.stopped and (some := list(itertools.islice(frames, self.workers))):
            if len(some) == 1:
                yield self.solve(some[0])
                continue
            for outcome, calls in side_by_side(alone, some, len(some)):
                self.tally.calls += calls
                yield outcome

    def resume(self, frame: Frame, before: Outcome, stages: Sequence[Stage] = ()) -> Outcome:
        """Go on from an outcome, under a model that has changed; by default as from an `init`.

        Its image has seen all the readings, so none could judge it now, and its score stands.
        """
        frame = replace(frame, init=before.image)
        with self.lend(frame) as engine:
            runner = Runner(engine, [frame], self.seed, self.tally)
            (outcome,) = judge(runner, _from_init(runner, stages))
        outcome = replace(outcome, start=before.start, rivals=before.rivals, score=before.score)
        return replace(outcome, converged=outcome.converged and outcome.predicts)

    def rehearse(self, frame: Frame, iterations: int | None = None) -> Outcome:
        """A solve that is not shown to a callback, nor counted. The frame should be small.

        With `iterations`, it has only so many of the first stage.
        """
        with self.lend(frame) as engine:
            runner = Runner(engine, [frame], self.seed, Tally(), checks=True)
            stages = engine.problem.stages
            stages = (stages[0].replace(iterations=iterations),) if iterations else stages
            return judge(runner, [runner.iterate(runner.start(), stages)])[0]

    def trial(self, frame: Frame, iterations: int) -> tuple[Tensor, float]:
        """The image and the residual after so many iterations of the first stage."""
        with self.lend(frame) as engine:
            runner = Runner(engine, [frame], self.seed, Tally())
            first = engine.problem.stages[0].replace(iterations=iterations)
            run = runner.iterate(runner.start(), [first])
            image, residual = runner.beside_frames([run.image[0], run.residual[0]])
        return image, float(residual)


class Calibrating:
    """An experiment that corrects its own model by further solves."""

    def before_solve(self, frame: Frame, session: Session) -> Frame:
        """The frame, with whatever is found by trials."""
        return frame

    def after_solve(self, outcome: Outcome, session: Session) -> Outcome:
        """The outcome once the model has settled, with what the experiment makes of it."""
        return outcome
