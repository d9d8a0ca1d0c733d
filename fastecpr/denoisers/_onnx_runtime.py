"""Run an ONNX denoiser in place on the solver's tensors. docs/gpu.md explains the CUDA choices."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib
import io
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._errors import BackendError
from fastecpr._base._recording import CAPTURE_LOCK, Step, retire_with

CPU = "CPUExecutionProvider"
CUDA = "CUDAExecutionProvider"
TENSORRT = "TensorrtExecutionProvider"
# The names that `fastecpr export` gives the free axes.
AXES = {0: "batch", 2: "height", 3: "width"}
OPSET = 18
_FATAL_ONLY = 4
# The most RMS error of a TensorRT engine, as a share of sigma, by the flag that it is built with.
_TOLERANCES = {"trt_fp16_enable": 0.02, "trt_int8_enable": 0.25}

_REMEDIES = {
    CUDA: "install `onnxruntime-gpu[cuda,cudnn]`, for the same major version of CUDA as PyTorch",
    TENSORRT: 'install the TensorRT that ONNX Runtime is linked to: `pip install "tensorrt<11"`',
}


def onnx_runtime() -> Any:
    try:
        return importlib.import_module("onnxruntime")
    except ImportError as error:
        remedy = "install exactly one of onnxruntime-gpu and onnxruntime"
        remedy += ", or use Python 3.14 if pip finds neither" * (sys.version_info >= (3, 15))
        raise BackendError(f"ONNX Runtime does not load ({error}); {remedy}") from error


def obstacle(tensorrt: bool, device: torch.device) -> str | None:
    """What is seen to be missing without opening a session, if anything is."""
    if device.type == "cpu" and tensorrt:
        return f'it needs device="cuda"; also {_REMEDIES[TENSORRT]}'
    provider = TENSORRT if tensorrt else CUDA if device.type == "cuda" else CPU
    if provider not in onnx_runtime().get_available_providers():
        return (
            f"this ONNX Runtime has no {provider}; "
            "run `pip uninstall onnxruntime onnxruntime-gpu`, then `pip install onnxruntime-gpu`"
        )
    ours, theirs = (str(each).partition(".")[0] for each in (_built_for(), torch.version.cuda))
    if provider != CPU and ours.isdigit() and theirs.isdigit() and ours != theirs:
        return (
            f"onnxruntime-gpu is built for CUDA {ours}, and PyTorch for CUDA {theirs}; install "
            'builds for the same one, or choose runtime="torch"'
        )
    return None


def _built_for() -> str | None:
    """ONNX Runtime's version of CUDA."""
    return getattr(onnx_runtime(), "cuda_version", None)


@functools.cache
def _load_cuda_libraries() -> None:
    """Those that pip has installed, which the system's loader does not find by itself."""
    # It reports by printing. What it cannot load shows in the session's own error.
    with contextlib.redirect_stdout(io.StringIO()):
        onnx_runtime().preload_dlls()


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
    versions = onnx_runtime().__version__, getattr(tensorrt, "__version__", "system")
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
    runtime = onnx_runtime()
    options = runtime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = threads
    for axis, name in AXES.items() if shape else ():
        # With sizes known, the padding arithmetic folds away, and with it all work on the host.
        options.add_free_dimension_override_by_name(name, shape[axis])  # type: ignore[index]
    wanted = providers[0][0]
    try:
        # A GPU's session waits for the whole device as it opens.
        with CAPTURE_LOCK if wanted != CPU else contextlib.nullcontext():
            if wanted != CPU:
                _load_cuda_libraries()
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

    def attach() -> None:
        for port, tensor in zip(ports, tensors, strict=True):
            bind_one = binding.bind_output if tensor is output else binding.bind_input
            place = tensor.device.type, tensor.device.index or 0
            bind_one(port.name, *place, np.float32, tuple(tensor.shape), tensor.data_ptr())

    attach()
    options = onnx_runtime().RunOptions()
    options.log_severity_level = _FATAL_ONLY
    # The shared stream orders the work, so the host need not wait for it.
    options.add_run_config_entry("disable_synchronize_execution_providers", "1")

    # The binding holds only addresses; the default argument keeps the tensors at them alive.
    def run(_alive: tuple[Tensor, ...] = tensors) -> None:
        session.run_with_iobinding(binding, options)

    if stream is None:
        return run
    retire_with(run, (binding, session))

    def run_anew() -> None:
        # Reading a value waits for the stream, which the copy does not.
        float(sigma[0])
        attach()
        run()

    # The first run makes its workspaces, or builds its engine, which also waits.
    with CAPTURE_LOCK:
        run()
        chosen = run_anew if _reads_copies(run, run_anew, tensors) else run
        if flags := _precision_flags(model) if tensorrt else {}:
            _check_engine(model, chosen, tensors, flags)
    if chosen is run_anew:
        warnings.warn(
            "ONNX Runtime runs a part of the denoiser on the CPU, so its input is copied at every "
            "call; export it with operators that the GPU has",
            RuntimeWarning,
            stacklevel=2,
        )
    return chosen


def _reads_copies(run: Step, run_anew: Step, tensors: tuple[Tensor, ...]) -> bool:
    """An input that a node on the CPU takes is copied when it is bound, and not when it is read."""
    noisy, sigma, output = tensors
    noisy.copy_(torch.from_numpy(np.random.default_rng(0).random(noisy.shape, np.float32)))
    sigma.fill_(0.1)
    run()
    first = output.clone()
    run_anew()
    return not float((output - first).abs().max()) < 1e-4


def _check_engine(
    model: bytes, run: Callable[[], None], tensors: tuple[Tensor, ...], flags: dict[str, str]
) -> None:
    """A flag lets TensorRT lower any layer's precision, even one that the file keeps in float32."""
    noisy, sigma, output = tensors
    rng = np.random.default_rng(0)
    ramp = np.linspace(0, 1, noisy.shape[-1])
    image = (ramp + rng.normal(0, 0.01, tuple(noisy.shape))).astype(np.float32)
    level = np.full(len(image), 0.01, np.float32)
    noisy.copy_(torch.from_numpy(image))
    sigma.copy_(torch.from_numpy(level))
    run()
    reference = open_session(model, [(CPU, {})], 1)
    names = (port.name for port in reference.get_inputs())
    (expected,) = reference.run(None, dict(zip(names, (image, level), strict=True)))
    error = np.sqrt(np.mean((output.cpu().numpy() - expected) ** 2)) / level[0]
    if not error < max(_TOLERANCES[flag] for flag in flags):
        raise BackendError(
            f"TensorRT has built this file with too little precision (an error of {error:.2g} "
            'sigma); export it as fp32, or choose runtime="onnxruntime"'
        )
