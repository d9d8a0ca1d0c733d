"""A network's layers as tasks, which a crew's threads share.

Each thread begins a layer at a place of its own, so that it mostly reads what it wrote itself, and
then takes what the others have left.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._cpu._jit import (
    Crew,
    Floats,
    Longs,
    Share,
    Value,
    Variable,
    loop,
    select,
    shared_kernel,
    wait_for,
    when,
)
from ._layers import Layer, Task, run_task, scratch_size

# A layer's row ends with the number of tasks up to its end.
_LAYER_SIZE = len(Layer._fields) + 1
# Each counter has a cache line of its own.
_LINE = 8


@shared_kernel
def _work(
    share: Share,
    layers: Longs,
    tasks: Longs,
    places: Longs,
    progress: Longs,
    scratches: Floats,
    layer_count: Value,
    scratch_step: Value,
) -> None:
    """`progress` counts the tasks that have ended, and then says of each whether it is taken."""
    part, parts = share
    before = Variable(0)
    for index in loop(layer_count):
        *fields, last = (layers[index * _LAYER_SIZE + at] for at in range(_LAYER_SIZE))
        count = last - before.value
        first = (part + (part & 1)) * count // parts
        for turn in loop(count):
            # Neighbours work towards each other.
            place = select((part & 1) > 0, first + count - 1 - turn, first + turn)
            number = before.value + place % count
            taken = progress + (number + 1) * _LINE
            with when(taken.acquire().equals(0)), when(taken.advance(0)):
                task = Task(
                    *(tasks[number * len(Task._fields) + at] for at in range(len(Task._fields)))
                )
                run_task(Layer(*fields), task, places, scratches + part * scratch_step)
                progress.increase(1)
        wait_for(progress, last)
        before.value = last


class Program:
    """Calling it runs the layers. The result does not depend on the number of threads."""

    def __init__(
        self,
        layers: Sequence[tuple[Layer[int], list[Task[int]]]],
        places: Tensor,
        buffers: Sequence[Tensor],
        crew: Crew,
    ) -> None:
        # The layers hold only their addresses.
        self._buffers = buffers
        self._crew = crew
        rows: list[tuple[int, ...]] = []
        tasks: list[Task[int]] = []
        for layer, own in layers:
            tasks += own
            rows.append((*layer, len(tasks)))
        progress = places.new_zeros(len(tasks) + 1, _LINE)
        # A tape can fill only 32-bit words by itself.
        self._progress = progress.view(torch.int32)
        size = max(scratch_size(layer) for layer, _ in layers)
        scratches = torch.zeros(crew.threads, size, dtype=torch.float32, device="cpu")
        tables = places.new_tensor(rows), places.new_tensor(tasks), places
        self._arguments = crew.threads, *tables, progress, scratches, len(rows), size

    def __call__(self) -> None:
        self._progress.zero_()
        with self._crew.active():
            _work(*self._arguments)
