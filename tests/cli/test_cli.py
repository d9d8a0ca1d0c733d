import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import photograph, psnr

from fastecpr import OSF, simulate
from fastecpr._cli import main


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command):
    return main(command.split())


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "fastecpr", "--help"]
    output = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reconstruct" in output.stdout
    assert "torch" not in output.stderr


def test_demo_draws_a_picture_and_keeps_an_old_one(tmp_path, capsys):
    (tmp_path / "demo.png").write_text("mine")
    assert run("demo") == 0
    output = capsys.readouterr()
    assert float(output.out.split("PSNR ")[1].split()[0]) > 33
    assert output.err == ""
    assert np.asarray(Image.open("demo-2.png")).std() > 30
    assert (tmp_path / "demo.png").read_text() == "mine"


@pytest.mark.parametrize(("operator", "alpha", "bar"), [("cdp", 15, 30), ("osf", 2, 35)])
def test_simulate_then_reconstruct(operator, alpha, bar):
    truth = photograph(32, 40).round()
    Image.fromarray(truth.astype(np.uint8)).save("photo.png")
    assert run(f"simulate photo.png --operator {operator} --alpha {alpha} -o measured.npz") == 0
    assert run("reconstruct measured.npz --preset fast -o image.png") == 0
    assert psnr(np.asarray(Image.open("image.png")), truth, operator == "osf") > bar


def test_format_version_1_opens_and_a_later_one_is_refused(truth, cdp, cdp_y, capsys):
    fields = {"y": cdp_y, "codes": cdp.codes, "shape": [64, 64], "alpha": 10.0, "white": 255.0}
    np.savez("old.npz", fastecpr_format_version=1, **fields)
    np.savez("new.npz", fastecpr_format_version=3, **fields)
    assert run("reconstruct old.npz --preset fast -o image.npy") == 0
    assert psnr(np.load("image.npy"), truth) > 33
    assert run("reconstruct new.npz -o other.npy") == 1
    assert "upgrade fastecpr" in capsys.readouterr().err


def test_an_hdf5_pattern_with_a_mask_and_no_support():
    truth = np.pad(photograph(14) + 100, 7)
    y = simulate(truth, OSF((28, 28)), alpha=2)
    mask = np.ones(y.shape, np.int32)
    y[:2, :2] = mask[:2, :2] = 0
    with h5py.File("frame.h5", "w") as file:
        file["real"], file["mask"] = y[..., None], mask[..., None]
    assert run("reconstruct frame.h5 --dataset /real --valid /mask --preset fast -o out.npy") == 0
    assert psnr(np.load("out.npy"), truth, True) > 35


def test_a_tiff_of_intensities():
    truth = photograph(24)
    tifffile.imwrite("frame.TIF", (simulate(truth, OSF((24, 24)), alpha=1) ** 2).astype(np.uint32))
    assert run("reconstruct frame.TIF --intensity --shape 24 24 --preset fast -o image.tif") == 0
    assert psnr(tifffile.imread("image.tif"), truth, True) > 38


def test_a_poor_fit_is_reported(cdp, cdp_y, capsys):
    np.savez("frame.npz", y=cdp_y, codes=cdp.codes)
    assert run("reconstruct frame.npz --dataset y --codes codes --alpha 3 -o image.npy") == 0
    assert "above the noise floor" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("reconstruct absent.npy -o out.npy", "no file absent.npy"),
        ("reconstruct y.npy -o y.npy", "exists"),
        ("reconstruct y.npy -o out.bmp", "must end in"),
        ("reconstruct y.npy -o absent/out.npy", "no folder"),
        ("reconstruct y.npy --shape 15 15 -o out.npy", "too few measurements"),
        ("reconstruct y.npy --dataset y -o out.npy", "unnamed array"),
        ("reconstruct y.npy --channel-axis 4 -o out.npy", "a frame has 3 axes"),
        ("reconstruct two.npz -o out.npy", "name one of: first (16, 16), second (2, 16, 16)"),
        ("reconstruct two.npz --dataset third -o out.npy", "has no array third"),
        ("reconstruct two.npz --dataset second -o out.png", "one gray or RGB image"),
        ("reconstruct objects.npy -o out.npy", "objects"),
        *[
            (f"reconstruct text.{s} -o out.npy", "damaged")
            for s in ("npy", "npz", "h5", "tif", "png")
        ],
        ("reconstruct text.doc -o out.npy", "known type"),
        ("simulate y.npy -o out.npy", "must end in .npz"),
        ("export absent -o out.onnx", "neither a file"),
        ("export absent.module:name -o out.onnx", "cannot be imported"),
    ],
)
def test_mistakes_get_one_line_and_leave_no_file(tmp_path, capsys, command, message):
    np.save("y.npy", np.ones((16, 16)))
    np.save("objects.npy", np.array([{}, {}]))
    np.savez("two.npz", first=np.ones((16, 16)), second=np.ones((2, 16, 16)))
    for suffix in ("npy", "npz", "h5", "tif", "png", "doc"):
        (tmp_path / f"text.{suffix}").write_text("not an array at all")
    before = set(tmp_path.iterdir())
    assert run(command) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert set(tmp_path.iterdir()) == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar(monkeypatch, cdp, cdp_y):
    import termios

    np.savez("frame.npz", y=cdp_y, codes=cdp.codes)
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with open(terminal, "w") as stream, open(screen, "rb", buffering=0) as shown:
        monkeypatch.setattr(sys, "stderr", stream)
        assert run("reconstruct frame.npz --dataset y --codes codes -o image.npy") == 0
        assert b"solving" in shown.read(4096)


def test_export_writes_a_checked_model(tmp_path, capsys):
    assert run("export gray --precision fp16 -o half.onnx") == 0
    assert "fp16, within" in capsys.readouterr().out
    assert (tmp_path / "half.onnx").stat().st_size > 500_000


def test_info_says_what_is_used_and_compares_back_ends(capsys):
    assert run("info --check") == 0
    output = capsys.readouterr().out
    assert output.count("in use") == 1
    assert "cuda / triton / tensorrt" in output
    assert output.count(" replayed  ok") == 24
    assert Path("fastecpr-check.txt").read_text() in output
