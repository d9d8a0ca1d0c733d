"""An array in a file: known from its header, and read a frame at a time along one of its axes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastecpr._files._facts import Facts
from fastecpr._files._facts import Values as Values

Index = tuple[int | slice, ...]
# Where a frame is on the first axes.
Place = tuple[int, ...]

# The most values that are ever read at once: 16,384 x 16,384, or 8 times the largest detectors.
MOST_VALUES = 1 << 28
# No detector has fewer pixels than this on a side.
_LEAST_SIDE = 8


class FileError(ValueError):
    """Something about a file that has already been put into words for the user."""


class NotWrittenError(FileError):
    """The file has room for a frame, but nothing in it."""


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


def _nothing_known(place: Place) -> Facts:
    return Facts()


@dataclass(frozen=True)
class Stored:
    """`fetch` takes an integer or slice for each axis."""

    shape: tuple[int, ...]
    fetch: Callable[[Index], Any]
    # What the file says of a frame. It is looked up only when asked for.
    describe: Callable[[Place], Facts] = _nothing_known
    # The array's, in a file of several.
    name: str | None = None
    # Where the format puts a stack's frames: "first", "last" as a rule, or "any".
    stacks: str = "any"
    # Whether the format says that the last axis is colour, perhaps with opacity after it.
    has_colour: bool = False
    # Whether a frame has been written, in a format that can be read while it grows.
    is_written: Callable[[Place], bool] = lambda place: True

    @classmethod
    def of(cls, array: Any, **known: Any) -> Stored:
        """For anything that has a shape and can be indexed."""
        return cls(tuple(array.shape or ()), array.__getitem__, **known)

    @property
    def squeezed(self) -> tuple[int, ...]:
        """The shape without axes of length one."""
        return tuple(side for side in self.shape if side != 1)

    def index(self, place: Place) -> Index:
        """For `fetch`, from a place on the first axes of `squeezed`."""
        leading = iter(place)
        return tuple(0 if side == 1 else next(leading, slice(None)) for side in self.shape)

    def read(self, place: Place = ()) -> Values:
        """The part at such a place, in the machine's byte order."""
        values = np.asarray(self.fetch(self.index(place)))
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        return values.astype(values.dtype.newbyteorder("="))

    def with_first(self, axis: int) -> Stored:
        """With that axis moved to the front."""

        def fetch(index: Index) -> Values:
            first, *rest = index
            values: Values = self.fetch((*rest[:axis], first, *rest[axis:]))
            if not isinstance(first, slice):
                return values
            return np.moveaxis(values, sum(isinstance(at, slice) for at in rest[:axis]), 0)

        shape = self.shape[axis], *self.shape[:axis], *self.shape[axis + 1 :]
        return replace(
            self, shape=shape, fetch=fetch, has_colour=False, is_written=lambda place: True
        )


class Held(NamedTuple):
    """An array in memory that stands in for a file, and what its source says of its frames."""

    values: Any
    facts: Facts = Facts()

    def stored(self) -> Stored:
        return Stored.of(self.values, describe=lambda place: self.facts, stacks="first")


def _long_axes(stored: Stored) -> list[int]:
    return [axis for axis, side in enumerate(stored.shape) if side != 1]


def _looks_last(shape: Sequence[int]) -> bool:
    return len(shape) == 3 and (shape[0] == shape[1] or shape[2] < min(shape[:2]))


def as_usual(path: Path, stored: Stored) -> Stored:
    """With a MATLAB stack's frames first, where its shape suggests that they are last."""
    is_last = stored.stacks == "last" and _looks_last(stored.shape)
    return stored.with_first(len(stored.shape) - 1) if is_last else stored


@dataclass(frozen=True)
class StackAxis:
    """Puts the frames first, and refuses to guess."""

    # As stored, with axes of length one.
    given: int | None = None
    # A frame's last two sides, if other arguments imply them.
    detector: tuple[int, ...] | None = None

    def __call__(self, path: Path, stored: Stored) -> Stored:
        if self.given is not None:
            if len(stored.shape) <= 2 or self.given == 0:
                return stored
            if not -len(stored.shape) <= self.given < len(stored.shape):
                raise FileError(f"{path} has shape {stored.shape}, with no axis {self.given}")
            return stored.with_first(self.given % len(stored.shape))
        shape = stored.squeezed
        if len(shape) != 3 or stored.stacks == "first" or stored.has_colour:
            return stored
        order = (2, 0, 1) if stored.stacks == "last" else (0, 2, 1)
        for axis in order:
            if shape[:axis] + shape[axis + 1 :] == self.detector:
                return stored.with_first(_long_axes(stored)[axis])
        if stored.stacks == "last" and _looks_last(shape):
            return stored.with_first(_long_axes(stored)[-1])
        # Three may be colour, which has a message of its own.
        may_be_last = _looks_last(shape) and (shape[0] == shape[1] or shape[2] < _LEAST_SIDE)
        if shape[1] == shape[2] or shape[2] == 3 or not (may_be_last or stored.stacks == "last"):
            return stored
        raise FileError(
            f"{path} has shape {shape}, so its frames may lie along the first or the last axis; "
            "give --stack-axis 0 or --stack-axis -1"
        )
