"""Engines kept for reuse, and lent to one thread at a time."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

from fastecpr._base._recording import free_retired
from fastecpr._driver._engine import Engine, Problem
from fastecpr._driver._graphs import plan_generation
from fastecpr._ec._budget import Timings
from fastecpr._physics._identity import fingerprint
from fastecpr._physics._model import Model

# Engines inherited through a fork. Their worker threads do not exist in the child, so using one
# would hang, and so would freeing one.
_INHERITED: list[object] = []
# For a batch, for one frame, and for one at another size.
_MOST_ON_A_GPU = 3


class EnginePool:
    """Keeps the `capacity` engines that were used last, and the times that solves have taken."""

    def __init__(self, problem: Problem, capacity: int) -> None:
        self.problem, self.timings = problem, Timings()
        self._capacity = min(capacity, _MOST_ON_A_GPU) if problem.is_on_gpu else capacity
        # How many steps have been replays, which `fastecpr info --check` reports.
        self.replayed = 0
        self._plans: int | None = 0
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._idle: list[tuple[Hashable, Engine]] = []

    def _leave_parent(self) -> None:
        if self._process != os.getpid():
            _INHERITED.append(self._idle)
            self._process = os.getpid()
            self._lock = threading.Lock()
            self._idle = []

    def clear(self) -> None:
        """Give back the memory of the idle engines."""
        with self._lock:
            self._idle = []
        free_retired()

    def largest_batch(self) -> int:
        """The most frames that an idle engine holds."""
        with self._lock:
            return max((len(engine.state.image) for _, engine in self._idle), default=0)

    @contextlib.contextmanager
    def lend(
        self,
        frames: int,
        channels: int,
        threads: int,
        operator: Model | None = None,
        off_center: bool = False,
        building: Callable[[], AbstractContextManager[None]] = contextlib.nullcontext,
    ) -> Iterator[Engine]:
        """Lend an engine that no other thread holds. If none is idle, one is built in `building`.

        `operator` is a smaller one to solve in place of the problem's.
        """
        own = operator is None or operator is self.problem.operator
        operator = self.problem.operator if operator is None else operator
        key = frames, channels, threads, None if own else fingerprint(operator), off_center
        self._leave_parent()
        if (plans := plan_generation(self.problem.backend.device)) != self._plans:
            self._plans = plans
            self.clear()
        with self._lock:
            places = [place for place, (idle, _) in enumerate(self._idle) if idle == key]
            engine = self._idle.pop(places[-1])[1] if places else None
        if engine is None:
            problem = replace(self.problem, operator=operator, off_center=off_center)
            with building():
                engine = Engine(problem, frames, channels, threads)
        try:
            yield engine
        finally:
            with self._lock:
                self.replayed, engine.replayed = self.replayed + engine.replayed, 0
                self._idle += [(key, engine)] * (plans == self._plans and not engine.is_spoilt)
                del self._idle[: -self._capacity]
            free_retired()
