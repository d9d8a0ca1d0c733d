"""Undo what Fourier amplitudes cannot see: the twin image, a shift and a global phase."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._physics._fft import spectra_of
from fastecpr._physics._spectrum import frequencies, last_axes, outer_product

# Each round looks at this many shifts on either side, which then become that much finer.
_FINER = 8
_ROUNDS = 2


def peak_of(values: Tensor) -> list[int]:
    """The index of the greatest."""
    return [int(at) for at in np.unravel_index(int(values.argmax()), values.shape)]


def align_real(image: Tensor, target: Tensor) -> Tensor:
    """The half turn and circular shift of `image` (channels, ...) that is nearest `target`."""
    axes = last_axes(image.ndim - 1)
    candidates = torch.stack([image, image.flip(axes)])
    # Without the means, whose product is the same for every shift and would swamp float32.
    spectra, aim = (torch.fft.rfftn(x - x.mean(axes, True), dim=axes) for x in (candidates, target))
    turn, *shift = peak_of(torch.fft.irfftn((aim * spectra.conj()).sum(1), image.shape[1:]))
    return candidates[turn].roll(shift, axes)


def _waves(side: int, shifts: Tensor) -> Tensor:
    angles = shifts[:, None] * frequencies(side, shifts) * (-2 * math.pi / side)
    return torch.complex(angles.cos(), angles.sin())


def registered(z: Tensor, target: Tensor, whole_pixels: bool = False, twins: bool = True) -> Tensor:
    """The spectrum z (channels, ...) of the image's form that is nearest `target`'s."""
    sides = z.shape[1:]
    candidates = torch.stack([z, z.conj()]) if twins else z[None]
    products = (candidates * target.conj()).sum(1)
    correlation = power(spectra_of(products, sides))
    twin, *place = peak_of(correlation)
    shift = correlation.new_tensor(place)
    steps = torch.arange(-_FINER, _FINER + 1, device=z.device).to(shift)
    for _ in range(0 if whole_pixels else _ROUNDS):
        steps, near = steps / _FINER, products[twin]
        for side, by in zip(sides, shift, strict=True):
            near = torch.tensordot(near, _waves(side, by + steps), ([0], [1]))
        shift = shift + steps[peak_of(near.abs())]
    moves = (_waves(side, by[None])[0] for side, by in zip(sides, shift, strict=True))
    moved = candidates[twin] * outer_product(moves)
    return moved * torch.exp(-1j * (moved * target.conj()).sum().angle())


def align_finely(image: Tensor, target: Tensor, whole_pixels: bool = False) -> Tensor:
    """As `align_real`, for a complex image too, and by parts of a pixel."""
    axes = last_axes(image.ndim - 1)
    z, aim = (torch.fft.fftn(x, dim=axes) for x in (image, target))
    moved: Tensor = torch.fft.ifftn(registered(z, aim, whole_pixels), dim=axes)
    return moved if image.is_complex() else moved.real
