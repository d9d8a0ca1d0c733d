"""Focal series, whose phase changes by many radians over many Fresnel zones."""

import math

import numpy as np
import pytest
import tifffile
from commands import run

import fastecpr
from benchmarks.quality._specimens import focal_series, holograms
from fastecpr import NearField

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")


def solved(case, **arguments):
    operator = NearField(case.y.shape[1:], fresnel_numbers=case.fresnel_numbers)
    return fastecpr.reconstruct(case.y, operator, preset="fast", **arguments)


def snr(phase, truth):
    return 20 * np.log10(truth.std() / (phase - truth).std())


@pytest.mark.parametrize(
    ("numbers", "height", "absorption"),
    [
        ((0.1, 0.05, 0.02), 5, 0),
        ((0.1, 0.05, 0.02), 4, 0.2),
        ((0.2, math.inf, -0.2), 15, 0),
        ((-0.03, -0.06), 4, 0),
        ((math.inf, 0.2), 15, 0),
    ],
)
def test_thick_domes_keep_their_height(numbers, height, absorption):
    case = focal_series(numbers, height, 3e4, absorption=absorption)
    result = solved(case)
    assert not result.failed
    assert snr(result.quantities().phase, case.truth) > 20
    assert np.ptp(result.slow_phase) > 0.7 * np.ptp(case.truth)


@pytest.mark.parametrize("kind", ["cells", "circuit"])
def test_light_that_crosses_the_edge_or_flickers_is_no_slow_phase(kind):
    for flaws in (0, 1):
        case = holograms(kind, (0.1, 0.05, 0.02), 96, flaws)
        assert np.angle(solved(case).image * case.truth.conj()).std() < 0.15


def test_a_phase_too_steep_to_predict_is_kept_though_it_fails():
    case = focal_series((math.inf, 0.2), 25, 3e4)
    assert snr(solved(case).quantities().phase, case.truth) > 20


@pytest.mark.parametrize("height", [0.6, -1])
def test_thin_domes_keep_theirs_too(height):
    case = focal_series((0.06, math.inf, -0.06), height, 1e5)
    assert snr(solved(case).quantities().phase, case.truth) > 10


def test_a_stated_material_does_not_cost_the_slow_phase():
    case = focal_series((0.06, math.inf, -0.06), 4, 3e4, absorption=0.4)
    operator = NearField((96, 96), fresnel_numbers=case.fresnel_numbers, delta_beta=-10)
    results = fastecpr.reconstruct(case.y, operator, preset="fast"), solved(case)
    stated, free = (snr(each.quantities().phase, case.truth) for each in results)
    assert stated > free - 1 > 12


def test_a_search_that_ends_at_its_limit_says_so():
    case = holograms("cells", (0.05,), 96, 0)
    optics = {"wavelength": 5e-7, "pixel_size": 1e-6, "distances": 30e-6, "focus": (25e-6, 36e-6)}
    result = fastecpr.reconstruct(
        case.y, NearField((96, 96), **{**optics, "distances": [30e-6]}), preset="fast"
    )
    assert "focus-limit" in [finding.code for finding in result.diagnosis]


@pytest.mark.parametrize("plane", [0, 1])
@pytest.mark.parametrize("value", [0, math.nan])
def test_a_plane_without_light_costs_no_other_frame(plane, value):
    case = focal_series((0.1, 0.05, 0.02), 0.3, 1e4, side=48)
    broken = case.y.copy()
    broken[plane] = value
    operator = NearField((48, 48), fresnel_numbers=case.fresnel_numbers)
    result = fastecpr.reconstruct(np.stack([broken, case.y]), operator, preset="fast")
    assert np.isfinite(result.image).all()
    assert not result.failed[1]


def test_a_result_says_how_far_its_phase_is_to_be_believed():
    bright, dim = (focal_series((0.1, 0.05), 4, photons) for photons in (1e6, 30))
    one = solved(focal_series((0.05,), 4, 1e4))
    assert solved(dim).phase_reach <= 96
    assert solved(bright).phase_reach == math.inf
    assert 0.05**-0.5 < one.phase_reach < 4 * 0.05**-0.5
    assert "slow-phase" in [finding.code for finding in one.diagnosis]


def test_error_bars_and_the_next_frame_go_with_a_slow_phase():
    case = focal_series((0.1, 0.05, 0.02), 5, 3e4)
    first = solved(case, spread=1)
    assert 0 < np.median(first.phase_error) < 0.1
    assert snr(solved(case, init=first.image).quantities().phase, case.truth) > 20


def test_a_steep_phase_says_that_it_is_paraxial():
    case = focal_series((math.inf, 0.25), 12, 1e5, side=128)
    pixel, green = 0.18e-6, 550e-9
    optics = {"wavelength": green, "pixel_size": pixel, "distances": (0, pixel**2 / green / 0.25)}
    result = fastecpr.reconstruct(case.y, NearField((128, 128), **optics), preset="fast")
    assert "paraxial" in [finding.code for finding in result.diagnosis]
    assert snr(result.quantities().phase, case.truth) > 20


def test_the_command_takes_planes_in_focus_and_before_it(in_a_new_folder):
    case = focal_series((math.inf, -0.2), 15, 3e4)
    tifffile.imwrite("series.tif", (case.y**2).round().astype("u2"), photometric="minisblack")
    optics = "--wavelength 500e-9 --pixel-size 2e-6 --distance 0 -40e-6"
    assert run(f"series.tif --intensity {optics} --preset fast --save-phase p.npy -o a.h5") == 0
    assert snr(np.load("p.npy"), case.truth) > 20
    assert snr(fastecpr.load_result("a.h5").quantities().phase, case.truth) > 20


@pytest.mark.parametrize("distances", [0, (0, 0), (1e-3, math.nan)])
def test_some_plane_must_be_out_of_focus(distances):
    with pytest.raises(ValueError, match="out of focus"):
        NearField((32, 32), wavelength=5e-7, pixel_size=2e-6, distances=distances)
