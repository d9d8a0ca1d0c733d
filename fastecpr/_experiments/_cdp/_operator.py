"""Coded diffraction patterns."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, to_tensor
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import Domain, checked_domain, domain_repr
from fastecpr._physics._fft import fields_of, spectra_of
from fastecpr._physics._model import IlluminatedTransform, Model, Transform, Use
from fastecpr._physics._operator import checked_size, checked_support
from fastecpr._physics._propagators import FarField
from fastecpr.kernels._interface import Kernels

# A pixel that gets less than this share of the mean light is unlit.
_DIMMEST = 1e-3


def _are_phases(codes: Tensor) -> bool:
    reach = float(codes.abs().max())
    if 1.74 < reach <= 2.5 or reach > 2 * math.pi + 0.01:
        raise ValueError(
            f"real codes that reach {reach:.3g} could be phases or transmissions; say which with "
            "phases=True (radians) or False, or on the command line --phases or --no-phases"
        )
    return reach > 2.5


class CDP(Model):
    """Coded diffraction patterns: A x = fft2(codes * x, norm="ortho") / sqrt(K).

    Args:
        codes: (K, H, W), complex or real. Codes that are not of unit modulus, such as binary or
            octanary ones, work if every pixel of the support is lit by at least one.
        support: booleans (H, W), true where the object may be.
        phases: whether real codes are phases in radians. By default they are if they reach
            beyond 2.5, and are transmissions if they stay within sqrt(3).
        domain: "nonnegative" for a real image, or "complex".
    """

    has_center = True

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

    @property
    def flat_response(self) -> Tensor:
        return self._flat_response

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
