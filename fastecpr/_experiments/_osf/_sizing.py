"""Choose the size at which a pattern is solved."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from fastecpr._data._cleaning import Cleaned
from fastecpr._data._frame import Frame, without_image
from fastecpr._data._reduction import Reduction
from fastecpr._experiments._osf._extent import object_extent, signal_reach
from fastecpr._experiments._osf._model import Oversampled
from fastecpr._experiments._osf._outline import outline
from fastecpr._physics._spectrum import fused_side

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


def plan_reduction(
    y: Tensor, operator: Oversampled, room: float = 1, extents: Sequence[int] = ()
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


def _kept_reduction(source: Cleaned, operator: Oversampled) -> tuple[Reduction, Tensor] | None:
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


def reduced(operator: Oversampled, frame: Frame, room: float = 1) -> Frame:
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


def smallest_operator(operator: Oversampled) -> Oversampled | None:
    """The one to set up for before any frame is seen, if the object's size is unknown."""
    if not operator.finds_support or min(operator.shape) <= _LEAST_SIDE:
        return None
    return operator.resized((_LEAST_SIDE,) * operator.axes, (2 * _LEAST_SIDE,) * operator.axes)
