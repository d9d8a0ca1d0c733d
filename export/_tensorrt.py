"""Build a TensorRT engine from an exported ONNX file."""

from __future__ import annotations

import importlib
import os
from collections.abc import Sequence
from pathlib import Path

from fastecpr._base._errors import BackendError
from fastecpr._base._output import check_writable, replacing
from fastecpr._physics._operator import checked_size
from fastecpr.denoisers import _models


def build_engine(
    onnx_path: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int],
    max_batch: int = 1,
    overwrite: bool = False,
) -> Path:
    """Write an engine for images of `shape`, for this GPU and this version of TensorRT.

    The network is strongly typed, so its precision is that of the ONNX file. The engine is for
    serving the denoiser elsewhere: `Solver(runtime="tensorrt")` builds and caches its own.
    """
    model = _models.read_onnx(onnx_path)
    target = Path(path)
    size = checked_size(shape, "shape")
    if max_batch < 1:
        raise ValueError(f"max_batch must be 1 or more, not {max_batch}")
    check_writable(target, overwrite)
    try:
        tensorrt = importlib.import_module("tensorrt")
    except ImportError as error:
        raise BackendError("TensorRT is not installed; run `pip install tensorrt`") from error

    logger = tensorrt.Logger(tensorrt.Logger.ERROR)
    try:
        builder = tensorrt.Builder(logger)
    except (TypeError, RuntimeError) as error:
        raise BackendError("TensorRT cannot start; it needs an NVIDIA GPU and driver") from error
    # TensorRT 10 needs the flag. In 11 every network is strongly typed, and the flag may be gone.
    flag = getattr(tensorrt.NetworkDefinitionCreationFlag, "STRONGLY_TYPED", None)
    network = builder.create_network(0 if flag is None else 1 << int(flag))
    parser = tensorrt.OnnxParser(network, logger)
    if not parser.parse(model):
        reasons = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
        raise BackendError(f"TensorRT cannot read {onnx_path} ({reasons}); export it again")

    image = network.get_input(0)
    sigma = network.get_input(1)
    batches = (1, max_batch, max_batch)
    profile = builder.create_optimization_profile()
    profile.set_shape(image.name, *((batch, image.shape[1], *size) for batch in batches))
    profile.set_shape(sigma.name, *((batch,) for batch in batches))
    config = builder.create_builder_config()
    config.add_optimization_profile(profile)
    engine = builder.build_serialized_network(network, config)
    if engine is None:
        raise BackendError("TensorRT could not build the engine; see its log, or lower max_batch")
    with replacing(target, overwrite) as partial:
        partial.write_bytes(bytes(engine))
    return target
