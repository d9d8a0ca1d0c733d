"""How far to trust each pixel: solve fresh measurements of the result, and compare."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from fastecpr._align import align
from fastecpr._engine import Engine
from fastecpr._measurement import Frame
from fastecpr._operators import OSF, Operator
from fastecpr._simulate import add_noise
from fastecpr._solve import Outcome, solve


def _remeasure(operator: Operator, frame: Frame, outcome: Outcome, seed: int) -> Frame:
    amplitude = operator.forward(outcome.image.cpu().double()).abs().numpy() / operator._gain
    y = add_noise(amplitude, outcome.noise, np.random.default_rng(seed))
    return Frame(
        torch.where(frame.y >= 0, torch.from_numpy(y).to(frame.y), -1), outcome.noise, None
    )


def with_spread(
    engine: Engine, frames: Sequence[Frame], outcomes: Sequence[Outcome], runs: int, seed: int
) -> list[Outcome]:
    """A parametric bootstrap. Other seeds alone would not do: with CDP they all give one image."""
    operator, calls = engine.operator, 0
    squares = [torch.zeros_like(outcome.image) for outcome in outcomes]
    for run_seed in np.random.default_rng(seed).integers(1 << 62, size=runs).tolist():
        pairs = zip(frames, outcomes, strict=True)
        again = solve(
            engine, [_remeasure(operator, *pair, run_seed) for pair in pairs], run_seed, None
        )
        calls += again[0].calls
        for total, first, other in zip(squares, outcomes, again, strict=True):
            image = align(other.image, first.image) if isinstance(operator, OSF) else other.image
            total += (image - first.image).square()
    return [
        replace(outcome, spread=(total / runs).sqrt(), calls=outcome.calls + calls)
        for outcome, total in zip(outcomes, squares, strict=True)
    ]
