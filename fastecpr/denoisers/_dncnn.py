"""The paper's blind denoiser, DnCNN (Zhang et al. 2017), read from a checkpoint."""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from fastecpr.denoisers._onnx_runtime import AXES, OPSET

_BATCH_NORM_EPSILON = 1e-5


class DnCNN(nn.Module):
    """f(x) = x - net(x), for 3x3 convolutions with a ReLU between each two. It ignores sigma."""

    def __init__(self, layers: Sequence[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self.channels = layers[0][0].shape[1]
        self.weights, self.biases = (nn.ParameterList(part) for part in zip(*layers, strict=True))
        self.requires_grad_(False)

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        features = image
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            features = features.relu() if index else features
            features = functional.conv2d(features, weight, bias, padding=1)
        return image - features

    def copy(self) -> DnCNN:
        """A module of its own, which can be moved to another device."""
        return DnCNN([(w.data, b.data) for w, b in zip(self.weights, self.biases, strict=True)])

    def to_onnx(self) -> bytes:
        """Written directly, since tracing a bank would take most of a minute."""
        from onnx import TensorProto, helper, numpy_helper

        nodes = []
        tensors = list[TensorProto]()
        source = "image"
        for index, layer in enumerate(zip(self.weights, self.biases, strict=True)):
            names = f"weight{index}", f"bias{index}"
            tensors += map(numpy_helper.from_array, (part.numpy() for part in layer), names)
            if index:
                nodes.append(helper.make_node("Relu", [source], [source := f"relu{index}"]))
            inputs = [source, *names]
            source = f"convolution{index}"
            nodes.append(helper.make_node("Conv", inputs, [source], pads=[1] * 4))
        nodes.append(helper.make_node("Sub", ["image", source], ["denoised"]))
        shape = [AXES.get(axis, self.channels) for axis in range(4)]
        image, sigma, denoised = (
            helper.make_tensor_value_info(name, TensorProto.FLOAT, shape[:axes])
            for name, axes in (("image", 4), ("sigma", 1), ("denoised", 4))
        )
        graph = helper.make_graph(nodes, "DnCNN", [image, sigma], [denoised], tensors)
        model = helper.make_model_gen_version(graph, opset_imports=[helper.make_opsetid("", OPSET)])
        content: bytes = model.SerializeToString()
        return content


def _folded(weights: Mapping[str, Tensor], name: str, norm: str = "") -> tuple[Tensor, Tensor]:
    """A convolution, with the batch norm that follows it folded in."""
    kernel = weights[f"{name}.weight"].float()
    bias = weights.get(f"{name}.bias", kernel.new_zeros(len(kernel))).float()
    if f"{norm}.running_var" not in weights:
        return kernel, bias
    variance = weights[f"{norm}.running_var"].float() + _BATCH_NORM_EPSILON
    gain = weights.get(f"{norm}.weight", 1) * variance.rsqrt()
    # A bias-free network's batch norm only scales, whatever else its checkpoint holds.
    if f"{name}.bias" in weights:
        bias = gain * (bias - weights[f"{norm}.running_mean"]) + weights.get(f"{norm}.bias", 0)
    return kernel * gain.view(-1, 1, 1, 1), bias


def _layers(saved: Any) -> list[tuple[Tensor, Tensor]]:
    stored = saved["model"][0] if "model" in saved else saved
    weights = {name.removeprefix("module."): value for name, value in stored.items()}
    layers = [_folded(weights, "first_layer")]
    while f"hidden_layer_list.{(index := len(layers) - 1)}.weight" in weights:
        layers.append(_folded(weights, f"hidden_layer_list.{index}", f"bn_layer_list.{index}"))
    layers.append(_folded(weights, "last_layer"))
    # The compiled runtime trusts these shapes.
    for (before, _), (kernel, bias) in itertools.pairwise([layers[-1], *layers]):
        if kernel.shape[1:] != (len(before), 3, 3) or bias.shape != kernel.shape[:1]:
            raise LookupError("layers that do not fit together")
    return layers


def read_dncnn(path: Path) -> DnCNN:
    """From the layout of Mohan et al. (2020), which the paper's code reads. No code is run."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint {path}; check the path")
    try:
        layers = _layers(torch.load(path, map_location="cpu", weights_only=True))
    except (
        pickle.UnpicklingError,
        AttributeError,
        EOFError,
        LookupError,
        RuntimeError,
        TypeError,
    ) as error:
        raise ValueError(
            f"{path} is not a DnCNN checkpoint of plain tensors named first_layer, "
            "hidden_layer_list, bn_layer_list and last_layer; build any other model in Python and "
            "pass the module (no code is ever run from a file)"
        ) from error
    if not all(part.isfinite().all() for layer in layers for part in layer):
        raise ValueError(f"{path} holds NaN or infinite weights; fetch it again")
    return DnCNN(layers)
