"""A warm frame is replayed on the CPU, and gives the bits of one that is not."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import photograph, psnr

import fastecpr
from benchmarks.quality._scans import scan
from benchmarks.quality._specimens import holograms
from fastecpr import CDP, OSF, NearField, Ptychography, Solver, simulate
from fastecpr._base._recording import Recorder
from fastecpr._driver import _engine, _graphs
from fastecpr._driver._backends import choose_backend
from fastecpr.channels import Poisson
from fastecpr.kernels import _reference
from fastecpr.kernels._cpu import _steps
from fastecpr.kernels._cpu._tape import Tape

TRUTH = photograph(32)
CODED = CDP.random((32, 32))


def recordings(solver):
    kept = [each for _, e in solver._engines._idle for each in e.recorder._recordings.values()]
    return [each[0] for each in (*kept, *solver._glances._recorder._recordings.values())]


def frames_of(kind):
    """An operator, and frames of other scenes and doses with what a solve is told of each."""
    if kind == "hologram":
        frames = [holograms("beads", (0.1, 0.06), 32, seed=seed).y for seed in range(2)]
        return NearField((32, 32), fresnel_numbers=(0.1, 0.06)), [(y, {}) for y in frames]
    operator = OSF((32, 32)) if kind == "osf" else CODED
    scenes = (TRUTH, 3), (9 * TRUTH[::-1], 90), (TRUTH.T / 4, 0.5)
    return operator, [
        (simulate(x, operator, alpha=alpha), {} if kind == "estimated" else {"alpha": alpha})
        for x, alpha in scenes
    ]


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize("kind", ["cdp", "estimated", "osf", "hologram"])
def test_a_replay_gives_the_bits_of_a_plain_solve(monkeypatch, kind):
    operator, frames = frames_of(kind)
    solver = Solver(operator, preset="realtime")
    solver.warm_up(frames[0][0], **frames[0][1])
    before = solver._engines.replayed
    results = [solver(y, seed=seed, **known) for seed, (y, known) in enumerate(frames)]
    assert solver._engines.replayed > before
    if kind in ("cdp", "estimated"):
        assert not [step for tape in recordings(solver) for step in tape.python_steps]

    monkeypatch.setattr(_engine, "recorder_for", lambda backend, *_: Recorder(backend.device))
    plain = Solver(operator, preset="realtime")
    for seed, ((y, known), result) in enumerate(zip(frames, results, strict=True)):
        expected = plain(y, seed=seed, **known)
        np.testing.assert_array_equal(result.image, expected.image)
        assert (result.explained, result.residual) == (expected.explained, expected.residual)


@given(st.integers(0, 1 << 30), st.integers(1, 40), st.integers(2, 70))
def test_a_tape_repeats_copies_and_other_operations(seed, rows, columns):
    generator = torch.Generator().manual_seed(seed)
    source, target = (torch.rand(rows, columns, generator=generator) for _ in range(2))
    places = torch.randperm(columns, generator=generator)[: columns // 2]

    def work():
        target.zero_()
        target[:, ::2] = source[:, ::2]
        target[0].fill_(3)
        target.index_fill_(1, places[:1], -1)
        both = torch.stack([target, source.clone()], 1)
        return both, source.T.contiguous(), source.index_select(1, places), source.cumsum(1)

    tape = Tape(work)
    assert len(tape.python_steps) == 1
    source.uniform_(generator=generator)
    replayed = [each.clone() for each in tape.replay()]
    assert all(map(torch.equal, replayed, work()))


@given(st.integers(0, 1 << 30), st.integers(1, 5000), st.sampled_from([1e-20, 1, 1e20]))
def test_the_survey_gives_numpys_figures(seed, size, scale):
    rows = np.random.default_rng(seed).integers(-3, 40, (3, size)).astype(np.float32) * scale
    rows[:, 0], rows[2, -1] = scale, np.nan
    for kernels in (_steps, _reference):
        found = kernels.survey(torch.from_numpy(rows)).numpy()
        assert np.isnan(found[2, 0])
        for row, figures in zip(rows[:2].astype(float), found, strict=False):
            energy = np.square(row / abs(row).max()).sum()
            expected = row.min(), row.max(), row[row > 0].min(), (row == row.max()).sum(), energy
            np.testing.assert_allclose(figures, expected, rtol=1e-4)


def test_a_step_that_reads_a_value_warns_once_and_is_never_replayed():
    recorder, value = _graphs.recorder_for(choose_backend("cpu", "llvm"), 1), torch.zeros(1)

    def run(key):
        return recorder.run(key, lambda: float(value.add_(1)))

    with pytest.warns(RuntimeWarning, match="could not be recorded") as warned:
        assert [run(key) for key in "aaabbb"] == [1, 2, 3, 4, 5, 6]
    assert len(warned) == 1


@pytest.mark.parametrize(
    ("operator", "options", "image"),
    [
        (CODED, {}, TRUTH),
        (CODED, {"channel_axis": -1}, photograph(32, colour=True)),
        (CDP.random((32, 32), domain="complex"), {}, TRUTH + 90j),
    ],
)
def test_after_a_warm_up_the_first_frame_is_all_replays(operator, options, image):
    solver = Solver(operator, preset="fast", **options)
    solver.warm_up()
    y, recorded = simulate(image, operator, alpha=4, **options), len(recordings(solver))
    for known in ({"alpha": 4}, {}):
        before = solver._engines.replayed
        result = solver(y, **known)
        assert solver._engines.replayed - before == result.denoiser_calls
        cold = Solver(operator, preset="fast", **options)(y, **known)
        np.testing.assert_array_equal(result.image, cold.image)
    assert len(recordings(solver)) == recorded


def test_a_warm_up_takes_a_channel_and_asks_for_a_frame_where_it_needs_one(recwarn):
    Solver(CODED, preset="realtime", channel=Poisson(0.05)).warm_up()
    case = scan("photograph", 1e5, frames=12, side=16, step=3)
    solver = Solver(Ptychography(case.positions, calibrate=False), preset="realtime")
    with pytest.raises(ValueError, match="give warm_up a typical frame"):
        solver.warm_up()
    with pytest.raises(ValueError, match="give that frame too"):
        solver.warm_up(alpha=3)
    solver.warm_up(case.y)
    assert not recwarn


@pytest.mark.parametrize("is_own", [False, True])
def test_realtime_makes_fewer_calls_and_is_nearly_as_good_as_fast(is_own):
    own = fastecpr.LinearOperator(TRUTH.shape, CODED.forward, CODED.adjoint)
    y = simulate(TRUTH, CODED, alpha=15)
    quick, fast = (
        fastecpr.reconstruct(y, own if is_own else CODED, preset=preset, alpha=15)
        for preset in ("realtime", "fast")
    )
    assert quick.denoiser_calls < fast.denoiser_calls
    assert psnr(quick.image, TRUTH) > max(psnr(fast.image, TRUTH) - 1, psnr(quick.start, TRUTH) + 3)
