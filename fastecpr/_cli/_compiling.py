"""Tell the user when a wait is for the compiler."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator


class _Once(logging.Handler):
    _has_spoken = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self._has_spoken:
            # Imported here, since it loads torch, which a command may never need.
            from fastecpr._cli._shared import say

            self._has_spoken = True
            say("compiling kernels; later runs reuse them")


@contextlib.contextmanager
def announced() -> Iterator[None]:
    """Within the block, the first compilation is reported on standard error."""
    log = logging.getLogger("fastecpr.compiler")
    level = log.level
    log.addHandler(handler := _Once())
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
