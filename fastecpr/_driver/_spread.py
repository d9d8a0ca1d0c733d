"""How far to trust each pixel: solve fresh measurements of the result, and compare."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from fastecpr._data._measurement import Frame
from fastecpr._driver._engine import Engine
from fastecpr._driver._problem import Problem
from fastecpr._driver._solve import solve
from fastecpr._driver._tally import Tally
from fastecpr._driver._verdict import Outcome
from fastecpr._noise._drawing import add_noise, sample


def _remeasure(problem: Problem, frame: Frame, outcome: Outcome, seed: int) -> Frame:
    measured = frame.y >= 0
    z = problem.operator.predict(outcome.image.cpu().double())
    if problem.channel is None:
        y = torch.from_numpy(add_noise(z.abs().numpy(), outcome.noise, np.random.default_rng(seed)))
    else:
        y = sample(problem.channel, z * frame.scale, seed) / frame.scale
    signed = None if frame.signed is None else torch.where(measured, y.to(frame.signed), 0)
    y = torch.where(measured, y.abs().to(frame.y), -1)
    return Frame(y, outcome.noise, None, frame.scale, signed)


def with_spread(
    engine: Engine, frames: Sequence[Frame], outcomes: Sequence[Outcome], runs: int, seed: int
) -> list[Outcome]:
    """A parametric bootstrap. Other seeds alone would not do: with CDP they all give one image."""
    problem = engine.problem
    calls = 0
    squares = [torch.zeros_like(outcome.image) for outcome in outcomes]
    for run_seed in np.random.default_rng(seed).integers(1 << 62, size=runs).tolist():
        pairs = zip(frames, outcomes, strict=True)
        again = solve(
            engine, [_remeasure(problem, *pair, run_seed) for pair in pairs], run_seed, Tally()
        )
        calls += again[0].denoiser_calls
        for total, first, other in zip(squares, outcomes, again, strict=True):
            image = other.image
            if problem.phaseless:
                image = problem.operator.align(image, first.image)
            total += (image - first.image).square()
    return [
        replace(
            outcome, spread=(total / runs).sqrt(), denoiser_calls=outcome.denoiser_calls + calls
        )
        for outcome, total in zip(outcomes, squares, strict=True)
    ]
