"""Threads that share the tasks of a network's layers, without the GIL.

Each thread begins a layer at a place of its own, so that it mostly reads what it wrote itself, and
then takes what the others have left. Any thread may join or be held up at any time.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import torch
from torch import Tensor

from .._cpu._jit import (
    Floats,
    Longs,
    Value,
    Variable,
    forever,
    kernel,
    leave,
    loop,
    pause,
    select,
    until,
    when,
)
from ._layers import Layer, Task, run_task, scratch_size

# A program's table begins with these. Its calls, the tasks that have ended and those of a call, its
# layers, and where its places and its tasks are.
_CALLS, _ENDED, _TASKS, _LAYERS, _PLACES, _FIRST_TASK = range(6)
# Then come the layers, each with the number of tasks up to its end; then the tasks, each with the
# number of calls in which it has been taken.
_HEAD = 8
_LAYER_SIZE = len(Layer._fields) + 1
_TASK_SIZE = 8
# Waits, of some tens of nanoseconds each, after which a thread gives up its core.
_PATIENCE = 5000
# A helper stays for so many after a call: waking it would take a tenth of a small network's time.
_LINGERING = 25_000


def _wait(waits: Variable, most: Value | int, result: int) -> None:
    pause()
    waits.value += 1
    with when(waits.value > most):
        leave(result)


def _wait_for(counter: Longs, least: Value) -> None:
    waits = Variable(0)
    with until(lambda: counter.acquire() >= least):
        _wait(waits, _PATIENCE, 0)


def _take_part(program: Longs, call: Value, scratch: Floats, thread: Value, threads: Value) -> None:
    before = Variable(0)
    for index in loop(program[_LAYERS]):
        fields = program + (_HEAD + index * _LAYER_SIZE)
        last = fields[_LAYER_SIZE - 1]
        count = last - before.value
        is_odd = (thread & 1) > 0
        first = (thread + (thread & 1)) * count // threads
        for turn in loop(count):
            # Neighbours work towards each other.
            number = select(is_odd, first + count - 1 - turn, first + turn) % count
            task = program + (program[_FIRST_TASK] + (before.value + number) * _TASK_SIZE)
            taken = task + len(Task._fields)
            with when(taken.acquire().equals(call)), when(taken.advance(call)):
                layer = Layer(*(fields[at] for at in range(len(Layer._fields))))
                own = Task(*(task[at] for at in range(len(Task._fields))))
                run_task(layer, own, Longs.at(program[_PLACES]), scratch)
                (program + _ENDED).increase(1)
        _wait_for(program + _ENDED, call * program[_TASKS] + last)
        before.value = last


@kernel
def _post(board: Longs, program: Longs) -> None:
    (program + _CALLS).increase(1)
    board.release(program.address())


@kernel
def _work(board: Longs, scratch: Floats, thread: Value, threads: Value) -> None:
    """Returns 1 once there is nothing to do, or 0 after waiting long for another thread."""
    idle = Variable(0)
    with forever():
        program = Longs.at(board.acquire())
        calls = (program + _CALLS).acquire()
        with when((program + _ENDED).acquire() < calls * program[_TASKS]):
            _take_part(program, calls - 1, scratch, thread, threads)
            idle.value *= 0
        _wait(idle, select(thread > 0, _LINGERING, 0), 1)


class Crew:
    """Runs programs one after another. It keeps them, since a helper may still be reading one."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._kept: list[object] = []
        self._board = torch.zeros(1, dtype=torch.int64, device="cpu")
        self._scratches = torch.zeros(threads, 0, dtype=torch.float32, device="cpu").unbind()
        self._helpers = ThreadPoolExecutor(threads, "fastecpr")
        self._helping: dict[int, Future[None]] = {}
        self._is_unfinished = False

    def add(
        self, layers: Sequence[tuple[Layer[int], list[Task[int]]]], places: Tensor, buffers: object
    ) -> Tensor:
        """A program for `run`. Its layers hold only the addresses of the `buffers`."""
        table = [0] * _HEAD
        tasks: list[Task[int]] = []
        for layer, own in layers:
            tasks += own
            table += [*layer, len(tasks)]
        table += [0] * (-len(table) % _TASK_SIZE)
        table[_TASKS : _FIRST_TASK + 1] = len(tasks), len(layers), places.data_ptr(), len(table)
        for task in tasks:
            table += [*task, *[0] * (_TASK_SIZE - len(task))]
        program = torch.tensor(table, dtype=torch.int64, device="cpu")
        self._kept.append((program, places, buffers))
        if (size := max(scratch_size(layer) for layer, _ in layers)) > len(self._scratches[0]):
            self._dismiss()
            self._scratches = self._scratches[0].new_zeros(self.threads, size).unbind()
        return program

    def _dismiss(self) -> None:
        while self._helping:
            self._helping.popitem()[1].result()

    def _work(self, thread: int) -> None:
        while not _work(self._board, self._scratches[thread], thread, self.threads):
            time.sleep(0)

    def run(self, program: Tensor) -> None:
        """The result does not depend on the number of threads."""
        if self._is_unfinished:
            # An interrupt has cut the last call short.
            self._work(0)
        _post(self._board, program)
        self._is_unfinished = True
        for thread in range(1, self.threads):
            if thread not in self._helping or self._helping[thread].done():
                self._helping[thread] = self._helpers.submit(self._work, thread)
        self._work(0)
        self._is_unfinished = False
