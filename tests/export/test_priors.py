"""`train`, and the priors that it makes."""

import json
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import onnx
import pytest
import tifffile
import torch
from PIL import Image
from support import photograph

import fastecpr
from benchmarks.quality._specimens import pattern, specimen
from fastecpr import CDP, OSF, DataWarning, NearField, Solver, simulate, train
from fastecpr._cli import main
from fastecpr.denoisers import _models
from fastecpr.export import train as recipes
from fastecpr.export._training import _tuning
from fastecpr.export._training._patches import read_photographs
from fastecpr.export._training._samples import read_samples

ROOT = Path(__file__).parents[2]
CIRCUITS = [pattern("circuit", 64, seed) for seed in range(8)]
pytestmark = pytest.mark.usefixtures("in_a_new_folder")
quietly = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")


def test_the_tutorial_gives_a_better_image_and_says_which_prior_it_used(capsys):
    text = (ROOT / "docs" / "prior-tutorial.md").read_text()
    runpy.run_path(str(ROOT / "examples" / "make_samples.py"))
    for line in re.findall(r"^fastecpr (.*)", text, re.MULTILINE):
        assert main(shlex.split(line.replace("--minutes 2", "--steps 100"))) == 0
    printed = capsys.readouterr().out
    assert re.search(r"trained on 24 images; .* dB better", printed)
    assert "prior alloy.onnx" in printed
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], {})
    shipped, trained = (float(x.split()[-2]) for x in capsys.readouterr().out.splitlines())
    assert trained > shipped + 0.3
    before, after = map(fastecpr.load_result, ("shipped.h5", "trained.h5"))
    assert (before.prior, after.prior) == ("shipped", "alloy.onnx")
    assert after.diagnosis[-1].code == "trained-prior"
    assert "24 training images" in str(after.diagnosis[-1])
    assert "prior: alloy.onnx" in after.plot().get_suptitle()
    assert not list(Path().glob("*.checkpoint"))


def test_every_format_and_depth_gives_the_same_planes():
    image = (4000 * CIRCUITS[0]).astype(np.uint16)
    Path("mine").mkdir()
    Image.fromarray(image).save("mine/a.png")
    tifffile.imwrite("mine/b.tif", np.stack([image, image]))
    np.save("mine/c.npy", image * 1e-12)
    np.save("mine/d.npy", np.stack([image] * 3, -1))
    Path("mine/notes.md").write_text("not an image")
    samples = read_samples(
        ["mine", torch.tensor(image / 1.0), [image[None], 0 * image]], None, False
    )
    assert len(samples) == 7
    expected = 127.5 * image / np.sqrt(np.mean(image.astype(float) ** 2))
    np.testing.assert_allclose(samples, [[expected]] * 7, rtol=1e-4)
    for photograph_ in read_photographs(Path("mine"), 1):
        np.testing.assert_allclose(photograph_[0], 255.0 * image / image.max(), atol=0.6)


def test_the_recipes_take_deep_tiffs_and_no_scenes():
    Path("mine").mkdir()
    tifffile.imwrite("mine/a.tif", (4000 * CIRCUITS[0]).astype(np.uint16))
    words = "mine -o a.pt --widths 16 16 16 --depths 1 1 1 1 1 --steps 2 --scenes 0 --patch 32"
    recipes._train(recipes._parse(words.split()))
    assert torch.load("a.pt", weights_only=True)["step"] == 2


@quietly
def test_results_give_their_images_but_not_a_failure_or_a_dim_rim():
    coded = CDP.random((24, 24), 6, domain="complex")
    y = simulate(specimen("grains", 24, 0), coded, alpha=0.02)
    fastecpr.reconstruct(np.stack([y, 0 * y]), coded, preset="realtime").save("both.cxi")
    with pytest.warns(DataWarning, match="has failed"):
        (planes,) = read_samples("both.cxi", None, False)
    assert planes.shape == (2, 24, 24)
    result = fastecpr.reconstruct(y, coded, preset="realtime")
    result.support[:5] = False
    assert read_samples(result, None, False)[0].shape == (2, 19, 19)


@quietly
def test_an_interrupted_run_goes_on_and_ends_where_a_whole_one_does(monkeypatch):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    train(CIRCUITS, "whole.onnx", steps=8, device="cpu")
    assert torch.equal(state, torch.get_rng_state())
    assert threads == torch.get_num_threads()
    assert torch.tensor(1e-40) * 1 > 0
    learn, steps = _tuning._Pupil.learn, []

    def interrupted(pupil, **arguments):
        if pupil.steps == 4 and not steps:
            raise KeyboardInterrupt
        learn(pupil, **arguments)

    monkeypatch.setattr(_tuning._Pupil, "learn", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train(CIRCUITS, "parts.onnx", steps=8, device="cpu")
    with pytest.raises(ValueError, match="unfinished run on these images"):
        train(CIRCUITS[1:], "parts.onnx", steps=8, device="cpu")
    monkeypatch.setattr(
        _tuning._Pupil, "learn", lambda x, **known: (steps.append(x.steps), learn(x, **known))
    )
    train(CIRCUITS, "parts.onnx", steps=8, device="cpu")
    assert min(steps) == 4
    assert Path("parts.onnx").read_bytes() == Path("whole.onnx").read_bytes()


def test_no_gain_is_said_and_the_weights_then_stay_as_shipped(monkeypatch):
    monkeypatch.setattr(_tuning, "_RATE", 5.0)
    with pytest.warns(DataWarning, match="no gain"):
        made = train(photograph(64), "none.onnx", steps=2)
    assert (made.gain, made.helps) == (0, False)
    coded = CDP.random((24, 24))
    y = simulate(photograph(24), coded, alpha=9)
    solvers = [Solver(coded, preset="fast", denoiser=each) for each in (None, "none.onnx")]
    assert repr(solvers[0]) == repr(solvers[1])
    np.testing.assert_array_equal(*(solver(y).image for solver in solvers))
    with pytest.raises(ValueError, match="trained on real gray images"):
        Solver(NearField((16, 16), fresnel_numbers=0.3), denoiser="none.onnx")

    model = onnx.load("none.onnx")
    entry = next(each for each in model.metadata_props if each.key == _models.PRIOR_KEY)
    entry.value = json.dumps(json.loads(entry.value) | {"version": 2})
    onnx.save(model, "later.onnx")
    with pytest.raises(ValueError, match="later fastecpr"):
        Solver(OSF((8, 8)), denoiser="later.onnx")


@quietly
@pytest.mark.parametrize("kind", ["complex", "colour"])
def test_a_prior_of_another_domain_takes_the_place_of_its_networks(kind, monkeypatch):
    is_colour = kind == "colour"
    image = photograph(48, colour=True) if is_colour else specimen("circuit", 48, 0)
    # The weights are kept whatever they gain, so that they differ from the shipped ones.
    monkeypatch.setattr(_tuning._Pupil, "review", lambda x: setattr(x, "_best", x._weights()))
    train(image, "mine.onnx", steps=1, colour=is_colour)
    operator = CDP.random((48, 48), 6, domain="nonnegative" if is_colour else "complex")
    options = {"channel_axis": -1 if is_colour else None}
    y = simulate(image, operator, alpha=0.1 * abs(image).mean(), **options)
    shipped, ours, by_onnx = (
        fastecpr.reconstruct(y, operator, preset="fast", **options, **more).image
        for more in (
            {},
            {"denoiser": "mine.onnx"},
            {"denoiser": "mine.onnx", "runtime": "onnxruntime"},
        )
    )
    assert 20 * np.linalg.norm(ours - by_onnx) < np.linalg.norm(ours - shipped)
    assert np.linalg.norm(ours - shipped) < 0.03 * np.linalg.norm(shipped)


@pytest.mark.parametrize(
    ("images", "options", "words"),
    [
        ("nowhere", {}, "there is no file"),
        (".", {}, "holds no image file"),
        (np.ones(40), {}, "is no image"),
        (np.ones((8, 40)), {}, "each side needs"),
        (np.zeros((40, 40)), {}, "all are blank"),
        (CIRCUITS[0] - 0.5, {}, "partly negative"),
        (CIRCUITS[0] * np.nan, {}, "NaN"),
        ([CIRCUITS[0], 1j * CIRCUITS[1]], {}, "mix real and complex"),
        (CIRCUITS, {"colour": True}, "not an RGB"),
        (CIRCUITS, {"minutes": 0}, "minutes must"),
    ],
)
def test_bad_input_is_refused_at_once(images, options, words):
    with pytest.raises((ValueError, FileNotFoundError), match=words):
        train(images, "mine.onnx", **options)
    assert not list(Path().iterdir())
