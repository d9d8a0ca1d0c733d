"""Where a solver runs, and on which kernels. What was asked for is used, or is an error."""

from __future__ import annotations

import importlib
import importlib.util
import os
import warnings
from dataclasses import dataclass
from typing import cast

import torch

from fastecpr._errors import BackendError
from fastecpr.kernels._interface import Kernels

KERNEL_MODULES = {"numba": "_numba", "triton": "_triton", "torch": "_reference"}


@dataclass(frozen=True)
class Backend:
    """A device, and a kernel set that runs there."""

    device: torch.device
    kernels_name: str
    kernels: Kernels


def cuda_obstacle() -> str | None:
    """Why PyTorch cannot use an NVIDIA GPU here, if it cannot."""
    if torch.version.cuda is None:
        return f"PyTorch {torch.__version__} is built without CUDA; install a CUDA build of torch"
    if not torch.cuda.is_available():
        return "PyTorch finds no NVIDIA GPU; check the driver and CUDA_VISIBLE_DEVICES"
    return None


def kernel_obstacle(name: str, device: torch.device) -> str | None:
    """Why the kernel set cannot run on the device, if it cannot."""
    if name == "numba" and device.type != "cpu":
        return 'they run only on the CPU; choose kernels="triton"'
    if name != "torch" and importlib.util.find_spec(name) is None:
        return f"{name} is not installed; run `pip install {name}`"
    if name == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        return 'they need device="cuda" (or TRITON_INTERPRET=1, to test them slowly on a CPU)'
    return None


def _default_device(kernels: str) -> torch.device:
    gpu = torch.device("cuda")
    if kernels == "numba" or cuda_obstacle():
        return torch.device("cpu")
    if kernels == "auto" and (obstacle := kernel_obstacle("triton", gpu)):
        message = f'the GPU is left unused: {obstacle}, or pass device="cpu" to silence this'
        warnings.warn(message, RuntimeWarning, stacklevel=4)
        return torch.device("cpu")
    return gpu


def choose_backend(device: str | torch.device | None, kernels: str) -> Backend:
    """Resolve the Solver's `device` and `kernels` arguments."""
    if kernels != "auto" and kernels not in KERNEL_MODULES:
        raise ValueError(f"unknown kernels {kernels!r}; choose from {['auto', *KERNEL_MODULES]}")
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

    name = kernels if kernels != "auto" else "triton" if place.type == "cuda" else "numba"
    if obstacle := kernel_obstacle(name, place):
        raise BackendError(f"the {name} kernels cannot be used: {obstacle}")
    try:
        module = importlib.import_module(f"fastecpr.kernels.{KERNEL_MODULES[name]}")
    except ImportError as error:
        remedy = f"run `pip install --upgrade {name}`"
        raise BackendError(f"the {name} kernels do not load ({error}); {remedy}") from error
    return Backend(place, name, cast(Kernels, module))
