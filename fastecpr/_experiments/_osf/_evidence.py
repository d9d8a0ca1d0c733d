"""What an oversampled pattern's solutions say of themselves, with no truth to compare with."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._physics._registration import registered
from fastecpr._physics._spectrum import SHELLS, frequencies, opposite, outer_sum, radii, resized

# Only this many gaps, those nearest the beam, are examined for what they hide.
_MOST_GAPS = 600


class Consensus(NamedTuple):
    """How well independent runs agree on the phases of a pattern."""

    # The mean cosine between the best run's phases and its nearest rival's, weighted by amplitude.
    agreement: float = math.nan
    # The phase-retrieval transfer function in each shell; NaN where nothing was measured.
    prtf: tuple[float, ...] = (math.nan,) * SHELLS
    # Half the period, in pixels, at which that falls to 1/e.
    resolution: float = math.nan


def consensus(spectra: Tensor, y: Tensor, periods: Sequence[float]) -> Consensus:
    """For spectra (runs, channels, ...), the best first, of the middle of the pattern y.

    A frequency is an entry's number over `periods`. The transfer function is the modulus of the
    mean phase factor over many runs. From a few, that is the root of the mean cosine between two.
    """
    best, *others = spectra
    # A volume has far more of its readings in the faint outer shells, hence the higher power.
    weights = resized(y.clamp(min=0), best.shape[1:]) ** ((y.ndim - 1) / 2)
    products = torch.stack([registered(other, best) * best.conj() for other in others])
    cosines = (weights * products.real / (modulus(products) + 1e-30)).sum(1)
    agreement = float(cosines.flatten(1).sum(1).max() / weights.sum())

    lines = [frequencies(n, y) / full for n, full in zip(best.shape[1:], periods, strict=True)]
    radius = outer_sum(line.square() for line in lines).sqrt()
    reach = min(float(line.abs().max()) for line in lines)
    shell = torch.where(radius <= reach, radius * 2 * SHELLS, SHELLS).long().flatten().cpu()
    sums, totals = (
        shell.bincount(values.flatten().cpu(), SHELLS + 1)[:SHELLS]
        for values in (cosines.mean(0), weights.sum(0))
    )
    prtf = (sums / totals).clamp(0, 1).sqrt()
    below, known = (prtf < 1 / math.e).nonzero(), prtf.isfinite().nonzero()
    shells = int(below[0]) if len(below) else int(known[-1]) + 1 if len(known) else 0
    return Consensus(agreement, tuple(prtf.tolist()), SHELLS / shells if shells else math.inf)


def hidden_error(y: Tensor, support: Tensor, is_real: bool, noise_sd: float) -> float:
    """The squared error that the gaps near the beam leave in an image with this support.

    Some patterns lie almost wholly in the gaps, with images almost wholly within the support
    (Thibault et al. 2006). Only the little that is left of them then fixes their weights.
    """
    gaps = (y < 0).any(0)
    gaps = gaps & opposite(gaps, gaps.ndim) if is_real else gaps
    gaps &= (radius := radii(y, gaps.ndim)) < 0.25
    if not gaps.any():
        return 0.0
    places = gaps.nonzero()[radius[gaps].argsort()[:_MOST_GAPS]]
    overlap = torch.fft.fftn(support.double(), gaps.shape, norm="forward")
    shares = torch.linalg.eigvalsh(overlap[(places[:, None] - places).unbind(-1)].cpu())
    return noise_sd**2 * float((shares / (1 - shares).clamp(min=1e-12)).sum())
