"""The solver as a guest in other people's threads, processes and containers."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from commands import CODED, coded_frames

import fastecpr
from fastecpr._base import _threads
from fastecpr._ec._budget import Budget
from fastecpr.kernels._cpu._jit._compiler import usable_features

OUTLIVING = """
import threading, numpy as np, fastecpr
from fastecpr import CDP, Ptychography, Solver, simulate
def work():
    threading.main_thread().join()
    coded, image = CDP.random((64, 64)), np.random.default_rng(0).random((2, 64, 64))
    y, solver = simulate(image, coded), Solver(coded, preset="fast", threads=2)
    scan = Ptychography([[0, 0], [0, 3], [3, 1.5]], np.outer(*[np.hanning(12)] * 2))
    frames = simulate(np.ones(scan.shape) + 0j, scan)
    results = solver(y), solver(y[0]), Solver(scan, preset="fast", threads=2)(frames)
    print(len(results))
threading.Thread(target=work).start()
"""
FORKED = """
import multiprocessing, numpy as np, fastecpr
coded = fastecpr.CDP.random((64, 64))
y = fastecpr.simulate(np.random.default_rng(0).random((64, 64)), coded)
solver = fastecpr.Solver(coded, preset="fast", threads=2, runtime="torch")
def solve(_):
    return solver(y).image.sum()
expected = solve(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(round(pool.map_async(solve, [0]).get(60)[0] / expected, 2))
"""


def printed(script):
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=300
    )
    return run.stdout.strip() or run.stderr


def test_a_solve_in_a_thread_that_outlives_the_main_one():
    assert printed(OUTLIVING) == "3"


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_torch_denoiser_in_a_forked_worker():
    assert printed(FORKED) == "1.0"


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_an_interrupt_stops_a_batchs_running_frames(monkeypatch, request):
    # A shell's background jobs begin by ignoring the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    fast, count, counted = fastecpr.PRESETS["fast"], Budget.report, []
    endless = fast.replace(cdp_stages=[fast.cdp_stages[0].replace(iterations=20_000)])
    once = threading.Lock()

    def interrupting(budget, *arguments):
        counted.append(threading.current_thread())
        if len(counted) > 20 and once.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        count(budget, *arguments)

    monkeypatch.setattr(Budget, "report", interrupting)
    with pytest.raises(KeyboardInterrupt):
        fastecpr.Solver(CODED, preset=endless, threads=2)(coded_frames(2), alpha=5)
    for worker in set(counted):
        worker.join()
    assert len(counted) < 10_000


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "200000 100000"}, 2),
        ({"pod/cpu.max": "30000 100000", "pod/box/cpu.max": "max 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_the_default_threads_keep_to_a_containers_quota(tmp_path, monkeypatch, files, expected):
    for name, text in (files | {"own": "0::/pod/box\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_threads, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_threads, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    assert _threads.default_threads() == expected


def test_sve_is_turned_off_on_arm_alone():
    assert usable_features("aarch64-unknown-linux-gnu", "+neon") == "+neon,-sve,-sve2"
    assert usable_features("x86_64-unknown-linux-gnu", "+avx2") == "+avx2"


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
def test_a_solve_that_diverges_does_not_spoil_the_next():
    gains = iter([1.0] + [np.nan] * 3)
    scan = fastecpr.Ptychography([[0, 0], [0, 3], [3, 1.5]], np.outer(*[np.hanning(16)] * 2))
    y = fastecpr.simulate(np.ones(scan.shape) + 0j, scan, alpha=0.1)
    solver = fastecpr.Solver(scan, preset="fast", denoiser=lambda x, _: x * next(gains, 1.0))
    with pytest.warns(fastecpr.DivergenceWarning):
        assert solver(y).diverged
    assert not solver(y).diverged
