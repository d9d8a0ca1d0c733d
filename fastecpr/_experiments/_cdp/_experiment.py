"""How coded patterns are loaded, screened, refitted and judged."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._base._findings import Finding
from fastecpr._course._course import Course
from fastecpr._course._detector import Refitted
from fastecpr._course._fit import Fit
from fastecpr._data._parameters import background, center, flux
from fastecpr._data._readout import wrong_power
from fastecpr._experiments._cdp._operator import CDP
from fastecpr._files._setting import FAR_FIELD_OPTIONS, Loader, Setting
from fastecpr._physics._domain import not_real
from fastecpr._physics._model import Model
from fastecpr._physics._spectrum import Place, convolve, opposite

# A correlation counts at this many standard deviations.
_SIGNIFICANT = 7.0
_SMALL_MISFIT = 0.2
_COMPLEX_PROJECTIONS = 20


class CodedPatterns(Refitted):
    operator: CDP
    parameters = center, flux, background

    def find_center(self, y: Tensor) -> Place:
        """A non-negative image is partly constant, so its patterns resemble a constant's."""
        expected = self.operator.flat_response.to(y.device)
        readings = y.clamp(min=0).sum(0)
        # The response has zero mean, so only the variation of the readings counts.
        threshold = _SIGNIFICANT * float(readings.std())
        if torch.dot(readings.flatten(), expected.flatten()) > threshold:
            return 0, 0
        correlation = convolve(readings, opposite(expected))
        row, column = divmod(int(correlation.argmax()), y.shape[-1])
        # A complex image's own tilt moves its patterns too, so only the middle is believed of it.
        near_middle = all(
            abs(at / n - 0.5) < 1 / 8 for at, n in zip((row, column), y.shape[-2:], strict=True)
        )
        shown = correlation[row, column] > threshold and (
            near_middle or self.operator.domain != "complex"
        )
        return (row, column) if shown else (0, 0)

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[Finding]:
        # The speckle is the same everywhere, so a part is enough.
        return wrong_power(y, y[0, 0, :64, :64], 16)

    def finished(self, fit: Fit, course: Course) -> Fit:
        # Noise that was fitted would absorb the misfit, so `converged` then shows little.
        is_open = (fit.noise_is_fitted or not fit.converged) and course.problem.channel is None
        if is_open and _fits_far_better_if_complex(
            self.operator, fit.frame.source.y, fit.image, fit.residual
        ):
            return fit.with_findings([not_real("a complex image fits far better")])
        return fit


def _fits_far_better_if_complex(operator: Model, y: Tensor, image: Tensor, residual: float) -> bool:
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


def _build(setting: Setting) -> CDP:
    codes, support = setting.known.codes, setting.support
    assert codes is not None
    if isinstance(support, str):
        raise ValueError("--support auto is for OSF; CDP needs no support")
    if setting.flags(FAR_FIELD_OPTIONS):
        raise ValueError("the geometry is for OSF; with --codes, leave it out")
    if codes.shape != setting.detector:
        raise ValueError(f"the codes have shape {codes.shape}, and a frame {setting.detector}")
    return CDP(codes, support, phases=setting.options.get("phases"), domain=setting.domain)


CODED = Loader(
    "far-field patterns",
    "no --distance and no --positions",
    ("codes", "shape", "support"),
    lambda setting: setting.known.codes is not None,
    _build,
)
