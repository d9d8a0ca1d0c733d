"""Error bars that cover the true errors, and a resolution that the dose sets."""

import math

import numpy as np
import pytest
import torch
from support import photograph

import fastecpr
from benchmarks.quality import limits
from benchmarks.quality._specimens import smooth_noise
from fastecpr._physics._resolution import Correlation, in_words, of_fringes, of_speckles

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")


@pytest.mark.parametrize("name", ["coded patterns", "one hologram", "three holograms"])
def test_about_two_thirds_of_the_pixels_lie_within_one_error_bar(name):
    _, detail, modulus = limits.coverage(limits.CASES[name], "grains", 1, runs=6)
    assert 0.5 < detail < 0.8
    assert 0.5 < modulus < 0.8


@pytest.mark.parametrize("name", ["a scan", "an LED stack"])
def test_bars_that_miss_the_models_error_are_still_of_the_errors_size(name):
    _, detail, modulus = limits.coverage(limits.CASES[name], "tissue", 1, runs=3)
    assert 0.2 < detail < 0.9
    assert 0.2 < modulus < 0.9


@pytest.mark.parametrize("name", ["one hologram", "three holograms", "a scan", "an LED stack"])
def test_the_resolution_follows_the_dose(name):
    bright, dim = (limits.CASES[name]("tissue", dose)[0].resolution for dose in (1, 0.003))
    assert dim > 1.3 * bright


def test_a_patterns_resolution_follows_the_dose_though_its_runs_agree():
    operator = fastecpr.OSF((48, 48))
    frames = (fastecpr.simulate(photograph(48), operator, alpha=a, poisson=True) for a in (2, 50))
    bright, dim = (fastecpr.reconstruct(y, operator, preset="fast") for y in frames)
    assert "limited by the sampling" in repr(bright)
    assert dim.resolution > 1.5


@pytest.mark.parametrize(("shape", "side"), [((256, 256), 32), ((64, 64, 64), 12)])
@pytest.mark.parametrize(("photons", "background"), [(0.3, 0), (3, 0), (3, 0.2), (0, 0.2)])
def test_speckle_has_the_correlation_of_its_photons(shape, side, photons, background, rng):
    speckle, axes = np.divide(shape, side), range(len(shape))
    light = abs(np.fft.fftn(rng.normal(size=(side,) * len(shape)), shape, axes)) ** 2
    light *= photons / speckle.prod() / light.mean()
    y = torch.tensor(np.sqrt(7.0 * rng.poisson(light + background)))
    ratio = photons**2 / (photons + background * speckle.prod())
    found = of_speckles(y, speckle, 7 * background, None).frc[16:].mean()
    assert found == pytest.approx(ratio / (ratio + 2), abs=0.06)


@pytest.mark.parametrize("width", [1.5, 4])
def test_fringes_are_resolved_to_where_their_spectrum_meets_the_noise(width, rng):
    y = 9 + smooth_noise(rng, 256, width) + 0.1 * rng.normal(size=(2, 256, 256))
    # Their spectrum is a Gaussian, and the threshold is a ratio of about a half.
    cycles = math.log(4 * math.pi * width**2 / 0.1**2 / 0.55) ** 0.5 / (2 * math.pi * width)
    found = of_fringes(y, 0, None).figures(None)["resolution"]
    assert found == pytest.approx(0.5 / cycles, rel=0.15)


def test_single_shells_do_not_move_the_cut():
    curve = np.where(np.arange(32) < 16, 0.9, 0.0)
    curve[[0, 5, 25]] = 0, 0, 0.9
    assert Correlation.of(curve, np.full(32, 1e3)).figures((1e-8, 1e-8))["resolution"] == 2e-8
    assert math.isinf(Correlation.of(0 * curve, np.full(32, 1e3)).figures(None)["resolution"])
    assert in_words(2e-8, (1e-8, 1e-8)) == "resolution 20 nm"
    assert in_words(1e-8, (1e-8, 1e-8)) == "resolution limited by the sampling (10 nm)"
