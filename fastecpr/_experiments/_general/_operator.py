"""A user's own operator, from two functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, to_real, to_tensor
from fastecpr._physics._domain import Domain, checked_domain, domain_repr
from fastecpr._physics._operator import Operator, checked_size, checked_support


class LinearOperator(Operator):
    """Any A, from two functions of torch tensors that leave leading axes alone.

    The Solver tests that A is linear and that `adjoint` is right. A^H A may be anything.

    Args:
        shape: the image's height and width.
        forward: float32 images (..., H, W) to A x, real or complex, of any shape.
        adjoint: the reverse, by A^H. Only the real part of what it returns is used.
        support: booleans (H, W), true where the object may be.
        device: where the two functions expect their tensors.
        domain: "nonnegative", or "complex", for which `forward` gets complex64 images and all of
            what `adjoint` returns is used.
        gram_diagonal: (H, W): the diagonal of A^H A, which is otherwise estimated.
    """

    _diagonal: Tensor | None = None

    def __init__(
        self,
        shape: Sequence[int],
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        support: Array | None = None,
        *,
        device: str | torch.device = "cpu",
        domain: Domain = "nonnegative",
        gram_diagonal: Array | None = None,
    ) -> None:
        self.shape = checked_size(shape, "shape")
        self.domain = checked_domain(domain)
        self._device = torch.device(device)
        self._functions = forward, adjoint
        z = self.apply(torch.zeros(1, 1, *self.shape, device="cpu"))
        if z.ndim < 3 or z.shape[:2] != (1, 1):
            raise ValueError(
                f"forward made {tuple(z.shape)} of {(1, 1, *self.shape)}; it must leave the "
                "leading axes alone"
            )
        if self.domain == "complex" and not z.is_complex():
            raise ValueError(
                "forward made a real array of a complex image; it must keep both parts"
            )
        self.measurement_shape = tuple(z.shape[2:])
        self.keeps_real = not z.is_complex()
        if (back := tuple(self.apply_adjoint(z).shape)) != (1, 1, *self.shape):
            raise ValueError(f"adjoint made {back} of {tuple(z.shape)}; it must undo the shape")
        if support is not None:
            self.support_mask = checked_support(support, self.shape)
        if gram_diagonal is not None:
            self._diagonal = to_real(gram_diagonal, "gram_diagonal").to("cpu", copy=True)

    def __repr__(self) -> str:
        return f"LinearOperator({self.shape} -> {self.measurement_shape}{domain_repr(self.domain)})"

    def _call(self, function: Callable[[Tensor], Tensor], tensor: Tensor, real: bool) -> Tensor:
        given = tensor.real.float() if real else tensor.to(torch.complex64)
        result = to_tensor(function(given.to(self._device)), "what the operator returns")
        return result.to(tensor.device, torch.complex64 if result.is_complex() else torch.float32)

    def apply(self, image: Tensor) -> Tensor:
        if self.domain == "complex":
            return self._call(self._functions[0], image, real=False)
        if image.is_complex() and image.imag.any():
            return self.apply(image.real) + 1j * self.apply(image.imag)
        return self._call(self._functions[0], image, real=True)

    def apply_adjoint(self, z: Tensor) -> Tensor:
        return self._call(self._functions[1], z, self.keeps_real)

    def gram_diagonal(self) -> Tensor:
        return super().gram_diagonal() if self._diagonal is None else self._diagonal
