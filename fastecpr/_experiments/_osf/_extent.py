"""How large an object is, and how far out its pattern holds any signal."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._base._arrays import is_bound, levels, modulus
from fastecpr._data._outliers import around
from fastecpr._physics._fft import spectra_of
from fastecpr._physics._spectrum import blur, crossed, frequencies, pooled, radii, stretched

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
