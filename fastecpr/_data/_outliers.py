"""Hot pixels and cosmic rays: readings far brighter than their neighbours or the model allow."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import least_positive, median_along
from fastecpr._noise._estimation import pixel_noise

_REACH = 2
# A spike is this many times the sixth brightest of its 24 neighbours. No object within half the
# grid has a peak that narrow, and five of the neighbours may belong to a cosmic ray's track.
_SPIKE = 4
_SPIKE_RANK = 6
# Lesser spikes do no harm to the search, and are left for the residual to show.
_ABOVE_RMS = 2
_ABOVE_MEDIAN = 8
# A reading with less than this share of all the light does no harm at all. In a detector's own
# units, it may well be one photon.
_HARMLESS = 8e-6
# An outlier's residual is this many SDs, of the noise and of the residuals around it.
OUTLIER_SDS = 7.0
_MEDIAN_TO_SD = 1.48
# It is also this share of the prediction, and this share of the readings' RMS.
_OF_PREDICTION = 0.1
_OF_RMS = 0.02
# More than this share of outliers is a wrong model, and not a faulty detector.
_MOST = 0.02
_PASSES = 5
# About so many residuals give their SD.
_SAMPLE = 1 << 16
# A lone pixel is this many times further from its neighbours than they are from each other, and
# this many noise SDs.
_LONE, _LONE_SDS = 4.0, 8.0


def around(values: Tensor, chosen: Tensor) -> Tensor:
    """The neighbours (count, 24) of each chosen entry, on the last two axes."""
    *leading, row, column = (index[:, None] for index in chosen.nonzero().T)
    steps = torch.arange(-_REACH, _REACH + 1, device=values.device)
    pairs = torch.cartesian_prod(steps, steps)
    down, across = pairs[pairs.any(1)].T
    return values[(*leading, (row + down) % values.shape[-2], (column + across) % values.shape[-1])]


def find_spikes(y: Tensor, ignored: Tensor | None) -> Tensor:
    """In a pattern that is oversampled twofold or more. `ignored` readings may be of any size."""
    spikes = torch.zeros_like(y, dtype=torch.bool)
    known = y if ignored is None else torch.where(ignored, torch.nan, y)
    median = float(known.flatten()[:: y.numel() // 4096 | 1].nanmedian())
    # Readings that come in photons have a least step.
    photon = least_positive(known)
    for _ in range(_PASSES):
        rms = float(known.square().nanmean().sqrt())
        candidates = known > max(
            _ABOVE_RMS * rms,
            rms * (_HARMLESS * y.numel()) ** 0.5,
            _ABOVE_MEDIAN * median,
            _SPIKE * photon,
        )
        neighbours = around(known, candidates)
        # Beside a gap there may be too few to judge by.
        ranked = neighbours.nan_to_num(-1).topk(_SPIKE_RANK).values[:, -1]
        found = (known[candidates] > _SPIKE * ranked) & (neighbours.isnan().sum(1) < _SPIKE_RANK)
        if not found.any():
            break
        spikes[candidates] = found
        known = torch.where(spikes, torch.nan, known)
    return spikes


def find_outliers(y: Tensor, predicted: Tensor, noise_sd: float, on_a_detector: bool) -> Tensor:
    """Readings far above their prediction. `noise_sd` is 0 unless it is known without them."""
    measured = y >= 0
    count = int(measured.count_nonzero())
    errors = (y - predicted).mul_(measured)
    sd = float(errors.square().sum() / count) ** 0.5
    if not errors.max() > OUTLIER_SDS * max(noise_sd, sd):
        return torch.zeros_like(measured)
    every = y.numel() // _SAMPLE | 1
    some = errors.flatten()[::every][measured.flatten()[::every]]
    for _ in range(_PASSES):
        sd = float(some.where(some <= OUTLIER_SDS * sd, 0).square().mean()) ** 0.5
    rest = y.clamp(min=0).masked_fill_(errors > OUTLIER_SDS * sd, 0)
    rms = float(rest.square_().sum() / count) ** 0.5
    outliers = errors > max(OUTLIER_SDS * max(sd, noise_sd), _OF_RMS * rms)
    places = outliers.nonzero(as_tuple=True)
    is_harmful = y[places] > rms * (_HARMLESS * count) ** 0.5
    outliers[places] = is_harmful & (errors[places] > _OF_PREDICTION * predicted[places])
    if on_a_detector and outliers.any():
        # A model that is not exact errs most where the pattern is bright.
        nearby = median_along(around(torch.where(measured, errors.abs(), torch.nan), outliers), 1)
        outliers[outliers.clone()] = errors[outliers] > OUTLIER_SDS * _MEDIAN_TO_SD * nearby
    return outliers if outliers.sum() <= _MOST * count else torch.zeros_like(outliers)


def neighbours_range(y: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest of each pixel's four neighbours."""
    around = functional.pad(y, (1, 1, 1, 1), mode="reflect")
    up, down = around[..., :-2, 1:-1], around[..., 2:, 1:-1]
    left, right = around[..., 1:-1, :-2], around[..., 1:-1, 2:]
    high = torch.maximum(torch.maximum(up, down), torch.maximum(left, right))
    low = torch.minimum(torch.minimum(up, down), torch.minimum(left, right))
    return low, high


def find_lone_pixels(y: Tensor) -> Tensor:
    """Single pixels far above or below all of their neighbours. No fringe is so narrow."""
    low, high = neighbours_range(y)
    bar = (
        (high - low).mul_(_LONE).clamp_(min=max(_LONE_SDS * pixel_noise(y), 0.3 * float(y.mean())))
    )
    return torch.maximum(y - high, low - y) > bar
