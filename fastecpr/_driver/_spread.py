"""How far to trust each pixel: solve fresh measurements of the result, and compare."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from fastecpr._data._frame import Frame
from fastecpr._driver._engine import Engine
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._problem import Problem
from fastecpr._driver._solve import solve
from fastecpr._driver._tally import Tally
from fastecpr._noise._drawing import add_noise, sample


def _remeasure(problem: Problem, outcome: Outcome, seed: int) -> Frame:
    """The same frame with fresh readings of the outcome's image, by an ideal detector."""
    frame = outcome.frame
    source = frame.source
    measured = frame.y >= 0
    z = frame.model.predict(frame.model.cropped(outcome.image).cpu().double(), frame.offset)
    if problem.channel is None:
        y = torch.from_numpy(add_noise(z.abs().numpy(), outcome.noise, np.random.default_rng(seed)))
    else:
        y = sample(problem.channel, z * source.scale, seed) / source.scale
    if source.signed is not None:
        source = replace(source, signed=torch.where(measured, y.to(source.signed), 0))
    y = torch.where(measured, y.abs().to(frame.y), frame.y)
    return replace(
        frame, source=source, y=y, noise=outcome.noise, init=None, support=None, stray=None
    )


def with_spread(engine: Engine, outcome: Outcome, runs: int, seed: int) -> Outcome:
    """A parametric bootstrap. Other seeds alone would not do: with CDP they all give one image."""
    problem = engine.problem
    frame = outcome.frame
    tally = Tally()
    squares = torch.zeros_like(frame.enlarged(outcome.image))
    for run_seed in np.random.default_rng(seed).integers(1 << 62, size=runs).tolist():
        image = solve(
            engine, [_remeasure(problem, outcome, run_seed)], run_seed, tally, checks=False
        )[0].image
        if problem.phaseless:
            image = problem.operator.align(image, outcome.image)
        squares += frame.enlarged(image - outcome.image).square()
    squares = squares.sum(0, keepdim=True) if problem.operator.domain == "complex" else squares
    calls = outcome.denoiser_calls + tally.calls
    return replace(outcome, spread=(squares / runs).sqrt(), denoiser_calls=calls)
