"""Frames that come one by one: read ahead, and started from the last image where that helps."""

from __future__ import annotations

import copy
import math
import threading
import warnings
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from fastecpr._base._arrays import Array
from fastecpr._base._errors import DataWarning
from fastecpr._base._threads import THREAD_NAME
from fastecpr._data._cleaning import Learnt
from fastecpr._options._stage import Stage

_MOST_PAUSE = 16


class Following(NamedTuple):
    """A frame of a stream, and what the one before it has shown of their detector."""

    y: Array
    learnt: Learnt | None


class WarmStarts:
    """Offers the last good image, but less and less often while that saves nothing."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        # Only the stages before the last restart are saved.
        self._helps = sum(stage.restarts for stage in stages) > 1
        self.init: Array | None = None
        self._cold_calls = math.inf
        self._pause = self._to_wait = 0

    def learn(self, image: Array, converged: bool, denoiser_calls: int) -> None:
        """From the result of a solve that was given `init`."""
        if self.init is None:
            self._cold_calls = denoiser_calls or self._cold_calls
            self._to_wait -= 1
        else:
            saved = denoiser_calls < self._cold_calls
            self._to_wait = 0 if saved else self._pause
            self._pause = 0 if saved else min(2 * self._pause + 1, _MOST_PAUSE)
        self.init = _copied(image) if self._helps and converged and self._to_wait <= 0 else None


def _copied(array: Array) -> Array:
    return array.detach().clone() if isinstance(array, Tensor) else copy.copy(array)


class _Mailbox:
    """Holds one frame, which a thread of its own has read."""

    def __init__(self, frames: Iterator[Array], newest: bool) -> None:
        self._changed = threading.Condition()
        self._frame: tuple[int, Array] | None = None
        self._error: BaseException | None = None
        self._is_over = False
        # A daemon, since it may wait for a camera for ever.
        threading.Thread(None, self._read, THREAD_NAME, (frames, newest), daemon=True).start()

    def _read(self, frames: Iterator[Array], newest: bool) -> None:
        try:
            for index, frame in enumerate(frames):
                # A camera's driver may use the same buffer for the next one.
                own = _copied(frame)
                with self._changed:
                    self._frame = index, own
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: newest or self._is_over or not self._frame)
                    if self._is_over:
                        return
        except BaseException as error:
            self._error = error
        finally:
            self.close()

    def take(self) -> tuple[int, Array] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._frame or self._is_over)
            frame, self._frame = self._frame, None
            self._changed.notify_all()
        if frame is None and self._error is not None:
            raise self._error
        return frame

    def close(self) -> None:
        with self._changed:
            self._is_over = True
            self._changed.notify_all()


def read_ahead(frames: Iterable[Array], newest: bool) -> Generator[tuple[int, Array]]:
    """Each frame with its index. With `newest`, one that is not taken in time is dropped."""
    mailbox = _Mailbox(iter(frames), newest)
    taken = 0
    has_warned = False
    try:
        while (numbered := mailbox.take()) is not None:
            if numbered[0] > taken and not has_warned:
                has_warned = True
                message = "the stream is ahead, so frames are dropped; see Result.index"
                warnings.warn(message, DataWarning, stacklevel=3)
            taken += 1
            yield numbered
    finally:
        mailbox.close()
