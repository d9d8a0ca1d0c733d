"""The package's own error and warning. Bad arguments raise ValueError or TypeError."""


class BackendError(RuntimeError):
    """A device, kernel set or denoiser runtime that was asked for cannot be used."""


class DivergenceWarning(RuntimeWarning):
    """The iteration blew up for some frame, whose image is therefore only its start."""
