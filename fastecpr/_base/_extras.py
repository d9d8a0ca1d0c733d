"""Optional dependencies."""

from __future__ import annotations

import importlib
from typing import Any

from fastecpr._base._errors import BackendError


def need(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise BackendError(
            f"{module.split('.')[0]} is needed for {purpose}; install fastecpr's `{extra}` extra: "
            f'pip install ".[{extra}]" in its folder'
        ) from error
