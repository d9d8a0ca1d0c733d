"""Solve a stack in bounded memory, on threads or on a Dask cluster, keeping each finished frame."""

from __future__ import annotations

import contextlib
import itertools
import logging
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import replace
from typing import Any

import torch

from fastecpr._api._result import Result
from fastecpr._base._errors import need, warn
from fastecpr._base._threads import Workers, default_threads
from fastecpr._files._frames import Frames, Shot
from fastecpr._files._measurement import Measurement
from fastecpr._files._writers import Output, Record
from fastecpr._runs._run import DIGEST_VERSION, Job, Request, StackRun, Summary

# Batches in flight for each worker: one being solved, and one on its way.
_AHEAD = 2
_MOST_IN_A_BATCH = 64


def _take_own_gpu() -> None:
    """Local workers are numbered, and take the GPUs in turn, unless --device names one."""
    if torch.cuda.device_count() > 1 and "distributed" in sys.modules:
        # It raises where this is not a worker.
        with contextlib.suppress(ValueError):
            if isinstance(number := sys.modules["distributed"].get_worker().name, int):
                torch.cuda.set_device(number % torch.cuda.device_count())


def _batch_size(job: Job, wanted: int) -> int:
    """A finished frame waits for its batch before it is saved, so that is kept short."""
    _take_own_gpu()
    return job.solver()._frames_together(job.setup.channels or 1, min(wanted, _MOST_IN_A_BATCH))


def _attempt(job: Job, shots: Sequence[Shot | Exception]) -> list[Record]:
    _take_own_gpu()
    return job.shots().attempt_all(shots)


@contextlib.contextmanager
def _executor(
    job: Job, workers: int | None, scheduler: str | None
) -> Iterator[tuple[Executor, int, Job]]:
    """An executor, how many frames it solves at once, and the job as it is to run there."""
    threads = job.solver_arguments["threads"]
    if not (scheduler or workers):
        # Frames side by side use the cores better than all cores on each frame.
        job = replace(job, solver_arguments={**job.solver_arguments, "threads": 1})
        count = 1 if job.solver().device.type == "cuda" else threads or default_threads()
        with Workers(count) as pool:
            yield pool, count, job
        return
    distributed = need("distributed", "dask", "--scheduler and --workers")
    job = replace(job, solver_arguments={**job.solver_arguments, "threads": threads or 1})
    with contextlib.ExitStack() as resources:
        cluster = scheduler or resources.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
        )
        client = resources.enter_context(distributed.Client(cluster, set_as_default=False))
        yield client.get_executor(pure=False), max(1, sum(client.nthreads().values())), job


def _solve_all(run: StackRun, frames: Frames, executor: Executor, workers: int, job: Job) -> None:
    """Put every shot in the journal, but for those that are there and have not changed."""
    running: dict[Future[list[Record]], list[tuple[int, str, str]]] = {}
    journal = run.journal
    reasons: Counter[str] = Counter()

    def collect(most_left: int) -> None:
        while len(running) > most_left:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                for label, record in zip(running.pop(future), future.result(), strict=True):
                    run.keep(*label, record)

    def is_done(number: int, content: str) -> bool:
        """One that failed is tried again, since its file may have been mended."""
        if not journal.path(number).exists():
            return False
        if (stored := journal.find(number)) is None:
            reasons["were damaged, and are solved again"] += 1
        elif not (stored["error"] or str(stored.get("digest")).startswith(DIGEST_VERSION)):
            reasons["are from an earlier release, so a change of their inputs would not show"] += 1
        elif not stored["error"] and stored["digest"] != content:
            reasons["had inputs that have changed, and are solved again"] += 1
            return False
        return stored is not None and not stored["error"]

    def pending() -> Iterator[tuple[tuple[int, str, str], Shot | Exception]]:
        for number, (name, shot) in enumerate(frames):
            if not is_done(number, content := run.digest(shot)):
                yield (number, name, content), shot

    size = executor.submit(_batch_size, job, -(-frames.count // workers)).result()
    shots = pending()
    while batch := list(itertools.islice(shots, size)):
        future = executor.submit(_attempt, job, [shot for _, shot in batch])
        running[future] = [label for label, _ in batch]
        collect(_AHEAD * workers - 1)
    collect(0)
    for reason, count in reasons.items():
        warn(f"{count} finished frames {reason}")


def reconstruct_stack(
    measurement: Measurement,
    output: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    save_modulus: str | os.PathLike[str] | None = None,
    save_phase: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_frame: Callable[[Result], object] | None = None,
    seed: int = 0,
    timeout: float | None = None,
    spread: int = 0,
    **solver: Any,
) -> Summary:
    """Solve every shot into one file, a few at a time. One that cannot be read is a failed frame.

    Args:
        output: as for `Result.save`, and so are `overwrite`, `save_modulus` and `save_phase`.
        resume: go on from the frames that an unfinished run kept in `OUTPUT.frames/`.
        workers: so many local Dask processes, in place of threads.
        scheduler: instead, the address of a running Dask cluster.
        on_frame: called with each `Result` as it is kept. That has its `index`, its `source`, and
            as `kept_in` its file in the journal.
        timeout: for each frame's solve, in seconds.
        spread: how many more solves each frame spends on its error bars.
        solver: `preset`, `denoiser`, `device`, `threads`, `kernels` or `runtime`, as for `Solver`.
    """
    if not isinstance(measurement, Measurement):
        raise TypeError(f"pass what fastecpr.load returns, not {type(measurement).__name__}")
    if not (isinstance(spread, int) and spread >= 0):
        raise ValueError(f"--spread must be a count of solves, not {spread!r}")
    if any(count is not None and count < 1 for count in (workers, solver.get("threads"))):
        raise ValueError("--workers and --threads must be 1 or more")
    files = Output.of(output, overwrite, save_modulus, save_phase)
    with StackRun(
        measurement, Request(files, resume, on_frame, seed, timeout, solver, spread), is_live=False
    ) as run:
        with _executor(run.job, workers, scheduler) as placed:
            _solve_all(run, measurement._frames, *placed)
        summary = run.write(range(len(measurement)), measurement.stack)
    run.journal.remove(files.path)
    return summary
