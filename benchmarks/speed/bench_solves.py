"""Whole solves on a warm solver, on the default device, with PSNR and frames a second."""

import numpy as np
import pytest
from support import psnr

from benchmarks.speed.cases import ALPHAS, problem
from fastecpr import Solver


@pytest.mark.parametrize(
    ("kind", "preset", "side", "frames", "colour"),
    [
        *[("cdp", "fast", side, 1, False) for side in (64, 128, 256, 1024)],
        ("cdp", "fast", 128, 8, False),
        ("cdp", "fast", 128, 1, True),
        ("cdp", "accurate", 128, 1, False),
        ("osf", "fast", 64, 1, False),
        ("osf", "fast", 64, 2, False),
        ("osf", "fast", 128, 1, False),
        ("osf", "accurate", 64, 1, False),
    ],
)
def test_solve(benchmark, kind, preset, side, frames, colour):
    benchmark.group = f"solve {kind}"
    truth, operator, y = problem(kind, side, colour)
    axis, batch = -1 if colour else None, np.stack([y] * frames)
    solver = Solver(operator, preset=preset, channel_axis=axis)
    slow = kind == "osf" or side > 256
    result = benchmark.pedantic(
        lambda: solver(batch, alpha=ALPHAS[kind]),
        rounds=2 if slow else 20,
        warmup_rounds=frames > 1,
    )
    benchmark.extra_info["psnr"] = psnr(result.image[0], truth, kind == "osf", axis)
    benchmark.extra_info["denoiser_calls"] = int(result.denoiser_calls[0])
    if benchmark.stats:
        benchmark.extra_info["frames_per_second"] = frames / benchmark.stats["median"]
    assert benchmark.extra_info["psnr"] > 28
