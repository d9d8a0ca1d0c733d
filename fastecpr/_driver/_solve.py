"""The course of one solve: checked frames, a start, EC iterations, and a verdict."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from fastecpr._data._frame import Frame
from fastecpr._driver._courses import from_init, from_scratch
from fastecpr._driver._engine import Engine
from fastecpr._driver._runner import Run, Runner
from fastecpr._driver._tally import Tally
from fastecpr._driver._verdict import Outcome, judge


def solve(engine: Engine, frames: Sequence[Frame], seed: int, tally: Tally) -> list[Outcome]:
    """Solve as many frames as the engine holds."""

    def attempt(start_and_iterate: Callable[[Runner], list[Run]]) -> list[Outcome]:
        runner = Runner(engine, frames, seed, tally)
        return judge(runner, start_and_iterate(runner))

    if frames[0].init is None:
        return attempt(from_scratch)
    warm = attempt(from_init)
    if tally.stopped or all(outcome.converged for outcome in warm):
        return warm
    # The scene may have changed, and a stale start must not give a stale image.
    return list(map(_better, warm, attempt(from_scratch)))


def resume(engine: Engine, frame: Frame, seed: int, tally: Tally) -> Outcome:
    """Go on from the frame's `init`, which is its own image under a model that has changed."""
    runner = Runner(engine, [frame], seed, tally)
    return judge(runner, from_init(runner))[0]


def _better(warm: Outcome, cold: Outcome) -> Outcome:
    if warm.converged:
        return warm
    keep_warm = not warm.diverged and (cold.diverged or warm.residual < cold.residual)
    return replace(warm, denoiser_calls=cold.denoiser_calls) if keep_warm else cold
