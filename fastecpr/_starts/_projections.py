"""The start by alternating projections."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._base._arrays import where_frames
from fastecpr._base._recording import Recorder
from fastecpr._options._settings import Projections
from fastecpr._physics._transforms import Transform
from fastecpr._starts._start import Start
from fastecpr.kernels._interface import Kernels, State

_PROJECTIONS_PER_CHECK = 4
# Projections stop once a round of them leaves more than this share of the residual. A sparse
# image starts on a plateau, which a lower share would take for the end.
_STALLED = 0.97


class ProjectionStart(Start):
    """For operators whose amplitudes leave no false solutions."""

    def __init__(
        self,
        state: State,
        transform: Transform,
        kernels: Kernels,
        recorder: Recorder,
        options: Projections,
    ) -> None:
        self._state = state
        self._transform = transform
        self._kernels = kernels
        self._most = options.max_iterations
        self._random = options.random_start
        self._advance = recorder.record(self.step)

    def step(self) -> None:
        """x = Re A^H (y * phase(A x)), made feasible."""
        state = self._state
        z = self._transform.forward(state.image)
        self._kernels.project_modulus(z[:, None], state.y)
        self._transform.adjoint(z, state.controls, state.noisy)
        self._kernels.accept(state.noisy, state)

    def __call__(self, generator: torch.Generator) -> Tensor:
        state = self._state
        state.controls.zero_()
        state.image.copy_(state.support[:, None] / 2)
        if self._random:
            draws = torch.rand(
                state.image.shape[1:], generator=generator, dtype=torch.float32, device="cpu"
            )
            state.image.mul_(2 * draws.to(state.image))
        image = state.image.clone()
        before = torch.full_like(state.sigma, math.inf)
        moving = torch.ones_like(state.sigma, dtype=torch.bool)
        for done in range(0, self._most, _PROJECTIONS_PER_CHECK):
            for _ in range(min(_PROJECTIONS_PER_CHECK, self._most - done)):
                self._advance()
            # A frame keeps the image at which it stalled, whatever its neighbours still need.
            image = where_frames(moving, state.image, image)
            now = self._transform.residual(image, state.y)
            moving &= now < _STALLED * before
            before = now
            if not moving.any():
                break
        return image
