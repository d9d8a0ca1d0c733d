"""Buffers and recorded steps for a fixed number of frames, made once and used for every solve."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor

from fastecpr._base._devices import Portable
from fastecpr._base._memory import require_memory
from fastecpr._base._recording import Step
from fastecpr._data._frame import Frame
from fastecpr._driver._graphs import recorder_for
from fastecpr._driver._problem import Problem
from fastecpr._ec._iteration import Iteration, schedule
from fastecpr._ec._readings import AmplitudeReadings, ChannelReadings, Readings, Swept
from fastecpr._ec._starts import AdjointStart, ProjectionStart, Start
from fastecpr._ec._withheld import Withheld
from fastecpr._noise._likelihoods import moment_table
from fastecpr._options._stage import Stage
from fastecpr.denoisers._contract import BoundDenoiser, Denoiser, bind_any, bind_function
from fastecpr.kernels._interface import State
from fastecpr.kernels.layout import TRANSPOSE, TURN, TURN_COUNT


class OwnStart:
    """An experiment whose amplitudes need another start than alternating projections."""

    def start_for(self, engine: Engine) -> Start:
        """For an engine that is otherwise ready. Its buffers are made within `engine.active()`."""
        raise NotImplementedError


class Engine:
    """For one thread at a time, within `active()`."""

    # Whether a run has diverged, which may leave NaN in buffers that are never cleared.
    is_spoilt = False

    def __init__(self, problem: Problem, frames: int, channels: int, threads: int) -> None:
        problem.check_channels(channels)
        self.problem = problem
        self.operator = operator = problem.operator
        self.kernels = problem.backend.kernels
        self.threads = threads
        self._exact_posterior = problem.settings.iteration.posterior == "exact"
        device = problem.backend.device
        if device.type == "cpu":
            size = " x ".join(map(str, operator.solved_shape))
            needed = frames * problem.bytes_for_a_frame(channels)
            require_memory(needed, f"solving an image of {size}", "crop or bin the frames")
        self.recorder = recorder_for(device, captures=not operator.runs_user_code)
        # Another runtime's threads would meet ours on the same cores.
        is_ours = problem.denoiser.runtime == "llvm"
        self._on_threads = self.kernels.on_threads(threads if is_ours else 1)
        with self.active():
            shape = frames, channels * operator.parts, *operator.solved_shape
            images = torch.empty(shape, dtype=torch.float32, device=device)
            self.transform = operator.transform(images, self.kernels, problem.use)
            nonnegative = operator.domain == "nonnegative"
            self.state = State.allocate(shape, channels * self.transform.count, device, nonnegative)
            # y as rows like z, for a channel that keeps the phase.
            self._with_phase = None if problem.phaseless else torch.zeros_like(self.state.z1)
            self.solver_input = self._z2_as_readings() if problem.linear_solver else None
            # Where a recorded stage finds the frames' mean square.
            self.power = torch.zeros_like(self.state.sigma)
            self._controls: dict[tuple[Stage, int], Tensor] = {}
            self._table_names: list[object] = [None] * frames
            self._support = self.state.support.new_ones(())
            if operator.support_mask is not None:
                self._support = operator.support_mask.to(self._support)
            self._iterations: dict[Denoiser, tuple[Iteration, Step]] = {}
            for stage in problem.stages:
                self._prepare(stage)
            # A channel that keeps the phase poses a linear problem, which has no false fits.
            holds_rows = problem.phaseless and not problem.is_swept
            self._withheld = Withheld(operator, self.transform, self.state) if holds_rows else None
            if not (has_own := isinstance(operator, OwnStart) and problem.phaseless):
                self.start = self._usual_start()
        if has_own:
            self.start = cast(OwnStart, operator).start_for(self)
        if self._exact_posterior and problem.channel is None and not problem.is_swept:
            # The commonest table is made now, so that the first frame does not wait for it.
            moment_table("shot", self.transform.repeats)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """The context in which its buffers are made and used."""
        with self.recorder.active(), self._on_threads():
            yield

    def _usual_start(self) -> Start:
        state = self.state
        if self._with_phase is not None:
            return AdjointStart(state, self.transform, self._with_phase)
        if self.transform.has_start:
            return Start()
        options = self.problem.settings.projections
        return ProjectionStart(state, self.transform, self.kernels, self.recorder, options)

    def _z2_as_readings(self) -> Tensor:
        z = self.state.z2.view(len(self.state.z2), -1, *self.operator.measurement_shape)
        return z.real if self.transform.real else z

    def _bind(self, denoiser: Denoiser) -> BoundDenoiser:
        state = self.state
        solver = self.problem.linear_solver
        if solver is None or self.solver_input is None:
            stream = self.recorder.stream_handle
            return bind_any(denoiser, state.noisy, state.sigma, self.threads, stream)
        output = torch.zeros_like(state.noisy)
        function = Portable(solver.function, "linear solver")
        run = bind_function(function, self.solver_input, state.sigma, output, self.threads)
        return BoundDenoiser(run, output, capturable=False)

    def _prepare(self, stage: Stage) -> None:
        if (denoiser := self.problem.denoiser.for_stage(stage)) in self._iterations:
            return
        state = self.state
        # Warm-up runs on these buffers, and a user's denoiser should see sane values even then.
        state.controls.copy_(self.controls_for(stage, 0)[0])
        state.z2.zero_()
        state.sigma.fill_(1)
        state.scalars.fill_(1)
        laplace = not self._exact_posterior
        iteration = Iteration(state, self.transform, self._bind(denoiser), self.kernels, laplace)
        self._iterations[denoiser] = iteration, iteration.record(self.recorder)

    def load(self, frames: Sequence[Frame]) -> Readings:
        """Put the frames' readings and the operator's support into the state."""
        state = self.state
        self.recorder.call("support", lambda: state.support.copy_(self._support))
        self.transform.load([frame.model for frame in frames])
        if isinstance(swept := frames[0].model, Swept):
            (frame,) = frames
            return swept.readings(frame, self.transform, state, self.problem.settings, self.threads)
        if self.problem.off_center:
            (frame,) = frames
            self.transform.set_offset(frame.offset)
            self.start.offset = frame.offset
        if (channel := self.problem.channel) is not None:
            return ChannelReadings(
                frames, channel, self.transform, state, self._with_phase, self._withheld
            )
        return AmplitudeReadings(
            frames,
            self.transform,
            state,
            self._exact_posterior,
            self.recorder,
            self._table_names,
            self._withheld,
        )

    def rewind_denoisers(self) -> None:
        """So that a solve does not depend on the one before it."""
        for iteration, _ in self._iterations.values():
            iteration.denoiser.rewind()

    def iteration_for(self, stage: Stage) -> tuple[Iteration, Step]:
        """The iteration with the stage's denoiser, and its recording."""
        return self._iterations[self.problem.denoiser.for_stage(stage)]

    def controls_for(self, stage: Stage, done: int) -> Tensor:
        """The rows of controls for a stage that follows `done` iterations."""
        # A linear solver's input cannot be turned.
        turns = self.problem.settings.iteration.self_ensemble and not self.problem.linear_solver
        # They are kept, since a graph reads them where they are.
        if (key := (stage, done % TURN_COUNT)) not in self._controls:
            rows = schedule(stage, self.transform.noise_share, turns, key[1])
            if self.operator.axes > 2:
                # A volume is only mirrored, since the denoiser takes its axes in turn anyway.
                rows = rows.clone()
                rows[:, TURN] %= TRANSPOSE
            self._controls[key] = rows.to(self.state.controls.device)
        return self._controls[key]
