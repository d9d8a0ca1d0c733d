"""Operators of a user's own whose A^H A is not I."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import photograph, psnr

from fastecpr import CDP, LinearOperator, Operator, Solver, reconstruct, simulate
from fastecpr.channels import Gaussian

SIDE = 48
CODED = CDP.random((SIDE, SIDE))


class Tilts(Operator):
    """Fourier ptychography, as a new user would write it: A^H A is diagonal in the spectrum."""

    domain = "complex"

    def __init__(self):
        self.shape, self.measurement_shape = (SIDE, SIDE), (49, 16, 16)
        self.pupil = torch.from_numpy(np.hypot(*(np.indices((16, 16)) - 8)) < 7.5)
        self.corners = [(4 + 4 * row, 4 + 4 * column) for row, column in np.ndindex(7, 7)]

    def apply(self, image):
        spectrum = torch.fft.fftshift(torch.fft.fft2(image), (-2, -1))
        parts = [spectrum[..., r : r + 16, c : c + 16] * self.pupil for r, c in self.corners]
        return torch.fft.ifft2(torch.stack(parts, -3))

    def apply_adjoint(self, z):
        parts = torch.fft.fft2(z, norm="forward") * self.pupil
        spectrum = parts.new_zeros(*z.shape[:-3], SIDE, SIDE)
        for part, (r, c) in zip(parts.unbind(-3), self.corners, strict=True):
            spectrum[..., r : r + 16, c : c + 16] += part
        return torch.fft.ifft2(torch.fft.ifftshift(spectrum, (-2, -1)), norm="forward")


def under_a_beam(peak, width, **more):
    radius = np.hypot(*(np.indices((SIDE, SIDE)) - SIDE / 2)) / SIDE
    beam = torch.from_numpy(peak * np.exp(-((radius / width) ** 2))).float()
    functions = (lambda x: CODED.forward(beam * x)), (lambda z: beam * CODED.adjoint(z))
    return LinearOperator((SIDE, SIDE), *functions, **more), beam.numpy()


def error(image, truth):
    turned = image * np.exp(1j * np.angle(np.vdot(image, truth)))
    return np.linalg.norm(turned - truth) / np.linalg.norm(truth)


@given(peak=st.floats(1e-3, 1e3), width=st.floats(0.3, 3))
def test_a_diagonal_is_found_exactly(peak, width):
    operator, beam = under_a_beam(peak, width)
    np.testing.assert_allclose(operator.gram_diagonal(), beam**2, atol=1e-4 * peak**2)


@pytest.mark.parametrize(("peak", "is_given"), [(1e-3, False), (40, False), (40, True)])
def test_an_uneven_beam_is_solved_as_it_stands(peak, is_given):
    operator, beam = under_a_beam(peak, 0.55)
    if is_given:
        operator = under_a_beam(peak, 0.55, gram_diagonal=beam**2)[0]
    truth = photograph(SIDE)
    result = reconstruct(simulate(truth, operator, alpha=5 * peak), operator, preset="fast")
    assert result.converged
    assert psnr(result.image, truth) > max(32, psnr(result.start, truth) + 2)


def test_a_gram_matrix_that_is_not_diagonal_is_solved_better_than_by_projections():
    operator = Tilts()
    truth = (100 + photograph(SIDE) / 2) * np.exp(1j * photograph(SIDE).T / 255)
    y = simulate(truth, operator, alpha=20)
    # Plain projections, with the exact pseudo-inverse.
    response = np.fft.fft2(operator.adjoint(operator.forward(np.eye(1, SIDE**2).reshape(SIDE, -1))))
    plain = np.ones_like(truth)
    for _ in range(100):
        back = operator.adjoint(y * np.exp(1j * np.angle(operator.forward(plain))))
        plain = np.fft.ifft2(np.fft.fft2(back) / np.maximum(response.real, 1e-3))
    result = reconstruct(y, operator, preset="fast")
    assert result.converged
    assert error(result.image, truth) < min(error(plain, truth), 0.05)


def test_a_blur_is_undone_without_a_linear_solver():
    transfer = torch.exp(
        -20 * torch.add(*torch.meshgrid(*[torch.fft.fftfreq(SIDE) ** 2] * 2, indexing="ij"))
    )

    def blur(image):
        return torch.fft.ifft2(transfer * torch.fft.fft2(image)).real

    operator, truth = LinearOperator((SIDE, SIDE), blur, blur), photograph(SIDE)
    y = simulate(truth, operator, channel=Gaussian(1))
    image = reconstruct(y, operator, channel=Gaussian(1), preset="fast").image
    assert psnr(image, truth) > psnr(y, truth) + 3


class WrongAdjoint(Tilts):
    def apply_adjoint(self, z):
        return super().apply_adjoint(z) / 9


class NotLinear(Tilts):
    def apply(self, image):
        return super().apply(image).abs() + 0j


class WrongDiagonal(Tilts):
    def gram_diagonal(self):
        return torch.ones(3, 3)


@pytest.mark.parametrize(
    ("operator", "cause"),
    [
        (WrongAdjoint(), "not the conjugate transpose"),
        (NotLinear(), "not linear"),
        (WrongDiagonal(), "gram_diagonal"),
        (LinearOperator((8, 8), torch.neg, torch.neg), "too few measurements"),
    ],
)
def test_what_cannot_be_solved_is_refused_at_set_up(operator, cause):
    with pytest.raises(ValueError, match=cause):
        Solver(operator, preset="fast")
