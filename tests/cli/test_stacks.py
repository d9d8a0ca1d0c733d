"""Stacks on the command line, and on a real local Dask cluster."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import photograph, psnr

from fastecpr import CDP, Solver, __version__, read, simulate
from fastecpr._base import _memory
from fastecpr._cli import main
from fastecpr._runs._journal import Journal

OPERATOR = CDP.random((32, 32))
FLAGS = "--codes ../codes.npy --alpha 10 --preset fast --device cpu"
COUNT = 60


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """Truths, measurements, and each frame's image when it is solved alone."""
    truths = np.stack([np.roll(photograph(32), n, 1) for n in range(COUNT)])
    y = simulate(truths, OPERATOR, alpha=10)
    np.save(tmp_path_factory.getbasetemp() / "codes.npy", OPERATOR.codes)
    np.save(tmp_path_factory.getbasetemp() / "y.npy", y)
    solver = Solver(OPERATOR, preset="fast", device="cpu")
    images = np.stack([solver(frame, alpha=10).image for frame in y])
    assert psnr(images, truths) > 32
    return y, images


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command):
    return main(f"reconstruct {command} {FLAGS}".split())


def finished(output="out.npy"):
    return len(list(Path(f"{output}.frames").glob("[0-9]*.npz")))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize("how", ["--threads 1", "--threads 3", "--workers 1"])
def test_a_frame_does_not_depend_on_how_the_stack_is_run(stack, how):
    assert run(f"../y.npy -o out.tif {how}") == 0
    np.testing.assert_array_equal(read("out.tif"), stack[1])
    assert os.listdir() == ["out.tif"]


@pytest.mark.parametrize("inputs", ["frames", "frames/*.npy"])
def test_bad_frames_are_reported_and_the_others_go_on(stack, capsys, inputs):
    y, images = stack
    Path("frames").mkdir()
    for number, frame in {1: y[0], 2: y[1] * np.nan, 3: y[2, :, :20], 10: y[3:5]}.items():
        np.save(f"frames/{number}.npy", frame)
    Path("frames/4.npy").write_text("cut short")
    assert run(f"{inputs} -o out.cxi") == 3
    errors = capsys.readouterr().err
    assert [errors.count(f"error: frames/{n}.npy") for n in (1, 2, 3, 4, 10)] == [0, 1, 1, 1, 0]
    np.testing.assert_array_equal(read("out.cxi"), [images[0], *0 * images[:3], *images[3:5]])
    with h5py.File("out.cxi") as file:
        failed = [bool(text) for text in file["entry_1/image_1/process_1/error"]]
    assert failed == [False, True, True, True, False, False]


def test_an_hdf5_output_holds_what_repeats_the_run(stack):
    np.save("one.npy", stack[0][0])
    assert run("one.npy -o out.h5 --seed 7") == 0
    with h5py.File("out.h5") as file:
        assert file.attrs["fastecpr_format_version"] == 1
        process = {name: value[()] for name, value in file["entry_1/image_1/process_1"].items()}
    assert process["version"].decode() == __version__
    stages = json.loads(process["settings"])["cdp_stages"]
    assert sum(stage["iterations"] for stage in stages) == process["denoiser_calls"]
    assert process["converged"]
    first = read("out.h5")
    assert main([*json.loads(process["arguments"]), "--overwrite"]) == 0
    np.testing.assert_array_equal(read("out.h5"), first)


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_resume_after_ctrl_c_and_a_kill(stack, capsys):
    np.save("long.npy", np.concatenate([stack[0]] * 5))
    command = f"reconstruct long.npy -o out.npy --threads 1 --resume {FLAGS}".split()
    for interruption, status in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        target = finished() + 3
        with subprocess.Popen(
            [sys.executable, "-m", "fastecpr", *command],
            # A shell ignores Ctrl-C for what it runs in the background, and children inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        ) as process:
            wait_for(lambda target=target: finished() >= target)
            process.send_signal(interruption)
        assert process.returncode == status
        assert not Path("out.npy").exists()

    assert run("long.npy -o out.npy") == 1
    assert "give --resume" in capsys.readouterr().err
    assert run("long.npy -o out.npy --resume --seed 1") == 1
    assert "other inputs" in capsys.readouterr().err
    assert main(command) == 0
    np.testing.assert_array_equal(np.load("out.npy"), np.concatenate([stack[1]] * 5))


def test_resume_after_a_full_disk_solves_only_what_is_left(stack, monkeypatch, capsys):
    def fill_up(path, **record):
        if finished() == 5:
            path.write_bytes(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        save(path, **record)

    save, saved = np.savez, []
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill_up)
        assert run("../y.npy -o out.npy") == 1
    assert "No space left" in capsys.readouterr().err
    assert len(os.listdir("out.npy.frames")) == 5 + 1
    keep = Journal.save
    monkeypatch.setattr(Journal, "save", lambda *args: saved.append(keep(*args)))
    Path(".out.0123abcd.partial.npy").write_text("as a kill during the last write leaves")
    assert run("../y.npy -o out.npy --resume") == 0
    assert os.listdir() == ["out.npy"]
    assert len(saved) == COUNT - 5
    np.testing.assert_array_equal(np.load("out.npy"), stack[1])


def test_dask_arrays_stay_lazy_and_chunks_do_not_matter(stack, client):
    y, images = stack
    solver = Solver(OPERATOR, preset="fast", device="cpu", threads=1)
    unreadable = da.from_array(y).map_blocks(lambda block: 1 / 0, meta=y[:0])
    assert solver(unreadable).image.shape == images.shape
    before = client.run(lambda: len(_memory._solvers))
    lazy = solver(da.from_array(y.reshape(6, 10, 4, 32, 32), (2, 7, 2, 16, 32)), alpha=10)
    image, converged = client.compute([lazy.image, lazy.converged], sync=True)
    np.testing.assert_array_equal(image, images.reshape(6, 10, 32, 32))
    assert converged.shape == (6, 10)
    assert converged.all()
    after = client.run(lambda: len(_memory._solvers))
    assert max(after[worker] - before[worker] for worker in after) == 1


def test_a_worker_killed_mid_run_loses_nothing(stack, client):
    np.save("long.npy", np.concatenate([stack[0]] * 2))
    victim, killed_at = next(iter(client.run(os.getpid).values())), []

    def kill():
        wait_for(lambda: finished() >= 5)
        os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        killed_at.append(finished())

    (killer := threading.Thread(target=kill)).start()
    assert run(f"long.npy -o out.npy --scheduler {client.scheduler.address}") == 0
    killer.join()
    assert 5 <= killed_at[0] < 2 * COUNT
    np.testing.assert_array_equal(np.load("out.npy"), np.concatenate([stack[1]] * 2))
