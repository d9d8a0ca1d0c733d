"""Complex images, through every operator and helper."""

import dask.array as da
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import photograph

import fastecpr
from fastecpr import CDP, OSF, LinearOperator, Solver, simulate
from fastecpr.denoisers import _models

FIELD = ((80 + 0.68 * photograph(48)) * np.exp(1j * photograph(48).T / 80)).astype(np.complex64)
CODED = CDP.random((48, 48), domain="complex")


def psnr(image, truth=FIELD):
    return fastecpr.quality(image, truth, data_range=255).psnr


@pytest.fixture(scope="module")
def solver():
    return Solver(CODED, preset="fast")


@pytest.mark.parametrize("wraps", [0, 2])
def test_cdp_beats_its_start_and_fixes_the_global_phase(solver, wraps):
    truth = FIELD * np.exp(2j * np.pi * wraps * np.linspace(-1, 1, 48) ** 2)
    result = solver(simulate(truth, CODED, alpha=15, poisson=True))
    assert psnr(result.image, truth) > max(25, psnr(result.start, truth) + 3)
    assert np.angle((abs(result.image) * result.image).sum()) == pytest.approx(0, abs=1e-5)
    assert (result.converged, result.center) == (True, (0, 0))


def test_batches_dask_spread_and_warm_starts(solver):
    y = np.stack([simulate(FIELD, CODED, alpha=10, seed=seed) for seed in range(2)])
    batch = solver(y, alpha=10, spread=2)
    assert (batch.image.dtype, batch.spread.dtype) == (np.complex64, np.float32)
    error = abs(fastecpr.align(batch.image[0], FIELD) - FIELD)
    assert np.linalg.norm(batch.spread[0]) == pytest.approx(np.linalg.norm(error), rel=0.35)
    lazy = solver(da.from_array(y), alpha=10).image
    np.testing.assert_allclose(lazy.compute(scheduler="sync"), batch.image, atol=0.05)
    assert psnr(solver(y[1], alpha=10, init=1j * batch.image[0]).image) > psnr(batch.image[1]) - 0.5


def test_a_linear_operator():
    operator = LinearOperator((48, 48), CODED.forward, CODED.adjoint, domain="complex")
    assert (
        psnr(Solver(operator, preset="fast")(simulate(FIELD, operator, alpha=8), alpha=8).image)
        > 30
    )
    with pytest.raises(ValueError, match="adjoint is not"):
        LinearOperator(
            (48, 48), CODED.forward, lambda z: CODED.adjoint(z).real, domain="complex"
        ).check()


@pytest.mark.parametrize("center", [None, (0.4, -0.3)])
def test_osf_within_a_given_support(center):
    down, across = np.indices((32, 32))
    support = (down + across // 2 < 36) & (np.hypot(down - 15, across - 14) < 14)
    truth = FIELD[8:40, 8:40] * support
    operator = OSF((32, 32), support=support, domain="complex")
    tilt = np.exp(2j * np.pi * np.tensordot(center or (0, 0), [down, across], 1) / 64)
    y = simulate(truth * tilt, operator, alpha=1)
    result = Solver(operator, preset="fast")(y, alpha=1, center=center)
    assert psnr(fastecpr.align(result.image, truth), truth) > 40


@given(
    shift=st.tuples(st.integers(0, 47), st.integers(0, 47)),
    turn=st.floats(-3, 3),
    twin=st.booleans(),
)
def test_align_undoes_all_that_amplitudes_hide(shift, turn, twin):
    moved = np.roll(FIELD[::-1, ::-1].conj() if twin else FIELD, shift, (0, 1)) * np.exp(1j * turn)
    np.testing.assert_allclose(fastecpr.align(moved, FIELD), FIELD, atol=0.02)


def test_quality_is_of_the_complex_error(rng):
    noisy = FIELD + 2.55 * np.exp(2j * np.pi * rng.random(FIELD.shape))
    assert psnr(1j * noisy) == pytest.approx(40, abs=0.02)


@pytest.mark.parametrize("name", ["complex-small", "complex"])
@pytest.mark.parametrize("ground", [0, 200])
def test_the_networks_denoise_under_any_global_phase(rng, name, ground):
    network = _models.network_from_onnx(_models.read_shipped(name))
    clean = np.pad(FIELD, 8, constant_values=ground)
    noisy = clean + 12 * (rng.standard_normal(clean.shape) + 1j * rng.standard_normal(clean.shape))

    def denoised(field):
        planes = torch.tensor(np.stack([field.real, field.imag]), dtype=torch.float32)[None]
        return torch.complex(*network(planes, torch.tensor([12.0]))[0]).numpy()

    assert psnr(denoised(noisy), clean) > psnr(noisy, clean) + 4
    np.testing.assert_allclose(denoised(noisy * np.exp(2j)), denoised(noisy) * np.exp(2j), atol=0.2)


def test_mistakes_name_the_remedy(cdp, cdp_solver):
    with pytest.raises(TypeError, match='domain="complex"'):
        simulate(FIELD, CDP.random((48, 48)))
    with pytest.raises(ValueError, match='"nonnegative" or "complex"'):
        OSF((8, 8), domain="real")
    with pytest.raises(ValueError, match="one channel"):
        Solver(CODED, channel_axis=-1)
    with pytest.warns(fastecpr.DataWarning, match="--domain complex"):
        cdp_solver(abs(cdp.forward(np.pad(FIELD, 8, mode="edge"))))
