"""What the course of one frame may spend: a fixed amount of work, and the time to a deadline.

The work is counted in solves, so that a seed repeats a run. The clock comes in only with a timeout.
Then searches and stages are shortened by one factor, which is planned from the times of the last
frames and corrected at each stage. Candidates get whatever time is left beyond that plan.
"""

from __future__ import annotations

import collections
import contextlib
import math
import statistics
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Literal, get_args

from torch import Tensor

from fastecpr._base._threads import stop_if_cancelled

# The least share of its length that a search or a stage keeps.
_LEAST_SHARE = 1 / 16
# A candidate that keeps less of its length than this would seldom beat the fit so far.
_LEAST_CANDIDATE = 0.5
# The plan fills this share of the time, since no step takes exactly as long as it did before.
_PLANNED = 0.9

# The parts of a course that can be shortened. The last is for finer levels and further tiles.
Part = Literal["search", "iterations", "finish"]
Activity = Literal["iteration", "search", "trial"]
# Told the budget, the activity, and any new images of the frames; true stops the course.
Watcher = Callable[["Budget", Activity, Tensor | None], bool]


class Timings:
    """The seconds that each part of a course took in a solver's last few frames."""

    def __init__(self) -> None:
        self._seen: dict[Hashable, collections.deque[dict[str, float]]] = {}

    def usual(self, kind: Hashable) -> dict[str, float]:
        """Return them for one kind of course, or zeros. A median leaves out a frame's set-up."""
        seen = list(self._seen.get(kind, ()))
        medians = {n: statistics.median_low(x[n] for x in seen) for n in seen[0]} if seen else {}
        return collections.defaultdict(float, medians)

    def add(self, kind: Hashable, seconds: dict[str, float]) -> None:
        self._seen.setdefault(kind, collections.deque(maxlen=3)).append(seconds)


class Budget:
    """Counts a course's work and time, and tells a watcher of its progress."""

    def __init__(self, deadline: float = math.inf, usual: dict[str, float] | None = None) -> None:
        """`deadline` is a time of `perf_counter`, and `usual` comes from `Timings`."""
        self.watcher: Watcher | None = None
        # The work that is left for candidates and trials, in solves of the first one's size.
        self.solves_left = 0.0
        # The iterations that were done and that are planned, and all calls of a denoiser.
        self.done = self.planned = self.calls = 0
        # Whether the watcher has stopped the course, and whether the clock has shortened it.
        self.stopped = self.timed_out = False
        # The share of their length that searches and stages have at present.
        self.share = 1.0
        self._deadline, self._usual = deadline, usual or collections.defaultdict(float)
        self.has_deadline = deadline < math.inf
        self._began = self._last_ended = self._round_began = time.perf_counter()
        # The time that each part would have taken so far at its full length; and those not ended.
        self._full: dict[str, float] = dict.fromkeys(get_args(Part), 0.0)
        self._open = set(self._full)
        # The time that went into those parts, into candidates and into set-up.
        self._apart = 0.0
        self._is_apart = self._was_cut = False

    def _due(self, *done: Part) -> float:
        """Return the time that the open parts, but for these, still need at their full length."""
        return sum(max(self._usual[n] - self._full[n], 0) for n in self._open.difference(done))

    def end(self, *parts: Part) -> None:
        """Keep no more time for these parts."""
        self._open.difference_update(parts)

    def _time_left(self) -> float:
        """Return the time to the deadline, less what the steps of fixed length still need."""
        now = time.perf_counter()
        fixed = self._usual["fixed"] - (now - self._began - self._apart)
        return self._deadline - now - max(0 if self._is_apart else fixed, self._usual["end"])

    @contextlib.contextmanager
    def apart(self) -> Iterator[None]:
        """Keep the block's time out of the plan, since the next frame may not need it."""
        began, was_apart, self._is_apart = time.perf_counter(), self._is_apart, True
        try:
            yield
        finally:
            self._is_apart, self._last_ended = was_apart, time.perf_counter()
            self._apart += 0 if was_apart else self._last_ended - began

    def plan(self) -> float:
        """Set the `share` at which all that is still due fits into the time, and return it."""
        if not self._is_apart and (due := self._due()):
            self.share = min(max(_PLANNED * self._time_left() / due, _LEAST_SHARE), 1)
        self.timed_out |= self.share < 1
        return self.share

    @contextlib.contextmanager
    def shortening(self, part: Part) -> Iterator[None]:
        """Plan the `share` for the block, whose time is then taken to be in proportion to that."""
        if self._is_apart:
            yield
            return
        self.plan()
        before, self._round_began = self._apart, time.perf_counter()
        ended = self._last_ended
        with self.apart():
            yield
        if part == "finish":
            # The verdict comes before this part, and a course that is cut off still needs its time.
            self._last_ended = ended + self._apart - before
        self._full[part] += (self._apart - before) / self.share

    def shorter(self, iterations: int) -> int:
        """Return so many iterations as the present share leaves of them."""
        return max(round(self.share * iterations), min(iterations, 1))

    @property
    def is_over(self) -> bool:
        """Whether the course must end now. A plan that holds never comes to that."""
        if time.perf_counter() + self._usual["end"] > self._deadline:
            self.timed_out = self._was_cut = True
        return self.stopped or self._was_cut

    def _has_time(self, seconds: float) -> bool:
        has_time = not self.is_over and self._time_left() >= seconds
        self.timed_out |= not (has_time or self.stopped)
        return has_time

    def affords_a_round(self) -> bool:
        """Return whether a further round of a search or of refits leaves time for what follows."""
        now = time.perf_counter()
        # The next round, and the step after it, are each taken to last as long as the last round.
        seconds, self._round_began = now - self._round_began, now
        return self._has_time(2 * seconds + self.share * self._due("search"))

    def _spare(self, solves: float) -> float:
        """Return the share of so many solves' time that is left, beyond what is planned."""
        first = ("search", "iterations")
        whole = max(sum(times[part] for part in first) for times in (self._usual, self._full))
        seconds = solves * (whole + self._usual["fixed"])
        return (self._time_left() - self._due()) / (seconds + 1e-30)

    def affords(self, solves: float, shortened: float = 0) -> bool:
        """Return whether so many solves can be paid for, and so many more that may be shortened."""
        has_time = not self.is_over and self._spare(solves + _LEAST_CANDIDATE * shortened) >= 1
        self.timed_out |= not (has_time or self.stopped)
        return has_time and solves + shortened <= self.solves_left

    def pays(self, solves: float, is_trial: bool) -> bool:
        """Charge a solve, if it can be paid for, and set the `share` that it has of its length.

        Trials are compared with each other, so none is shortened, and each leaves room for the
        candidate that it may lead to.
        """
        if is_paid := self.affords(solves, 1) if is_trial else self.affords(0, solves):
            self.solves_left -= solves
            self.share = 1 if is_trial else min(self._spare(solves), 1)
            self.timed_out |= self.share < 1
        return is_paid

    def for_a_part(self) -> Budget:
        """Return a budget with the present share, for a part that another thread solves."""
        part = Budget(self._deadline)
        part.share = self.share
        return part

    def report(
        self, activity: Activity, calls: int = 0, images: Tensor | None = None, steps: int = 1
    ) -> None:
        """Count steps and their calls of a denoiser, and ask the watcher whether to stop."""
        stop_if_cancelled()
        self.done += steps * (activity == "iteration")
        self.calls += calls
        if self.watcher and not self.stopped:
            self.stopped = self.watcher(self, activity, images)

    def seconds(self) -> dict[str, float] | None:
        """Return the times of a course that has ended, for `Timings`; None if it was stopped."""
        now = time.perf_counter()
        fixed = {"fixed": now - self._began - self._apart, "end": now - self._last_ended}
        # A course that was cut off shows only that its parts take at least so long.
        full = {n: max(x, self._usual[n] * self._was_cut) for n, x in self._full.items()}
        return None if self.stopped else full | fixed
