"""Whole solves on a warm solver, on the default device, with PSNR and frames a second."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import psnr

from benchmarks.speed import tracked
from benchmarks.speed.cases import ALPHAS, problem
from fastecpr import Solver

_BASELINE = json.loads(Path(__file__).with_name("baseline.json").read_text())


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


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize("preset", tracked.PRESETS)
@pytest.mark.parametrize("kind", tracked.SIDES)
def test_operator(benchmark, kind, preset):
    benchmark.group = kind
    truth, solve = tracked.warm_solve(kind, preset)
    is_quick = preset != "paper" and kind.endswith(("cdp", "estimated", "hologram"))
    result = benchmark.pedantic(solve, rounds=30 if is_quick else 3, warmup_rounds=2 * is_quick)
    benchmark.extra_info["psnr"] = found = tracked.psnr(kind, result.image, truth)
    benchmark.extra_info["denoiser_calls"] = int(result.denoiser_calls)
    # A search ends elsewhere on another CPU, by up to 5 dB. `track.py` has the close bounds.
    assert found > _BASELINE["cases"][f"{kind}, {preset}"]["PSNR"] - 8
