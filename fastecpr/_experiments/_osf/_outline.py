"""Supports around images."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._physics._spectrum import blur, frequencies, last_axes

# A finished image ends where its blurred modulus falls to this share of its peak.
_FAINTEST = 0.03
_ABOVE_NOISE = 6
# An unfinished one is placed by its pixels above this share.
_BODY = 0.1


def _grown_along(supports: Tensor, axis: int) -> Tensor:
    grown, inner = supports.clone(), supports.shape[axis] - 1
    for first in (0, 1):
        grown.narrow(axis, first, inner).logical_or_(supports.narrow(axis, 1 - first, inner))
    return grown


def widened(supports: Tensor, pixels: int, axes: int) -> Tensor:
    """Booleans, grown by about so many pixels in every direction of their last axes."""
    for step in range(pixels):
        # Crosses and squares in turn make an octagon.
        if step % 2:
            supports = functools.reduce(_grown_along, last_axes(axes), supports)
        else:
            supports = torch.stack([_grown_along(supports, axis) for axis in last_axes(axes)]).any(
                0
            )
    return supports


def smooth_modulus(image: Tensor) -> Tensor:
    """That of the planes of one image, slightly blurred."""
    return blur(image.square().sum(0).sqrt(), 0.7, (1,) * (image.ndim - 1))


def outline(image: Tensor, room: int = 2, noise_sd: float = math.inf, ghosts: float = 0) -> Tensor:
    """A support around the object in the planes of `image`, with `room` pixels to spare.

    Where the noise is known, fainter parts that stand well above it are kept too. Those under
    the share `ghosts` of the peak never are.
    """
    smooth = smooth_modulus(image)
    peak = float(smooth.max())
    level = min(_FAINTEST * peak, max(_ABOVE_NOISE * noise_sd, _FAINTEST * peak / 10))
    level = max(level, ghosts * peak)
    # Written so that an image of NaN has a full support, and not an empty one.
    return widened(~(smooth < level), room, smooth.ndim)


def body_area(fields: Tensor) -> Tensor:
    """How many pixels of each field (patterns, starts, ...) stand out from its ground."""
    heights = modulus(fields).flatten(2)
    typical = heights.square().sum(2, True) / heights.sum(2, True).clamp(min=1e-30)
    return (heights > _BODY * typical).sum(2).clamp(min=1).to(heights)


def shadows(inside: Tensor) -> list[Tensor]:
    """For each axis of a support, which places along it the support reaches."""
    return [inside.movedim(axis, 0).flatten(1).any(1) for axis in range(inside.ndim)]


def centring_shift(field: Tensor, size: Sequence[int]) -> list[int]:
    """The circular shift that puts the object in `field` in the middle of its corner of `size`."""
    heights = modulus(field)
    shift = []
    for side, shadow in zip(size, shadows(~(heights < _BODY * heights.max()).cpu()), strict=True):
        used = np.flatnonzero(shadow)
        following = np.roll(used, -1)
        gaps = (following - used - 1) % len(shadow)
        extent = len(shadow) - gaps.max()
        shift.append(int((side - extent) // 2 - following[gaps.argmax()]))
    return shift


def _moves(spectra: Tensor, shift: Tensor | float) -> Tensor:
    """The factors that move their images along the last axis."""
    side = spectra.shape[-1]
    return torch.exp(frequencies(side, spectra) * shift * (-2j * math.pi / side))


def onto_grid(fields: Tensor, guides: Tensor) -> Tensor:
    """Periodic fields (patterns, starts, ...), each moved to where its guide's edges ring least.

    Only an object with detail as fine as the pixels has such a place, but it then matters much.
    """
    moved: Tensor = torch.fft.fftn(fields, fields.shape[2:])
    third = torch.exp(2j * math.pi * torch.arange(3, device=fields.device) / 3)
    for axis in range(2, fields.ndim):
        lines = torch.fft.fft(guides.movedim(axis, -1).flatten(2, -2))
        shifted = (torch.fft.ifft(lines * _moves(lines, step / 3)) for step in range(3))
        # The roughness is nearly a cosine of the shift, so three samples give its least.
        samples = torch.stack([modulus(each.diff()).sum((2, 3)) for each in shifted], -1)
        shift = (-(samples * third).sum(-1)).angle() / (2 * math.pi)
        along = moved.movedim(axis, -1)
        along *= _moves(along, shift.view(*shift.shape, *[1] * (fields.ndim - 2)))
    moved = torch.fft.ifftn(moved, fields.shape[2:])
    return moved if fields.is_complex() else moved.real
