"""Small and large frames of every operator with `fast`, on a GPU and on the CPU beside it."""

import functools

import numpy as np
import pytest

from benchmarks.quality._leds import stack
from benchmarks.quality._scans import scan
from benchmarks.quality._specimens import holograms
from benchmarks.quality.crystals import Condition, peak
from benchmarks.speed import tracked
from benchmarks.speed.cases import ALPHAS, on_gpu, problem
from fastecpr import OSF, NearField, Ptychography, Solver


def _tracked(kind):
    return tracked.problem(kind)[1:]


def _photograph(kind, side, frames=None):
    _, operator, y = problem(kind, side)
    return operator, np.stack([y] * frames) if frames else y, {"alpha": ALPHAS[kind]}


def _hologram(side):
    y = np.pad(holograms("beads", (0.007,), 256).y[0], (side - 256) // 2, "symmetric")
    return NearField(y.shape, fresnel_numbers=0.007), y, {}


def _scan():
    case = scan("photograph", 1e5, frames=500, side=128, step=10)
    return Ptychography(case.positions, case.guess), case.y, {}


def _leds():
    case = stack("cells", side=128, leds=15)
    return case.operator(), case.y, {}


def _crystal():
    y = np.sqrt(peak(Condition(photons=1e8, radius=24), 0, side=64)[1], dtype=np.float32)
    return OSF((64,) * 3, support="auto", domain="complex"), y, {}


# Each function returns the operator, the readings, and what the solver is told.
CASES = {
    "CDP, 128x128": functools.partial(_tracked, "cdp"),
    "the same, noise estimated": functools.partial(_tracked, "cdp, noise estimated"),
    "a batch of 64 of the first": functools.partial(_photograph, "cdp", 128, 64),
    "CDP, 1024x1024": functools.partial(_photograph, "cdp", 1024),
    "a LinearOperator, 64x64": functools.partial(_tracked, "linear operator"),
    "OSF, 128x128": functools.partial(_photograph, "osf", 128),
    "a flawed pattern of 384x448, with no support": functools.partial(_tracked, "flawed pattern"),
    "a hologram of 256x256": functools.partial(_hologram, 256),
    "a hologram of 2048x2048": functools.partial(_hologram, 2048),
    "a scan of 80 frames of 40x40": functools.partial(_tracked, "scan"),
    "a scan of 500 frames of 128x128": _scan,
    "49 frames of 64x64 under LEDs": functools.partial(_tracked, "fourier"),
    "225 frames of 128x128 under LEDs": _leds,
    "a Bragg peak of 64x64x64": functools.partial(_tracked, "bragg"),
    "a Bragg peak of 128x128x128": _crystal,
}


def warm_solve(name, device):
    """Return a function that solves the case on a warm solver, from NumPy to NumPy."""
    operator, y, known = CASES[name]()
    solver = Solver(operator, preset="fast", device=device)
    for _ in range(2):
        solver(y, **known)
    return functools.partial(solver, y, **known)


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize("name", [on_gpu(name) for name in CASES])
def test_frame_on_a_gpu(benchmark, name):
    benchmark.group = "a frame on a GPU"
    assert not np.any(benchmark(warm_solve(name, "cuda")).failed)
