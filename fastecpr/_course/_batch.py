"""Solve a batch: frames that can share an engine together, and one group to a thread."""

from __future__ import annotations

import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch
from torch import Tensor

from fastecpr._base._devices import free_on_gpu
from fastecpr._base._threads import side_by_side
from fastecpr._course._course import Course, Experiment, Proposer
from fastecpr._course._fit import Fit
from fastecpr._data._frame import Frame
from fastecpr._data._inputs import Inputs
from fastecpr._driver._engine import Engine
from fastecpr._driver._pool import EnginePool
from fastecpr._driver._runner import Runner
from fastecpr._ec._budget import Activity, Budget

# How many pixels are solved together: what a CPU core keeps in cache, and what fills a GPU.
_PIXELS_TOGETHER = {"cpu": 2 * 128 * 128, "cuda": 2048 * 2048}
# A batch may take this share of a GPU's free memory. There, each graph keeps the layers of its own
# network, so a frame takes this multiple of what it does on a CPU.
_GPU_SHARE, _GPU_EXCESS = 0.5, 8
# More threads than this spend longer meeting than working on one image.
MOST_THREADS_ON_ONE_IMAGE = 8

# Told the budget, the activity, and each frame's latest image so far; true stops the solve.
Observer = Callable[[Budget, Activity, Mapping[int, tuple[Frame, Tensor]]], bool]


def frames_together(pool: EnginePool, channels: int, wanted: int) -> int:
    """How many frames one engine should hold, up to `wanted`."""
    problem = pool.problem
    device = problem.backend.device
    most = min(wanted, _PIXELS_TOGETHER[device.type] // math.prod(problem.operator.shape))
    if problem.is_on_gpu and most > (held := max(pool.largest_batch(), 1)):
        room = _GPU_SHARE * free_on_gpu(device)
        fitting = int(room / (_GPU_EXCESS * problem.bytes_for_a_frame(channels)))
        # A power of two, so that a small change in the free memory needs no new engine.
        most = most if fitting >= most else max(held, 1 << max(fitting.bit_length() - 1, 0))
    return max(most, 1)


def _groups(frames: Mapping[int, Frame], most: int) -> list[list[int]]:
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, frame in frames.items():
        alone = index if frame.alone or frame.has_own_codes else None
        sizes = frame.operator.shape, frame.operator.measurement_shape
        alike[sizes, alone, frame.init is None].append(index)
    return [same[at : at + most] for same in alike.values() for at in range(0, len(same), most)]


@dataclass
class Batch:
    """One call's work."""

    experiment: Experiment
    pool: EnginePool
    inputs: Inputs
    threads: int
    seed: int
    spread: int
    observer: Observer | None
    # A time of `perf_counter`, for all of the frames.
    deadline: float
    # For each frame, what its file suggests.
    from_files: Sequence[Proposer] = ()

    def solve(self) -> dict[int, Fit]:
        """Return the fits of the frames that have passed the screen. The backend must be in use."""
        problem = self.pool.problem
        device = problem.backend.device
        lit = [index for index, frame in enumerate(self.inputs.cleaned) if not frame.is_refused]
        # Where a GPU replays whole stages, the many small steps around them stay with the data.
        stays = problem.is_on_gpu and problem.is_replayable and not problem.needs_search
        home = None if stays and self.observer is None else device
        self._frames = {i: self.experiment.prepare(self.inputs.frame(i, home)) for i in lit}
        self._latest: dict[int, tuple[Frame, Tensor]] = {}
        self._last_budget = Budget()
        size = len(lit) or 1
        workers = 1
        if self.observer is None and lit:
            workers = min(self.threads, size) if device.type == "cpu" and problem.thread_safe else 1
            size = math.ceil(size / workers)
            size = min(size, frames_together(self.pool, self.inputs.channels, size))
        self._threads_each = min(self.threads // workers, MOST_THREADS_ON_ONE_IMAGE)
        groups = _groups(self._frames, size)

        def solve_group(number: int) -> dict[int, Fit]:
            # The groups that one thread has still to solve share the time that is left.
            now, turns = time.perf_counter(), math.ceil((len(groups) - number) / workers)
            with problem.backend.in_use() if workers > 1 else contextlib.nullcontext():
                return self._solve_group(groups[number], now + (self.deadline - now) / turns)

        solved = side_by_side(solve_group, range(len(groups)), workers)
        return {index: fit for group in solved for index, fit in group.items()}

    @contextlib.contextmanager
    def _lend(
        self, frames: Sequence[Frame], indices: Sequence[int], budget: Budget, threads: int = 0
    ) -> Iterator[Engine]:
        """Lend an engine for these frames, whose iterations the observer then sees."""
        if observer := self.observer:

            def watch(budget: Budget, activity: Activity, images: Tensor | None) -> bool:
                if activity == "iteration" and images is not None:
                    shown = zip(frames, images.clone(), strict=True)
                    self._latest.update(zip(indices, shown, strict=True))
                return observer(budget, activity, self._latest)

            budget.watcher = watch
        first = frames[0]
        sizes = len(frames), self.inputs.channels, threads or self._threads_each
        # A part that another thread solves has a budget of its own.
        building = contextlib.nullcontext if threads else budget.apart
        with (
            self.pool.lend(*sizes, first.operator, first.has_own_codes, building) as engine,
            engine.active(),
        ):
            yield engine

    def _solve_group(self, group: Sequence[int], deadline: float) -> dict[int, Fit]:
        """Solve the frames together, or in halves if the GPU's memory runs out."""
        try:
            return self._solve_together(group, deadline)
        except torch.OutOfMemoryError as error:
            if len(group) == 1 and not self.pool.largest_batch() > 1:
                raise MemoryError(
                    'one frame does not fit in the GPU; crop or bin it, pass device="cpu", or '
                    "allow more memory"
                ) from error
        # This is outside the handler, whose traceback holds the buffers.
        self.pool.clear()
        halves = filter(None, (group[: len(group) // 2], group[len(group) // 2 :]))
        return {i: fit for half in halves for i, fit in self._solve_group(half, deadline).items()}

    def _solve_together(self, group: Sequence[int], deadline: float) -> dict[int, Fit]:
        """The frames share their first solve, and then each takes the rest of its course alone."""
        kind = len(group), self._frames[group[0]].init is None, self.spread
        budget = Budget(deadline, self.pool.timings.usual(kind))
        if self.observer:
            # An observer counts the whole batch, and stops the whole batch.
            budget.done, budget.stopped = self._last_budget.done, self._last_budget.stopped
            self._last_budget = budget
        budget.solves_left = self.experiment.most_solves
        courses = [self._course(index, budget) for index in group]
        for course in courses:
            course.first = self.experiment.calibrated(course.first, course)
        frames = [course.first for course in courses]
        with self._lend(frames, group, budget) as engine:
            firsts = courses[0].solve_on(Runner(engine, frames, self.seed, budget, checks=True))
        budget.end("search", "iterations")
        fits, shared = {}, (budget.calls, budget.solves_left)
        for index, course, fit in zip(group, courses, firsts, strict=True):
            budget.calls, budget.solves_left = shared
            fits[index] = course.concluded(fit, self.spread)
        if (seconds := budget.seconds()) is not None:
            self.pool.timings.add(kind, seconds)
        return fits

    def _course(self, index: int, budget: Budget) -> Course:
        def engine(frame: Frame, threads: int = 0) -> AbstractContextManager[Engine]:
            return self._lend([frame], [index], budget, threads)

        problem = self.pool.problem
        is_free = problem.thread_safe and not (problem.is_on_gpu or self.observer)
        workers = self._threads_each if is_free else 1
        from_file = self.from_files[index] if self.from_files else None
        first = self._frames[index]
        return Course(
            self.experiment, problem, first, self.seed, budget, engine, workers, from_file
        )
