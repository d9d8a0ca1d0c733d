"""Holograms on the command line."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from commands import figures, run
from PIL import Image, PngImagePlugin

from benchmarks.quality._specimens import detail_snr, holograms
from fastecpr import read
from fastecpr._cli import main

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

TWO = holograms("beads", (0.05, 0.025), 64, seed=3)
FLAGS = "--intensity --preset fast --device cpu"


def test_a_file_for_each_distance_with_folders_of_flats_and_darks(rng):
    dark, light = rng.uniform(80, 120, (64, 64)), rng.uniform(700, 1300, (64, 64))
    for folder, level in (("flats", dark + light), ("darks", dark)):
        Path(folder).mkdir()
        for number, error in enumerate((-30, 30)):
            np.save(f"{folder}/{number}.npy", level + error * np.eye(64))
    for name, y in zip(("near", "far"), TWO.y, strict=True):
        tifffile.imwrite(f"{name}.tif", (light * y**2 + dark).astype(np.uint16))
    geometry = "--energy 12398.42 --pixel-size 1e-6 --distance 0.2 0.4"
    maps = "--flat flats --dark darks/*.npy --save-modulus modulus.tif"
    assert run(f"near.tif far.tif {geometry} {maps} {FLAGS} -o out.h5") == 0
    assert detail_snr(read("out.h5"), TWO.truth) > 9
    np.testing.assert_array_equal(read("modulus.tif"), abs(read("out.h5")))
    assert figures("out.h5")["fresnel_numbers"] == pytest.approx([0.05, 0.025])


def test_a_stack_of_sets(capsys):
    np.save("a.npy", np.stack([TWO.y**2, TWO.y[:, ::-1] ** 2, TWO.y**2]))
    assert run(f"a.npy --fresnel-number 0.05 0.025 {FLAGS} --save-phase phase.npy -o out.h5") == 0
    assert detail_snr(read("out.h5")[1], TWO.truth[::-1]) > 9
    assert (read("phase.npy").shape, figures("out.h5")["shifts"].shape) == ((3, 64, 64), (3, 2, 2))
    assert run(f"a.npy --fresnel-number 0.1 0.2 0.3 0.4 {FLAGS} -o other.h5") == 1
    assert "6 frames for 4 distances" in capsys.readouterr().err


@pytest.mark.parametrize("operator", ["nearfield", "ptychography"])
def test_the_demo(capsys, operator):
    assert main(["demo", "--operator", operator]) == 0
    words = capsys.readouterr().out.split()
    assert float(words[2]) > max(20, float(words[5]) + 5)


def _eight_bits(gamma=1.0):
    return (230 * (TWO.y[0] / TWO.y[0].max()) ** (2 / gamma)).round().astype(np.uint8)


@pytest.mark.parametrize("kind", ["rgba", "green", "green, told", "array", "gamma", "gamma, told"])
def test_pictures_as_cameras_save_them(rng, kind):
    grey, name, flags = _eight_bits(), "a.png", ""
    green = np.dstack([grey // 9, grey, rng.integers(0, 30, grey.shape, np.uint8)])
    if kind == "rgba":
        tifffile.imwrite(
            name := "a.tif", np.dstack([grey] * 3 + [0 * grey + 255]), photometric="rgb"
        )
    elif kind == "array":
        np.save(name := "a.npy", green.transpose(2, 0, 1))
        flags = "--channel-axis 0"
    elif kind.startswith("green"):
        Image.fromarray(green).save(name)
        Image.fromarray(0 * green + np.uint8([9, 200, 90])).save("light.png")
        flags = "--flat light.png" + " --channel-axis -1" * (kind != "green")
    else:
        info = PngImagePlugin.PngInfo()
        info.add(b"gAMA", (45455).to_bytes(4))
        Image.fromarray(_eight_bits(2.2)).save(name, pnginfo=info if kind == "gamma" else None)
        flags = "--gamma 2.2" * (kind != "gamma")
    np.save("plain.npy", grey)
    for inputs, output in ((f"{name} {flags}", "out.npy"), ("plain.npy", "expected.npy")):
        assert run(f"{inputs} --fresnel-number 0.05 {FLAGS} -o {output}") == 0
    assert detail_snr(read("out.npy"), read("expected.npy")) > 14


def test_a_hologram_in_several_colours_needs_a_channel(capsys):
    Image.fromarray(np.dstack([_eight_bits(), _eight_bits().T, _eight_bits()[::-1]])).save("a.png")
    assert run(f"a.png --fresnel-number 0.05 {FLAGS} -o out.npy") == 1
    assert "--channel" in capsys.readouterr().err
    assert run(f"a.png --channel 2 --fresnel-number 0.05 {FLAGS} -o out.npy") == 0
    assert detail_snr(read("out.npy"), TWO.truth[::-1]) > 7
