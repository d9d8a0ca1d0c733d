"""Each channel's posterior, against quadrature of a likelihood written out with SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from fastecpr.channels import Amplitude, Channel, Gaussian, Poisson, Quantised, Rician

means, spreads = st.floats(-3, 3), st.floats(0.5, 2)
LEVELS = {"one bit": (-1.0, 1.0), "uneven": (-2.0, -0.5, 0.0, 3.0)}


def by_quadrature(likelihood, mean, variance, nodes=500):
    steps = np.linspace(-8, 8, nodes if isinstance(mean, complex) else nodes**2)
    offsets = (steps + 1j * steps[:, None]) / 2**0.5 if isinstance(mean, complex) else steps
    z = mean + variance**0.5 * offsets
    weights = likelihood(z) * np.exp(-(abs(offsets) ** 2) / (1 if isinstance(mean, complex) else 2))
    centre = np.average(z, weights=weights)
    return centre, np.average(abs(z - centre) ** 2, weights=weights)


def posterior(channel, y, mean, variance):
    found = channel.posterior(*(torch.from_numpy(np.array(v)) for v in ([y], [mean], variance)))
    return tuple(part.item() for part in found)


def check(channel, likelihood, y, mean, variance, tolerance=1e-3):
    expected = by_quadrature(likelihood, mean, variance)
    assert posterior(channel, y, mean, variance) == pytest.approx(expected, abs=tolerance)


@given(means, means, spreads, st.floats(0.1, 3), st.floats(0.3, 1.5))
def test_rician(real, imaginary, variance, y, sd):
    def likelihood(z):
        return stats.rice.pdf(y, abs(z) / sd, scale=sd)

    check(Rician(sd), likelihood, y, complex(real, imaginary), variance)


@given(means, means, spreads, st.integers(0, 9), st.floats(0.5, 1.5))
def test_poisson(real, imaginary, variance, count, alpha):
    def likelihood(z):
        return stats.poisson.pmf(count, abs(z / alpha) ** 2)

    check(Poisson(alpha), likelihood, alpha * count**0.5, complex(real, imaginary), variance, 5e-3)


@given(means, means, spreads, st.booleans())
def test_gaussian(mean, y, variance, is_complex):
    mean, y = (mean + 1j, y - 0.5j) if is_complex else (mean, y)
    check(Gaussian(0.7), lambda z: np.exp(-(abs(z - y) ** 2) / 0.98), y, mean, variance)


@given(st.floats(-np.pi, np.pi), st.floats(-0.5, 0.5), st.floats(0.3, 1))
def test_laplace_is_the_posterior_of_a_strong_amplitude(phase, gap, sd):
    def likelihood(z):
        return stats.norm.pdf(40 + gap, abs(z), sd)

    check(Amplitude(sd), likelihood, 40 + gap, complex(40 * np.exp(1j * phase)), 1.0, 0.01)


@pytest.mark.parametrize("levels", LEVELS.values(), ids=LEVELS)
@pytest.mark.parametrize("sd", [0, 0.6])
@given(mean=st.floats(-1.5, 1.5), variance=spreads, pick=st.integers(0, 3))
def test_quantised(levels, sd, mean, variance, pick):
    pick %= len(levels)
    edges = [-np.inf, *np.convolve(levels, [0.5, 0.5], "valid"), np.inf]

    def likelihood(z):
        return np.diff(
            special.ndtr(np.subtract.outer(edges[pick : pick + 2], z) / (sd or 1e-9)), axis=0
        )[0]

    channel, y = Quantised(levels, sd), levels[pick]
    check(channel, likelihood, y, mean, variance)
    if sd:
        both = lambda z: likelihood(z.real) * likelihood(z.imag)  # noqa: E731
        check(channel, both, complex(y, y), complex(mean, 0.3), variance)


@pytest.mark.parametrize("sign", [-1.0, 1.0])
def test_one_bit_far_against_the_prior(sign):
    mean, variance = posterior(Quantised((-1, 1)), sign, -40 * sign, 1.0)
    # The tail of a normal is exponential.
    assert (mean * sign, variance) == pytest.approx((1 / 40, 1 / 40**2), rel=0.01)


@pytest.mark.parametrize(
    "channel", [Rician(0.5), Poisson(0.8), Gaussian(0.5), Quantised(LEVELS["uneven"], 0.3)]
)
def test_samples_have_the_errors_that_the_posterior_expects(channel):
    generator = torch.Generator().manual_seed(0)
    mean, spread = torch.randn(2, 20000, dtype=torch.complex128, generator=generator)
    z = 2 * mean + spread
    found, variance = channel.posterior(channel.sample(z, generator), 2 * mean, z.real.new_ones(()))
    assert isinstance(channel, Channel)
    assert (found - z).abs().square().mean() == pytest.approx(float(variance.mean()), rel=0.03)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Rician(-1), "noise_std must"),
        (lambda: Gaussian(np.nan), "noise_std must"),
        (lambda: Poisson(0), "alpha must"),
        (lambda: Quantised([1]), "two or more rising"),
        (lambda: Quantised([1, 0]), "two or more rising"),
    ],
)
def test_bad_levels(build, message):
    with pytest.raises(ValueError, match=message):
        build()
