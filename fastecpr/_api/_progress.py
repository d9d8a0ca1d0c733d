"""What a callback is told while a solve runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from fastecpr._base._arrays import Array


@dataclass(frozen=True)
class Progress:
    """Given to the callback after each iteration. A callback that returns true stops the solve."""

    iteration: int
    total: int
    _image: Callable[[], Array] = field(repr=False)

    @property
    def image(self) -> Array:
        """A copy of the current image. Read it inside the callback; on a GPU that waits for it."""
        return self._image()


Callback = Callable[[Progress], object]
