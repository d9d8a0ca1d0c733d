"""How large an object is, how far its pattern holds any signal, and the size to solve it at."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import is_bound, levels, modulus
from fastecpr._data._cleaning import Cleaned
from fastecpr._data._frame import Frame, without_image
from fastecpr._data._outliers import around
from fastecpr._data._reduction import Reduction
from fastecpr._experiments._osf._operator import OSF
from fastecpr._experiments._osf._outline import outline
from fastecpr._physics._fft import spectra_of
from fastecpr._physics._spectrum import (
    blur,
    crossed,
    frequencies,
    fused_side,
    pooled,
    radii,
    stretched,
)

# As shares of the detector's side: the width of the fade around gaps, and the envelope's SD.
_FADE = 1 / 10
_ENVELOPE = 1 / 24
# The fade is worked out on a grid of about so many points.
_COARSE = 128**2
# A gap is a single bad pixel if under this share of its neighbours are gaps too.
_LONE = 0.3
# The object ends where its sharpened autocorrelation falls to this share of its peak, or to this
# multiple of its noise.
_EDGE = 0.015
_ABOVE_NOISE = 2.0
# Noise that hides the edge makes the object look smaller, by about this power of its height.
_HIDDEN = 0.25
# Cropping may cost this share of the pattern's energy.
_CROPPED = 2e-5
# It may also cost the frequencies at which under so many pixels of a speckle saw any light, and
# under this share of them.
_STARVED_PIXELS = 4
_STARVED_SHARE = 0.15
_SHELLS = 32
# About so many readings show that.
_SAMPLE = 1 << 17
# Bins leave this many to a speckle, where they blur the finest fringes by a tenth.
_OVERSAMPLING = 4
# Beyond so many readings the time counts for more.
_LARGE = 384**2
_OVERSAMPLING_IF_LARGE = 3
# Less binning or cropping than this gains too little.
_LEAST_FACTOR = 1.5
# The room around an object whose extent is only estimated: a factor, and pixels.
_ROOM = 1.25
_MARGIN = 6
_LEAST_SIDE = 24
# Image sides are multiples of this, so that frames of a stream can share their buffers.
_STEP = 8
# A stream keeps its sizes while an object needs this share of them. The second is by how much two
# estimates of one extent differ, which the room allows for.
_LEAST_NEEDED, _SCATTER = 0.6, 0.1


def _fade(gaps: Tensor) -> Tensor:
    """1 far from any gap, and falling smoothly to 0 at each."""
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy import ndimage

    size = [min(side, round(_COARSE ** (1 / gaps.ndim))) for side in gaps.shape]
    coarse = pooled(torch.fft.fftshift(gaps)[None, None].float(), size)
    steps = [1 / side for side in size]
    distance = ndimage.distance_transform_edt(coarse[0, 0].cpu().numpy() == 0, steps)
    fade = torch.sin(torch.pi / 2 * (torch.from_numpy(distance) / _FADE).clamp(max=1)).square()
    fine = stretched(fade.to(coarse), gaps.shape)
    at_corner: Tensor = torch.fft.ifftshift(fine)
    return at_corner.masked_fill_(gaps, 0)


def _flattened(y: Tensor) -> Tensor:
    """The intensity, with even noise, and faded out around its gaps, whose edges would ring."""
    gaps = (y < 0).any(0)
    intensity = y.square().sum(0).masked_fill_(gaps, 0)
    if gaps.any():
        # Single bad pixels take their neighbours' mean.
        near = around(torch.where(gaps, math.nan, intensity), gaps)
        is_lone = near.isnan().float().mean(1) < _LONE
        intensity[gaps] = torch.where(is_lone, near.nanmean(1), 0)
        gaps[gaps.clone()] = ~is_lone
    level = blur(intensity, _ENVELOPE, gaps.shape)
    intensity *= (level.clamp(min=0) + 1e-3 * level.mean()).rsqrt_()
    return intensity * _fade(gaps) if gaps.any() else intensity


def _last(chosen: Tensor) -> int:
    """The length up to the last true entry; all of it, if there is none."""
    places = chosen.nonzero()
    return int(places.max()) + 1 if len(places) else len(chosen)


def _others(axis: int, axes: int) -> list[int]:
    return [other for other in range(axes) if other != axis]


def object_extent(y: Tensor) -> list[int]:
    """Its sides in pixels. Saturation widens them, both as a gap and as a plateau."""
    extents = _extent_shown(y)
    if (bounds := is_bound(y)).any():
        return list(map(min, extents, _extent_shown(torch.where(bounds, levels(y), y))))
    return extents


def _extent_shown(y: Tensor) -> list[int]:
    """From its autocorrelation, which is twice as large."""
    heights = modulus(spectra_of(_flattened(y), y.shape[1:]))
    lags = [frequencies(side, y).abs().long() for side in y.shape[1:]]
    lags[-1] = lags[-1][: heights.shape[-1]]
    # A background, and the object's own grain, pile up at the origin.
    heights[tuple(crossed((lag <= 2).nonzero()[:, 0] for lag in lags))] = 0
    extents = []
    for axis, lag in enumerate(lags):
        profile = heights.new_zeros(int(lag.max()) + 1)
        profile.scatter_reduce_(0, lag, heights.amax(_others(axis, len(lags))), "amax")
        edge = _EDGE * float(profile.max()) + 1e-30
        level = max(edge, _ABOVE_NOISE * float(profile[len(profile) * 3 // 4 :].median()))
        extents.append(round(_last(profile > level) * (level / edge) ** _HIDDEN))
    return extents


def signal_reach(y: Tensor, extent: Sequence[int]) -> list[float]:
    """The share of each side of the detector, around the beam, that holds the signal."""
    intensity = levels(y).square_().sum(0)
    shares = []
    for axis, side in enumerate(intensity.shape):
        distance = frequencies(side, intensity).abs().long().cpu()
        profile = intensity.sum(_others(axis, intensity.ndim)).cpu().double()
        beyond = distance.bincount(profile).flip(0).cumsum(0).flip(0)
        shares.append(2 * int((beyond > _CROPPED * beyond[0]).sum()) / side)

    every = y[0].numel() // _SAMPLE | 1
    shell = (radii(y, intensity.ndim).flatten()[::every] * 2 * _SHELLS).long().cpu()
    some = y.flatten(1)[:, ::every].amax(0).cpu()
    lit, measured = (shell.bincount(chosen.float()) for chosen in (some > 0, some >= 0))
    starved = min(_STARVED_SHARE, _STARVED_PIXELS * math.prod(extent) / y[0].numel())
    reach = _last(lit >= starved * measured.clamp(min=1)) / _SHELLS
    return [min(share, reach, 1) for share in shares]


def plan_reduction(
    y: Tensor, operator: OSF, room: float = 1, extents: Sequence[int] = ()
) -> Reduction | None:
    """For an oversampled pattern at the corner; None if the stated size is about right.

    `room` enlarges the object's `extents`, which are estimated unless they are given.
    """
    finds = operator.finds_support
    extents = (extents or object_extent(y)) if finds else operator.shape
    reaches = signal_reach(y, extents) if finds else (1,) * operator.axes
    axes, large = [], round(_LARGE ** (1 / operator.axes))
    for extent, reach, most, side in zip(
        extents, reaches, operator.shape, y.shape[1:], strict=True
    ):
        size = min(math.ceil(room * _ROOM * extent + _MARGIN), most) if finds else most
        period = fused_side(max(_OVERSAMPLING * room * extent, 2.5 * size, 2.5 * _LEAST_SIDE))
        if period > large:
            period = fused_side(max(_OVERSAMPLING_IF_LARGE * room * extent, 2 * size, large))
        period = period if period * _LEAST_FACTOR <= side else side
        kept = fused_side(period * max(reach, 2 * _LEAST_SIDE / size))
        kept = kept if finds and kept * _LEAST_FACTOR <= period else period
        if finds:
            size = max(math.ceil(size * kept / period / _STEP) * _STEP, _LEAST_SIDE)
            size = min(size, most * kept // period)
        axes.append((size, kept, period))
    shape, detector, periods = zip(*axes, strict=True)
    if (shape, detector) == (operator.shape, operator.measurement_shape):
        return None
    return Reduction(operator, operator.resized(shape, detector), periods)


def _kept_reduction(source: Cleaned, operator: OSF) -> tuple[Reduction, Tensor] | None:
    """That of a stream's last frame, and its readings, if they show that it suits this object too.

    The smaller pattern shows that sooner, and frames of one size share their buffers.
    """
    sizes = source.raw.learnt.sizes if source.raw.learnt else None
    if sizes is None or not operator.finds_support:
        return None
    kept = Reduction(operator, operator.resized(*sizes[:2]), sizes[2])
    y = without_image(source, kept)
    extents = [
        round(n * ratio) for n, ratio in zip(object_extent(y), kept.pixel_ratio, strict=True)
    ]
    planned = plan_reduction(source.y, operator, 1 - _SCATTER, extents)
    shares = np.divide(planned.sizes, sizes) if planned else math.inf
    return (kept, y) if np.all((shares >= _LEAST_NEEDED) & (shares <= 1)) else None


def reduced(operator: OSF, frame: Frame, room: float = 1) -> Frame:
    """The frame at the size that its object needs."""
    source, init = frame.source, frame.init
    reduction: Reduction | None
    if kept := _kept_reduction(source, operator) if room == 1 else None:
        reduction, y = kept
    else:
        reduction = plan_reduction(source.y, operator, room) if source.raw.may_reduce else None
        y = without_image(source, reduction)
    if init is not None and reduction:
        reduction = reduction.around(outline(init)) if operator.finds_support else reduction
        init = reduction.shrink(init)
    support = outline(init) if init is not None and operator.finds_support else None
    made = Frame(source, operator, reduction, y, frame.noise, init, support)
    # In a plane, a prior's bias passes for a blur. So one is first taken to be coherent.
    expects_blur = source.raw.finds_blur and (operator.axes > 2 or source.blur is not None)
    return replace(made, alone=operator.stalls_hio, starts_blurred=expects_blur)


def smallest_operator(operator: OSF) -> OSF:
    """The one to set up for before any frame is seen, if the object's size is unknown."""
    if not operator.finds_support or min(operator.shape) <= _LEAST_SIDE:
        return operator
    return operator.resized((_LEAST_SIDE,) * operator.axes, (2 * _LEAST_SIDE,) * operator.axes)
