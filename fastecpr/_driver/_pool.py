"""Engines kept for reuse, and lent to one thread at a time."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

from fastecpr._driver._engine import Engine

# Frames, channels and threads.
Key = tuple[int, int, int]

# Engines inherited through a fork. Their worker threads do not exist in the child, so using one
# would hang, and so would freeing one.
_INHERITED: list[object] = []


class EnginePool:
    """Keeps the `capacity` engines that were used last."""

    def __init__(self, build: Callable[[int, int, int], Engine], capacity: int) -> None:
        self._build = build
        self._capacity = capacity
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._idle: list[tuple[Key, Engine]] = []

    def _leave_parent(self) -> None:
        if self._process != os.getpid():
            _INHERITED.append(self._idle)
            self._process = os.getpid()
            self._lock = threading.Lock()
            self._idle = []

    @contextlib.contextmanager
    def lend(self, key: Key) -> Iterator[Engine]:
        """An engine that no other thread holds, built if none is idle."""
        self._leave_parent()
        with self._lock:
            places = [place for place, (idle, _) in enumerate(self._idle) if idle == key]
            engine = self._idle.pop(places[-1])[1] if places else None
        engine = engine or self._build(*key)
        try:
            yield engine
        finally:
            with self._lock:
                self._idle.append((key, engine))
                del self._idle[: -self._capacity]
