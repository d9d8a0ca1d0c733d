"""The package's own error and warnings. Bad arguments raise ValueError or TypeError."""

import warnings


class BackendError(RuntimeError):
    """A device, kernel set, denoiser runtime or optional dependency cannot be used."""


class DivergenceWarning(RuntimeWarning):
    """The iteration blew up for some frame, whose image is therefore only its start."""


class DataWarning(UserWarning):
    """The measurements hold gaps that were not marked, or do not look as the model expects."""


def warn(message: str) -> None:
    """Raise a `DataWarning`, which the command line prints."""
    warnings.warn(message, DataWarning, stacklevel=3)
