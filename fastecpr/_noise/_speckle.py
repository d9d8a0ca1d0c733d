"""The level of shot noise from the histogram of readings that are pure speckle.

Under random codes z is circular Gaussian whatever the image, so the histogram's shape depends only
on alpha over the RMS of z. Below a photon a reading that beats a fit to the iteration's prediction,
which by then has absorbed part of the noise.
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from fastecpr._noise._estimation import Noise

# Of y, over its RMS. The last bin also takes all above it.
_BINS = 48
_REACH = 3.6
# Values of alpha over the RMS of z. Below the second, the prediction is the better guide.
_RATIOS = (0.5, 12.0, 160)
_WEAK = 1.3
# A fitted alpha above this share of the RMS of y may be too low.
_SUSPECT = 0.7
# The fit of a right model has a deviance of about 1 for each bin.
_MOST_DEVIANCE = 2.5
# Heavy noise can look much like none, whose deviance must be higher by this.
_LEAST_EVIDENCE = 10


@functools.cache
def _shapes() -> tuple[Tensor, Tensor, Tensor]:
    """For each ratio: itself, the mean of y^2 over that of |z|^2, and each bin's probability."""
    low, high, count = _RATIOS
    steps = torch.arange(max(count, _BINS), dtype=torch.float64, device="cpu")
    ratios = low * (high / low) ** (steps[:count, None] / (count - 1))
    amplitude = 4.5 * (steps + 0.5) / len(steps)
    weights = amplitude * torch.exp(-(amplitude**2))
    weights = weights / weights.sum()
    mean = amplitude**2
    sd = ratios * amplitude
    folded = sd * math.sqrt(2 / math.pi) * torch.exp(-((mean / sd) ** 2) / 2)
    powers = (folded + mean * torch.erf(mean / sd / math.sqrt(2))) @ weights
    edges = (steps[:_BINS, None, None] * _REACH / _BINS) ** 2 * powers[:, None]
    below = torch.special.ndtr((edges - mean) / sd) - torch.special.ndtr((-edges - mean) / sd)
    return ratios[:, 0], powers, (below @ weights).T.diff(append=torch.ones_like(ratios))


def _deviance(counts: Tensor, chances: Tensor) -> Tensor:
    return 2 * torch.xlogy(counts, counts / (chances * counts.sum())).sum(-1)


def _alpha(y: Tensor) -> float | None:
    """Alpha, if one channel's readings (negative where missing) are speckle under heavy noise."""
    readings = y[y >= 0]
    power = float(readings.square().mean())
    if not power > 0:
        return None
    bins = (readings * (_BINS / _REACH / math.sqrt(power))).long().clamp_(max=_BINS - 1)
    counts = bins.bincount(minlength=_BINS).cpu().double()
    ratios, powers, chances = _shapes()
    deviance, best = _deviance(counts, chances).min(0)
    if not (deviance < _MOST_DEVIANCE * _BINS and _WEAK < ratios[best] < ratios[-1]):
        return None
    edges = torch.arange(_BINS, dtype=torch.float64, device="cpu") * (_REACH / _BINS)
    rayleigh = -torch.exp(-(edges**2)).diff(append=edges.new_zeros(1))
    if _deviance(counts, rayleigh) < deviance + _LEAST_EVIDENCE:
        return None
    return float(ratios[best] * (power / powers[best]).sqrt())


def from_speckle(y: Tensor, fitted: Noise) -> Noise | None:
    """For a frame (channels, ...): the histogram's noise, if both it and `fitted` find much."""
    # A small frame's histogram alone can mistake little noise for much.
    weak = (
        c for c in y if 2 * fitted.variance**0.5 > _SUSPECT * c.clamp(min=0).square().mean().sqrt()
    )
    alphas = [alpha for channel in weak if (alpha := _alpha(channel))]
    return Noise("shot", (sum(alphas) / len(alphas)) ** 2 / 4) if alphas else None
