"""What OSF does beyond one search: a coarser one first, and a move by part of a pixel."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data, transform
from support import photograph, psnr

from fastecpr import OSF, PRESETS, Solver, simulate
from fastecpr._driver._runner import Runner
from fastecpr._experiments._osf import _search
from fastecpr._experiments._osf._search import sharpened
from fastecpr._physics._spectrum import central_readings


def blocks(seed, side=64):
    """Sharp rectangles on a gray ground, with a dim first row."""
    rng, image = np.random.default_rng(seed), np.full((side, side), 90.0)
    for top, left in rng.integers(4, side - 14, (25, 2)):
        image[top : top + rng.integers(3, 10), left : left + rng.integers(3, 10)] += 25
    image[0] *= 0.3
    return image


def moved(image, a):
    """By the all-pass filter (1 + a z) / (1 + a / z) down its columns."""
    z = np.exp(2j * np.pi * np.fft.fftfreq(4 * len(image)))[:, None]
    spectra = np.fft.fft(image, len(z), 0) * (1 + a * z) / (1 + a / z)
    return np.fft.ifft(spectra, axis=0).real[: len(image)]


def sharpest(image):
    return sharpened(torch.tensor(image.copy(), dtype=torch.float32)[None])[0].numpy()


@given(st.integers(0, 99), st.integers(0, 3))
def test_a_move_by_part_of_a_pixel_is_undone_on_any_side(seed, turns):
    truth, wrong = (np.rot90(each, turns) for each in (blocks(seed), moved(blocks(seed), 0.3)))
    assert psnr(sharpest(wrong), truth) > psnr(wrong, truth) + 6


@pytest.mark.parametrize("image", [photograph(64), np.zeros((9, 9)), np.ones((1, 40))])
def test_an_image_with_no_such_move_is_left_alone(image):
    np.testing.assert_array_equal(sharpest(image), image.astype(np.float32))


def test_rounding_moves_no_even_image():
    for side in range(8, 72):
        image = np.full((1 + side % 5, side), 1.7**side % 1000, np.float32)
        np.testing.assert_array_equal(sharpest(image), image)


def test_a_dim_edge_costs_nothing(osf_solver):
    truth = 255 * transform.resize(data.astronaut()[:256, 100:356, 1], (64, 64))
    dim = np.vstack([0.3 * truth[:1], truth[1:]])
    plain, edged = (
        psnr(osf_solver(simulate(x, osf_solver.operator, alpha=3), alpha=3).image, x, True)
        for x in (truth, dim)
    )
    assert edged > plain - 1.5


def test_a_move_that_is_wrong_is_not_kept(osf_solver, truth, monkeypatch):
    y = simulate(truth, osf_solver.operator, alpha=4)
    plain = osf_solver(y, alpha=4)
    monkeypatch.setattr(
        _search, "sharpened", lambda x: x.new_tensor(moved(x[0].numpy(), 0.4))[None]
    )
    tempted = osf_solver(y, alpha=4)
    assert tempted.denoiser_calls > plain.denoiser_calls
    assert psnr(tempted.image, truth, True) > psnr(plain.image, truth, True) - 0.2


def test_the_middle_of_a_pattern_is_that_of_larger_pixels(rng):
    coarse = rng.random((6, 5))
    fine = np.kron(coarse, np.ones((2, 2)))
    y = torch.tensor(abs(np.fft.fft2(fine, (24, 20), norm="ortho")))[None]
    expected = abs(np.fft.fft2(coarse, (12, 10), norm="ortho"))
    np.testing.assert_allclose(central_readings(y, (24, 20), (12, 10))[0], expected, atol=1e-9)


@pytest.fixture
def searched(monkeypatch):
    """The shape of each image that is iterated on. Small ones are searched at half their size."""
    shapes, iterate = [], Runner.iterate

    def noting(runner, start, *rest, **more):
        shapes.append(tuple(start.shape[-2:]))
        return iterate(runner, start, *rest, **more)

    monkeypatch.setattr(_search, "_COARSEST", 16)
    monkeypatch.setattr(Runner, "iterate", noting)
    return shapes


def test_a_large_image_is_searched_from_small_to_large(searched):
    truth, operator = photograph(80)[:75, :66], OSF((75, 66), (151, 135))
    y = simulate(truth, operator, alpha=3)
    valid = np.ones(y.shape, bool)
    valid[5:8] = False
    steps = []
    result = Solver(operator, preset="fast")(y, alpha=3, valid=valid, callback=steps.append)
    assert searched[:3] == [(19, 17), (38, 33), (75, 66)]
    assert steps[-1].iteration == steps[-1].total < result.denoiser_calls
    assert psnr(result.image, truth, True) > max(33, psnr(result.start, truth, True) + 5)


def test_a_users_denoiser_sees_one_size(searched, truth):
    operator, shapes = OSF(truth.shape), set()
    stages = [stage.replace(iterations=2) for stage in PRESETS["fast"].osf_stages]
    solver = Solver(
        operator,
        preset=PRESETS["fast"].replace(osf_stages=stages),
        denoiser=lambda image, _: (shapes.add(image.shape[-2:]), image)[1],
    )
    solver(simulate(truth, operator, alpha=4), alpha=4)
    assert shapes == set(searched) == {truth.shape}
