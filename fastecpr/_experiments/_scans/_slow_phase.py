"""A scan hardly shows the phase's slow changes, so their corrections are made larger to match."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._physics._propagators import Propagator
from fastecpr._physics._spectrum import quick_side, radii

# In cycles a window.
_FREQUENCIES = (0.5, 1.0, 1.5, 2.0, 3.0, 4.5, 7.0, 11.0)
_MOST_GAIN = 16.0
# What is measured on a few frames is taken to be this much too low.
_CAUTION = 1.3


def _visible_share(waves: Tensor, propagator: Propagator, cycles: float) -> float:
    """The most that the amplitudes show of a phase ripple on exit waves (frames, modes, h, w)."""
    down, across = (
        torch.arange(side, device=waves.device) * (2 * math.pi * cycles)
        for side in waves.shape[-2:]
    )
    angles = torch.stack(torch.broadcast_tensors(down[:, None], across))
    ripples = torch.stack([angles.cos(), angles.sin()], 1)[:, :, None, None]
    z = propagator.forward(waves)
    changes = propagator.forward(waves * (1j * ripples))
    visible = (changes * z.conj()).real.sum(-3).square() / (power(z).sum(-3) + 1e-30)
    return float((visible.flatten(1).sum(1) / power(changes).flatten(1).sum(1)).max())


class SlowPhase:
    """The inverse of that share, as a filter for images of `shape`."""

    def __init__(self, waves: Tensor, propagator: Propagator, shape: tuple[int, ...]) -> None:
        cycles = np.array(_FREQUENCIES) / min(waves.shape[-2:])
        shares = np.nan_to_num([_visible_share(waves, propagator, each) for each in cycles], nan=1)
        # Past its first peak the share oscillates, and a gain there would be too large beside it.
        shares = np.maximum.accumulate(shares)
        self._grid = [quick_side(side) for side in shape]
        radii_of_all = radii(torch.empty(self._grid, dtype=torch.float32, device="cpu"))
        radius = radii_of_all[:, : self._grid[1] // 2 + 1].numpy()
        share = np.interp(radius, [0, *cycles, 2 * cycles[-1]], [0, *shares, 1])
        gain = 1 / (_CAUTION * share + 1 / _MOST_GAIN).clip(max=1)
        self._extra = torch.from_numpy(gain - 1).to(waves.real)

    def __call__(self, correction: Tensor, image: Tensor, weights: Tensor) -> Tensor:
        """`weights` say how far to trust each pixel."""
        size = power(image)
        usual = (size * weights).sum() / weights.sum()
        turn = (correction * image.conj()).imag * weights / size.clamp(min=usual)
        more = torch.fft.irfft2(torch.fft.rfft2(turn, s=self._grid) * self._extra, s=self._grid)
        return torch.addcmul(
            correction, image, 1j * (more[: len(image), : image.shape[1]] * weights)
        )
