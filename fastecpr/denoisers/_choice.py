"""From the Solver's `denoiser` and `runtime` arguments to something that runs."""

from __future__ import annotations

import bisect
import copy
import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from fastecpr._base._devices import Portable, kernel_obstacle
from fastecpr._base._errors import BackendError
from fastecpr._options._settings import RENAMED, RUNTIMES
from fastecpr._options._stage import Stage
from fastecpr.denoisers import _models, _onnx_runtime
from fastecpr.denoisers._adapters import ScikitImage, from_skimage, is_from_skimage
from fastecpr.denoisers._bank import Bank, grey_levels
from fastecpr.denoisers._contract import (
    BoundDenoiser,
    Denoiser,
    Function,
    LinearSolver,
    bind_function,
)
from fastecpr.denoisers._dncnn import DnCNN, read_dncnn
from fastecpr.denoisers._forgetful import Forgetful
from fastecpr.denoisers._network import Network

DenoiserLike = Function | Bank | LinearSolver | str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False)
class _Function:
    """A user's function. It may read values on the host, so it stays out of CUDA graphs."""

    function: Function
    runtime = "torch"
    thread_safe = False
    is_shipped = False
    prior = None

    def for_stage(self, stage: Stage) -> Denoiser:
        return self

    def as_function(self, planes: int) -> Function:
        if isinstance(self.function, ScikitImage):
            raise ValueError("scikit-image's denoisers have no gradient; pass one of PyTorch's")
        return self.function

    def bind(self, noisy: Tensor, sigma: Tensor, threads: int, stream: int | None) -> BoundDenoiser:
        output = torch.zeros_like(noisy)
        run = bind_function(
            Portable(Forgetful(self.function), "denoiser"), noisy, sigma, output, threads
        )
        return BoundDenoiser(run, output, capturable=False)


@dataclass(frozen=True)
class _Model:
    """An ONNX file's content, a DnCNN, or the size of a shipped network."""

    source: bytes | DnCNN | str
    runtime: str
    # A user's training of the shipped networks, which takes their place.
    prior: _models.Prior | None = None
    thread_safe = True

    @property
    def is_shipped(self) -> bool:
        return isinstance(self.source, str)

    def for_stage(self, stage: Stage) -> Denoiser:
        return dataclasses.replace(self, source=stage.denoiser.network) if self.is_shipped else self

    def _for_planes(self, planes: int) -> bytes | DnCNN:
        source, prior = self.source, self.prior
        if not isinstance(source, str):
            return source
        # A network that has met only white noise leaves the twin image of any unfamiliar sample.
        if prior is None or source == "hologram":
            return _models.shipped(planes, source)
        return prior.medium if source in ("medium", "large") else prior.small

    def _network(self, planes: int) -> Network | DnCNN:
        model = self._for_planes(planes)
        network = _models.network_from_onnx(model) if isinstance(model, bytes) else model.copy()
        if network.channels != planes:
            kinds = {1: "real gray", 2: "complex", 3: "colour"}
            if self.prior:
                raise ValueError(
                    f"this prior was trained on {kinds[network.channels]} images, and the solve is "
                    f"for {kinds[planes]} ones; train one on those, or leave it out"
                )
            raise ValueError(
                f"the denoiser takes {network.channels} channels, and y has {planes}; "
                "check channel_axis, or solve the channels as a batch (a complex image has two)"
            )
        return network

    def as_function(self, planes: int) -> Function:
        return copy.deepcopy(self._network(planes)).requires_grad_()

    def bind(self, noisy: Tensor, sigma: Tensor, threads: int, stream: int | None) -> BoundDenoiser:
        output, model = torch.zeros_like(noisy), self._for_planes(noisy.shape[1])
        if self.runtime in ("onnxruntime", "tensorrt"):
            content = model if isinstance(model, bytes) else model.to_onnx()
            tensorrt = self.runtime == "tensorrt"
            run = _onnx_runtime.bind(content, noisy, sigma, output, threads, stream, tensorrt)
            return BoundDenoiser(run, output, capturable=False)
        network = self._network(noisy.shape[1])
        if self.runtime == "triton" and not isinstance(network, DnCNN):
            from fastecpr.denoisers import _triton_runtime

            run = _triton_runtime.bind(network, noisy, sigma, output)
            return BoundDenoiser(run, output, capturable=True)
        if self.runtime == "torch":
            run = bind_function(network.to(noisy.device), noisy, sigma, output, threads)
            # A CPU's recording would not repeat the choice of PyTorch's threads.
            return BoundDenoiser(run, output, capturable=noisy.device.type != "cpu")
        # Each compiler is imported only by the runtime that needs it, since that takes time.
        from fastecpr.denoisers import _llvm_runtime

        run = _llvm_runtime.bind(network, noisy, sigma, output, threads)
        return BoundDenoiser(run, output, capturable=True)


@dataclass(frozen=True)
class _Bank:
    """Each frame gets the first member whose limit its noise does not exceed, or the last."""

    limits: tuple[float, ...]
    members: tuple[Denoiser, ...]
    is_shipped = False
    prior = None

    @property
    def runtime(self) -> str:
        return "+".join(sorted({member.runtime for member in self.members}))

    @property
    def thread_safe(self) -> bool:
        return all(member.thread_safe for member in self.members)

    def _choose(self, level: float) -> int:
        return bisect.bisect_left(self.limits[:-1], level)

    def for_stage(self, stage: Stage) -> Denoiser:
        level = stage.denoiser.bank_sd
        return self if level is None else self.members[self._choose(level)]

    def as_function(self, planes: int) -> Function:
        raise ValueError("a Bank chooses on the host, so it has no gradient; pass one denoiser")

    def bind(self, noisy: Tensor, sigma: Tensor, threads: int, stream: int | None) -> BoundDenoiser:
        bound = [member.bind(noisy, sigma, threads, stream) for member in self.members]
        output = torch.zeros_like(noisy)

        def run() -> None:
            choices = [self._choose(level) for level in grey_levels(noisy, sigma).tolist()]
            for choice in set(choices):
                bound[choice].run()
            for frame, choice in enumerate(choices):
                output[frame] = bound[choice].output[frame]

        return BoundDenoiser(run, output, capturable=False)


def _checked_runtime(runtime: str, device: torch.device) -> str:
    obstacle = None
    if runtime == "llvm":
        on_gpu = 'it runs only on the CPU; choose runtime="triton"'
        obstacle = kernel_obstacle("llvm", device) if device.type == "cpu" else on_gpu
    elif runtime == "triton":
        obstacle = kernel_obstacle("triton", device)
    elif runtime != "torch":
        obstacle = _onnx_runtime.obstacle(runtime == "tensorrt", device)
    if obstacle:
        raise BackendError(f"the {runtime} runtime cannot be used: {obstacle}")
    return runtime


def shipped_denoiser(size: str, runtime: str) -> Denoiser:
    """Return one of our networks, on a runtime that is known to work."""
    return _Model(size, runtime)


def choose_denoiser(denoiser: DenoiserLike, runtime: str, device: torch.device) -> Denoiser:
    """Resolve the Solver's `denoiser` and `runtime` arguments."""
    if (runtime := RENAMED.get(runtime, runtime)) not in RUNTIMES:
        raise ValueError(f"unknown runtime {runtime!r}; choose from {list(RUNTIMES)}")
    if isinstance(denoiser, str | os.PathLike) and Path(denoiser).is_dir():
        denoiser = Bank.from_folder(denoiser)
    if isinstance(denoiser, Bank):
        members = (choose_denoiser(member, runtime, device) for member in denoiser.members)
        return _Bank(denoiser.limits, tuple(members))
    if isinstance(denoiser, LinearSolver):
        denoiser = denoiser.function
    if callable(denoiser):
        if runtime not in ("auto", "torch"):
            raise ValueError(
                f"runtime {runtime!r} runs model files; convert the denoiser with "
                "fastecpr.export.to_onnx, and pass the file"
            )
        return _Function(from_skimage(denoiser) if is_from_skimage(denoiser) else denoiser)

    source: bytes | DnCNN | str = "medium"
    prior = None
    if isinstance(denoiser, str | os.PathLike):
        if Path(denoiser).suffix.lower() in _models.CHECKPOINT_SUFFIXES:
            if runtime == "triton":
                raise ValueError('runtime "triton" runs only our own networks; choose "torch"')
            source = read_dncnn(Path(denoiser))
        elif not (
            prior := _models.prior_in(model := _models.read_onnx(denoiser), Path(denoiser).name)
        ):
            source = model
    elif denoiser is not None:
        raise TypeError(
            f"denoiser must be a function (image, sigma) -> image or a path, not {denoiser!r}"
        )
    best = "onnxruntime" if isinstance(source, bytes) else "llvm"
    if device.type == "cuda" and best == "llvm":
        # Only these two runtimes can share one graph with the rest of the iteration.
        is_ours = isinstance(source, str) and not kernel_obstacle("triton", device)
        best = "triton" if is_ours else "torch"
    return _Model(source, _checked_runtime(best if runtime == "auto" else runtime, device), prior)
