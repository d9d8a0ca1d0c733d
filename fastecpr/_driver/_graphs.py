"""How each device records: a GPU as a CUDA graph, and a CPU as a list of compiled calls."""

from __future__ import annotations

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import compiled_by
from fastecpr._base._recording import (
    CAPTURE_LOCK,
    Made,
    Recorder,
    Recording,
    free_retired,
    retire_with,
)
from fastecpr._base._threads import THREAD_NAME
from fastecpr._driver._backends import Backend
from fastecpr.kernels._interface import Kernels

# A CPU records nothing for more readings than this. Python is then no share of the time, and a
# recording would hold much memory and could not be interrupted.
_MOST_TAPED = 1 << 19
# A size of FFT that nothing else is likely to plan.
_MARKER_SHAPE = 7, 13
# The first release that is known to keep a generator's state apart for each capture.
_SAFE_DRAWS = "2.13.0"
# Our own threads and that of a progress bar draw no random numbers on a GPU.
_HARMLESS_THREADS = THREAD_NAME, "tqdm_monitor"
_plan_generations: dict[torch.device, int] = {}


@functools.cache
def _capture_stream(device: torch.device) -> torch.cuda.Stream:
    """Work that another thread queues on a capturing stream is captured too, and PyTorch hands out
    the same 32 in turn. So all captures take this one, from the pool that is seldom used."""
    return torch.cuda.Stream(device, priority=-1)


def plan_generation(device: torch.device) -> int | None:
    """A number that changes when cuFFT's plans, which graphs use, have been freed.

    None where their cache is full or off, so that a plan may go at any time.
    """
    if device.type != "cuda":
        return 0
    cache = torch.backends.cuda.cufft_plan_cache[device]
    with CAPTURE_LOCK:
        before = cache.size
        # Filling the tensor also gives a new thread its CUDA context, without which cuFFT warns.
        torch.fft.fft(torch.ones(_MARKER_SHAPE, dtype=torch.complex64, device=device))
        if cache.size > before or cache.size >= cache.max_size:
            _plan_generations[device] = _plan_generations.get(device, 0) + 1
        return None if cache.size >= cache.max_size else _plan_generations.get(device, 0)


class _Graph:
    """One capture of a function, and the tensors that it returned."""

    def __init__(self, function: Callable[[], Any], device: torch.device) -> None:
        self._graph = torch.cuda.CUDAGraph()
        retire_with(self, self._graph)
        # "thread_local" leaves other threads, such as a DataLoader's, free to call CUDA.
        mode = {"stream": _capture_stream(device), "capture_error_mode": "thread_local"}
        # A capture that fails leaves its stream current, so the outer context puts ours back.
        with CAPTURE_LOCK, torch.cuda.stream(torch.cuda.current_stream()):
            free_retired()
            with torch.cuda.graph(self._graph, **mode):  # type: ignore[arg-type]
                self._made = function()

    def replay(self) -> Any:
        self._graph.replay()
        return self._made


def _spares_other_threads() -> bool:
    """In an older PyTorch, a capture makes any other thread's random draw on the GPU fail."""
    others = (each for each in threading.enumerate() if each is not threading.current_thread())
    if torch.__version__ >= _SAFE_DRAWS or all(each.name in _HARMLESS_THREADS for each in others):
        return True
    warnings.warn(
        f"other threads are running, so no new CUDA graphs are made; PyTorch {_SAFE_DRAWS} or "
        "later can make them without breaking those threads' random draws",
        RuntimeWarning,
        stacklevel=2,
    )
    return False


class CpuRecorder(Recorder):
    """For the compiled CPU kernels."""

    def __init__(self, device: torch.device, kernels: Kernels) -> None:
        super().__init__(device, records=True)
        self._kernels = kernels

    def _replays_within(self) -> bool:
        return True

    def _record(self, function: Callable[[], Made]) -> tuple[Recording | None, Made]:
        # It is imported here, since the reference kernels work without LLVM.
        from fastecpr.kernels._cpu._tape import Tape

        # The thread's own FFTs have scratch memory, which two engines' tapes must not share.
        with compiled_by(self._kernels):
            tape = Tape(function)
        if tape.host_read:
            self._warn_of_failure(f"it reads a value by {tape.host_read}")
        return None if tape.host_read else tape, tape.made


class CudaRecorder(Recorder):
    """Keeps all the work on one side stream, which may be shared, since it never captures."""

    def __init__(self, device: torch.device, records: bool) -> None:
        super().__init__(device, records)
        self._stream = torch.cuda.Stream(device)
        self.stream_handle = self._stream.cuda_stream
        self._thread = threading.local()

    def _warmed(self) -> set[Hashable]:
        """cuDNN's handles and plans are each thread's own, and cannot be made in a capture."""
        keys: set[Hashable] = vars(self._thread).setdefault("keys", set())
        return keys

    def _may_record(self) -> bool:
        return _spares_other_threads()

    def _record(self, function: Callable[[], Made]) -> tuple[Recording | None, Made]:
        try:
            graph = _Graph(function, self.device)
        except torch.OutOfMemoryError:
            # The batch is then halved, which needs no warning.
            raise
        except RuntimeError as error:
            self._warn_of_failure(str(error).strip().partition("\n")[0])
        else:
            return graph, graph.replay()
        # A capture runs nothing, so the buffers are as they were.
        return None, function()

    def upload(self, target: Tensor, source: Tensor) -> None:
        # PyTorch keeps a pinned buffer until the copy from it is done, and then uses it again.
        is_on_host = source.device.type == "cpu"
        target.copy_(source.contiguous().pin_memory() if is_on_host else source, non_blocking=True)

    def download(self, tensors: Sequence[Tensor]) -> list[Any]:
        assert not any(each.is_complex() for each in tensors), "they travel as one row of floats"
        packed = torch.cat([each.flatten().float() for each in tensors])
        host = torch.empty(packed.shape, dtype=packed.dtype, device="cpu", pin_memory=True)
        host.copy_(packed, non_blocking=True)
        self._stream.synchronize()
        parts = zip(host.split([each.numel() for each in tensors]), tensors, strict=True)
        return [part.view(each.shape).to(each.dtype, copy=True) for part, each in parts]

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with torch.cuda.device(self.device):
            self._stream.wait_stream(torch.cuda.current_stream())
            try:
                with torch.cuda.stream(self._stream):
                    yield
            finally:
                # The caller may now read, free or reuse any tensor, on any stream.
                if not self._stream.query():
                    self._stream.synchronize()


def host_recorder(backend: Backend) -> Recorder:
    """Return a new recorder for the compiled steps that stay on the host."""
    host = torch.device("cpu")
    return CpuRecorder(host, backend.host_kernels) if backend.host_kernels else Recorder(host)


def recorder_for(backend: Backend, readings: int) -> Recorder:
    """Return a new recorder for an engine of so many readings, with a side stream on a GPU."""
    if (device := backend.device).type != "cuda":
        records = backend.kernels_name == "llvm" and readings <= _MOST_TAPED
        return CpuRecorder(device, backend.kernels) if records else Recorder(device)
    if not (records := plan_generation(device) is not None):
        warnings.warn(
            "cuFFT's plan cache is full or off, so no CUDA graphs are used; raise "
            "torch.backends.cuda.cufft_plan_cache.max_size",
            RuntimeWarning,
            stacklevel=2,
        )
    return CudaRecorder(device, records)
