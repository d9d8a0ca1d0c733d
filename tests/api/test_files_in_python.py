"""All that the command does, by `load`, `reconstruct`, `save` and the two kinds of run."""

import dataclasses
import json
import pickle
import shutil
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from commands import CODED, coded_frames, run
from freeze import OUTPUTS, STACKS
from support import photograph, psnr

import fastecpr
from fastecpr import DataWarning, Solver, load, load_result, reconstruct, reconstruct_stack

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

RELEASE = Path(__file__).parents[1] / "released" / "f566be9"
QUICK = {"preset": "fast", "threads": 1}
HOLOGRAM = {"wavelength": 532e-9, "pixel_size": 4e-6, "distance": [4e-4, 6e-4], "flat": 1}
SCAN = {"positions": "positions.npy", "probe": Path("probe.npy"), "modes": 2}
# For each stored command, the same as arguments of `load`.
KEYWORDS = {
    "image": ("simulated.npz", {}),
    "complex": ("complex.npz", {}),
    "pattern": ("pattern.npy", {"shape": (12, 12), "alpha": 2}),
    "hologram": ("hologram.npy", HOLOGRAM),
    "scan": ("scan.npy", SCAN | {"frc": True}),
    "stack": ("stack.npy", {"shape": (12, 12), "alpha": 2}),
    "holograms": ("holograms.npy", HOLOGRAM | {"sample": "absorbing", "focus": "refine"}),
}


@pytest.fixture
def stored(in_a_new_folder):
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)


@pytest.fixture
def frames():
    np.save("frames.npy", coded_frames(3))
    return load("frames.npy", codes=CODED.codes, alpha=5)


def contents(path):
    found = {}

    def note(name, item):
        found[name] = dict(item.attrs), item[()] if isinstance(item, h5py.Dataset) else None

    with h5py.File(path) as file:
        file.visititems(note)
    # Only a command has words, and the clock moves on.
    for name in ("arguments", "command", "date"):
        del found[f"entry_1/image_1/process_1/{name}"]
    return found


def assert_same(first, second):
    for field in dataclasses.fields(first):
        if field.name[0] != "_":
            pair = (getattr(each, field.name) for each in (first, second))
            np.testing.assert_equal(*pair, err_msg=field.name)
    assert first.pixel_size == second.pixel_size


@pytest.mark.usefixtures("stored")
@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize("name", KEYWORDS)
def test_python_and_the_command_write_the_same_file(name):
    run(f"{(OUTPUTS | STACKS)[name]} -o command.cxi")
    measurement = load(KEYWORDS[name][0], **KEYWORDS[name][1])
    result = reconstruct(measurement, **QUICK)
    result.save("python.cxi")
    np.testing.assert_equal(contents("python.cxi"), contents("command.cxi"))
    assert_same(load_result("python.cxi"), result)
    if name in STACKS:
        assert reconstruct_stack(measurement, "stack.cxi", **QUICK).frames == 3
        np.testing.assert_equal(contents("stack.cxi"), contents("command.cxi"))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_result_from_arrays_is_saved_whole(batch):
    truth = np.broadcast_to(photograph(16, colour=True).T, (*batch, 3, 16, 16)).astype(float)
    y = fastecpr.simulate(truth, CODED, alpha=5, channel_axis=len(batch))
    y[..., 0, 0, 0, 0] = np.nan
    with pytest.warns(DataWarning, match="1 dead"):
        result = reconstruct(y, CODED, channel_axis=len(batch), alpha=5, spread=1, **QUICK)
    result.save("image.h5", save_modulus="modulus.npy")
    loaded = load_result("image.h5")
    assert_same(loaded, result)
    assert (loaded.image.dtype, loaded.image.shape) == (float, truth.shape)
    assert np.load("modulus.npy").shape == (*batch, 16, 16, 3)
    loaded.save("again.h5")
    np.testing.assert_equal(contents("again.h5"), contents("image.h5"))
    with pytest.raises(FileExistsError):
        result.save("image.h5")


@pytest.mark.parametrize("path", sorted(RELEASE.parent.glob("*/*.cxi")), ids=str)
def test_what_a_release_saved_loads_as_a_result(path):
    result = load_result(path)
    np.testing.assert_array_equal(result.image, fastecpr.read(path))
    assert not result.failed
    assert (result.start is None) == (path.parent.name != "571ce41")
    assert result.residual > 0
    assert (result.probe is not None) == (path.stem == "scan")
    titles = {"modulus, at the middle x"} if path.stem == "crystal" else {"modulus", "transmission"}
    assert titles & {axes.get_title() for axes in result.plot().axes}


def test_what_is_not_a_result_is_refused(frames):
    with pytest.raises(ValueError, match=r"fastecpr\.read"):
        load_result("frames.npy")
    reconstruct(frames[0], **QUICK).save("later.h5")
    with h5py.File("later.h5", "r+") as file:
        file.attrs["fastecpr_format_version"] = 99
    with pytest.raises(ValueError, match="upgrade"):
        load_result("later.h5")


def test_a_measurement_is_a_lazy_sequence_of_shots(frames):
    assert (len(frames), frames.stack, frames[-1].stack) == (3, (3,), ())
    np.save("frames.npy", 2 * coded_frames(3))
    y, valid = frames[-1].amplitudes()
    np.testing.assert_array_equal(y, 2 * coded_frames(3)[2])
    assert valid.all()
    np.save("frames.npy", coded_frames(3))
    solver = Solver(frames.operator, **QUICK)
    images = [solver(shot).image for shot in frames]
    np.testing.assert_array_equal(images, solver(frames).image)
    np.testing.assert_array_equal(images[1], solver(coded_frames(3)[1], alpha=5).image)


def test_mistakes_in_the_call_are_named(frames):
    with pytest.raises(TypeError, match="did you mean intensity"):
        load("frames.npy", intensities=True)
    with pytest.raises(ValueError, match="not both"):
        load("frames.npy", valid="a.npy", bad="b.npy")
    with pytest.raises(ValueError, match="give them to load"):
        reconstruct(frames, center="middle", **QUICK)
    with pytest.raises(ValueError, match="another operator"):
        Solver(fastecpr.CDP.random((16, 16), seed=1), **QUICK)(frames)
    with pytest.raises(TypeError, match="no option 'intensity'"):
        reconstruct_stack(frames, "out.h5", intensity=True)


def test_a_stack_resumes_and_prints_nothing(frames, capsys):
    def interrupt(result):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct_stack(frames, "out.h5", on_frame=interrupt, **QUICK)
    later = []
    summary = reconstruct_stack(frames, "out.h5", resume=True, on_frame=later.append, **QUICK)
    assert (summary.frames, summary.converged, summary.failed, len(later)) == (3, 3, 0, 2)
    saved = load_result("out.h5")
    for result in later:
        np.testing.assert_array_equal(result.image, saved.image[result.index])
        assert result.source == saved.source[result.index] == f"frames.npy[{result.index}]"
    assert capsys.readouterr() == ("", "")


def test_a_run_is_followed_until_it_is_told_to_stop():
    Path("run").mkdir()
    np.save("run/0.npy", coded_frames(3)[0])
    stop = threading.Event()

    def write_the_next(result):
        if result.index == 2:
            stop.set()
        else:
            np.save(f"run/{result.index + 1}.npy", coded_frames(3)[result.index + 1])

    options = {"codes": CODED.codes, "alpha": 5, "idle": 60} | QUICK
    summary = fastecpr.follow("run", "out.h5", stop=stop, on_frame=write_the_next, **options)
    assert (summary.frames, summary.converged) == (3, 3)
    assert psnr(load_result("out.h5").image[2], np.roll(photograph(16), 2, 1) + 2) > 33


def test_a_result_shows_itself(cdp, cdp_y, cdp_solver):
    result = cdp_solver(torch.tensor(cdp_y), alpha=10)
    assert repr(result).startswith("<Result: 64x64, residual ")
    assert len(repr(result)) < 200
    assert result._repr_png_().startswith(b"\x89PNG")
    panels = {
        axes.get_title(): axes.images[0].get_array() for axes in result.plot().axes if axes.images
    }
    np.testing.assert_array_equal(panels["modulus"], result.image)
    measured, fit = (10 ** (panels[name] / 2) for name in ("measured", "fit"))
    for shown, amplitudes in ((measured, cdp_y), (fit, abs(cdp.forward(result.image.numpy())))):
        expected = np.fft.fftshift(amplitudes[0]).clip(shown.min())
        np.testing.assert_allclose(shown, expected, rtol=1e-3, atol=1e-2)
    batch = cdp_solver(np.stack([cdp_y] * 2), alpha=10)
    assert (repr(batch), batch._repr_png_()) == (
        "<Result of 2 frames: 2 converged, 0 failed>",
        None,
    )


def test_a_result_pickles_though_its_operator_does_not():
    operator = fastecpr.LinearOperator(
        (16, 16), lambda x: CODED.forward(x), lambda z: CODED.adjoint(z)
    )
    result = reconstruct(coded_frames(1)[0], operator, alpha=5, **QUICK)
    copy = pickle.loads(pickle.dumps(result))
    assert_same(copy, result)
    copy.save("copy.h5")
    assert json.loads(contents("copy.h5")["entry_1/image_1/process_1/options"][1])["alpha"] == 5
