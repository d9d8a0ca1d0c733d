"""Print the package's log and its warnings as the command's own lines."""

from __future__ import annotations

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator

from fastecpr._base._errors import DataWarning, DivergenceWarning


def say(message: str) -> None:
    """On standard error, above any progress bar."""
    # Imported here, so that --help need not wait for it.
    from tqdm import tqdm

    tqdm.write(f"fastecpr: {message}", sys.stderr)


class _Printer(logging.Handler):
    _has_compiled = False

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != "fastecpr.compiler":
            say(record.getMessage())
        elif not self._has_compiled:
            self._has_compiled = True
            say("compiling kernels; later runs reuse them")


@contextlib.contextmanager
def printed() -> Iterator[None]:
    """Within the block. Of the compiler's messages only the first is told."""
    log = logging.getLogger("fastecpr")
    level = log.level
    log.addHandler(handler := _Printer())
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            for category in (DataWarning, DivergenceWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
