"""Programs written for each release, and the files that it stored, keep working."""

import dataclasses
import json
import pickle
import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import surface
import torch
from freeze import OUTPUTS, STACKS, train
from support import psnr

import fastecpr
from fastecpr import PRESETS, Settings, Solver, Stage, options
from fastecpr._cli import main
from fastecpr.denoisers._choice import choose_denoiser

RELEASES = [Path(__file__).parent / commit for commit in ("933d41c", "f566be9", "571ce41")]
# The first release had no holograms, scans or complex images.
since_the_second = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)
# The third added LED stacks and volumes.
ADDED = "leds", "crystal", "led_stacks", "crystals"


def stored_cases(names):
    """Each of these names with each release, from the second on, that has it."""
    first = {name: 2 if name in ADDED else 1 for name in names}
    return [
        pytest.param(release, name, id=f"{release.name}-{name}")
        for name in names
        for release in RELEASES[first[name] :]
    ]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def stored(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


@pytest.fixture
def files(release, tmp_path, monkeypatch):
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def accepts(now, old):
    """A parameter may gain a default."""
    return now == old or (now[:2] == old[:2] and old[2] == "required")


def test_names_and_signatures(release):
    now = surface.names()
    for name, old in json.loads((release / "names.json").read_text()).items():
        assert name in now
        if old is None or (
            name in ("fastecpr.Stage", "fastecpr.Settings") and release == RELEASES[0]
        ):
            continue
        positional = [row for row in old if "POSITIONAL" in row[1]]
        assert all(map(accepts, now[name], positional)), name
        assert all(any(accepts(new, row) for new in now[name]) for row in old), name
        assert all(row in old for row in now[name] if row[2] == "required"), name


@pytest.mark.parametrize("kind", [Stage, Settings])
@pytest.mark.parametrize("release", RELEASES[:1])
def test_flat_options_and_their_defaults(release, stored, kind):
    old = json.loads((release / "names.json").read_text())[f"fastecpr.{kind.__name__}"]
    example = stored["settings"] if kind is Settings else stored["settings"].cdp_stages[0]
    values = {name: getattr(example, name) for name, *_ in old}
    assert kind(**values) == example
    assert values.keys() <= {field.name for field in dataclasses.fields(kind)}
    least = kind(**{name: values[name] for name, _, default in old if default == "required"})
    for name, _, default in old:
        assert default in ("required", "object", repr(getattr(least, name))), name


def test_flags(release):
    now = surface.flags()
    old = json.loads((release / "flags.json").read_text())
    for flag, (count, choices, required) in old.items():
        assert now[flag][0] == count, flag
        assert set(choices) <= set(now[flag][1]) or not now[flag][1], flag
        assert now[flag][2] <= required, flag
    commands = {flag.split()[0] for flag in old}
    added = (flag for flag in now.keys() - old.keys() if flag.split()[0] in commands)
    assert not any(now[flag][2] for flag in added)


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
    assert stored["presets"].keys() | {"realtime"} == PRESETS.keys()
    with pytest.raises(TypeError, match="no option 'warmth'"):
        first.replace(warmth=1)


def test_a_solver_and_its_result_load(stored):
    old, truth = stored["result"], stored["truth"]
    assert (old.converged, old.failed, old.center) == (True, False, (0, 0))
    assert old.denoiser_calls in (5, 6)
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


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize(
    ("release", "name"),
    stored_cases(
        ["cdp", "complex", "osf", "hologram", "material", "scan", "near_scan", "leds", "crystal"]
    ),
)
def test_every_operator_loads_and_solves_as_well_as_it_did(stored, name):
    case = stored["solves"][name]
    solver, old = case["solver"], case["result"]
    scale = abs(case["forward"]).max()
    np.testing.assert_allclose(
        solver.operator.forward(case["truth"]), case["forward"], atol=1e-5 * scale
    )
    new = min((solver(case["y"], alpha=1, seed=n) for n in range(3)), key=lambda r: r.residual)
    assert new.residual < 1.15 * old.residual
    for field in ("image", "support", "positions", "shifts", "fresnel_numbers"):
        assert np.shape(getattr(new, field)) == np.shape(getattr(old, field)), field


@since_the_second
def test_the_second_releases_other_objects_load(stored):
    assert (stored["detector"].background, stored["detector"].beamstop) == (2, 3)
    assert stored["scan_options"] == options.Scan(max_modes=3)
    by_old_names, usual = (stored[name](stored["y"], alpha=5) for name in ("numba", "solver"))
    np.testing.assert_array_equal(by_old_names.image, usual.image)
    scan = stored["solves"]["scan"]
    with warnings.catch_warnings(action="ignore"):
        found = fastecpr.reconstruct(scan["y"], stored["unsized"], preset="fast")
    assert found.image.shape == scan["truth"].shape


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
@pytest.mark.parametrize("suffix", ["h5", "cxi"])
@pytest.mark.parametrize(("release", "name"), [(RELEASES[0], "image"), *stored_cases(OUTPUTS)])
def test_measurements_and_outputs_open_and_keep_their_layout(stored, name, suffix):
    old, new = f"{name}.{suffix}", f"new.{suffix}"
    assert main(f"reconstruct {OUTPUTS[name]} -o {new}".split()) == 0
    if name == "image":
        then, now = (psnr(fastecpr.read(path), stored["truth"]) for path in (old, new))
        assert now > then - 0.1 > 30
    with h5py.File(old) as before, h5py.File(new) as after:

        def compare(path, item):
            if isinstance(item, h5py.Dataset):
                # A crystal's own grid is cut to the support that was found.
                is_cut = name == "crystal" and "image_1" not in path
                assert (item.shape if is_cut else after[path].shape, after[path].dtype) == (
                    item.shape,
                    item.dtype,
                ), path

        before.visititems(compare)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(("release", "name"), [(RELEASES[0], "stack"), *stored_cases(STACKS)])
def test_an_unfinished_stack_resumes(name, capsys):
    command = f"reconstruct {STACKS[name]} -o {name}.h5 --resume".split()
    kept = [dict(np.load(f"{name}.h5.frames/{frame:07d}.npz")) for frame in range(2)]
    assert main([*command, "--seed", "1"]) == 1
    assert main(command) == 0
    assert "solved again" not in capsys.readouterr().err
    np.testing.assert_array_equal(fastecpr.read(f"{name}.h5")[:2], [k["image"] for k in kept])
    with h5py.File(f"{name}.h5") as file:
        assert 0 < file["entry_1/image_1/process_1/residual"][2] < 1.5 * kept[0]["residual"]


@pytest.mark.parametrize("runtime", ["onnxruntime", "numba", "torch"])
def test_an_exported_denoiser_runs(release, runtime):
    for path in release.glob("*.onnx"):
        expected = np.load(path.with_suffix(".npz"))
        denoiser = choose_denoiser(path, runtime, torch.device("cpu"))
        bound = denoiser.bind(torch.tensor(expected["image"]), torch.tensor([0.1]), 1, None)
        bound.run()
        np.testing.assert_allclose(bound.output, expected["denoised"], atol=1e-4)


@pytest.mark.parametrize("release", RELEASES[2:], ids=lambda path: path.name)
@pytest.mark.usefixtures("files")
def test_the_third_releases_crystals_and_checkpoint_load(stored):
    case = stored["solves"]["crystal"]
    np.testing.assert_array_equal(case["result"].crystal().image, stored["crystal"].image)
    operator = fastecpr.OSF(
        (10, 10, 10), support="auto", domain="complex", rocking=stored["rocking"]
    )
    result = fastecpr.reconstruct(case["y"], operator, preset="fast", alpha=1)
    np.testing.assert_array_equal(result.voxel_vectors, case["result"].voxel_vectors)
    assert fastecpr.load_result("crystal.cxi").crystal().support.any()
    assert stored["summary"][:4] == (Path("run.cxi"), 3, 2, 1)
    train(2)
    assert torch.load("checkpoint.pt", weights_only=True)["step"] == 2
