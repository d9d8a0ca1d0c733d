"""The Fourier ring correlation of two images, and the half-bit rule (van Heel and Schatz 2005)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._physics._registration import registered
from fastecpr._physics._spectrum import SHELLS, blur, radii


def ring_correlation(images: Sequence[Tensor], inside: Tensor) -> tuple[list[float], float]:
    """For two complex images (H, W): the curve, and the half period in pixels at which it fails."""
    # Shared edges would correlate at every frequency, so they fade out within the region.
    window = (2 * blur(inside.float(), max(min(inside.shape) / 40, 2)) - 1).clamp(min=0).square()
    first, second = (
        torch.fft.fft2(window * (image - (window * image).sum() / window.sum())) for image in images
    )
    second = registered(second[None], first[None], twins=False)[0]
    ring = (radii(first) * 2 * SHELLS).long().clamp(max=SHELLS).flatten().cpu()

    def sums(values: Tensor) -> Tensor:
        return ring.bincount(values.flatten().cpu().double(), SHELLS + 1)[:SHELLS]

    powers = sums(first.abs().square()) * sums(second.abs().square())
    curve = sums((first * second.conj()).real) / powers.sqrt()
    samples = (sums(torch.ones_like(window)) * float(window.square().mean())).clamp(min=1).sqrt()
    half_bit = (0.2071 + 1.9102 / samples) / (1.2071 + 0.9102 / samples)
    # The first ring holds the phase's slowest changes, which a scan hardly shows.
    failing = [shell for shell in range(1, SHELLS) if not curve[shell] > half_bit[shell]]
    shells = failing[0] if failing else SHELLS
    return curve.tolist(), SHELLS / shells if shells > 1 else math.inf
