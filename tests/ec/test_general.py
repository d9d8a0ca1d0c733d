"""General deepEC: users' operators, channels and variances on the solver's own loop."""

import numpy as np
import pytest
import torch
from support import brief, photograph, psnr

import fastecpr
from fastecpr import CDP, OSF, PRESETS, LinearOperator, Solver, Stage, simulate
from fastecpr.channels import Amplitude, Gaussian, Poisson, Quantised, Rician
from fastecpr.denoisers import LinearSolver
from fastecpr.kernels import layout

SHAPE = 40, 32
TRUTH = photograph(*SHAPE)
CODED = CDP.random(SHAPE)
IDENTITY = LinearOperator(SHAPE, lambda x: x, lambda z: z)


def general(**changes):
    fast = PRESETS["fast"]
    return fast.replace(general_stages=[fast.general_stages[0].replace(**changes)])


def flattened(operator):
    """The same A as a user would write it, with its readings in one row."""
    return LinearOperator(
        SHAPE,
        lambda x: operator.forward(x).flatten(-3),
        lambda z: operator.adjoint(z.unflatten(-1, operator.measurement_shape)),
    )


@pytest.mark.parametrize("alpha", [8, None])
def test_a_users_operator_does_as_well_as_the_built_in_one(alpha):
    y = simulate(TRUTH, CODED, alpha=8)
    expected = psnr(Solver(CODED, preset="fast")(y, alpha=8).image, TRUTH)
    result = fastecpr.reconstruct(y.ravel(), flattened(CODED), preset="fast", alpha=alpha)
    assert psnr(result.image, TRUTH) > expected - 0.3
    assert result.converged


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (torch.square, torch.sqrt, "not linear"),
        (lambda x: x - x.mean(), lambda z: z - z.mean(), "mixes the leading axes"),
        (lambda x: x.roll(1, -1), lambda z: z.roll(1, -1), "conjugate transpose"),
        (torch.fft.fft2, torch.fft.ifft2, "conjugate transpose"),
    ],
)
def test_the_check_names_what_is_wrong_and_the_solver_runs_it(forward, adjoint, message):
    with pytest.raises(ValueError, match=message):
        Solver(LinearOperator(SHAPE, forward, adjoint))


def test_the_check_passes_sound_operators():
    for operator in (CODED, OSF(SHAPE), IDENTITY, flattened(CODED)):
        assert operator.check() is None
    doubled = LinearOperator(SHAPE, lambda x: 2 * x, lambda z: 2 * z)
    doubled.check(orthogonal=False)
    with pytest.raises(ValueError, match=r"A\^H A is not I"):
        doubled.check()
    with pytest.raises(ValueError, match="leading axes"):
        LinearOperator(SHAPE, torch.flatten, torch.flatten)


@pytest.mark.parametrize(
    ("channel", "least"),
    [
        (Amplitude(5), 33),
        (Rician(5), 33),
        (Poisson(10), 33),
        (Gaussian(5), 34),
        (Quantised((-50, 50), 20), 22),
    ],
)
def test_each_channel_recovers_the_image(channel, least):
    y = simulate(TRUTH, CODED, channel=channel)
    result = fastecpr.reconstruct(y, CODED, preset="fast", channel=channel)
    assert psnr(result.image, TRUTH) > max(least, psnr(result.start, TRUTH) + 1)
    assert (result.converged, result.noise_model) == (True, "channel")


def test_a_channel_with_osf_and_a_wrong_channel_shows():
    y = simulate(TRUTH, OSF(SHAPE), channel=Rician(2))
    result = Solver(
        OSF(SHAPE), preset=brief(40, hio_starts=27, hio_start_iterations=150), channel=Rician(2)
    )(y)
    assert psnr(result.image, TRUTH, aligned=True) > 26
    noisier = simulate(TRUTH, CODED, channel=Rician(8))
    assert not Solver(CODED, preset="fast", channel=Rician(2))(noisier).converged


def test_units_batches_gaps_and_spread_with_a_linear_channel(rng):
    y, valid = simulate(TRUTH, IDENTITY, channel=Gaussian(10)), rng.random(SHAPE) > 0.3
    solver = Solver(IDENTITY, preset="fast", channel=Gaussian(10))
    alone = solver(y, valid=valid, spread=1)
    assert psnr(alone.image, TRUTH) > 26
    assert alone.missing == (~valid).sum()
    assert alone.spread[~valid].mean() > alone.spread[valid].mean()
    batch = solver(np.stack([y[::-1] / 3, y]), valid=valid)
    np.testing.assert_allclose(batch.image[1], alone.image, atol=0.5)
    scaled = Solver(IDENTITY, preset="fast", channel=Gaussian(1e-5))(y * 1e-6, valid=valid)
    np.testing.assert_allclose(scaled.image * 1e6, alone.image, atol=0.5)


# With a prior N(1, 0.1^2) for each pixel and data_range=1, every estimate has a closed form.
def wiener(image, sigma):
    return 1 + (image - 1) * (0.01 / (0.01 + sigma**2)).view(-1, 1, 1, 1)


def wiener_error(image, sigma):
    return 0.01 * sigma**2 / (0.01 + sigma**2)


@pytest.mark.parametrize("beta", ["monte-carlo", wiener_error])
@pytest.mark.parametrize("operator", [IDENTITY, CODED], ids=["real", "complex"])
def test_gaussian_prior_and_channel_give_the_exact_posterior_mean(beta, operator, rng):
    y = simulate(1 + 0.1 * rng.standard_normal(SHAPE), operator, channel=Gaussian(0.15))
    preset = general(beta=beta, mu2=0.8, averaged=1)
    solver = Solver(operator, preset=preset, denoiser=wiener, channel=Gaussian(0.15))
    result, calls = solver(y, data_range=1), preset.general_stages[0].iterations
    expected = 1 + (operator.adjoint(y).real - 1) * 0.01 / (0.01 + 0.15**2)
    np.testing.assert_allclose(result.image, expected, atol=2e-3)
    assert result.denoiser_calls == calls * (2 if beta == "monte-carlo" else 1)


@pytest.mark.parametrize("beta", ["monte-carlo", wiener_error])
def test_the_estimated_beta_is_the_true_share(beta, rng):
    y = simulate(1 + 0.1 * rng.standard_normal(SHAPE), CODED, channel=Gaussian(0.15))
    preset = general(beta=beta, mu2=0.8)
    solver = Solver(CODED, preset=preset, denoiser=wiener, channel=Gaussian(0.15), threads=1)
    solver(y, data_range=1)
    with solver._engines.lend(1, 1, 1) as engine:
        # The image fills an eighth of z's real dimensions.
        assert engine.state.controls[0] == pytest.approx(0.01 / (0.01 + 0.15**2) / 8, rel=0.1)


def test_a_linear_solver_gives_the_exact_mean_for_an_operator_that_is_not_orthogonal(rng):
    gains = torch.tensor(rng.uniform(0.2, 2, SHAPE), dtype=torch.float32)
    operator = LinearOperator(SHAPE, gains.mul, gains.mul)

    def estimate(z, sigma):
        return 1 + 0.01 * gains * (z - gains) / (0.01 * gains**2 + sigma.view(-1, 1, 1, 1) ** 2)

    y = simulate(1 + 0.1 * rng.standard_normal(SHAPE), operator, channel=Gaussian(0.15))
    solver = Solver(
        operator,
        preset=general(mu2=0.8, averaged=1),
        denoiser=LinearSolver(estimate),
        channel=Gaussian(0.15),
    )
    expected = estimate(torch.tensor(y), torch.tensor(0.15))[0, 0]
    np.testing.assert_allclose(solver(y, data_range=1).image, expected, atol=2e-3)


@pytest.mark.parametrize(
    "changes", [{"em_iterations": 1}, {"sigma_rule": "remainder", "em_iterations": 1}]
)
def test_em_finds_the_noise_that_is_really_there(changes, rng):
    truth, told = 1 + 0.1 * rng.standard_normal(SHAPE), []

    def blind(image, sigma):
        told.append(float(sigma))
        return wiener(image, torch.tensor(0.1))

    # The iteration starts by believing in 1.2 times the variance that it adds.
    stage = Stage(iterations=1, heat=1, beta=0.1, mu1=1, mu2=1, **changes)
    solver = Solver(CODED, preset=PRESETS["paper"].replace(cdp_stages=[stage]), denoiser=blind)
    result = solver(
        simulate(truth, CODED, alpha=0.5), alpha=0.5, init=truth, data_range=1, callback=bool
    )
    assert told[-1] == pytest.approx(truth.std(), rel=0.05)
    assert result.denoiser_calls == 12


def test_only_the_first_em_estimate_enters_the_dampings_memory():
    """The SD of v2 then falls by at most mu2 of itself an iteration, whatever EM finds."""
    truth = photograph(32)
    operator = OSF(truth.shape)
    paper = PRESETS["paper"]
    stage = paper.osf_stages[0].replace(iterations=10)
    preset = paper.replace(osf_stages=[stage], osf_runs=1, hio_starts=2, hio_iterations=50)

    def timid(image, sigma):
        # It removes next to nothing, so EM finds far less noise than there is.
        return image + 0.02 * (image.mean() - image)

    solver = Solver(operator, preset=preset, denoiser=timid, threads=1)
    with solver._engines.lend(1, 1, 1) as engine:
        v2 = engine.state.scalars[0, layout.V2]
    sds = []

    def note(step):
        sds.extend([float(v2) ** 0.5] * (step.activity == "iteration"))

    solver(simulate(truth, operator, alpha=4), alpha=4, callback=note)
    assert min(np.divide(sds[1:10], sds[:9])) >= 1 - stage.mu2 - 1e-4


def test_the_papers_first_noise_follows_the_brightest_pixel_of_a_dark_image():
    truth = np.full((32, 32), 4.0)
    truth[10:14, 12:15] = 255
    operator, told = OSF(truth.shape), []
    paper = PRESETS["paper"]
    stage = paper.osf_stages[0].replace(em_iterations=0, sigma_rule="share")
    solver = Solver(
        operator,
        preset=paper.replace(osf_stages=[stage]),
        denoiser=lambda image, sigma: told.append(255 * float(sigma)) or image,
    )
    solver(simulate(truth, operator), noise_std=1, init=truth, data_range=255, callback=bool)
    # The paper's complex SD of 70, and its inflation of the variance by 1.2.
    assert told[-1] == pytest.approx(70 * (1.2 / 2) ** 0.5, rel=0.03)


@pytest.mark.parametrize(
    ("run", "error", "message"),
    [
        (lambda: Solver(CODED, channel=-1), TypeError, "channel_axis"),
        (lambda: Solver(CODED, channel=Gaussian(1))(np.ones((4, *SHAPE))), TypeError, "complex"),
        (lambda: Solver(IDENTITY, channel=Gaussian(1))(TRUTH, alpha=1), ValueError, "leave out"),
        (
            lambda: Solver(IDENTITY, channel=Gaussian(1))(TRUTH, center="middle"),
            ValueError,
            "center",
        ),
        (lambda: Solver(IDENTITY)(TRUTH), ValueError, "too few measurements"),
        (lambda: Solver(CODED)(np.ones((4, *SHAPE)), data_range=0), ValueError, "data_range"),
        (lambda: general(beta="guess"), ValueError, "monte-carlo"),
        (
            lambda: Solver(IDENTITY, preset=general(beta=wiener), channel=Gaussian(1))(TRUTH),
            ValueError,
            "for each frame",
        ),
        (
            lambda: Solver(CODED, preset=general(em_iterations=1), denoiser=LinearSolver(wiener)),
            ValueError,
            "LinearSolver",
        ),
    ],
)
def test_parts_that_do_not_go_together(run, error, message):
    with pytest.raises(error, match=message):
        run()
