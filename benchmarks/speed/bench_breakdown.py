"""Where a solve's time goes, and how near the denoiser is to the CPU's limit. Run with -s."""

import collections
import time

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.speed.cases import best_seconds, report, solve
from fastecpr import PRESETS
from fastecpr._ec._iteration import Iteration
from fastecpr._ec._starts import ProjectionStart
from fastecpr._experiments._osf._hio_start import HIOStart
from fastecpr.denoisers import _models
from fastecpr.denoisers._choice import choose_denoiser
from fastecpr.kernels._convolutions._program import Program

PARTS = [
    ("start", HIOStart, "__call__"),
    ("start", ProjectionStart, "__call__"),
    ("denoiser", Program, "__call__"),
    ("iteration", Iteration, "_before_denoiser"),
    ("iteration", Iteration, "_after_denoiser"),
]


@pytest.fixture
def spent(monkeypatch):
    """For each part, the object and the seconds of each call."""
    calls = collections.defaultdict(list)

    def timed(part, method):
        def run(self, *arguments):
            began = time.perf_counter()
            result = method(self, *arguments)
            calls[part].append((self, time.perf_counter() - began))
            return result

        return run

    for part, owner, name in PARTS:
        monkeypatch.setattr(owner, name, timed(part, getattr(owner, name)))
    return calls


@pytest.mark.parametrize("preset", ["fast", "accurate"])
@pytest.mark.parametrize(("kind", "rounds"), [("cdp", 20), ("osf", 2)])
def test_parts_of_a_solve(benchmark, spent, kind, rounds, preset):
    frame = solve(kind, preset, side=128 if benchmark.enabled else 32)
    frame()
    last, alone = spent["denoiser"][-1][0], []
    spent.clear()

    def run_alone():
        kept = spent["denoiser"].copy()
        alone.extend(best_seconds(last, 1) for _ in range(200 // rounds))
        spent["denoiser"] = kept

    benchmark.pedantic(frame, setup=run_alone, rounds=rounds)
    assert set(spent) == {"start", "denoiser", "iteration"}
    if benchmark.enabled:
        total = benchmark.stats["total"]
        shares = {part: sum(s for _, s in calls) / total for part, calls in spent.items()}
        inside = np.median([seconds for program, seconds in spent["denoiser"] if program is last])
        others = {"rest": 1 - sum(shares.values()), "inside / alone": inside / np.median(alone)}
        report(benchmark, {"ms": 1e3 * total / rounds} | shares | others)


def _operations(size, noisy, sigma):
    """Those of direct convolution, and those left when Winograd's method takes the 3x3 layers."""
    network = _models.network_from_onnx(_models.shipped(1, size))
    with FlopCounterMode(display=False) as counter:
        network(noisy, sigma)
    counts = counter.get_flop_counts()
    tiled = sum(
        sum(counts[f"UNet.{name}"].values())
        for name, layer in network.named_modules()
        if getattr(layer, "kernel_size", None) == (3, 3)
    )
    return counter.get_total_flops(), counter.get_total_flops() - 0.75 * tiled


@pytest.mark.parametrize("size", ["small", "medium", "large"])
def test_share_of_peak(benchmark, size):
    """The peak is that of a large float32 matrix product on the same threads."""
    noisy, sigma = torch.rand(1, 1, 128, 128), torch.tensor([0.1])
    stage = PRESETS["fast"].cdp_stages[0].replace(network=size)
    denoiser = choose_denoiser(None, "llvm", noisy.device).for_stage(stage)
    benchmark(denoiser.bind(noisy, sigma, torch.get_num_threads(), None).run)
    direct, executed = _operations(size, noisy, sigma)
    assert direct / 4 < executed < direct
    if benchmark.enabled:
        matrix, seconds = torch.rand(2048, 2048), benchmark.stats["min"]
        peak = 2 * len(matrix) ** 3 / best_seconds(lambda: matrix @ matrix, 10)
        figures = {
            "ms": 1e3 * seconds,
            "multiply-adds a pixel": direct / 2 / noisy.numel(),
            "peak GFLOP/s": peak / 1e9,
            "share, as direct": direct / seconds / peak,
            "share, as executed": executed / seconds / peak,
        }
        report(benchmark, figures)
