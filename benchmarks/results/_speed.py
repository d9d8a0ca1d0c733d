"""The tables of time. Nothing else may run while they are measured."""

import functools
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import onnxruntime
import torch

import fastecpr
from benchmarks.results._quality import PRESETS, Rows
from benchmarks.speed import bench_devices, tracked
from benchmarks.speed.bench_verdict import check_cost
from benchmarks.speed.cases import ALPHAS, best_seconds, one_pass, problem, solve


def in_words(seconds: float) -> str:
    return f"{1e3 * seconds:.{int(seconds < 0.01)}f} ms" if seconds < 1 else f"{seconds:.1f} s"


def _tracked(kind: str, preset: str):
    _, operator, y, known = tracked.problem(kind)
    return functools.partial(fastecpr.Solver(operator, preset=preset), y, **known)


def _speed(data: Path) -> Rows:
    yield ["case", "`realtime`", "in passes", "`fast`", "in passes", "`accurate`", "in passes"]
    reference, passes = one_pass(128), []
    times = defaultdict(lambda: defaultdict(list))
    for name, build in {
        "CDP": functools.partial(solve, "cdp"),
        "CDP, noise estimated": functools.partial(solve, "cdp", told=False),
        "CDP, 32x32": functools.partial(solve, "cdp", side=32),
        "OSF": functools.partial(solve, "osf"),
        "two holograms": functools.partial(_tracked, "hologram"),
        "a scan of 80 frames of 40x40": functools.partial(_tracked, "scan"),
        "a flawed pattern of 384x448, with no support": functools.partial(
            _tracked, "flawed pattern"
        ),
        "49 frames of 64x64 under LEDs": functools.partial(_tracked, "fourier"),
        "a Bragg peak of 64x64x64": functools.partial(_tracked, "bragg"),
    }.items():
        for preset in ("realtime", *PRESETS):
            run = build(preset)
            for _ in range(3 if best_seconds(run, 1) > 1 else 11):
                times[name][preset].append(best_seconds(run, 2))
                passes.append(best_seconds(reference, 1))
    # A shared host and the allocator only ever slow a run down, and the pass more than the solves.
    for name, by_preset in times.items():
        best = map(min, by_preset.values())
        yield [name, *(cell for x in best for cell in (in_words(x), f"{x / min(passes):.2g}"))]


def _check(data: Path) -> Rows:
    yield ["time added by the check", "a cold solve", "a warm stream's frame"]
    for kind in ("cdp", "osf", "hologram", "scan"):
        yield [kind, *(f"{check_cost(kind, is_warm):.0%}" for is_warm in (False, True))]


def _portable(data: Path) -> Rows:
    _, operator, y = problem("cdp", 128)
    solver = fastecpr.Solver(operator, preset="fast", device="cpu")
    feeds = {"y": y[None], "alpha": np.float32([ALPHAS["cdp"]])}
    with tempfile.TemporaryDirectory() as folder:
        path = fastecpr.export.to_onnx(solver, Path(folder, "solver.onnx")).path
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    module, inputs = solver.module(), [torch.tensor(each) for each in feeds.values()]
    runs = {
        "the solver": lambda: solver(y, alpha=ALPHAS["cdp"]),
        "the file, in ONNX Runtime": lambda: session.run(None, feeds),
        "the module": torch.no_grad()(lambda: module(*inputs)),
        "the module and its backward pass": lambda: module(*inputs).sum().backward(),
    }
    yield list(runs)
    yield [in_words(best_seconds(run, 20)) for run in runs.values()]


def gpu_table(data: Path) -> Rows:
    """It needs a GPU, so it is measured only when it is named."""
    yield ["case", torch.cuda.get_device_name(), f"its host's {torch.get_num_threads()} cores"]
    for name in bench_devices.CASES:
        solves = (bench_devices.warm_solve(name, device) for device in ("cuda", "cpu"))
        yield [name, *(in_words(best_seconds(run, 3)) for run in solves)]


TABLES = {"speed": _speed, "check": _check, "portable": _portable}
