"""Threads that work side by side, and stop soon when their caller is interrupted.

The standard library's executor takes no work once the main thread has ended, and cannot stop any.
"""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Executor, Future
from typing import Any, TypeVar

Item = TypeVar("Item")
Made = TypeVar("Made")
THREAD_NAME = "fastecpr"
_own = threading.local()


def stop_if_cancelled() -> None:
    """For long work to call now and then."""
    if (workers := getattr(_own, "workers", None)) and workers.is_cancelled:
        raise CancelledError


class Workers(Executor):
    """As a context, it cancels what is left when the block ends, and does not wait for that."""

    def __init__(self, count: int) -> None:
        self.is_cancelled = False
        self._tasks: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]
        self._tasks = queue.SimpleQueue()
        self._threads = [
            threading.Thread(target=self._work, name=THREAD_NAME) for _ in range(count)
        ]
        for thread in self._threads:
            thread.start()

    def _work(self) -> None:
        _own.workers = self
        while task := self._tasks.get():
            future, function = task
            try:
                stop_if_cancelled()
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)

    def submit(self, fn: Callable[..., Made], /, *args: Any, **kwargs: Any) -> Future[Made]:
        future: Future[Made] = Future()
        future.set_running_or_notify_cancel()
        self._tasks.put((future, lambda: fn(*args, **kwargs)))
        return future

    def __exit__(self, *_: object) -> None:
        self.is_cancelled = True
        for _thread in self._threads:
            self._tasks.put(None)


def side_by_side(function: Callable[[Item], Made], items: Iterable[Item], count: int) -> list[Made]:
    """`map` on so many threads."""
    if count == 1:
        return list(map(function, items))
    with Workers(count) as workers:
        return list(workers.map(function, items))
