"""Arrays for `load`, and iterables for `follow`."""

import itertools
import pickle
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import CODED, LIVE, coded_counts, counts, errors_in
from detectors import wait_for
from hypothesis import given
from hypothesis import strategies as st
from support import photograph, psnr

import fastecpr
from fastecpr import DataWarning, follow, load, load_result
from fastecpr._live import _feed
from fastecpr._live._events import Delivery, End, Series
from fastecpr._live._sets import Assembler, FrameSet

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
PLAIN = LIVE | {"intensity": True}


def shots(count):
    return coded_counts(count)[0].reshape(count, 4, 16, 16)


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy, list])
def test_an_array_gets_the_corrections_that_its_file_would(kind, rng):
    dark, valid = rng.integers(5, 9, (48, 48)), rng.random((48, 48)) > 0.02
    frames = np.stack([counts() + dark, 2 * counts() + dark]).astype(np.int32)
    np.save("frames.npy", frames)
    options = {"intensity": True, "dark": dark, "valid": valid, "shape": (24, 24)}
    ours, files = load(kind(frames), **options), load("frames.npy", **options)
    y, is_valid = pickle.loads(pickle.dumps(ours)).amplitudes()
    np.testing.assert_allclose(y[0], np.sqrt(counts()) * valid, rtol=1e-6)
    np.testing.assert_array_equal(is_valid, files.amplitudes()[1])
    assert (ours.paths, len(ours), "the array" in repr(ours)) == ([], 2, True)
    image = fastecpr.reconstruct(ours[0], preset="fast").image
    assert psnr(image, photograph(24), aligned=True) > 35


def test_an_array_is_solved_into_a_file_and_names_may_come_from_a_generator():
    options = {"codes": CODED.codes, "alpha": 1, "intensity": True}
    fastecpr.reconstruct_stack(load(shots(3), **options), "stack.h5", preset="fast")
    assert psnr(4 * load_result("stack.h5").image, 4 * coded_counts(3)[1]) > 33
    np.save("frame.npy", shots(3)[0])
    assert load(Path().glob("*.npy"), **options).paths == [Path("frame.npy")]
    assert follow(Path().glob("*.npy"), "out.h5", idle=0.5, **PLAIN).frames == 1


@pytest.mark.parametrize("is_split", [False, True])
def test_an_iterable_gives_the_images_of_its_stack(is_split, capsys):
    def camera():
        buffer = np.zeros_like(shots(5)[0][0] if is_split else shots(5)[0])
        for frame in coded_counts(5)[0] if is_split else shots(5):
            buffer[:] = frame + 7
            yield buffer

    seen, threads = [], threading.active_count()
    summary = follow(camera(), "out.cxi", dark=np.full((16, 16), 7), on_frame=seen.append, **PLAIN)
    whole = load(shots(5), codes=CODED.codes, alpha=1, intensity=True)
    stored, expected = load_result("out.cxi"), fastecpr.reconstruct(whole, preset="fast", threads=1)
    np.testing.assert_allclose(stored.image, expected.image, atol=1e-3)
    np.testing.assert_array_equal([each.image for each in seen], stored.image)
    step = 4 if is_split else 1
    assert [(x.index, x.frame) for x in seen] == [(n, step * n) for n in range(5)]
    assert summary.counts == {"solved": 5 * step, "failed": 0, "missed": 0, "dropped": 0}
    assert len(tuple(summary)) == 8
    assert [path.name for path in Path().iterdir()] == ["out.cxi"]
    assert capsys.readouterr() == ("", "")
    wait_for(lambda: threading.active_count() <= threads)


def test_each_bad_frame_costs_itself_alone_even_the_first():
    good = shots(3)
    bad = [good[0, :, :9], "text", np.full((4, 16, 16), np.nan), good[0] * 1j, None, 0 * good[0]]
    summary = follow([bad[0], good[0], *bad[1:], good[1], bad[0], good[2]], "out.h5", **PLAIN)
    stored = load_result("out.h5")
    assert np.flatnonzero(~stored.failed).tolist() == [1, 7, 9]
    assert psnr(4 * stored.image[~stored.failed], 4 * coded_counts(3)[1]) > 33
    assert "shape" in errors_in(stored)[0]
    assert summary.counts == {"solved": 3, "failed": 6, "missed": 1, "dropped": 0}


@pytest.mark.parametrize(
    ("frames", "options", "words"),
    [
        (iter(()), {}, "no frame arrived"),
        (itertools.repeat(np.ones((4, 9, 9))), {}, "the codes have shape"),
        ([np.ones((4, 9, 9))], {}, "the codes have shape"),
        ([np.ones((2, 4, 16, 16))], {}, "one at a time"),
        (5, {}, "an iterable of frames"),
        ("http://127.0.0.1:1", {}, "eiger://HOST:PORT"),
        ("eiger://127.0.0.1:port", {}, "eiger://HOST:PORT"),
        ("pva://", {}, "pva://NAME"),
        (shots(1), {"publish": "5600"}, "tcp://ADDRESS:PORT"),
        (shots(1), {"view": "page"}, "ADDRESS:PORT"),
        (shots(1), {"position_keys": ("x", "y")}, "network stream"),
        (shots(1), {"preset": "quick"}, "unknown preset"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(frames, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        follow(frames, "out.h5", **PLAIN | options)
    assert not list(Path().iterdir())


def test_a_cameras_error_comes_after_its_frames_are_written():
    def camera():
        yield from shots(2)
        raise OSError("unplugged")

    with pytest.raises(OSError, match="unplugged"):
        follow(camera(), "out.h5", **PLAIN)
    assert load_result("out.h5").failed.tolist() == [False, False]


@pytest.mark.parametrize("sent", [0, 2])
def test_a_silent_camera_is_left_when_it_is_idle(sent):
    release = threading.Event()

    def camera():
        yield from shots(2)[:sent]
        release.wait()

    try:
        if sent:
            assert follow(camera(), "out.h5", idle=0.5, **PLAIN).frames == 2
        else:
            with pytest.raises(ValueError, match="no frame arrived"):
                follow(camera(), "out.h5", idle=0.1, **PLAIN)
    finally:
        release.set()


def test_the_queue_is_bounded_and_a_stop_counts_what_waits(monkeypatch):
    monkeypatch.setattr(_feed, "_MOST_SHOTS", 3)
    sent, stop = [], threading.Event()

    def camera():
        for number in itertools.count():
            sent.append(number)
            yield shots(1)[0]

    def stall(result):
        # One is being solved, three wait, and the reader holds one more.
        wait_for(lambda: len(sent) == result.index + 5)
        assert not stop.wait(0.1)
        assert len(sent) == result.index + 5
        if result.index == 2:
            stop.set()

    with pytest.warns(DataWarning) as said:
        summary = follow(camera(), "out.h5", on_frame=stall, stop=stop, **PLAIN)
    assert ["falling behind" in str(said[0].message), "stopped" in str(said[1].message)] == [1, 1]
    assert summary.counts["solved"] == summary.frames == 3
    assert summary.counts["dropped"] >= 4


def test_the_newest_shot_takes_the_place_of_those_that_wait():
    is_solving, is_sent = threading.Event(), threading.Event()

    def camera():
        yield shots(6)[0]
        is_solving.wait()
        yield from (*shots(6)[1:], shots(6)[0, :, :5])
        is_sent.set()

    def stall(_):
        is_solving.set()
        is_sent.wait()

    with pytest.warns(DataWarning, match="4 frames were dropped"):
        summary = follow(camera(), "out.h5", newest=True, on_frame=stall, **PLAIN)
    stored = load_result("out.h5")
    assert stored.frame[~stored.failed].tolist() == [0, 5]
    assert summary.counts == {"solved": 2, "failed": 1, "missed": 0, "dropped": 4}


def test_the_solver_is_warm_before_the_first_frame_whose_timeout_is_its_own(monkeypatch):
    solve, timeouts = fastecpr.Solver._solve, []

    def noting(solver, y, **known):
        timeouts.append(known["timeout"])
        return solve(solver, y, **known)

    monkeypatch.setattr(fastecpr.Solver, "_solve", noting)
    follow(shots(2), "out.h5", timeout=1e-6, **PLAIN)
    assert timeouts == [None, None, 1e-6, 1e-6]
    assert load_result("out.h5").timed_out.all()


def test_holograms_come_in_sets_with_a_flat_field(rng):
    operator = fastecpr.NearField((32, 32), fresnel_numbers=[0.1, 0.04])
    truth, flat = np.exp(0.004j * photograph(32)), rng.uniform(5e3, 1e4, (32, 32))
    frames = rng.poisson(flat * fastecpr.simulate(truth, operator) ** 2)
    options = {"fresnel_number": [0.1, 0.04], "flat": flat, "intensity": True}
    summary = follow([*frames, frames[0]], "out.h5", preset="fast", **options)
    stored = load_result("out.h5")
    expected = fastecpr.reconstruct(load(frames, **options), preset="fast").image
    np.testing.assert_allclose(stored.image[0], expected, atol=1e-3 * abs(expected).max())
    assert errors_in(stored) == ["", "only 1 of its set's 2 frames arrived"]
    assert sum(summary.counts.values()) == 3


FATES = "whole", "whole", "whole", "lost", "cut", "small", "restart"


@given(st.lists(st.sampled_from(FATES), max_size=40), st.booleans())
def test_every_frame_is_in_exactly_one_shot_and_only_whole_shots_are_solved(fates, is_eager):
    put, frame = [], coded_counts(1)[0][0]
    assembler = Assembler("test", {"codes": CODED.codes}, None, put.append, is_eager)
    expected = []
    for is_restart, group in itertools.groupby([*fates, "whole"], "restart".__eq__):
        series = [] if is_restart else [*group, "whole"]
        assembler.take(Series(shape=(16, 16), first=0))
        for number, fate in enumerate(series):
            values = frame[:9] if fate == "small" else frame
            if fate != "lost":
                is_cut = fate == "cut"
                assembler.take(
                    ValueError() if is_cut else Delivery(number, values.shape, values.view)
                )
        assembler.take(End())
        expected += [series[first : first + 4] for first in range(0, len(series), 4)]
    assembler.finish()
    found = [each for each in put if isinstance(each, FrameSet)]
    for each in found:
        each.correct()
    assert [each.frames for each in found] == list(map(len, expected))
    assert [each.error is None for each in found] == [x == ["whole"] * 4 for x in expected]


@pytest.mark.parametrize(
    ("numbers", "firsts", "lost"),
    [
        ([0, 1, 3, 2, 4, 5], [0, 1, 2, 3, 4, 5], [2]),
        ([0, 1, 2, 1, 3], [0, 1, 2, 3], []),
        ([0, 4, 1, 2, 3, 4, 5], [0, 1, 2, 3, 4, 1, 2, 3, 4, 5], [1, 2, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore:a frame that came again")
def test_a_late_number_invents_no_failure_and_a_wrong_one_holds_up_no_other(numbers, firsts, lost):
    put, frame = [], shots(1)[0]
    assembler = Assembler("test", {"codes": CODED.codes}, None, put.append, True)
    for event in (Series(first=0), *(Delivery(n, frame.shape, frame.view) for n in numbers)):
        assembler.take(event)
    assert [each.first for each in put] == firsts
    assert [each.first for each in put if each.error] == lost


@pytest.mark.parametrize("is_old", [False, True])
def test_a_stray_first_frame_shifts_no_position(is_old):
    put, positions, frame = [], np.indices((2, 4)).reshape(2, -1).T * 3, np.ones((16, 16))
    assembler = Assembler("test", {"positions": positions}, None, put.append, True)
    assembler.take(Series())
    assembler.take(Delivery(10, (9, 9), frame[:9, :9].view, is_old=is_old))
    for number in range(11, 18 + is_old):
        assembler.take(Delivery(number, frame.shape, frame.view))
    (scan,) = (each for each in put if isinstance(each, FrameSet))
    assert (scan.first, scan.frames, list(scan.lost)) == (10 + is_old, 8, [] if is_old else [0])


def test_a_run_is_resumed_in_a_new_series_and_is_written_even_if_its_camera_is_silent():
    def interrupt(_):
        raise KeyboardInterrupt

    def silent():
        release.wait()
        yield from ()

    release = threading.Event()
    for resume in (False, True):
        with pytest.raises(KeyboardInterrupt):
            follow(shots(1), "out.h5", on_frame=interrupt, resume=resume, **PLAIN)
    follow(silent(), "out.h5", resume=True, idle=0, **PLAIN)
    release.set()
    assert load_result("out.h5").source.tolist() == ["frames[1, 0]", "frames[2, 0]"]
