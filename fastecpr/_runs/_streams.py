"""Solve the shots of a feed in turn: publish each, keep it in the journal, and count its frames."""

from __future__ import annotations

import json
import time
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from fastecpr._api._records import origin_of
from fastecpr._api._result import Result, from_arrays, result_of
from fastecpr._api._shots import Shots
from fastecpr._api._solver import Solver
from fastecpr._api._stream import WarmStarts
from fastecpr._base._errors import warn
from fastecpr._base._findings import Finding
from fastecpr._base._output import free_name
from fastecpr._course._course import Growth
from fastecpr._files._measurement import Setup
from fastecpr._files._writers import Origin, Output, Record
from fastecpr._live._events import Tally
from fastecpr._live._feed import Feed
from fastecpr._live._outlets import Outcome, Outlet
from fastecpr._live._sets import FrameSet, Plan
from fastecpr._physics._identity import fingerprint
from fastecpr._runs._journal import Journal
from fastecpr._runs._run import SOLVER_DEFAULTS, Request, Summary, shots_of, warm_on, write_journal

# A growing scan looks this often for more frames, in seconds.
_GLANCE = 0.002
# Its next refinement may take this many times as long as the last, since it has more frames.
_MARGIN = 1.4


class StreamRun:
    """A stream cannot be read again, so its journal holds all that the output needs."""

    def __init__(
        self, name: str, request: Request, journal: Journal, outlet: Outlet, tally: Tally
    ) -> None:
        self._name, self._request, self._journal = name, request, journal
        self._outlet, self._tally = outlet, tally
        self._arguments = {**SOLVER_DEFAULTS, **request.solver_arguments}
        self._next = max(journal.numbers(), default=-1) + 1
        # A resumed run's series follow those in the journal.
        self._earlier = int(journal.load(self._next - 1)["series"]) if self._next else 0
        self._plan: Plan | None = None
        self._refusal: Exception | None = None
        self._identity: object = None
        self._stack_key: object = None

    def _shots(self, setup: Setup, solver: Solver) -> Shots:
        return shots_of(setup, solver, self._request.seed, self._request.timeout)

    def _follow(self, plan: Plan) -> None:
        """Go on with this plan. A new series keeps the solver unless its operator is another."""
        if plan is self._plan:
            return
        self._plan, self._refusal, setup = plan, None, plan.measurement._setup
        if (identity := (fingerprint(setup.operator), setup.channels)) != self._identity:
            try:
                colour = setup.channels and -1
                self._solver = Solver(setup.operator, channel_axis=colour, **self._arguments)
            except MemoryError as error:
                # A series that is too large fails alone, unless it is the run's first.
                if self._identity is None:
                    raise
                self._refusal = error.with_traceback(None)
                return
            self._identity, self._is_warm = identity, False
            self._starts = WarmStarts(self._solver._problem.stages)
            self._growth: Growth | None = None
        self._usual = self._shots(setup, self._solver)
        known = {"seed": self._request.seed, "timeout": self._request.timeout}
        arguments = self._arguments | known | {"channel_axis": setup.channels and -1}
        origin = origin_of(setup.operator, arguments, plan.measurement)
        self._origin = replace(origin, provenance={**origin.provenance, "inputs": [self._name]})

    def solve(self, feed: Feed) -> None:
        """Solve all that the feed brings."""
        for item in feed:
            self._follow(item if isinstance(item, Plan) else item.plan)
            operator = self._usual.setup.operator
            if isinstance(item, FrameSet):
                if self._refusal is not None:
                    self._refuse(item, self._refusal, feed)
                elif operator.grows:
                    self._grow(item, feed)
                else:
                    self._solve_whole(item)
                self._next += 1
            elif not (self._is_warm or self._tally.waiting or operator.grows):
                self._solver.warm_up()
                self._is_warm = True

    def _refuse(self, shot: FrameSet, error: Exception, feed: Feed) -> None:
        while not shot.is_closed:
            feed.wait()
        result = from_arrays(self._usual.failure(error), self._origin)
        self._keep(shot, result, (shot.received, time.time()), 0, is_final=True)

    def _solve_whole(self, shot: FrameSet) -> None:
        shot.correct()
        shots, started = self._usual, time.time()
        try:
            if shot.error is not None:
                raise shot.error
            assert shot.raw is not None
            given = shot.amplitudes()
            if not self._is_warm:
                self._is_warm, started = warm_on(shots, [shot.raw], given), time.time()
            result = shots.solve([shot.raw], given, init=self._starts.init)
        except (ValueError, TypeError) as error:
            result = from_arrays(shots.failure(error), self._origin)
        self._keep(shot, result, (shot.received, started), shot.reached, is_final=True)
        if result.denoiser_calls:
            self._starts.learn(result.image, result.converged, result.denoiser_calls)

    def _grow(self, shot: FrameSet, feed: Feed) -> None:
        """Refine the image whenever there are new frames, and once more when all are there."""
        growth = self._growth or self._solver._experiment.growth(shot.plan.facts.basis)
        # The quicker of the last two refinements is the usual kind, since few of them make trials.
        self._growth, seen, times = growth, 0, deque([0.0], maxlen=2)
        growth.begin(shot.planned)
        while not shot.is_closed:
            # A refinement that the last frame would overtake would only delay the final one.
            if (
                (count := shot.count) == seen
                or shot.raw is None
                or shot.ends_within(_MARGIN * min(times))
            ):
                feed.wait(_GLANCE)
                continue
            began, seen = time.perf_counter(), count
            if self._refine(shot, growth, count, is_last=False):
                times.append(time.perf_counter() - began)
            feed.wait(0)
        shot.correct()
        self._refine(shot, growth, shot.count, is_last=True)

    def _refine(self, shot: FrameSet, growth: Growth, count: int, is_last: bool) -> bool:
        """Solve the first so many frames, and return whether that has given a result."""
        times, is_overtaken = (shot.received, time.time()), False

        def stops(_: object) -> bool:
            nonlocal is_overtaken
            return (is_overtaken := shot.is_closed)

        try:
            if is_last and shot.error is not None:
                raise shot.error
            if (problem := growth.problem(count, dict(shot.positions), is_last)) is None:
                return False
            operator, init, left_out = problem
            assert shot.raw is not None
            given, setup = shot.amplitudes(count), replace(self._usual.setup, operator=operator)
            given.valid[left_out] = False
            shot.lost.update(dict.fromkeys(left_out, "its position is far from all others"))
            shots = self._shots(setup, self._solver._for_part(operator))
            result = shots.solve([shot.raw], given, init=init, callback=None if is_last else stops)
            if is_overtaken:
                return False
            # The evidence holds the solver's copy of all the frames, which nothing needs now.
            fields = {**vars(result), **(result.extras or {}), "_evidence": None}
            del fields["extras"]
            result = result_of(growth.solved(fields, result._evidence and result._evidence.learnt))
        except (ValueError, TypeError) as error:
            # More frames may mend it, and if they do not, the last attempt says why.
            if not is_last:
                return False
            result = from_arrays(self._usual.failure(error), self._origin)
        self._keep(shot, result, times, count, is_last)
        return True

    def _keep(
        self, shot: FrameSet, result: Result, times: tuple[float, float], count: int, is_final: bool
    ) -> None:
        """Publish the result of a shot's first `count` frames, and then write it to the journal.

        The `times` are those at which the last of them arrived, and at which their solve began.
        """
        series = self._earlier + shot.series
        source, number = f"{self._name}[{series}, {shot.first}]", self._next
        if notes := _gaps(shot, count, is_final):
            result = replace(result, diagnosis=(*notes, *result.diagnosis))
        result = replace(result, _origin=self._origin)
        raw = None if shot.raw is None else shot.raw.values
        outcome = Outcome(
            result, source, number, *times, raw, shot.first, series, is_final, shot.attributes
        )
        if is_final:
            lost = len(shot.lost) + min(shot.unlisted, 0) if shot.error is None else 0
            self._tally.add("failed", lost)
            self._tally.add(outcome.verdict, shot.frames - lost)
        self._outlet(outcome)
        labels = {"source": source, "series": series, "frame": shot.first, "final": is_final}
        labels |= {"received": times[0], "attributes": json.dumps(dict(shot.attributes))}
        record = {**self._usual.record(result), **{k: np.asarray(v) for k, v in labels.items()}}
        if (key := _stack_key(record, self._origin)) != self._stack_key:
            self._stack_key = key
            self._journal.note(number, {"key": key, **_as_json(self._origin, shot.plan)})
        self._journal.save(number, record)
        if self._request.on_frame is not None:
            place = {"kept_in": np.asarray(str(self._journal.path(number)))}
            shown = from_arrays({**record, **place}, self._origin)
            self._request.on_frame(replace(shown, index=number))

    def write(self) -> Summary | None:
        """Write the journal's results, with a further output for each further shape of image."""
        notes, stacks = self._journal.notes(), dict[str, tuple[Any, list[int]]]()
        note = None
        for number in self._journal.numbers():
            if (note := notes.get(number, note)) is None:
                raise OSError(f"{self._journal.folder} lacks the description of its first frame")
            stacks.setdefault(note["key"], (note, []))[1].append(number)
        summaries, output = list[Summary](), self._request.output
        for note, numbers in stacks.values():
            if summaries:
                first = self._request.output
                paths = (
                    path and free_name(path) for path in (first.path, first.modulus, first.phase)
                )
                output = Output.of(next(paths), False, *paths)
                warn(f"{len(numbers)} images have another shape or scale, and are in {output.path}")
            stack = () if note["grows"] and len(numbers) == 1 else (len(numbers),)
            origin = Origin(**note["origin"])
            summaries.append(write_journal(self._journal, numbers, stack, output, origin, {}))
        return Summary.of_all(summaries) if summaries else None


def _gaps(shot: FrameSet, count: int, is_final: bool) -> list[Finding]:
    """Return the findings on the frames that a solved shot has had to do without."""
    if not shot.plan.spares_frames or shot.raw is None:
        return []
    found = []
    if lost := sorted((place, why) for place, why in list(shot.lost.items()) if place < count):
        evidence = f"{len(lost)} frames are left out, such as frame {shot.first + lost[0][0]}"
        found.append(Finding("lost-frames", "doubt", f"{evidence}: {lost[0][1]}"))
    if not is_final or count < (shot.planned or 0):
        evidence = (
            f"only {count}{f' of {shot.planned}' if shot.planned else ''} frames have arrived"
        )
        remedy = "if its very first frames were lost, the others are misplaced" * is_final
        found.append(Finding("unfinished", "doubt" if is_final else "found", evidence, remedy))
    return found


def _stack_key(record: Record, origin: Origin) -> str:
    """Return a text that is the same for results that can lie in one stack."""
    shapes = sorted((name, x.shape) for name, x in record.items() if x.ndim)
    return repr((shapes, record["image"].dtype.name, origin.pixel_size))


def _as_json(origin: Origin, plan: Plan) -> dict[str, Any]:
    fields = vars(origin) | {"provenance": origin.as_text(), "inputs": []}
    return {"origin": fields, "grows": plan.measurement._setup.operator.grows}
