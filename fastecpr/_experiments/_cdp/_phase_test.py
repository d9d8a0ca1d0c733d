"""Whether an image that was taken to be real has a phase."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._physics._model import Model

_SMALL_MISFIT = 0.2
_COMPLEX_PROJECTIONS = 20


def fits_far_better_if_complex(operator: Model, y: Tensor, image: Tensor, residual: float) -> bool:
    """There is no symmetry to check, so see whether a complex image fits better than chance."""
    count = int((y >= 0).sum())
    unknowns = image.numel()
    if operator.domain == "complex" or count < 2.5 * unknowns or residual < 1e-3:
        return False
    if _misfit_is_like_noise(operator, y, image):
        return False
    # A real start is a stationary point for real codes, so tilt it.
    slope = torch.linspace(-1, 1, image.shape[-1], dtype=y.dtype, device=y.device)
    tilt = torch.exp(0.3j * slope)
    by_chance = math.sqrt((count - 2 * unknowns) / (count - unknowns))
    bar = _projected_misfit(operator, y, image * tilt, real=False) / (0.5 * by_chance)
    # A solve that was stopped early, or had a poor denoiser, is not the best real fit.
    return bar < residual and bar < _projected_misfit(operator, y, image.to(tilt), real=True)


def _misfit_is_like_noise(operator: Model, y: Tensor, image: Tensor) -> bool:
    """Whether it is small, and gradients the imaginary part about as much as chance does."""
    z = operator.apply((image / operator.gain).to(torch.complex64))
    amplitude = modulus(z)
    errors = torch.where(y >= 0, y - amplitude, 0)
    gradient = operator.apply_adjoint(z * (errors / (amplitude + 1e-12))).imag / operator.gain
    misfit = float(errors.square().sum())
    chance = misfit * image.numel() / (2 * y.numel())
    is_small = misfit < _SMALL_MISFIT**2 * float(amplitude.square().sum())
    return is_small and 0.5 * chance < float(gradient.square().sum()) < 1.3 * chance


def _projected_misfit(operator: Model, y: Tensor, x: Tensor, real: bool) -> float:
    """The RMS residual after some alternating projections from `x`."""
    measured = y >= 0
    power = operator.gram_diagonal().to(y) / operator.gain
    for _ in range(_COMPLEX_PROJECTIONS):
        z = operator.apply(x) / operator.gain
        amplitude = modulus(z)
        x = operator.apply_adjoint(z * torch.where(measured, y / (amplitude + 1e-12), 1)) / power
        x = x.real.clamp(min=0).to(x) if real else x
    return math.sqrt(torch.where(measured, amplitude - y, 0).square().sum() / measured.sum())
