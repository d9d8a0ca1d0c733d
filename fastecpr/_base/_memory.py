"""The process's memory: work that cannot fit is refused, and only a few solvers are kept."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

# Less than this is not worth asking the system about.
_TRIFLE = 1 << 27
# A container's limit and its use, in the two versions of Linux's control groups.
_CGROUPS = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
)


def free_memory() -> int:
    """The bytes that this process may still take."""
    # Imported here to keep it out of the start-up time of small solves.
    import psutil

    rooms = [psutil.virtual_memory().available + psutil.swap_memory().free]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                rooms.append(limit - getattr(used, taken, 0))
    for limit_file, use_file, key in _CGROUPS:
        with contextlib.suppress(OSError, ValueError, KeyError):
            uses = dict(line.split() for line in Path(use_file).read_text().splitlines())
            rooms.append(int(Path(limit_file).read_text()) - int(uses[key]))
    return max(int(min(rooms)), 0)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raises `MemoryError` if so many bytes are not free."""
    if needed > _TRIFLE and needed > (free := free_memory()):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:.2g} GB of memory, and {free / 1e9:.2g} GB is free; "
            f"{remedy}, or allow more memory"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Each library has its own way to say so."""
    signs = "allocate memory", "out of memory", "bad_alloc", "failed to map segment", "new thread"
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)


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
