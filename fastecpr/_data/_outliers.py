"""Readings that are no measurements: gaps, saturated pixels, hot pixels and cosmic rays."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import (
    AT_ONCE,
    Array,
    Survey,
    least_positive,
    median_along,
    sampled,
    survey,
)
from fastecpr._base._findings import Finding
from fastecpr._noise._estimation import pixel_noise

# This many equal maxima, and more than the next value has, are a detector's ceiling.
_LEAST_PLATEAU = 6
# The mean amplitude around a saturated patch is at least this share of the ceiling.
_BRIGHT_RIM = 0.3
# A spike is this many times its neighbours, and a lone pixel is this many times further from its
# neighbours than they are from each other.
_LONE = 4
# A reading with less than this share of all the light does no harm at all. In a detector's own
# units, it may well be one photon.
HARMLESS = 8e-6
# An outlier's residual is this many SDs, of the noise and of the residuals around it.
OUTLIER_SDS = 7.0
_MEDIAN_TO_SD = 1.48
# It is also this share of the prediction, and this share of the readings' RMS.
_OF_PREDICTION = 0.1
_OF_RMS = 0.02
# More than this share of outliers is a wrong model, and not a faulty detector.
_MOST = 0.02
_PASSES = 5
# Pixels that always read zero are a gap if those beside them have had this many photons.
_LIT_PHOTONS = 20
# A faulty pixel differs from its neighbours by at least this share of the mean amplitude.
_LEAST_FAULT = 0.3


def type_ceiling(array: Array) -> float:
    """The largest value of an integer array's type, as float32 holds it; else infinity."""
    return _ceiling_of(getattr(array, "dtype", ""))


@functools.cache
def _ceiling_of(kind: Any) -> float:
    dtype = getattr(kind, "name", str(kind).removeprefix("torch."))
    if not dtype.startswith(("int", "uint")):
        return math.inf
    return float(torch.tensor(float(torch.iinfo(getattr(torch, dtype)).max), dtype=torch.float32))


def find_gaps(
    y: Tensor, ceiling: float, seeks_plateau: bool = True, seen: Survey | None = None
) -> Tensor | None:
    """NaN, infinity, -1, -2, `ceiling` and a plateau of maxima; None if there are none."""
    gaps, seen = None, seen or survey(y)
    if not (seen.low > -1 and seen.high < ceiling):
        gaps = ~y.isfinite() | (y == -1) | (y == -2) | (y >= ceiling)
        seen = survey(y := torch.where(gaps, 0, y))
    # A pattern that is flat all over is a point's, and not a saturated one.
    if _LEAST_PLATEAU <= (count := seen.ties) < y.numel() / 5 and seen.high > 0 and seeks_plateau:
        top = y == (high := seen.high)
        parts = y.flatten().split(AT_ONCE)
        below = max(float(torch.where(part == high, 0, part).max()) for part in parts)
        sample = y.flatten()[:: len(parts) | 1]
        if count > 2 * int((y == below).count_nonzero()) and sample.unique().numel() > 64:
            gaps = top if gaps is None else gaps | top
    return gaps if gaps is not None and gaps.any() else None


def find_saturated(y: Tensor, at_ceiling: Tensor) -> Tensor:
    """Those patches at the ceiling whose rims are bright. The others are dead or hot pixels."""
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy import ndimage

    saturated = torch.zeros_like(at_ceiling)
    for index in np.ndindex(y.shape[:-2]):
        patches, count = ndimage.label(at_ceiling[index].cpu().numpy())
        if not count:
            continue
        values = y[index].cpu().numpy()
        beside = ndimage.maximum_filter(patches, 3, mode="wrap")
        rims = np.where((patches == 0) & (values >= 0), beside, 0).ravel()
        lengths = np.bincount(rims, minlength=count + 1)
        brightness = np.bincount(rims, np.nan_to_num(values).ravel(), count + 1) / lengths.clip(1)
        bright = brightness[patches] > _BRIGHT_RIM * values
        saturated[index] = torch.from_numpy(bright & (patches > 0))
    return saturated


def unmarked_gaps(count: int, what: str = "dead or saturated pixels") -> Finding:
    """For gaps that were found, and that no mask marks."""
    return Finding("unmarked-gaps", "mended", f"{count} {what} are treated as missing")


def zero_gaps(y: Tensor, marked: Tensor | None, width: int = 1) -> Iterator[tuple[Tensor, Finding]]:
    """Yield any pixels that read zero in all frames (N, h, w), though those beside them are lit.

    A gap is at least so many pixels in `width`.
    """
    from scipy import ndimage

    parts = y.split(max(AT_ONCE // y[0].numel(), 1))
    total = torch.stack([part.clamp(min=0).square_().sum(0) for part in parts]).sum(0)
    photons = total.cpu().double().numpy() / min(least_positive(y[:: len(parts)]), 1e9) ** 2
    dark = photons == 0
    gaps = np.zeros_like(dark)
    for axis in (0, 1):
        lines = photons.sum(axis)
        # A gap between modules runs across the detector, dark corners and all.
        patches = ndimage.label(lines == 0)[0]
        for (span,) in ndimage.find_objects(patches):
            beside = lines[[span.start - 1, span.stop % len(lines)]]
            gaps[(slice(None), span)[:: 1 - 2 * axis]] |= beside.min() > 5 * _LIT_PHOTONS
    patches, count = ndimage.label(dark & ~gaps)
    rims = np.where(dark, 0, ndimage.maximum_filter(patches, 3))
    if count:
        lit = np.nan_to_num(ndimage.median(photons, rims, np.arange(count + 1))) > _LIT_PHOTONS
        gaps |= lit[patches] & (patches > 0)
    found = torch.from_numpy(ndimage.binary_opening(gaps, np.ones((width, width)))).to(y.device)
    found = found if marked is None else found & marked.any(0)
    if found.any():
        yield found, unmarked_gaps(int(found.sum()), "pixels that always read zero")


def around(values: Tensor, chosen: Tensor, reach: int = 2) -> Tensor:
    """Return the neighbours (count, neighbours) of each chosen entry, on the last two axes."""
    *leading, row, column = (index[:, None] for index in chosen.nonzero().T)
    steps = torch.arange(-reach, reach + 1, device=values.device)
    pairs = torch.cartesian_prod(steps, steps)
    # The neighbourhood is round, without the square's corners.
    down, across = pairs[pairs.any(1) & (pairs.abs().sum(1) < 2 * reach)].T
    return values[(*leading, (row + down) % values.shape[-2], (column + across) % values.shape[-1])]


def find_spikes(y: Tensor, suspects: Tensor, track: int, ratio: float = _LONE) -> Tensor:
    """Return those `suspects` that are `ratio` times their neighbours, as no speckle does.

    `y` is NaN where it is not known. A cosmic ray's `track` may cover so many readings.
    """
    neighbours = around(y, suspects)
    ranked = neighbours.nan_to_num(-1).topk(track).values[:, -1].clamp(min=least_positive(y))
    spikes = torch.zeros_like(suspects)
    # Beside a gap there may be too few neighbours to judge by.
    spikes[suspects] = (y[suspects] > ratio * ranked) & (neighbours.isnan().sum(1) < track)
    return spikes


def find_lone_pixels(y: Tensor) -> Tensor:
    """Return the hot and the dead pixels of frames (N, h, w) that are lit all over."""
    wide = functional.pad(y, (1, 1, 1, 1), mode="reflect" if min(y.shape[1:]) > 1 else "replicate")
    mean = (wide[:, :-2, 1:-1] + wide[:, 2:, 1:-1] + wide[:, 1:-1, :-2] + wide[:, 1:-1, 2:]) / 4
    least = max(OUTLIER_SDS * pixel_noise(y), _LEAST_FAULT * float(y.mean()))
    lone = mean.sub_(y).abs_() > least
    low, high = around(y, lone, 1).aminmax(dim=1)
    lone[lone.clone()] = torch.maximum(y[lone] - high, low - y[lone]) > _LONE * (high - low)
    return lone


def find_outliers(y: Tensor, predicted: Tensor, noise_sd: float, axes: int) -> Tensor:
    """Readings far above their prediction. `noise_sd` is 0 unless it is known without them.

    Readings have neighbours along so many last `axes`.
    """
    measured = y >= 0
    count = int(measured.count_nonzero())
    errors = (y - predicted).mul_(measured)
    sd = float(errors.square().sum() / count) ** 0.5
    if not errors.max() > OUTLIER_SDS * max(noise_sd, sd):
        return torch.zeros_like(measured)
    some = sampled(errors)[sampled(measured)]
    for _ in range(_PASSES):
        sd = float(some.where(some <= OUTLIER_SDS * sd, 0).square().mean()) ** 0.5
    rest = y.clamp(min=0).masked_fill_(errors > OUTLIER_SDS * sd, 0)
    rms = float(rest.square_().sum() / count) ** 0.5
    outliers = errors > max(OUTLIER_SDS * max(sd, noise_sd), _OF_RMS * rms)
    places = outliers.nonzero(as_tuple=True)
    is_harmful = y[places] > rms * (HARMLESS * count) ** 0.5
    outliers[places] = is_harmful & (errors[places] > _OF_PREDICTION * predicted[places])
    if axes and outliers.any():
        # A model that is not exact errs most where the pattern is bright, and by whole speckles.
        sizes = torch.where(measured, errors.abs(), torch.nan)
        beside = [sizes.roll(by, axis)[outliers] for axis in range(-axes, 0) for by in (-1, 1)]
        groups = around(sizes, outliers), torch.stack(beside, 1)
        nearby = torch.fmax(*(median_along(each, 1) for each in groups))
        outliers[outliers.clone()] = errors[outliers] > OUTLIER_SDS * _MEDIAN_TO_SD * nearby
    return outliers if outliers.sum() <= _MOST * count else torch.zeros_like(outliers)
