"""What tells one operator from another, in this release and in the first."""

from __future__ import annotations

import hashlib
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


def _digest(attributes: Mapping[str, Any]) -> bytes:
    digest = hashlib.sha256()
    for name, value in sorted(attributes.items()):
        values = value.numpy(force=True) if isinstance(value, Tensor) else value
        digest.update(name.encode())
        digest.update(values.tobytes() if isinstance(values, np.ndarray) else repr(value).encode())
    return digest.digest()


def fingerprint(operator: object) -> bytes:
    """Equal for operators whose attributes are equal. Unfinished stacks hold it."""
    return _digest(vars(operator) | {"type": type(operator).__qualname__})


def version_1_fingerprint(operator: object) -> bytes:
    """What an unfinished stack of version 1 knows this operator by."""
    old_names = {new: old for old, new in _RENAMED.items()} | {name: name for name in _KEPT}
    return _digest({old_names[k]: v for k, v in vars(operator).items() if k in old_names})


def load_version_1(operator: object, attributes: dict[str, Any]) -> None:
    """Set the attributes that a pickle of version 1 holds."""
    vars(operator).update({_RENAMED.get(name, name): value for name, value in attributes.items()})
