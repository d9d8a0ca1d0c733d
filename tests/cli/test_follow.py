"""Live runs, against writers in processes of their own."""

import contextlib
import io
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from commands import CODED, CODED_FLAGS, coded_frames, figures, run
from support import photograph, psnr

from fastecpr import OSF, DataWarning, Solver, read, simulate
from fastecpr._runs import _arrivals

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and leases")

COUNT = 12
# Each file has its full size, and reads without error, before it has its content.
FOLDER_WRITER = """
import os, sys, time, numpy as np
for n, frame in enumerate(np.load("all.npy")):
    with open(f"live/f_{n}.npy", "wb") as file:
        np.save(file, 0 * frame); file.flush(); time.sleep(0.02)
        if n == int(sys.argv[1]):
            file.truncate(500); os.kill(os.getpid(), 9)
        file.seek(0); np.save(file, frame)
"""
# Room for each frame is made, and shown, before the frame is written.
SWMR_WRITER = """
import os, sys, time, h5py, numpy as np
frames = np.load("all.npy")
with h5py.File("live.h5", "w", libver="latest") as file:
    shape = frames.shape[1:]
    data = file.create_dataset("y", (0, *shape), "f4", maxshape=(None, *shape), chunks=(2, *shape))
    file.swmr_mode = True
    for n, frame in enumerate(frames):
        data.resize(n + 1, 0); data.flush(); time.sleep(0.03)
        if n == int(sys.argv[1]):
            os.kill(os.getpid(), 9)
        data[n] = frame; data.flush()
"""


@pytest.fixture(scope="module")
def solver():
    return Solver(CODED, preset="fast", device="cpu", threads=1)


@pytest.fixture(scope="module")
def images(solver):
    return np.stack([solver(frame, alpha=5).image for frame in coded_frames(COUNT)])


@pytest.fixture(autouse=True)
def _files(in_a_new_folder):
    np.save("codes.npy", CODED.codes)
    np.save("all.npy", coded_frames(COUNT))
    os.mkdir("live")


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def write(numbers):
    for number in numbers:
        np.save(f"live/f_{number}.npy", coded_frames(COUNT)[number])


def follow_a_writer(script, source, killed_at):
    with subprocess.Popen([sys.executable, "-c", script, str(killed_at)]):
        wait_for(lambda: Path("live.h5").exists() or os.listdir("live"))
        return run(f"{source} --follow --idle 1.5 {CODED_FLAGS} -o out.h5")


@pytest.mark.parametrize("killed_at", [-1, 7])
def test_a_growing_folder(images, capsys, killed_at):
    assert follow_a_writer(FOLDER_WRITER, "live", killed_at) == 3 * (killed_at > 0)
    expected = images if killed_at < 0 else [*images[:7], 0 * images[0]]
    np.testing.assert_array_equal(read("out.h5"), expected)
    said = capsys.readouterr()
    assert ("error: live/f_7.npy" in said.err) == (killed_at > 0)
    assert "has changed" not in said.err
    assert not Path("out.h5.frames").exists()


@pytest.mark.parametrize("killed_at", [-1, 7])
def test_a_file_in_swmr_mode(images, capsys, killed_at):
    assert follow_a_writer(SWMR_WRITER, "live.h5", killed_at) == 0
    np.testing.assert_array_equal(read("out.h5"), images if killed_at < 0 else images[:7])
    assert "blank" not in capsys.readouterr().err


def test_a_killed_follower_resumes_and_ctrl_c_ends_it_cleanly(images):
    command = [sys.executable, "-m", "fastecpr", "reconstruct", "live", "--follow"]
    command += [*CODED_FLAGS.split(), "-o", "out.npy", "--resume"]
    for numbers, ending in ((range(5), signal.SIGKILL), (range(5, COUNT), signal.SIGINT)):
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            for number in numbers:
                write([number])
                source, kept = process.stdout.readline().strip().split(": ")
                assert source == f"live/f_{number}.npy[0]"
                np.testing.assert_array_equal(np.load(kept)["image"], images[number])
            process.send_signal(ending)
            assert process.wait() == (0 if ending == signal.SIGINT else -ending)
    np.testing.assert_array_equal(read("out.npy"), images)


def test_falling_behind_is_said_and_drops_frames_only_on_request(images, capsys):
    write(range(COUNT))
    assert run(f"live --follow --idle 0 {CODED_FLAGS} -o all.h5") == 0
    assert "falling behind" in capsys.readouterr().err
    np.testing.assert_array_equal(read("all.h5"), images)
    assert run(f"live --follow --idle 0 --newest {CODED_FLAGS} -o last.h5") == 0
    assert f"{COUNT - 1} frames were dropped" in capsys.readouterr().err
    assert figures("last.h5")["source"].tolist() == [b"live/f_11.npy[0]"]


def test_where_the_system_does_not_say_who_writes_a_file_must_rest(images, monkeypatch):
    monkeypatch.setattr(_arrivals, "is_closed", lambda path: None)
    monkeypatch.setattr(_arrivals, "_SETTLE", 0.4)
    with contextlib.redirect_stderr(io.StringIO()) as said:
        assert follow_a_writer(FOLDER_WRITER, "live/*.npy", -1) == 0
    assert "has changed" not in said.getvalue()
    np.testing.assert_array_equal(read("out.h5"), images)


def test_a_stream_reads_ahead_from_a_buffer_that_is_reused(solver, images):
    read_so_far, threads = [], threading.active_count()

    def camera():
        buffer = np.zeros_like(coded_frames(COUNT)[0])
        for number in itertools.count():
            buffer[:] = coded_frames(COUNT)[number]
            read_so_far.append(number)
            yield buffer

    stream = solver.stream(camera(), alpha=5)
    for number, result in zip(range(3), stream, strict=False):
        wait_for(lambda number=number: len(read_so_far) == number + 2)
        np.testing.assert_array_equal(result.image, images[result.index])
    stream.close()
    wait_for(lambda: threading.active_count() <= threads)


def test_a_stream_gives_its_frames_before_its_error_and_drops_only_on_request(solver, images):
    def camera():
        yield from coded_frames(COUNT)
        raise OSError("unplugged")

    for newest in (False, True):
        results = []
        warns = pytest.warns(DataWarning, match="dropped") if newest else contextlib.nullcontext()
        with warns, pytest.raises(OSError, match="unplugged"):
            results.extend(solver.stream(camera(), alpha=5, newest=newest))
        assert (len(results) < COUNT) == newest
        np.testing.assert_array_equal(results[-1].image, images[-1])


def test_a_stream_starts_warm_and_survives_a_change_of_scene():
    operator = OSF((24, 24))
    truths = [photograph(24)] * 2 + [photograph(24).T]
    frames = (simulate(truth, operator, alpha=1, seed=n) for n, truth in enumerate(truths))
    results = list(Solver(operator, preset="fast").stream(frames, alpha=1))
    assert 3 * results[1].denoiser_calls < results[0].denoiser_calls
    assert min(psnr(r.image, x, aligned=True) for r, x in zip(results, truths, strict=True)) > 38
