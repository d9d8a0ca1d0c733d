"""What values an image may take, and how the solver holds it: as real planes."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, to_real, to_tensor

Domain = Literal["nonnegative", "complex"]

NOT_REAL = "the model of a real, non-negative object does not fit"
TRY_COMPLEX = 'try domain="complex" (--domain complex)'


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


def to_planes(image: Tensor) -> Tensor:
    """A complex image (..., 1, H, W) as its real and imaginary part; a real one as it is."""
    return torch.cat([image.real, image.imag], -3) if image.is_complex() else image


def from_planes(planes: Tensor, domain: Domain) -> Tensor:
    """The reverse of `to_planes`."""
    return torch.complex(*planes.split(1, -3)) if domain == "complex" else planes


def with_phase_of(image: Tensor, target: Tensor | None = None) -> Tensor:
    """A complex image, turned by the global phase that brings it nearest `target`.

    Without one, the sum of |x| x becomes real and positive. That is the rule for results.
    """
    overlap = (image * (image.abs() if target is None else target.conj())).sum()
    return image * torch.exp(-1j * overlap.angle())
