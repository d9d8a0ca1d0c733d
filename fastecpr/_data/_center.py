"""The `center` argument, and moving a pattern's zero frequency to the corner."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from numbers import Real

from torch import Tensor

from fastecpr._base._arrays import levels
from fastecpr._physics._spectrum import Place, last_axes

Center = str | Sequence[float] | None

# A pattern goes on across the detector's edge if the far side has this share of the near's light.
_CONTINUOUS = 0.6


def resolve(center: Center, detector: Sequence[int]) -> Place | None:
    """The place that the `center` argument names, or None if it is to be found."""
    if center is None:
        return None
    if isinstance(center, str):
        named = {"corner": (0,) * len(detector), "middle": tuple(side // 2 for side in detector)}
        if center in named:
            return named[center]
    elif hasattr(center, "__len__") and len(center) == len(detector):
        pairs = zip(center, detector, strict=True)
        if all(isinstance(at, Real) and -0.5 <= at < side for at, side in pairs):
            return tuple(map(float, center))
    raise ValueError(
        f'center must be "corner", "middle" or a pixel ({"frame, " * (len(detector) > 2)}row, '
        f"column) of the {tuple(detector)} detector, not {center!r}"
    )


def split(place: Place, detector: Sequence[int]) -> tuple[tuple[int, ...], Place]:
    """The nearest pixel, and the way from there to `place`."""
    nearest = [math.ceil(at - 0.5) for at in place]
    return tuple(map(operator.mod, nearest, detector)), tuple(map(operator.sub, place, nearest))


def _is_periodic(y: Tensor, axis: int, at: int) -> bool:
    """Whether it was rolled there, as an FFT's output may be, and not recorded so."""
    side = y.shape[axis]
    if abs(at - side // 2) < side / 4:
        return False
    first, last = (float(levels(y.narrow(axis, edge, 1)).mean()) for edge in (0, side - 1))
    return at == 0 or min(first, last) >= _CONTINUOUS * max(first, last)


def to_corner(y: Tensor, pixel: Sequence[int]) -> Tensor:
    """Roll the pattern. What lies beyond the detector's edge becomes a gap, and does not wrap."""
    for axis, at in zip(last_axes(len(pixel)), pixel, strict=True):
        side = y.shape[axis]
        beyond = at - side // 2
        if beyond and not _is_periodic(y, axis, at):
            y = y.clone()
            y.narrow(axis, 0 if beyond > 0 else side + beyond, abs(beyond)).fill_(-1)
        y = y.roll(-at, axis) if at else y
    return y
