"""Coded patterns from a bench: a flawed modulator and camera, other geometries, and a bead."""

import pickle

import numpy as np
import pytest
import tifffile
import torch
from commands import run
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import photograph

import fastecpr
from fastecpr import CDP, Solver, ThroughFocus, reconstruct
from fastecpr._noise._estimation import Noise, add_noise, from_counts, from_steps
from fastecpr._noise._model_error import share_of_noise
from fastecpr._physics._spectrum import smeared

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
TRUTH = photograph(48) / 255
PHASES = np.random.default_rng(0).uniform(0, 2 * np.pi, (6, 48, 48))
STATED = CDP(PHASES)


def light(codes=None, side=48, image=TRUTH):
    """Some 300 photons a reading, with zero frequency in the middle."""
    lit = (np.exp(1j * PHASES) if codes is None else codes) * image
    power = abs(np.fft.fftshift(np.fft.fft2(lit, (side, side), norm="ortho"), (1, 2))) ** 2
    return 300 * power / np.mean(TRUTH**2)


def counts(rate, seed=1):
    return np.random.default_rng(seed).poisson(rate)


def solved(readings, operator=STATED, **call):
    return reconstruct(np.sqrt(readings, dtype="f4"), operator, preset="fast", **call)


def snr(image, truth=TRUTH):
    share = abs(np.vdot(image, truth)) ** 2 / (np.vdot(image, image) * np.vdot(truth, truth)).real
    return -10 * np.log10(1 - share)


def kinds(result):
    return {finding.code: finding.kind for finding in result.diagnosis}


@pytest.fixture(scope="module")
def clean():
    result = solved(counts(light()))
    assert (kinds(result), result.converged) == ({}, True)
    assert result.model_error < 0.3 * result.noise_std
    return snr(result.image)


@pytest.mark.parametrize(
    ("stroke", "unmodulated"), [(0.5, 0), (0.9, 0), (1.45, 0), (1, 0.7), (1.2, 0.3j)]
)
def test_a_modulators_response_is_found(clean, stroke, unmodulated):
    scale = np.hypot(1, abs(unmodulated))
    result = solved(counts(light((np.exp(1j * stroke * PHASES) + unmodulated) / scale)))
    assert kinds(result)["modulator"] == "mended"
    assert result.hot_pixels == 0
    assert snr(result.image) > clean - 1.5
    wanted = np.exp(1j * stroke * np.arange(256) * 2 * np.pi / 256) + unmodulated
    assert snr(result.response[:256], wanted) > 25


def test_several_flaws_at_once_and_a_stream_keeps_them(clean):
    gains = np.exp(0.25 * np.linspace(-1, 1, 6))
    rate = light(0.9 * np.exp(1.3j * PHASES) + 0.4) * gains[:, None, None]
    frames = (np.sqrt(counts(rate, seed) + 100, dtype="f4") for seed in range(2))
    first, second = Solver(STATED, preset="fast").stream(frames)
    assert {"modulator", "flux", "background"} <= kinds(first).keys()
    assert first.background == pytest.approx(100, rel=0.05)
    np.testing.assert_allclose(first.flux, gains / gains.mean(), rtol=0.03)
    assert min(snr(first.image), snr(second.image)) > clean - 3
    assert second.denoiser_calls < first.denoiser_calls
    panels = [axes.images[0].get_array() for axes in first.plot().axes[:2]]
    assert np.corrcoef(*(each.ravel() for each in panels))[0, 1] > 0.97


def test_a_cameras_blur_is_found(clean):
    result = solved(counts(ndimage.gaussian_filter(light(), (0, 0.45, 0.45), mode="wrap")))
    assert "blur" in kinds(result)
    assert snr(result.image) > clean - 4


@given(sd=st.floats(0.1, 2))
def test_a_blur_between_pixels_has_its_variance(sd):
    weights = smeared(torch.eye(41)[20:21], [sd], by_pixels=True)[0]
    assert float(weights @ (torch.arange(41.0) - 20) ** 2) == pytest.approx(sd**2, rel=0.03)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda y: y[:, :, ::-1], "flipped in its columns"),
        (lambda y: y.swapaxes(1, 2), "transposed"),
        (lambda y: y[[3, 0, 5, 1, 2, 4], ::-1], "flipped in its rows, and the frames are out of"),
    ],
)
def test_a_turned_camera_and_frames_out_of_order_are_mended(clean, spoil, words):
    result = solved(spoil(counts(light())))
    assert kinds(result) == {"arrangement": "mended"}
    assert words in result.diagnosis[0].evidence
    assert snr(result.image) > clean - 0.5


@pytest.mark.parametrize("gamma", [1.5, 2.2, 2.4])
def test_a_gamma_is_undone_and_named(clean, gamma):
    result = solved(np.round(4095 * (counts(light()) / light().max()) ** (1 / gamma)))
    assert kinds(result)["gamma"] == "doubt"
    assert snr(result.image) > clean - 2


def test_a_mosaic_is_the_one_cause_that_is_named():
    result = solved(counts(light() * np.tile([[0.3, 1], [1, 0.6]], (24, 24))))
    assert [code for code, kind in kinds(result).items() if kind == "doubt"] == ["mosaic"]


def test_a_blank_pattern_is_left_out(clean):
    result = solved(counts(light()) * (np.arange(6) != 2)[:, None, None])
    assert kinds(result) == {"blank-frames": "mended"}
    assert snr(result.image) > clean - 2


@pytest.mark.parametrize("spread", [0.15, 0.4])
def test_an_error_that_nothing_models_is_not_taken_for_noise(spread, rng):
    result = solved(counts(light(np.exp(1j * (PHASES + rng.normal(0, spread, PHASES.shape))))))
    assert kinds(result)["model-error"] == "doubt"
    assert (result.converged, result.hot_pixels) == (False, 0)
    assert result.noise_std == pytest.approx(0.5, rel=0.2)
    assert result.model_error == pytest.approx(spread * (300 / 2) ** 0.5, rel=0.3)


def test_grey_levels_are_not_taken_for_photons():
    result = solved(np.round(counts(light()) / 12))
    assert kinds(result) == {"gain": "found"}
    assert result.noise_std == pytest.approx(0.5 / 12**0.5, rel=0.35)


@given(
    model=st.sampled_from(["gaussian", "shot", "poisson"]),
    level=st.floats(0.03, 0.4),
    seed=st.integers(0, 99),
)
def test_true_noise_is_all_noise(model, level, seed):
    rng = np.random.default_rng(seed)
    speckle = np.sqrt(rng.exponential(1, (4, 64, 64)), dtype="f4")
    y = torch.tensor(add_noise(speckle, Noise(model, level**2), rng), dtype=torch.float32)
    assert share_of_noise(y, torch.tensor(speckle), model, from_steps(y)) == 1


@pytest.mark.parametrize("model", ["gaussian", "shot"])
def test_a_wrong_prediction_of_speckle_is_not_noise(model, rng):
    true, error = rng.normal(size=(2, 8, 64, 64, 2)) @ [1, 1j]
    y, predicted = (
        torch.tensor(abs(z), dtype=torch.float32) for z in (true, 0.8 * true + error / 2)
    )
    assert share_of_noise(y, predicted, model, None) < 0.3


def test_a_smooth_misfit_is_not_noise_and_smooth_levels_are_not_counts(rng):
    smooth = 10 + 30 * ndimage.gaussian_filter(rng.normal(size=(2, 1, 96, 96)), (0, 0, 5, 5))
    y, predicted = torch.tensor(smooth, dtype=torch.float32)
    noisy = y + torch.tensor(rng.normal(0, 0.3, y.shape), dtype=torch.float32)
    share = share_of_noise(noisy, predicted, "gaussian", None)
    assert share * float((noisy - predicted).square().mean()) == pytest.approx(0.09, rel=0.1)
    assert from_counts((y - 9).clamp(min=0).round().sqrt()) is None
    assert from_counts(torch.poisson((y - 9).clamp(min=0), torch.Generator()).sqrt()) is not None


@given(
    block=st.integers(1, 3),
    oversampling=st.floats(1, 2.5),
    rim=st.integers(0, 2),
    seed=st.integers(0, 99),
)
def test_other_geometries_are_the_middle_of_a_padded_transform(block, oversampling, rim, seed):
    rng, shape = np.random.default_rng(seed), (6 * block, 7 * block)
    codes, image = np.exp(6j * rng.random((2, 6, 7))), rng.random(shape)
    period = [round(oversampling * side) for side in shape]
    seen = [side - rim for side in period]
    operator = CDP(codes, shape=shape, oversampling=oversampling, detector_shape=seen)
    whole = np.fft.fft2(np.kron(codes, np.ones((block, block))) * image, period, norm="ortho")
    rows, columns = (np.fft.fftfreq(side, 1 / side).round().astype(int) for side in seen)
    copy = pickle.loads(pickle.dumps(operator))
    np.testing.assert_allclose(
        copy.forward(image), whole[:, rows][..., columns] / 2**0.5, atol=1e-9
    )
    operator.check(orthogonal=not rim)


@pytest.mark.usefixtures("in_a_new_folder")
def test_coarse_codes_an_oversampled_pattern_and_a_small_camera(clean):
    coarse = PHASES[:, ::2, ::2]
    rate = light(np.exp(1.1j * np.kron(coarse, np.ones((2, 2)))), side=96)[:, 10:-10, 6:-6]
    tifffile.imwrite("frames.tif", counts(rate).astype("u2"), photometric="minisblack")
    with pytest.raises(ValueError, match=r"24, 24.*76, 84.*--shape.*--oversampling"):
        fastecpr.load("frames.tif", codes=coarse)
    np.save("codes.npy", coarse)
    flags = "--intensity --codes codes.npy --shape 48 48 --oversampling 2 --preset fast"
    assert run(f"frames.tif {flags} -o out.h5") == 0
    assert snr(fastecpr.load_result("out.h5").image) > clean - 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"shape": (50, 48)}, "whole multiple"),
        ({"oversampling": 0.5}, "1 or more"),
        ({"detector_shape": (64, 48)}, "more than the pattern's"),
    ],
)
def test_an_impossible_geometry_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        CDP(PHASES, **arguments)


@pytest.mark.parametrize("seed", range(2))
def test_one_chirp_is_searched_where_projections_stall(seed):
    rng, truth = np.random.default_rng(seed), np.zeros((128, 128))
    for top, left, height, width in rng.integers((48, 48, 2, 2), (72, 72, 9, 9), (9, 4)):
        truth[top : top + height, left : left + width] = rng.uniform(0.5, 1)
    code = np.exp(1j * np.pi * np.add.outer(*[(np.arange(128) - 64) ** 2] * 2) / 200)[None]
    rate = abs(np.fft.fft2(code * truth, norm="ortho")) ** 2
    result = solved(counts(3e6 * rate / rate.sum()), CDP(code, np.pad(np.ones((36, 36)), 46)))
    assert not result.failed
    assert snr(result.image, truth) > 15


OPTICS = {"wavelength": 520e-9, "pixel_size": 130e-9, "aperture": 0.85}


def bead(depths, side=64):
    """Frames of a bead off the middle, through astigmatism, coma and spherical aberration."""
    down, across = np.meshgrid(
        *[(np.arange(side) - side // 2) / (side * 0.2125)] * 2, indexing="ij"
    )
    squares = down**2 + across**2
    phase = 0.3 * 6**0.5 * (across**2 - down**2) - 0.2 * 8**0.5 * (3 * squares - 2) * down
    phase += 0.15 * 5**0.5 * (6 * squares**2 - 6 * squares + 1)
    along = np.sqrt((1 - 0.85**2 * squares).clip(0)) / 520e-9
    pupil = (squares < 1) * np.exp(1j * phase)
    fields = np.fft.fft2(pupil * np.exp(2j * np.pi * np.multiply.outer(depths, along)))
    rate = np.roll(abs(fields) ** 2, (29, 36), (1, 2))
    return counts(1e5 * rate / rate[0].sum()) + 100


@pytest.mark.usefixtures("in_a_new_folder")
def test_a_bead_through_focus_gives_its_aberrations(capsys):
    depths = 4e-7 * np.arange(-4, 5)
    tifffile.imwrite("bead.tif", bead(depths).astype("u2"))
    flags = "--wavelength 520e-9 --pixel-size 6.5e-6 --magnification 50 --aperture 0.85"
    assert run(f"bead.tif --depth-step 4e-7 {flags} --preset fast --plot a.svg -o a.h5") == 0
    assert "Strehl ratio 0.8" in capsys.readouterr().out
    loaded = reconstruct(fastecpr.load("bead.tif", depths=depths, **OPTICS), preset="fast")
    wanted = np.zeros(45)
    wanted[[5, 6, 10]] = 0.3, -0.2, 0.15
    for result in (fastecpr.load_result("a.h5"), loaded):
        np.testing.assert_allclose(result.zernike[4:], wanted[4:], atol=0.03)
        assert result.strehl == pytest.approx(np.exp(-wanted @ wanted), abs=0.03)
        assert result.background == pytest.approx(100, rel=0.02)
    assert any("Strehl" in axes.get_title() for axes in loaded.plot().axes)


def test_a_phase_that_wraps_has_its_zernike_coefficients():
    operator = ThroughFocus((128, 128), depths=[0, 1e-6], **OPTICS)
    down, across = operator._places
    phase = 4 * 6**0.5 * 2 * down * across + 3 * across
    zernike, strehl = operator.aberrations(np.exp(1j * phase) * operator.support_mask.numpy())
    np.testing.assert_allclose(zernike[:6], [0, 1.5, 0, 0, 4, 0], atol=1e-6)
    assert strehl < 0.05


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"depths": [0, 0]}, "two or more different"),
        ({"depths": [0, 300]}, "not in metres"),
        ({"aperture": 1.4}, "medium_index"),
        ({"pixel_size": 6.5e-6}, "over the magnification"),
    ],
)
def test_a_beads_optics_are_checked(changes, words):
    with pytest.raises(ValueError, match=words):
        ThroughFocus((64, 64), **OPTICS | {"depths": [0, 1e-6]} | changes)
