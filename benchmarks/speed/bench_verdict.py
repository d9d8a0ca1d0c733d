"""What the check by withheld readings adds to a solve. Run with -s to see the figures."""

import contextlib
import functools
import time
import warnings
from unittest import mock

import numpy as np
import pytest

import fastecpr
from benchmarks.speed import tracked
from benchmarks.speed.cases import best_seconds, report
from fastecpr._course import _batch, _course
from fastecpr._driver._runner import Runner
from fastecpr._experiments._holograms import _experiment


@contextlib.contextmanager
def _unchecked():
    def runner(engine, frames, seed, budget, *_, **__):
        return Runner(engine, frames, seed, budget)

    with (
        mock.patch.object(_batch, "Runner", runner),
        mock.patch.object(_course, "Runner", runner),
        mock.patch.object(_experiment, "better_distance", return_value=None),
    ):
        yield


def check_cost(kind: str, is_warm: bool, seconds: float = 5) -> float:
    """The median share, from solves with `fast` that are timed in turns with and without it."""
    _, operator, y, known = tracked.problem(kind)
    solver = fastecpr.Solver(operator, preset="fast", device="cpu")
    with warnings.catch_warnings(action="ignore"):
        first = solver(y, **known)
        # As `Solver.stream` does, where the last image saves a stage.
        init = first.image if is_warm and kind in ("osf", "hologram") else None
        run = functools.partial(solver, y, init=init, **known)
        ratios, end = [], time.perf_counter() + seconds
        while not ratios or time.perf_counter() < end:
            checked = best_seconds(run, 1)
            with _unchecked():
                ratios.append(checked / best_seconds(run, 1))
    return float(np.median(ratios)) - 1


@pytest.mark.parametrize("kind", ["cdp", "osf", "hologram", "scan"])
def test_the_checks_cost(benchmark, kind):
    seconds = 5 if benchmark.enabled else 0
    cold = benchmark.pedantic(check_cost, (kind, False, seconds))
    if benchmark.enabled:
        report(benchmark, {"cold": cold, "warm": check_cost(kind, True)})
