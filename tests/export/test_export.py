import logging
import pickle
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import photograph, psnr

from fastecpr import Solver, export
from fastecpr.denoisers import _models, _onnx_runtime
from fastecpr.denoisers._network import PolarNet, UNet
from fastecpr.export import train, train_all
from fastecpr.export._onnx import _runner
from fastecpr.export._training._inheritance import grow, start_polar


@pytest.fixture(scope="module")
def shipped():
    return _runner(_models.shipped(1)), _models.network_from_onnx(_models.shipped(1))


def noisy(truth, sigma):
    image = truth + sigma * np.random.default_rng(0).standard_normal(truth.shape)
    return torch.tensor(image).float()[None, None], torch.tensor([float(sigma)])


@pytest.mark.parametrize(("sigma", "bar"), [(1, 48.3), (5, 37.5), (25, 28.5), (120, 21)])
def test_the_shipped_network_denoises(shipped, sigma, bar):
    truth = photograph(128)
    assert psnr(shipped[0](*noisy(truth, sigma))[0, 0], truth) > bar


@given(height=st.integers(1, 40), width=st.integers(1, 40), exponent=st.floats(-15, 15))
def test_onnx_and_torch_agree_at_any_size_and_in_any_units(shipped, height, width, exponent):
    image, sigma = noisy(photograph(40)[:height, :width], 20)
    scale = 10.0**exponent
    actual = shipped[0](image * scale, sigma * scale) / scale
    torch.testing.assert_close(actual, shipped[1](image, sigma), atol=0.01, rtol=0)


def test_the_shipped_files_together_are_under_20_mb():
    assert sum(len(_models.read_shipped(name)) for name in _models.SHIPPED) < 20e6


@pytest.mark.parametrize("name", _models.SHIPPED)
def test_shipped_files_are_valid_and_hold_no_paths(name):
    content = _models.read_shipped(name)
    assert b".py" not in content
    onnx.checker.check_model(content, full_check=True)


@pytest.mark.parametrize(
    ("precision", "element", "loss"),
    [("fp16", onnx.TensorProto.FLOAT16, 0.01), ("int8", onnx.TensorProto.INT8, 0.5)],
)
def test_lower_precisions(tmp_path, truth, cdp, cdp_y, shipped, precision, element, loss):
    handlers = list(logging.root.handlers)
    report = export.to_onnx("gray", tmp_path / "low.onnx", precision=precision)
    assert logging.root.handlers == handlers
    model = onnx.load(report.path)
    onnx.checker.check_model(model, full_check=True)
    sizes = [(t.data_type == element, np.prod(t.dims)) for t in model.graph.initializer]
    assert sum(size for low, size in sizes if low) > 0.95 * sum(size for _, size in sizes)
    flags = _onnx_runtime._precision_flags(report.path.read_bytes())
    assert flags == {f"trt_{precision}_enable": "True"}
    assert 0 < report.error < 0.25

    low = _runner(report.path.read_bytes())
    image, sigma = noisy(truth, 15)
    for scale in (1e-12, 1e12):
        torch.testing.assert_close(
            low(image * scale, sigma * scale) / scale, low(image, sigma), atol=5, rtol=0
        )
    assert low(image * 1e6, sigma).isfinite().all()
    lowered, full = (
        Solver(cdp, preset="fast", denoiser=denoiser, device="cpu")(cdp_y, alpha=10).image
        for denoiser in (report.path, shipped[1])
    )
    assert psnr(lowered, truth) > psnr(full, truth) - loss


def test_a_model_that_disagrees_is_not_written_and_no_file_is_replaced(tmp_path):
    path = tmp_path / "gray.onnx"
    with pytest.raises(ValueError, match="not written"):
        export.to_onnx("gray", path, precision="fp16", tolerance=1e-6)
    assert not list(tmp_path.iterdir())
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        export.to_onnx("gray", path)
    assert path.read_text() == "mine"


class Smoother(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.filter = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False)
        torch.nn.init.constant_(self.filter.weight, 1 / 9)

    def forward(self, image, sigma):
        return torch.lerp(image, self.filter(image), (sigma / (sigma + 0.1)).view(-1, 1, 1, 1))


def test_a_users_module_gives_the_same_image_as_its_export(tmp_path, cdp, cdp_y, capfd):
    module = Smoother()
    path = export.to_onnx(module, tmp_path / "mine.onnx").path
    assert module.training
    assert capfd.readouterr() == ("", "")
    images = [Solver(cdp, denoiser=d, device="cpu")(cdp_y, alpha=10).image for d in (module, path)]
    np.testing.assert_allclose(*images, atol=0.01)
    with pytest.raises(ValueError, match="onnxruntime"):
        Solver(cdp, denoiser=path, runtime="torch")
    with pytest.raises(ValueError, match="as many channels"):
        Solver(cdp, denoiser=path, channel_axis=0, device="cpu")(np.stack([cdp_y] * 3))


def test_a_damaged_model_is_refused(tmp_path, cdp):
    (path := tmp_path / "cut.onnx").write_bytes(_models.shipped(1)[:5000])
    for runtime in ("onnxruntime", "torch"):
        with pytest.raises(ValueError, match="ONNX"):
            Solver(cdp, denoiser=path, runtime=runtime, device="cpu")


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_checkpoint_cannot_run_code(tmp_path):
    (path := tmp_path / "model.pt").write_bytes(pickle.dumps(Touch(tmp_path / "ran"), protocol=2))
    with pytest.raises(ValueError, match="not a checkpoint"):
        export.to_onnx(path, tmp_path / "model.onnx")
    assert not (tmp_path / "ran").exists()


def test_the_polar_network_starts_by_denoising_a_real_image_as_gray_does():
    pilot, gray = (
        _models.network_from_onnx(_models.read_shipped(n)) for n in ("complex-small", "gray-small")
    )
    polar = PolarNet(pilot, gray.widths, gray.depths)
    start_polar(polar, gray)
    clean = torch.tensor(100 + photograph(48))[None, None]
    noise = 8 * torch.randn(1, 2, 48, 48, generator=torch.Generator().manual_seed(0))
    noisy, sigma = torch.cat([clean, 0 * clean], 1) + noise, torch.tensor([8.0])
    with torch.no_grad():
        real, imag = polar(noisy, sigma)[0]
    assert (real - gray(noisy[:, :1], sigma)[0, 0]).std() < 0.5
    assert imag.std() < 2


def test_a_grown_network_starts_as_the_one_it_grew_from(truth, shipped):
    with torch.random.fork_rng():
        grown = UNet(1, (48, 64, 112), (2, 1, 3, 2, 2))
    grow(grown, shipped[1])
    torch.testing.assert_close(grown(*noisy(truth, 15)), shipped[1](*noisy(truth, 15)))
    with pytest.raises(SystemExit, match="no wider or deeper"):
        grow(shipped[1], grown)


@pytest.mark.parametrize("name", _models.SHIPPED)
def test_weights_are_read_as_onnx_reads_them(name):
    model = _models.read_shipped(name)
    stored = {t.name: t for t in onnx.load_model_from_string(model).graph.initializer}
    for key, weight in _models.network_from_onnx(model).state_dict().items():
        np.testing.assert_array_equal(weight, onnx.numpy_helper.to_array(stored[key]))


@pytest.mark.parametrize("kind", ["", "--stalls --grow start.onnx", "--teacher start.onnx"])
def test_training_resumes_exactly_and_exports(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    Path("start.onnx").write_bytes(_models.read_shipped("gray-small"))
    Image.fromarray(photograph(96).astype(np.uint8)).save(tmp_path / "photograph.png")
    small = f"--widths 16 32 48 --depths 1 1 1 1 1 --steps 4 --scenes 3 {kind}"

    def run(name, *more):
        with torch.random.fork_rng():
            paths = str(tmp_path), "-o", str(tmp_path / name)
            train._train(train._parse([*paths, *small.split(), *more]))
        return torch.load(tmp_path / name, weights_only=True)

    whole, half = run("whole.pt"), run("parts.pt", "--stop-after", "2")
    assert not torch.equal(whole["network"]["tail.0.weight"], half["network"]["tail.0.weight"])
    torch.testing.assert_close(run("parts.pt")["network"], whole["network"], rtol=0, atol=0)
    with pytest.raises(SystemExit, match="another recipe"):
        run("parts.pt", "--seed", "1")

    exported = export.to_onnx(tmp_path / "whole.pt", tmp_path / "whole.onnx").path.read_bytes()
    torch.testing.assert_close(_models.network_from_onnx(exported).state_dict(), whole["network"])


def test_one_command_makes_what_a_network_needs_first_and_skips_what_is_made(tmp_path):
    Image.fromarray(photograph(96).astype(np.uint8)).save(tmp_path / "photograph.png")
    tiny = "--widths 16 16 16 --depths 0 0 0 0 0 --steps 4 --scenes 1"
    recipes = {"made": "--no-such-flag", "second": f"{tiny} --teacher made.onnx"}
    (tmp_path / "made.onnx").write_bytes(_models.read_shipped("gray-small"))
    train_all.make(["second"], tmp_path, tmp_path, recipes)
    assert _models.network_from_onnx((tmp_path / "second.onnx").read_bytes()).widths == (16, 16, 16)
    for name in ("made", "second"):
        (tmp_path / f"{name}.onnx").unlink()
    with pytest.raises(SystemExit, match="training made stopped"):
        train_all.make(["second"], tmp_path, tmp_path, recipes)


def test_every_shipped_network_has_a_recipe_that_needs_only_other_recipes():
    assert set(_models.SHIPPED) <= train_all.RECIPES.keys()
    for flags in train_all.RECIPES.values():
        given = train._parse(["photographs", "-o", "a.pt", *flags.split()])
        needed = filter(None, (given.grow, given.gray, given.pilot, given.teacher))
        assert {path.stem for path in needed} <= train_all.RECIPES.keys()
