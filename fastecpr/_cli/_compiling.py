"""Tell the user when a wait is for the compiler."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Iterator

from tqdm import tqdm


class _Once(logging.Handler):
    _has_spoken = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            tqdm.write("fastecpr: compiling kernels; later runs reuse them", sys.stderr)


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
