"""Solve a batch: frames that can share an engine together, and one group to a thread."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fastecpr._base._threads import torch_threads
from fastecpr._data._frame import Frame, with_more_room
from fastecpr._data._measurement import Measurement
from fastecpr._driver._engine import Engine
from fastecpr._driver._pool import EnginePool
from fastecpr._driver._refinement import refine, tuned
from fastecpr._driver._solve import solve
from fastecpr._driver._spread import with_spread
from fastecpr._driver._tally import Tally
from fastecpr._driver._trust import weigh_evidence
from fastecpr._driver._verdict import Outcome
from fastecpr._physics._interface import Operator
from fastecpr._starts._shrinkwrap import searches_with_denoiser

# How many pixels are solved together: what a CPU core keeps in cache, and what fills a GPU.
_PIXELS_TOGETHER = {"cpu": 2 * 128 * 128, "cuda": 2048 * 2048}
# A batch may take this share of a GPU's free memory. There, each graph keeps the layers of its own
# network, so a frame takes this multiple of what it does on a CPU.
_GPU_SHARE, _GPU_EXCESS = 0.5, 8
# More threads than this spend longer meeting than working on one image.
MOST_THREADS_ON_ONE_IMAGE = 8

# Told the iterations done and planned, and each frame's latest image so far; true stops the solve.
Observer = Callable[[int, int, Mapping[int, tuple[Frame, Tensor]]], bool]


@contextlib.contextmanager
def own_modes(device: torch.device) -> Iterator[None]:
    """Shield the solve from the caller's autograd, autocast and threads; all are per thread."""
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(device.type, enabled=False),
        torch_threads(1),
    ):
        yield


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
        # A frame that is off centre has codes of its own, and one that is searched with the
        # denoiser takes a course of its own.
        own = any(frame.offset) or searches_with_denoiser(frame.stated)
        alone = index if own or frame.stated.solved_alone else None
        sizes = frame.operator.shape, frame.operator.measurement_shape
        alike[sizes, alone, frame.init is None].append(index)
    return [same[at : at + most] for same in alike.values() for at in range(0, len(same), most)]


@dataclass
class Batch:
    """One call's work."""

    pool: EnginePool
    measurement: Measurement
    threads: int
    seed: int
    spread: int
    observer: Observer | None

    def solve(self) -> dict[int, Outcome]:
        """The outcomes of the frames that are not all zero."""
        problem = self.pool.problem
        device = problem.backend.device
        lit = [index for index, frame in enumerate(self.measurement.cleaned) if frame.scale > 0]
        # Where a GPU replays whole stages, the many small steps around them stay with the data.
        home = None if problem.is_replayable and self.observer is None else device
        self._frames = {index: self.measurement.frame(index, home) for index in lit}
        self._latest: dict[int, tuple[Frame, Tensor]] = {}
        # An observer sees the whole batch, and stops the whole batch.
        self._shared_tally = Tally()
        size = len(lit) or 1
        workers = 1
        if self.observer is None and lit:
            workers = min(self.threads, size) if device.type == "cpu" and problem.thread_safe else 1
            size = math.ceil(size / workers)
            size = min(size, frames_together(self.pool, self.measurement.channels, size))
        self._threads_each = min(self.threads // workers, MOST_THREADS_ON_ONE_IMAGE)
        groups = _groups(self._frames, size)
        if workers == 1:
            solved = list(map(self._solve_group, groups))
        else:
            with ThreadPoolExecutor(workers) as executor:
                solved = list(executor.map(self._solve_group, groups))
        return {index: outcome for group in solved for index, outcome in group.items()}

    @contextlib.contextmanager
    def _lend(
        self, frames: Sequence[Frame], indices: Sequence[int], tally: Tally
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
        sizes = len(frames), self.measurement.channels, self._threads_each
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
        with own_modes(self.pool.problem.backend.device):
            frames = [
                tuned(lambda part: self._lend([part], [], Tally()), self._frames[index], self.seed)
                for index in group
            ]
            with self._lend(frames, group, tally) as engine:
                outcomes = solve(engine, frames, self.seed, tally)
            pairs = zip(group, outcomes, strict=True)
            return {index: self._finish(index, outcome, tally) for index, outcome in pairs}

    def _finish(self, index: int, outcome: Outcome, tally: Tally) -> Outcome:
        """What each frame does alone."""
        tally.calls = outcome.denoiser_calls
        outcome = self._refine_and_weigh(index, outcome, tally)
        if outcome.failed and outcome.frame.stated.finds_support and not tally.stopped:
            # By now the detector's flaws are known, which the first search had to bear.
            given = self._frames[index].noise
            frame = with_more_room(outcome.frame, given, self.measurement.may_reduce)
            with self._lend([frame], [index], tally) as engine:
                (second,) = solve(engine, [frame], self.seed + 1, tally)
            second = self._refine_and_weigh(index, second, tally)
            # More room lets any image fit somewhat better.
            if not second.failed or 2 * second.relative_residual < outcome.relative_residual:
                outcome = second
            outcome = replace(outcome, denoiser_calls=tally.calls)
        if (halves := outcome.frame.model.halves()) and not tally.stopped:
            outcome = self._compare(index, outcome, halves, tally)
        if self.spread:
            with self._lend([outcome.frame], [index], Tally()) as engine:
                outcome = with_spread(engine, outcome, self.spread, self.seed)
        return outcome

    def _compare(
        self, index: int, outcome: Outcome, halves: Sequence[Operator], tally: Tally
    ) -> Outcome:
        """Solve each half of the readings anew, to see up to what detail they agree."""
        images: list[Tensor] = []
        for half in halves:
            frame = replace(outcome.frame, fitted=half, init=None)
            with self._lend([frame], [index], tally) as engine:
                images.append(solve(engine, [frame], self.seed + len(images), tally)[0].image)
        fitted, resolution = outcome.frame.model.compared(images, outcome.support)
        return replace(
            outcome,
            frame=replace(outcome.frame, fitted=fitted),
            consensus=outcome.consensus._replace(resolution=resolution),
            denoiser_calls=tally.calls,
        )

    def _refine_and_weigh(self, index: int, outcome: Outcome, tally: Tally) -> Outcome:
        problem = self.pool.problem
        # A user's channel says all there is to say of the readings.
        if problem.channel is None:
            outcome = refine(lambda f: self._lend([f], [index], tally), outcome, self.seed, tally)
        return weigh_evidence(outcome, problem.needs_search, self.measurement.noise_is_given)
