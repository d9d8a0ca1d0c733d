"""Files, folders and globs as one stack of frames, read as they are needed."""

from __future__ import annotations

import glob
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastecpr._files._formats import OPENERS
from fastecpr._files._reader import Reader
from fastecpr._files._stored import Values, check_size

_MOST_FRAMES = 10**7


@dataclass(frozen=True)
class RawFrame:
    """A frame as it is stored, but with colour last, and what its file says of it."""

    values: Values
    valid: Values | None
    intensity: bool | None
    center: str | None


def _natural_order(path: Path) -> list[str | int]:
    return [
        int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"(\d+)", str(path)))
    ]


def expand(inputs: Sequence[str], leave_out: set[Path]) -> list[Path]:
    """Folders and globs in natural order, so that frame_2 comes before frame_10."""
    paths = []
    for name in inputs:
        if Path(name).is_dir():
            found = [p for p in Path(name).glob("[!.]*") if p.suffix.lower() in OPENERS]
        elif not Path(name).exists() and re.search(r"[*?[]", name):
            found = [Path(match) for match in glob.glob(name, recursive=True)]
        else:
            paths.append(Path(name))
            continue
        if not (found := [p for p in found if p.is_file() and p.resolve() not in leave_out]):
            raise FileNotFoundError(f"there is no file of a known type in {name}; check the path")
        paths += sorted(found, key=_natural_order)
    return paths


class Frames:
    """A file that cannot be opened counts as one frame, which fails when it is read."""

    def __init__(
        self, paths: Sequence[Path], dataset: str | None, axes: int, channel_axis: int | None
    ) -> None:
        """`axes` is how many one channel of a frame has."""
        self._paths = paths
        self._dataset = dataset
        self._channel_axis = channel_axis
        self._axes = axes + (channel_axis is not None)
        self._stacks: list[tuple[int, ...]] = []
        shapes = []
        errors = []
        for path in paths:
            try:
                with Reader(path, dataset) as reader:
                    stack, shape = self._split(reader)
                shapes.append(shape)
            except (ValueError, OSError) as error:
                stack = ()
                errors.append(error)
            self._stacks.append(stack)
        if not shapes:
            raise errors[0]
        # Of one frame, with colour last. The commonest, so that one stray file does not decide.
        self.shape = max(dict.fromkeys(shapes), key=shapes.count)
        self.count = sum(int(np.prod(stack)) for stack in self._stacks)
        self.stack = self._stacks[0] if len(paths) == 1 else (self.count,)

    def _colour_axis(self, ndim: int) -> int | None:
        """Counted from the end, so that it holds for a frame as for its stack."""
        axis = self._channel_axis
        return axis if axis is None or axis < 0 else axis - ndim

    def _split(self, reader: Reader) -> tuple[tuple[int, ...], tuple[int, ...]]:
        shape = reader.shape
        axis = self._colour_axis(len(reader.shape))
        told = f"{reader.path} has shape {shape}"
        if len(shape) < self._axes:
            raise ValueError(f"{told}, but a frame has {self._axes} axes")
        if axis is None and len(shape) > self._axes and shape[-1] == 3:
            raise ValueError(f"{told}; for colour, give --channel-axis -1")
        if axis is not None and not -self._axes <= axis < 0:
            raise ValueError(f"{told}, with no axis {self._channel_axis} for colour in a frame")
        stack = shape[: -self._axes]
        frame = list(shape[-self._axes :])
        check_size(reader.path, frame)
        if np.prod(stack, dtype=float) > _MOST_FRAMES:
            raise ValueError(
                f"{told}, over the limit of {_MOST_FRAMES:,} frames; it may be damaged"
            )
        if axis is not None:
            frame.append(frame.pop(axis))
        return stack, tuple(frame)

    def _read(self, reader: Reader, place: tuple[int, ...]) -> RawFrame:
        if (shape := self._split(reader)[1]) != self.shape:
            raise ValueError(f"its shape is {shape}, and that of the other frames {self.shape}")
        values = reader.read(place)
        axis = self._colour_axis(len(reader.shape))
        values = values if axis is None else np.moveaxis(values, axis, -1)
        return RawFrame(values, reader.valid(place), reader.stored.intensity, reader.stored.center)

    def pending(
        self, is_done: Callable[[int], bool]
    ) -> Iterator[tuple[int, str, RawFrame | Exception]]:
        """The number, name and content of each frame that is not done, or why it has none."""
        number = 0
        for path, stack in zip(self._paths, self._stacks, strict=True):
            reader = None
            try:
                for place in np.ndindex(stack):
                    number += 1
                    if is_done(number - 1):
                        continue
                    content: RawFrame | Exception
                    try:
                        reader = reader or Reader(path, self._dataset)
                        content = self._read(reader, place)
                    except (ValueError, OSError) as error:
                        content = error
                    yield number - 1, f"{path}{list(place) or ''}", content
            finally:
                if reader:
                    reader.close()
