import functools

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import fastecpr
from benchmarks.quality._leds import HEIGHT, OPTICS, PITCH, UPSAMPLE, stack
from fastecpr import FourierPtychography, led_grid, reconstruct
from fastecpr._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
GRID = {"pitch": PITCH, "height": HEIGHT}


def codes(result):
    return [finding.code for finding in result.diagnosis]


def enlarged(case):
    """The frame from the middle LED, which is what the microscope shows by itself."""
    return ndimage.zoom(case.y[len(case.y) // 2], UPSAMPLE, mode="nearest", grid_mode=True)


def test_the_map_is_the_stated_one(rng):
    cycles = np.array([[0, 0], [3, -2], [-9, 5]])
    sines = cycles / 32 * OPTICS["wavelength"] / OPTICS["pixel_size"]
    pupil = np.exp(1j * rng.normal(size=(32, 32)))
    operator = FourierPtychography((32, 32), illumination=sines, upsample=2, pupil=pupil, **OPTICS)
    image = rng.normal(size=(64, 64)) + 1j * rng.normal(size=(64, 64))
    spectrum = np.fft.fftshift(np.fft.fft2(image)) / 4
    windows = [spectrum[16 - a : 48 - a, 16 - b : 48 - b] * pupil for a, b in cycles]
    wanted = np.fft.ifft2(np.fft.ifftshift(windows, (1, 2)))
    np.testing.assert_allclose(operator.forward(image), wanted, atol=1e-4)
    operator.check()


def test_the_orders_of_a_grid():
    rows, snake, spiral = (led_grid((3, 3), order=o, **GRID) for o in ("rows", "snake", "spiral"))
    np.testing.assert_allclose(rows[5], [0, -PITCH / np.hypot(PITCH, HEIGHT)])
    np.testing.assert_array_equal(snake, rows[[0, 1, 2, 5, 4, 3, 6, 7, 8]])
    np.testing.assert_array_equal(spiral, rows[[4, 5, 8, 7, 6, 3, 0, 1, 2]])


@pytest.mark.parametrize("defocus", [-60e-6, 0, 40e-6])
def test_the_image_and_the_defocus_are_found(defocus):
    case = stack("cells", side=48, leds=7, defocus=defocus, flaws=0.5, seed=1)
    result = reconstruct(case.y, case.operator(), preset="fast")
    assert not result.failed
    assert case.snr(result.image) > case.snr(enlarged(case)) + 6
    assert result.defocus == pytest.approx(defocus, abs=12e-6)
    assert result.pupil.shape == (48, 48)


def test_each_leds_light_is_found_beside_stated_exposures():
    case = stack("cells", side=48, leds=7, flaws=0, seed=2)
    exposures = np.where(np.hypot(*case.illumination.T) < 0.1, 1.0, 8.0)
    light = exposures.copy()
    light[[24, 28]] *= 0.6
    y = case.y * np.sqrt(light, dtype=np.float32)[:, None, None]
    result = reconstruct(y, case.operator(exposures=exposures), preset="fast")
    assert np.median(abs(np.log(result.flux / light))) < 0.15
    assert (result.flux / exposures)[[24, 28]].max() < 0.8


def test_saturated_readings_are_lower_bounds():
    case = stack("cells", side=48, leds=7, flaws=0, seed=2)
    ceiling = float(np.quantile(case.y[24], 0.9))
    clipped = case.y.clip(max=ceiling)
    ignored, bounded = (
        reconstruct(
            clipped, case.operator(), preset="fast", detector=fastecpr.Detector(saturation=most)
        )
        for most in (np.inf, ceiling)
    )
    assert bounded.saturated > 0
    assert case.snr(bounded.image) > case.snr(ignored.image)


def test_a_turned_array_is_found():
    turn = np.radians(12)
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    true = led_grid((7, 7), **GRID) @ matrix.T
    case = stack("cells", side=64, leds=7, defocus=50e-6, true_illumination=true, seed=3)
    result = reconstruct(case.y, case.operator(), preset="fast")
    assert "leds" in codes(result)
    assert np.std(result.illumination - true) < 0.5 * np.std(case.illumination - true)


def test_frames_out_of_order_fail(rng):
    case = stack("cells", side=48, leds=7, seed=4)
    assert reconstruct(rng.permutation(case.y), case.operator(), preset="fast").failed


def test_tiles_are_joined_without_a_seam(monkeypatch):
    case = stack("cells", side=80, leds=7, flaws=0.5, seed=5)
    whole = reconstruct(case.y, case.operator(calibrate=False), preset="fast")
    for name in ("_SIDE", "_WIDEST"):
        monkeypatch.setattr(f"fastecpr._experiments._fourier._tiles.{name}", 56)
    solver = fastecpr.Solver(case.operator(calibrate=False), preset="fast", threads=2)
    tiled, lazy = solver(case.y), solver(da.from_array(case.y, chunks=(-1, 40, 40)))
    image, pupil = da.compute(lazy.image, lazy.pupil, scheduler="synchronous")
    assert case.snr(image) == pytest.approx(case.snr(tiled.image), abs=0.3)
    assert abs(np.vdot(pupil, tiled.pupil)) > 0.95 * np.vdot(pupil, pupil).real
    assert not np.array_equal(tiled.image, whole.image)
    assert case.snr(tiled.image) > case.snr(whole.image) - 2


def test_the_command_takes_a_grid_or_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = stack("cells", side=32, leds=5, seed=6)
    tifffile.imwrite("frames.tif", case.y**2)
    places = (np.indices((5, 5)).reshape(2, -1).T - 2) * PITCH * 1e3
    np.savetxt("leds.csv", places[:, ::-1], delimiter=",", header="x (mm),y (mm)")
    common = (
        "reconstruct frames.tif --intensity --wavelength 520e-9 --pixel-size 6.4e-6 --aperture 0.1 "
        f"--magnification 4 --led-height {HEIGHT} --preset fast --no-calibrate "
    )
    assert main(f"{common} --led-grid 5 5 --led-pitch {PITCH} --plot a.png -o a.h5".split()) == 0
    assert main(f"{common} --leds leds.csv -o b.cxi".split()) == 0
    first, second = map(fastecpr.load_result, ("a.h5", "b.cxi"))
    np.testing.assert_allclose(first.illumination, case.illumination, atol=1e-6)
    np.testing.assert_allclose(second.illumination, case.illumination, atol=1e-6)
    assert first.pixel_size[0] * len(first.image) == pytest.approx(32 * 1.6e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pixel_size": 1.6}, "pixel_size"),
        ({"illumination": np.full((4, 2), 0.3)}, "no LED is within"),
        ({"illumination": np.ones((4, 3))}, "sines"),
        ({"exposures": [1, 2]}, "one for each frame"),
        ({"upsample": 1.5}, "integer"),
    ],
)
def test_bad_optics_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        FourierPtychography(
            (32, 32), **OPTICS | {"illumination": led_grid((3, 3), **GRID)} | changes
        )


@pytest.mark.parametrize("level", [0.15, 1, 12])
def test_dark_frames_of_another_brightness_are_found(level):
    case = stack("cells", side=48, leds=9, flaws=0.5, photons=1e5, seed=7)
    is_dark = np.hypot(*case.illumination.T) > 0.105
    y = case.y * np.where(is_dark, level**0.5, 1).astype(np.float32)[:, None, None]
    result = reconstruct(y, case.operator(calibrate=False), preset="fast")
    assert np.median(result.flux[is_dark]) == pytest.approx(level, rel=0.45)
    assert case.snr(result.image) > case.snr(enlarged(case)) + 6


@functools.cache
def sound_stack():
    case = stack("tissue", side=48, leds=9, photons=1e5, flaws=0.3, seed=3)
    return case, case.snr(reconstruct(case.y, case.operator(), preset="fast").image)


def by_dark_field(case, dark, bright=1.0):
    is_dark = np.hypot(*case.illumination.T) > OPTICS["aperture"]
    return np.where(is_dark[:, None, None], dark, bright).astype("f4")


@pytest.mark.parametrize(
    ("mishap", "code", "words"),
    [
        ("snake", "leds", "snake"),
        ("exposures", "exposures", "--exposures"),
        ("gamma", "gamma", "--gamma"),
        ("pixel", "optics", "magnification"),
        ("aperture", "optics", "aperture"),
    ],
)
def test_a_mishap_is_mended_and_named(mishap, code, words):
    case, clean = sound_stack()
    y, options = case.y, {}
    if mishap == "snake":
        y = y.reshape(9, 9, 48, 48).copy()
        y[1::2] = y[1::2, ::-1].copy()
    elif mishap == "exposures":
        y = y * by_dark_field(case, 8**0.5)
    elif mishap == "gamma":
        y = y ** (1 / 2.2)
    else:
        name = {"pixel": "pixel_size", "aperture": "aperture"}[mishap]
        options[name] = 0.82 * OPTICS[name]
    result = reconstruct(y.reshape(case.y.shape), case.operator(**options), preset="fast")
    (finding,) = (each for each in result.diagnosis if each.kind != "found")
    assert (finding.code, words in str(finding)) == (code, True)
    assert case.snr(result.image) > clean - 2.5
    assert result.zoom == pytest.approx(1 / 0.82 if options else 1, rel=0.04)


def test_uneven_stray_light_is_lessened_and_doubted(rng):
    case, _ = sound_stack()
    glow = ndimage.gaussian_filter(rng.normal(size=case.y.shape), (0, 10, 10))
    y = np.sqrt(case.y**2 + by_dark_field(case, 400 * np.exp(0.5 * glow / glow.std()), 0))
    left, lessened = (reconstruct(y, case.operator(calibrate=x), preset="fast") for x in (0, 1))
    assert "stray-light" in codes(lessened)
    assert case.snr(lessened.image) > case.snr(left.image) + 1.5


def test_leds_in_rings_are_put_at_their_height():
    counts = (1, 8, 14, 20)
    turns = [np.exp(2j * np.pi * np.arange(n) / n) for n in counts]
    rings = np.concatenate([r * t for r, t in zip((0, 0.075, 0.13, 0.19), turns, strict=True)])
    sines = np.stack([rings.real, rings.imag], 1)
    case = stack("tissue", 48, photons=1e5, defocus=3e-5, flaws=0.3, true_illumination=sines)
    result = reconstruct(case.y, case.operator(illumination=0.85 * sines), preset="fast")
    assert "leds" in codes(result)
    assert np.linalg.norm(result.illumination) == pytest.approx(np.linalg.norm(sines), rel=0.04)


@pytest.mark.parametrize("photons", [200, 1000])
def test_frames_with_almost_no_light_do_not_fail_a_stack(photons):
    case = stack("cells", side=48, leds=13, photons=photons, flaws=0, seed=1)
    result = reconstruct(case.y, case.operator(), preset="fast")
    assert np.median(case.y) == 0
    assert not result.failed
    assert case.snr(result.image) > case.snr(enlarged(case)) + 3
