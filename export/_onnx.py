"""Export a denoiser or a solve to ONNX, and check the file against its source."""

from __future__ import annotations

import contextlib
import copy
import functools
import logging
import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from fastecpr._api._module import SolverModule
from fastecpr._api._solver import Solver
from fastecpr._base._output import check_writable, protect_inputs, replacing
from fastecpr.denoisers import _models, _onnx_runtime
from fastecpr.denoisers._dncnn import DnCNN, read_dncnn
from fastecpr.denoisers._network import COMPLEX_CHANNELS, Network
from fastecpr.export import _precision
from fastecpr.export._scenes import scene
from fastecpr.export._solves import solve_as_onnx

Function = Callable[[Tensor, Tensor], Tensor]

# The largest RMS difference from the source that passes, as a share of sigma.
TOLERANCES = {"fp32": 1e-3, "fp16": 0.02, "int8": 0.25}
_SOLVE_TOLERANCE = 0.1
# Noise SDs for images in 0..1.
_SIGMAS = (0.02, 0.06, 0.2)


@dataclass(frozen=True)
class Report:
    """What was written.

    Attributes:
        error: for a denoiser, the largest RMS difference from its source, as a share of sigma. For
            a solve, the most by which its error on generated images exceeds the solver's, as a
            share.
    """

    path: Path
    precision: str
    error: float


class _Wrapped(nn.Module):
    def __init__(self, function: Function) -> None:
        super().__init__()
        self.function = function

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        return self.function(image, sigma)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Keep the exporter's chatter in, and the quantiser from configuring the root logger."""
    logger = logging.getLogger("torch.onnx")
    guard = logging.NullHandler()
    level = logger.level
    logger.setLevel(logging.ERROR)
    logging.root.addHandler(guard)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.root.removeHandler(guard)
        logger.setLevel(level)


def _clean(rng: np.random.Generator, size: int, channels: int) -> Any:
    if channels != COMPLEX_CHANNELS:
        return scene(rng, size, channels)
    field = scene(rng, size) * np.exp(1j * (scene(rng, size) / 64 + rng.uniform(0, 2 * np.pi)))
    return np.concatenate([field.real, field.imag])


def _examples(
    seed: int, channels: int, shapes: list[tuple[int, ...]]
) -> list[tuple[Tensor, Tensor]]:
    """Noisy generated images, for each (batch, height, width) and noise level."""
    rng = np.random.default_rng(seed)
    examples = []
    for batch, height, width in shapes:
        for sigma in _SIGMAS:
            scenes = [_clean(rng, max(height, width), channels) for _ in range(batch)]
            clean = np.stack(scenes)[..., :height, :width] / 255
            noisy = torch.from_numpy(clean + sigma * rng.standard_normal(clean.shape)).float()
            examples.append((noisy, noisy.new_full((batch,), sigma)))
    return examples


def _exported(
    module: nn.Module, inputs: tuple[Tensor, ...], names: list[str], output: str, **options: Any
) -> onnx.ModelProto:
    program = torch.onnx.export(
        module,
        inputs,
        input_names=names,
        output_names=[output],
        opset_version=_onnx_runtime.OPSET,
        dynamo=True,
        verbose=False,
        **options,
    )
    assert program is not None
    model: onnx.ModelProto = program.model_proto
    # The exporter's notes hold stack traces, with the paths of the machine that it ran on.
    graph = model.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info):
        part.ClearField("metadata_props")
    for tensor in graph.initializer:
        tensor.ClearField("metadata_props")
    return model


def _trace(module: nn.Module, channels: int) -> onnx.ModelProto:
    inputs, axes = _examples(0, channels, [(2, 40, 56)])[0], _onnx_runtime.AXES
    try:
        free = dict(axes), {0: axes[0]}
        model = _exported(module, inputs, ["image", "sigma"], "denoised", dynamic_shapes=free)
    except torch.onnx.OnnxExporterError as error:
        reason = str(error.__cause__ or error).strip().splitlines()[0]
        raise ValueError(
            f"the denoiser cannot be exported ({reason}); it must take (image, sigma) with "
            f"{channels} channels, use only torch operations, and not branch on their values"
        ) from error
    if isinstance(module, Network):
        onnx.helper.set_model_props(model, {_models.METADATA_KEY: _models.describe(module)})
    return model


def _runner(model: bytes) -> Function:
    session = _onnx_runtime.open_session(model, [(_onnx_runtime.CPU, {})], threads=1)

    def run(image: Tensor, sigma: Tensor) -> Tensor:
        _onnx_runtime.check_signature(session, tuple(image.shape))
        names = [port.name for port in session.get_inputs()]
        feeds = dict(zip(names, (image.numpy(), sigma.numpy()), strict=True))
        return torch.from_numpy(session.run(None, feeds)[0])

    return run


def _read_checkpoint(path: Path) -> Network | DnCNN:
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
        if "recipe" not in saved:
            return read_dncnn(path)
        return _models.build_network(saved["recipe"], saved["network"])
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError) as error:
        raise ValueError(
            f"{path} is not a checkpoint of fastecpr.export.train; to export another model, build "
            "it in Python and pass the module (no code is ever run from a file)"
        ) from error


def _load(
    model: Function | str | os.PathLike[str], channels: int
) -> tuple[onnx.ModelProto, Function, int]:
    """The float32 graph, the function that it must agree with, and its channels."""
    if isinstance(model, DnCNN):
        return onnx.load_model_from_string(model.to_onnx()), model, model.channels
    if callable(model):
        # A copy, so that the caller's module keeps its device and its training mode.
        module = copy.deepcopy(model) if isinstance(model, nn.Module) else _Wrapped(model)
        module = module.cpu().float().eval()
        channels = module.channels if isinstance(module, Network) else channels
        return _trace(module, channels), module, channels
    if model in _models.SHIPPED:
        content = _models.read_shipped(str(model))
        network = _models.network_from_onnx(content)
        return onnx.load_model_from_string(content), network, network.channels
    if not Path(model).is_file():
        raise FileNotFoundError(f"{model} is neither a file nor one of {list(_models.SHIPPED)}")
    if Path(model).suffix.lower() != ".onnx":
        return _load(_read_checkpoint(Path(model)), channels)
    content = _models.read_onnx(model)
    source = _runner(content)
    graph = onnx.load_model_from_string(content)
    axes = graph.graph.input[0].type.tensor_type.shape.dim
    return graph, source, (axes[1].dim_value if len(axes) == 4 else 0) or channels


def _denoiser_as_onnx(
    model: Function | str | os.PathLike[str], precision: str, channels: int
) -> tuple[bytes, float]:
    graph, source, channels = _load(model, channels)
    if precision == "fp16":
        graph = _precision.to_half(graph)
    elif precision == "int8":
        graph = _precision.to_int8(graph, _examples(1, channels, [(4, 64, 64)] * 2))
    exported = _runner(content := graph.SerializeToString())
    errors = [
        (exported(image, sigma) - source(image, sigma)).square().mean().sqrt() / sigma[0]
        for image, sigma in _examples(2, channels, [(1, 64, 64), (3, 37, 50)])
    ]
    return content, float(torch.stack(errors).max())


def to_onnx(
    model: Solver | Function | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    precision: str = "fp32",
    channels: int = 1,
    tolerance: float | None = None,
    overwrite: bool = False,
    batch: int = 1,
) -> Report:
    """Write a denoiser or a whole solve as ONNX, with float32 inputs and output.

    The file is run on other images than the traced ones, and written only if it agrees with
    `model`. A denoiser's file has free batch, height and width. A solve's has the inputs `y` and
    `alpha`, and for OSF `init`, and the output `image`; a complex one has a last axis of two parts.

    Args:
        model: a `Solver` or its `module()`. Or a denoiser: a shipped network's name, such as
            "gray", a training or DnCNN checkpoint, an ONNX file, or a module or function
            `(image, sigma) -> image`.
        precision: "fp32", "fp16" or "int8", for all of a denoiser's convolutions but the first and
            the last. A solve is always "fp32".
        channels: of a denoiser's images, where the model does not say. A complex image has two.
        tolerance: the largest `Report.error` that passes: by default 0.001, 0.02 or 0.25 for a
            denoiser, and 0.1 for a solve.
        batch: how many frames a solve's file takes at a time.
    """
    is_solve = isinstance(model, Solver | SolverModule)
    if precision not in (known := ["fp32"] if is_solve else list(TOLERANCES)):
        raise ValueError(f"unknown precision {precision!r}; choose from {known}")
    if not isinstance(batch, int) or batch < 1:
        raise ValueError(f"batch must be an integer, 1 or more, not {batch!r}")
    if (target := Path(path)).suffix.lower() != ".onnx":
        raise ValueError(f"{target} must end in .onnx")
    check_writable(target, overwrite)
    protect_inputs([target], [Path(model)] if isinstance(model, str | os.PathLike) else [])
    with _quiet(), torch.no_grad():
        if isinstance(model, Solver | SolverModule):
            # ONNX Runtime folds the graph in a moment, and the exporter would take minutes.
            trace = functools.partial(_exported, output="image", optimize=False)
            content, error = solve_as_onnx(model, batch, trace)
        else:
            content, error = _denoiser_as_onnx(model, precision, channels)
    if tolerance is None:
        tolerance = _SOLVE_TOLERANCE if is_solve else TOLERANCES[precision]
    if is_solve and not error <= tolerance:
        raise ValueError(
            f"the file's images have {error:.0%} more error than the solver's, so it was not "
            "written; export a module with more projections, or choose a higher tolerance"
        )
    if not error <= tolerance:
        raise ValueError(
            f"the {precision} model differs from its source by {error:.3g} of sigma, more than "
            f"{tolerance:g}, and was not written; choose a higher precision or tolerance"
        )
    with replacing(target, overwrite) as partial:
        partial.write_bytes(content)
    return Report(target, precision, error)
