"""Supports around images."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import modulus
from fastecpr._physics._spectrum import blur, frequencies

# A finished image ends where its blurred modulus falls to this share of its peak.
_FAINTEST = 0.03
_ABOVE_NOISE = 6
# An unfinished one is placed by its pixels above this share.
_BODY = 0.1


def widened(supports: Tensor, pixels: int) -> Tensor:
    """Booleans (..., H, W), grown by about so many pixels in every direction."""
    grown = supports.float().reshape(-1, 1, *supports.shape[-2:])
    for step in range(pixels):
        # Crosses and squares in turn make an octagon.
        if step % 2:
            grown = functional.max_pool2d(grown, 3, 1, 1)
        else:
            across = functional.max_pool2d(grown, (1, 3), 1, (0, 1))
            grown = torch.maximum(functional.max_pool2d(grown, (3, 1), 1, (1, 0)), across)
    return grown.view(supports.shape) > 0


def outline(image: Tensor, room: int = 2, noise_sd: float = math.inf) -> Tensor:
    """A support (H, W) around the object in the planes of `image`, with `room` pixels to spare.

    Where the noise is known, fainter parts that stand well above it are kept too.
    """
    smooth = blur(image.square().sum(0).sqrt(), 0.7)
    peak = float(smooth.max())
    level = min(_FAINTEST * peak, max(_ABOVE_NOISE * noise_sd, _FAINTEST * peak / 10))
    # Written so that an image of NaN has a full support, and not an empty one.
    return widened(~(smooth < level), room)


def body_area(fields: Tensor) -> Tensor:
    """How many pixels of each field (..., H, W) stand out from its ground."""
    heights = fields.abs()
    typical = heights.square().sum((-2, -1), True) / heights.sum((-2, -1), True).clamp(min=1e-30)
    return (heights > _BODY * typical).sum((-2, -1)).clamp(min=1).to(heights)


def centring_shift(field: Tensor, size: Sequence[int]) -> list[int]:
    """The circular shift that puts the object in `field` in the middle of its corner of `size`."""
    heights = field.abs()
    inside = (~(heights < _BODY * heights.max())).cpu().numpy()
    shift = []
    for axis, side in enumerate(size):
        used = np.flatnonzero(inside.any(1 - axis))
        following = np.roll(used, -1)
        gaps = (following - used - 1) % inside.shape[axis]
        extent = inside.shape[axis] - gaps.max()
        shift.append(int((side - extent) // 2 - following[gaps.argmax()]))
    return shift


def onto_grid(fields: Tensor, guides: Tensor) -> Tensor:
    """Periodic fields, each moved by the part of a pixel that makes its guide's edges ring least.

    Only an object with detail as fine as the pixels has such a place, but it then matters much.
    """
    for axis in (-2, -1):
        lines = torch.fft.fft(guides.movedim(axis, -1))
        turns = frequencies(lines.shape[-1], lines) * (-2j * math.pi / lines.shape[-1])

        def roughness(shift: float, lines: Tensor = lines, turns: Tensor = turns) -> Tensor:
            moved = torch.fft.ifft(lines * torch.exp(turns * shift))
            return modulus(moved - moved.roll(1, -1)).sum((-2, -1))

        # It is nearly a cosine of the shift, so three samples give its least.
        third = torch.exp(2j * math.pi * torch.arange(3, device=lines.device) / 3)
        samples = torch.stack([roughness(step / 3) for step in range(3)], -1)
        shift = (-(samples * third).sum(-1)).angle() / (2 * math.pi)
        spectra = torch.fft.fft(fields.movedim(axis, -1))
        moved = torch.fft.ifft(spectra * torch.exp(turns * shift[..., None, None])).movedim(
            -1, axis
        )
        fields = moved if fields.is_complex() else moved.real
    return fields
