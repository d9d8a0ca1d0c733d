"""Run by test_triton_interpreter.py, with TRITON_INTERPRET=1."""

import dataclasses
import functools

import kernel_checks
import numpy as np
import pytest
from support import brief, photograph, psnr
from triton.runtime import interpreter
from triton_harness import TapeRecorder

from benchmarks.quality._leds import stack
from benchmarks.quality._scans import scan
from fastecpr import CDP, OSF, PRESETS, NearField, Ptychography, Solver, simulate
from fastecpr._driver import _engine
from fastecpr._experiments._osf._experiment import Patterns
from fastecpr.kernels import _reference, layout
from fastecpr.kernels._gpu import _steps as _triton

TRITON = {"device": "cpu", "kernels": "triton", "runtime": "torch", "threads": 1}


@pytest.fixture(autouse=True)
def _quicker_interpreter(monkeypatch):
    """Skip work that triples the time: overflow checks that only a debug build would act on, a
    table of types that is built for each operation, and patching the language anew for each helper
    call, though the launch has done so."""
    options = dataclasses.replace(interpreter.interpreter_builder.options, sanitize_overflow=False)
    monkeypatch.setattr(interpreter.interpreter_builder, "options", options)
    look_up = functools.cache(interpreter._get_np_dtype)
    monkeypatch.setattr(
        interpreter,
        "_get_np_dtype",
        lambda kind: np.dtype(np.uint64) if kind.scalar.is_ptr() else look_up(kind.scalar),
    )
    slow = interpreter.InterpretedFunction.__call__

    def call(helper, *arguments, **keywords):
        if helper.fn.__module__.startswith("fastecpr."):
            return helper.rewrite()(*arguments, **keywords)
        return slow(helper, *arguments, **keywords)

    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", call)


@pytest.mark.parametrize("step", kernel_checks.STEPS)
@pytest.mark.parametrize(
    "sizes",
    [
        {"frames": 3, "channels": 3, "height": 30, "width": 37, "count": 2500, "turn": 7},
        {"frames": 1, "height": 32, "width": 32, "count": layout.BLOCK, "keep": 0.4, "turn": 5},
        {"height": 1, "width": 1, "count": 1},
    ],
)
def test_triton_kernel_matches_the_reference(step, sizes):
    kernel_checks.check_step(_triton, step, **sizes)


@pytest.mark.parametrize("step", [kernel_checks.decode, kernel_checks.crop, kernel_checks.accept])
@pytest.mark.parametrize("turn", range(8))
def test_triton_kernel_turns(step, turn):
    kernel_checks.check_step(_triton, step, height=5, width=5, turn=turn)


def test_triton_kernel_sums_more_partials_than_a_block():
    count = layout.BLOCK * (layout.BLOCK + 3)
    kernel_checks.check_step(_triton, kernel_checks.update_variances, count=count)


def test_triton_kernel_noise():
    kernel_checks.check_noise(_triton)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_triton_kernel_keeps_nan():
    kernel_checks.check_nan_survives(_triton)


@pytest.mark.parametrize(
    ("name", "frames"),
    [("gray-small", 2), ("colour-small", 1), ("complex-small", 2), ("complex", 1)],
)
def test_triton_network_matches_pytorch(name, frames):
    kernel_checks.check_network(name, frames, 7, 18)


def test_triton_solve_cdp(rng):
    truth, operator = photograph(20, 25), CDP.random((20, 25))
    y = np.stack([simulate(truth, operator, alpha=alpha) for alpha in (5, 30)])
    valid = rng.random(y.shape[1:]) > 0.1
    expected, actual = (
        Solver(operator, preset="fast", **backend)(y, alpha=[5, 30], valid=valid).image
        for backend in ({"device": "cpu"}, TRITON)
    )
    for frame, bar in enumerate((33, 22)):
        assert psnr(actual[frame], truth) > bar
        assert psnr(actual[frame], truth) == pytest.approx(psnr(expected[frame], truth), abs=0.1)


def test_triton_solve_complex_cdp(monkeypatch):
    # Triton draws its own random numbers. Given the CPU's, the solves must match closely.
    monkeypatch.setattr(_triton, "perturb", _reference.perturb)
    truth = (60 + photograph(16, 20)) * np.exp(1j * np.linspace(0, 2, 20))
    operator = CDP.random((16, 20), domain="complex")
    y = simulate(truth, operator, alpha=5)
    expected, actual = (
        Solver(operator, preset="fast", **backend)(y, alpha=5).image
        for backend in ({"device": "cpu"}, TRITON)
    )
    np.testing.assert_allclose(actual, expected, atol=0.01)
    assert np.linalg.norm(abs(actual) - abs(truth)) < 0.03 * np.linalg.norm(truth)


def test_triton_solve_osf():
    truth, operator = photograph(15), OSF((15, 15), (31, 32))
    search, refine = PRESETS["fast"].osf_stages
    settings = PRESETS["fast"].replace(
        osf_stages=(
            search.replace(iterations=60, mu2=(0.3, 0.15)),
            refine.replace(iterations=30, averaged=10),
        ),
        hio_starts=3,
        hio_start_iterations=100,
        hio_iterations=30,
    )
    y = simulate(truth, operator, alpha=1)
    expected, actual = (
        psnr(Solver(operator, preset=settings, **backend)(y, alpha=1).image, truth, True)
        for backend in ({"device": "cpu"}, TRITON)
    )
    assert actual > 35
    assert actual == pytest.approx(expected, abs=1.5)


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize("kind", ["hologram", "scan", "fourier", "volume"])
def test_triton_solve_of_other_experiments(monkeypatch, kind):
    monkeypatch.setattr(_triton, "perturb", _reference.perturb)
    fast, known = PRESETS["fast"], {}
    if kind == "hologram":
        operator = NearField((24, 24), fresnel_numbers=0.15)
        y = simulate(np.exp((1j - 0.2) * photograph(24) / 255), operator, noise_std=0.01)
        preset = fast.replace(near_field_stages=[fast.near_field_stages[0].replace(iterations=3)])
    elif kind == "scan":
        case = scan("photograph", 1e5, frames=6, side=16, step=3)
        operator = Ptychography(case.positions, case.guess, fresnel_number=0.2, calibrate=False)
        stages = [fast.ptychography_stages[0].replace(iterations=3)]
        y, preset = case.y, fast.replace(ptychography_stages=stages, scan_steps_in_pixel=1)
    elif kind == "fourier":
        monkeypatch.setattr("fastecpr._experiments._fourier._fit._BRIGHT_SWEEPS", 1)
        case = stack("cells", side=20, leds=3, flaws=0)
        operator, y = case.operator(calibrate=False), case.y
        preset = fast.replace(fourier_stages=[fast.fourier_stages[0].replace(iterations=2)])
    else:
        truth = 100 * np.exp(1j * np.random.default_rng(0).random((4, 5, 6)))
        operator, known = OSF(truth.shape, domain="complex"), {"init": truth, "alpha": 2}
        y = simulate(truth, operator, alpha=2)
        monkeypatch.setattr(Patterns, "most_solves", 0)
        preset = fast.replace(
            volume_stages=[fast.volume_stages[0].replace(iterations=3)], hio_starts=1
        )
    expected, actual = (
        Solver(operator, preset=preset, **backend)(y, **known).image
        for backend in ({"device": "cpu"}, TRITON)
    )
    assert np.linalg.norm(actual - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize("operator", [CDP.random((16, 16)), OSF((12, 14))])
@pytest.mark.parametrize("runtime", ["torch", "onnxruntime"])
def test_triton_replay_gives_the_eager_result(monkeypatch, operator, runtime):
    backend = TRITON | {"runtime": runtime}
    eager, recorder = (
        Solver(operator, preset=brief(3, cdp_projections=4), **backend),
        TapeRecorder(),
    )
    monkeypatch.setattr(_engine, "recorder_for", lambda *_, **__: recorder)
    replayed = Solver(operator, preset=brief(3, cdp_projections=4), **backend)

    truth, results = photograph(*operator.shape), []
    for image, alpha, seed in ((truth, 5, 0), (9 * truth[::-1], 150, 1), (truth, 5, 2)):
        y = simulate(image, operator, alpha=alpha)
        results.append(replayed(y, alpha=alpha, seed=seed).image)
        np.testing.assert_array_equal(results[-1], eager(y, alpha=alpha, seed=seed).image)
    assert not np.array_equal(results[0], results[2]), "a replay must draw the new seed's noise"
    assert recorder.tapes
