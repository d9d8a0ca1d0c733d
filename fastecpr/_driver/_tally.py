"""How far a solve has come."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from fastecpr._base._threads import stop_if_cancelled
from fastecpr._options._stage import Stage

# Told the iterations done, those planned, and the current images; true stops the solve.
Watcher = Callable[[int, int, Tensor], bool]


@dataclass
class Tally:
    """Counts iterations and denoiser calls, over all the attempts of one solve."""

    watcher: Watcher | None = None
    done: int = 0
    planned: int = 0
    calls: int = 0
    stopped: bool = False

    def plan(self, stages: Sequence[Stage], times: int = 1) -> None:
        """Expect these stages so many more times; fewer if `times` is negative."""
        self.planned += times * sum(stage.iterations for stage in stages)

    def count(self, calls: int, images: Tensor) -> None:
        """Note one iteration, and ask the watcher whether to stop."""
        stop_if_cancelled()
        self.done += 1
        self.calls += calls
        if self.watcher and self.watcher(self.done, self.planned, images):
            self.stopped = True
