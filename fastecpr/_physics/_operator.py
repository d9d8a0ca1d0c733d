"""The public interface of a linear map A."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, like, to_mask, to_tensor
from fastecpr._base._pickles import Versioned
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import Domain
from fastecpr._physics._identity import load_version_1
from fastecpr._physics._spectrum import blur

# The relative error that `check` puts down to float32.
ROUNDING = 1e-3
_DIAGONAL_PROBES = 16
# The SD, in pixels, of the blur that quiets an estimate of the diagonal.
_DIAGONAL_BLUR = 3


def checked_size(shape: Sequence[int], name: str, may_be_volume: bool = False) -> tuple[int, ...]:
    """`shape` as a height and a width, or with a depth before them."""
    sides = list(shape) if hasattr(shape, "__len__") else []
    are_sides = all(isinstance(side, Integral) and side > 0 for side in sides)
    if not (are_sides and 2 <= len(sides) <= 2 + may_be_volume):
        volume = " or a volume's three" if may_be_volume else " (only OSF takes volumes)"
        raise ValueError(
            f"{name} must be two positive integers (height, width){volume}, not {shape!r}; "
            "for colour, give the Solver a channel_axis"
        )
    return tuple(map(int, sides))


def checked_lengths(lengths: Any, name: str, axes: int = 2) -> tuple[float, ...]:
    """One length, or one for each axis, as one for each axis."""
    sides = list(lengths) if hasattr(lengths, "__len__") else [lengths] * axes
    are_numbers = all(isinstance(side, Real) for side in sides)
    if len(sides) != axes or not are_numbers or not all(0 < side < math.inf for side in sides):
        counts = "one or two" if axes == 2 else "one or three"
        raise ValueError(f"{name} must be {counts} positive lengths in metres, not {lengths!r}")
    return tuple(map(float, sides))


class Operator(Versioned):
    """A linear map A. Subclass it for your own, as docs/extending.md shows.

    A subclass sets the two shapes, and defines `apply` and `apply_adjoint`. It may also define
    `gram_diagonal` and `stages`.

    Attributes:
        shape: that of one image.
        measurement_shape: that of its measurements.
        domain: "nonnegative" for real images, or "complex".
        pixel_size: the height and width of the image's pixels in metres, if they are known.
    """

    shape: tuple[int, ...]
    measurement_shape: tuple[int, ...]
    domain: Domain = "nonnegative"
    pixel_size: tuple[float, ...] | None = None
    # Booleans of `shape`, true where the object may be; None if it may be anywhere.
    support_mask: Tensor | None = None

    def apply(self, image: Tensor) -> Tensor:
        """A x, for a real or complex tensor (..., H, W) on any device."""
        raise NotImplementedError

    def apply_adjoint(self, z: Tensor) -> Tensor:
        """A^H z, for a complex tensor (..., *measurement_shape)."""
        raise NotImplementedError

    def gram_diagonal(self) -> Tensor:
        """The diagonal of A^H A, as an image: the power with which each pixel is measured.

        By default it is found with random signs, exactly if A^H A is diagonal and else roughly.
        """
        generator = torch.Generator().manual_seed(0)
        estimates: list[Tensor] = []
        for count in range(1, _DIAGONAL_PROBES + 1):
            signs = (
                2.0 * torch.randint(2, (1, 1, *self.shape), generator=generator, device="cpu") - 1
            )
            estimates.append((signs * self.adjoint(self.forward(signs)).real)[0, 0].double())
            if count == 2 and (estimates[0] - estimates[1]).norm() < ROUNDING * estimates[0].norm():
                return estimates[0]
        return blur(torch.stack(estimates).mean(0), _DIAGONAL_BLUR).clamp(min=0)

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        """Those for its amplitudes; by default the preset's general ones."""
        return settings.stages.general

    def forward(self, image: Array) -> Array:
        """A x, for images (..., H, W)."""
        return like(self.apply(as_operand(image, "image", self.shape)), image)

    def adjoint(self, z: Array) -> Array:
        """A^H z, which is complex."""
        return like(self.apply_adjoint(as_operand(z, "z", self.measurement_shape)), z)

    def amplitudes(self, image: Tensor) -> Tensor:
        """What the detector records of an image, without noise."""
        return self.apply(as_operand(image, "image", self.shape)).abs()

    def check(self, *, orthogonal: bool = True) -> None:
        """Test on random images that A is linear, that `adjoint` is A^H, and that A^H A = I.

        Raises:
            ValueError: for the first that fails. The last is skipped if not `orthogonal`, and for
                holograms and scans, which are not meant to be.
        """
        generator = torch.Generator().manual_seed(0)
        options: dict[str, Any] = {"generator": generator, "device": "cpu"}
        kind = torch.complex64 if self.domain == "complex" else torch.float32
        images = torch.randn(2, 2, *self.shape, dtype=kind, **options)
        z = self.forward(images)
        others = torch.randn(z.shape, dtype=z.dtype, **options)
        mixed = self.forward(images[:1, :1] - 2 * images[1:, 1:])[0, 0]
        nonlinear = mixed - z[0, 0] + 2 * z[1, 1]
        there = (z.conj() * others).real.sum()
        back = (images.conj() * self.adjoint(others)).real.sum()
        errors = {
            "forward is not linear, or mixes the leading axes": nonlinear.norm(),
            "adjoint is not the conjugate transpose of forward; check its scale": abs(there - back),
        }
        if orthogonal:
            remedy = "the Solver does not need it to be, so check with orthogonal=False"
            returned = self.adjoint(z) if images.is_complex() else self.adjoint(z).real
            errors[f"A^H A is not I; {remedy}"] = (returned - images).norm()
        for fault, error in errors.items():
            if not error < ROUNDING * z.norm():
                raise ValueError(f"{fault} (relative error {error / z.norm():.2g})")

    _load_version_1 = load_version_1


def as_operand(array: Array, name: str, shape: Sequence[int]) -> Tensor:
    """A complex tensor whose last axes have that shape."""
    tensor = array if isinstance(array, Tensor) else to_tensor(array, name)
    if tuple(tensor.shape[-len(shape) :]) != tuple(shape):
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}; it must end in {shape}")
    return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))


def checked_support(support: Array, shape: tuple[int, ...]) -> Tensor:
    """As booleans on the CPU."""
    inside = to_mask(support, "support").cpu()
    if inside.shape != shape:
        raise ValueError(f"support has shape {tuple(inside.shape)}; give it {shape}")
    if not inside.any():
        raise ValueError("support is empty; it must be true where the object may be")
    return inside


def require_operator(operator: object) -> Operator:
    """Refuse anything else, such as y and the operator passed in each other's place."""
    if not isinstance(operator, Operator):
        raise TypeError(
            "operator must be one of fastecpr's, such as OSF, CDP or LinearOperator, not "
            f"{type(operator).__name__}"
        )
    return operator
