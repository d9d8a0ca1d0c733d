"""Partial coherence, wide saturation, early stops, and what a stream keeps of its detector."""

import functools

import numpy as np
import pytest
import torch
from scipy import ndimage

from benchmarks.quality.objects import isolated_object, object_psnr, record
from fastecpr import OSF, Detector, Solver
from fastecpr._data._inputs import Inputs
from fastecpr._experiments._osf import _experiment, _sizing, _trust
from fastecpr._experiments._osf._experiment import Patterns, _room_for
from fastecpr._experiments._osf._hio_start import HIOStart
from fastecpr._experiments._osf._shrinkwrap import ShrinkWrapStart
from fastecpr._experiments._osf._sizing import object_extent
from fastecpr._physics._spectrum import smeared

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
DETECTOR = 112, 128


@functools.cache
def solver(domain="nonnegative"):
    return Solver(OSF((56, 64), DETECTOR, "auto", domain=domain), preset="fast")


def pattern(seed, flaws=(), blur=0, domain="nonnegative"):
    truth = isolated_object(seed, "parts", 28, domain == "complex")
    counts, _, beam = record(truth, DETECTOR, 1e7, flaws, 0, blur)
    return truth, np.sqrt(counts), beam


def test_a_blur_is_fitted_only_where_there_is_one():
    truth, y, _ = pattern(0, blur=0.12)
    fitted = solver()(y)
    np.testing.assert_allclose(fitted._evidence.learnt.blur, 0.12 * np.divide(DETECTOR, 28), 0.35)
    coherent = solver()(y, detector=Detector(blur=False))
    assert object_psnr(fitted.image, truth) > object_psnr(coherent.image, truth) + 3
    codes = [{finding.code for finding in each.diagnosis} for each in (fitted, coherent)]
    assert ["blur" in each for each in codes] == [True, False]


@pytest.mark.parametrize("kind", ["solid", "holes", "bars"])
def test_a_priors_bias_is_not_taken_for_a_blur(kind):
    truth = isolated_object(0, kind, 28, False)
    y = np.sqrt(record(truth, DETECTOR, 1e7, (), 0)[0])
    result = solver()(y)
    assert result._evidence.learnt.blur is None
    np.testing.assert_array_equal(result.image, solver()(y, detector=Detector(blur=False)).image)


def test_a_widely_saturated_centre_off_centre_on_an_oblong_camera():
    truth = isolated_object(4, "bars", 32, False)
    counts, _, beam = record(truth, (301, 375), 3e7, ("off centre", "wide saturation"), 4)
    result = Solver(OSF((150, 187), (301, 375), "auto"), preset="fast")(np.sqrt(counts))
    assert result.saturated > 1000
    np.testing.assert_allclose(result.beam_center, beam, atol=0.3)
    assert object_psnr(result.image, truth) > 30


@pytest.mark.parametrize(("seed", "kind"), [(0, "parts"), (3, "holes"), (5, "holes")])
def test_wide_saturation_does_not_inflate_the_objects_extent(seed, kind):
    truth = isolated_object(seed, kind, 64, False)
    counts = record(truth, (601, 750), 1e8, ("off centre", "wide saturation"), seed)[0]
    y = Inputs(np.sqrt(counts), Patterns(OSF((300, 375), (601, 750), "auto")), None).cleaned[0].y
    ratios = object_extent(y) / (np.ptp(np.argwhere(truth), axis=0) + 1)
    assert 1 <= ratios.min() <= ratios.max() < 2.5


def test_a_second_search_gets_less_room_only_where_the_first_left_most_of_it_empty():
    image = torch.zeros(1, 100, 100)
    image[:, 40:60, 35:65] = 1
    assert _room_for(image) == pytest.approx(0.5, abs=0.03)
    image[:, 15:85, 35:65] = 1
    assert _room_for(image) == _room_for(0 * image) > 1


def test_an_easy_pattern_of_counts_takes_no_longer_search(monkeypatch):
    for kind, name in ((HIOStart, "exact_fit"), (ShrinkWrapStart, "_by_areas")):
        monkeypatch.setattr(kind, name, lambda *_, name=name: pytest.fail(f"{name} was called"))
    truth, y, _ = pattern(0, domain="complex")
    assert object_psnr(solver("complex")(y).image, truth) > 40


def test_a_stream_keeps_its_detector_until_the_beam_moves(monkeypatch):
    searches, find = [], Patterns.find_center
    monkeypatch.setattr(Patterns, "find_center", lambda *given: searches.append(1) or find(*given))
    cases = [pattern(seed, ("off centre", "background")) for seed in (0, 1, 1)]
    frames = [cases[0][1], cases[1][1], np.roll(cases[2][1], 5, 1)]
    for result, (truth, _, beam), counted, moved in zip(
        solver().stream(frames, warm=False), cases, (1, 1, 2), (0, 0, 5), strict=True
    ):
        assert len(searches) == counted
        np.testing.assert_allclose(result.beam_center, np.add(beam, (0, moved)), atol=0.1)
        assert object_psnr(result.image, truth) > 35
        assert "not-real" not in {finding.code for finding in result.diagnosis}


@pytest.mark.parametrize("sds", [(0.1, 0), (0.45, 0.7), (1.3, 3)])
def test_a_blur_is_a_gaussian_on_the_autocorrelation(sds, rng):
    intensity = abs(np.fft.fft2(rng.random((9, 11)), (41, 48))) ** 2
    expected = np.fft.ifft2(ndimage.fourier_gaussian(np.fft.fft2(intensity), sds)).real
    found = smeared(torch.tensor(intensity, dtype=torch.float32)[None], sds)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-6 * intensity.max())


def test_a_rough_rival_is_finished_before_a_pattern_is_failed(monkeypatch, rng):
    def with_rough_rival(*given):
        found = search(*given)
        (rivals,) = found.rivals
        grain = rivals.images.new_tensor(rng.standard_normal(rivals.images[0].shape))
        images = torch.stack([rivals.images[0], rivals.images[0] * (1 + 2 * grain).abs()])
        return found._replace(rivals=[rivals._replace(images=images)])

    def noting(*given, **options):
        agreements.append((fit := review(*given, **options)).figures["agreement"])
        return fit

    search, review, agreements = ShrinkWrapStart._search, Patterns.reviewed, []
    monkeypatch.setattr(ShrinkWrapStart, "_search", with_rough_rival)
    monkeypatch.setattr(Patterns, "reviewed", noting)
    monkeypatch.setitem(_trust._LEAST_AGREEMENT, 2, 0.9)
    monkeypatch.setattr(Patterns, "most_solves", 0.95)
    result = solver()(pattern(0)[1])
    assert agreements[0] < 0.9 < result.agreement
    assert result.converged


def test_a_stream_keeps_hot_pixels_and_forgets_cosmic_rays():
    frames = [pattern(seed)[1] for seed in (0, 1, 0)]
    for frame, ray in zip(frames[:2], ((20, 30), (90, 17)), strict=True):
        frame[ray] = frame[15, 100] = 300
    # Too faint to be found anew.
    frames[2][15, 100] = 1
    results = list(solver().stream(frames, warm=False))
    assert [result.hot_pixels for result in results] == [2, 2, 1]
    assert results[2]._evidence.learnt.hot.tolist() == [15 * DETECTOR[1] + 100]


def test_a_stream_keeps_its_binning_while_the_objects_suit_it(monkeypatch):
    seen = []
    monkeypatch.setattr(_sizing, "object_extent", lambda y: seen.append(y) or object_extent(y))
    truths = [isolated_object(0, "bars", side, False) for side in (22, 20, 70, 20)]
    frames = [np.sqrt(record(truth, (400, 400), 3e7, (), 0)[0]) for truth in truths]
    results = Solver(OSF((200, 200), support="auto"), preset="fast").stream(frames, warm=False)
    sizes = []
    for result, truth, is_planned in zip(results, truths, (True, False, True, True), strict=True):
        assert any(y.shape[-1] == 400 for y in seen) == is_planned
        assert object_psnr(result.image, truth) > 30
        sizes.append(result._evidence.learnt.sizes)
        seen.clear()
    assert sizes[0] == sizes[1] < sizes[2] > sizes[3]


def test_a_warm_frame_that_only_agreement_can_vouch_for_gets_the_usual_search(monkeypatch, rng):
    truth, y, _ = pattern(0)
    # Neither counts nor noisy pairs, so its noise can only be fitted.
    y = y + 0.5 * rng.standard_normal(y.shape)
    y = abs(y + np.roll(y[::-1, ::-1], 1, (0, 1))) / 2
    monkeypatch.setattr(_experiment, "_room_for", lambda _: pytest.fail("its size was doubted"))
    cold = solver()(y)
    warm = solver()(y, init=cold.image)
    assert warm.converged
    assert warm.agreement > 0.9
    assert object_psnr(warm.image, truth) > 35
