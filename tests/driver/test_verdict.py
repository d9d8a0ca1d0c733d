"""The search for a support, and what a result says of itself."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import fastecpr
from benchmarks.quality.objects import isolated_object, object_psnr, record
from fastecpr import OSF, PRESETS, DataWarning, Solver
from fastecpr._driver._runner import Runner
from fastecpr._experiments._osf._trust import consensus
from fastecpr._physics._spectrum import SHELLS, radii

DETECTOR = 96, 96


def solve(truth, blur=0, preset="fast", **known):
    domain = "complex" if np.iscomplexobj(truth) else "nonnegative"
    counts = record(truth, DETECTOR, 1e7, (), 0, blur)[0]
    solver = Solver(OSF((48, 48), support="auto", domain=domain), preset=preset)
    return solver(np.sqrt(counts), **known)


@pytest.mark.parametrize(
    ("kind", "is_complex"), [("parts", False), ("holes", True), ("bars", True)]
)
def test_a_support_of_several_parts_is_found(kind, is_complex):
    truth = isolated_object(1, kind, 28, is_complex)
    result = solve(truth)
    assert object_psnr(result.image, truth) > 38
    assert (
        (truth != 0).sum()
        <= result.support.sum()
        <= ndimage.binary_dilation(truth != 0, iterations=3).sum()
    )
    assert (result.converged, result.failed, result.stalled) == (True, False, False)


@pytest.mark.filterwarnings(r"ignore:\d hot pixels")
def test_a_good_image_converges_where_the_model_is_not_exact():
    truth = isolated_object(1, "parts", 28, False)
    result = solve(truth, blur=0.15, detector=fastecpr.Detector(blur=False))
    assert object_psnr(result.image, truth) > 25
    assert result.residual > 1.5 * 0.5, "far above the photon noise"
    assert (result.converged, result.failed, result.stalled) == (True, False, False)


def test_runs_are_not_ranked_by_a_residual_that_is_mostly_the_models_error(monkeypatch):
    runners, start = [], Runner.start
    monkeypatch.setattr(Runner, "start", lambda runner: runners.append(runner) or start(runner))
    solve(isolated_object(1, "parts", 28, False), 0.25, PRESETS["fast"].replace(osf_runs=3))
    assert len(runners) == len(set(runners)) > 0, "each solve makes one start"


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize("domain", ["nonnegative", "complex"])
@pytest.mark.parametrize("seed", range(4))
def test_a_frame_of_pure_noise_fails(domain, seed):
    y = np.sqrt(np.random.default_rng(seed).exponential(100, (48, 48)).round())
    operator = OSF((24, 24), support="auto", domain=domain)
    with pytest.warns(DataWarning, match="even noise"):
        result = fastecpr.reconstruct(y, operator, preset="fast", seed=seed)
    assert (result.converged, result.failed, result.denoiser_calls) == (False, True, 0)


def test_the_transfer_function_is_that_of_the_phases_spread():
    """Under Gaussian phase errors of SD s, the mean phase factor is exp(-s^2 / 2)."""
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(1, 256, 256, dtype=torch.complex64, generator=generator)
    errors = 5 * radii(z) * torch.randn(4, 1, 256, 256, generator=generator)
    runs = z * torch.exp(1j * errors)
    # One is a twin, and one is shifted and turned.
    runs[1] = runs[1].conj()
    runs[2] *= torch.exp(1j + 2j * math.pi * 3.25 * torch.fft.fftfreq(256))
    found = consensus(runs, z.abs(), (256, 256))
    frequency = (np.arange(SHELLS) + 0.5) / (2 * SHELLS)
    np.testing.assert_allclose(found.prtf[:16], np.exp(-((5 * frequency[:16]) ** 2) / 2), atol=0.05)
    assert found.resolution == pytest.approx(0.5 / (math.sqrt(2) / 5), rel=0.1)


def small_crystal(side, alpha):
    """Return its operator and its readings."""
    places = np.indices((side,) * 3) - (side - 1) / 2
    facets = abs(places).max(0) + 0.3 * abs(places.sum(0)) + 0.2 * places[0]
    crystal = 100 * (0.4 * side - facets).clip(0, 1) * np.exp(3j * (places[1] / side) ** 2)
    operator = OSF(crystal.shape, support="auto", domain="complex")
    return operator, fastecpr.simulate(crystal, operator, alpha=alpha)


@pytest.mark.parametrize(("side", "alpha"), [(10, 2), (12, 2), (12, 0.5)])
def test_a_small_crystals_noise_is_noise_and_its_score_is_sure(side, alpha):
    operator, y = small_crystal(side, alpha)
    result = fastecpr.reconstruct(y, operator, preset="fast")
    assert not result.failed
    assert 0.5 < result.noise_std / (alpha / 2) < 2
    assert result.explained_error < 0.3


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
def test_a_facets_streak_is_not_taken_for_hot_pixels():
    operator, y = small_crystal(10, 1)
    solver = Solver(operator, preset="fast")
    assert not any(solver(y, seed=seed).hot_pixels for seed in range(4))
    y[9, 8, 11] += 20
    assert solver(y).hot_pixels == 1
