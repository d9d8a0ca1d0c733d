"""An array in a file: known from its header, and read a frame at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]
Index = tuple[int | slice, ...]

# The most values that are ever read at once: 16,384 x 16,384, or 8 times the largest detectors.
MOST_VALUES = 1 << 28


class FileError(ValueError):
    """Something about a file that has already been put into words for the user."""


def check_size(path: Path, shape: Sequence[int]) -> None:
    """Refuse a claim in a header before any memory is taken for it."""
    if math.prod(shape) > MOST_VALUES:
        raise FileError(
            f"{path} claims {' x '.join(map(str, shape))} values in one piece, over the limit of "
            f"{MOST_VALUES:,}; it is damaged, or must be binned or split"
        )


def choose(path: Path, wanted: str | None, shapes: Mapping[str, Sequence[int]]) -> str:
    """The named array, or else the only one that could be an image."""
    images = [name for name, shape in shapes.items() if sum(side > 1 for side in shape) >= 2]
    if wanted is None and len(images) == 1:
        return images[0]
    for name in shapes:
        if wanted is not None and name.strip("/") == wanted.strip("/"):
            return name
    if not images:
        raise FileError(f"{path} holds no array of two or more axes; check the file")
    listed = ", ".join(f"{name} {tuple(shapes[name])}" for name in images)
    problem = "holds several arrays" if wanted is None else f"has no array {wanted}"
    raise FileError(f"{path} {problem}; name one of: {listed}")


@dataclass(frozen=True)
class Stored:
    """`fetch` takes an integer or slice for each axis. The rest is what the file says of it."""

    shape: tuple[int, ...]
    fetch: Callable[[Index], Any]
    intensity: bool | None = None
    center: str | None = None
    # Given the place of a frame in the stack, which of its pixels are good.
    valid: Callable[[tuple[int, ...]], Values] | None = field(default=None, repr=False)

    @classmethod
    def of(cls, array: Any) -> Stored:
        """For anything that has a shape and can be indexed."""
        return cls(tuple(array.shape or ()), array.__getitem__)

    @property
    def squeezed(self) -> tuple[int, ...]:
        """The shape without axes of length one."""
        return tuple(side for side in self.shape if side != 1)

    def read(self, place: tuple[int, ...] = ()) -> Values:
        """The part at `place` on the first axes of `squeezed`, in the machine's byte order."""
        leading = iter(place)
        index = tuple(0 if side == 1 else next(leading, slice(None)) for side in self.shape)
        values = np.asarray(self.fetch(index))
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        return values.astype(values.dtype.newbyteorder("="))
