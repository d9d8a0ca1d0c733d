import gc
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings
from support import photograph

import fastecpr

# For the generated objects in benchmarks/. It comes last, so that an installed fastecpr is tested.
sys.path.append(str(Path(__file__).parents[1]))

settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--solver-seed", type=int, default=0, help="add this to every solve's seed")
    parser.addoption("--on-gpu", action="store_true", help="let solvers take a GPU by default")


def pytest_configure(config):
    """Unless a GPU is asked for, all tests and their children run on the CPU."""
    if config.option.markexpr.strip() != "gpu" and not config.option.on_gpu:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    # Workers and children inherit this. Their spinning thread pools would slow each other.
    if getattr(config.option, "numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    # pytest-xdist would put files of few tests last.
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that it does not run alone at the end."""
    items.sort(key=lambda item: item.name != "test_triton_under_the_interpreter")


def pytest_collection_finish():
    """What has been imported stays, so the collector need not walk through it again and again."""
    gc.freeze()


def pytest_sessionfinish():
    """Triton would report its frozen objects as leaks."""
    gc.unfreeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs an NVIDIA GPU, and `pytest -m gpu`")


@pytest.fixture(scope="session", autouse=True)
def _children_import_this_copy():
    """A Python started in the clone would find the source, and compile its kernels again."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONSAFEPATH", "1")
        patch.setenv("PYTHONPATH", str(Path(fastecpr.__file__).parents[1]), prepend=os.pathsep)
        yield


@pytest.fixture(scope="session", autouse=True)
def _other_seeds(request):
    """With --solver-seed, a test that rests on a lucky seed shows itself."""
    solve, more = fastecpr.Solver._solve, request.config.getoption("--solver-seed")

    def reseeded(solver, y, *, seed, **arguments):
        return solve(solver, y, seed=seed + more, **arguments)

    with pytest.MonkeyPatch.context() as patch:
        if more:
            patch.setattr(fastecpr.Solver, "_solve", reseeded)
        yield


@pytest.fixture(scope="session")
def truth():
    image = photograph(64)
    image.flags.writeable = False
    return image


@pytest.fixture(scope="session")
def cdp():
    return fastecpr.CDP.random((64, 64))


@pytest.fixture(scope="session")
def cdp_solver(cdp):
    return fastecpr.Solver(cdp, preset="fast")


@pytest.fixture(scope="session")
def cdp_y(truth, cdp):
    y = fastecpr.simulate(truth, cdp, alpha=10)
    y.flags.writeable = False
    return y


@pytest.fixture(scope="session")
def osf_solver():
    return fastecpr.Solver(fastecpr.OSF((64, 64)), preset="fast")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
