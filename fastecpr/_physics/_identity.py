"""What tells one operator from another, in this release and in the first."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

# The attributes that version 1 of our files knows under other names, and under today's.
_RENAMED = {
    "_support": "support_mask",
    "_finds_support": "finds_support",
    "_gain": "gain",
    "_real": "keeps_real",
}
_KEPT = ("shape", "measurement_shape", "detector_shape", "_codes", "_power", "_flat_response")


def _as_bytes(value: object) -> bytes:
    """Return an exact encoding. An object that is not plain data is known by its identity."""
    value = value.numpy(force=True) if isinstance(value, Tensor) else value
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype.str}{np.shape(value)}".encode() + value.tobytes()
    if value is None or type(value) in (str, int, float, bool):
        return repr(value).encode()
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        value = sorted(((str(name), each) for name, each in value.items()), key=lambda x: x[0])
    if isinstance(value, tuple | list):
        return b"list" + b"".join(b"%d:%b" % (len(x), x) for x in map(_as_bytes, value))
    is_plain = isinstance(value, str | int | float | None)
    return json.dumps(value).encode() if is_plain else b"object %d" % id(value)


def fingerprint(operator: object) -> bytes:
    """Return a digest of the operator's class, and of each attribute's name and value."""
    return hashlib.sha256(_as_bytes([type(operator).__qualname__, vars(operator)])).digest()


def version_1_fingerprint(operator: object) -> bytes:
    """Return the digest by which an unfinished stack of version 1 knows this operator."""
    old_names = {new: old for old, new in _RENAMED.items()} | {name: name for name in _KEPT}
    attributes = {old_names[k]: v for k, v in vars(operator).items() if k in old_names}
    digest = hashlib.sha256()
    for name, value in sorted(attributes.items()):
        text = value.numpy().tobytes() if isinstance(value, Tensor) else str(value).encode()
        digest.update(name.encode() + text)
    return digest.digest()


def load_version_1(operator: object, attributes: dict[str, Any]) -> None:
    """Set the attributes that a pickle of version 1 holds."""
    vars(operator).update({_RENAMED.get(name, name): value for name, value in attributes.items()})
