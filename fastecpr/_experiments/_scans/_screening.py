"""What a scan's readings show before any solve: lost frames, gaps, an offset, a drift, noise."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import (
    as_bounds,
    is_bound,
    least_positive,
    levels,
    median_along,
    quantile,
    some_frames,
)
from fastecpr._base._findings import Finding
from fastecpr._data._outliers import around, find_lone_pixels, find_spikes, zero_gaps
from fastecpr._ec._sweep_fit import FRAMES_AT_ONCE, SAMPLED_FRAMES
from fastecpr._experiments._scans._preconditioner import typical
from fastecpr._physics._spectrum import blur, frequencies

# A pixel is stuck, a reading struck, or a frame lost, at this many times what is around it.
_FAULT = 3
# A particle strikes up to so many neighbouring pixels.
_TRACK = 4
# A lost frame is also this many robust SDs from its neighbours, in the log of its total.
_LOST_SDS, _NEIGHBOURS = 8, 8
# A pattern drifts if the positions explain this share of its centroid's variance, and this many
# pixels RMS.
_DRIFT_SHARE, _LEAST_DRIFT = 0.6, 0.3
# So many frames show the statistics of each pixel.
_MANY_FRAMES = 128


def chunks(y: Tensor, tilts: Tensor | None = None) -> Iterator[Tensor]:
    """Of frames (N, h, w), moved back by their `tilts` to the nearest pixel."""
    for first in range(0, len(y), FRAMES_AT_ONCE):
        chunk = y[first : first + FRAMES_AT_ONCE]
        if tilts is not None:
            rolls = (-tilts[first : first + FRAMES_AT_ONCE]).round().long().tolist()
            chunk = torch.stack([f.roll(by, (0, 1)) for f, by in zip(chunk, rolls, strict=True)])
        yield chunk


def mean_pattern(y: Tensor, tilts: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean intensity, and where there is one."""
    total, count = (y.new_zeros(y.shape[-2:]) for _ in range(2))
    for chunk in chunks(y, tilts):
        is_whole = bool(chunk.min() >= 0)
        total += (chunk.square() if is_whole else levels(chunk).square_()).sum(0)
        count += len(chunk) if is_whole else (chunk != -1).sum(0)
    return total / count.clamp(min=1), count > 0


def _photon(y: Tensor) -> float:
    """Return the least amplitude in a few frames, which is a photon's if they are counts."""
    return min(least_positive(some_frames(y, SAMPLED_FRAMES)), 1e9)


def listed(frames: Tensor) -> str:
    """Their numbers, for a message."""
    return ", ".join(map(str, frames[:8].tolist())) + ", ..." * (len(frames) > 8)


def lost_frames(y: Tensor, positions: Tensor) -> Tensor:
    """The numbers of those that are far brighter or darker than the frames around them."""
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy.spatial import KDTree

    totals = torch.cat([chunk.square().sum((1, 2)) for chunk in chunks(y)]).cpu()
    lit = totals.nonzero()[:, 0]
    if len(lit) <= 2 * _NEIGHBOURS:
        return lit[:0]
    logs, places = totals[lit].log(), positions[lit].numpy()
    nearest = torch.from_numpy(KDTree(places).query(places, _NEIGHBOURS + 1)[1][:, 1:])
    around = logs[nearest].sort(1).values
    # At the edge of something opaque, half of the neighbours are as dark.
    # One struck reading does not make a frame bright.
    peaks = torch.cat([chunk.flatten(1).amax(1) for chunk in chunks(y)]).cpu()[lit].square()
    rest = (totals[lit] - peaks).clamp(min=1e-30).log()
    apart = torch.maximum(around[:, 2] - logs, rest - around[:, -3])
    usual = 1.48 * float((logs - around[:, _NEIGHBOURS // 2]).abs().median())
    is_lost = apart > max(math.log(_FAULT), _LOST_SDS * usual)
    # A whole row of them has no such neighbours, but it has next to no light either.
    return lit[is_lost | (logs < logs.median() - math.log(1e3))]


def find_losses(
    y: Tensor, valid: Tensor | None, positions: Tensor
) -> Iterator[tuple[Tensor, Finding]]:
    """Masks for frames (N, h, w), which the caller applies to `y` before it asks for the next."""
    if len(lost := lost_frames(y, positions)):
        mask = torch.zeros(len(y), dtype=torch.bool, device="cpu").index_fill_(0, lost, True)
        evidence = f"frames {listed(lost)} are far brighter or darker than those around them"
        yield (
            mask.view(-1, 1, 1).to(y.device),
            Finding("bad-frames", "mended", evidence + ", and are left out"),
        )
    yield from zero_gaps(y, valid)


def find_faults(y: Tensor, is_far: bool) -> Tensor | None:
    """Pixels that are stuck, and single readings that were struck, as by a cosmic ray."""
    amplitude = mean_pattern(y)[0].sqrt()
    lone = find_lone_pixels(amplitude[None])[0]
    if is_far:
        # A wide probe's own peak stands alone too.
        lone &= amplitude.square() < 0.2 * amplitude.square().sum()
    low, high = around(amplitude, lone, 1).aminmax(dim=1)
    stuck = lone.clone()
    stuck[lone] = (median_along(y[:, lone], 0) > _FAULT * high) | (
        _FAULT**2 * amplitude[lone] < low
    )
    faults = None
    # At a low dose most readings are zero, and a few photons are no outlier.
    least = _FAULT * amplitude.clamp(min=1.5 * _photon(y))
    for index, chunk in enumerate(chunks(y)):
        if not (chunk.amax(0) > least).any() and not stuck.any():
            continue
        struck = find_spikes(chunk, chunk > least, _TRACK, _FAULT)
        if (struck | stuck).any():
            faults = torch.zeros_like(y, dtype=torch.bool) if faults is None else faults
            faults.split(FRAMES_AT_ONCE)[index].copy_(struck | stuck)
    return faults


def _sampled(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return many of the frames, their mean intensity, and the pixels that they all have.

    The frames are copied only if some are lost, since fresh memory costs more than the sums do.
    """
    some = some_frames(y, _MANY_FRAMES).cpu()
    is_lit = some.amax((1, 2)) >= 0
    some = some if is_lit.all() or not is_lit.any() else some[is_lit]
    total = torch.stack([part.square().sum(0) for part in some.split(SAMPLED_FRAMES)]).sum(0)
    return some, total / len(some), some.amin(0) >= 0


def find_offset(y: Tensor) -> float:
    """An intensity in every reading that, unlike light, brings no noise with it."""
    some, pattern, is_whole = _sampled(y)
    if len(some) * len(means := pattern[is_whole]) < 1000:
        return 0.0
    darkest = some[:, is_whole & (pattern <= quantile(means, 0.1))].square()
    least = quantile(darkest, 0.001)
    # If no part of the detector is dark, the least reading is the sample's.
    if not 0 < least < 0.9 * quantile(means, 0.99):
        return 0.0
    steps = darkest.flatten().unique().diff()
    steps = steps[steps > 1e-3 * least]
    # Light of this mean would have the variance that is seen. Read noise passes for as much.
    light = float(darkest.var(0).median() / steps.min()) if len(steps) else 0.0
    return min(max(float(darkest.mean(0).median()) - light, 0), least) if len(steps) < 200 else 0.0


def subtract(y: Tensor, offset: float) -> None:
    """In place."""
    for chunk in chunks(y):
        rest = levels(chunk).square_().sub_(offset)
        # Rounding must not make a count of zero into a tiny one.
        rest = torch.where(rest > 1e-4 * offset, rest, 0).sqrt_()
        chunk.copy_(
            torch.where(chunk >= 0, rest, torch.where(is_bound(chunk), as_bounds(rest), -1))
        )


def dispersion(y: Tensor, photon: float) -> tuple[float, float]:
    """The counts' variance over their mean, and the sum of their correlations over 3 x 3 pixels.

    Both are taken as the mean goes to zero, where the object adds no variance.
    """
    some, pattern, is_whole = _sampled(y)
    means = pattern / photon
    dim = (means > 0) & (means < 1) & is_whole
    if means[dim].sum() * len(some) < 1000:
        return 1.0, 1.0
    sums, weights = means.new_zeros(2, *means.shape), dim / photon
    for part in some.split(SAMPLED_FRAMES):
        errors = part.square().sub_(pattern).mul_(weights)
        around = functional.pad(errors, (1, 1, 1, 1))
        around = around[:, :-2] + around[:, 1:-1] + around[:, 2:]
        around = around[..., :-2] + around[..., 1:-1] + around[..., 2:]
        sums += torch.stack([(errors * each).sum(0) for each in (errors, around)])
    moments = (sums[:, dim].T / len(some)).numpy()
    terms = np.stack([means[dim].numpy() ** power for power in (0.5, 1.5)], 1)
    variance, total = np.linalg.lstsq(terms, moments / terms[:, :1], rcond=None)[0][0].tolist()
    return variance, max(total / max(variance, 1e-9), 1.0)


def steady_halo(y: Tensor, noise: float) -> Tensor | None:
    """A smooth background, if the dark field varies far less than the object's speckle would."""
    some = some_frames(y, _MANY_FRAMES)
    some = some[(some >= 0).flatten(1).any(1)]
    intensities = some.square()
    means = intensities.mean(0)
    dark = (means < 0.25 * typical(means)) & (some >= 0).all(0)
    beyond = blur((intensities.var(0) - 4 * noise * means) * dark, 1).clamp(min=0)
    # Speckle's SD is its mean.
    steady = (means - beyond.sqrt()).clamp(min=0) * dark
    if not steady.sum() > 0.5 * (means * dark).sum():
        return None
    # Under the bright field, it goes on as it is around that.
    pair = torch.stack([steady, dark.to(steady)])
    total, weight = blur(pair, min(means.shape) / 24) + 1e-2 * blur(pair, min(means.shape) / 6)
    return torch.minimum(total / weight, means).clamp(min=0)


def find_tilts(y: Tensor, positions: Tensor) -> Tensor | None:
    """How far each pattern, at the corner, has moved with its position: (N, 2), in pixels."""
    down, across = (frequencies(side, y) for side in y.shape[1:])
    moments = []
    for chunk in chunks(y):
        intensity = levels(chunk).square_()
        rows, columns = intensity.sum(2), intensity.sum(1)
        moments.append(torch.stack([rows @ down, columns @ across, rows.sum(1)], 1))
    sums = torch.cat(moments).cpu().double()
    lit = sums[:, 2] > 0
    if lit.sum() < 16:
        return None
    centroids, places = sums[lit, :2] / sums[lit, 2:], positions - positions[lit].mean(0)
    centroids -= centroids.mean(0)
    tilts = places @ (torch.linalg.pinv(places[lit]) @ centroids)
    explained = float(tilts[lit].square().sum(1).mean())
    least = max(_DRIFT_SHARE * float(centroids.square().sum(1).mean()), _LEAST_DRIFT**2)
    return tilts if explained > least else None
