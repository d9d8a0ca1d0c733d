"""Supports: around finished images, and by shrink-wrap (Marchesini et al. 2003).

Shrink-wrap here keeps a given number of the brightest pixels. A threshold on brightness collapses
when the pattern's centre is missing, or the object has parts of unequal brightness. An area cannot.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._experiments._osf._hio import HIO
from fastecpr._physics._spectrum import blur, last_axes

# A finished image ends where its blurred modulus falls to this share of its peak.
_FAINTEST = 0.03
_ABOVE_NOISE = 6
# An unfinished one is placed by its pixels above this share.
_BODY = 0.1
_ITERATIONS_PER_STEP = 16
# The areas come down from the whole image within this share of the steps.
_SHRINKING = 0.75
# The SD of the blur before the brightest pixels are chosen, in the first step and the last.
_BLURS = 3.0, 0.8
_TRIAL_ITERATIONS = 70
_TRIAL_AVERAGED = 60


def _grown_along(supports: Tensor, axis: int) -> Tensor:
    grown, inner = supports.clone(), supports.shape[axis] - 1
    for first in (0, 1):
        grown.narrow(axis, first, inner).logical_or_(supports.narrow(axis, 1 - first, inner))
    return grown


def widened(supports: Tensor, pixels: int, axes: int) -> Tensor:
    """Booleans, grown by about so many pixels in every direction of their last axes."""
    for step in range(pixels):
        # Crosses and squares in turn make an octagon.
        if step % 2:
            supports = functools.reduce(_grown_along, last_axes(axes), supports)
        else:
            supports = torch.stack([_grown_along(supports, axis) for axis in last_axes(axes)]).any(
                0
            )
    return supports


def smooth_modulus(image: Tensor) -> Tensor:
    """That of the planes of one image, slightly blurred."""
    return blur(image.square().sum(0).sqrt(), 0.7, (1,) * (image.ndim - 1))


def outline(image: Tensor, room: int = 2, noise_sd: float = math.inf, ghosts: float = 0) -> Tensor:
    """A support around the object in the planes of `image`, with `room` pixels to spare.

    Where the noise is known, fainter parts that stand well above it are kept too. Those under
    the share `ghosts` of the peak never are.
    """
    smooth = smooth_modulus(image)
    peak = float(smooth.max())
    level = min(_FAINTEST * peak, max(_ABOVE_NOISE * noise_sd, _FAINTEST * peak / 10))
    level = max(level, ghosts * peak)
    # Written so that an image of NaN has a full support, and not an empty one.
    return widened(~(smooth < level), room, smooth.ndim)


def body_area(fields: Tensor) -> Tensor:
    """How many pixels of each field (patterns, starts, ...) stand out from its ground."""
    heights = modulus(fields).flatten(2)
    typical = heights.square().sum(2, True) / heights.sum(2, True).clamp(min=1e-30)
    return (heights > _BODY * typical).sum(2).clamp(min=1).to(heights)


def shadows(inside: Tensor) -> list[Tensor]:
    """For each axis of a support, which places along it the support reaches."""
    return [inside.movedim(axis, 0).flatten(1).any(1) for axis in range(inside.ndim)]


def centring_shift(field: Tensor, size: Sequence[int]) -> list[int]:
    """The circular shift that puts the object in `field` in the middle of its corner of `size`."""
    heights = modulus(field)
    shift = []
    for side, shadow in zip(size, shadows(~(heights < _BODY * heights.max()).cpu()), strict=True):
        used = np.flatnonzero(shadow)
        following = np.roll(used, -1)
        gaps = (following - used - 1) % len(shadow)
        extent = len(shadow) - gaps.max()
        shift.append(int((side - extent) // 2 - following[gaps.argmax()]))
    return shift


def _ranked_value(values: Tensor, rank: int) -> Tensor:
    """The one that has so many below it."""
    if values.device.type != "cpu":
        return values.kthvalue(rank + 1).values
    # NumPy's selection is several times faster than PyTorch's.
    return values.new_tensor(np.partition(values.numpy(), rank)[rank])


def brightest(fields: Tensor, areas: Tensor, sd: float = _BLURS[1]) -> Tensor:
    """For each field (patterns, starts, ...), its `areas` brightest pixels after a blur."""
    sides = fields.shape[2:]
    smooth = blur(modulus(fields), sd, (1,) * len(sides)).flatten(2)
    ranks = (math.prod(sides) - areas.long()).clamp(0, math.prod(sides) - 1).flatten().tolist()
    levels = torch.stack(list(map(_ranked_value, smooth.flatten(0, 1), ranks)))
    # Written so that a field of NaN has a full support, and not an empty one.
    return ~(smooth < levels.view(*areas.shape, 1)).view(fields.shape)


def shrink_wrap(hio: HIO, first_area: int, areas: Tensor, steps: int) -> Tensor:
    """From the fields and support in `hio`, to images anywhere on its grid with those areas."""
    for step, sd in enumerate(np.geomspace(*_BLURS, steps).tolist()):
        images = hio.run(_ITERATIONS_PER_STEP, averaged=_ITERATIONS_PER_STEP // 2)
        progress = min(step / (_SHRINKING * steps), 1)
        hio.set_support(brightest(images, first_area * (areas / first_area) ** progress, sd))
    return images


def trial(hio: HIO, images: Tensor, areas: Tensor) -> tuple[Tensor, Tensor]:
    """The mean over a run of HIO from `images`, each within its area, and that mean's misfit.

    A loose support lets a wrong image fit as well as the right one, but only the right one stays.
    """
    hio.field.copy_(images)
    hio.set_support(brightest(images, areas))
    means = hio.run(_TRIAL_ITERATIONS, _TRIAL_AVERAGED)
    return means, hio.misfit(means).nan_to_num(math.inf)
