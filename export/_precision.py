"""Put a lower precision into an ONNX graph itself, where TensorRT 11 requires it to be.

The first and last convolutions, and all around them, stay in float32. Scaling by sigma and adding
the correction to the image therefore lose nothing, whatever the units.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor

from fastecpr.denoisers._onnx_runtime import onnx_runtime

_CONVOLUTIONS = {"Conv", "ConvTranspose"}
# These follow their inputs into half precision; anything else gets them cast back.
_FOLLOWERS = {"Add", "Concat", "DepthToSpace", "LeakyRelu", "MaxPool", "Relu", "SpaceToDepth"}


def _reached(nodes: Iterable[NodeProto], source: str, target: str) -> set[str]:
    """The convolutions that another convolution leads to, going from `source` to `target`."""
    touched: set[str] = set()
    found = set()
    for node in nodes:
        behind = not touched.isdisjoint(getattr(node, source))
        if behind and node.op_type in _CONVOLUTIONS:
            found.add(node.output[0])
        if behind or node.op_type in _CONVOLUTIONS:
            touched.update(getattr(node, target))
    return found


def _inner_convolutions(model: ModelProto) -> set[str]:
    """By the names of their outputs."""
    nodes = list(model.graph.node)
    inner = _reached(nodes, "input", "output") & _reached(reversed(nodes), "output", "input")
    if not inner:
        raise ValueError("the model has no convolution between two others to lower; export as fp32")
    return inner


def to_half(source: ModelProto) -> ModelProto:
    """A copy whose inner convolutions, and what joins them, are float16."""
    model = onnx.load_model_from_string(source.SerializeToString())
    inner = _inner_convolutions(source)
    graph = model.graph
    weights = {tensor.name: tensor for tensor in graph.initializer}
    nodes: list[NodeProto] = []
    halves: set[str] = set()
    only_half: set[str] = set()

    def as_half(name: str) -> str:
        if name and name not in halves:
            halves.add(name)
            if name in weights:
                values = numpy_helper.to_array(weights[name]).astype(np.float16)
                weights[f"{name}.half"] = numpy_helper.from_array(values, f"{name}.half")
            else:
                nodes.append(
                    helper.make_node("Cast", [name], [f"{name}.half"], to=TensorProto.FLOAT16)
                )
        return name and f"{name}.half"

    def need_single(names: Iterable[str]) -> None:
        for name in sorted(only_half.intersection(names)):
            only_half.remove(name)
            nodes.append(helper.make_node("Cast", [f"{name}.half"], [name], to=TensorProto.FLOAT))

    for node in graph.node:
        follows = node.op_type in _FOLLOWERS and halves.issuperset(node.input)
        if node.output[0] in inner or (follows and len(node.output) == 1):
            node.input[:] = [as_half(name) for name in node.input]
            halves.add(node.output[0])
            only_half.add(node.output[0])
            node.output[0] += ".half"
        else:
            need_single(node.input)
        nodes.append(node)
    need_single(port.name for port in graph.output)

    used = {name for node in nodes for name in node.input}
    kept = [tensor for name, tensor in weights.items() if name in used]
    lowered = helper.make_graph(nodes, graph.name, graph.input, graph.output, kept)
    return helper.make_model(lowered, ir_version=model.ir_version, opset_imports=model.opset_import)


class _Calibration:
    def __init__(self, names: Sequence[str], examples: Iterable[Sequence[Tensor]]) -> None:
        self._feeds = ({n: t.numpy() for n, t in zip(names, e, strict=True)} for e in examples)

    def get_next(self) -> dict[str, Any] | None:
        return next(self._feeds, None)


def to_int8(source: ModelProto, examples: Iterable[Sequence[Tensor]]) -> ModelProto:
    """A copy with quantise and dequantise nodes around its inner convolutions."""
    onnx_runtime()
    from onnxruntime import quantization

    model = onnx.load_model_from_string(source.SerializeToString())
    inner = _inner_convolutions(source)
    model.ClearField("metadata_props")
    for node in model.graph.node:
        node.name = node.output[0]
    with tempfile.TemporaryDirectory() as folder:
        before, after = Path(folder, "before.onnx"), Path(folder, "after.onnx")
        onnx.save(model, before)
        quantization.quantize_static(
            before,
            after,
            _Calibration([port.name for port in model.graph.input], examples),
            quant_format=quantization.QuantFormat.QDQ,
            op_types_to_quantize=sorted(_CONVOLUTIONS),
            nodes_to_quantize=sorted(inner),
            per_channel=True,
            # 7-bit weights: without VNNI, x86 sums pairs of products in 16 bits and would saturate.
            reduce_range=True,
            # TensorRT takes only symmetric ranges and float biases.
            extra_options={
                "ActivationSymmetric": True,
                "WeightSymmetric": True,
                "QuantizeBias": False,
                "OpTypesToExcludeOutputQuantization": sorted(_CONVOLUTIONS),
            },
        )
        return onnx.load(after)
