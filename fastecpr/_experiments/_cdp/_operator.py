"""Coded diffraction patterns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from fastecpr._base._arrays import Array, power, to_tensor
from fastecpr._experiments._cdp._inspection import inspected
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import Domain, checked_domain, domain_repr
from fastecpr._physics._fft import fields_of, spectra_of
from fastecpr._physics._model import IlluminatedTransform, Model, Transform, Use
from fastecpr._physics._operator import checked_size, checked_support
from fastecpr._physics._optics import one_number
from fastecpr._physics._propagators import FarField
from fastecpr._physics._spectrum import resized
from fastecpr.kernels._interface import Kernels

# A pixel that gets less than this share of the mean light is unlit.
_DIMMEST = 1e-3
# For each operator's codes, their form in the precision and on the device that was used last.
_converted = WeakTensorKeyDictionary()


def _are_phases(codes: Tensor) -> bool:
    reach = float(codes.abs().max())
    if 1.74 < reach <= 2.5 or reach > 2 * math.pi + 0.01:
        raise ValueError(
            f"real codes that reach {reach:.3g} could be phases or transmissions; say which with "
            "phases=True (radians) or False, or on the command line --phases or --no-phases"
        )
    return reach > 2.5


def _on_pixels(codes: Tensor, shape: Sequence[int]) -> Tensor:
    """Return codes in the image's pixels, from those in the modulator's."""
    for axis, side in enumerate(checked_size(shape, "shape"), 1):
        if side % codes.shape[axis]:
            raise ValueError(
                f"the image's {side} pixels are no whole multiple of the codes' "
                f"{codes.shape[axis]}; give such a shape, or codes in the image's pixels"
            )
        codes = codes.repeat_interleave(side // codes.shape[axis], axis)
    return codes


class CodedTransform(IlluminatedTransform):
    """z is the whole pattern, in which what lies beside the camera is a gap."""

    def __init__(self, operator: CDP, images: Tensor, kernels: Kernels, use: Use) -> None:
        super().__init__(operator, operator._codes, FarField(operator.period), images, kernels)
        self._operator = operator
        if use.off_center:
            self._inverse_codes = self._inverse_codes.clone()
        lines = (torch.arange(side).to(images) / side - 0.5 for side in operator.shape)
        self._lines = torch.stack(torch.meshgrid(*lines, indexing="ij"))

    def load(self, parameters: Sequence[Any]) -> None:
        found = parameters[0].operator if parameters[0] else self._operator
        if found._codes is not self._given:
            self._given, self._light = found._codes, found.gram_diagonal() / found.gain**2

    def as_row(self, y: Tensor, merge_power: int) -> tuple[Tensor, int]:
        if self._operator._period is not None:
            whole, is_seen = (resized(x, self._operator.period) for x in (y, torch.ones_like(y)))
            y = whole + (is_seen - 1)
        return y.flatten(), 1

    def inspect(self, image: Tensor, y: Tensor, variance: Tensor) -> tuple[Tensor, Tensor] | None:
        operator = self._operator
        if operator._period is not None or operator.domain == "complex":
            return None
        patterns = y.view(len(y), -1, *operator.pattern_shape)
        return inspected(self, image, patterns, variance, self._lines)


class CDP(Model):
    """Coded diffraction patterns: A x = fft2(codes * x, norm="ortho") / sqrt(K).

    Args:
        codes: (K, H, W), complex or real. Codes that are not of unit modulus, such as binary or
            octanary ones, work if every pixel of the support is lit by at least one.
        support: booleans (H, W), true where the object may be.
        phases: whether real codes are phases in radians. By default they are if they reach
            beyond 2.5, and are transmissions if they stay within sqrt(3).
        domain: "nonnegative" for a real image, or "complex".
        shape: the image's, if each pixel of the codes covers a whole block of its pixels.
        oversampling: the sides of the whole pattern, over those of the image.
        detector_shape: the camera's, if it sees only the middle of that pattern.

    A solve finds the modulator's phase response and its unmodulated share, each pattern's gain,
    and the camera's offset and blur.
    """

    has_center = True
    # The whole pattern's sides, where they are not the camera's.
    _period: tuple[int, ...] | None = None

    def __init__(
        self,
        codes: Array,
        support: Array | None = None,
        *,
        phases: bool | None = None,
        domain: Domain = "nonnegative",
        shape: Sequence[int] | None = None,
        oversampling: float = 1,
        detector_shape: Sequence[int] | None = None,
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
        self._codes = tensor = tensor if shape is None else _on_pixels(tensor, shape)
        self.shape = tensor.shape[1], tensor.shape[2]
        if (factor := one_number(oversampling, "oversampling")) < 1:
            raise ValueError(f"oversampling must be 1 or more, not {oversampling!r}")
        seen = period = tuple(round(factor * side) for side in self.shape)
        if detector_shape is not None:
            seen = checked_size(detector_shape, "detector_shape")
        if any(part > whole for part, whole in zip(seen, period, strict=True)):
            raise ValueError(
                f"the camera's {seen} pixels are more than the pattern's {period}; give the "
                "image's shape, or the oversampling"
            )
        self.measurement_shape = len(tensor), *seen
        if seen != period:
            self._period = period
        if support is not None:
            self.support_mask = checked_support(support, self.shape)

        lit = tensor.abs().square().mean(0)
        inside = (
            torch.ones_like(lit, dtype=torch.bool)
            if self.support_mask is None
            else self.support_mask
        )
        typical = float(lit[inside].mean())
        if unlit := int((lit[inside] <= _DIMMEST * typical).sum()):
            raise ValueError(
                f"these codes leave {unlit} pixels unlit, so A cannot be made orthogonal; add "
                "codes, or give a support without those pixels"
            )
        self.gain = math.sqrt(typical)
        self._power = torch.where(inside, lit, typical)
        # The patterns of a constant image, as a unit vector of zero mean.
        flat = resized(torch.fft.fft2(tensor * inside, period).abs(), seen)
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

    @property
    def period(self) -> tuple[int, ...]:
        return self._period or self.pattern_shape

    def __repr__(self) -> str:
        return f"CDP(<codes of shape {tuple(self._codes.shape)}>{domain_repr(self.domain)})"

    def apply(self, image: Tensor) -> Tensor:
        z = spectra_of(self._scaled_codes(image) * image[..., None, :, :], self.period)
        return z if self._period is None else resized(z, self.pattern_shape)

    def apply_adjoint(self, z: Tensor) -> Tensor:
        z = z if self._period is None else resized(z, self.period)
        fields = fields_of(z, self.period, self.shape)
        return (self._scaled_codes(z).conj() * fields).sum(-3)

    def _scaled_codes(self, like: Tensor) -> Tensor:
        """Return the codes over the root of their number. They are kept, to save a pass."""
        kind = like.dtype.to_complex(), like.device
        kept: Tensor | None = _converted.get(self._codes)
        if kept is None or (kept.dtype, kept.device) != kind:
            with torch.inference_mode(False):
                kept = (self._codes * len(self._codes) ** -0.5).to(like.device, kind[0])
            _converted[self._codes] = kept
        return kept

    def recoded(self, codes: Tensor) -> Self:
        """Return the operator with other codes of about the same power."""
        lit = power(codes).mean(0).clamp(min=_DIMMEST * self.gain**2)
        lit = lit if self.support_mask is None else lit.where(self.support_mask, self.gain**2)
        return self._with(_codes=codes, _power=lit)

    def with_codes(self, codes: Tensor) -> Self:
        if not isinstance(codes, Tensor) or codes.shape != self._codes.shape:
            raise ValueError(f"codes must be a tensor of shape {tuple(self._codes.shape)}")
        return self.recoded(codes.to(self._codes))

    def gram_diagonal(self) -> Tensor:
        return self._power

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        return CodedTransform(self, images, kernels, use)

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        return settings.stages.cdp
