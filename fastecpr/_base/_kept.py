"""The last few solvers of this process, kept so that their set-up is paid once."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Kept = TypeVar("Kept")

_MOST = 4
_solvers: dict[Hashable, Any] = {}
# One lock for each process: a fork can copy a lock while it is held.
_locks: dict[int, threading.RLock] = {}


def kept(key: Hashable, build: Callable[[], Kept]) -> Kept:
    """The solver under `key`, built if there is none."""
    with _locks.setdefault(os.getpid(), threading.RLock()):
        solver: Kept = _solvers.pop(key) if key in _solvers else build()
        _solvers[key] = solver
        if len(_solvers) > _MOST:
            del _solvers[next(iter(_solvers))]
        return solver
