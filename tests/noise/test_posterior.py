"""The channel's moments, as the compiled kernel computes them, against independent numerics."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from support import CPU

from fastecpr._noise._likelihoods import MERGE_POWERS, log_likelihood, moment_table, posterior
from fastecpr._physics._spectrum import merge_pair
from fastecpr.kernels import layout
from fastecpr.kernels._cpu import _steps as _llvm
from fastecpr.kernels._interface import State

MODELS = ["shot", "poisson", "gaussian"]


def kernel_moments(y, z1, v1, v, table=None):
    """The posterior mean and variance of one measurement, and whether it enters the mean."""
    state = State.allocate((1, 1, 1, 1), 1, CPU)
    state.y[:], state.z1[:] = y, z1
    state.scalars[0, layout.V1], state.scalars[0, layout.NOISE] = v1, v
    if table is not None:
        state.tables[0] = table
    # With mu1 = 0 the kernel keeps z1 and v1 as they are.
    _llvm.measure(state.z2.clone(), state, table is None)
    information, counted = state.partials[0, 0, :2].tolist()
    return z1 + complex(state.correction), v1 * (1 - information), bool(counted)


def density(model, y, amplitude, v):
    """p(y | amplitude), up to a factor in y, from SciPy's distributions."""
    alpha = 2 * v**0.5
    if model == "gaussian":
        return stats.foldnorm.pdf(y, amplitude / v**0.5, scale=v**0.5)
    if model == "poisson":
        return stats.poisson.pmf(round((y / alpha) ** 2), (amplitude / alpha) ** 2)
    return stats.foldnorm.pdf(y**2, amplitude / alpha, scale=alpha * amplitude)


def grid_moments(model, readings, z1, v1, v):
    """By brute force over the complex plane."""
    axis = np.linspace(-7, 7, 400) * v1**0.5
    z = z1 + axis[:, None] + 1j * axis
    weight = np.exp(-(abs(z - z1) ** 2) / v1)
    for y in readings:
        weight *= density(model, y, abs(z), v)
    mean = (weight * z).sum() / weight.sum()
    return mean, (weight * abs(z - mean) ** 2).sum() / weight.sum()


@given(
    y=st.floats(0.2, 5),
    ratio=st.floats(0.55, 3),
    phase=st.floats(-3, 3),
    v1=st.floats(0.05, 4),
    v=st.floats(0.05, 4),
)
def test_laplace_is_the_mode_and_the_trace_of_the_inverse_hessian(y, ratio, phase, v1, v):
    z1 = ratio * y * np.exp(1j * phase)

    def cost(point):
        z = complex(*point)
        return (y - abs(z)) ** 2 / (2 * v) + abs(z - z1) ** 2 / v1

    options = {"xatol": 1e-8, "fatol": 1e-14}
    mode = optimize.minimize(cost, [z1.real, z1.imag], method="Nelder-Mead", options=options).x
    steps = 1e-4 * np.eye(2)
    hessian = [
        [
            (cost(mode + a + b) - cost(mode + a - b) - cost(mode - a + b) + cost(mode - a - b))
            / 4e-8
            for b in steps
        ]
        for a in steps
    ]
    mean, variance, counted = kernel_moments(y, z1, v1, v)
    assert counted
    assert mean == pytest.approx(complex(*mode), abs=1e-4)
    assert variance == pytest.approx(np.trace(np.linalg.inv(hessian)), rel=1e-3)


@pytest.mark.parametrize("z1", [0, 1e-3, 0.99])
def test_laplace_leaves_out_variances_that_blow_up(z1):
    mean, _, counted = kernel_moments(2.0, z1, 1.0, 1.0)
    assert not counted
    assert np.isfinite(mean)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("repeats", [1, 2])
@given(
    count=st.sampled_from([1, 2, 5, 30, 400]),
    gap=st.floats(-1.5, 1.5),
    v1=st.floats(0.03, 3),
    phase=st.floats(-3, 3),
)
def test_exact_moments_match_quadrature(model, repeats, count, gap, v1, phase):
    v, y = 0.25, count**0.5
    spread = (v1 + 2 * v / repeats) ** 0.5
    z1 = abs(y + gap * spread) * np.exp(1j * phase)
    expected_mean, expected_variance = grid_moments(model, [y] * repeats, z1, v1, v)
    y_, modulus, v1_, v_ = torch.tensor([y, abs(z1), v1, v], dtype=torch.float64)
    direct = posterior(model, [y_] * repeats, modulus, v1_, v_)
    assert float(direct.modulus) == pytest.approx(abs(expected_mean), abs=2e-3 * v1**0.5)
    assert float(direct.variance) == pytest.approx(expected_variance, abs=5e-3 * v1)

    mean, variance, _ = kernel_moments(y, z1, v1, v / repeats, moment_table(model, repeats))
    assert mean == pytest.approx(expected_mean, abs=0.04 * v1**0.5)
    # Where z1 is near 0 the phase is open, and the variance can be several times v1.
    assert variance == pytest.approx(expected_variance, abs=0.05 * max(v1, expected_variance))


@pytest.mark.parametrize("table", [None, "shot"])
def test_a_missing_reading_carries_no_likelihood(table):
    mean, variance, counted = kernel_moments(-1, 1 + 2j, 0.5, 0.1, table and moment_table(table, 1))
    assert (mean, variance, counted) == (1 + 2j, 0.5, True)


@pytest.mark.parametrize("model", ["shot", "gaussian"])
@pytest.mark.parametrize("amplitude", [0.3, 4.0])
def test_likelihoods_are_densities_in_y(model, amplitude):
    def likelihood(y):
        return float(log_likelihood(model, *torch.tensor([y, amplitude, 0.25]).double()).exp())

    assert integrate.quad(likelihood, 0, 12, points=[amplitude])[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_a_merged_pair_says_as_much_as_both_readings(model):
    first, second, variance = torch.tensor([3.0, 4.0, 0.25], dtype=torch.float64)
    amplitudes = torch.linspace(2, 6, 9, dtype=torch.float64)
    both = sum(log_likelihood(model, y, amplitudes, variance) for y in (first, second))
    merged = 2 * log_likelihood(
        model, merge_pair(first, second, MERGE_POWERS[model]), amplitudes, variance
    )
    assert float((both - merged).std()) < 1e-6
