"""Solve frames as a detector writes them to files."""

from __future__ import annotations

import contextlib
import functools
import itertools
import statistics
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastecpr._api._load import describe, frames_in_a_shot, set_up
from fastecpr._api._result import from_arrays
from fastecpr._api._stream import WarmStarts
from fastecpr._base._errors import warn
from fastecpr._files._archive import Description
from fastecpr._files._frames import FrameFile, Frames, Layout, RawFrame, as_shot, require_shape
from fastecpr._files._measurement import Measurement
from fastecpr._files._sets import FrameNumbers, Member, in_sets, natural_order
from fastecpr._files._sources import Options, Sources
from fastecpr._files._stored import StackAxis
from fastecpr._live._events import Delivery, Events, Series, Tally, broken
from fastecpr._live._outlets import Outcome, Outlet
from fastecpr._live._sets import Plan
from fastecpr._runs._arrivals import Arrival, Arrivals
from fastecpr._runs._run import DIGEST_VERSION, Request, StackRun, Summary, warm_on

_POLL_SECONDS = 0.004
# It says that it is behind at so many frames, and then at each doubling.
_BEHIND = 8
# The commonest shape among so many frames is the run's. Those of another shape fail.
_FIRST_FRAMES = 16


def _described(path: Path, names: Sequence[str], options: Options) -> tuple[Description, Layout]:
    known, layout = describe([path], options)
    if path in map(Path, names) and "stack_axis" not in options:
        # One file grows along its first axis, whatever its shape is just now.
        layout = replace(layout, stack_axis=StackAxis(0))
    return known, layout


class _LiveRun(StackRun):
    """Solves each set of frames once all of them have arrived."""

    def __init__(
        self, plan: Plan, arrivals: Arrivals, request: Request, outlet: Outlet, tally: Tally
    ) -> None:
        super().__init__(plan.measurement, request, is_live=True)
        self.layout, self.shape, self._together = plan.layout, plan.shape, plan.size or 1
        self._outlet, self._tally, self._is_warm = outlet, tally, False
        # The verdict under which each set is counted, and its number of frames, by its name.
        self._counted: dict[str, tuple[str, int]] = {}
        self._shots, self._arrivals = self.job.shots(), arrivals
        self._warm = WarmStarts(self.job.solver()._problem.stages)
        # The frames that have arrived; None once they are solved, since their files have them.
        self._frames: dict[Member, RawFrame | Exception | None] = {}
        # The members with which each set was last solved, by its name.
        self._solved: dict[str, list[Member]] = {}
        journal = self.journal
        # For each source: its number in the journal, and the digest of what was solved.
        self._done: dict[str, tuple[int, str]] = {}
        self._next = max(journal.numbers(), default=-1) + 1
        for number in journal.numbers():
            if (stored := journal.find(number)) is not None:
                content = "" if stored["error"] else str(stored["digest"])
                self._done[str(stored["source"])] = number, content

    def __len__(self) -> int:
        return len(self._done)

    def _sets(self) -> list[list[Member]]:
        """Return the sets by the files' names, which a late or a damaged file does not shift."""
        counts = Counter(path for path, _ in self._frames)
        usual = statistics.mode(counts.values())
        # A file that could not be read has arrived as one frame, whatever it was meant to hold.
        read = self._arrivals.counts()
        paths = sorted({*read, *counts}, key=natural_order)
        sizes = {path: read.get(path, counts[path]) or usual for path in paths}
        return in_sets(sizes, self._together)

    def _content(self, member: Member) -> RawFrame | Exception:
        path, place = member
        try:
            if (content := self._frames.get(member, ValueError("it never arrived"))) is None:
                with FrameFile(path, self.layout) as file:
                    content = file.raw(tuple(map(int, np.unravel_index(place, file.stack))))
            if isinstance(content, RawFrame):
                require_shape(content.values.shape, self.shape)
        except (ValueError, OSError) as error:
            return error
        return content

    def _solve(self, members: list[Member]) -> None:
        name, shot = as_shot([(_name(member), self._content(member)) for member in members])
        if len(members) < (size := self._together):
            shot = ValueError(f"only {len(members)} of its set's {size} frames arrived")
        for member in members:
            if isinstance(self._frames.get(member), RawFrame):
                self._frames[member] = None
        self._solved[name] = members
        number, before = self._done.get(name, (self._next, ""))
        now = self.digest(shot)
        if before and (now == before or not before.startswith(DIGEST_VERSION)):
            return
        if before:
            warn(f"{name} has changed, so it is solved again")
        received = time.time()
        if not (self._is_warm or isinstance(shot, Exception)):
            self._is_warm = warm_on(self._shots, shot)
        started, record = time.time(), self._shots.attempt(shot, init=self._warm.init)
        pattern = None if isinstance(shot, Exception) else shot[-1].values
        result = from_arrays(record, self.origin)
        outcome = Outcome(result, name, number, received, started, pattern, number)
        self._uncount(name)
        self._counted[name] = outcome.verdict, len(members)
        self._tally.add(outcome.verdict, len(members))
        self._outlet(outcome)
        self.keep(number, name, now, record)
        if calls := int(record["denoiser_calls"]):
            self._warm.learn(record["image"], bool(record["converged"]), calls)
        self._done[name] = number, now
        self._next = max(self._next, number + 1)

    def _uncount(self, name: str) -> None:
        verdict, count = self._counted.pop(name, ("failed", 0))
        self._tally.add(verdict, -count)

    def uncount_all(self) -> None:
        for name in list(self._counted):
            self._uncount(name)

    def take(self, arrival: Arrival) -> None:
        path, place, content = arrival
        self._frames[member := (path, place)] = content
        sets = self._sets() if self._together > 1 else [[member]]
        members = next((each for each in sets if member in each), [])
        if len(members) == self._together and all(each in self._frames for each in members):
            self._solve(members)

    def finish(self, is_stopped: bool) -> Summary:
        """Write the output. Unless the run was stopped, a set that is not whole by now fails."""
        sets = self._sets() if self._together > 1 else []
        if sets and len(sets[-1]) < self._together:
            self._tally.add("failed", len(sets[-1]))
            warn(f"the last {len(sets.pop())} frames make no whole set of distances")
        for members in sets:
            # A file that came late may have shown that the sets are others than they seemed.
            for member in members[1:]:
                self._done.pop(_name(member), None)
                self._uncount(_name(member))
            was_solved = self._solved.get(name := _name(members[0]))
            if was_solved != members and (not is_stopped or name in self._solved):
                self._solve(members)
        if not self._done:
            raise ValueError("no whole set of frames arrived")
        numbers = [self._done[name][0] for name in sorted(self._done, key=natural_order)]
        return self.write(numbers, (len(numbers),))


def _name(member: Member) -> str:
    return "{}[{}]".format(*member)


def _shape(arrival: Arrival) -> tuple[int, ...] | None:
    return arrival.content.values.shape if isinstance(arrival.content, RawFrame) else None


def _outnumbers(arrival: Arrival, early: list[Arrival], run: _LiveRun) -> bool:
    """Return whether its shape is now commoner than the run's, which has been seen as well."""
    shapes = Counter(map(_shape, [*early, arrival]))
    return _shape(arrival) is not None and shapes[_shape(arrival)] > shapes[run.shape] > 0


def _until_the_end(
    arrivals: Arrivals, idle: float | None, newest: bool, stop: threading.Event
) -> Iterator[Arrival]:
    behind = _BEHIND
    while not stop.is_set():
        arrivals.look()
        for arrival in arrivals.ready():
            yield arrival
            if stop.is_set():
                return
            if arrivals.backlog >= behind and not newest:
                warn(
                    f"falling behind, with {arrivals.backlog} frames waiting; none is dropped, "
                    "unless you give --newest"
                )
                behind = 2 * arrivals.backlog
        is_idle = idle is not None and time.monotonic() > arrivals.active_at + idle
        if is_idle and not arrivals.is_settling and not arrivals.look(at_all_files=True):
            return
        time.sleep(_POLL_SECONDS)


def _numbered(arrivals: Iterator[Arrival], places: FrameNumbers) -> Events:
    """Yield the frames of a scan or an LED stack as a stream's."""
    yield Series(first=0)
    held: list[Arrival] = []
    for arrival in itertools.chain(arrivals, [None]):
        held += filter(None, [arrival])
        if not places.decide([each.path for each in held], must=arrival is None):
            continue
        for path, place, content in held:
            number = places.of(path, place)
            if isinstance(content, Exception):
                yield broken(number, ValueError(f"{path}: {content}"))
            else:
                yield Delivery(number, content.values.shape, functools.partial(replace, content))
        held.clear()


class Watched:
    """The files of a live run, which is set up by the first of them."""

    def __init__(
        self,
        sources: Sources,
        options: Options,
        idle: float | None,
        newest: bool,
        stop: threading.Event,
    ) -> None:
        sources.protect()
        for name in sources.names:
            if not Path(name).parent.is_dir() and not {*"*?["} & {*name}:
                raise FileNotFoundError(f"there is no folder {Path(name).parent}; check the path")
        self._sources, self._options, self._newest, self._stop = sources, options, newest, stop
        self._layout: Layout | None = None
        self._arrivals = Arrivals(sources, newest, self._layout_of)
        self._each = _until_the_end(self._arrivals, idle, newest, stop)

    def _layout_of(self, path: Path) -> Layout:
        return self._layout or _described(path, self._sources.names, self._options)[1]

    def _plan_from(self, first: Path) -> Plan:
        names, options = self._sources.names, self._options
        known, self._layout = _described(first, names, options)
        frames = Frames([first], self._layout)
        setup = set_up(frames, known, options)
        if (size := frames_in_a_shot(setup, frames)) > 1 and self._newest:
            raise ValueError(f"an image needs all {size} of its files; leave out --newest")
        measurement = Measurement(setup, frames, names, options)
        return Plan(measurement, self._layout, frames.facts, frames.shape, size)

    def plan(self) -> Plan:
        """Wait for the first frame, and return the plan for it and the others."""
        if (arrival := next(self._each, None)) is None:
            unread = next(self._arrivals.unread(), None)
            raise ValueError(
                "no frame arrived" + (f": {unread.path}: {unread.content}" if unread else "")
            )
        self._each = itertools.chain([arrival], self._each)
        present = [arrival.path, *filter(arrival.path.__ne__, self._arrivals.counts())]
        return self._plan_from(Frames(present[:_FIRST_FRAMES], self._layout_of(arrival.path)).first)

    def events(self, plan: Plan) -> Events:
        """Yield the frames as a stream's, which is how scans and LED stacks are taken."""
        # The first file may not be the first to be whole.
        first = next(iter(self._arrivals.counts()), plan.measurement.paths[0])
        arrivals = itertools.chain(self._each, self._arrivals.unread())
        yield from _numbered(arrivals, FrameNumbers(first, plan.size or 1))

    def _report_to(self, tally: Tally) -> None:
        tally.add("dropped", self._arrivals.dropped - tally.counts()["dropped"])
        tally.waiting = self._arrivals.backlog

    def solve(self, plan: Plan, request: Request, outlet: Outlet, tally: Tally) -> Summary:
        """Solve each shot once its files are whole, and write the output."""
        arrivals, stop = self._arrivals, self._stop
        early: list[Arrival] = []
        with contextlib.ExitStack() as contexts:
            run = contexts.enter_context(_LiveRun(plan, arrivals, request, outlet, tally))
            for arrival in self._each:
                if max(len(run), len(early)) < _FIRST_FRAMES and _outnumbers(arrival, early, run):
                    # The first file was a stray one, so the run begins again.
                    contexts.close()
                    run.journal.remove(request.output.path)
                    run.uncount_all()
                    plan = self._plan_from(arrival.path)
                    run = contexts.enter_context(_LiveRun(plan, arrivals, request, outlet, tally))
                    for each in early:
                        run.take(each)
                early += [arrival] * (len(early) < _FIRST_FRAMES)
                self._report_to(tally)
                run.take(arrival)
            unread = list(arrivals.unread())
            for arrival in () if stop.is_set() else unread:
                run.take(arrival)
            self._report_to(tally)
            self._sources.protect()
            summary = run.finish(stop.is_set())
        if stop.is_set() and (waiting := arrivals.backlog or len(unread)):
            warn(f"{waiting} frames were still waiting; add --resume --overwrite to solve them too")
        else:
            run.journal.remove(request.output.path)
        return summary
