"""Solve frames as a detector writes them."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import statistics
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastecpr._api._load import describe, frames_in_a_shot, given_options, set_up
from fastecpr._api._result import Result
from fastecpr._api._solver import check_timeout
from fastecpr._api._stream import WarmStarts
from fastecpr._base._errors import warn
from fastecpr._files._archive import Description
from fastecpr._files._frames import FrameFile, Frames, Layout, RawFrame, as_shot, require_shape
from fastecpr._files._measurement import Measurement
from fastecpr._files._sets import Member, in_sets, natural_order
from fastecpr._files._sources import Options, Sources
from fastecpr._files._stored import StackAxis
from fastecpr._files._writers import Output
from fastecpr._runs._arrivals import Arrival, Arrivals
from fastecpr._runs._run import DIGEST_VERSION, SOLVER_DEFAULTS, Request, StackRun, Summary

_log = logging.getLogger("fastecpr")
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
        self,
        first: Path,
        arrivals: Arrivals,
        names: list[str],
        options: Options,
        request: Request,
        newest: bool,
    ) -> None:
        """The set-up is that of the file `first`."""
        known, self.layout = _described(first, names, options)
        frames = Frames([first], self.layout)
        setup = set_up(frames, known, options)
        self.shape, self._together = frames.shape, frames_in_a_shot(setup, frames)
        if (is_scan := setup.operator.is_swept) or (self._together > 1 and newest):
            raise ValueError(
                "a scan needs all of its frames, and so does a set of distances; leave out "
                + ("--follow" if is_scan else "--newest")
            )
        super().__init__(Measurement(setup, frames, names, options), request, is_live=True)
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
        record = self._shots.attempt(shot, init=self._warm.init)
        self.keep(number, name, now, record)
        if calls := int(record["denoiser_calls"]):
            self._warm.learn(record["image"], bool(record["converged"]), calls)
        self._done[name] = number, now
        self._next = max(self._next, number + 1)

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
            warn(f"the last {len(sets.pop())} frames make no whole set of distances")
        for members in sets:
            # A file that came late may have shown that the sets are others than they seemed.
            for member in members[1:]:
                self._done.pop(_name(member), None)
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


def follow(
    inputs: Any,
    output: str | os.PathLike[str],
    *,
    idle: float | None = None,
    newest: bool = False,
    stop: threading.Event | None = None,
    resume: bool = False,
    overwrite: bool = False,
    save_modulus: str | os.PathLike[str] | None = None,
    save_phase: str | os.PathLike[str] | None = None,
    on_frame: Callable[[Result], object] | None = None,
    seed: int = 0,
    timeout: float | None = None,
    **options: Any,
) -> Summary:
    """Solve the frames of a growing folder, or of an HDF5 file in SWMR mode, as they are written.

    The other arguments are those of `reconstruct_stack`.

    Args:
        inputs: as for `load`.
        idle: end after so many seconds without a new frame.
        newest: drop frames, to keep up.
        stop: end once this is set, from another thread or from `on_frame`.
        options: those of `load`, and those that `reconstruct_stack` passes to its `Solver`.
    """
    solver = {name: options.pop(name) for name in SOLVER_DEFAULTS if name in options}
    request = Request(
        Output.of(output, overwrite, save_modulus, save_phase),
        resume,
        on_frame,
        seed,
        timeout,
        solver,
    )
    check_timeout(timeout)
    given, stop = given_options(options), stop or threading.Event()
    sources = Sources(inputs, given, request.output.paths)
    sources.protect()
    if idle is not None and not 0 <= idle < math.inf:
        raise ValueError("--idle must be a number of seconds")
    request.output.check_holds((2,), None, 2)
    for name in sources.names:
        if not Path(name).parent.is_dir() and not {*"*?["} & {*name}:
            raise FileNotFoundError(f"there is no folder {Path(name).parent}; check the path")
    run: _LiveRun | None = None

    def layout_of(path: Path) -> Layout:
        return run.layout if run is not None else _described(path, sources.names, given)[1]

    arrivals = Arrivals(sources, newest, layout_of)

    def started(first: Path) -> _LiveRun:
        made = _LiveRun(first, arrivals, sources.names, given, request, newest)
        contexts.enter_context(made)
        return made

    early: list[Arrival] = []
    with contextlib.ExitStack() as contexts:
        _log.info("following %s; Ctrl-C ends the run", " ".join(sources.names))
        for arrival in _until_the_end(arrivals, idle, newest, stop):
            if run is None:
                present = [arrival.path, *filter(arrival.path.__ne__, arrivals.counts())]
                run = started(Frames(present[:_FIRST_FRAMES], layout_of(arrival.path)).first)
            elif max(len(run), len(early)) < _FIRST_FRAMES and _outnumbers(arrival, early, run):
                # The first file was a stray one, so the run begins again.
                contexts.close()
                run.journal.remove(request.output.path)
                run = started(arrival.path)
                for each in early:
                    run.take(each)
            early += [arrival] * (len(early) < _FIRST_FRAMES)
            run.take(arrival)
        unread = list(arrivals.unread())
        if run is None:
            reason = f": {unread[0].path}: {unread[0].content}" if unread else ""
            raise ValueError(f"no frame arrived{reason}")
        for arrival in () if stop.is_set() else unread:
            run.take(arrival)
        if arrivals.dropped:
            warn(f"{arrivals.dropped} frames were dropped, to keep up with the newest")
        sources.protect()
        summary = run.finish(stop.is_set())
    if stop.is_set() and (waiting := arrivals.backlog or len(unread)):
        warn(f"{waiting} frames were still waiting; add --resume --overwrite to solve them too")
    else:
        run.journal.remove(request.output.path)
    return summary
