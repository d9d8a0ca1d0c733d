"""From a detector's file to a picture, on the command line."""

import h5py
import numpy as np
import pytest
import tifffile
from commands import assert_page_shows
from support import photograph

import fastecpr
from benchmarks.quality.objects import isolated_object, object_psnr, record
from fastecpr._cli import main


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_complex_object_with_its_page_and_resolution_in_metres(capsys):
    truth = isolated_object(1, "bars", 28, True)
    counts = record(truth, (120, 120), 3e7, ("off centre",), 0)[0]
    tifffile.imwrite("frame.tif", counts.clip(max=65535).astype(np.uint16))
    geometry = "--wavelength 1e-9 --pixel-size 50e-6 --detector-distance 3"
    flags = f"--intensity --domain complex --preset fast {geometry} --plot page.png"
    assert main(f"reconstruct frame.tif {flags} -o image.cxi".split()) == 0
    assert object_psnr(fastecpr.read("image.cxi"), truth) > 35
    with h5py.File("image.cxi") as file:
        image = file["entry_1/image_1"]
        assert image["pixel_size"][()] == pytest.approx([5e-7, 5e-7])
        assert 5e-7 <= image["process_1/resolution"][()] < 1e-6
        assert image["process_1/saturated"][()] == (counts >= 65535).sum() > 0
    assert_page_shows("page.png", "image.cxi")
    assert main(f"reconstruct frame.tif {flags} -o other.cxi".split()) == 1
    assert "page.png exists" in capsys.readouterr().err


def test_a_failed_fit_says_so_in_the_file_and_the_status(capsys, rng):
    light = abs(np.fft.fftshift(np.fft.fft2(rng.random((8, 8)), (48, 48)))) ** 2
    np.save("noise.npy", rng.exponential(1e3 * light).round())
    assert main(["reconstruct", "noise.npy", "--intensity", "--preset", "fast", "-o", "a.h5"]) == 3
    with h5py.File("a.h5") as file:
        assert file["entry_1/image_1/process_1/failed"][()]
    output = capsys.readouterr()
    assert "--domain complex" in output.err
    assert "FAILED" in output.out


@pytest.mark.parametrize("suffix", ["npy", "tif", "h5", "png"])
def test_a_complex_image_is_simulated_solved_and_written(suffix):
    truth = (100 + photograph(32) / 2) * np.exp(1j * np.linspace(-1, 1, 32))
    np.save("truth.npy", truth)
    assert main(["simulate", "truth.npy", "--alpha", "3", "-o", "y.npz"]) == 0
    assert main(["reconstruct", "y.npz", "--preset", "fast", "-o", f"x.{suffix}"]) == 0
    image = fastecpr.read(f"x.{suffix}")
    if suffix != "png":
        assert fastecpr.quality(image, truth, data_range=255).psnr > 38
        return
    assert np.corrcoef(image[:, :32, 0].ravel(), abs(truth).ravel())[0, 1] > 0.99
    # A phase of -1 is purple, and one of +1 yellow.
    (_, left_green, left_blue), (_, right_green, right_blue) = image[:, [32, 63]].mean(0)
    assert left_blue > 3 * left_green
    assert right_green > 3 * right_blue
