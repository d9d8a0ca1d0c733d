"""How large an object is, and how far out its pattern holds any signal."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import modulus
from fastecpr._base._bounds import levels
from fastecpr._physics._spectrum import blur, frequencies, radii

# As shares of the detector's side: the width of the fade around gaps, and the envelope's SD.
_FADE = 1 / 10
_ENVELOPE = 1 / 24
# The fade is worked out on a grid of about this side.
_COARSE = 128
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


def _fade(gaps: Tensor) -> Tensor:
    """1 far from any gap, and falling smoothly to 0 at each."""
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy import ndimage

    size = [min(side, _COARSE) for side in gaps.shape]
    coarse = functional.adaptive_max_pool2d(torch.fft.fftshift(gaps)[None].float(), size)[0]
    steps = [1 / side for side in size]
    distance = ndimage.distance_transform_edt(coarse.cpu().numpy() == 0, steps)
    fade = torch.sin(torch.pi / 2 * (torch.from_numpy(distance) / _FADE).clamp(max=1)).square()
    fine = functional.interpolate(fade[None, None].float(), gaps.shape, mode="bilinear")[0, 0]
    at_corner: Tensor = torch.fft.ifftshift(fine)
    return at_corner.to(gaps.device) * ~gaps


def _flattened(y: Tensor) -> Tensor:
    """The intensity, with even noise, and faded out around its gaps, whose edges would ring."""
    gaps = (y < 0).any(0)
    intensity = y.square().sum(0) * ~gaps
    if gaps.any():
        # Single bad pixels take their neighbours' mean.
        total, share = functional.avg_pool2d(torch.stack([intensity, ~gaps]), 3, 1, 1)
        lone = gaps & (share > 0.6)
        intensity = torch.where(lone, total / share, intensity)
        gaps = gaps & ~lone
    level = blur(intensity, _ENVELOPE, gaps.shape)
    intensity = intensity * (level.clamp(min=0) + 1e-3 * level.mean()).rsqrt()
    return intensity * _fade(gaps) if gaps.any() else intensity


def _last(chosen: Tensor) -> int:
    """The length up to the last true entry; all of it, if there is none."""
    places = chosen.nonzero()
    return int(places.max()) + 1 if len(places) else len(chosen)


def object_extent(y: Tensor) -> tuple[int, int]:
    """Its height and width in pixels, from its autocorrelation, which is twice as large."""
    heights = modulus(torch.fft.rfft2(_flattened(y)))
    lags = [frequencies(side, y).abs().long() for side in y.shape[-2:]]
    lags[1] = lags[1][: heights.shape[1]]
    # A background, and the object's own grain, pile up at the origin.
    heights = heights * ((lags[0][:, None] > 2) | (lags[1] > 2))
    extents = []
    for axis, lag in enumerate(lags):
        profile = heights.new_zeros(int(lag.max()) + 1)
        profile.scatter_reduce_(0, lag, heights.amax(1 - axis), "amax")
        edge = _EDGE * float(profile.max()) + 1e-30
        level = max(edge, _ABOVE_NOISE * float(profile[len(profile) * 3 // 4 :].median()))
        extents.append(round(_last(profile > level) * (level / edge) ** _HIDDEN))
    return extents[0], extents[1]


def signal_reach(y: Tensor, extent: tuple[int, int]) -> tuple[float, float]:
    """The share of the detector's height and width, around the beam, that holds the signal."""
    intensity = levels(y).square().sum(0).double()
    shares = []
    for axis, side in enumerate(intensity.shape):
        distance = frequencies(side, intensity).abs().long()
        folded = intensity.new_zeros(side // 2 + 1).index_add_(0, distance, intensity.sum(1 - axis))
        beyond = folded.cpu().flip(0).cumsum(0).flip(0)
        shares.append(2 * int((beyond > _CROPPED * beyond[0]).sum()) / side)
    shell = (radii(y) * 2 * _SHELLS).long().flatten()
    lit, measured = (
        shell.cpu().bincount(chosen.any(0).flatten().float().cpu()) for chosen in (y > 0, y >= 0)
    )
    starved = min(_STARVED_SHARE, _STARVED_PIXELS * math.prod(extent) / y[0].numel())
    reach = _last(lit >= starved * measured.clamp(min=1)) / _SHELLS
    return min(shares[0], reach, 1), min(shares[1], reach, 1)
