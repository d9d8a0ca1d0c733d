"""PSNR against time, beside other packages: python -m benchmarks.speed.peers FOLDER --tune FOLDER.

Needs the `peers` extra. Prints the tables and draws peers-cdp.png and peers-osf.png.
"""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import deepinv
import numpy as np
import solvephase
import torch
from matplotlib.figure import Figure

import fastecpr
from benchmarks.images import ALPHAS, Case, measure, print_row, print_table, read_images
from benchmarks.paper.methods import Task, best_value
from fastecpr._base._recording import Recorder
from fastecpr._base._threads import torch_threads
from fastecpr._experiments._osf._hio import HIO
from fastecpr.kernels._cpu import _steps as _llvm

Solve = Callable[[Case], Any]

# What deepinv's tuning tries: the denoiser's first and last SD, and the step (0.5 is a projection).
_PNP_GRID = {
    "last": [0.5 * 1.4**power for power in range(11)],
    "step": [0.15, 0.25, 0.35, 0.5, 0.65, 0.8, 0.95],
    "first": [5.0, 10.0, 20.0, 40.0, 80.0],
}


def _ours(like: Case, **options: Any) -> Solve:
    solver = fastecpr.Solver(like.operator, device="cpu", **options)
    return lambda case: solver(case.y, alpha=case.alpha).image


def _solvephase_hio(case: Case, iterations: int, starts: int) -> Any:
    (height, width), support = case.truth.shape, np.zeros(case.y.shape, bool)
    inside = np.s_[height // 2 : height // 2 + height, width // 2 : width // 2 + width]
    support[inside] = True
    found = solvephase.cdi(
        np.fft.fftshift(case.y),
        support,
        schedule=[("hio", iterations), ("er", iterations // 10)],
        starts=starts,
        constraint="positive",
        precision="single",
        seed=0,
    ).object.real[inside]
    # Parseval's theorem gives the scale, whatever its transform's convention.
    return found * np.linalg.norm(case.y) / np.linalg.norm(found)


def _solvephase_flow(like: Case, iterations: int) -> Solve:
    codes = like.operator.codes / np.sqrt(len(like.y))
    backend = solvephase.get_backend("cpu", precision="single")
    operator = solvephase.CodedDiffractionOperator(codes, backend=backend)
    # A constant image is a far cheaper start than its spectral one, and as good for these images.
    options = {"method": "lbfgs", "init": np.full(like.truth.shape, 128.0), "magnitudes": True}

    def solve(case: Case) -> Any:
        found = solvephase.wirtinger(operator, case.y, iterations=iterations, **options).x
        return (found * np.exp(-1j * np.angle(found.sum()))).real

    return solve


class _PlugAndPlay:
    """deepinv's proximal gradient, with our compiled denoiser and, for OSF, our HIO start."""

    def __init__(self, like: Case) -> None:
        self._task = task = Task(like, np.full(like.truth.shape, 128.0), "medium")
        linear = deepinv.physics.LinearPhysics(A=task.forward, A_adjoint=task.adjoint)
        self._physics = deepinv.physics.PhaseRetrieval(linear)
        self._starter = fastecpr.Solver(like.operator, preset="fast", device="cpu")

    def __call__(self, case: Case, calls: int, first: float, last: float, step: float) -> Any:
        task, start = self._task, self._task.start
        if isinstance(case.operator, fastecpr.OSF):
            stopped = self._starter(case.y, alpha=case.alpha, callback=lambda _: True)
            start = task.planes(stopped.start)
        model = deepinv.optim.PGD(
            data_fidelity=deepinv.optim.AmplitudeLoss(),
            prior=deepinv.optim.PnP(lambda image, sigma: task.denoise(image, sigma).clamp(min=0)),
            stepsize=step,
            sigma_denoiser=np.geomspace(first, last, calls).tolist(),
            max_iter=calls,
        )
        return model(task.planes(case.y) ** 2, self._physics, init=start)[0, 0].numpy()

    def tuned(self, cases: list[Case], calls: int) -> Solve:
        """With each constant in turn set to what is best on `cases`."""
        chosen = {name: values[len(values) // 2] for name, values in _PNP_GRID.items()}

        @functools.cache
        def psnr(**constants: float) -> float:
            return sum(case.score(self(case, calls, **constants)).psnr for case in cases)

        for name in [*_PNP_GRID, "last"]:
            chosen[name] = best_value(_PNP_GRID[name], lambda v, n=name: psnr(**chosen | {n: v}))
        return functools.partial(self, calls=calls, **chosen)


def contenders(kind: str, tuning: list[Case]) -> Iterator[tuple[str, str, Solve]]:
    like, plain = tuning[0], {"kernels": "torch", "runtime": "torch"}
    for preset in ("fast", "accurate"):
        yield "fastecpr", preset, _ours(like, preset=preset)
    yield "fastecpr, plain PyTorch", "fast", _ours(like, preset="fast", **plain)
    plug_and_play = _PlugAndPlay(like)
    for calls in (10, 30, 100) if kind == "cdp" else (50, 250):
        yield "deepinv", f"{calls} calls", plug_and_play.tuned(tuning, calls)
    if kind == "cdp":
        for iterations in (5, 15, 50):
            yield "solvephase", f"{iterations} iterations", _solvephase_flow(like, iterations)
        return
    for iterations, starts in ((200, 1), (1000, 1), (1000, 4)):
        solve = functools.partial(_solvephase_hio, iterations=iterations, starts=starts)
        yield "solvephase", f"{starts} x {iterations} of HIO", solve


def _seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def _compare(kind: str, cases: list[Case], tuning: list[Case], path: Path) -> None:
    curves: dict[str, list[tuple[float, float]]] = {}
    print_table([f"{kind.upper()}, alpha {cases[0].alpha}", "setting", "PSNR", "ms"])
    for name, setting, solve in contenders(kind, tuning):
        runs = [_seconds(functools.partial(solve, case)) for case in cases]
        psnr = np.mean([case.score(run[1]).psnr for case, run in zip(cases, runs, strict=True)])
        seconds = np.median([run[0] for run in runs])
        curves.setdefault(name, []).append((seconds, psnr))
        print_row([name, setting, f"{psnr:.2f}", f"{1e3 * seconds:.0f}"])
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axis = figure.subplots()
    for name, points in curves.items():
        axis.semilogx(*zip(*points, strict=True), "o-", label=name)
    title = f"{kind.upper()}, alpha {cases[0].alpha}"
    axis.set(title=title, xlabel="seconds an image", ylabel="PSNR (dB)")
    axis.legend()
    figure.savefig(path, dpi=80)


def _compare_hio(case: Case) -> None:
    """The time of one iteration, without either package's set-up."""
    hio = HIO(1, 1, case.y.shape, _llvm, Recorder(torch.device("cpu")))
    hio.y.uniform_()
    hio.field.uniform_()

    def theirs(iterations: int) -> None:
        options = {"constraint": "positive", "precision": "single", "tol": 0}
        solvephase.cdi(case.y, case.y > 0, schedule=[("hio", iterations)], **options)

    def ours(iterations: int) -> None:
        with torch_threads(1):
            hio.run(iterations, averaged=1)

    print_table(["one HIO iteration", "ms"])
    for name, run in (("fastecpr", ours), ("solvephase", theirs)):
        short, long = (
            min(_seconds(functools.partial(run, count))[0] for _ in range(3)) for count in (10, 210)
        )
        print_row([name, f"{1e3 * (long - short) / 200:.2f}"])


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tune", type=Path, required=True, help="images that are not scored")
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("-o", "--output", type=Path, default=Path(), help="a folder for the plots")
    args = parser.parse_args()
    images, others = (
        read_images(folder, args.side, False, limit)
        for folder, limit in ((args.folder, None), (args.tune, 2))
    )
    for kind, (_, alpha, _) in ALPHAS.items():
        cases, tuning = (measure(some, kind, alpha) for some in (images, others))
        _compare(kind, cases, tuning, args.output / f"peers-{kind}.png")
        print()
    _compare_hio(cases[0])


if __name__ == "__main__":
    main()
