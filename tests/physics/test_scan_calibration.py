"""Scans with a beamline's mishaps come out nearly as well as without, and say what was found."""

import functools
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastecpr
from benchmarks.quality._mishaps import MISHAPS, Beamline, turned
from fastecpr import Ptychography, probe_from_optics, reconstruct
from fastecpr._experiments._scans._focusing import electron_wavelength

LINE = Beamline(side=48, step=6, photons=3e5)


@functools.cache
def solved(mishap, **options):
    case = MISHAPS[mishap](LINE, np.random.default_rng(1))
    operator = Ptychography(case.positions, **case.options | options)
    with warnings.catch_warnings(action="ignore", category=fastecpr.DataWarning):
        result = reconstruct(np.sqrt(case.counts, dtype="f4"), operator, preset="fast")
    return LINE.snr(result.image, case.stage), result, case


def test_a_clean_scan_has_nothing_to_report():
    snr, result, _ = solved("none")
    assert (snr > 15, result.diagnosis) == (True, ())
    np.testing.assert_array_equal(result.stage, np.eye(2))


@pytest.mark.parametrize(
    ("mishap", "code"),
    [
        ("flicker", "flux"),
        ("refill", "flux"),
        ("bad frames", "bad-frames"),
        ("cosmic rays", "hot-pixels"),
        ("offset", "offset"),
        ("uneven background", "background"),
        ("gain map", None),
        ("gaps of zeros", "unmarked-gaps"),
        ("drifting pattern", "pattern-drift"),
        ("several counts a particle", "not-poisson"),
        ("mirrored", "stage"),
        ("turned by a right angle", "stage"),
        ("turned by 25 degrees", "stage"),
        ("wrong scale", "stage"),
        ("jitter", "positions"),
        ("dropped frame", "out-of-step"),
        ("probe in the corners", "probe-guess"),
        ("wrong probe", None),
    ],
)
def test_a_mishap(mishap, code):
    snr, result, _ = solved(mishap)
    assert snr > solved("none")[0] - 4
    assert code is None or code in [finding.code for finding in result.diagnosis]
    assert not result.failed


def test_a_stage_that_was_found_can_be_given_and_explains_the_readings():
    _, found, case = solved("turned by 25 degrees")
    np.testing.assert_allclose(found.stage, case.stage, atol=0.03)
    y = np.sqrt(case.counts, dtype="f4")
    given = reconstruct(y, Ptychography(case.positions, stage=found.stage), preset="fast")
    assert not given.diagnosis
    assert LINE.snr(given.image, case.stage) > LINE.snr(found.image, case.stage) - 1
    again = fastecpr.simulate(
        given.image, Ptychography(given.positions, given.probe, stage=given.stage)
    )
    assert np.sqrt(np.mean((again - y) ** 2)) < 2 * given.residual


def test_calibration_can_be_turned_off():
    snr, result, _ = solved("flicker", calibrate=False)
    assert (result.flux == 1).all()
    assert snr < solved("flicker")[0] - 2


@given(degrees=st.floats(-180, 180), seed=st.integers(0, 9))
def test_the_adjoint_with_a_stage(degrees, seed):
    rng = np.random.default_rng(seed)
    operator = Ptychography(rng.uniform(0, 9, (5, 2)), rng.random((8, 8)), stage=turned(degrees))
    x, z = (rng.normal(size=(*s, 2)) @ [1, 1j] for s in (operator.shape, (5, 8, 8)))
    assert np.vdot(operator.forward(x), z) == pytest.approx(np.vdot(x, operator.adjoint(z)))


def test_a_probe_from_its_optics():
    assert electron_wavelength(300e3) == pytest.approx(1.9687e-12, rel=1e-4)
    places = np.hypot(*(np.indices((256, 256)) - 128)) * 1e-8
    # By rays, a cone of this angle lights an even ring between these radii.
    optics = {"wavelength": 1e-10, "outer_zone": 2e-8, "central_stop": 0.5, "defocus": 3.2e-4}
    light = abs(probe_from_optics((256, 256), pixel_size=1e-8, **optics)) ** 2
    assert light[(places > 3.6e-7) & (places < 8.4e-7)].sum() > 0.9 * light.sum()
    hole = probe_from_optics((256, 256), pixel_size=1e-8, energy=9e3, pinhole=1e-6)
    assert abs(hole).sum() == pytest.approx(np.pi * 50**2, rel=0.01)
    with pytest.raises(ValueError, match="radians"):
        probe_from_optics((64, 64), pixel_size=1e-11, voltage=3e5, semi_angle=20)


def test_a_4d_stack_needs_only_its_step_and_its_optics(in_a_new_folder):
    optics = {"voltage": 2e5, "semi_angle": 0.02, "defocus": -1.1e-8}
    probe = probe_from_optics((32, 32), pixel_size=3e-11, **optics)
    grid = np.indices((7, 8)).reshape(2, -1).T * 4.0
    operator = Ptychography(grid, probe)
    truth = LINE.truth[: operator.shape[0], : operator.shape[1]]
    np.save("a.npy", fastecpr.simulate(100 * truth, operator, alpha=1).reshape(7, 8, 32, 32))
    measurement = fastecpr.load("a.npy", step=1.2e-10, **optics)
    assert measurement.operator.pixel_size == pytest.approx([3e-11] * 2, rel=0.03)
    np.testing.assert_allclose(measurement.operator.positions, grid, rtol=0.03)
    assert reconstruct(measurement, preset="fast").explained > 0.9


def test_a_scan_that_cannot_fit_is_refused_before_it_is_copied(monkeypatch):
    monkeypatch.setattr("fastecpr._base._memory.free_memory", lambda: 1 << 30)
    y = torch.ones(1, 1, 1).expand(4096, 256, 256)
    with pytest.raises(MemoryError, match="4096 x 256 x 256"):
        reconstruct(y, Ptychography(np.indices((64, 64)).reshape(2, -1).T), preset="fast")
