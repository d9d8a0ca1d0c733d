"""Record a step once as a CUDA graph, and replay it. On a CPU the step just runs."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

import torch

from fastecpr._base._recording import Recorder, Step

# Enough for Triton to compile, and for cuFFT and cuDNN to make their plans and workspaces.
_WARM_UP_RUNS = 3
# PyTorch allows one capture at a time in a process.
_CAPTURE_LOCK = threading.Lock()


class CudaRecorder(Recorder):
    """Keeps all the work on one side stream: a capture cannot run on the default one."""

    def __init__(self, device: torch.device, captures: bool) -> None:
        self._device = device
        self._captures = captures
        self._stream = torch.cuda.Stream(device)
        self.stream_handle = self._stream.cuda_stream

    def record(self, step: Step) -> Step:
        if not self._captures:
            return super().record(step)
        graph = torch.cuda.CUDAGraph()
        with _CAPTURE_LOCK, self.active():
            for _ in range(_WARM_UP_RUNS):
                step()
            # "thread_local" leaves other threads, such as a DataLoader's, free to call CUDA.
            with torch.cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local"):
                step()
        return _Replay(graph, step)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with torch.cuda.device(self._device):
            self._stream.wait_stream(torch.cuda.current_stream())
            try:
                with torch.cuda.stream(self._stream):
                    yield
            finally:
                # The caller may now read, free or reuse any tensor, on any stream.
                self._stream.synchronize()


class _Replay:
    def __init__(self, graph: torch.cuda.CUDAGraph, step: Step) -> None:
        # A graph holds only addresses; the step keeps the buffers at them alive.
        self._graph = graph
        self._step = step

    def __call__(self) -> None:
        self._graph.replay()


def recorder_for(device: torch.device, captures: bool = True) -> Recorder:
    """A new recorder, with a stream of its own on a GPU."""
    return CudaRecorder(device, captures) if device.type == "cuda" else Recorder()
