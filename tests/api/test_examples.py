import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.quality._scans import Scan
from benchmarks.quality.crystals import snr
from benchmarks.quality.objects import object_psnr
from fastecpr import load_result, read
from fastecpr._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    return lambda name: runpy.run_path(str(Path(__file__).parents[2] / "examples" / name))


def test_stream(run):
    last = run("stream.py")
    assert last["psnr"] > 35
    assert last["result"].denoiser_calls < 100


def test_own_denoiser(run, capsys):
    run("own_denoiser.py")
    own, tv, shipped = (float(line.split()[-2]) for line in capsys.readouterr().out.splitlines())
    assert 28 < own < tv < shipped


def test_dequantising_one_bit(run):
    last = run("dequantise.py")
    assert len(set(last["y"].flat)) == 2
    assert last["after"] > max(20, last["before"] + 6)


def test_linear_solver(run):
    last = run("linear_solver.py")
    assert last["after"] > last["before"] + 1.5


def test_the_tutorials_frame(run, tmp_path):
    slits = run("make_frame.py")["slits"]
    flags = "--intensity --domain complex --preset fast --plot page.png -o image.cxi"
    assert main(["reconstruct", "frame.tif", *flags.split()]) == 0
    assert object_psnr(read("image.cxi"), slits) > 35


def test_the_tutorials_bead(run, capsys):
    run("make_bead.py")
    flags = "--depth-step 400e-9 --wavelength 520e-9 --pixel-size 130e-9 --aperture 0.85"
    assert main(["reconstruct", "bead.tif", *flags.split(), "-o", "pupil.h5"]) == 0
    assert "mostly coma (Z8" in capsys.readouterr().out
    assert load_result("pupil.h5").zernike[7] == pytest.approx(0.4, abs=0.03)


def test_measured_file(run, tmp_path):
    last = run("measured_file.py")
    assert last["result"].center == (32, 32)
    assert last["result"].prtf[3:10].mean() > 0.7
    assert (tmp_path / "measured_file.png").stat().st_size > 10_000


def test_own_operator(run):
    assert run("own_operator.py")["psnr"] > 30


def test_the_tutorials_hologram(run, capsys):
    truth = np.angle(run("make_hologram.py")["beads"])
    flags = "--intensity --wavelength 532e-9 --pixel-size 6.5e-6 --distance 11e-3 --focus refine"
    outputs = "--preset fast --plot page.png --save-phase phase.tif -o field.h5"
    assert main(["reconstruct", "hologram.tif", *flags.split(), *outputs.split()]) == 0
    assert np.corrcoef(read("phase.tif").ravel(), truth.ravel())[0, 1] > 0.93
    assert read("field.h5", "entry_1/image_1/process_1/distances") == pytest.approx(12e-3, rel=0.02)


def test_the_tutorials_scan(run):
    made = run("make_scan.py")
    assert main(["reconstruct", "scan.cxi", "--preset", "fast", "-o", "object.cxi"]) == 0
    assert Scan(None, made["positions"], None, made["sample"]).snr(read("object.cxi")) > 13


def test_the_tutorials_crystal(run):
    truth = run("make_crystal.py")["crystal"]
    flags = "--intensity --rocking-curve --preset fast -o crystal.npy"
    assert main(["reconstruct", "rocking", *flags.split()]) == 0
    assert snr(read("crystal.npy"), truth) > 20


def test_the_tutorials_led_stack(run):
    made = run("make_stack.py")
    optics = "--wavelength 630e-9 --pixel-size 1.845e-6 --aperture 0.1 --upsample 3"
    leds = "--led-grid 9 9 --led-pitch 4e-3 --led-height 0.09"
    assert main(f"reconstruct frames.tif --intensity {optics} {leds} -o image.npy".split()) == 0
    phases = np.angle([read("image.npy"), made["sample"][48:-48, 48:-48]])
    details = phases - ndimage.gaussian_filter(phases, (0, 12, 12))
    assert np.corrcoef(details.reshape(2, -1))[0, 1] > 0.9


def test_a_pretrained_diffusion_model_beats_the_shipped_prior_on_its_own_kind(run):
    hub = pytest.importorskip("huggingface_hub")
    try:
        hub.hf_hub_download("google/ddpm-cifar10-32", "diffusion_pytorch_model.safetensors")
    except Exception as error:  # No network, no such model and a full disk each have their own.
        pytest.skip(f"the model hub cannot be reached ({type(error).__name__})")
    psnr = run("diffusion_prior.py")["psnr"]
    assert psnr["diffusion"] > psnr["shipped"] + 0.2


def test_learning_through_the_solver(run):
    last = run("learn_denoiser.py")
    assert last["after"] < 0.95 * last["before"]
    assert not np.allclose(last["phases"].detach(), np.angle(last["operator"].codes), atol=0.01)
