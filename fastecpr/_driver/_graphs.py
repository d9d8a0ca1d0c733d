"""Record a step once as a CUDA graph, and replay it. On a CPU the step just runs."""

from __future__ import annotations

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._recording import (
    CAPTURE_LOCK,
    Made,
    Recorder,
    Step,
    free_retired,
    put_together,
    retire_with,
    taken_apart,
)
from fastecpr._base._threads import THREAD_NAME

# Enough for Triton to compile, and for cuFFT and cuDNN to make their plans and workspaces.
_WARM_UP_RUNS = 3
_MOST_CALLS_KEPT = 48
# A size of FFT that nothing else is likely to plan.
_MARKER_SHAPE = 7, 13
# The first release that is known to keep a generator's state apart for each capture.
_SAFE_DRAWS = "2.13.0"
_thread = threading.local()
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
        torch.fft.fft(torch.empty(_MARKER_SHAPE, dtype=torch.complex64, device=device))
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
        with CAPTURE_LOCK:
            free_retired()
            _thread.is_capturing = True
            try:
                with torch.cuda.graph(self._graph, **mode):  # type: ignore[arg-type]
                    self._made = function()
            finally:
                _thread.is_capturing = False

    def replay(self) -> Any:
        self._graph.replay()
        return self._made


def _spares_other_threads() -> bool:
    """In an older PyTorch, a capture makes any other thread's random draw on the GPU fail."""
    others = (each for each in threading.enumerate() if each is not threading.current_thread())
    if torch.__version__ >= _SAFE_DRAWS or all(each.name == THREAD_NAME for each in others):
        return True
    warnings.warn(
        f"other threads are running, so no new CUDA graphs are made; PyTorch {_SAFE_DRAWS} or "
        "later can make them without breaking those threads' random draws",
        RuntimeWarning,
        stacklevel=2,
    )
    return False


def _is_capturing() -> bool:
    return getattr(_thread, "is_capturing", False)


class CudaRecorder(Recorder):
    """Keeps all the work on one side stream, which may be shared, since it never captures."""

    def __init__(self, device: torch.device, captures: bool) -> None:
        self._device = device
        self._captures = captures
        self._stream = torch.cuda.Stream(device)
        self.stream_handle = self._stream.cuda_stream
        self._calls: dict[Hashable, tuple[_Graph, Sequence[Tensor]]] = {}
        # For each thread, the keys of the calls that were its warm-ups.
        self._warmed = threading.local()

    def record(self, step: Step) -> Step:
        if not (self._captures and _spares_other_threads()):
            return super().record(step)
        with self.active():
            for _ in range(_WARM_UP_RUNS):
                step()
            graph = _Graph(step, self._device)

        def replay() -> None:
            # A graph holds only addresses; `step` keeps the buffers at them alive. And it stands
            # in during the capture of a longer course, within which no graph may be launched.
            step() if _is_capturing() else graph.replay()

        return replay

    def call(self, key: Hashable, function: Callable[..., Made], *inputs: Tensor) -> Made:
        return self._call(key, function, inputs, copies=False)

    def carry(self, key: Hashable, function: Callable[[Any], Made], state: Any) -> Made:
        inputs: list[Tensor] = []
        layout = taken_apart(state, inputs)

        def run(*given: Tensor) -> tuple[Hashable, list[Tensor]]:
            return taken_apart(function(put_together(layout, given)), all_ := list(given)), all_

        after, tensors = self._call((key, layout), run, inputs, copies=True)
        made: Made = put_together(after, inputs + [x.clone() for x in tensors[len(inputs) :]])
        return made

    def _call(
        self, key: Hashable, function: Callable[..., Made], inputs: Sequence[Tensor], copies: bool
    ) -> Made:
        """If it `copies` them, a graph does not take the inputs' own memory for its places."""
        if not self._captures or _is_capturing():
            return function(*inputs)
        if (kept := self._calls.get(key)) is None:
            # cuDNN's handles and plans are each thread's own, and cannot be made in a capture.
            if key not in (seen := vars(self._warmed).setdefault("keys", set())):
                seen.update([key] * (len(seen) < _MOST_CALLS_KEPT))
                return function(*inputs)
            if len(self._calls) >= _MOST_CALLS_KEPT or not _spares_other_threads():
                return function(*inputs)
            inputs = [each.clone() for each in inputs] if copies else inputs
            kept = self._calls[key] = _Graph(lambda: function(*inputs), self._device), inputs
        graph, places = kept
        for place, given in zip(places, inputs, strict=True):
            if place.data_ptr() != given.data_ptr():
                place.copy_(given)
        made: Made = graph.replay()
        return made

    def upload(self, target: Tensor, source: Tensor) -> None:
        # PyTorch keeps a pinned buffer until the copy from it is done, and then uses it again.
        is_on_host = source.device.type == "cpu"
        target.copy_(source.contiguous().pin_memory() if is_on_host else source, non_blocking=True)

    def download(self, tensors: Sequence[Tensor]) -> list[Any]:
        assert not any(each.is_complex() for each in tensors), "they travel as one row of floats"

        def joined(*parts: Tensor) -> Tensor:
            return torch.cat([part.flatten().float() for part in parts])

        # Those of a replay are where they were, so joining them can be one too.
        key = tuple((each.data_ptr(), each.shape, each.stride(), each.dtype) for each in tensors)
        packed = self.call(key, joined, *tensors)
        host = torch.empty(packed.shape, dtype=packed.dtype, device="cpu", pin_memory=True)
        host.copy_(packed, non_blocking=True)
        self._stream.synchronize()
        parts = zip(host.split([each.numel() for each in tensors]), tensors, strict=True)
        return [part.view(each.shape).to(each.dtype, copy=True) for part, each in parts]

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with torch.cuda.device(self._device):
            self._stream.wait_stream(torch.cuda.current_stream())
            try:
                with torch.cuda.stream(self._stream):
                    yield
            finally:
                # The caller may now read, free or reuse any tensor, on any stream.
                if not self._stream.query():
                    self._stream.synchronize()


def recorder_for(device: torch.device, captures: bool = True) -> Recorder:
    """A new recorder, with a side stream on a GPU."""
    if device.type != "cuda":
        return Recorder()
    if captures and plan_generation(device) is None:
        warnings.warn(
            "cuFFT's plan cache is full or off, so no CUDA graphs are used; raise "
            "torch.backends.cuda.cufft_plan_cache.max_size",
            RuntimeWarning,
            stacklevel=2,
        )
        captures = False
    return CudaRecorder(device, captures)
