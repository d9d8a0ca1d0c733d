"""Streams of frames, memory and start-up. Run with -s to see the figures."""

import itertools
import statistics
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage
from support import photograph, psnr

from benchmarks.speed.cases import ALPHAS, best_seconds, report, solve
from fastecpr import OSF, Solver, simulate

FIRST_IMAGE = """
import numpy, fastecpr
operator = fastecpr.CDP.random((SIDE, SIDE))
truth = 255 * numpy.random.default_rng(0).random((SIDE, SIDE), "f")
y = fastecpr.simulate(truth, operator, alpha=15)
assert fastecpr.reconstruct(y, operator, alpha=15, preset="fast", device="cpu").converged
"""
# Prints one of Linux's figures for this process's memory, in kB.
MEMORY = """
def show(field):
    print(open("/proc/self/status").read().split(field + ":")[1].split()[0])
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def python(code):
    """The numbers that a new process prints."""
    # Without the interpreter's teardown, which is no part of the wait for an image.
    command = sys.executable, "-u", "-c", f"{code}\nimport os; os._exit(0)"
    return [int(word) for word in subprocess.check_output(command).split()]


def test_slowest_frames(benchmark):
    benchmark.pedantic(solve("cdp"), rounds=500, warmup_rounds=2)
    if benchmark.enabled:
        times = benchmark.stats["data"]
        report(benchmark, {"p99 / median": np.percentile(times, 99) / np.median(times)})


def test_warm_start(benchmark):
    """On a view that drifts by a quarter of a pixel a frame."""
    side = 128 if benchmark.enabled else 32
    scene, solver = photograph(side), Solver(OSF((side, side)), preset="fast", device="cpu")
    truths = [ndimage.shift(scene, (0, at / 4), order=1, mode="nearest") for at in range(8)]
    frames = [simulate(x, solver.operator, alpha=6, seed=at) for at, x in enumerate(truths)]
    warm, cold = [solver(frames[0], alpha=ALPHAS["osf"])], []

    def next_frame(results, init):
        results.append(solver(frames[len(results)], alpha=ALPHAS["osf"], init=init))

    benchmark.pedantic(lambda: next_frame(warm, warm[-1].image), rounds=len(frames) - 1)
    assert warm[1].denoiser_calls < warm[0].denoiser_calls / 3
    if benchmark.enabled:
        seconds = np.mean([best_seconds(lambda: next_frame(cold, None), 1) for _ in frames])
        figures = {
            name: np.mean([psnr(r.image, x, True) for r, x in zip(results, truths, strict=True)])
            for name, results in (("warm PSNR", warm), ("cold PSNR", cold))
        }
        report(benchmark, {"x as fast": seconds / benchmark.stats["mean"]} | figures)


@on_linux
def test_memory_over_a_stream(benchmark):
    rounds = f"""
solver = fastecpr.Solver(operator, preset="fast", device="cpu")
for frames in {(500, 10_000) if benchmark.enabled else (1, 1)}:
    for seed in range(frames):
        solver(y, alpha=15 + seed / 10_000, seed=seed)
    show("VmRSS")
"""
    code = f"SIDE = 32{MEMORY}{FIRST_IMAGE}{rounds}"
    before, after = benchmark.pedantic(python, (code,))
    report(benchmark, {"MB of growth": (after - before) / 1e3})


@on_linux
@pytest.mark.parametrize("kind", ["cdp", "osf"])
def test_peak_memory_at_1024(benchmark, kind):
    if kind == "osf" and benchmark.disabled:
        pytest.skip("takes minutes")
    imports = 'import llvmlite.binding, fastecpr._api._solver\nshow("VmRSS")'
    code = FIRST_IMAGE
    if kind == "osf":
        code = code.replace("CDP.random", "OSF").replace("assert ", "")
    side = 1024 if benchmark.enabled else 32
    before, peak = benchmark.pedantic(
        python, (f'SIDE = {side}{MEMORY}{imports}{code}show("VmHWM")',)
    )
    report(benchmark, {"MB above the imports": (peak - before) / 1e3})


@pytest.mark.parametrize("cache", ["empty", "warm"])
def test_start_up(benchmark, monkeypatch, tmp_path, cache):
    """The cache is that of our kernels. Python's bytecode is there, as pip leaves it."""
    folders = itertools.count() if cache == "empty" else itertools.repeat(0)
    bare = []

    def import_torch():
        monkeypatch.setenv("FASTECPR_CACHE_DIR", str(tmp_path / str(next(folders))))
        bare.append(best_seconds(lambda: python("import torch"), 1))

    setup = import_torch if benchmark.enabled else None
    benchmark.pedantic(python, (f"SIDE = 128{FIRST_IMAGE}",), setup=setup, rounds=5)
    if benchmark.enabled:
        seconds = benchmark.stats["median"]
        report(benchmark, {"s": seconds, "x import torch": seconds / statistics.median(bare)})
