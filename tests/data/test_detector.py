"""A detector's flaws are found, reported and undone, and each can be given or turned off."""

import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data, transform
from support import brief, photograph, psnr

from benchmarks.quality.objects import isolated_object, object_psnr, record
from fastecpr import CDP, OSF, DataWarning, Detector, Solver, simulate
from fastecpr._data._inputs import Inputs
from fastecpr._data._reduction import Reduction
from fastecpr._experiments._catalogue import experiment_for
from fastecpr._experiments._osf._sizing import object_extent
from fastecpr._experiments._osf._trust import hidden_error

PICTURES = [transform.resize(data.camera(), (24, 24))]
OBJECT = isolated_object(0, "solid", 24, False, PICTURES)
DETECTOR = (96, 99)


@pytest.fixture(scope="module")
def solver():
    return Solver(OSF((48, 49), DETECTOR, "auto"), preset="fast")


def cleaned(y, operator, **known):
    return Inputs(y, experiment_for(operator), None, **known).cleaned[0]


def prepared(y, operator, **known):
    experiment = experiment_for(operator)
    return experiment.prepare(Inputs(y, experiment, None, **known).frame(0, None))


def pattern(image, beam, detector=DETECTOR):
    """Amplitudes by the definition of the DFT, with zero frequency at `beam`."""
    left, right = (
        np.exp(-2j * np.pi * np.outer(np.arange(side) - at, np.arange(length)) / side)
        for side, at, length in zip(detector, beam, image.shape, strict=True)
    )
    return abs(left @ image @ right.T) / math.sqrt(math.prod(detector))


@given(beam=st.tuples(st.floats(12, 84), st.floats(12, 87)))
def test_the_beam_is_found_anywhere_and_nothing_wraps(beam):
    # In half-size pixels, so that the pattern is not periodic over the detector, as no real one is.
    fine = np.kron(OBJECT, np.ones((2, 2)))
    y = pattern(fine, beam, [2 * side for side in DETECTOR])[: DETECTOR[0], : DETECTOR[1]]
    frame = cleaned(y, OSF((48, 49), DETECTOR, "auto"))
    assert np.add(frame.center, frame.offset) == pytest.approx(beam, abs=0.04)
    # The frequencies that the detector has, within the highest that the image has.
    kept = [side - abs(at - side // 2) for side, at in zip(DETECTOR, frame.center, strict=True)]
    assert (frame.missing, frame.notes) == (math.prod(DETECTOR) - math.prod(kept), [])


def test_all_flaws_at_once_are_found_and_reported(solver, rng):
    beam = 52.3, 44.6
    rate = pattern(OBJECT, beam) ** 2
    rate *= 1e7 / rate.sum()
    counts = rng.poisson(rate + 5)
    counts[[5, 20, 70, 71], [80, 33, 60, 61]] += 9000
    valid = np.ones(DETECTOR, bool)
    valid[20:23, 40:] = False
    with pytest.warns(DataWarning, match="4 hot pixels"):
        result = solver(np.sqrt(counts), valid=valid, detector=Detector(beamstop=1.5))
    assert object_psnr(result.image, OBJECT) > 42
    assert result.beam_center == pytest.approx(beam, abs=0.01)
    assert result.center == (52, 45)
    assert result.background == pytest.approx(5, rel=0.2)
    assert (result.converged, result.failed, result.undetermined) == (True, False, False)


def test_flaws_can_be_given_or_turned_off(rng):
    truth, beam = photograph(24), (24.4, 23.8)
    solver = Solver(OSF((24, 24)), preset=brief(20))
    y = np.sqrt(rng.poisson(pattern(truth, beam, (48, 48)) ** 2 + 40))
    y[3, 5] = 900

    def solve(center, **flaws):
        return solver(y, alpha=1, init=truth, center=center, detector=Detector(**flaws))

    with pytest.warns(DataWarning, match="1 hot pixel"):
        told = solve(beam, background=np.full(y.shape, 40))
    assert (told.beam_center, told.background) == (pytest.approx(beam), pytest.approx(40))
    assert psnr(told.image, truth) > 37
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        off = solve((24, 24), background=0, hot_pixels=False)
    assert (off.beam_center, off.background, off.hot_pixels) == ((24, 24), 0, 0)
    assert not off.converged


@pytest.mark.parametrize("height", [400, 1e6])
@pytest.mark.parametrize("noise", [{"alpha": 10}, {}])
def test_hot_pixels_cost_cdp_nothing(truth, cdp_solver, cdp_y, height, noise):
    y = np.fft.fftshift(cdp_y, (1, 2))
    y.flat[[7, 900, 5000, 5001, 16000]] = height + np.arange(5)
    with pytest.warns(DataWarning, match="5 hot pixels"):
        result = cdp_solver(y, **noise)
    assert (result.hot_pixels, result.missing, result.center) == (5, 5, (32, 32))
    assert psnr(result.image, truth) > psnr(cdp_solver(cdp_y, **noise).image, truth) - 0.3


def test_cdp_finds_a_centre_between_pixels_and_a_background(truth, cdp, cdp_solver, rng):
    rows, columns = np.indices(truth.shape) / 64
    z = cdp.forward(truth * np.exp(2j * np.pi * (0.2 * rows - 0.3 * columns)))
    result = cdp_solver(4 * np.sqrt(rng.poisson((abs(z) ** 2 + 500) / 16)), alpha=4)
    assert result.beam_center == pytest.approx((0.2, -0.3), abs=0.01)
    assert result.background == pytest.approx(500, rel=0.15)
    assert psnr(result.image, truth) > 36


@given(seed=st.integers(0, 99), alpha=st.sampled_from([0, 1, 30]), period=st.integers(2, 7))
def test_bright_speckle_and_bragg_peaks_are_not_hot_pixels(seed, alpha, period):
    grating = np.indices((32, 32)).sum(0) % period == 0
    noise = np.random.default_rng(seed).random((32, 32))
    for image in (255.0 * grating, np.full((32, 32), 255.0), 255 * noise):
        operator = OSF((32, 32))
        assert cleaned(simulate(image, operator, alpha=alpha, seed=seed), operator).hot_pixels == 0


def test_a_saturated_centre_is_a_lower_bound_and_a_dead_stripe_is_not(solver):
    counts = record(OBJECT, DETECTOR, 3e7, (), 0)[0]
    saturated = int((counts >= 65535).sum())
    counts[5:7] = 65535
    y = np.sqrt(counts.clip(max=65535))
    with pytest.warns(DataWarning, match="dead or saturated"):
        result = solver(y)
    assert saturated > 45
    assert (result.saturated, result.missing) == (saturated, saturated + 2 * 99)
    assert object_psnr(result.image, OBJECT) > 42
    never = cleaned(y, solver.operator, detector=Detector(saturation=math.inf))
    assert never.saturated == 0


def test_what_a_beamstop_hides_is_the_error_of_least_squares():
    support = np.zeros((16, 16), bool)
    support[:5, :4] = True
    gaps = np.hypot(*np.meshgrid(*[np.fft.fftfreq(16, 1 / 16)] * 2)) < 3
    columns = np.fft.fft2(np.eye(256).reshape(256, 16, 16)[support.ravel()], norm="ortho")[:, ~gaps]
    added = np.trace(np.linalg.inv(columns.conj() @ columns.T)).real - support.sum()
    y = torch.tensor(np.where(gaps, -1.0, 1))[None]
    assert hidden_error(y, torch.tensor(support), False, 2.0) == pytest.approx(4 * added, rel=1e-4)


def test_a_large_beamstop_is_said_to_leave_the_image_undetermined():
    operator = OSF((24, 24), DETECTOR)
    solver = Solver(operator, preset=brief(4))
    y = simulate(255 * OBJECT, operator, alpha=3)
    assert not solver(y, alpha=3, init=255 * OBJECT, detector=Detector(beamstop=2)).undetermined
    with pytest.warns(DataWarning, match="undetermined"):
        assert solver(y, alpha=3, init=255 * OBJECT, detector=Detector(beamstop=13)).undetermined


@pytest.mark.parametrize("kind", ["solid", "holes", "parts"])
def test_the_extent_comes_from_the_autocorrelation(kind):
    image = isolated_object(1, kind, 40, False)
    y = torch.tensor(abs(np.fft.fft2(image, (200, 333)))).float()[None]
    assert object_extent(y) == pytest.approx(np.ptp(np.nonzero(image), axis=1) + 1, rel=0.25)


@given(side=st.integers(100, 260), offset=st.floats(-0.5, 0.5))
def test_bins_keep_the_light_and_give_the_smaller_detectors_pattern(side, offset):
    stated = OSF((12, 12), (side, 256))
    reduction = Reduction(stated, OSF((12, 12), (64, 64)), (64, 64))
    image = photograph(12)
    y = torch.tensor(
        np.fft.ifftshift(pattern(image, (side // 2 + offset, 128), (side, 256)))
    ).float()
    summed = reduction.summed(y.square()[None], (offset, 0))
    assert float(summed.sum()) == pytest.approx((image**2).sum(), rel=2e-3)
    binned = reduction.readings(y[None], (offset, 0))[0].numpy()
    exact = abs(np.fft.fft2(image, (64, 64), norm="ortho"))
    assert np.linalg.norm((binned - exact)[binned >= 0]) < 0.03 * np.linalg.norm(exact)


def test_a_large_odd_detector_costs_what_its_object_needs():
    detector = 601, 750
    operator = OSF((300, 375), detector, "auto", pixel_size=2e-9)
    y = np.sqrt(record(OBJECT, detector, 1e7, ("off centre",), 0)[0])
    solved = prepared(y, operator).operator
    assert math.prod(solved.measurement_shape) < math.prod(detector) / 16
    assert prepared(y, operator, detector=Detector(reduce=False)).operator is operator
    solver = Solver(operator, preset="fast")
    # Rounding decides which seeds stall on this frame.
    result = min((solver(y, seed=seed) for seed in range(3)), key=lambda each: each.residual)
    assert result.image.shape == result.support.shape == (300, 375)
    assert object_psnr(result.image, OBJECT) > 42
    assert (result.image**2).sum() == pytest.approx(1e7, rel=0.01)
    assert result.resolution == pytest.approx(2e-9)
    moved = np.roll(result.image, (40, -70), (0, 1))
    np.testing.assert_allclose(solver(y, init=moved).image, moved, atol=0.05 * moved.max())


def test_cropping_keeps_the_stated_pixel_size():
    down, across = np.indices((128, 128)) / 1.6 - 40
    blobs = sum(
        height * np.exp(-((down - row) ** 2 + (across - column) ** 2) / 32)
        for height, row, column in ((1, -14, -9), (0.7, 12, -12), (0.5, 3, 16))
    )
    operator = OSF((128, 128), support="auto")
    y = simulate(300 * blobs, operator, alpha=1, poisson=True)
    assert prepared(y, operator).reduction.pixel_ratio[0] > 1.5
    assert object_psnr(Solver(operator, preset="fast")(y).image, blobs) > 35


@pytest.mark.parametrize(
    ("flaws", "message"),
    [
        ({"background": -1}, "background must be finite"),
        ({"background": np.ones((3, 3))}, "detector's shape"),
        ({"saturation": 0}, "saturation must be positive"),
        ({"beamstop": -2}, "radius"),
        ({"hot_pixels": "no"}, "True or False"),
    ],
)
def test_bad_flaws_are_refused(flaws, message):
    with pytest.raises(ValueError, match=message):
        cleaned(np.ones((2, 8, 8)), CDP.random((8, 8), 2), detector=Detector(**flaws))
