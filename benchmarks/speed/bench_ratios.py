"""The CPU's speed targets, each as a ratio within this run. Run with -s to see them.

They are recorded, not asserted: a busy machine would fail them at random.
"""

import statistics

import pytest
import torch

from benchmarks.speed.cases import ALPHAS, best_seconds, one_pass, problem, report, solve
from fastecpr import Solver
from fastecpr._base._recording import Recorder
from fastecpr._base._threads import torch_threads
from fastecpr._ec._iteration import Iteration
from fastecpr._experiments._osf._hio import HIO
from fastecpr.denoisers._contract import BoundDenoiser
from fastecpr.kernels._cpu import _steps as _llvm


@pytest.fixture
def compare(benchmark):
    """Record the median time of `function` over that of `baseline`, run in turns."""

    def run(name, function, baseline, rounds):
        others = []

        def other():
            others.append(best_seconds(baseline, 1))

        benchmark.pedantic(function, setup=other if benchmark.enabled else None, rounds=rounds)
        if benchmark.enabled:
            seconds = benchmark.stats["median"]
            report(benchmark, {"ms": 1e3 * seconds, name: seconds / statistics.median(others)})

    return run


@pytest.mark.parametrize("preset", ["fast", "accurate"])
@pytest.mark.parametrize(("kind", "rounds"), [("cdp", 15), ("osf", 3)])
def test_solve_in_passes(benchmark, compare, kind, rounds, preset):
    side = 128 if benchmark.enabled else 32
    compare("passes", solve(kind, preset, side), one_pass(side), rounds)


def test_cdp_with_the_noise_estimated(compare):
    compare("passes", solve("cdp", told=False), one_pass(128), 15)


@pytest.mark.parametrize("kind", ["cdp", "osf"])
def test_iteration_outside_the_denoiser(compare, kind):
    _, operator, y = problem(kind, 128)
    solver = Solver(operator, preset="fast", device="cpu", threads=1)
    solver(y, alpha=ALPHAS[kind], callback=lambda progress: progress.iteration == 3)
    with solver._engines.lend(1, 1, 1) as engine, torch_threads(1):
        fixed = BoundDenoiser(lambda: None, engine.state.noisy.clone(), capturable=True)
        step = Iteration(engine.state, engine.transform, fixed, _llvm, laplace=False)
        fft, field = torch.fft, torch.tensor(y, dtype=torch.cfloat if kind == "cdp" else None)
        there, back = (fft.fft2, fft.ifft2) if kind == "cdp" else (fft.rfft2, fft.irfft2)
        compare("x its FFTs", step, lambda: back(there(field)), 200)


def test_hio_iteration(compare):
    hio = HIO(1, 1, (256, 256), _llvm, Recorder(torch.device("cpu")))
    hio.y.uniform_()
    hio.field.uniform_()
    hio.support[..., :128, :128] = 1
    with torch_threads(1):
        compare(
            "x its FFTs",
            lambda: hio.run(20, averaged=1),
            lambda: [torch.fft.irfft2(torch.fft.rfft2(hio.field)) for _ in range(20)],
            20,
        )


def test_batch_on_two_threads(compare):
    one, two = (solve("cdp", frames=8, threads=threads) for threads in (1, 2))
    compare("x the speed", one, two, 9)


def test_cost_per_pixel_at_1024(benchmark, compare):
    small, large = solve("cdp"), solve("cdp", side=1024 if benchmark.enabled else 256)
    compare("x that at 128", large, lambda: [small() for _ in range(64)], 3)


def test_colour(compare):
    compare("x gray", solve("cdp", colour=True), solve("cdp"), 15)
