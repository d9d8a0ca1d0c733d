"""What a source of frames says, whether it is a network stream or an iterable, and their tally."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sized
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastecpr._api._load import as_frames
from fastecpr._files._facts import Facts
from fastecpr._files._frames import RawFrame
from fastecpr._files._stored import Values

# A source waits no longer than this for a message, in seconds, so that a run can end promptly.
POLL_SECONDS = 0.05
# A frame keeps so many of its attributes, and so many characters of each.
_MOST_ATTRIBUTES, _MOST_CHARACTERS = 256, 1024


class Series(NamedTuple):
    """The frames that follow are numbered anew, and share these facts."""

    facts: Facts = Facts()
    # A source that announces its frames' shape has no frames of another.
    shape: tuple[int, ...] | None = None
    # How many frames are planned.
    planned: int | None = None
    # The number of its first frame. By default that is the first to arrive.
    first: int | None = None
    # Whether some of its frames may have been sent before the run was listening.
    is_joined: bool = False


@dataclass(frozen=True)
class Delivery:
    """One frame. It is decompressed only when it is read, so dropping it costs little."""

    number: int
    # It is None for a frame that is known to be broken.
    shape: tuple[int, ...] | None
    # This raises ValueError for a broken frame.
    read: Callable[[], Values | RawFrame]
    # Where the frame is in its scan, as one row of the option `positions` would say.
    position: Any = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    # Whether the source already held it when the run connected.
    is_old: bool = False
    received: float = field(default_factory=time.time)


class End:
    """The series has no more frames."""


# An exception stands for a frame's message that is too damaged to show its number.
Event = Series | Delivery | End | Exception
Events = Generator[Event, None, None]


class Tally:
    """How many of a source's frames have met each fate, and how many shots are waiting."""

    def __init__(self) -> None:
        self._counts = dict.fromkeys(("solved", "failed", "missed", "dropped"), 0)
        self._lock = threading.Lock()
        self.waiting = 0

    def add(self, fate: str, frames: int) -> None:
        with self._lock:
            self._counts[fate] += frames

    def counts(self) -> dict[str, int]:
        with self._lock:
            return dict(self._counts)


def broken(number: int, error: Exception) -> Delivery:
    """Return a frame that fails with this error."""
    message = str(error)

    def read() -> Values:
        raise ValueError(message)

    return Delivery(number, None, read)


def plain_attributes(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Return those named values that are numbers or short texts."""
    kept: dict[str, Any] = {}
    for name, value in pairs:
        value = value.item() if isinstance(value, np.generic) else value
        is_number = isinstance(value, int | float) and abs(value) < math.ldexp(1, 1000)
        is_text = isinstance(value, str) and len(value) <= _MOST_CHARACTERS
        if isinstance(name, str) and (is_number or is_text) and len(kept) < _MOST_ATTRIBUTES:
            kept[_encodable(name[:_MOST_CHARACTERS])] = _encodable(value) if is_text else value
    return kept


def _encodable(text: Any) -> str:
    """JSON can hold halves of characters, which no message can."""
    return str(text).encode(errors="replace").decode()


def from_iterable(frames: Iterable[Any]) -> Events:
    """Yield the events for arrays, or for pairs of an array and its position in a scan."""
    yield Series(planned=len(frames) if isinstance(frames, Sized) else None, first=0)
    for number, item in enumerate(frames):
        received = time.time()
        try:
            is_pair = isinstance(item, tuple) and len(item) == 2 and np.ndim(item[1]) == 1
            frame, position = (item[0], np.array(item[1], float)) if is_pair else (item, None)
            # A camera's driver may use the same buffer for the next frame.
            values = as_frames(frame).squeeze()
            values = values.astype(values.dtype.newbyteorder("="))
        except (ValueError, TypeError) as error:
            yield broken(number, error)
        else:
            yield Delivery(number, values.shape, values.view, position, received=received)
