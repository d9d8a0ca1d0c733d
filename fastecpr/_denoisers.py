"""Denoisers f(image, sigma), for images (frames, channels, H, W) and sigma (frames,)."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from fastecpr import _models, _onnx_runtime
from fastecpr._arrays import to_tensor
from fastecpr._errors import BackendError
from fastecpr._threads import torch_threads

RUNTIMES = ("auto", "onnxruntime", "tensorrt", "torch")

DenoiserLike = Callable[[Tensor, Tensor], Any] | str | os.PathLike[str] | None


@dataclass(frozen=True)
class BoundDenoiser:
    """`run` reads the buffers that it was bound to, and writes `output`."""

    run: Callable[[], None]
    output: Tensor
    # Whether `run` may be recorded in a CUDA graph.
    capturable: bool


class Denoiser(Protocol):
    """A model, and the way to run it."""

    @property
    def runtime(self) -> str: ...

    def bind(self, noisy: Tensor, sigma: Tensor, threads: int, stream: int | None) -> BoundDenoiser:
        """Prepare to run on these buffers, with CPU `threads` or on a CUDA `stream`."""


class _Function:
    """A user's function. It may read values on the host, so it stays out of CUDA graphs."""

    runtime = "torch"

    def __init__(self, function: Callable[[Tensor, Tensor], Any], capturable: bool = False) -> None:
        self._function, self._capturable = function, capturable

    def bind(self, noisy: Tensor, sigma: Tensor, threads: int, stream: int | None) -> BoundDenoiser:
        output = torch.zeros_like(noisy)

        def run() -> None:
            with torch_threads(threads):
                denoised = self._function(noisy, sigma)
            if getattr(denoised, "shape", None) != noisy.shape:
                got = getattr(denoised, "shape", type(denoised).__name__)
                raise ValueError(
                    f"the denoiser returned {got} for images of shape {tuple(noisy.shape)}; "
                    "it must return an array of the shape that it is given"
                )
            output.copy_(to_tensor(denoised, "the denoiser's output"))

        return BoundDenoiser(run, output, self._capturable)


@dataclass(frozen=True)
class _Model:
    """A shipped network or a model file. Without a file, the channel count picks the network."""

    model: bytes | None
    runtime: str

    def bind(self, noisy: Tensor, sigma: Tensor, threads: int, stream: int | None) -> BoundDenoiser:
        channels = noisy.shape[1]
        model = self.model or _models.shipped(channels)
        if self.runtime == "torch":
            network = _models.network_from_onnx(model).to(noisy.device)
            return _Function(network, capturable=True).bind(noisy, sigma, threads, stream)
        output = torch.zeros_like(noisy)
        tensorrt = self.runtime == "tensorrt"
        run = _onnx_runtime.bind(model, noisy, sigma, output, threads, stream, tensorrt)
        return BoundDenoiser(run, output, capturable=False)


def choose_denoiser(denoiser: DenoiserLike, runtime: str, device: torch.device) -> Denoiser:
    """Resolve the Solver's `denoiser` and `runtime` arguments."""
    if runtime not in RUNTIMES:
        raise ValueError(f"unknown runtime {runtime!r}; choose from {list(RUNTIMES)}")
    if callable(denoiser):
        if runtime not in ("auto", "torch"):
            raise ValueError(
                f"runtime {runtime!r} runs ONNX files; convert the denoiser with "
                "fastecpr.export.to_onnx, and pass the file"
            )
        return _Function(denoiser)
    if denoiser is not None and not isinstance(denoiser, str | os.PathLike):
        raise TypeError(
            f"denoiser must be a function (image, sigma) -> image or a path, not {denoiser!r}"
        )
    if runtime == "auto":
        # On a GPU only PyTorch can share one graph with the rest of the iteration.
        runtime = "torch" if device.type == "cuda" and denoiser is None else "onnxruntime"
    if runtime != "torch" and (obstacle := _onnx_runtime.obstacle(runtime == "tensorrt", device)):
        raise BackendError(f"the {runtime} runtime cannot be used: {obstacle}")
    return _Model(None if denoiser is None else _models.read_onnx(denoiser), runtime)
