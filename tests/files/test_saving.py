"""No write loses an input or an earlier output, and what is saved loads again."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from commands import CODED, CODED_FLAGS, coded_frames, figures, run, write_hdf5

import fastecpr
from fastecpr._cli import main
from fastecpr._files._guarded import _GuardedFile, write_guarded

QUICK = {"preset": "fast", "threads": 1}
posix_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and names")
FULL_DISK = """
import errno, gc, os, pathlib, resource, numpy as np, fastecpr
operator = fastecpr.CDP.random((48, 48))
y = fastecpr.simulate(np.random.default_rng(0).uniform(0, 255, (48, 48)), operator)
result = fastecpr.reconstruct(y, operator, preset="fast", threads=1)
gc.freeze()
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
for path in map(pathlib.Path, ["a.h5", "a.cxi", "a.npy", "a.tif", "a.png"]):
    result.save(path)
    before = path.read_bytes()
    for room in np.linspace(0, len(before) - 1, 12).astype(int).tolist():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            result.save(path, overwrite=True)
        except OSError as error:
            assert error.errno in (errno.EFBIG, errno.ENOSPC) and path.name in str(error), error
        else:
            raise SystemExit(f"{path} was written in {room} bytes")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        gc.collect()
        assert path.read_bytes() == before
assert len(os.listdir()) == 5
"""


@pytest.fixture(autouse=True)
def files(in_a_new_folder):
    np.save("codes.npy", CODED.codes)


def solved(y=None):
    return fastecpr.reconstruct(coded_frames(1)[0] if y is None else y, CODED, alpha=5, **QUICK)


@posix_only
def test_a_full_disk_is_an_oserror_and_the_old_file_stays():
    os.remove("codes.npy")
    done = subprocess.run([sys.executable, "-c", FULL_DISK], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_hdf5_reads_back_what_could_not_be_written():
    with _GuardedFile(Path("a.bin")) as file:
        file.write(b"abcdef")
        file.error = OSError(errno.ENOSPC, "full")
        file.seek(4)
        file.write(b"1234")
        file.seek(2)
        file.readinto(buffer := bytearray(8))
    assert (bytes(buffer), Path("a.bin").read_bytes()) == (b"cd1234\0\0", b"abcdef")


@posix_only
def test_ctrl_c_during_a_write_ends_it():
    counts = []

    def fill(file, check):
        os.kill(os.getpid(), signal.SIGINT)
        for count in range(100_000):
            check()
            file[str(count)] = count
            counts.append(count)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_guarded(Path("a.h5"), fill)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(counts) < 100_000


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@posix_only
@pytest.mark.parametrize(
    "words",
    [
        "raw.h5 -o raw.h5",
        "raw.h5 -o run/../raw.h5",
        "raw.h5 -o soft.h5",
        "raw.h5 -o hard.h5",
        "soft.h5 -o raw.h5",
        "master.h5 -o raw.h5",
        "virtual.h5 -o raw.h5",
        "run/f0.npy -o new.npy --save-phase run/f0.npy",
        "raw.h5 -o new.npy --save-modulus codes.npy",
        "raw.h5 --valid maps.h5:good -o maps.h5",
        "raw.h5 --dark darks -o darks/d1.npy",
        "raw.h5 --bad bad.png -o new.npy --plot bad.png",
        "run -o run/f1.npy",
        "run/f0.npy other.npy -o other.npy",
        "run/*.npy -o run/f1.npy",
        "run --follow --idle 0 -o run/f1.npy",
    ],
)
def test_no_output_may_name_an_input(words, capsys):
    from PIL import Image

    frames = coded_frames(2).astype(np.float32)
    write_hdf5("raw.h5", {"data": frames[0]})
    write_hdf5("master.h5", {"data": h5py.ExternalLink("raw.h5", "data")})
    with h5py.File("virtual.h5", "w") as file:
        layout = h5py.VirtualLayout(frames[0].shape, np.float32)
        layout[:] = h5py.VirtualSource("raw.h5", "data", frames[0].shape)
        file.create_virtual_dataset("data", layout)
    write_hdf5("maps.h5", {"good": np.ones((16, 16), bool)})
    Image.new("L", (16, 16)).save("bad.png")
    np.save("other.npy", frames[1])
    os.symlink("raw.h5", "soft.h5")
    os.link("raw.h5", "hard.h5")
    for folder, name, values in (("run", "f", frames), ("darks", "d", np.zeros((2, 16, 16)))):
        os.mkdir(folder)
        for number, each in enumerate(values):
            np.save(f"{folder}/{name}{number}.npy", each)
    before = contents()
    assert run(f"{words} {CODED_FLAGS} --overwrite") == 1
    assert "which it would destroy" in capsys.readouterr().err
    assert contents() == before


def test_nor_may_one_in_python_or_of_another_command(capsys):
    np.save("raw.npy", coded_frames(2))
    np.savez("image.npz", np.ones((16, 16)))
    before, measurement = contents(), fastecpr.load("raw.npy", codes="codes.npy")
    with pytest.raises(ValueError, match="would destroy"):
        fastecpr.reconstruct(measurement[0], **QUICK).save("codes.npy", overwrite=True)
    with pytest.raises(ValueError, match="would destroy"):
        fastecpr.reconstruct_stack(measurement, "raw.npy", overwrite=True, **QUICK)
    assert main(["simulate", "image.npz", "-o", "image.npz", "--overwrite"]) == 1
    assert "would destroy" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("name", ["out.npy", "out.tif", "f9.h5"])
def test_an_earlier_output_among_the_frames_may_be_replaced(name):
    os.mkdir("run")
    for number, frame in enumerate(coded_frames(2)):
        write_hdf5(f"run/f{number}.h5", {"data": frame})
    for _ in range(2):
        assert run(f"run {CODED_FLAGS} -o run/{name} --overwrite") == 0
    assert fastecpr.read(f"run/{name}").shape == (2, 16, 16)


@posix_only
def test_a_symbolic_link_is_written_through_and_the_mode_stays():
    os.mkdir("store")
    Path("store/old.npy").touch(0o640)
    os.symlink("store/old.npy", "link.npy")
    (result := solved()).save("link.npy", overwrite=True)
    assert Path("link.npy").is_symlink()
    assert Path("store/old.npy").stat().st_mode & 0o777 == 0o640
    np.testing.assert_allclose(np.load("store/old.npy"), result.image, rtol=1e-6)


def test_double_precision_saves_in_every_format_or_is_refused():
    result = solved(coded_frames(1)[0].astype(np.float64))
    assert result.image.dtype == np.float64
    result.save("a.h5", save_modulus="modulus.tif", save_phase="phase.tif")
    np.testing.assert_allclose(tifffile.imread("modulus.tif"), result.image, rtol=1e-6)
    huge = fastecpr.reconstruct(1e60 * coded_frames(1)[0].astype(np.float64), CODED, **QUICK)
    for name in ("b.tif", "b.npy"):
        with pytest.raises(ValueError, match="single precision"):
            huge.save(name)


def test_the_index_is_saved():
    *_, last = fastecpr.Solver(CODED, **QUICK).stream(coded_frames(3))
    last.save("last.h5")
    solved().save("alone.h5")
    assert [fastecpr.load_result(name).index for name in ("last.h5", "alone.h5")] == [2, None]


def test_a_result_loads_and_saves_again_whatever_a_user_has_added():
    (result := solved(coded_frames(2))).save("a.cxi")
    with h5py.File("a.cxi", "a") as file:
        process = file["entry_1/image_1/process_1"]
        process.update({"note_1/data": "again", "mine": [1, 2, 3], "lost": h5py.SoftLink("/no")})
        process["empty"], process["temperature"] = h5py.Empty("f"), [290.0, 291.0]
    (loaded := fastecpr.load_result("a.cxi")).save("b.cxi")
    np.testing.assert_array_equal(fastecpr.load_result("b.cxi").image, result.image)
    assert loaded.temperature.tolist() == [290, 291]


@posix_only
def test_names_that_are_not_utf_8_are_written_and_printed(capsys):
    os.mkdir("run")
    for name, frame in zip((b"f1", b"f2_5\xb5m"), coded_frames(2), strict=True):
        np.save(f"run/{os.fsdecode(name)}.npy", frame)
    output = os.fsdecode(b"5\xb5m.h5")
    assert run(f"run {CODED_FLAGS} --follow --idle 0 -o {output}") == 0
    assert r"f2_5\xb5m" in capsys.readouterr().out
    assert r"f2_5\xb5m" in fastecpr.load_result(output).source[1]


def test_a_name_that_looks_like_a_number_is_recorded_as_text():
    write_hdf5("a.h5", {"007": coded_frames(1)[0], "1e3": np.ones((16, 16))})
    assert run(f"a.h5 --dataset 007 --valid 1e3 --background 0 {CODED_FLAGS} -o o.h5") == 0
    options = figures("o.h5")["options"].decode()
    assert all(part in options for part in ('"007"', '"1e3"', '"background": 0.0'))


def test_a_measurement_reads_its_own_files_from_any_folder():
    for number, frames in enumerate(np.split(coded_frames(6), 2)):
        os.mkdir(f"run{number}")
        np.save(f"run{number}/y.npy", frames)
    os.chdir("run0")
    np.save("good.npy", np.ones((16, 16), bool))
    measurement = fastecpr.load("y.npy", codes="../codes.npy", valid="good.npy")
    os.chdir("../run1")
    np.testing.assert_allclose(measurement[1:].amplitudes()[0], coded_frames(6)[1:3], rtol=1e-3)
    np.testing.assert_allclose(measurement[1:][1].amplitudes()[0], coded_frames(6)[2], rtol=1e-3)
    assert fastecpr.reconstruct_stack(measurement, "y.npy", overwrite=True, **QUICK).frames == 3
    with pytest.raises(IndexError, match="in a row"):
        measurement[::2]
