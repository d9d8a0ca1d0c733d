"""Noise on amplitudes, and the exact posterior of z under it, by quadrature.

Every model has one level, the variance v of y about |z| where the signal is strong. For the
paper's shot noise and for Poisson counts, v = alpha^2 / 4.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from fastecpr.kernels import _table

# The last stands for a user's channel, which has no likelihood here.
NoiseModel = Literal["shot", "poisson", "gaussian", "channel"]

# Two readings of one |z| say as much as their mean of this power, seen twice.
MERGE_POWERS: dict[NoiseModel, int] = {"gaussian": 1, "poisson": 2, "shot": 4, "channel": 1}

_NODES = 24


def log_likelihood(model: NoiseModel, y: Tensor, amplitude: Tensor, variance: Tensor) -> Tensor:
    """log p(y | |z| = amplitude), as a density in y."""
    if model == "gaussian":
        # Negative amplitudes are folded, as the shot model folds negative intensities.
        folded = torch.log1p(torch.exp(-2 * y * amplitude / variance))
        return (
            folded - (y - amplitude) ** 2 / (2 * variance) - torch.log(2 * math.pi * variance) / 2
        )
    alpha = 2 * variance.sqrt()
    count = (y / alpha) ** 2
    rate = (amplitude / alpha) ** 2
    jacobian = torch.log(2 * y.clamp(min=1e-6 * alpha) / alpha**2)
    if model == "poisson":
        return torch.xlogy(count, rate) - rate - torch.lgamma(count + 1) + jacobian
    folded = torch.log1p(torch.exp(-2 * count))
    return folded - (count - rate) ** 2 / (2 * rate) - torch.log(2 * math.pi * rate) / 2 + jacobian


class Posterior(NamedTuple):
    """|E z| and var z, for z ~ CN(z1, v1) seen through y."""

    modulus: Tensor
    variance: Tensor


class _Nodes(NamedTuple):
    """Of a quadrature over |z|, on the last axis."""

    amplitude: Tensor
    # Von Mises's, of the phase; and the scaled Bessel function of that.
    concentration: Tensor
    bessel: Tensor
    log_weights: Tensor


def _nodes(
    model: NoiseModel, readings: Sequence[Tensor], modulus: Tensor, v1: Tensor, variance: Tensor
) -> _Nodes:
    modulus = modulus[..., None]
    v1 = v1[..., None]
    variance = variance[..., None]
    y = torch.stack(list(readings)).mean(0)[..., None]
    width = (1 / (2 / v1 + len(readings) / variance)).sqrt()
    steps = (torch.arange(_NODES, dtype=y.dtype, device=y.device) + 0.5) / _NODES

    def log_weight(amplitude: Tensor) -> Tensor:
        prior = torch.log(2 * amplitude / v1) - (amplitude - modulus) ** 2 / v1
        return sum(
            (log_likelihood(model, r[..., None], amplitude, variance) for r in readings), prior
        )

    # The peak lies between the prior and the reading, and can be far narrower than that gap.
    low = torch.minimum(y, modulus)
    span = (y - modulus).abs() + width
    coarse = low + span * steps
    peak = coarse.gather(-1, log_weight(coarse).argmax(-1, keepdim=True))
    reach = 6 * width + span / _NODES
    low = (peak - reach).clamp(min=0)
    span = peak + reach - low
    amplitude = low + span * steps

    concentration = 2 * amplitude * modulus / v1
    bessel = torch.special.i0e(concentration)
    logs = log_weight(amplitude) + (bessel * (span / _NODES)).log()
    return _Nodes(amplitude, concentration, bessel, logs)


def log_evidence(
    model: NoiseModel, readings: Sequence[Tensor], modulus: Tensor, v1: Tensor, variance: Tensor
) -> Tensor:
    """log p(y), for z as in `posterior`."""
    return _nodes(model, readings, modulus, v1, variance).log_weights.logsumexp(-1)


def posterior(
    model: NoiseModel, readings: Sequence[Tensor], modulus: Tensor, v1: Tensor, variance: Tensor
) -> Posterior:
    """Integrate over |z|, for independent `readings` of it. The phase has a closed form."""
    amplitude, concentration, bessel, logs = _nodes(model, readings, modulus, v1, variance)
    weight = logs.softmax(-1)
    mean = (weight * amplitude * torch.special.i1e(concentration) / bessel).sum(-1)
    return Posterior(mean, (weight * amplitude**2).sum(-1) - mean**2)


def _moments(model: NoiseModel, repeats: int, v1: Tensor, y: Tensor, gap: Tensor) -> Tensor:
    signed = y + gap
    found = posterior(model, [y] * repeats, signed.abs(), v1, repeats * (1 - v1) / 2)
    # The mean is odd in z1, which extends the table smoothly past |z1| = 0.
    pull = (found.modulus * signed.sign() - signed) / v1 + gap
    information = (v1 - found.variance) / v1**2 - 0.5
    return torch.stack([pull, information], -1).float()


@functools.cache
def moment_table(model: NoiseModel, repeats: int) -> Tensor:
    """The kernels' table of posterior moments; its layout is in `kernels/_table.py`."""
    shares, y, gap = _table.nodes()
    # A share at a time stays in the cache, which shortens start-up.
    return torch.stack([_moments(model, repeats, v1, y, gap) for v1 in shares])
