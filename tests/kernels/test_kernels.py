import kernel_checks
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import copy_state, random_state

from fastecpr.kernels import _reference, layout
from fastecpr.kernels._cpu import _steps as _llvm


@pytest.mark.parametrize("step", kernel_checks.STEPS + kernel_checks.CPU_STEPS)
@given(
    seed=st.integers(0, 999),
    frames=st.integers(1, 3),
    channels=st.sampled_from([1, 3]),
    shape=st.sampled_from([(1, 1), (7, 7), (9, 40), (33, 33)]),
    count=st.sampled_from([1, 17, layout.BLOCK, layout.BLOCK + 1, 3000]),
    turn=st.integers(0, 7),
    keep=st.sampled_from([0.0, 0.4]),
    stir=st.sampled_from([0.0, 3.0]),
)
def test_llvm_matches_the_reference(step, shape, **sizes):
    kernel_checks.check_step(_llvm, step, height=shape[0], width=shape[1], **sizes)


@pytest.mark.parametrize("kernels", [_llvm, _reference])
def test_injected_noise_is_white_and_fresh(kernels):
    kernel_checks.check_noise(kernels)


@pytest.mark.parametrize("kernels", [_llvm, _reference])
def test_nan_is_not_hidden(kernels):
    kernel_checks.check_nan_survives(kernels)


def test_llvm_draws_the_reference_noise():
    expected = random_state(3, count=5000)
    actual = copy_state(expected)
    _reference.perturb(expected)
    _llvm.perturb(actual)
    torch.testing.assert_close(actual.z2, expected.z2, rtol=0, atol=1e-4)


@pytest.mark.parametrize("turn", range(8))
def test_turns_are_the_symmetries_of_the_square_and_are_undone(turn):
    state = random_state(0, height=6, width=6, turn=turn)
    state.support.fill_(1)
    image = state.average.abs()
    _reference.crop(image, state.controls, state.noisy)
    expected = np.flip(image.numpy(), [axis for axis, bit in ((2, 1), (3, 2)) if turn & bit])
    np.testing.assert_array_equal(state.noisy, expected.swapaxes(2, 3) if turn & 4 else expected)
    _reference.accept(state.noisy, state)
    assert torch.equal(state.image, image)


@pytest.mark.parametrize("keep", [0.0, 0.7])
def test_reference_is_algorithm_2_in_float64(keep):
    """The paper's own formulas, in terms of means and variances, with the authors' corrections."""
    state = random_state(1, frames=1, keep=keep, stir=0)
    state.y.abs_()
    state.controls[layout.ADAPTIVE_STEP] = 0
    state.controls[layout.INJECTION], state.controls[layout.MAX_STEP] = 0, 1e6
    z_hat2 = 0.9 * state.z1
    y, z1, z2, z = (t[0].numpy().astype(complex) for t in (state.y, state.z1, state.z2, z_hat2))
    v1, v2, v = state.scalars[0, :3].double().numpy()
    beta, mu1, mu2 = state.controls[:3].double().numpy()

    v1_raw = 1 / (1 / (beta * v2) - 1 / v2)
    z1 = mu1 * (z / (beta * v2) - z2 / v2) * v1_raw + (1 - mu1) * z1
    v1 = (mu1 * v1_raw**0.5 + (1 - mu1) * v1**0.5) ** 2
    y, modulus = y.real, abs(z1)
    z_hat1 = (v1 * y + 2 * v * modulus) / (v1 + 2 * v) * z1 / modulus
    v_hat1 = (v1 * (v1 * y + 4 * v * modulus) / (2 * modulus * (v1 + 2 * v)))[
        modulus > y / 2
    ].mean()
    v2_raw = 1 / (1 / v_hat1 - 1 / v1)
    z2_raw = (z_hat1 / v_hat1 - z1 / v1) * v2_raw
    v2 = (mu2 * v2_raw**0.5 + (1 - mu2) * v2**0.5) ** 2

    _reference.measure(z_hat2, state, laplace=True)
    _reference.update_variances(state)
    _reference.perturb(state)
    np.testing.assert_allclose(state.scalars[0, :2], [v1, v2], rtol=1e-4)
    np.testing.assert_allclose(state.z2[0], keep * z2 + (1 - keep) * z2_raw, atol=1e-4)


def test_beta_moves_towards_its_limit_for_strong_readings_only():
    state = random_state(0, frames=1, count=4, stir=3)
    state.scalars[0, layout.NOISE], state.controls[layout.MU1] = 4, 1
    state.y[0] = torch.tensor([-1, 0, 6, 6e6])
    state.z2.fill_(1)
    state.z1.copy_(_reference.extrinsic_z1(torch.zeros_like(state.z2), state))
    betas = np.array([0.2, 0.2, 0.3, 1 / 2.5])
    np.testing.assert_allclose(state.z1[0], -betas / (1 - betas), rtol=1e-5)


@pytest.mark.parametrize(("caution", "energy", "step"), [(0, 50, 10), (1, 5, 10), (1, 50, 2)])
def test_caution_shortens_the_step_only_when_the_pull_is_too_large(caution, energy, step):
    state = random_state(0, frames=1, count=100)
    state.controls[layout.ADAPTIVE_STEP], state.controls[layout.MAX_STEP] = caution, 1e6
    state.partials[0, 0] = torch.tensor([10, 100, energy * _reference.damped_v1(state)])
    _reference.update_variances(state)
    assert float(state.scalars[0, layout.STEP]) == pytest.approx(step)


@pytest.mark.parametrize(("most", "v1"), [(0.5, 0.5), (3, 2)])
def test_v1_is_capped(most, v1):
    state = random_state(0, frames=1)
    state.scalars[0, layout.V2], state.scalars[0, layout.MAX_V1], state.controls[layout.MU1] = (
        8,
        most,
        1,
    )
    assert float(_reference.damped_v1(state)) == pytest.approx(v1)


def test_stochastic_damping_injects_the_variance_that_damping_adds():
    state = random_state(2)
    state.scalars[:, layout.V2], state.controls[layout.INJECTION] = 50, 1
    _reference.update_variances(state)
    v1, v2, _, step, injected, *_ = state.scalars.T
    assert (injected > 0).all()
    torch.testing.assert_close(v1 * (step - 1) + injected**2, v2)
