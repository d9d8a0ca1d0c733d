"""The start for readings that keep their phase."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._physics._model import Transform
from fastecpr._starts._start import Start
from fastecpr.kernels._interface import State


class AdjointStart(Start):
    """The multiple of Re A^H y that fits y best."""

    def __init__(self, state: State, transform: Transform, readings: Tensor) -> None:
        self._state = state
        self._transform = transform
        self._readings = readings

    def __call__(self, generator: torch.Generator) -> Tensor:
        state = self._state
        self._transform.adjoint(self._readings, state.controls.zero_(), state.noisy)
        image = (state.noisy.clamp(min=0) if state.nonnegative else state.noisy) * state.support[
            :, None
        ]
        z = torch.where(state.y >= 0, self._transform.forward(image), 0)
        gain = (z.conj() * self._readings).real.sum(1) / z.abs().square().sum(1).clamp(min=1e-30)
        return image * gain.clamp(min=0).view(-1, *[1] * (image.ndim - 1))
