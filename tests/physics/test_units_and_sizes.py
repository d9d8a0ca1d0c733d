"""Mistyped units, odd scales and extreme sizes give the right image or a clear message."""

import contextlib

import numpy as np
import pytest
import torch

import fastecpr
from benchmarks.quality._scans import Scan, sample
from fastecpr import OSF, DataWarning, NearField, Ptychography, Rocking, led_grid
from fastecpr._base import _memory
from fastecpr._experiments._scans._screening import find_offset

ROCKING = {"detector_angles": (10, 30), "step": 0.01, "axis": "y", "distance": 0.5}
ROCKING |= {"pixel_size": 55e-6, "energy": 9e3}
LENS = {"pixel_size": 2e-11, "voltage": 300e3, "semi_angle": 0.02, "defocus": 1e-8}
LIGHT = {"wavelength": 532e-9, "pixel_size": 6.5e-6}
TURNS = 2.4 * np.arange(60)
POSITIONS = 1.3 * np.sqrt(TURNS)[:, None] * np.c_[np.cos(TURNS), np.sin(TURNS)]


def pattern(**lengths):
    np.save("a.npy", np.ones((48, 48)))
    return fastecpr.load("a.npy", **lengths)


def microscope(**lengths):
    sines = led_grid((3, 3), pitch=4e-3, height=0.09)
    return fastecpr.FourierPtychography((32, 32), illumination=sines, aperture=0.1, **lengths)


RIGHT = {
    Rocking: ROCKING,
    pattern: {"energy": 9e3, "pixel_size": 55e-6, "detector_distance": 0.5},
    OSF: {"shape": (8, 8), "pixel_size": 5e-9},
    Ptychography: {"positions": POSITIONS, "pixel_size": 5e-9},
    NearField: {"shape": (64, 64), "distances": 12e-3, **LIGHT},
    led_grid: {"shape": (3, 3), "pitch": 4e-3, "height": 0.09, "offset": (0, 1e-3)},
    microscope: {"wavelength": 520e-9, "pixel_size": 1.6e-6, "height": 0.09},
    fastecpr.probe_from_optics: {"shape": (64, 64), **LENS},
}


@pytest.mark.usefixtures("in_a_new_folder")
@pytest.mark.parametrize(
    ("build", "mistake"),
    [
        (Rocking, {"pixel_size": 55}),
        (Rocking, {"pixel_size": 0.055}),
        (Rocking, {"energy": 9}),
        (Rocking, {"distance": 500}),
        (Rocking, {"step": 10}),
        (Rocking, {"step": np.radians(0.01)}),
        (Rocking, {"detector_angles": np.radians([10, 30])}),
        (Rocking, {"detector_angles": (1e4, 3e4)}),
        (pattern, {"pixel_size": 55}),
        (pattern, {"detector_distance": 500}),
        (pattern, {"energy": None, "wavelength": 1.38}),
        (OSF, {"pixel_size": 5}),
        (Ptychography, {"pixel_size": 5}),
        (NearField, {"distances": 12e-6}),
        (NearField, {"distances": 12}),
        (led_grid, {"pitch": 4}),
        (led_grid, {"height": 90}),
        (led_grid, {"offset": (0, 1)}),
        (microscope, {"height": 90}),
        (microscope, {"pixel_size": 1.6}),
        (microscope, {"wavelength": 520}),
        (fastecpr.probe_from_optics, {"defocus": 10}),
        (fastecpr.probe_from_optics, {"voltage": 300}),
        (fastecpr.probe_from_optics, {"semi_angle": 20}),
    ],
)
def test_a_mistyped_unit_is_refused_or_warned_of(build, mistake):
    build(**RIGHT[build])
    with pytest.raises((ValueError, DataWarning), match=r"in (metres|degrees|radians|\w*volts)"):
        build(**RIGHT[build] | mistake)


def test_print_options_do_not_mix_up_two_geometries():
    with np.printoptions(precision=2, suppress=True):
        near, far = (
            fastecpr.reconstruct(
                np.zeros((16,) * 3),
                OSF((8,) * 3, domain="complex", rocking=Rocking(**ROCKING | {"distance": arm})),
                preset="fast",
            ).voxel_vectors
            for arm in (0.5, 1.0)
        )
    np.testing.assert_allclose(far[1:], 2 * near[1:], atol=1e-15)


def electron_scan(defocus):
    optics = LENS | {"pixel_size": 3e-11}
    operator = Ptychography(POSITIONS, fastecpr.probe_from_optics((32, 32), **optics))
    truth = sample("photograph", max(operator.shape))[: operator.shape[0], : operator.shape[1]]
    y = fastecpr.simulate(3e3 * truth, operator, alpha=0.3)
    guess = fastecpr.probe_from_optics((32, 32), **optics | {"defocus": defocus})
    return Scan(y, POSITIONS, guess, truth)


def solved(case, scale=1):
    operator = Ptychography(case.positions, scale * case.guess)
    return fastecpr.reconstruct(case.y, operator, preset="fast")


def test_the_defocus_is_c10():
    """Kirkland's probe has the phase -chi, where chi is pi wavelength C10 k^2."""
    probe = fastecpr.probe_from_optics((64, 64), **LENS)
    spectrum = np.fft.fft2(np.fft.ifftshift(probe))
    chi = np.pi * 1.9687e-12 * LENS["defocus"] * (3 / (64 * LENS["pixel_size"])) ** 2
    assert np.angle(spectrum[0, 3]) == pytest.approx(-chi, rel=1e-3)


def test_a_defocus_of_the_wrong_sign_is_mended_and_reported():
    right = solved(case := electron_scan(LENS["defocus"]))
    with pytest.warns(DataWarning, match="sign"):
        wrong = solved(electron_scan(-LENS["defocus"]))
    assert case.snr(wrong.image) > case.snr(right.image) - 2 > 8


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_probe_may_have_any_scale(scale):
    case = electron_scan(LENS["defocus"])
    assert case.snr(solved(case, scale).image) > case.snr(solved(case).image) - 0.1


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning", "ignore::fastecpr.DivergenceWarning")
@pytest.mark.parametrize("shape", [(1, 1), (1, 64), (64, 1), (2, 2), (3, 5)])
def test_tiny_frames_are_solved_or_refused(shape, rng):
    for build in (
        lambda: NearField(shape, distances=1e-5, **LIGHT),
        lambda: NearField(shape, distances=4e-5, focus="refine", **LIGHT),
        lambda: Ptychography(rng.uniform(0, 6, (30, 2)), np.ones(shape)),
        lambda: Ptychography(rng.uniform(0, 3, (30, 2)), frame_shape=shape, fresnel_number=4),
    ):
        with contextlib.suppress(ValueError):
            y = rng.uniform(1, 2, (operator := build()).measurement_shape)
            assert np.isfinite(fastecpr.reconstruct(y, operator, preset="fast").image).all()


def test_an_offset_is_found_among_more_readings_than_torchs_quantile_takes():
    y = torch.full((72, 512, 512), 3.0)
    y[:, :64, :64] = 10
    assert find_offset(y) == pytest.approx(9)


def test_a_volume_that_will_not_fit_is_refused_before_its_search(monkeypatch):
    """A pattern of 64^3 readings takes about 0.18 GB."""
    monkeypatch.setattr(_memory, "free_memory", lambda: 1.3e8)
    crystal = abs(np.indices((32,) * 3) - 15.5).sum(0) < 17
    y = abs(np.fft.fftn(crystal, (64,) * 3, (0, 1, 2)))
    solver = fastecpr.Solver(OSF(crystal.shape, support="auto", domain="complex"), device="cpu")
    with pytest.raises(MemoryError, match="needs about"):
        solver(y, detector=fastecpr.Detector(reduce=False))
