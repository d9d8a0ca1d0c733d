"""How many threads to use, and how to hold PyTorch to those for the calling thread alone.

After a parallel FFT, OpenMP's workers spin for milliseconds on the cores that ONNX Runtime needs
next, which more than doubles the denoiser's time. `torch.set_num_threads` would cure that by
changing the whole process. The OpenMP and MKL calls here change only the caller's own setting,
and put it back.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_FIRST_PROCESS = os.getpid()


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
    with contextlib.ExitStack() as restore:
        if set_openmp := _symbol("omp_set_num_threads"):
            set_openmp(count)
            restore.callback(set_openmp, before)
        if set_mkl := _symbol("MKL_Set_Num_Threads_Local"):
            restore.callback(set_mkl, set_mkl(count))
        yield


@contextlib.contextmanager
def own_modes(device: torch.device) -> Iterator[None]:
    """Shield the solve from the caller's autograd, autocast and threads; all are per thread."""
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(device.type, enabled=False),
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
