"""What stands in the way of a device or a compiler."""

from __future__ import annotations

import importlib.util
import os

import torch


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
