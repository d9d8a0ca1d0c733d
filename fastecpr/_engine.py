"""Buffers and recorded steps for a fixed number of frames, made once and used for every solve."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._backends import Backend
from fastecpr._denoisers import Denoiser
from fastecpr._graphs import recorder_for
from fastecpr._iteration import Iteration
from fastecpr._operators import CDP, OSF, Operator
from fastecpr._schedule import schedule
from fastecpr._settings import Settings, Stage
from fastecpr._starts import HIOStart, ProjectionStart, Start
from fastecpr._transforms import CodedTransform, FourierTransform, Transform
from fastecpr.kernels._interface import State


class Engine:
    """For one thread at a time, within `recorder.active()`."""

    def __init__(
        self,
        operator: Operator,
        settings: Settings,
        denoiser: Denoiser,
        backend: Backend,
        frames: int,
        channels: int,
        threads: int,
    ) -> None:
        self.operator, self.settings = operator, settings
        self.stages = settings.cdp_stages if isinstance(operator, CDP) else settings.osf_stages
        self.runs = 1 if isinstance(operator, CDP) else settings.osf_runs
        self.finds_support = isinstance(operator, OSF) and operator._finds_support
        kernels, device = backend.kernels, backend.device
        self.recorder = recorder = recorder_for(device)
        with recorder.active():
            images = torch.empty(
                frames, channels, *operator.shape, dtype=torch.float32, device=device
            )
            self.transform: Transform = (
                CodedTransform(operator, images, kernels)
                if isinstance(operator, CDP)
                else FourierTransform(operator, images, kernels)
            )
            self.state = state = State.allocate(
                images.shape, channels * self.transform.count, device
            )
            # Warm-up runs on these buffers, and a user's denoiser should see sane values even then.
            state.controls.copy_(self.controls_for(self.stages[0], 0)[0])
            state.sigma.fill_(1)
            state.scalars.fill_(1)
            bound = denoiser.bind(state.noisy, state.sigma, threads, recorder.stream_handle)
            laplace = settings.posterior == "laplace"
            self.iteration = Iteration(state, self.transform, bound, kernels, laplace)
            self.iterate = self.iteration.record(recorder)
            self.start: Start = (
                ProjectionStart(state, self.transform, kernels, recorder, settings.cdp_projections)
                if isinstance(operator, CDP)
                else HIOStart(operator, state, kernels, recorder, settings)
            )

    def controls_for(self, stage: Stage, done: int) -> Tensor:
        """The rows of controls for a stage that follows `done` iterations."""
        rows = schedule(stage, self.transform.noise_share, self.settings.turns, done % 8)
        return rows.to(self.state.controls.device)
