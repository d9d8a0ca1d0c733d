"""The parts that a solver was built from, and its buffers and recorded steps, made once."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fastecpr._base._devices import Portable
from fastecpr._base._memory import require_memory
from fastecpr._data._frame import Frame
from fastecpr._data._readout import Readout
from fastecpr._driver._backends import Backend
from fastecpr._driver._graphs import recorder_for
from fastecpr._ec._iteration import Iteration, schedule
from fastecpr._ec._readings import AmplitudeReadings, ChannelReadings, Readings
from fastecpr._ec._starts import AdjointStart, ProjectionStart, Start
from fastecpr._ec._withheld import Holdout, Withheld, pieces
from fastecpr._noise._likelihoods import moment_table
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Denoising, Stage
from fastecpr._physics._model import Model, Use
from fastecpr.channels import Channel
from fastecpr.denoisers import LinearSolver
from fastecpr.denoisers._contract import BoundDenoiser, Denoiser, bind_any, bind_function
from fastecpr.kernels._interface import State
from fastecpr.kernels.layout import TRANSPOSE, TURN, TURN_COUNT

# The peak memory of a solve, as benchmarks/speed/memory.py measures it: the networks' layers for a
# pixel of each plane, and what the allocator keeps of freed blocks, up to as much again.
_BYTES_A_PIXEL, _MOST_KEPT = 200, 7e8
# A sweep takes its frames a few at a time, so only this many readings count.
_MOST_SWEPT = 1 << 25


class Iterated(Readout):
    """The part of an `Experiment` that sets up an engine, whose operator may be a smaller one."""

    # Whether its amplitudes have false solutions, which one run does not rule out.
    needs_search = False
    # Whether a user's channel or linear solver may take the place of its own parts.
    takes_user_parts = True

    def bytes_a_reading(self) -> int:
        """Return the memory that a solve takes for each reading, at its peak."""
        return 20 if self.operator.is_swept else 30

    def check_problem(self, phaseless: bool) -> None:
        """Refuse a Solver that cannot work with such readings."""

    def start(self, engine: Engine) -> Start | None:
        """Return its own start for amplitudes, where alternating projections will not do."""
        return None

    def holdout(self, operator: Model) -> Holdout:
        """Return which readings are withheld: pieces that their neighbours cannot stand in for."""
        return Holdout(pieces(operator.measurement_shape))

    def readings(self, frame: Frame, engine: Engine) -> Readings:
        """Return one frame's sweeps, for an operator that `is_swept`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Problem:
    experiment: Iterated
    # The experiment's own operator, or a smaller one that is solved in its place.
    operator: Model
    settings: Settings
    denoiser: Denoiser
    backend: Backend
    channel: Channel | None = None
    linear_solver: LinearSolver | None = None
    # Whether zero frequency lies between pixels.
    off_center: bool = False

    @property
    def phaseless(self) -> bool:
        return self.channel is None or self.channel.phaseless

    @functools.cached_property
    def stages(self) -> tuple[Stage, ...]:
        if self.linear_solver or not self.phaseless:
            return self.settings.stages.general
        return self.operator.stages(self.settings)

    @property
    def use(self) -> Use:
        """What the operator's transform must do. A user's parts expect to see all the readings."""
        plain = self.channel is None and self.linear_solver is None
        return Use(
            self.phaseless, plain and self.settings.iteration.merge_opposites, self.off_center
        )

    @property
    def needs_search(self) -> bool:
        return self.phaseless and self.experiment.needs_search

    @property
    def is_on_gpu(self) -> bool:
        return self.backend.device.type == "cuda"

    @functools.cached_property
    def is_replayable(self) -> bool:
        """Whether a solve's start and verdict can be replayed too."""
        return self.has_replayable_stages and not self.operator.is_swept

    @functools.cached_property
    def has_replayable_stages(self) -> bool:
        """Whether whole stages run without the host, so that they can be replayed."""
        fixed = all(s.fixed_beta is not None and not s.estimates_noise for s in self.stages)
        plain = not (self.channel or self.operator.runs_user_code)
        runtimes = ("triton", "torch") if self.is_on_gpu else ("llvm",)
        ours = self.denoiser.is_shipped and self.denoiser.runtime in runtimes
        exact = self.settings.iteration.posterior == "exact"
        # On a CPU a sweep is one compiled call anyway.
        is_worth = self.operator.axes == 2 and (self.is_on_gpu or not self.operator.is_swept)
        return is_worth and fixed and plain and ours and exact

    @functools.cached_property
    def thread_safe(self) -> bool:
        """Whether frames may be solved side by side. A user's functions may not allow that."""
        predictors = any(callable(stage.variances.beta) for stage in self.stages)
        user_code = self.operator.runs_user_code or self.channel is not None or predictors
        return self.denoiser.thread_safe and not user_code

    def bytes_for_a_frame(self, channels: int) -> int:
        """Return the memory that one frame's solve takes, beside its cleaned readings."""
        operator = self.operator
        readings = channels * math.prod(operator.measurement_shape)
        readings = min(readings, _MOST_SWEPT) if operator.is_swept else readings
        pixels = channels * operator.parts * math.prod(operator.solved_shape)
        return _BYTES_A_PIXEL * pixels + self.experiment.bytes_a_reading() * readings

    def check_channels(self, channels: int) -> None:
        """Refuse a number of colour channels that cannot be solved together."""
        if channels > 1 and self.operator.domain == "complex":
            raise ValueError(
                "a complex image has one channel; leave out channel_axis, and solve the channels "
                "as a batch"
            )
        if channels > 1 and self.operator.axes > 2:
            raise ValueError("a volume has one channel; leave out channel_axis")
        if self.denoiser.is_shipped and channels not in (1, 3):
            raise ValueError(
                f"no shipped denoiser takes {channels} channels, only 1 or 3; check channel_axis, "
                "solve the channels as a batch, or pass a denoiser"
            )

    def check(self) -> None:
        """Refuse parts that do not go together."""
        if self.channel is not None and not isinstance(self.channel, Channel):
            raise TypeError(
                f"channel must be one of fastecpr.channels, or like them, not {self.channel!r}; "
                "for colour, give channel_axis"
            )
        if (self.channel or self.linear_solver) and not self.experiment.takes_user_parts:
            raise ValueError(
                f"{type(self.operator).__name__} takes plain amplitudes; leave out the channel or "
                "LinearSolver"
            )
        self.experiment.check_problem(self.phaseless)
        if self.linear_solver and any(stage.estimates_noise for stage in self.stages):
            raise ValueError(
                "em_iterations, sigma_rule and beta_above examine a denoiser's input; leave them "
                "out with a LinearSolver"
            )


class Engine:
    """For one thread at a time, within `active()`."""

    # Whether a run has diverged, which may leave NaN in buffers that are never cleared.
    is_spoilt = False
    # How many of its iterations and of its search's steps have been replays since it was lent.
    replayed = 0

    def __init__(self, problem: Problem, frames: int, channels: int, threads: int) -> None:
        problem.check_channels(channels)
        self.problem = problem
        self.operator = operator = problem.operator
        self.kernels = problem.backend.kernels
        self.threads = threads
        self._exact_posterior = problem.settings.iteration.posterior == "exact"
        device = problem.backend.device
        if device.type == "cpu":
            size = " x ".join(map(str, operator.measurement_shape))
            needed = frames * problem.bytes_for_a_frame(channels)
            needed += int(min(needed, _MOST_KEPT))
            require_memory(needed, f"solving {size} readings", "crop or bin the frames")
        readings = frames * channels * math.prod(operator.measurement_shape)
        self.recorder = self._denoisers_recorder = recorder_for(problem.backend, readings)
        if operator.runs_user_code:
            self.recorder = self.recorder.unrecorded()
        # Another runtime's threads would meet ours on the same cores.
        is_ours = problem.denoiser.runtime == "llvm"
        self._on_threads = self.kernels.on_threads(threads if is_ours else 1)
        with self.active():
            self._allocate(frames, channels, torch.float32)
            for stage in problem.stages:
                self._prepare(stage)
            # A channel that keeps the phase poses a linear problem, which has no false fits.
            self._withheld = None
            if problem.phaseless and not operator.is_swept:
                holdout = problem.experiment.holdout(operator)
                self._withheld = Withheld(
                    holdout, operator, self.transform, self.state, problem.off_center
                )
        own = problem.experiment.start(self) if problem.phaseless else None
        with self.active():
            self.start = own or self._usual_start()
        if self._exact_posterior and problem.channel is None and not operator.is_swept:
            # The commonest table is made now, so that the first frame does not wait for it.
            moment_table("shot", self.transform.repeats)

    def _allocate(self, frames: int, channels: int, dtype: torch.dtype) -> None:
        problem, operator, device = self.problem, self.operator, self.problem.backend.device
        shape = frames, channels * operator.parts, *operator.solved_shape
        images = torch.zeros(shape, dtype=dtype, device=device)
        self.transform = operator.transform(images, self.kernels, problem.use)
        count, nonnegative = channels * self.transform.count, operator.domain == "nonnegative"
        self.state = State.allocate(shape, count, device, nonnegative, dtype)
        # y as rows like z, for a channel that keeps the phase.
        self._with_phase = None if problem.phaseless else torch.zeros_like(self.state.z1)
        self.solver_input = self._z2_as_readings() if problem.linear_solver else None
        self._controls: dict[tuple[Stage, int], Tensor] = {}
        self._table_names: list[object] = [None] * frames
        self._support = self.state.support.new_ones(())
        if operator.support_mask is not None:
            self._support = operator.support_mask.to(self._support)
        self._iterations: dict[Denoiser, Iteration] = {}
        self._by_stage: dict[Denoising, Iteration] = {}

    @property
    def replays(self) -> int:
        """How many recordings it has replayed, if only of its denoisers."""
        return self._denoisers_recorder.replays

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
            parts = state.noisy, state.sigma, self.threads, self._denoisers_recorder
            return bind_any(denoiser, *parts)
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
        self._iterations[denoiser] = iteration
        iteration.run(self.recorder, id(iteration))

    def load(self, frames: Sequence[Frame]) -> Readings:
        """Put the frames' readings and the operator's support into the state."""
        state = self.state
        self.recorder.run("support", lambda: state.support.copy_(self._support))
        self.transform.load([frame.parameters for frame in frames])
        if self.operator.is_swept:
            (frame,) = frames
            return self.problem.experiment.readings(frame, self)
        if self.problem.off_center:
            (frame,) = frames
            self.transform.set_offset(frame.offset)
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
        """Reset the denoisers, so that a solve does not depend on the one before it."""
        for iteration in self._iterations.values():
            iteration.denoiser.rewind()

    def iteration_for(self, stage: Stage) -> Iteration:
        """Return the iteration with the stage's denoiser."""
        if (found := self._by_stage.get(stage.denoiser)) is None:
            found = self._iterations[self.problem.denoiser.for_stage(stage)]
        return self._by_stage.setdefault(stage.denoiser, found)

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
