"""Hold PyTorch to one thread, for the calling thread alone.

After a parallel FFT, OpenMP's workers spin for milliseconds on the cores that ONNX Runtime needs
next, which more than doubles the denoiser's time. `torch.set_num_threads` would cure that by
changing the whole process. The OpenMP and MKL calls here change only the caller's own setting,
and put it back.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch


@functools.cache
def _symbol(name: str) -> Any:
    """A function of the runtimes that PyTorch is linked to, or None where a build lacks it."""
    return getattr(ctypes.CDLL(torch._C.__file__), name, None)


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Run PyTorch's CPU operations on `count` threads within the block."""
    # Asking first also makes PyTorch set this thread up now, and not inside the block.
    before = torch.get_num_threads()
    with contextlib.ExitStack() as restore:
        if set_openmp := _symbol("omp_set_num_threads"):
            set_openmp(count)
            restore.callback(set_openmp, before)
        if set_mkl := _symbol("MKL_Set_Num_Threads_Local"):
            restore.callback(set_mkl, set_mkl(count))
        yield


def run_shares(work: Callable[[int], None], count: int) -> None:
    """Call `work` with each number below `count`, each on a thread of its own.

    These are plain threads, since an executor takes no work once the main thread has ended.
    """
    errors: list[BaseException] = []

    def guarded(share: int) -> None:
        try:
            with torch_threads(1):
                work(share)
        except BaseException as error:
            errors.append(error)

    helpers = [threading.Thread(target=guarded, args=(share,)) for share in range(1, count)]
    for helper in helpers:
        helper.start()
    try:
        work(0)
    finally:
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]
