"""Real and complex images, the planes that hold them, and a complex one's phase."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, modulus, to_real, to_tensor
from fastecpr._base._findings import Finding

Domain = Literal["nonnegative", "complex"]

TRY_COMPLEX = 'try domain="complex" (--domain complex)'


def not_real(sign: str, otherwise: str = "", remedy: str = TRY_COMPLEX) -> Finding:
    """For a `sign` that the object has a phase, which may `otherwise` have another cause."""
    evidence = f"{sign}, so the model of a real, non-negative object does not fit{otherwise}"
    return Finding("not-real", "doubt", evidence, remedy)


def checked_domain(domain: object) -> Domain:
    """`domain`, if it is one."""
    if domain == "nonnegative":
        return "nonnegative"
    if domain == "complex":
        return "complex"
    raise ValueError(f'domain must be "nonnegative" or "complex", not {domain!r}')


def to_image(array: Array, name: str, domain: Domain) -> Tensor:
    """A user's image as a floating-point tensor of the domain's kind."""
    tensor = to_tensor(array, name)
    if not tensor.is_complex():
        tensor = to_real(tensor, name)
        return tensor.to(tensor.dtype.to_complex()) if domain == "complex" else tensor
    if domain != "complex":
        raise TypeError(
            f'{name} is complex, but must be real; give the operator domain="complex", or pass '
            f"abs({name})"
        )
    return tensor


def to_planes(image: Tensor, axes: int = 2) -> Tensor:
    """A complex image (..., 1, *shape) as its real and imaginary part; a real one as it is."""
    return torch.cat([image.real, image.imag], -1 - axes) if image.is_complex() else image


def from_planes(planes: Tensor, domain: Domain, axes: int = 2) -> Tensor:
    """The reverse of `to_planes`."""
    return torch.complex(*planes.split(1, -1 - axes)) if domain == "complex" else planes


def with_phase_of(image: Tensor, target: Tensor | None = None) -> Tensor:
    """A complex image, turned by the global phase that brings it nearest `target`.

    Without one, the sum of |x| x becomes real and positive. That is the rule for results.
    """
    overlap = (image * (modulus(image.resolve_conj()) if target is None else target.conj())).sum()
    return image * torch.exp(-1j * overlap.angle())


def domain_repr(domain: Domain) -> str:
    """The argument as an operator's `repr` shows it."""
    return ', domain="complex"' * (domain == "complex")
