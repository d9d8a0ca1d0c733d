"""A flat field: the amplitudes that the detector records under light that should be even."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, rescaled, to_real

# It says nothing where it is below this share of its median.
_DIMMEST = 0.1


def checked_flat(flat: Array, *shapes: tuple[int, ...]) -> Tensor:
    """Over its median, and 0 where it is of no use. It may have any of the `shapes`."""
    values = to_real(flat, "flat").to("cpu", torch.float32)
    if values.shape not in ((), *shapes):
        raise ValueError(
            f"flat has shape {tuple(values.shape)}; give it {shapes[0]}, and average a stack"
        )
    values = values.nan_to_num(0, 0, 0)
    if not (usual := values.median()) > 0:
        raise ValueError("flat is mostly zero or negative; check it, and any dark frame")
    return torch.where(values > _DIMMEST * usual, values / usual, 0)


def flattened(y: Tensor, flat: Tensor) -> Tensor:
    """Readings over a `checked_flat`."""
    flat = flat.to(y)
    return torch.where(flat > 0, rescaled(y, 1 / flat), -1)
