"""Solve a batch: frames that can share an engine together, and one group to a thread."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fastecpr._base._threads import side_by_side
from fastecpr._data._frame import Frame
from fastecpr._data._inputs import Inputs
from fastecpr._driver._engine import Engine
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._pool import EnginePool
from fastecpr._driver._solve import Calibrating, Session, solve
from fastecpr._driver._spread import with_spread
from fastecpr._driver._tally import Tally
from fastecpr._driver._verdict import with_verdict

# How many pixels are solved together: what a CPU core keeps in cache, and what fills a GPU.
_PIXELS_TOGETHER = {"cpu": 2 * 128 * 128, "cuda": 2048 * 2048}
# A batch may take this share of a GPU's free memory. There, each graph keeps the layers of its own
# network, so a frame takes this multiple of what it does on a CPU.
_GPU_SHARE, _GPU_EXCESS = 0.5, 8
# More threads than this spend longer meeting than working on one image.
MOST_THREADS_ON_ONE_IMAGE = 8

# Told the iterations done and planned, and each frame's latest image so far; true stops the solve.
Observer = Callable[[int, int, Mapping[int, tuple[Frame, Tensor]]], bool]


def frames_together(pool: EnginePool, channels: int, wanted: int) -> int:
    """How many frames one engine should hold, up to `wanted`."""
    problem = pool.problem
    device = problem.backend.device
    most = min(wanted, _PIXELS_TOGETHER[device.type] // math.prod(problem.operator.shape))
    if problem.is_on_gpu and most > (held := max(pool.largest_batch(), 1)):
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        room = _GPU_SHARE * (torch.cuda.mem_get_info(device)[0] + cached)
        fitting = int(room / (_GPU_EXCESS * problem.bytes_for_a_frame(channels)))
        # A power of two, so that a small change in the free memory needs no new engine.
        most = most if fitting >= most else max(held, 1 << max(fitting.bit_length() - 1, 0))
    return max(most, 1)


def _groups(frames: Mapping[int, Frame], most: int) -> list[list[int]]:
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, frame in frames.items():
        # A frame that is off centre has codes of its own.
        alone = index if frame.alone or any(frame.offset) else None
        sizes = frame.operator.shape, frame.operator.measurement_shape
        alike[sizes, alone, frame.init is None].append(index)
    return [same[at : at + most] for same in alike.values() for at in range(0, len(same), most)]


@dataclass
class Batch:
    """One call's work."""

    pool: EnginePool
    inputs: Inputs
    threads: int
    seed: int
    spread: int
    observer: Observer | None

    def solve(self) -> dict[int, Outcome]:
        """The outcomes of the frames that are not all zero."""
        problem = self.pool.problem
        device = problem.backend.device
        lit = [index for index, frame in enumerate(self.inputs.cleaned) if frame.scale > 0]
        # Where a GPU replays whole stages, the many small steps around them stay with the data.
        home = None if problem.is_replayable and self.observer is None else device
        self._frames = {index: self.inputs.frame(index, home) for index in lit}
        self._latest: dict[int, tuple[Frame, Tensor]] = {}
        # An observer sees the whole batch, and stops the whole batch.
        self._shared_tally = Tally()
        size = len(lit) or 1
        workers = 1
        if self.observer is None and lit:
            workers = min(self.threads, size) if device.type == "cpu" and problem.thread_safe else 1
            size = math.ceil(size / workers)
            size = min(size, frames_together(self.pool, self.inputs.channels, size))
        self._threads_each = min(self.threads // workers, MOST_THREADS_ON_ONE_IMAGE)
        groups = _groups(self._frames, size)
        solved = side_by_side(self._solve_group, groups, workers)
        return {index: outcome for group in solved for index, outcome in group.items()}

    @contextlib.contextmanager
    def _lend(
        self, frames: Sequence[Frame], indices: Sequence[int], tally: Tally, threads: int = 0
    ) -> Iterator[Engine]:
        """An engine for these frames, whose iterations `tally` then shows to the observer."""
        if observer := self.observer:

            def watch(done: int, planned: int, images: Tensor) -> bool:
                self._latest.update(
                    zip(indices, zip(frames, images.clone(), strict=True), strict=True)
                )
                return observer(done, planned, self._latest)

            tally.watcher = watch
        first = frames[0]
        sizes = len(frames), self.inputs.channels, threads or self._threads_each
        with (
            self.pool.lend(*sizes, first.operator, any(first.offset)) as engine,
            engine.active(),
        ):
            yield engine

    def _solve_group(self, group: Sequence[int]) -> dict[int, Outcome]:
        """In halves, if the GPU's memory runs out."""
        try:
            return self._solve_together(group)
        except torch.OutOfMemoryError as error:
            if len(group) == 1 and not self.pool.largest_batch() > 1:
                raise MemoryError(
                    'one frame does not fit in the GPU; crop or bin it, pass device="cpu", or '
                    "allow more memory"
                ) from error
        # Outside the handler, whose traceback holds the buffers.
        self.pool.clear()
        halves = filter(None, (group[: len(group) // 2], group[len(group) // 2 :]))
        return {i: outcome for half in halves for i, outcome in self._solve_group(half).items()}

    def _solve_together(self, group: Sequence[int]) -> dict[int, Outcome]:
        tally = self._shared_tally if self.observer else Tally()
        tally.calls = 0
        with self.pool.problem.backend.in_use():
            sessions = [self._session(index, tally) for index in group]
            frames = [self._calibration.before_solve(each.first, each) for each in sessions]
            sessions = [replace(each, first=f) for each, f in zip(sessions, frames, strict=True)]
            with self._lend(frames, group, tally) as engine:
                outcomes = solve(engine, frames, self.seed, tally)
            return dict(zip(group, map(self._finish, outcomes, sessions), strict=True))

    @property
    def _calibration(self) -> Calibrating:
        operator = self.pool.problem.operator
        return operator if isinstance(operator, Calibrating) else Calibrating()

    def _session(self, index: int, tally: Tally) -> Session:
        def lend(frame: Frame, threads: int = 0) -> AbstractContextManager[Engine]:
            return self._lend([frame], [index], tally, threads)

        first, is_given = self._frames[index], self.inputs.noise_is_given
        problem = self.pool.problem
        is_free = problem.thread_safe and not (problem.is_on_gpu or self.observer)
        workers = self._threads_each if is_free else 1
        return Session(problem, first, self.seed, tally, lend, is_given, workers)

    def _finish(self, outcome: Outcome, session: Session) -> Outcome:
        """What each frame does alone."""
        session.tally.calls = outcome.denoiser_calls
        outcome = self._calibration.after_solve(outcome, session)
        outcome = replace(outcome, denoiser_calls=session.tally.calls)
        outcome = with_verdict(outcome, self.inputs.noise_is_given, session.tally.stopped)
        if not self.spread:
            return outcome
        with session.lend(outcome.frame) as engine:
            return with_spread(engine, outcome, self.spread, self.seed)
