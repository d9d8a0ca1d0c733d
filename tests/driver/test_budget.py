"""The cap on a frame's solves, timeouts, the screen, and what a callback hears of a search."""

import itertools
import time
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from commands import CODED, CODED_FLAGS, coded_frames, figures, run
from support import photograph, psnr

import fastecpr
from benchmarks.quality._leds import stack
from benchmarks.quality._scans import scan
from benchmarks.quality._specimens import Scale, at_scale
from benchmarks.quality.objects import isolated_object, record
from fastecpr import CDP, OSF, NearField, Ptychography, Solver, simulate
from fastecpr._course._course import Candidate, Course, line_search
from fastecpr._driver._runner import Runner
from fastecpr._ec._budget import Budget
from fastecpr._experiments._cdp._experiment import CodedPatterns
from fastecpr._experiments._scans._experiment import Scans

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")


def codes(result):
    return [finding.code for finding in result.diagnosis]


def shot(seed=0):
    return np.sqrt(record(isolated_object(seed, "parts", 28, False), (112, 128), 1e7, (), 0)[0])


def problem(kind):
    if kind == "photograph":
        return OSF((64, 64)), simulate(photograph(64), OSF((64, 64)), alpha=3)
    if kind == "particle":
        return OSF((56, 64), (112, 128), "auto"), shot()
    if kind == "hologram":
        case = at_scale("beads", Scale(2e-3, 192), 1e4, 0)
        return NearField((192, 192), fresnel_numbers=[2e-3], focus="refine"), case.y
    if kind == "scan":
        case = scan("chip", 2e5, frames=60, side=32, step=4, incoherent=0)
        return Ptychography(case.positions, case.guess), case.y
    case = stack("cells", side=32, leds=5)
    return case.operator(), case.y


@pytest.fixture
def clock(monkeypatch):
    """A clock on which each call of a denoiser takes a second, and nothing else takes any time."""
    budgets, make = [], Budget.__init__
    monkeypatch.setattr(Budget, "__init__", lambda b, *a: budgets.append(b) or make(b, *a))
    monkeypatch.setattr(time, "perf_counter", lambda: sum(vars(b).get("calls", 0) for b in budgets))


@pytest.mark.usefixtures("clock")
@pytest.mark.parametrize("kind", ["photograph", "particle", "hologram", "scan", "leds"])
def test_a_warm_solver_plans_its_course_to_fit(kind):
    operator, y = problem(kind)
    solver = Solver(operator, preset="fast", threads=1)
    whole = solver(y)
    assert not whole.timed_out
    ample = solver(y, timeout=10 * whole.denoiser_calls)
    np.testing.assert_array_equal(ample.image, whole.image)
    allowed, steps = whole.denoiser_calls / 2, []
    short = solver(y, timeout=allowed)
    assert short.denoiser_calls <= 1.2 * allowed
    assert (short.timed_out, short.failed, "timed-out" in codes(short)) == (True, False, True)
    assert short.explained > 0.5
    # A course that was planned ends with its last iteration, and is not cut off.
    solver(y, timeout=allowed, callback=steps.append)
    assert steps[-1].total - steps[-1].iteration <= 1
    if kind == "scan":
        assert short.denoiser_calls >= solver.settings.stages.ptychography[0].iterations
    assert 0.5 * allowed < short.denoiser_calls <= 1.2 * allowed


@pytest.mark.parametrize("kind", ["photograph", "particle", "hologram", "scan", "leds"])
def test_a_timeout_that_has_passed_still_gives_an_image(kind):
    operator, y = problem(kind)
    result = fastecpr.reconstruct(y, operator, preset="fast", timeout=1e-9)
    assert result.timed_out
    assert result.denoiser_calls < 40
    assert np.isfinite(result.image).all()
    assert result.image.any()


@pytest.mark.usefixtures("in_a_new_folder")
def test_every_way_of_solving_takes_a_timeout(capsys):
    y, solver = coded_frames(2), Solver(CODED, preset="fast", threads=1)
    assert all(result.timed_out for result in solver.stream(y, timeout=1e-9))
    assert solver(da.from_array(y, (1, -1, -1, -1)), timeout=1e-9).timed_out.compute().all()
    np.save("a.npy", y)
    np.save("codes.npy", CODED.codes)
    for flag, timed_out in (("", False), ("--timeout 1e-9", True)):
        run(f"a.npy {CODED_FLAGS} {flag} --overwrite -o out.cxi")
        assert figures("out.cxi")["timed_out"].tolist() == [timed_out] * 2
        assert ("the time ran out" in capsys.readouterr().err) == timed_out
    fastecpr.follow("a.npy", "live.h5", idle=0, codes=CODED.codes, preset="fast", timeout=1e-9)
    assert fastecpr.load_result("live.h5").timed_out.all()


@pytest.mark.usefixtures("in_a_new_folder", "clock")
@pytest.mark.parametrize("number", [np.float32, np.float64, np.int64])
def test_a_timeout_may_be_a_numpy_scalar(number):
    y, solver = coded_frames(2), Solver(CODED, preset="fast", threads=1)
    assert solver(y[0], timeout=number(1000)).timed_out is False
    assert solver(y[0], timeout=number(2)).timed_out is True
    np.save("a.npy", y)
    fastecpr.follow("a.npy", "b.h5", idle=0, codes=CODED.codes, preset="fast", timeout=number(2))
    assert fastecpr.load_result("b.h5").timed_out.all()


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), "1"])
def test_a_bad_timeout_is_refused(cdp_solver, cdp_y, timeout):
    with pytest.raises(ValueError, match="timeout must be a positive number"):
        cdp_solver(cdp_y, timeout=timeout)


def test_candidates_without_end_stop_at_the_cap(monkeypatch, cdp_solver, cdp_y):
    def endless(self, fit, course):
        return (Candidate(n, lambda: replace(course.first)) for n in itertools.count())

    once = cdp_solver(cdp_y, alpha=10).denoiser_calls
    monkeypatch.setattr(CodedPatterns, "candidates", lambda *a: itertools.islice(endless(*a), 99))
    assert cdp_solver(cdp_y, alpha=10).denoiser_calls == once * (1 + CodedPatterns.most_solves)


@pytest.mark.usefixtures("clock")
def test_refits_leave_time_for_a_candidate(monkeypatch, cdp, cdp_y):
    solver, made = Solver(cdp, preset="fast", threads=1), []
    once = solver(cdp_y, alpha=10).denoiser_calls

    def proposer(name, count):
        def propose(self, fit, course):
            for n in range(count):
                yield Candidate(n, lambda: made.append(name) or replace(course.first))

        return propose

    monkeypatch.setattr(CodedPatterns, "refits", proposer("refit", 99))
    monkeypatch.setattr(CodedPatterns, "candidates", proposer("candidate", 1))
    assert solver(cdp_y, alpha=10, timeout=5 * once).denoiser_calls <= 5 * once
    assert made == ["refit"] * 3 + ["candidate"]


def test_a_hopeless_scan_is_capped_and_every_call_is_counted(monkeypatch, rng):
    monkeypatch.setattr(Scans, "most_solves", 5)
    case, calls, sizes = scan("photograph", 2e6, frames=40, side=32, step=4), [], []
    solve = Course.solve_on
    monkeypatch.setattr(
        Course, "solve_on", lambda c, r, *a: sizes.append(len(r.frames[0].y[0])) or solve(c, r, *a)
    )
    iterate = Runner._run_leg

    def counting(runner, leg, *rest):
        calls.append(len(leg.iterations))
        return iterate(runner, leg, *rest)

    monkeypatch.setattr(Runner, "_run_leg", counting)
    operator = Ptychography(rng.permutation(case.positions), case.guess)
    result = fastecpr.reconstruct(case.y, operator, preset="fast")
    assert result.failed
    assert 3 <= len(sizes) <= 6
    assert result.denoiser_calls == sum(calls)


def test_a_search_calls_back_and_can_be_stopped():
    solver, steps = Solver(OSF((56, 64), (112, 128), "auto"), preset="fast"), []
    whole = solver(shot(), callback=steps.append)
    searching = list(itertools.takewhile(lambda step: step.activity == "search", steps))
    assert len(searching) > 4
    assert all(step.iteration == 0 < step.total for step in searching)
    assert whole.denoiser_calls > steps[-1].iteration == steps[-1].total
    assert solver(shot(), callback=lambda _: True).denoiser_calls < whole.denoiser_calls / 10


@pytest.mark.parametrize("operator", [OSF((32, 32), support="auto"), CDP.random((32, 32))])
def test_the_screen_fails_a_frame_without_a_solve(operator, rng):
    shape, solver = operator.measurement_shape, Solver(operator, preset="fast")
    frames = {
        "blank": np.zeros(shape),
        "too-little-light": np.sqrt(rng.poisson(0.5, shape)),
        "saturated": np.sqrt(rng.poisson(1.2e4, shape).clip(0, 11900)),
    }
    for code, y in frames.items():
        result = solver(y)
        assert (result.failed, result.denoiser_calls, codes(result)[-1]) == (True, 0, code)


def test_a_stream_goes_on_after_broken_frames(cdp_solver, cdp_y, truth):
    frames = cdp_y, np.full(cdp_y.shape, np.nan), cdp_y[:, :9], -cdp_y, 0 * cdp_y, cdp_y
    results = list(cdp_solver.stream(frames))
    assert [result.failed for result in results] == [False, True, True, True, True, False]
    assert [result.index for result in results] == list(range(6))
    assert "has shape" in results[2].diagnosis[0].evidence
    assert {result.image.shape for result in results} == {truth.shape}
    assert psnr(results[-1].image, truth) > 30


@pytest.mark.parametrize("least", [-7.3, -0.2, 0, 2.5, 11.1])
def test_a_line_search_finds_a_parabolas_least(least):
    assert line_search(lambda step: (step - least) ** 2) == pytest.approx(least)
    assert line_search(lambda step: (step - least) ** 2, -1, 1) == pytest.approx(
        least if abs(least) < 0.5 else np.sign(least)
    )
