"""Print the package's log, its warnings and a solve's progress as the command's own lines.

It also turns Ctrl-C into a request to stop.
"""

from __future__ import annotations

import contextlib
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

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


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[Any], None] | None]:
    """A callback that draws a bar on a terminal, or None where there is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    with tqdm(desc="solving", leave=False) as bar:

        def show(progress: Any) -> None:
            bar.total = progress.total
            bar.update(progress.iteration - bar.n)

        yield show


@contextlib.contextmanager
def stopping() -> Iterator[threading.Event]:
    """Ctrl-C, or a request to terminate, sets the event. A second one interrupts."""
    stop = threading.Event()

    def ask(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    with contextlib.ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                restore.callback(signal.signal, number, signal.signal(number, ask))
        yield stop
