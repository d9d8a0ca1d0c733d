"""Coded diffraction patterns."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, to_tensor
from fastecpr._base._findings import Finding
from fastecpr._data._checks import Centred, Checked
from fastecpr._data._contrast import wrong_power
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._refinement import refine_detector
from fastecpr._driver._solve import Calibrating, Session
from fastecpr._experiments._cdp._phase_test import fits_far_better_if_complex
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import Domain, checked_domain, domain_repr, not_real
from fastecpr._physics._fft import fields_of, spectra_of
from fastecpr._physics._model import IlluminatedTransform, Model, Transform, Use
from fastecpr._physics._operator import checked_size, checked_support
from fastecpr._physics._propagators import FarField
from fastecpr._physics._spectrum import (
    Place,
    convolve,
    opposite,
)
from fastecpr.kernels._interface import Kernels

# A pixel that gets less than this share of the mean light is unlit.
_DIMMEST = 1e-3
# A correlation counts at this many standard deviations.
_SIGNIFICANT = 7.0


def _are_phases(codes: Tensor) -> bool:
    reach = float(codes.abs().max())
    if 1.74 < reach <= 2.5 or reach > 2 * math.pi + 0.01:
        raise ValueError(
            f"real codes that reach {reach:.3g} could be phases or transmissions; say which with "
            "phases=True (radians) or False, or on the command line --phases or --no-phases"
        )
    return reach > 2.5


class CDP(Model, Centred, Checked, Calibrating):
    """Coded diffraction patterns: A x = fft2(codes * x, norm="ortho") / sqrt(K).

    Args:
        codes: (K, H, W), complex or real. Codes that are not of unit modulus, such as binary or
            octanary ones, work if every pixel of the support is lit by at least one.
        support: booleans (H, W), true where the object may be.
        phases: whether real codes are phases in radians. By default they are if they reach
            beyond 2.5, and are transmissions if they stay within sqrt(3).
        domain: "nonnegative" for a real image, or "complex".
    """

    def __init__(
        self,
        codes: Array,
        support: Array | None = None,
        *,
        phases: bool | None = None,
        domain: Domain = "nonnegative",
    ) -> None:
        self.domain = checked_domain(domain)
        given = to_tensor(codes, "codes")
        if given.ndim != 3 or given.numel() == 0:
            raise ValueError(f"codes must have shape (K, H, W), not {tuple(given.shape)}")
        tensor = given.to("cpu", torch.complex128, copy=True).contiguous()
        if not tensor.isfinite().all():
            raise ValueError("codes hold NaN or infinity; replace them")
        if given.is_complex() and phases:
            raise ValueError("complex codes cannot be phases; leave out phases")
        if not given.is_complex() and (_are_phases(tensor.real) if phases is None else phases):
            tensor = torch.exp(1j * tensor)
        self._codes = tensor
        self.shape = tensor.shape[1], tensor.shape[2]
        self.measurement_shape = tuple(tensor.shape)
        if support is not None:
            self.support_mask = checked_support(support, self.shape)

        power = tensor.abs().square().mean(0)
        inside = (
            torch.ones_like(power, dtype=torch.bool)
            if self.support_mask is None
            else self.support_mask
        )
        typical = float(power[inside].mean())
        if unlit := int((power[inside] <= _DIMMEST * typical).sum()):
            raise ValueError(
                f"these codes leave {unlit} pixels unlit, so A cannot be made orthogonal; add "
                "codes, or give a support without those pixels"
            )
        self.gain = math.sqrt(typical)
        self._power = torch.where(inside, power, typical)
        # The patterns of a constant image, as a unit vector of zero mean.
        flat = torch.fft.fft2(tensor * inside).abs()
        flat -= flat.mean()
        self._flat_response: Tensor = (flat / flat.norm().clamp(min=1e-300)).float()

    @classmethod
    def random(
        cls, shape: Sequence[int], count: int = 4, seed: int = 0, *, domain: Domain = "nonnegative"
    ) -> CDP:
        """`count` codes with phases drawn uniformly, as in the paper."""
        size = count, *checked_size(shape, "shape")
        generator = torch.Generator().manual_seed(seed)
        turns = torch.rand(size, generator=generator, dtype=torch.float64, device="cpu")
        return cls(torch.exp(2j * math.pi * turns), domain=domain)

    @property
    def codes(self) -> Array:
        """A copy of the codes, as a NumPy array."""
        return self._codes.numpy().copy()

    def __repr__(self) -> str:
        return f"CDP(<codes of shape {self.measurement_shape}>{domain_repr(self.domain)})"

    def apply(self, image: Tensor) -> Tensor:
        scaled = image * math.sqrt(1 / len(self._codes))
        return spectra_of(self._codes.to(image) * scaled[..., None, :, :], self.shape)

    def apply_adjoint(self, z: Tensor) -> Tensor:
        fields = fields_of(z, self.shape)
        return (self._codes.to(z).conj() * fields).sum(-3) * math.sqrt(1 / len(self._codes))

    def gram_diagonal(self) -> Tensor:
        return self._power

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        return IlluminatedTransform(self, self._codes, FarField(self.shape), images, kernels)

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        return settings.stages.cdp

    def find_center(self, y: Tensor) -> Place:
        """A non-negative image is partly constant, so its patterns resemble a constant's."""
        expected = self._flat_response.to(y.device)
        readings = y.clamp(min=0).sum(0)
        # The response has zero mean, so only the variation of the readings counts.
        threshold = _SIGNIFICANT * float(readings.std())
        if torch.dot(readings.flatten(), expected.flatten()) > threshold:
            return 0, 0
        correlation = convolve(readings, opposite(expected))
        row, column = divmod(int(correlation.argmax()), y.shape[-1])
        # A complex image's own tilt moves its patterns too, so only the middle is believed of it.
        near_middle = all(
            abs(at / n - 0.5) < 1 / 8 for at, n in zip((row, column), self.shape, strict=True)
        )
        shown = correlation[row, column] > threshold and (near_middle or self.domain != "complex")
        return (row, column) if shown else (0, 0)

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[Finding]:
        # The speckle is the same everywhere, so a part is enough.
        return wrong_power(y, y[0, 0, :64, :64], 16)

    def after_solve(self, outcome: Outcome, session: Session) -> Outcome:
        outcome = refine_detector(outcome, session)
        # Noise that was fitted would absorb the misfit, so `converged` then shows little.
        is_open = outcome.noise_is_fitted or not outcome.converged
        y, is_plain = outcome.frame.source.y, session.problem.channel is None
        if (
            is_open
            and is_plain
            and fits_far_better_if_complex(self, y, outcome.image, outcome.residual)
        ):
            return outcome.with_findings([not_real("a complex image fits far better")])
        return outcome
