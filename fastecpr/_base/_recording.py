"""Steps that a GPU may record once and replay."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

Step = Callable[[], None]


class Recorder:
    """Runs steps as they are."""

    stream_handle: int | None = None

    def record(self, step: Step) -> Step:
        """A function that does what `step` does. Recording may run `step`, spoiling its buffers."""
        step()
        return step

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """The context in which buffers are made and used."""
        yield
