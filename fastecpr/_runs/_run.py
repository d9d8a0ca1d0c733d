"""What a stack and a live run share: the job, the journal and the output."""

from __future__ import annotations

import functools
import hashlib
import logging
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from fastecpr._api._records import completed, origin_of, padded
from fastecpr._api._result import Result, from_arrays
from fastecpr._api._shots import Shots
from fastecpr._api._solver import Solver, check_timeout
from fastecpr._base._memory import kept
from fastecpr._base._output import printable, protect_inputs
from fastecpr._experiments._catalogue import experiment_for
from fastecpr._files._corrections import Amplitudes
from fastecpr._files._frames import Shot
from fastecpr._files._links import with_linked_files
from fastecpr._files._measurement import Measurement, Setup
from fastecpr._files._writers import Origin, Output, Record
from fastecpr._options._presets import resolve_preset
from fastecpr._runs._identity import identities, setting_digest
from fastecpr._runs._journal import Journal

_log = logging.getLogger("fastecpr")
# A frame's digest begins with this. Earlier releases' digests do not, and cannot be compared.
DIGEST_VERSION = "2:"
# The keywords that a run passes on to its Solver, and their defaults.
SOLVER_DEFAULTS: Mapping[str, Any] = {
    **dict.fromkeys(("denoiser", "device", "threads")),
    **dict.fromkeys(("kernels", "runtime"), "auto"),
    "preset": "accurate",
}


class _Flags(NamedTuple):
    path: Path
    frames: int
    converged: int
    failed: int
    diverged: int
    stalled: int
    undetermined: int
    blank: int


class Summary(_Flags):
    """How many images a run wrote to `path`, as `frames`, and how many of them have each flag.

    Attributes:
        counts: for a live run, how many of the source's frames were "solved", "failed", "missed"
            (nothing was in the beam) and "dropped". Each frame is in exactly one.
        more_paths: the further outputs of a stream whose images changed their shape or scale.
    """

    # These are not fields of the tuple, whose length programs rely on.
    counts: Mapping[str, int] = MappingProxyType({})
    more_paths: tuple[Path, ...] = ()

    @classmethod
    def of_all(cls, parts: Sequence[Summary]) -> Summary:
        """Return the summary of a run that wrote several outputs."""
        whole = cls(parts[0].path, *map(sum, zip(*(part[1:] for part in parts), strict=True)))
        whole.more_paths = tuple(part.path for part in parts[1:])
        return whole

    def __str__(self) -> str:
        others = [f", {count} {name}" for name, count in list(self._asdict().items())[4:] if count]
        counts = f"{self.frames} frames, {self.converged} at the noise floor, {self.failed} failed"
        sent = ", ".join(f"{count} {name}" for name, count in self.counts.items())
        sent = sent and f"; of the source's frames, {sent}"
        return f"{printable(self.path)}: {counts}{''.join(others)}{sent}"


@dataclass(frozen=True)
class Job:
    """How every shot is solved. It pickles, so any process can do any shot."""

    setup: Setup
    solver_arguments: Mapping[str, Any]
    seed: int
    timeout: float | None
    spread: int = 0
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def solver(self) -> Solver:
        """Built once in each process."""
        arguments = {**self.solver_arguments, "channel_axis": -1 if self.setup.channels else None}
        return kept(self.key, functools.partial(Solver, self.setup.operator, **arguments))

    def shots(self) -> Shots:
        return shots_of(self.setup, self.solver(), self.seed, self.timeout, self.spread)


def shots_of(
    setup: Setup, solver: Solver, seed: int, timeout: float | None, spread: int = 0
) -> Shots:
    parts = solver._solve, solver._experiment, solver.settings
    return Shots(setup, *parts, seed=seed, timeout=timeout, spread=spread)


def warm_on(shots: Shots, shot: Shot, given: Amplitudes | None = None) -> bool:
    """Solve a shot until its kernels are compiled and recorded; false if it is refused."""
    try:
        return all(shots.solve(shot, given, timeout=None).denoiser_calls for _ in range(2))
    except (ValueError, TypeError):
        return False


@dataclass(frozen=True)
class Request:
    """What a user asks of a run, beside the files that it is to solve."""

    output: Output
    resume: bool
    on_frame: Callable[[Result], object] | None
    seed: int
    timeout: float | None
    solver_arguments: Mapping[str, Any]
    spread: int = 0


class StackRun:
    """Keeps each finished frame in a journal. As a context, it says where if the run breaks off."""

    def __init__(self, measurement: Measurement, request: Request, is_live: bool) -> None:
        if unknown := sorted(request.solver_arguments.keys() - SOLVER_DEFAULTS.keys()):
            raise TypeError(
                f"a run has no option {unknown[0]!r}; its Solver takes {list(SOLVER_DEFAULTS)}"
            )
        check_timeout(request.timeout)
        setup, output = measurement._setup, request.output
        # Two frames stand for any number.
        output.check_holds(
            (2,) if is_live else measurement.stack, setup.channels, setup.operator.axes
        )
        protect_inputs(output.paths, with_linked_files(measurement._inputs))
        self._request = request
        self.job = Job(
            setup,
            {**SOLVER_DEFAULTS, **request.solver_arguments},
            request.seed,
            request.timeout,
            request.spread,
        )
        arguments = {**self.job.solver_arguments, "seed": request.seed}
        arguments |= {"spread": request.spread} if request.spread else {}
        self.origin = origin_of(
            setup.operator,
            arguments | {"channel_axis": setup.channels and -1, "timeout": request.timeout},
            measurement,
        )
        if is_live:
            self.origin = replace(
                self.origin, provenance={**self.origin.provenance, "inputs": measurement._names}
            )
        self._estimates = experiment_for(setup.operator).blank_estimates(
            resolve_preset(arguments["preset"])
        )
        self._setting = setting_digest(setup.operator, arguments["denoiser"])
        run = identities(measurement, arguments, is_live)
        self.journal = Journal(output.path, run, request.resume, output.overwrite)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is not None:
            _log.info("finished frames are kept in %s; add --resume to go on", self.journal.folder)

    def digest(self, shot: Shot | Exception) -> str:
        """Equal for equal content in the same setting; empty for a shot that could not be read."""
        if isinstance(shot, Exception):
            return ""
        total = hashlib.sha256(self._setting)
        for frame in shot:
            for values in (frame.values, *frame.facts.arrays()):
                total.update(values.tobytes())
        return DIGEST_VERSION + total.hexdigest()

    def keep(self, number: int, source: str, digest: str, record: Record) -> None:
        """With the name and the digest of what it was made from."""
        record = {**record, "source": np.asarray(source)}
        self.journal.save(number, {**record, "digest": np.asarray(digest)})
        if self._request.on_frame is not None:
            place = {"kept_in": np.asarray(str(self.journal.path(number)))}
            result = from_arrays({**record, **place}, self.origin)
            self._request.on_frame(replace(result, index=number))

    def write(self, numbers: Sequence[int], stack: tuple[int, ...]) -> Summary:
        """These frames of the journal, to the output."""
        parts = self._request.output, self.origin, self._estimates
        return write_journal(self.journal, numbers, stack, *parts)


def write_journal(
    journal: Journal,
    numbers: Sequence[int],
    stack: tuple[int, ...],
    output: Output,
    origin: Origin,
    estimates: Record,
) -> Summary:
    """Write these frames to the output. An earlier release did not store all the `estimates`."""
    tally = Counter[str]()

    def records() -> Iterator[Record]:
        tally.clear()
        for number in numbers:
            record = {"source": np.asarray(""), **completed(journal.load(number))}
            record.pop("digest", None)
            tally.update(name for name in Summary._fields[2:] if record[name])
            yield record | {n: padded(record.get(n, x), x.shape) for n, x in estimates.items()}

    output.write(stack, origin, records)
    return Summary(output.path, len(numbers), *(tally[name] for name in Summary._fields[2:]))
