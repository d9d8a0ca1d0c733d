"""Each kind of denoiser that the solver takes."""

import enum
import functools
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from skimage import filters, restoration
from support import psnr
from torch import nn

import fastecpr
from fastecpr import Solver, export
from fastecpr.denoisers import Bank, from_ddpm, from_skimage
from fastecpr.denoisers._choice import choose_denoiser

CPU = torch.device("cpu")
ALPHAS = (1 - torch.linspace(1e-4, 0.02, 1000, dtype=torch.float64)).cumprod(0)


class Unfolded(nn.Module):
    """A DnCNN as it is trained, with its batch norm."""

    def __init__(self, bias):
        super().__init__()
        self.first_layer = nn.Conv2d(1, 20, 3, padding=1, bias=bias)
        self.hidden_layer_list = nn.ModuleList(
            nn.Conv2d(20, 20, 3, padding=1, bias=bias) for _ in range(2)
        )
        self.bn_layer_list = nn.ModuleList(nn.BatchNorm2d(20) for _ in range(2))
        self.last_layer = nn.Conv2d(20, 1, 3, padding=1, bias=bias)
        for norm in self.bn_layer_list:
            for statistic in (
                norm.running_var,
                norm.weight.data,
                *[norm.running_mean, norm.bias.data] * bias,
            ):
                statistic.uniform_(0.2, 2)

    def forward(self, image):
        features = self.first_layer(image).relu()
        for layer, norm in zip(self.hidden_layer_list, self.bn_layer_list, strict=True):
            features = norm(layer(features)).relu()
        return image - self.last_layer(features)


def checkpoint(path, bias=False):
    with torch.random.fork_rng():
        torch.manual_seed(len(path.name))
        network = Unfolded(bias).eval()
    path.parent.mkdir(exist_ok=True)
    torch.save({"model": [network.state_dict()], "epoch": 3}, path)
    return network


def run(denoiser, image, sigma, runtime="auto"):
    bound = choose_denoiser(denoiser, runtime, CPU).bind(image, sigma, 1, None)
    with torch.no_grad():
        bound.run()
    return bound.output


@pytest.mark.parametrize("runtime", ["llvm", "onnxruntime", "torch"])
@pytest.mark.parametrize("bias", [False, True])
def test_a_checkpoint_with_its_batch_norm_folded_on_each_runtime(tmp_path, rng, runtime, bias):
    network = checkpoint(path := tmp_path / "net.pt", bias)
    image = torch.tensor(rng.random((2, 1, 13, 18)))
    actual = run(path, image.float(), torch.ones(2), runtime)
    assert (actual - network.double()(image)).abs().max() < 1e-5


def test_a_checkpoint_exports(tmp_path):
    checkpoint(tmp_path / "net.pt")
    assert export.to_onnx(tmp_path / "net.pt", tmp_path / "net.onnx").error < 1e-4


@pytest.mark.parametrize(
    ("names", "limits"),
    [
        (["sd-0-10.pt", "sd-0-100.pt", "sd-0-30.pt", "sd-0-55.pt"], (10, 20, 40, 100)),
        (["net_0_15/last.pt", "net_15_50/last.pt"], (15, 50)),
    ],
)
def test_a_folder_is_ordered_by_its_names(tmp_path, names, limits):
    for name in names:
        checkpoint(tmp_path / name)
    bank = Bank.from_folder(tmp_path)
    assert bank.limits == limits
    assert bank.members[-1] == tmp_path / names[1]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_bad_folders_are_refused_and_run_no_code(tmp_path, cdp):
    with pytest.raises(ValueError, match="holds no"):
        Solver(cdp, denoiser=tmp_path)
    weights = checkpoint(path := tmp_path / "sd-10.pt").state_dict()
    with pytest.raises(ValueError, match="takes 1 channels"):
        Solver(cdp, denoiser=tmp_path, channel_axis=0)(np.ones((3, 4, 64, 64)))
    misfit = weights | {"last_layer.weight": torch.zeros(1, 7, 3, 3)}
    for content in ({"model": [Trap(tmp_path / "ran")]}, misfit, {"other": 1}, [], torch.ones(2)):
        torch.save(content, path)
        with pytest.raises(ValueError, match="not a DnCNN checkpoint"):
            Solver(cdp, denoiser=tmp_path)
    assert not (tmp_path / "ran").exists()
    path.rename(tmp_path / "best.pt")
    with pytest.raises(ValueError, match="noise range"):
        Solver(cdp, denoiser=tmp_path)


def test_a_bank_picks_by_each_frames_noise_in_any_units():
    bank = Bank({sd: lambda image, _, sd=sd: torch.full_like(image, sd) for sd in (40, 10, 20)})
    sigma = torch.tensor([5, 9.9, 10.1, 30, 90]) * 1e-4
    peaks = (255e-4 + 3 * sigma).view(-1, 1, 1, 1)
    assert run(bank, peaks, sigma).flatten().tolist() == [10, 10, 20, 40, 40]


def test_the_paper_preset_steps_through_a_bank_by_iteration_for_osf():
    used, operator = [], fastecpr.OSF((8, 8))
    bank = Bank({sd: lambda x, _, sd=sd: used.append(sd) or 0.9 * x for sd in (10, 20, 40, 60)})
    preset = fastecpr.PRESETS["paper"].replace(osf_runs=1, hio_iterations=20)
    solver = Solver(operator, preset=preset, denoiser=bank)
    used.clear()
    result = solver(fastecpr.simulate(np.eye(8) + 1, operator, alpha=0.1), alpha=0.1)
    assert used == [60] * (150 + 110) + [40] * 100 + [20] * 75 + [10] * 75
    assert result.denoiser_calls == len(used)


@pytest.mark.parametrize(
    "function",
    [
        restoration.denoise_tv_chambolle,
        restoration.denoise_tv_bregman,
        functools.partial(restoration.denoise_nl_means, patch_size=3, patch_distance=4),
    ],
)
def test_a_scikit_image_function_as_it_is(truth, cdp, function):
    y = fastecpr.simulate(truth, cdp, alpha=25)
    result = Solver(cdp, preset="fast", denoiser=function)(y, alpha=25)
    assert psnr(result.image, truth) > psnr(result.start, truth) + 3
    colour = torch.rand(2, 3, 9, 12, generator=torch.Generator().manual_seed(0))
    assert run(function, colour, torch.full((2,), 0.3)).std() < 0.7 * colour.std()


def test_an_unknown_scikit_image_function():
    with pytest.raises(ValueError, match="wrap it"):
        from_skimage(filters.gaussian)


def ideal(noisy, step, prediction="epsilon"):
    """What a perfect network says of pixels drawn from N(0.2, 0.3^2), in -1..1."""
    alpha = ALPHAS[step].view(-1, 1, 1, 1).float()
    gain = 0.09 * alpha.sqrt() / (0.09 * alpha + 1 - alpha)
    clean = 0.2 + gain * (noisy - 0.2 * alpha.sqrt())
    noise = (noisy - alpha.sqrt() * clean) / (1 - alpha).sqrt()
    velocity = alpha.sqrt() * noise - (1 - alpha).sqrt() * clean
    return {"epsilon": noise, "sample": clean, "v_prediction": velocity}[prediction]


def diffusers(prediction):
    config = SimpleNamespace(prediction_type=prediction)
    scheduler = SimpleNamespace(alphas_cumprod=ALPHAS.float(), config=config)
    return from_ddpm(lambda x, t: SimpleNamespace(sample=ideal(x, t, prediction)), scheduler)


def guided():
    """Respaced, with rescaled times, and with channels for a learnt variance."""
    diffusion = SimpleNamespace(
        alphas_cumprod=ALPHAS[::2].numpy(),
        timestep_map=list(range(0, 1000, 2)),
        original_num_steps=4000,
        rescale_timesteps=True,
        model_mean_type=enum.Enum("ModelMeanType", "PREVIOUS_X START_X EPSILON").EPSILON,
    )
    return from_ddpm(lambda x, t: torch.cat([ideal(x, (4 * t).long()), x], 1), diffusion)


@pytest.mark.parametrize(
    "denoiser",
    [from_ddpm(ideal), guided(), *map(diffusers, ("epsilon", "sample", "v_prediction"))],
)
def test_a_ddpm_of_a_gaussian_prior_becomes_the_wiener_filter(denoiser, rng):
    sigma = torch.tensor([0.0, 0.001, 0.05, 0.2, 1.0])
    image = torch.tensor(rng.random((5, 1, 4, 4)), dtype=torch.float32)
    # In 0..1 the prior is N(0.6, 0.15^2).
    expected = 0.6 + (image - 0.6) * (0.15**2 / (0.15**2 + sigma**2)).view(-1, 1, 1, 1)
    torch.testing.assert_close(denoiser(image, sigma), expected, atol=5e-3, rtol=0)
    torch.testing.assert_close(denoiser(image, sigma)[:2], expected[:2], atol=1e-5, rtol=0)


def test_betas_are_not_taken_for_a_schedule():
    with pytest.raises(ValueError, match="cumprod"):
        from_ddpm(ideal, np.linspace(1e-4, 0.02, 1000))
