"""Propose how to undo a shift by part of a pixel, which Fourier amplitudes hardly show.

Where an image's outermost row is dim, it fits its frame nearly as well when so moved, and the
search settles there. The move is close to an all-pass filter of first order, which leaves every
amplitude as it was. But it makes edges ring, so the true place is where the slopes are sparsest.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

# The filters (1 + a z) / (1 + a / z) that are tried. Each moves the image by 2a / (1 + a) pixels.
_MOST_A, _STEPS = 0.6, 8
# Moves by whole pixels, which may follow.
_ROLLS = (0, -1, 1)
_PADDING = 16
_MOST_LINES = 64
# Slopes below this share of the mean one are noise.
_FLAT = 0.15
# A filter is proposed if it lowers the roughness by the first share. Failing that, one that raises
# it by less than the second will do, if the light that it spills beyond the frame is below the
# third share of what a filter on the way to it spills.
_LEAST_GAIN, _MOST_LOSS, _MOST_SPILL = 1.5e-3, 0.02, 0.2


def _filters(side: int, like: Tensor) -> Tensor:
    """(2 _STEPS + 1, frequencies); the middle one does nothing."""
    a = torch.arange(-_STEPS, _STEPS + 1, device=like.device).to(like)[:, None] * (_MOST_A / _STEPS)
    angles = 2 * math.pi * torch.fft.rfftfreq(side, dtype=like.dtype, device=like.device)
    return torch.exp(2j * torch.atan2(a * angles.sin(), 1 + a.abs() * angles.cos()))


def _roughness_along_rows(candidates: Tensor) -> Tensor:
    slopes = candidates.diff().flatten(1, -2)
    flat = _FLAT * slopes[len(slopes) // 2].abs().mean()
    # The border is left out, and gently, so that nothing is gained by moving detail across it.
    places = torch.arange(slopes.shape[-1], device=slopes.device).to(slopes)
    window = ((torch.minimum(places, places.flip(0)) - 3) / 12).clamp(0, 1)
    return slopes.square_().add_(flat**2).sqrt_().sqrt_().sum(1) @ window


def roughness(candidates: Tensor) -> Tensor:
    """For forms (count, channels, H, W) of one image: least for that with the sparsest slopes."""
    return _roughness_along_rows(candidates) + _roughness_along_rows(candidates.mT)


def _likeliest(rough: Tensor, spill: Tensor) -> int:
    if rough.min() < (1 - _LEAST_GAIN) * rough[_STEPS]:
        return int(rough.argmin())
    back, on = spill[: _STEPS + 1].flip(0).cummax(0)[0], spill[_STEPS:].cummax(0)[0]
    shares = (spill / torch.cat([back.flip(0), on[1:]])).nan_to_num(1)
    other = int(shares.argmin())
    fits = shares[other] < _MOST_SPILL and rough[other] < (1 + _MOST_LOSS) * rough[_STEPS]
    return other if fits else _STEPS


def _along_rows(image: Tensor) -> Tensor:
    width = image.shape[-1]
    side = width + _PADDING
    filters = _filters(side, image)
    lines = image.flatten(0, 1)
    spectra = torch.fft.rfft(lines[:: math.ceil(len(lines) / _MOST_LINES)], side)
    fields = torch.fft.irfft(spectra * filters[:, None], side)
    energy = fields.square().sum(1)
    spill, rolls = torch.stack([energy.roll(by, 1)[:, width:].sum(1) for by in _ROLLS]).min(0)
    if (best := _likeliest(_roughness_along_rows(fields[..., :width]), spill)) == _STEPS:
        return image
    moved: Tensor = torch.fft.irfft(torch.fft.rfft(image, side) * filters[best], side)
    return moved.roll(_ROLLS[rolls[best]], -1)[..., :width].clamp(min=0)


def sharpened(image: Tensor) -> Tensor:
    """A non-negative image (channels, H, W), moved if it may then be sharper."""
    return _along_rows(_along_rows(image).mT).mT
