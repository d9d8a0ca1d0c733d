"""Scans: the map against NumPy, and solves of generated scans."""

import dataclasses
import warnings

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.quality._scans import Scan, sample, scan, zone_plate
from fastecpr import PRESETS, DataWarning, Detector, Ptychography, Solver, reconstruct, simulate
from fastecpr._experiments._scans._descent import Descent


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


@pytest.fixture(scope="module")
def case():
    return scan("photograph", 1e5, frames=60, side=32, step=4.5, incoherent=0)


def solved(case, y=None, preset="fast", call=None, **options):
    operator = Ptychography(case.positions, **{"probe": case.guess} | options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(hot pixels|saturated)")
        return reconstruct(case.y if y is None else y, operator, preset=preset, **call or {})


@pytest.fixture(scope="module")
def plain(case):
    return solved(case)


def test_a_frame_is_the_spectrum_of_the_probe_times_its_window(rng):
    positions, probe = np.array([[-3, 10], [5, 2], [0, 4]]), complex_normal(rng, 6, 8)
    operator = Ptychography(positions, probe)
    image = complex_normal(rng, *operator.shape)
    corners = positions - [1, 6] + np.array(operator.shape) // 2 - [3, 4]
    windows = np.array([image[top : top + 6, left : left + 8] for top, left in corners])
    np.testing.assert_allclose(operator.forward(image), np.fft.fft2(probe * windows), atol=1e-10)


def test_a_fraction_of_a_pixel_moves_the_window_by_that_much():
    probe = np.exp(-np.add.outer(*[np.arange(-16, 16) ** 2] * 2) / 18)
    positions = np.array([[-2.3, 1.6], [2.3, -1.6]])
    operator = Ptychography(positions, probe)

    def ripples(rows, columns):
        return 1 + np.exp(0.7j * rows) * np.cos(0.4 * columns)

    rows, columns = np.indices(operator.shape) - np.reshape(operator.shape, (2, 1, 1)) // 2
    down, across = np.indices((32, 32)) - 16
    expected = [abs(np.fft.fft2(probe * ripples(down + r, across + c))) for r, c in positions]
    np.testing.assert_allclose(abs(operator.forward(ripples(rows, columns))), expected, atol=1e-4)


@given(seed=st.integers(0, 99), modes=st.integers(1, 3), fresnel=st.sampled_from([None, 0.3]))
def test_the_adjoint(seed, modes, fresnel):
    rng = np.random.default_rng(seed)
    probes = complex_normal(rng, modes, 8, 11)
    operator = Ptychography(rng.uniform(0, 9, (40, 2)), probes, fresnel_number=fresnel)
    image = complex_normal(rng, *operator.shape)
    z = operator.forward(image)
    other = complex_normal(rng, *z.shape)
    assert np.vdot(z, other) == pytest.approx(np.vdot(image, operator.adjoint(other)))


def test_the_image_and_the_probe_explain_the_readings(case, plain):
    assert case.snr(plain.image) > 11.5
    assert plain.converged
    again = simulate(plain.image, Ptychography(plain.positions, plain.probe))
    assert np.sqrt(np.mean((again - case.y) ** 2)) < 1.2 * plain.residual < 1
    lit = plain.image[plain.support]
    assert abs(lit).mean() == pytest.approx(1, abs=0.05)
    assert abs(np.angle(lit.sum())) < 0.1


def test_a_seed_repeats_a_run_whatever_the_probes_scale(case, plain):
    np.testing.assert_array_equal(solved(case).image, plain.image)
    np.testing.assert_allclose(solved(case, probe=1024 * case.guess).image, plain.image, atol=1e-4)
    solver = Solver(Ptychography(case.positions, case.guess), preset="fast", threads=2)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        first, second = (solver(case.y).image for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert case.snr(first) == pytest.approx(case.snr(plain.image), abs=0.5)


def test_the_prior_gains_at_a_low_dose():
    dim = scan("chip", 1.5e3, frames=60, side=32, step=4.5, incoherent=0)
    without = solved(dim, call={"denoiser": lambda image, sigma: image})
    assert dim.snr(solved(dim).image) > dim.snr(without.image) + 1.5


def test_with_no_probe_and_the_beam_in_the_middle(case):
    result = solved(case, np.fft.fftshift(case.y, (1, 2)), probe=None)
    assert result.center == (16, 16)
    assert case.snr(result.image) > 12


def test_modes_are_kept_where_they_help():
    mixed = scan("chip", 1e7, frames=100, side=32, step=4, incoherent=0.25)
    longer = PRESETS["fast"].stages.ptychography[0].replace(iterations=30)
    preset = PRESETS["fast"].replace(ptychography_stages=[longer], scan_steps_in_pixel=16)
    one, more = (solved(mixed, preset=preset, modes=n, calibrate=False) for n in (1, None))
    assert (len(one.probe), len(more.probe)) == (1, 2)
    assert more.residual < 0.93 * one.residual
    first, second = more.probe
    assert abs(np.vdot(first, second)) < 1e-3 * np.vdot(second, second).real


def test_positions_are_refined(case, rng):
    wrong = dataclasses.replace(case, positions=case.positions + rng.normal(0, 0.6, (60, 2)))
    longer = PRESETS["fast"].stages.ptychography[0].replace(iterations=36)
    preset = PRESETS["fast"].replace(ptychography_stages=[longer])
    errors = solved(wrong, preset=preset, refine_positions=True).positions - case.positions
    assert errors.std(0).max() < 0.2


@pytest.mark.parametrize(("preset", "most"), [("fast", 0.08), ("accurate", 0.05)])
def test_a_raster_leaves_no_grid_in_the_image(preset, most):
    positions = 5.0 * np.indices((8, 8)).reshape(2, -1).T
    operator = Ptychography(positions, zone_plate(32, 0.48, aberration=0.6))
    truth = sample("photograph", operator.shape[0])
    raster = Scan(simulate(1e3 * truth, operator, alpha=0.3), positions, zone_plate(32, 0.4), truth)
    image = solved(raster, preset=preset).image
    error = raster.detail(image)[:25, :25] - raster.detail(truth)[:25, :25]
    grid = error.reshape(5, 5, 5, 5).mean((0, 2))
    assert grid.std() < most * raster.detail(truth).std()


@pytest.mark.parametrize("flaw", ["mask", "saturation", "given background", "found background"])
def test_a_detectors_flaws(case, plain, rng, flaw):
    y, call = case.y.copy(), {}
    if flaw == "mask":
        call["valid"] = rng.random((32, 32)) > 0.05
        y[:, ~call["valid"]] = 77
    elif flaw == "saturation":
        y = y.clip(max=np.quantile(y, 0.97))
        call["detector"] = Detector(saturation=y.max())
    else:
        y = np.sqrt(y**2 + rng.poisson(10, y.shape))
        call["detector"] = Detector(background=10 if flaw == "given background" else None)
    result = solved(case, y, call=call)
    assert case.snr(result.image) > case.snr(plain.image) - (4 if "background" in flaw else 1.5)
    assert result.background == pytest.approx(10 * ("background" in flaw), abs=2.5)


@pytest.mark.filterwarnings("ignore:too little light")
def test_the_ring_correlation_falls_sooner_at_a_lower_dose(case):
    dim = scan("photograph", 500, frames=60, side=32, step=4.5, incoherent=0)
    bright, faint = (solved(each, frc=True, pixel_size=1e-8) for each in (case, dim))
    assert 1e-8 <= bright.resolution < faint.resolution
    assert bright.frc[2:10].min() > 0.8


def test_the_near_field(rng):
    positions = rng.uniform(0, 24, (30, 2))
    speckle = ndimage.gaussian_filter(complex_normal(rng, 40, 40), 1.2, mode="wrap")
    probe = np.outer(*[np.hanning(40) ** 0.5] * 2) * (1 + 1.5 * speckle)
    operator = Ptychography(positions, probe, fresnel_number=0.1)
    truth = sample("photograph", max(operator.shape))[: operator.shape[0], : operator.shape[1]]
    near = Scan(simulate(100 * truth, operator, alpha=1), positions, None, truth)
    found = solved(near, fresnel_number=0.1)
    given = reconstruct(near.y, operator, preset="accurate")
    assert near.snr(found.image) > 6
    assert near.snr(given.image) > 12
    assert given.explained > 0.95
    assert given.residual < 2 * 0.5, "the noise's SD"


def test_a_batch_a_warm_start_a_spread_and_dask(case, plain):
    solver = Solver(Ptychography(case.positions, case.guess), preset="fast")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        lazy = solver(da.from_array(np.stack([case.y] * 2), (1, 30, 32, 32)))
        images, probes = da.compute(lazy.image, lazy.probe, scheduler="synchronous")
        warm = solver(case.y, init=plain.image, spread=1)
    np.testing.assert_allclose(images[1], plain.image, atol=1e-3)
    assert probes.shape == (2, 2, 32, 32)
    assert case.snr(warm.image) > case.snr(plain.image) - 1
    assert 0 < np.median(warm.spread[warm.support]) < 0.2


def test_wrong_positions_are_not_passed(case, rng):
    with pytest.warns(DataWarning, match="no image was found that fits"):
        result = solved(dataclasses.replace(case, positions=rng.permutation(case.positions)))
    assert not result.converged


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        (np.eye(2) * 1e-6, {}, "not in metres"),
        (np.eye(2) * 1e6, {"frame_shape": (8, 8)}, "cannot overlap"),
        (np.eye(3), {}, r"\(N, 2\)"),
        (np.eye(2) * 3, {"refine_probe": False}, "give the probe"),
    ],
)
def test_mistakes(positions, options, message):
    with pytest.raises(ValueError, match=message):
        Ptychography(positions, **options)


@pytest.mark.parametrize(
    ("photons", "step", "is_halved"), [(1e6, 1.2, True), (300, 1.2, False), (1e6, 6, False)]
)
def test_early_sweeps_skip_frames_only_where_those_are_spare(monkeypatch, photons, step, is_halved):
    counts, sweep = [], Descent.step
    monkeypatch.setattr(
        Descent, "step", lambda own, *x: counts.append(len(own.sweep.frames)) or sweep(own, *x)
    )
    case = scan("photograph", photons, frames=80, side=24, step=step)
    operator = Ptychography(case.positions, case.guess, calibrate=False)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        reconstruct(case.y, operator, preset="fast")
    assert (counts[0] <= 40) == is_halved
    assert counts[-1] == 80
