import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import transform_of

import fastecpr
from fastecpr.kernels import layout
from fastecpr.kernels._cpu import _steps as _llvm

sides = st.integers(1, 12)


@st.composite
def operators(draw):
    height, width = draw(sides), draw(sides)
    if draw(st.booleans()):
        return fastecpr.CDP.random((height, width), draw(st.integers(1, 8)), draw(sides))
    return fastecpr.OSF((height, width), (2 * height + draw(sides), width + draw(sides) - 1))


def normal(rng, shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


@given(operators())
def test_adjointness_and_unitarity(operator):
    rng = np.random.default_rng(0)
    x, z = normal(rng, (2, *operator.shape)), normal(rng, (2, *operator.measurement_shape))
    assert np.vdot(operator.forward(x), z) == pytest.approx(np.vdot(x, operator.adjoint(z)))
    np.testing.assert_allclose(operator.adjoint(operator.forward(x)), x, atol=1e-12)


@given(operators())
def test_forward_is_the_documented_formula(operator):
    x = np.random.default_rng(0).random(operator.shape)
    if isinstance(operator, fastecpr.CDP):
        expected = np.fft.fft2(operator.codes * x, norm="ortho") / np.sqrt(len(operator.codes))
    else:
        expected = np.fft.fft2(x, s=operator.detector_shape, norm="ortho")
    np.testing.assert_allclose(operator.forward(x), expected, atol=1e-12)


@given(operators())
def test_the_solvers_transform_is_the_same_operator(operator):
    image = torch.rand(2, 3, *operator.shape, generator=torch.Generator().manual_seed(0))
    coded = isinstance(operator, fastecpr.CDP)
    transform = transform_of(operator, image, _llvm)
    expected = operator.forward(image)
    z = transform.forward(image)
    kept = expected if coded else expected[..., : expected.shape[-1] // 2 + 1]
    torch.testing.assert_close(z, kept.flatten(1))
    back = torch.zeros_like(image)
    transform.adjoint(z, torch.zeros(layout.CONTROL_COUNT), back)
    torch.testing.assert_close(back, image)


@pytest.mark.parametrize("coded", [True, False])
def test_noise_share_is_the_variance_that_the_denoiser_sees(coded):
    image = torch.zeros(1, 1, 96, 96)
    if coded:
        transform = transform_of(fastecpr.CDP.random((96, 96)), image, _llvm)
    else:
        transform = transform_of(fastecpr.OSF((96, 96)), image, _llvm)
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(1, transform.count, dtype=torch.complex64, generator=generator)
    transform.adjoint(noise, torch.zeros(layout.CONTROL_COUNT), image)
    assert float(image.var()) == pytest.approx(transform.noise_share, rel=0.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fastecpr.OSF((8, 8, 8, 3)), "two positive integers"),
        (lambda: fastecpr.OSF(8), "two positive integers"),
        (lambda: fastecpr.OSF((0, 8)), "two positive integers"),
        (lambda: fastecpr.OSF((8.5, 8)), "two positive integers"),
        (lambda: fastecpr.OSF((8, 8), (7, 40)), "does not fit"),
        (lambda: fastecpr.OSF((8, 8), (10, 10)), "too few measurements"),
        (lambda: fastecpr.OSF((8, 8), support=np.ones((4, 4))), "support has shape"),
        (lambda: fastecpr.OSF((8, 8), support=np.zeros((8, 8))), "support is empty"),
        (lambda: fastecpr.OSF((8, 8), support=np.full((8, 8), 0.5)), "booleans"),
        (lambda: fastecpr.OSF((8, 8), support="find"), '"auto"'),
        (lambda: fastecpr.CDP(np.ones((8, 8))), r"\(K, H, W\)"),
        (lambda: fastecpr.CDP(np.ones((0, 8, 8))), r"\(K, H, W\)"),
        (lambda: fastecpr.CDP(np.ones((4, 1, 1)) * np.eye(8)), "56 pixels unlit.*orthogonal"),
        (lambda: fastecpr.CDP(np.zeros((4, 8, 8))), "unlit"),
        (lambda: fastecpr.CDP(255 * np.ones((4, 8, 8))), "phases or transmissions"),
        (lambda: fastecpr.CDP(np.full((4, 8, 8), np.nan)), "NaN"),
        (lambda: fastecpr.OSF((8, 8)).forward(np.ones((8, 9))), "must end in"),
    ],
)
def test_bad_operators_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_an_operator_does_not_share_its_arguments():
    codes, support = np.ones((4, 8, 8), complex), np.ones((8, 8), bool)
    operator = fastecpr.CDP(codes, support)
    codes[:], support[:] = 0, False
    assert (operator.codes == 1).all()
    assert operator.support_mask.all()
