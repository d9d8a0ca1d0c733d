"""A scan is solved on the detector's axes, and shown on those of the stated positions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._data._reduction import Resizing
from fastecpr._physics._spectrum import resampled


def remapped(planes: Tensor, matrix: Tensor, shape: Sequence[int]) -> Tensor:
    """Real planes (..., H, W) of `shape`, in which a step from the middle is `matrix` times it."""
    sides = matrix.new_tensor(planes.shape[-2:])
    steps = torch.cartesian_prod(*(torch.arange(n, device="cpu") - n // 2 for n in shape))
    places = steps.to(matrix) @ matrix.T + sides // 2
    grid = ((2 * places + 1) / sides - 1).flip(-1).view(1, *shape, 2).to(planes)
    if not torch.equal(matrix, matrix.round()):
        # Cubic interpolation blurs fine detail, unless that is first made coarse.
        planes = 2 * resampled(planes, [2 * side for side in planes.shape[-2:]])
    flat = planes.reshape(1, -1, *planes.shape[-2:])
    moved = functional.grid_sample(flat, grid, "bicubic", "border", align_corners=False)
    return moved.view(*planes.shape[:-2], *shape)


@dataclass(frozen=True)
class Restaged(Resizing):
    """The true positions are `stage` times the stated ones."""

    stage: Tensor

    def enlarge(self, planes: Tensor) -> Tensor:
        return remapped(planes, self.stage, self.stated.shape)

    def enlarge_support(self, support: Tensor) -> Tensor:
        return self.enlarge(support.float()) > 0.5


def in_words(stage: Tensor) -> str:
    """What the matrix does."""
    left, stretches, right = torch.linalg.svd(stage)
    (a, b), (c, d) = (left @ right).tolist()
    parts = []
    if a * d - b * c < 0:
        angle = round(math.degrees(math.atan2(c, a)), 1)
        named = {0.0: "its columns", 180.0: "its rows", 90.0: ""}.get(abs(angle))
        oblique = f"about a line {angle / 2:g} degrees from the rows' axis"
        parts.append(
            "transposed" if named == "" else f"mirrored {f'in {named}' if named else oblique}"
        )
    elif abs(angle := math.degrees(math.atan2(c, a))) > 0.2:
        parts.append(f"turned by {angle:.1f} degrees")
    most, least = stretches.tolist()
    if most > 1.005 * least:
        parts.append(f"stretched by {least:.3f} to {most:.3f}")
    elif abs(most - 1) > 0.002:
        parts.append(f"scaled by {most:.3f}")
    return " and ".join(parts)
