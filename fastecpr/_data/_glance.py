"""The cleaning's pass over a frame's readings, which is recorded for a small frame."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable

import torch
from torch import Tensor

from fastecpr._base._arrays import Survey, compiled_for, kernels_for, survey_of
from fastecpr._base._recording import Recorder
from fastecpr._data._readout import Readout

# For more readings, the copy into a recording's buffer costs more than the calls that it saves.
_MOST_RECORDED = 1 << 17


class Glances(threading.local):
    """A solver's recordings of that pass. Each thread has its own, as it has its own engine."""

    def __init__(self, new_recorder: Callable[[], Recorder]) -> None:
        self._recorder = new_recorder()
        self._buffers: dict[torch.Size, Tensor] = {}

    def __call__(self, readings: Tensor, readout: Readout) -> tuple[Survey, bool] | None:
        """Return a small frame's survey, and whether zero frequency is plainly at its corner."""
        if readings.numel() > _MOST_RECORDED or compiled_for(readings) is None:
            return None
        if (buffer := self._buffers.get(shape := readings.shape)) is None:
            buffer = self._buffers[shape] = readings.new_empty(shape)

        def table() -> Tensor:
            rows = buffer.view(-1, math.prod(shape[-2:]))
            sums = [each.view(-1, 1) for each in readout.sums(buffer)]
            return torch.cat([kernels_for(rows).survey(rows), *sums], 1)

        buffer.copy_(readings)
        columns = self._recorder.run(shape, table).T.tolist()
        sums = [sum(each) for each in columns[len(Survey._fields) :]]
        return survey_of(columns), readout.is_at_corner(sums, shape)
