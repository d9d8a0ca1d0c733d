"""Whole solves. Each bar is about 1 dB (CDP) or 3 dB (OSF) below what is measured."""

import warnings

import numpy as np
import pytest
import torch
from scipy import ndimage
from support import photograph, psnr

import fastecpr
from fastecpr import CDP, OSF, PRESETS, DataWarning, DivergenceWarning, Solver, simulate
from fastecpr._experiments._osf._trust import LocalMisfit
from fastecpr._noise._estimation import Noise


def island(side):
    """A photograph cut to a disc, on a black ground."""
    rows, columns = np.mgrid[:side, :side] - (side - 1) / 2
    inside = np.hypot(rows, columns) < 0.36 * side
    return photograph(side) * inside, inside


def sparse(side):
    """One thin arc, on a black ground."""
    rows, columns = np.mgrid[:side, :side]
    return 150 * np.exp(-((np.hypot(rows, columns) - side / 2) ** 2)).astype(np.float32)


@pytest.mark.parametrize(("alpha", "bar"), [(5, 44), (15, 38), (45, 32)])
def test_cdp_of_a_sparse_image(cdp, alpha, bar):
    result = fastecpr.reconstruct(simulate(sparse(64), cdp, alpha=alpha), cdp, alpha=alpha)
    assert psnr(result.image, sparse(64)) > bar


@pytest.mark.parametrize(("alpha", "bar"), [(5, 38), (15, 31), (45, 25)])
def test_cdp(truth, cdp, cdp_solver, alpha, bar):
    result = cdp_solver(simulate(truth, cdp, alpha=alpha), alpha=alpha)
    assert psnr(result.image, truth) > max(bar, psnr(result.start, truth) + 2)
    assert result.converged
    assert result.denoiser_calls <= 20


def test_osf(truth, osf_solver):
    result = osf_solver(simulate(truth, osf_solver.operator, alpha=4), alpha=4)
    assert psnr(result.image, truth, True) > max(33, psnr(result.start, truth, True) + 4)
    assert result.converged
    assert result.denoiser_calls <= 250


def test_one_call_needs_nothing_else(truth, cdp, cdp_y):
    result = fastecpr.reconstruct(cdp_y, cdp)
    assert psnr(result.image, truth) > 33.5
    assert (result.noise_model, result.converged) == ("shot", True)


@pytest.mark.parametrize(
    ("noise", "model", "noise_std"),
    [
        ({"alpha": 20}, "shot", 10),
        ({"noise_std": 12}, "gaussian", 12),
        ({"alpha": 70, "poisson": True}, "poisson", 35),
    ],
)
def test_cdp_noise_is_estimated_at_little_cost(truth, cdp, cdp_solver, noise, model, noise_std):
    y = simulate(truth, cdp, **noise)
    told = cdp_solver(y, alpha=noise.get("alpha"), noise_std=noise.get("noise_std"))
    guessed = cdp_solver(y)
    assert told.noise_model == guessed.noise_model == model
    assert guessed.noise_std == pytest.approx(noise_std, rel=0.08)
    assert psnr(guessed.image, truth) > psnr(told.image, truth) - 0.2
    assert psnr(told.image, truth) > psnr(told.start, truth) + 3


def test_cdp_noise_is_estimated_below_a_photon_a_reading(cdp, cdp_solver):
    dark = island(64)[0] / 2
    y = simulate(dark, cdp, alpha=45)
    guessed = cdp_solver(y)
    assert 2 * guessed.noise_std == pytest.approx(45, rel=0.1)
    assert guessed.converged
    assert psnr(guessed.image, dark) > psnr(cdp_solver(y, alpha=45).image, dark) - 0.5


@pytest.mark.parametrize("preset", ["fast", "accurate"])
@pytest.mark.parametrize(("count", "photons"), [(2, 1), (4, 0.5), (8, 1), (8, 0.5)])
@pytest.mark.filterwarnings("ignore:too little light")
def test_cdp_in_very_low_light_beats_the_best_flat_image(truth, preset, count, photons):
    operator, alpha = CDP.random(truth.shape, count), np.sqrt(np.mean(truth**2) / photons)
    y = simulate(truth, operator, alpha=alpha, poisson=True)
    result = fastecpr.reconstruct(y, operator, preset=preset)
    assert result.residual < 1.15 * result.noise_std
    # Under one photon a reading, the few withheld ones cannot vouch for an image.
    assert {finding.code for finding in result.diagnosis} <= {"too-little-light"}
    assert result.converged or photons < 1
    assert np.linalg.norm(result.image) == pytest.approx(np.linalg.norm(truth), rel=0.1)
    assert psnr(result.image, truth) > psnr(truth.mean(), truth) + 3


def test_a_black_image_is_no_fit_however_few_the_photons(truth):
    operator, alpha = CDP.random(truth.shape, 8), np.sqrt(np.mean(truth**2))
    y = simulate(truth, operator, alpha=alpha, poisson=True)
    assert np.sqrt(np.mean(y**2)) < alpha / 2, "its residual is within the noise"
    solver = Solver(operator, preset="fast", denoiser=lambda image, sigma: 0 * image)
    with pytest.warns(DivergenceWarning):
        assert not solver(y, alpha=alpha).converged


@pytest.mark.parametrize("noise", [{}, {"alpha": 0}])
def test_noise_free_cdp_is_exact(truth, cdp, cdp_solver, noise):
    result = cdp_solver(simulate(truth, cdp), **noise)
    assert psnr(result.image, truth) > 90
    assert result.converged


@pytest.mark.parametrize("noise", [{}, {"alpha": 0}])
def test_noise_free_osf_is_exact(truth, osf_solver, noise):
    result = osf_solver(simulate(truth, osf_solver.operator), **noise)
    assert psnr(result.image, truth, True) > 90
    assert result.converged


def test_symmetrised_noise_is_not_taken_for_none(truth, osf_solver):
    y = simulate(truth, osf_solver.operator, alpha=4)
    result = osf_solver((y + np.roll(y[::-1, ::-1], 1, (0, 1))) / 2)
    assert psnr(result.image, truth, True) > max(32, psnr(result.start, truth, True) + 3)


@pytest.mark.parametrize(("count", "shape"), [(2, (32, 32)), (3, (37, 50)), (8, (45, 33))])
def test_cdp_of_any_size(count, shape):
    truth, operator = photograph(*shape), CDP.random(shape, count)
    result = Solver(operator, preset="fast")(simulate(truth, operator, alpha=5), alpha=5)
    assert psnr(result.image, truth) > 35


def test_hio_tournament_may_end_below_the_image_size(truth):
    operator = OSF(truth.shape)
    settings = PRESETS["fast"].replace(hio_coarsest=8)
    y = simulate(truth, operator, alpha=4)
    start = Solver(operator, preset=settings)(
        y, alpha=4, callback=lambda step: step.iteration
    ).start
    assert psnr(start, truth, True) > 20


def test_osf_of_odd_sizes_with_a_support_and_gaps(rng):
    truth, inside = (array[:, 3:-3] for array in island(45))
    operator = OSF(truth.shape, detector_shape=(97, 83), support=inside)
    valid = rng.random((97, 83)) > 0.1
    valid[40:45] = valid[0, 0] = False
    y = np.where(valid, simulate(truth, operator, alpha=2), np.nan)
    result = Solver(operator, preset="fast")(y, valid=valid)
    assert psnr(result.image, truth, True) > 36
    assert not result.image[~inside].any()
    assert result.noise_std == pytest.approx(1, rel=0.1)


def test_missing_cdp_readings_are_ignored_whatever_they_hold(truth, cdp_solver, cdp_y, rng):
    valid = rng.random(cdp_y.shape) > 0.25
    first, second = (
        cdp_solver(np.where(valid, cdp_y, junk), valid=valid, alpha=10).image
        for junk in (1e9, np.nan)
    )
    np.testing.assert_array_equal(first, second)
    assert psnr(first, truth) > 32


def test_shrink_wrap_finds_a_ring_behind_a_beamstop():
    radius = np.hypot(*(np.mgrid[:40, :40] - np.array([13, 22])[:, None, None]))
    ring = 200.0 * ((radius > 4.5) & (radius < 10.5))
    operator = OSF(ring.shape, support="auto")
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(80, 1 / 80)] * 2))
    result = Solver(operator, preset="fast")(simulate(ring, operator, alpha=4), valid=frequency > 3)
    assert psnr(result.image, ring, True) > 30
    centre = (np.mgrid[:40, :40] * result.image).sum((1, 2)) / result.image.sum()
    np.testing.assert_allclose(centre, 19.5, atol=1.5)
    assert result.support.sum() < 600


@pytest.mark.parametrize("damping", ["stochastic", "deterministic"])
def test_the_papers_iteration(truth, cdp, cdp_y, damping):
    paper = PRESETS["paper"]
    stage = paper.cdp_stages[0].replace(iterations=80, em_iterations=2, damping=damping)
    result = Solver(cdp, preset=paper.replace(cdp_stages=[stage]))(cdp_y, alpha=10)
    assert psnr(result.image, truth) > 32
    assert result.denoiser_calls == 80 + 2 * 11


@pytest.mark.filterwarnings("ignore::fastecpr.DivergenceWarning", "ignore::fastecpr.DataWarning")
def test_wrong_codes_do_not_reach_the_noise_floor(truth, cdp_solver):
    y = simulate(truth, CDP.random(truth.shape, seed=1), alpha=10)
    assert not cdp_solver(y, alpha=10).converged
    assert not cdp_solver(y).converged


def test_a_wrong_support_does_not_reach_the_noise_floor():
    truth, inside = photograph(32), island(32)[1]
    y = simulate(truth, OSF((32, 32)), alpha=4)
    with pytest.warns(DataWarning, match="no image was found that fits"):
        assert not Solver(OSF((32, 32), support=inside), preset="fast")(y).converged


def test_a_warm_start_saves_the_search_and_a_stale_one_is_dropped(truth, osf_solver):
    y = simulate(truth, osf_solver.operator, alpha=4)
    warm = osf_solver(y, alpha=4, init=0.9 * truth + 10)
    assert psnr(warm.image, truth) > 33
    assert warm.denoiser_calls <= 60
    stale = osf_solver(y, alpha=4, init=truth.T.copy())
    assert psnr(stale.image, truth, True) > 33
    assert stale.denoiser_calls > 200


def test_a_warm_start_keeps_up_with_a_drift(truth, osf_solver):
    image, scores = truth, []
    for frame in range(1, 7):
        moved = ndimage.shift(truth, (0, frame / 4), order=1, mode="nearest")
        y = simulate(moved, osf_solver.operator, alpha=6, seed=frame)
        image = osf_solver(y, alpha=6, init=image).image
        scores.append(psnr(image, moved, True))
    assert np.mean(scores) > 39.5


def striped(image, row, column):
    """With the phases of one small region of the spectrum reversed."""
    z = np.fft.rfft2(image, s=(128, 128))
    z[row - 2 : row + 2, column - 2 : column + 2] *= -1
    return np.fft.irfft2(z)[:64, :64].clip(0).astype(np.float32)


def test_a_vote_takes_each_region_from_the_run_that_has_it_right(truth):
    y = torch.tensor(simulate(truth, OSF((64, 64)), alpha=4))[None]
    misfit, runs = (
        LocalMisfit(OSF((64, 64)), y, Noise("gaussian", 4.0), (0, 0)),
        [striped(truth, 9, 5), striped(truth, 4, 16)],
    )
    voted = misfit.vote([torch.tensor(run)[None] for run in runs])
    assert psnr(voted[0], truth) > psnr(np.mean(runs, 0), truth) + 6


def test_stripes_are_reported_as_a_stall(truth):
    y = simulate(truth, operator := OSF((64, 64)), alpha=4)
    gentle = PRESETS["fast"].osf_stages[-1].replace(iterations=6, averaged=2)
    solver = Solver(operator, preset=PRESETS["fast"].replace(osf_stages=[gentle]))
    sound, stuck = (
        solver(y, alpha=4, init=init, callback=lambda progress: progress.iteration == 6)
        for init in (truth, striped(truth, 9, 5))
    )
    assert psnr(stuck.image, truth) < psnr(sound.image, truth) - 5
    assert (sound.stalled, stuck.stalled) == (False, True)


def test_runs_stop_once_they_agree_and_a_frame_does_not_depend_on_its_batch():
    truth, operator = photograph(24), OSF((24, 24))
    search, refine = (s.replace(iterations=s.iterations // 2) for s in PRESETS["fast"].osf_stages)
    stages = search, refine, refine, refine
    preset = PRESETS["fast"].replace(osf_stages=stages, osf_runs=4, hio_starts=12)
    solver, y = Solver(operator, preset=preset, threads=1), simulate(truth, operator, alpha=4)
    texture = simulate(np.random.default_rng(0).uniform(0, 255, (24, 24)), operator, alpha=4)
    alone, batch = solver(y, alpha=4), solver(np.float32([texture, y]), alpha=4)
    assert psnr(alone.image, truth, True) > 33
    most = 4 * search.iterations + 3 * refine.iterations
    assert alone.denoiser_calls < most <= batch.denoiser_calls[0]
    # The first refinement leaves the vote as it was, so it is not repeated before the last.
    longer = Solver(operator, preset=preset.replace(osf_stages=(*stages, refine)), threads=1)
    assert longer(y, alpha=4).denoiser_calls == alone.denoiser_calls
    assert psnr(batch.image[1], alone.image, True) > 45


def test_a_later_restart_is_from_the_vote_so_one_spoilt_run_does_no_harm():
    truth, operator = photograph(24), OSF((24, 24))
    search, refine = PRESETS["fast"].osf_stages
    spoilt = refine.replace(iterations=1, heat=5)
    y, scores = simulate(truth, operator, alpha=4), {}
    for vote in (True, False):
        stages = search, refine, spoilt, refine.replace(iterations=4)
        preset = PRESETS["fast"].replace(osf_stages=stages, osf_runs=2, osf_vote=vote)
        with warnings.catch_warnings(action="ignore", category=DivergenceWarning):
            scores[vote] = psnr(Solver(operator, preset=preset)(y, alpha=4).image, truth, True)
    assert scores[True] > max(33, scores[False] + 3)


def test_the_spread_follows_the_true_error(truth, cdp, cdp_solver):
    y = simulate(truth, cdp, alpha=25)
    plain, result = cdp_solver(y, alpha=25), cdp_solver(y, alpha=25, spread=8)
    assert plain.spread is None
    np.testing.assert_array_equal(result.image, plain.image)
    squared_error, doubtful = (result.image - truth) ** 2, result.spread > np.median(result.spread)
    assert squared_error[doubtful].mean() > 3 * squared_error[~doubtful].mean()
    assert 0.5 < np.sqrt((result.spread**2).mean() / squared_error.mean()) < 1.2


@pytest.mark.parametrize("channel_axis", [0, -1])
def test_colour_cdp_beats_its_channels_solved_apart(cdp, cdp_solver, channel_axis):
    truth = np.moveaxis(photograph(64, colour=True), -1, channel_axis)
    y = simulate(truth, cdp, alpha=30, channel_axis=channel_axis)
    joint = Solver(cdp, preset="fast", channel_axis=channel_axis)(y, alpha=30).image
    apart = cdp_solver(np.moveaxis(y, channel_axis, 0), alpha=30).image
    assert psnr(joint, truth) > psnr(np.moveaxis(apart, 0, channel_axis), truth) + 1


def test_colour_osf_channels_agree_on_orientation():
    truth, operator = photograph(40, colour=True), OSF((40, 40))
    y = simulate(truth, operator, alpha=4, channel_axis=-1)
    result = Solver(operator, preset="fast", channel_axis=-1)(y, alpha=4)
    assert psnr(result.image, truth, True, channel_axis=-1) > 33


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("alpha", [0.5, 5, 15])
def test_a_very_sparse_image_gets_past_the_starts_plateau(alpha, told):
    rng, truth = np.random.default_rng(0), np.zeros((128, 128))
    truth[rng.integers(128, size=40), rng.integers(128, size=40)] = 255
    operator = CDP.random(truth.shape)
    y = simulate(truth, operator, alpha=alpha)
    result = Solver(operator, preset="fast")(y, alpha=alpha if told else None)
    assert psnr(result.image, truth) > 45


def test_a_sparse_frame_changes_nothing_for_its_neighbour(cdp, cdp_y):
    solver = Solver(cdp, preset="fast", threads=1)
    frames = np.stack([simulate(sparse(64), cdp, alpha=10), cdp_y])
    for together, y in zip(solver(frames, alpha=10).image, frames, strict=True):
        np.testing.assert_allclose(together, solver(y, alpha=10).image, atol=0.05)


@pytest.mark.parametrize(
    ("noise", "model"), [({"alpha": 10}, "shot"), ({"noise_std": 5}, "gaussian")]
)
def test_light_noise_is_estimated_at_no_cost_in_calls(cdp_solver, cdp, truth, noise, model):
    y = simulate(truth, cdp, **noise)
    given, estimated = cdp_solver(y, **noise), cdp_solver(y)
    assert (estimated.noise_model, estimated.denoiser_calls) == (model, given.denoiser_calls)
    assert estimated.noise_std == pytest.approx(5, rel=0.05)
    assert psnr(estimated.image, truth) > psnr(given.image, truth) - 0.05
