"""Readings that are only lower bounds, held among the others as the kernels expect them."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr.kernels.layout import BOUND


def as_bounds(levels: Tensor) -> Tensor:
    """Entries of y that say only that |z| exceeds these levels. Like gaps, they are negative."""
    return -BOUND - levels


def is_bound(y: Tensor) -> Tensor:
    return y < -BOUND


def levels(y: Tensor) -> Tensor:
    """The readings and the bounds, and 0 in the gaps."""
    return torch.maximum(y, -BOUND - y).clamp_(min=0)


def rescaled(y: Tensor, factor: Tensor | float) -> Tensor:
    """Readings and bounds times a positive factor; gaps stay gaps."""
    scaled = levels(y) * factor
    return torch.where(y >= 0, scaled, torch.where(is_bound(y), as_bounds(scaled), -1))
