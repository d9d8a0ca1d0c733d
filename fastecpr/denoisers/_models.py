"""Model files: the shipped ones, users' ONNX files, and our networks read back from ONNX."""

from __future__ import annotations

import base64
import functools
import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import torch
from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet
from torch import Tensor

from fastecpr._base._findings import Finding
from fastecpr.denoisers._network import COMPLEX_CHANNELS, Network, PolarNet, UNet

SHIPPED = (
    "gray-small",
    "gray",
    "gray-large",
    "gray-search",
    "colour-small",
    "colour",
    "complex-small",
    "complex",
    "complex-hologram",
    "complex-crystal",
)
CHECKPOINT_SUFFIXES = (".pt", ".pth")
# The ONNX metadata entry in which an exported network of ours describes itself.
METADATA_KEY = "fastecpr"
# Version 2 added `pilot`, and is written only for a network that has one.
METADATA_VERSIONS = (1, 2)
# The entry in which a file from `train` holds its small network. Its graph is the medium one.
PRIOR_KEY, _PRIOR_VERSION = "fastecpr.prior", 1

# Numbers from onnx.proto: fields of a model, of a metadata entry, of a graph and of a tensor.
_GRAPH, _METADATA = 7, 14
_KEY, _VALUE = 1, 2
_INITIALIZER = 5
_DIMS, _DATA_TYPE, _NAME, _RAW_DATA = 1, 2, 8, 9
_FLOAT = 1


@functools.cache
def read_shipped(name: str) -> bytes:
    """One of SHIPPED."""
    return (resources.files("fastecpr") / "weights" / f"{name}.onnx").read_bytes()


def shipped(channels: int, size: str = "medium") -> bytes:
    """The shipped network for this many planes. Only gray has one larger than the medium."""
    family = {1: "gray", COMPLEX_CHANNELS: "complex", 3: "colour"}[channels]
    if size in ("search", "crystal") and f"{family}-{size}" not in SHIPPED:
        size = "small"
    return read_shipped(f"{family}-{size}" if f"{family}-{size}" in SHIPPED else family)


def read_onnx(path: str | os.PathLike[str]) -> bytes:
    """A model is run from its bytes, so it cannot name other files to be read."""
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"there is no model file {file}; check the path")
    if file.suffix.lower() != ".onnx":
        raise ValueError(f"{file} is not an .onnx file; convert it with `fastecpr export`")
    if not (model := file.read_bytes()):
        raise ValueError(f"{file} is empty; export the model again")
    return model


def network(name: str | os.PathLike[str] = "gray") -> Network:
    """Return a new `torch.nn.Module` `(image, sigma) -> image`, whose weights can be trained.

    Args:
        name: a shipped network's, such as "gray", "gray-small", "colour" or "complex"; or the
            path of a file from `fastecpr.train`.
    """
    if name not in SHIPPED and not Path(name).suffix:
        raise ValueError(f"no network is called {name!r}; choose from {list(SHIPPED)}")
    model = read_shipped(name) if name in SHIPPED else read_onnx(name)
    return network_from_onnx(model).requires_grad_()


def _sizes(architecture: Mapping[str, Any]) -> tuple[Any, Any]:
    return tuple(architecture["widths"]), tuple(architecture["depths"])


def build_network(architecture: Mapping[str, Any], weights: Mapping[str, Tensor]) -> Network:
    """Made on the meta device, since drawing initial weights would advance the global seed."""
    with torch.device("meta"):
        network: Network = UNet(architecture["channels"], *_sizes(architecture))
        if pilot := architecture.get("pilot"):
            network = PolarNet(UNet(COMPLEX_CHANNELS, *_sizes(pilot)), *_sizes(architecture))
    needed = {name: weights[name].float().contiguous() for name in network.state_dict()}
    network.load_state_dict(needed, assign=True)
    return network.eval().requires_grad_(False)


def architecture_of(network: Network) -> dict[str, Any]:
    """What `build_network` needs."""
    sizes = {"channels": network.channels, "widths": network.widths, "depths": network.depths}
    if isinstance(network, PolarNet):
        return sizes | {"pilot": architecture_of(network.pilot)}
    return sizes


def describe(network: Network) -> str:
    """The metadata from which `network_from_onnx` rebuilds the network."""
    architecture = architecture_of(network)
    return json.dumps({"version": 2 if "pilot" in architecture else 1} | architecture)


def _fields(message: bytes, number: int) -> list[Any]:
    """The values of one field of a protobuf message."""
    parsed = UnknownFieldSet(Empty.FromString(message))
    return [field.data for field in parsed if field.field_number == number]


def _text(message: bytes, number: int) -> str:
    return b"".join(_fields(message, number)).decode()


def _metadata(model: bytes) -> dict[str, str]:
    return {_text(entry, _KEY): _text(entry, _VALUE) for entry in _fields(model, _METADATA)}


@dataclass(frozen=True)
class Prior:
    """The two networks of a file from `train`, as ONNX."""

    small: bytes = field(repr=False)
    medium: bytes = field(repr=False)
    # It says in each result which prior this is.
    finding: Finding


def describe_prior(small: bytes, facts: Mapping[str, Any]) -> str:
    """Return the metadata entry that makes a medium network's file a `Prior`."""
    return json.dumps(
        {"version": _PRIOR_VERSION, **facts, "small": base64.b64encode(small).decode()}
    )


def prior_in(model: bytes, name: str) -> Prior | None:
    """Return None unless `train` wrote this model. Any other file is for its runtime to judge."""
    try:
        entry = _metadata(model).get(PRIOR_KEY)
    except (DecodeError, TypeError, ValueError):
        return None
    if entry is None:
        return None
    try:
        if (facts := json.loads(entry))["version"] <= _PRIOR_VERSION:
            evidence = (
                f"the prior is {name} (SHA-256 {hashlib.sha256(model).hexdigest()[:12]}), and it "
                f"favours what its {int(facts['images'])} training images show"
            )
            finding = Finding("trained-prior", "found", evidence)
            return Prior(base64.b64decode(facts["small"]), model, finding)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is damaged; train the prior again") from error
    raise ValueError(f"{name} was trained by a later fastecpr; upgrade to use it")


def _initializer(message: bytes) -> Tensor:
    values = np.frombuffer(b"".join(_fields(message, _RAW_DATA)), "<f4")
    return torch.from_numpy(values.astype(np.float32).reshape(_fields(message, _DIMS)))


def network_from_onnx(model: bytes) -> Network:
    """The PyTorch form of a float32 export of one of our networks.

    It is read by field number, since importing `onnx` would add a second to every start-up.
    """
    try:
        architecture = json.loads(_metadata(model).get(METADATA_KEY, "{}"))
        if architecture.get("version") in METADATA_VERSIONS:
            stored = _fields(b"".join(_fields(model, _GRAPH)), _INITIALIZER)
            floats = (tensor for tensor in stored if _fields(tensor, _DATA_TYPE) == [_FLOAT])
            return build_network(architecture, {_text(t, _NAME): _initializer(t) for t in floats})
    except (DecodeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError("the model file is damaged, or is not ONNX; export it again") from error
    raise ValueError(
        "only a float32 export of a fastecpr network, from this release or an earlier one, can "
        'be taken apart; run this file with runtime="onnxruntime"'
    )
