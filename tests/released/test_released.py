"""Programs written for each release, and the files that it stored, keep working."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import surface
import torch
from freeze import STACK
from support import psnr

import fastecpr
from fastecpr import PRESETS, Settings, Solver, Stage, options
from fastecpr._cli import main
from fastecpr.denoisers._choice import choose_denoiser

RELEASE = Path(__file__).parent / "933d41c"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((RELEASE / "objects.pickle").read_bytes())


@pytest.fixture
def files(tmp_path, monkeypatch):
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_names_and_signatures():
    now = surface.names()
    for name, old in json.loads((RELEASE / "names.json").read_text()).items():
        assert name in now
        if old is None or name in ("fastecpr.Stage", "fastecpr.Settings"):
            continue
        positional = [row for row in old if row[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(row in now[name] for row in old), name
        assert all(row in old for row in now[name] if row[2] == "required"), name


@pytest.mark.parametrize("kind", [Stage, Settings])
def test_flat_options_and_their_defaults(stored, kind):
    old = json.loads((RELEASE / "names.json").read_text())[f"fastecpr.{kind.__name__}"]
    example = stored["settings"] if kind is Settings else stored["settings"].cdp_stages[0]
    values = {name: getattr(example, name) for name, *_ in old}
    assert kind(**values) == example
    assert values.keys() <= {field.name for field in dataclasses.fields(kind)}
    least = kind(**{name: values[name] for name, _, default in old if default == "required"})
    for name, _, default in old:
        assert default in ("required", "object", repr(getattr(least, name))), name


def test_flags():
    now = surface.flags()
    old = json.loads((RELEASE / "flags.json").read_text())
    for flag, (count, choices, required) in old.items():
        assert now[flag][0] == count, flag
        assert set(choices) <= set(now[flag][1]) or not now[flag][1], flag
        assert now[flag][2] <= required, flag
    assert not any(required for flag, (*_, required) in now.items() if flag not in old)


def test_settings_load_and_are_still_flat_dataclasses(stored):
    settings = stored["settings"]
    fields = dataclasses.asdict(settings)
    for name, old in stored["settings_fields"].items():
        if name.endswith("_stages"):
            assert all(x.items() >= y.items() for x, y in zip(fields[name], old, strict=True))
        else:
            assert fields[name] == old
    first = settings.stages.cdp[0]
    assert (first.restart.noise_to_contrast, first.variances.strong_reading_snr) == (0.1, 2)
    assert pickle.loads(pickle.dumps(settings)) == settings
    three = options.Runs(max_count=3)
    assert (
        dataclasses.replace(settings, osf_runs=3)
        == dataclasses.replace(settings, runs=three)
        == settings.replace(osf_runs=3)
        == settings.replace(runs=three)
        != settings
    )
    assert stored["presets"].keys() == PRESETS.keys()
    with pytest.raises(TypeError, match="no option 'warmth'"):
        first.replace(warmth=1)


def test_a_solver_and_its_result_load(stored):
    old, truth = stored["result"], stored["truth"]
    assert (old.converged, old.center, old.denoiser_calls) == (True, (0, 0), 6)
    assert dataclasses.replace(old, residual=1).noise_std == pytest.approx(2.5)
    new = stored["solver"](stored["y"], alpha=5)
    assert psnr(new.image, truth) > psnr(old.image, truth) - 0.1


def test_operators_load_whole(stored):
    truth = stored["truth"] * (np.arange(12) > 0)[:, None]
    expected = np.fft.fft2(stored["cdp"].codes * truth, norm="ortho") / 2
    np.testing.assert_allclose(stored["cdp"].forward(truth), expected, atol=1e-3)
    np.testing.assert_array_equal(stored["linear"].forward(truth), -truth)
    assert stored["osf_auto"].finds_support
    for name in ("cdp", "osf"):
        operator = pickle.loads(pickle.dumps(stored[name]))
        y = fastecpr.simulate(truth, operator, alpha=1)
        solver = Solver(operator, preset="fast")
        # At 12 pixels a search stalls for one seed in five.
        result = min((solver(y, alpha=1, seed=n) for n in range(4)), key=lambda r: r.residual)
        assert result.support.sum() == 11 * 12
        assert psnr(result.image, truth, aligned=True) > 35


def test_other_objects_load(stored):
    assert stored["quality"] == fastecpr.Quality(30, 0.9)
    assert stored["channel"] == fastecpr.channels.Quantised([0, 1], 0.1)
    assert stored["bank"].limits == (10, 60)
    assert stored["linear_solver"].function is torch.mul
    assert stored["report"].precision == "fp32"
    assert isinstance(stored["warning"], fastecpr.DataWarning)
    for name in ("skimage", "ddpm"):
        assert stored[name](torch.rand(1, 1, 8, 8), torch.tensor([0.1])).shape == (1, 1, 8, 8)


def test_a_later_releases_pickle_is_refused(stored):
    for name in ("osf", "settings", "result"):
        with pytest.raises(ValueError, match="later fastecpr"):
            stored[name].__setstate__({"pickle_version": 99})


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("name", ["image.h5", "image.cxi"])
def test_measurements_and_outputs_open_and_keep_their_layout(stored, name):
    assert main(["reconstruct", "simulated.npz", "--preset", "fast", "-o", f"new-{name}"]) == 0
    old, new = (psnr(fastecpr.read(path), stored["truth"]) for path in (name, f"new-{name}"))
    assert new > old - 0.1 > 30
    with h5py.File(name) as before, h5py.File(f"new-{name}") as after:

        def compare(path, item):
            if isinstance(item, h5py.Dataset):
                assert (after[path].shape, after[path].dtype) == (item.shape, item.dtype), path

        before.visititems(compare)


@pytest.mark.usefixtures("files")
def test_an_unfinished_stack_resumes(stored):
    kept = [np.load(f"stack.h5.frames/{frame:07d}.npz")["image"] for frame in range(2)]
    assert main([*STACK.split(), "--resume", "--seed", "1"]) == 1
    assert main([*STACK.split(), "--resume"]) == 0
    images = fastecpr.read("stack.h5")
    np.testing.assert_array_equal(images[:2], kept)
    assert psnr(images[2], stored["truth"], aligned=True) > 30


@pytest.mark.parametrize("runtime", ["onnxruntime", "numba", "torch"])
def test_an_exported_denoiser_runs(runtime):
    expected = np.load(RELEASE / "denoiser.npz")
    denoiser = choose_denoiser(RELEASE / "denoiser.onnx", runtime, torch.device("cpu"))
    bound = denoiser.bind(torch.tensor(expected["image"]), torch.tensor([0.1]), 1, None)
    bound.run()
    np.testing.assert_allclose(bound.output, expected["denoised"], atol=1e-4)
