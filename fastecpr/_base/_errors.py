"""The package's own errors and warnings. Bad arguments raise ValueError or TypeError."""

from __future__ import annotations

import importlib
import warnings
from typing import Any


class BackendError(RuntimeError):
    """A device, kernel set, denoiser runtime or optional dependency cannot be used."""


class FrameError(ValueError):
    """One frame cannot be solved, though the call's other arguments are sound."""


class DivergenceWarning(RuntimeWarning):
    """The iteration blew up for some frame, whose image is therefore only its start."""


class DataWarning(UserWarning):
    """The measurements hold gaps that were not marked, or do not look as the model expects."""


def warn(message: str) -> None:
    """Raise a `DataWarning`, which the command line prints."""
    warnings.warn(message, DataWarning, stacklevel=3)


def need(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise BackendError(
            f"{module.split('.')[0]} is needed for {purpose}; install fastecpr's `{extra}` extra: "
            f'pip install ".[{extra}]" in its folder'
        ) from error
