"""deepinv's denoisers and physics with our solver, and our module as its reconstructor."""

import numpy as np
import pytest
import torch
from support import photograph, psnr

import fastecpr
from fastecpr import CDP, LinearOperator, Solver

deepinv = pytest.importorskip("deepinv")
TRUTH = photograph(24)
FIELD = torch.tensor((TRUTH / 255 + 0.3) * np.exp(1j * TRUTH.T / 255))[None, None].cfloat()


def error(found):
    overlap = (found.flatten().conj() * FIELD.flatten()).sum()
    return float((found.flatten() * overlap.sgn() - FIELD.flatten()).norm() / FIELD.norm())


@pytest.mark.parametrize("name", ["TVDenoiser", "TGVDenoiser"])
def test_a_denoiser_with_a_memory_does_as_well_as_a_fresh_one_for_each_call(name):
    kind, operator = getattr(deepinv.models, name), CDP.random(TRUTH.shape)
    y, kept = fastecpr.simulate(TRUTH, operator, alpha=25), kind()
    fresh, first, second = (
        Solver(operator, preset="fast", denoiser=denoiser)(y, alpha=25)
        for denoiser in (lambda image, sigma: kind()(image, sigma), kept, kept)
    )
    assert psnr(fresh.image, TRUTH) > psnr(fresh.start, TRUTH) + 2
    np.testing.assert_allclose([first.image, second.image], [fresh.image] * 2, atol=1e-3)


@pytest.mark.parametrize("kind", ["random", "structured", "counts"])
def test_its_physics_is_an_operator_and_the_module_its_reconstructor(kind):
    torch.manual_seed(0)
    size, noise = (1, *TRUTH.shape), deepinv.physics.PoissonNoise(2e-3, normalize=kind != "counts")
    if kind == "structured":
        physics = deepinv.physics.StructuredRandomPhaseRetrieval(size, (1, 64, 64), 2)
    else:
        physics = deepinv.physics.RandomPhaseRetrieval(3600, size, noise_model=noise)
    y = physics(FIELD)
    assert error(fastecpr.reconstruct(y, physics, preset="fast").image) < 0.06
    module = Solver(physics, preset="fast").module()
    assert (found := module(y, physics).detach()).shape == FIELD.shape
    assert error(found) < 0.06
    with pytest.raises(ValueError, match="another physics"):
        module(y, deepinv.physics.RandomPhaseRetrieval(3600, size))


def test_its_own_loop_tests_the_module_on_real_images():
    physics = deepinv.physics.StructuredRandomPhaseRetrieval((1, *TRUTH.shape), (1, 48, 48), 2)
    operator = LinearOperator.from_deepinv(physics, domain="nonnegative")
    module = Solver(operator, preset="realtime").module()
    images = torch.tensor(TRUTH / 255).float()[None, None]
    pairs = deepinv.datasets.TensorDataset(x=images, y=physics(images.cfloat()))
    quiet = {"verbose": False, "show_progress_bar": False, "compare_no_learning": False}
    loader = torch.utils.data.DataLoader(pairs)
    assert deepinv.test(module, loader, physics, **quiet)["PSNR"] > 35


def test_a_deepinv_denoiser_as_it_is(truth, cdp):
    solver = Solver(cdp, preset="fast", denoiser=deepinv.models.TVDenoiser())
    result = solver(fastecpr.simulate(truth, cdp, alpha=25), alpha=25)
    assert psnr(result.image, truth) > psnr(result.start, truth) + 2
