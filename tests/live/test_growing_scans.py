"""Scans that are refined while they arrive. Each camera waits for the image so far."""

import functools
import threading
from pathlib import Path

import numpy as np
import pytest
from skimage.registration import phase_cross_correlation

import fastecpr
from benchmarks.quality._leds import stack
from benchmarks.quality._scans import scan
from fastecpr import Ptychography, follow, load_result
from fastecpr._experiments._scans import _fit
from fastecpr._files._sets import FrameNumbers
from fastecpr._live._sets import FrameSet
from fastecpr._runs._arrivals import Arrival
from fastecpr._runs._files import _numbered

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
COUNT = 90


@functools.cache
def case(kind="photograph", seed=0):
    return scan(kind, 1e5, frames=COUNT, side=32, step=4, seed=seed)


@functools.cache
def whole():
    return fastecpr.reconstruct(
        case().y, Ptychography(case().positions, case().guess), preset="fast"
    )


def codes(result):
    return [each.code for each in result.diagnosis]


@pytest.fixture
def grown(monkeypatch):
    """Follow the items in bursts of ten, so that no result turns on the machine's speed."""
    seen, is_shown = [], threading.Semaphore(0)
    monkeypatch.setattr(FrameSet, "ends_within", lambda shot, _: shot.count % 10 > 0)

    def camera(items):
        for count, item in enumerate(items, 1):
            yield item
            if count % 10 == 0 and count % COUNT != 10 and count != len(items):
                assert is_shown.acquire(timeout=120)

    def show(result):
        seen.append(result)
        is_shown.release()

    def run(items, **options):
        return seen, follow(camera(items), "scan.cxi", on_frame=show, preset="fast", **options)

    return run


def test_the_object_is_shown_as_it_grows_and_ends_near_the_whole_solves(grown):
    seen, summary = grown(case().y, positions=case().positions, probe=case().guess)
    stored = load_result("scan.cxi")
    assert [bool(each.final) for each in seen] == [False] * 7 + [True]
    assert {(each.index, each.image.shape) for each in seen} == {(0, whole().image.shape)}
    assert np.all(np.diff([each.support.sum() for each in seen]) > 0)
    assert "only 20 of 90 frames" in str(seen[0].diagnosis[0])
    # An early image lies where the last one has it.
    early, last = (case().detail(each.image)[8:-8, 8:-8] for each in (seen[2], stored))
    assert np.abs(phase_cross_correlation(early, last, upsample_factor=10)[0]).max() < 0.5
    np.testing.assert_array_equal(stored.image, seen[-1].image)
    assert case().snr(stored.image) > case().snr(whole().image) - 1
    assert stored.denoiser_calls < whole().denoiser_calls
    assert not stored.failed
    assert summary.counts["solved"] == COUNT


def test_no_image_has_seen_the_frames_that_it_is_judged_by(grown, monkeypatch):
    swept, judged, correction = set(), [], _fit.ScanFit.correction

    def noting(fit, image):
        # A trial numbers its frames anew, and its image is not kept.
        if fit._scan.reserve is not None:
            if not fit.done:
                judged.append((set(fit.withheld.tolist()), set(swept)))
            swept.update(fit.sweep.frames.tolist())
        return correction(fit, image)

    monkeypatch.setattr(_fit.ScanFit, "correction", noting)
    grown(case().y, positions=case().positions, probe=case().guess, no_calibrate=True)
    assert len(judged[-1][0]) >= 5
    assert not any(withheld & before for withheld, before in judged)
    assert swept == set(range(COUNT))


def test_a_stop_ends_a_scan_whose_frames_never_pause():
    stop, seen = threading.Event(), []

    def camera():
        for count, frame in enumerate(case().y, 1):
            yield frame
            # Each refinement finds new frames when it ends, so the solver never has to wait.
            if count >= 20:
                assert asked.acquire(timeout=120)

    def show(result):
        seen.append(result)
        asked.release(2)
        if len(seen) == 2:
            stop.set()

    asked, options = threading.Semaphore(0), {"positions": case().positions, "probe": case().guess}
    preset = fastecpr.PRESETS["fast"].replace(scan_max_modes=8)
    summary = follow(camera(), "scan.h5", on_frame=show, stop=stop, preset=preset, **options)
    assert len(seen) == 3
    # However many modes each has found, scans must fit into one stack.
    assert {len(each.probe) for each in seen} == {8}
    assert 20 <= summary.counts["solved"] <= 24
    assert load_result("scan.h5").diagnosis[0][:2] == ("unfinished", "doubt")


def test_a_scan_that_comes_at_once_is_the_whole_solve(monkeypatch):
    monkeypatch.setattr(FrameSet, "ends_within", lambda *_: True)
    follow(case().y, "scan.h5", positions=case().positions, probe=case().guess, preset="fast")
    np.testing.assert_allclose(load_result("scan.h5").image, whole().image, atol=1e-4)


def test_frames_may_bring_their_own_positions_and_bad_ones_cost_themselves_alone(grown):
    pairs = list(zip(case().y, case().positions, strict=True))
    pairs[5], pairs[25] = (case().y[5, :9], (0, 0)), (case().y[25], (np.nan, 0))
    pairs[44] = case().y[44], (1e9, 0)
    seen, summary = grown(pairs, probe=case().guess)
    stored = load_result("scan.cxi")
    assert seen[0].image.size < stored.image.size == whole().image.size
    assert case().snr(stored.image) > case().snr(whole().image) - 1.5
    assert "3 frames are left out, such as frame 5" in str(stored.diagnosis[0])
    assert summary.counts == {"solved": COUNT - 3, "failed": 3, "missed": 0, "dropped": 0}


def test_a_mirrored_stage_is_found_and_carries_over_with_the_probe(grown):
    first, second = case(), case("chip")
    options = {"positions": first.positions * (1, -1), "probe": first.guess}
    seen, _ = grown([*first.y, *second.y], **options)
    stored = load_result("scan.cxi")
    np.testing.assert_allclose(stored.stage, [np.diag([1, -1])] * 2, atol=0.05)
    assert "stage" in [each.code for each in stored.diagnosis[0]]
    assert not stored.failed.any()
    assert first.snr(np.roll(stored.image[0][:, ::-1], 1, 1)) > first.snr(whole().image) - 1.5
    # The second scan is right from its first image on, without any trial.
    assert max(each.denoiser_calls for each in seen if each.index == 1) <= 32
    assert second.snr(np.roll(stored.image[1][:, ::-1], 1, 1)) > 12


def test_frames_in_the_wrong_order_fail(grown, rng):
    grown(
        rng.permutation(case().y), positions=case().positions, probe=case().guess, no_calibrate=True
    )
    assert load_result("scan.cxi").failed


def test_a_varying_flux_is_still_learnt(grown, rng):
    flux = rng.uniform(0.6, 1.4, COUNT).astype(np.float32)
    grown(case().y * flux[:, None, None] ** 0.5, positions=case().positions, probe=case().guess)
    stored = load_result("scan.cxi")
    assert "flux" in codes(stored)
    assert np.std(stored.flux - flux / flux.mean()) < flux.std() / 4


@pytest.mark.filterwarnings("ignore:falling behind")
def test_a_scan_grows_from_files_and_a_lost_one_shifts_no_other():
    Path("run").mkdir()
    for number in set(range(70)) - {12}:
        np.save(f"run/f_{number + 1:03}.npy", case().y[number])
    options = {"positions": case().positions, "probe": case().guess, "preset": "fast"}
    summary = follow("run", "scan.h5", idle=0.3, **options)
    stored = load_result("scan.h5")
    assert codes(stored)[:2] == ["lost-frames", "unfinished"]
    assert stored.image.shape == whole().image.shape
    assert case().snr(stored.image) > case().snr(whole().image) - 4
    assert summary.counts == {"solved": 69, "failed": 1, "missed": 0, "dropped": 0}


def test_an_led_stack_is_solved_once_it_is_whole_even_without_a_frame():
    leds = stack("cells", side=32, leds=5, flaws=0)
    operator, frames = leds.operator(), list(leds.y)
    frames[0] = None
    optics = {"wavelength": operator.wavelength, "aperture": operator.aperture}
    optics |= {"leds": operator.illumination.numpy(), "pixel_size": operator.camera_pixel[0]}
    summary = follow(frames, "leds.h5", intensity=False, preset="fast", **optics)
    stored = load_result("leds.h5")
    assert (stored.failed.tolist(), stored.diagnosis[0][0].code) == ([False], "lost-frames")
    assert summary.counts["solved"] == 24


@pytest.mark.parametrize(
    ("names", "each", "numbers"),
    [
        ("f_0 f_2 f_3 f_4", 1, [0, 2, 3, 4]),
        ("f_1 f_0 f_2 f_4 f_3", 1, [1, 0, 2, 4, 3]),
        ("t_100 t_350 t_420 t_700 t_910 t_990 t_991", 1, range(7)),
        ("s1_0 s1_1 s1_2 s1_3 s1_4 s2_0 s2_1", 1, [0, 1, 2, 3, 4, 6, 7]),
        ("r0_0 r0_1 r1_0 r1_1 r2_0 r2_1", 1, range(6)),
        ("d_1 d_2 d_4", 2, [0, 1, 2, 3, 6, 7]),
    ],
)
def test_files_are_placed_by_their_names_in_scans_of_six(names, each, numbers):
    paths = [Path(f"{name}.h5") for name in names.split()]
    arrivals = (Arrival(path, place, OSError()) for path in paths for place in range(each))
    _, *frames = _numbered(arrivals, FrameNumbers(min(paths), 6))
    assert [frame.number for frame in frames] == list(numbers)
