"""Undo what Fourier amplitudes cannot see: a half turn and a shift."""

from __future__ import annotations

import torch
from torch import Tensor


def align(image: Tensor, target: Tensor) -> Tensor:
    """The half turn and circular shift of `image` (channels, H, W) that is nearest `target`."""
    candidates = torch.stack([image, image.flip(-2, -1)])
    # Without the means, whose product is the same for every shift and would swamp float32.
    spectra, aim = (torch.fft.rfft2(x - x.mean((-2, -1), True)) for x in (candidates, target))
    correlation = torch.fft.irfft2((aim * spectra.conj()).sum(1), s=image.shape[-2:])
    turn, place = divmod(int(correlation.argmax()), correlation[0].numel())
    return candidates[turn].roll(divmod(place, image.shape[-1]), (-2, -1))
