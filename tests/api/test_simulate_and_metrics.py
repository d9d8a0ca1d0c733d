import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import photograph, psnr

import fastecpr


def test_shot_noise_has_the_papers_variance(truth, cdp):
    amplitude = abs(cdp.forward(truth))
    y = fastecpr.simulate(truth, cdp, alpha=2)
    scaled = ((y**2 - amplitude**2) / amplitude)[amplitude > 20]
    assert scaled.mean() == pytest.approx(0, abs=0.05)
    assert scaled.std() == pytest.approx(2, rel=0.02)


def test_poisson_noise_is_whole_photons_of_the_right_mean(truth, cdp):
    counts = (fastecpr.simulate(truth, cdp, alpha=40, poisson=True) / 40) ** 2
    np.testing.assert_allclose(counts, counts.round(), atol=1e-4)
    assert counts.sum() == pytest.approx((truth**2).sum() / 40**2, rel=0.02)


def test_gaussian_noise_and_none(truth, cdp):
    amplitude = abs(cdp.forward(truth))
    np.testing.assert_allclose(fastecpr.simulate(truth, cdp), amplitude, atol=1e-3)
    error = fastecpr.simulate(truth, cdp, noise_std=1.5) - amplitude
    assert error.std() == pytest.approx(1.5, rel=0.02)


def test_colour_is_on_the_same_axis_of_image_and_y(cdp):
    image = photograph(64, colour=True)
    y = fastecpr.simulate(image, cdp, channel_axis=-1)
    np.testing.assert_allclose(y[..., 1], fastecpr.simulate(image[..., 1], cdp), atol=1e-3)


@pytest.mark.parametrize(
    "arguments",
    [{"alpha": 1, "noise_std": 1}, {"alpha": -1}, {"alpha": np.nan}, {"poisson": True}],
)
def test_simulate_refuses_bad_noise(truth, cdp, arguments):
    with pytest.raises(ValueError, match="alpha"):
        fastecpr.simulate(truth, cdp, **arguments)


@given(turned=st.booleans(), down=st.integers(-20, 20), across=st.integers(-20, 20))
def test_align_undoes_a_half_turn_and_a_shift(turned, down, across):
    image = photograph(21, 34, colour=True)
    moved = np.roll(image[::-1, ::-1] if turned else image, (down, across), (0, 1))
    np.testing.assert_array_equal(fastecpr.align(moved, image, channel_axis=-1), image)


def test_quality(truth, rng):
    noisy = np.clip(truth + 10 * rng.standard_normal(truth.shape), 0, 255)
    score = fastecpr.quality(noisy, truth, data_range=255)
    assert score.psnr == pytest.approx(psnr(noisy, truth))
    assert 0.3 < score.ssim < 0.9
    assert fastecpr.quality(truth, truth, data_range=255) == (np.inf, 1)
    with pytest.raises(ValueError, match="one shape"):
        fastecpr.quality(truth[1:], truth, data_range=255)
