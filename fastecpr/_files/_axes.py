"""Which axis of an array counts its frames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fastecpr._files._stored import FileError, Stored

# No detector has fewer pixels than this on a side.
_LEAST_SIDE = 8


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
