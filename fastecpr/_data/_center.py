"""The `center` argument, and moving a pattern's zero frequency to the corner."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

from torch import Tensor

from fastecpr._physics._spectrum import Place

Center = str | Sequence[int] | None


def resolve(center: Center, detector: Sequence[int]) -> Place | None:
    """The pixel that the `center` argument names, or None if it is to be found."""
    if center is None or isinstance(center, str):
        named = {None: None, "corner": (0, 0), "middle": (detector[0] // 2, detector[1] // 2)}
        if center in named:
            return named[center]
    elif hasattr(center, "__len__") and len(center) == 2:
        inside = (
            isinstance(c, Integral) and 0 <= c < n for c, n in zip(center, detector, strict=True)
        )
        if all(inside):
            return int(center[0]), int(center[1])
    raise ValueError(
        f'center must be "corner", "middle" or a pixel (row, column) of the {tuple(detector)} '
        f"detector, not {center!r}"
    )


def to_corner(y: Tensor, place: Place) -> Tensor:
    """Roll the pattern. Readings past the highest frequency would wrap wrongly, so become gaps."""
    for axis, at in zip((-2, -1), map(int, place), strict=True):
        side = y.shape[axis]
        offset = at - side // 2
        if 0 < abs(offset) < side / 4:
            y = y.clone()
            y.narrow(axis, 0 if offset > 0 else side + offset, abs(offset)).fill_(-1)
        y = y.roll(-at, axis) if at else y
    return y
