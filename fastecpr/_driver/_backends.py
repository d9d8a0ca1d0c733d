"""Where a solver runs, and on which kernels. What was asked for is used, or is an error."""

from __future__ import annotations

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import torch

from fastecpr._base._arrays import compiled_by
from fastecpr._base._devices import KERNEL_COMPILERS, cuda_obstacle, gpu_obstacle, kernel_obstacle
from fastecpr._base._errors import BackendError
from fastecpr._base._threads import own_modes
from fastecpr._options._settings import KERNELS, RENAMED
from fastecpr.kernels._interface import Kernels

KERNEL_MODULES = {"llvm": "_cpu._steps", "triton": "_gpu._steps", "torch": "_reference"}


@dataclass(frozen=True)
class Backend:
    """A device, and a kernel set that runs there."""

    device: torch.device
    kernels_name: str
    kernels: Kernels
    # The compiled kernels for what stays on the host, which a GPU would otherwise wait for.
    host_kernels: Kernels | None = None

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """The context of each thread that works on a solve."""
        with own_modes(self.device), compiled_by(self.host_kernels):
            yield


def _default_device(kernels: str) -> torch.device:
    if kernels == "llvm" or cuda_obstacle():
        return torch.device("cpu")
    gpu = torch.device("cuda", torch.cuda.current_device())
    if kernels == "auto" and (obstacle := gpu_obstacle(gpu) or kernel_obstacle("triton", gpu)):
        message = f'the GPU is left unused: {obstacle}, or pass device="cpu" to silence this'
        warnings.warn(message, RuntimeWarning, stacklevel=4)
        return torch.device("cpu")
    return gpu


def _default_kernels(device: torch.device) -> str:
    if device.type == "cpu":
        return "llvm"
    if (obstacle := kernel_obstacle("triton", device)) is None:
        return "triton"
    message = f'the slower, unfused kernels are used: {obstacle}, or pass kernels="torch"'
    warnings.warn(message, RuntimeWarning, stacklevel=4)
    return "torch"


def _load(name: str) -> Kernels:
    return cast(Kernels, importlib.import_module(f"fastecpr.kernels.{KERNEL_MODULES[name]}"))


def choose_backend(device: str | torch.device | None, kernels: str) -> Backend:
    """Resolve the Solver's `device` and `kernels` arguments."""
    if (kernels := RENAMED.get(kernels, kernels)) not in KERNELS:
        raise ValueError(f"unknown kernels {kernels!r}; choose from {list(KERNELS)}")
    try:
        place = _default_device(kernels) if device is None else torch.device(device)
    except RuntimeError:
        place = None
    if place is None or place.type not in ("cpu", "cuda"):
        raise ValueError(f'unknown device {device!r}; choose "cpu", "cuda" or "cuda:N"')
    if place.type == "cuda":
        if obstacle := cuda_obstacle():
            raise BackendError(f'device "{place}" cannot be used: {obstacle}')
        index = torch.cuda.current_device() if place.index is None else place.index
        if index >= (count := torch.cuda.device_count()):
            raise BackendError(f'there is no device "{place}"; choose an index below {count}')
        place = torch.device("cuda", index)
        if obstacle := gpu_obstacle(place):
            raise BackendError(f'device "{place}" cannot be used: {obstacle}')

    name = _default_kernels(place) if kernels == "auto" else kernels
    if obstacle := kernel_obstacle(name, place):
        raise BackendError(f"the {name} kernels cannot be used: {obstacle}")
    try:
        module = _load(name)
    except ImportError as error:
        remedy = f"run `pip install --upgrade {KERNEL_COMPILERS[name]}`"
        raise BackendError(f"the {name} kernels do not load ({error}); {remedy}") from error
    is_compiled = name == "llvm" or (name == "triton" and place.type == "cuda")
    has_llvm = is_compiled and not kernel_obstacle("llvm", torch.device("cpu"))
    return Backend(place, name, module, _load("llvm") if has_llvm else None)
