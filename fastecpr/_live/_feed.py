"""A thread that reads a source, and the bounded queue between it and the solver."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Iterator

from fastecpr._base._errors import warn
from fastecpr._base._threads import THREAD_NAME
from fastecpr._live._events import POLL_SECONDS, Events, Tally
from fastecpr._live._sets import Assembler, FrameSet, Plan

# The queue holds so many shots, or so many of their readings, but always one shot.
_MOST_SHOTS, _MOST_READINGS = 256, 1 << 25

Item = Plan | FrameSet


def _readings(item: Item) -> int:
    return (item.planned or 1) * math.prod(item.plan.shape) if isinstance(item, FrameSet) else 0


class Feed(contextlib.AbstractContextManager["Feed"]):
    """When the queue is full the reader waits, and so does its source.

    With `newest`, each shot takes the place of those that are waiting.
    """

    def __init__(self, newest: bool, stop: threading.Event, tally: Tally) -> None:
        """It adds the frames that it drops to the `tally`."""
        self._newest, self._stop, self.tally = newest, stop, tally
        # A source looks at this between its messages.
        self.ending = threading.Event()
        # It holds whatever ended the reader, which is raised once the earlier frames are solved.
        self.error: BaseException | None = None
        self._queue: deque[Item] = deque()
        self._changed, self._assembling = threading.Condition(), threading.Lock()
        self._is_over = self._has_warned = False

    def start(
        self, events: Events, assembler: Assembler, idle: float | None, is_polled: bool
    ) -> None:
        """Read until there is no event for `idle` seconds.

        A source that `is_polled` closes its connection by itself once the feed is `ending`.
        """
        self._assembler, self._is_polled = assembler, is_polled
        self._idle, self._active_at = idle, time.monotonic()
        # It is a daemon, since an iterable may wait for its camera for ever.
        self._reader = threading.Thread(None, self._read, THREAD_NAME, (events,), daemon=True)
        self._reader.start()

    def __exit__(self, *_: object) -> None:
        self._end()
        if self._is_polled:
            self._reader.join()

    def _read(self, events: Events) -> None:
        try:
            for event in events:
                with self._assembling:
                    if self._is_over:
                        break
                    self._assembler.take(event)
                    self._active_at = time.monotonic()
        except BaseException as error:
            self.error = error
        finally:
            events.close()
            self._end()

    def _end(self) -> None:
        """Close the shot that is being put together, and take no more frames."""
        self.ending.set()
        with self._assembling:
            try:
                if not self._is_over:
                    self._assembler.finish()
            except Exception as error:
                self.error = self.error or error
            with self._changed:
                self._is_over = True
                self._changed.notify_all()

    def _is_full(self) -> bool:
        queue = self._queue
        return len(queue) >= _MOST_SHOTS or sum(map(_readings, queue)) >= _MOST_READINGS

    def put(self, item: Item) -> None:
        with self._changed:
            if self._newest and self._queue:
                # Neither a plan nor a broken shot displaces a whole one.
                if isinstance(item, Plan) or item.is_broken:
                    self.drop(item)
                    return
                self.drop(self._queue.pop())
            while self._queue and self._is_full() and not self.ending.is_set():
                if not self._has_warned:
                    self._has_warned = True
                    warn(
                        f"falling behind, with {len(self._queue)} shots waiting, so the source "
                        "must wait too; give --newest to drop frames instead"
                    )
                self._changed.wait(POLL_SECONDS)
            self._queue.append(item)
            self.tally.waiting = len(self._queue)
            self._changed.notify_all()

    def drop(self, item: Item) -> None:
        if isinstance(item, FrameSet):
            self.tally.add("failed" if item.is_broken else "dropped", item.frames)

    def wait(self, seconds: float = POLL_SECONDS) -> None:
        """Wait for the queue to change, and end the feed if it has been stopped or is idle."""
        is_quiet = self._idle is not None and time.monotonic() > self._active_at + self._idle
        if self._stop.is_set() or (is_quiet and not self._assembling.locked()):
            self._end()
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._is_over, seconds)

    def __iter__(self) -> Iterator[Item]:
        """Yield the plans and shots in turn. Those that wait when it is stopped are dropped."""
        while True:
            if not self._queue or self._stop.is_set():
                self.wait()
            with self._changed:
                item = self._queue.popleft() if self._queue else None
                self.tally.waiting = len(self._queue)
                if item is None and self._is_over:
                    return
                self._changed.notify_all()
                if item is not None and self._stop.is_set():
                    self.drop(item)
                    continue
            if item is not None:
                yield item
