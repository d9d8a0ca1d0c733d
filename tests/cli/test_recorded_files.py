"""What a file says reaches the image, and nothing is lost or invented."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import CODED, CODED_FLAGS, coded_frames, counts, figures, run, write_hdf5
from support import photograph, psnr

from fastecpr import CDP, Solver, read
from fastecpr._base import _memory
from fastecpr._files._corrections import Corrections
from fastecpr._files._facts import Facts
from fastecpr._files._frames import RawFrame
from fastecpr._runs._journal import Journal

OSF_FLAGS = "--intensity --shape 24 24 --preset fast --device cpu --threads 1"
IMAGE = "entry_1/image_1"
NO_FLAGS = {"colour": False, "valid": None, "dark": None, "intensity": None, "saturation": None}


@pytest.fixture(autouse=True)
def _with_codes(in_a_new_folder):
    np.save("codes.npy", CODED.codes)


def corrected(values, flags=(), **facts):
    return Corrections(**NO_FLAGS | dict(flags))([RawFrame(np.array(values), Facts(**facts))])


def test_a_reading_is_corrected_as_the_file_says_unless_a_flag_says_otherwise():
    facts = {"intensity": True, "offset": np.array(1), "dark": np.array(3), "gain": np.array(4)}
    values = [[3.0, 11, -10.05, 27, -50]]
    y, valid, ceilings, _ = corrected(values, dummy=(-10, 0.1), least=-20, saturation=27, **facts)
    assert (y.tolist(), valid.tolist()) == ([[2, 6, 0, 10, 0]], [[1, 1, 0, 1, 0]])
    assert ceilings.tolist() == [[np.inf, np.inf, np.inf, 10, np.inf]]
    flags = {"dark": np.array(0), "saturation": np.inf, "intensity": False}
    y, _, ceilings, _ = corrected([[3, 27]], flags, saturation=27, **facts)
    assert (y.tolist(), ceilings) == ([[16, 112]], np.inf)


def test_a_files_mask_of_the_wrong_polarity_is_refused_until_a_flag_names_it():
    meant = np.arange(10).reshape(2, 5) > 0
    with pytest.raises(ValueError, match=r"90%.*--valid"):
        corrected(np.ones((2, 5)), valid=~meant)
    assert (corrected(np.ones((2, 5)), {"valid": meant}, valid=~meant).valid == meant).all()
    assert corrected(np.ones((2, 5)), {"valid": meant}, valid=meant[::-1]).valid.sum() == 8


def test_negative_counts_are_repaired_and_marks_are_not():
    true = np.full((8, 8), 5)
    true[3:5, 3:5], true[0] = [[20000, 40000], [65000, 33000]], -9999
    true[7, 7] = -4
    y, valid, _, notes = corrected(true.astype(np.int16))
    np.testing.assert_array_equal(valid, true != -9999)
    np.testing.assert_allclose(y[valid], true[valid], rtol=2e-4)
    assert any("3 counts had wrapped" in note.evidence for note in notes)


@pytest.mark.parametrize("kind", [np.uint16, np.int16])
def test_counts_that_wrapped_to_any_value_are_left_out(capsys, kind):
    true = counts(4.0)
    assert true.max() > 2 << 16
    np.save("a.npy", true.astype(kind))
    assert run(f"a.npy {OSF_FLAGS} -o out.npy") == 0
    assert "may have wrapped" in capsys.readouterr().err
    assert psnr(4 * read("out.npy"), photograph(24), aligned=True) > 29


def test_a_headers_centre_and_geometry_are_used_and_reported(capsys):
    detector = "entry_1/instrument_1/detector_1"
    own = {"data": counts(), "x_pixel_size": 1e-4, "distance": 2.4, "image_center": [9, 9, 0]}
    fields = {f"{detector}/{name}": value for name, value in own.items()}
    write_hdf5("a.cxi", fields | {"entry_1/instrument_1/source_1/wavelength": 1e-10})
    assert run(f"a.cxi {OSF_FLAGS} --detector-distance 4.8 -o out.cxi") == 0
    said = capsys.readouterr().err
    assert "gives the beam at (8.5, 8.5), wavelength 1e-10 m" in said
    assert "not where the file says" in said
    assert psnr(read("out.cxi"), photograph(24), aligned=True) > 40
    with h5py.File("out.cxi") as file:
        assert file[f"{IMAGE}/pixel_size"][()] == pytest.approx([1e-7, 1e-7])


def test_other_files_among_the_frames_are_not_frames(capsys):
    (folder := Path("scan[1]")).mkdir()
    for number, frame in enumerate(coded_frames(2)):
        np.save(folder / f"frame_{number}.npy", frame)
    np.savez(folder / "maps.npz", good=np.ones((16, 16), bool), none=np.zeros((16, 16)))
    np.save(folder / "dark.npy", coded_frames(2)[0])
    for number, inputs in enumerate([folder, f"{folder}/*", " ".join(map(str, folder.iterdir()))]):
        assert run(f"{inputs} --valid {folder}/maps.npz:good {CODED_FLAGS} -o {number}.npy") == 0
        assert read(f"{number}.npy").shape == (2, 16, 16)
        assert "not frames, so they are left out: scan[1]/dark.npy" in capsys.readouterr().err


def test_a_stack_is_labelled_and_a_blank_frame_is_counted(capsys):
    np.save("a.npy", np.insert(coded_frames(2), 1, 0, axis=0))
    assert run(f"a.npy {CODED_FLAGS} -o out.cxi") == 3
    said = capsys.readouterr()
    assert "a.npy[1]: the frame is blank" in said.err
    assert said.out == "out.cxi: 3 frames, 2 at the noise floor, 1 failed, 1 blank\n"
    stored = figures("out.cxi")
    assert (stored["blank"].tolist(), stored["stalled"].shape) == ([0, 1, 0], (3,))
    assert stored["source"].tolist() == [b"a.npy[0]", b"a.npy[1]", b"a.npy[2]"]
    with h5py.File("out.cxi") as file:
        assert file[f"{IMAGE}/data"].attrs["axes"] == "experiment_identifier:y:x"
        shown = file["entry_1/data_1"]
        assert shown[shown.attrs["axes"][0]][()].tolist() == [0, 1, 2]


def test_resume_solves_again_what_has_changed_or_is_damaged(monkeypatch, capsys):
    y = coded_frames(4).copy()
    np.save("a.npy", y)
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "remove", lambda *_: None)
        assert run(f"a.npy {CODED_FLAGS} -o out.npy") == 0
    expected = read("out.npy")[[0, 3, 2, 3]]
    np.save("a.npy", y[[0, 3, 2, 3]])
    os.truncate("out.npy.frames/0000002.npz", 900)
    Path("out.npy.frames/notes.txt").write_text("mine")
    assert run(f"a.npy {CODED_FLAGS} -o out.npy --resume --overwrite") == 0
    np.testing.assert_array_equal(read("out.npy"), expected)
    said = capsys.readouterr().err
    assert "1 finished frames had inputs that have changed" in said
    assert "1 finished frames were damaged" in said
    assert os.listdir("out.npy.frames") == ["notes.txt"]


@pytest.mark.parametrize("own", [{}, {".hidden": "1"}, {"run.json": "{}", "0000000.npz": "1"}])
@pytest.mark.parametrize("flag", ["", "--overwrite", "--resume"])
def test_a_users_own_folder_is_left_alone(own, flag):
    (folder := Path("out.npy.frames")).mkdir()
    for name, text in own.items():
        (folder / name).write_text(text)
    np.save("a.npy", coded_frames(2))
    assert run(f"a.npy {CODED_FLAGS} -o out.npy {flag}") == 0
    assert {path.name: path.read_text() for path in folder.iterdir()} == own
    assert sorted(os.listdir()) == ["a.npy", "codes.npy", "out.npy", "out.npy.frames"]


def test_too_large_is_refused_before_the_allocation(monkeypatch, capsys):
    monkeypatch.setattr(_memory, "free_memory", lambda: 10**8)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", (9000, 9000), "u4", chunks=(90, 90))
    assert run("a.h5 -o out.npy") == 1
    assert "needs about 3.2 GB of memory, and 0.1 GB is free; crop" in capsys.readouterr().err
    with pytest.raises(MemoryError, match="GB of memory"):
        Solver(CDP.random((800, 800)), device="cpu")


def test_running_out_of_memory_gives_no_traceback(monkeypatch, capsys):
    def fail(*_, **__):
        raise RuntimeError(
            "DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"
        )

    monkeypatch.setattr(Solver, "_solve", fail)
    np.save("a.npy", coded_frames(2))
    assert run(f"a.npy {CODED_FLAGS} -o out.npy") == 1
    assert "error: out of memory" in capsys.readouterr().err
