"""Run an ONNX denoiser in place on the solver's tensors. docs/gpu.md explains the CUDA choices."""

from __future__ import annotations

import contextlib
import hashlib
import importlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._errors import BackendError

CPU = "CPUExecutionProvider"
CUDA = "CUDAExecutionProvider"
TENSORRT = "TensorrtExecutionProvider"
# The names that `fastecpr export` gives the free axes.
AXES = {0: "batch", 2: "height", 3: "width"}
OPSET = 18
_FATAL_ONLY = 4

_REMEDIES = {
    CUDA: "install `onnxruntime-gpu[cuda,cudnn]`, for the same major version of CUDA as PyTorch",
    TENSORRT: 'install the TensorRT that ONNX Runtime is linked to: `pip install "tensorrt<11"`',
}


def _runtime() -> Any:
    try:
        return importlib.import_module("onnxruntime")
    except ImportError as error:
        remedy = "install exactly one of onnxruntime-gpu and onnxruntime"
        raise BackendError(f"ONNX Runtime does not load ({error}); {remedy}") from error


def obstacle(tensorrt: bool, device: torch.device) -> str | None:
    """What is seen to be missing without opening a session, if anything is."""
    if device.type == "cpu" and tensorrt:
        return f'it needs device="cuda"; also {_REMEDIES[TENSORRT]}'
    provider = TENSORRT if tensorrt else CUDA if device.type == "cuda" else CPU
    if provider not in _runtime().get_available_providers():
        return (
            f"this ONNX Runtime has no {provider}; "
            "run `pip uninstall onnxruntime onnxruntime-gpu`, then `pip install onnxruntime-gpu`"
        )
    return None


def cache_folder() -> Path:
    """Where TensorRT engines are kept."""
    if chosen := os.environ.get("FASTECPR_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fastecpr"


def _engine_folder(model: bytes, noisy: Tensor) -> Path:
    """ONNX Runtime does not notice when a cached engine is stale, so all that matters is named."""
    # Importing pip's TensorRT also loads its libraries, which the provider could not find alone.
    tensorrt = None
    with contextlib.suppress(ImportError):
        tensorrt = importlib.import_module("tensorrt")
    versions = _runtime().__version__, getattr(tensorrt, "__version__", "system")
    facts = versions, torch.cuda.get_device_name(noisy.device), tuple(noisy.shape)
    folder = cache_folder() / "tensorrt" / hashlib.sha256(model + repr(facts).encode()).hexdigest()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _precision_flags(model: bytes) -> dict[str, str]:
    """The provider's TensorRT 10 network is weakly typed, and refuses a precision not enabled."""
    import onnx

    types = {tensor.data_type for tensor in onnx.load_model_from_string(model).graph.initializer}
    flags = {onnx.TensorProto.FLOAT16: "trt_fp16_enable", onnx.TensorProto.INT8: "trt_int8_enable"}
    return {flag: "True" for element, flag in flags.items() if element in types}


def _providers(
    model: bytes, noisy: Tensor, stream: int | None, tensorrt: bool
) -> list[tuple[str, dict[str, str]]]:
    if stream is None:
        return [(CPU, {})]
    shared = {"device_id": str(noisy.device.index), "user_compute_stream": str(stream)}
    providers = [(CUDA, shared)]
    if tensorrt:
        folder = str(_engine_folder(model, noisy))
        cache = {"trt_engine_cache_enable": "True", "trt_engine_cache_path": folder}
        providers.insert(0, (TENSORRT, shared | cache | _precision_flags(model)))
    return providers


def open_session(
    model: bytes,
    providers: list[tuple[str, dict[str, str]]],
    threads: int,
    shape: tuple[int, ...] | None = None,
) -> Any:
    """A session on the first of `providers`, specialised to images of `shape`."""
    runtime = _runtime()
    options = runtime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = threads
    for axis, name in AXES.items() if shape else ():
        # With sizes known, the padding arithmetic folds away, and with it all work on the host.
        options.add_free_dimension_override_by_name(name, shape[axis])  # type: ignore[index]
    wanted = providers[0][0]
    try:
        session = runtime.InferenceSession(model, options, providers, enable_fallback=0)
    except Exception as error:  # ONNX Runtime's errors have no common base class.
        reason = " ".join(str(error).split())
        if wanted == CPU:
            raise ValueError(f"the denoiser is not a usable ONNX model: {reason}") from error
        raise BackendError(f"{wanted} does not load ({reason}); {_REMEDIES[wanted]}") from error
    # A provider whose libraries are missing is dropped with only a line in the log.
    if wanted not in session.get_providers():
        raise BackendError(f"{wanted} does not load; {_REMEDIES[wanted]}")
    return session


def check_signature(session: Any, shape: tuple[int, ...]) -> None:
    """Refuse a model that is not a denoiser for images of `shape`."""
    inputs, outputs = session.get_inputs(), session.get_outputs()
    floats = all(port.type == "tensor(float)" for port in [*inputs, *outputs])
    if not floats or [len(port.shape) for port in inputs] != [4, 1] or len(outputs) != 1:
        raise ValueError(
            "an ONNX denoiser takes float32 image (batch, channels, height, width) and sigma "
            "(batch,), and returns one image; write one with `fastecpr export`"
        )
    sizes = zip(inputs[0].shape, shape, strict=True)
    if any(isinstance(fixed, int) and fixed != size for fixed, size in sizes):
        raise ValueError(
            f"the ONNX denoiser takes images of shape {inputs[0].shape}, not {list(shape)}; "
            "export it with free sizes and as many channels as y has"
        )


def bind(
    model: bytes,
    noisy: Tensor,
    sigma: Tensor,
    output: Tensor,
    threads: int,
    stream: int | None,
    tensorrt: bool,
) -> Callable[[], None]:
    """A function that runs the model on these tensors, queued on `stream` if they are on a GPU."""
    shape = tuple(noisy.shape)
    session = open_session(model, _providers(model, noisy, stream, tensorrt), threads, shape)
    check_signature(session, shape)
    binding = session.io_binding()
    tensors = (noisy, sigma, output)
    ports = [*session.get_inputs(), *session.get_outputs()]
    for port, tensor in zip(ports, tensors, strict=True):
        attach = binding.bind_output if tensor is output else binding.bind_input
        place = tensor.device.type, tensor.device.index or 0
        attach(port.name, *place, np.float32, tuple(tensor.shape), tensor.data_ptr())
    options = _runtime().RunOptions()
    options.log_severity_level = _FATAL_ONLY
    # The shared stream orders the work, so the host need not wait for it.
    options.add_run_config_entry("disable_synchronize_execution_providers", "1")

    # The binding holds only addresses; the default argument keeps the tensors at them alive.
    def run(_alive: tuple[Tensor, ...] = tensors) -> None:
        session.run_with_iobinding(binding, options)

    return run
