"""What stands in the way of a device or a compiler, and of a user's function on a GPU."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import os
import re
import shutil
import sys
import sysconfig
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._recording import CAPTURE_LOCK

_LEAST_CAPABILITY = 8, 0
KERNEL_COMPILERS = {"llvm": "llvmlite", "triton": "triton", "torch": "torch"}
# How PyTorch and NumPy say that a tensor is on the wrong device.
_WRONG_DEVICE = re.compile(r"\bdevice\b|\bcuda\b", re.IGNORECASE)


def _last_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[-1][:200]


def cuda_obstacle() -> str | None:
    """Why PyTorch cannot use an NVIDIA GPU here, if it cannot."""
    if torch.version.cuda is None:
        return f"PyTorch {torch.__version__} is built without CUDA; install a CUDA build of torch"
    if not torch.cuda.is_available():
        return "PyTorch finds no NVIDIA GPU; check the driver and CUDA_VISIBLE_DEVICES"
    return None


@functools.cache
def gpu_obstacle(device: torch.device) -> str | None:
    """Why a GPU that is there runs nothing, as when PyTorch has no code for one so old."""
    try:
        with CAPTURE_LOCK:
            torch.ones(1, device=device).add(1).tolist()
    except RuntimeError as error:
        reason = str(error).strip().partition("\n")[0]
        return f"PyTorch cannot run on it ({reason}); install a build of torch for this GPU"
    return None


def free_on_gpu(device: torch.device) -> int:
    """Return the bytes that are free there, with those that PyTorch holds and does not use."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def _missing_for_triton(device: torch.device) -> str | None:
    """The usual causes of a failed launch."""
    if (capability := torch.cuda.get_device_capability(device)) < _LEAST_CAPABILITY:
        return (
            f"Triton needs compute capability 8.0, and this GPU has {capability[0]}.{capability[1]}"
        )
    if not any(map(shutil.which, filter(None, [os.environ.get("CC"), "gcc", "clang"]))):
        return "Triton builds its launcher with a C compiler; install gcc, or set CC"
    if not Path(sysconfig.get_paths()["include"], "Python.h").exists():
        return "Triton builds its launcher with Python's headers; install them (python3-dev)"
    return None


@functools.cache
def _triton_obstacle(device: torch.device) -> str | None:
    """Found by one launch, which builds the launcher and compiles for this GPU."""
    try:
        steps = importlib.import_module("fastecpr.kernels._gpu._steps")
        with CAPTURE_LOCK, torch.cuda.device(device):
            z = torch.ones(1, 1, 1, dtype=torch.complex64, device=device)
            steps.project_modulus(z, torch.full((1, 1), 2.0, device=device))
            if abs(complex(z.cpu()) - 2) > 1e-3:
                raise ValueError("a wrong result")
    except Exception as error:  # The compiler, the linker and the driver each have their own.
        return _missing_for_triton(device) or f"a first launch failed ({_last_line(error)})"
    return None


def kernel_obstacle(name: str, device: torch.device) -> str | None:
    """Why the kernel set cannot run on the device, if it cannot."""
    if name == "llvm" and device.type != "cpu":
        return 'they run only on the CPU; choose kernels="triton"'
    module = KERNEL_COMPILERS[name]
    if importlib.util.find_spec(module) is None:
        package = "triton-windows" if name == "triton" and sys.platform == "win32" else module
        return f"{module} is not installed; run `pip install {package}`"
    if name == "triton" and device.type == "cuda":
        return _triton_obstacle(device)
    if name == "triton" and os.environ.get("TRITON_INTERPRET") != "1":
        return 'they need device="cuda" (or TRITON_INTERPRET=1, to test them slowly on a CPU)'
    return None


def _moved(value: Any, device: torch.device | str) -> Any:
    if isinstance(value, tuple):
        return tuple(_moved(each, device) for each in value)
    return value.to(device) if isinstance(value, Tensor) else value


class Portable:
    """Gets tensors where they are until that fails, and from then on copies on the CPU."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function = function
        self._name = name
        self._needs_cpu = False

    def __call__(self, *tensors: Tensor) -> Any:
        """What it returns is brought to the device of the first tensor."""
        device = tensors[0].device
        if device.type == "cpu":
            return self._function(*tensors)
        if not self._needs_cpu:
            try:
                return _moved(self._function(*tensors), device)
            except (RuntimeError, TypeError) as error:
                if isinstance(error, torch.OutOfMemoryError) or not _WRONG_DEVICE.search(
                    str(error)
                ):
                    raise
            self._needs_cpu = True
            warnings.warn(
                f"your {self._name} does not take tensors on {device}, so every call is copied to "
                'the CPU and back; move it to the GPU, or pass device="cpu"',
                RuntimeWarning,
                stacklevel=2,
            )
        return _moved(self._function(*_moved(tensors, "cpu")), device)
