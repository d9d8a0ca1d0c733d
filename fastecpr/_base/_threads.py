"""The package's threads: how many there are, how PyTorch is held to them, and how they stop.

After a parallel FFT, OpenMP's workers spin for milliseconds on the cores that ONNX Runtime needs
next, which more than doubles the denoiser's time. `torch.set_num_threads` would cure that by
changing the whole process. The OpenMP and MKL calls here change only the caller's own setting,
and put it back.

`Workers` replaces the standard library's executor, which takes no work once the main thread has
ended, and cannot stop any.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from pathlib import Path
from typing import Any, TypeVar

import torch

_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_FIRST_PROCESS = os.getpid()
Item = TypeVar("Item")
Made = TypeVar("Made")
THREAD_NAME = "fastecpr"
_own = threading.local()


@functools.cache
def _symbol(name: str) -> Any:
    """A function of the runtimes that PyTorch is linked to, or None where a build lacks it."""
    return getattr(ctypes.CDLL(torch._C.__file__), name, None)


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Run PyTorch's CPU operations on `count` threads within the block."""
    # A forked process lacks its parent's OpenMP threads, and would wait for them for ever.
    count = count if os.getpid() == _FIRST_PROCESS else 1
    # Asking first also makes PyTorch set this thread up now, and not inside the block.
    before = torch.get_num_threads()
    set_openmp, set_mkl = _symbol("omp_set_num_threads"), _symbol("MKL_Set_Num_Threads_Local")
    if set_openmp:
        set_openmp(count)
    mkl_before = set_mkl and set_mkl(count)
    try:
        yield
    finally:
        if set_mkl:
            set_mkl(mkl_before)
        if set_openmp:
            set_openmp(before)


@contextlib.contextmanager
def own_modes(device: torch.device) -> Iterator[None]:
    """Shield the solve from the caller's autograd, autocast and threads; all are per thread."""
    # A mode that is off is left alone, since setting it is a share of a small frame's time.
    is_cast, nothing = torch.is_autocast_enabled(device.type), contextlib.nullcontext()
    with (
        torch.inference_mode(False) if torch.is_inference_mode_enabled() else nothing,
        torch.no_grad(),
        torch.autocast(device.type, enabled=False) if is_cast else nothing,
        torch_threads(1),
    ):
        yield


def _quota(folder: Path) -> float:
    """A control group's share of the processors, in either version of Linux's groups."""
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            return quota / period if quota > 0 else math.inf
    return math.inf


def default_threads() -> int:
    """PyTorch's number, but within a container's quota, which waiting threads would burn."""
    return max(int(min(torch.get_num_threads(), _least_quota(_CGROUPS, _OWN_GROUPS) + 0.5)), 1)


@functools.cache
def _least_quota(root: Path, own_groups: Path) -> float:
    """Of the process's own group and those around it."""
    names = ["/"]
    with contextlib.suppress(OSError):
        names += [line.rpartition(":")[2] for line in own_groups.read_text().splitlines()]
    places = {each for name in names for each in (Path(name), *Path(name).parents)}
    return min(
        _quota(top / str(each).lstrip("/")) for each in places for top in (root, root / "cpu")
    )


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
