"""Take a group of frames through stages of EC iterations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastecpr._base._arrays import constants, where_frames
from fastecpr._base._recording import Made
from fastecpr._data._frame import Frame, under_blur
from fastecpr._driver._engine import Engine
from fastecpr._driver._tally import Tally
from fastecpr._ec._iteration import first_sigma_gain
from fastecpr._ec._variances import VarianceEstimator
from fastecpr._options._stage import Restart, Stage
from fastecpr.kernels import layout

# Residuals as shares of an all-zero image's. A run has diverged if it ends far worse than it
# started and above the first of these, or above the second in any case.
_DIVERGED = 0.25, 0.9
_EXACT = 1e-4
# Withheld readings rejoin for this share of the iterations, as far as the last stage has them.
_REJOINED_SHARE = 0.25
_PILOTS = 3
_PILOT_ITERATIONS = 3


class Run(NamedTuple):
    """Where one course of stages took each frame."""

    start: Tensor
    image: Tensor
    support: Tensor
    # Infinite for a frame that diverged.
    residual: Tensor
    at_noise_floor: Tensor
    # The most by which a reading exceeds its prediction.
    excess: Tensor
    # Of the withheld readings; see `Readings.prediction`.
    prediction: Tensor


class Rivals(NamedTuple):
    """A frame's images (runs, planes, h, w) from independent starts, the best first."""

    images: Tensor
    # The size of the detector that they are for.
    detector: tuple[int, ...]


class _Leg(NamedTuple):
    """Some iterations of a stage, with all that the host knows and that changes what they do."""

    stage: Stage
    iterations: range
    is_start: bool
    rejoin_at: int | None
    # For each frame, the stage's limit on the error that its channel is told.
    limits: tuple[float, ...]


def _pilots(first: Stage) -> list[Stage]:
    """Short stages. The noise is fitted after each, and each fit makes the next one better."""
    pilot = first.replace(iterations=_PILOT_ITERATIONS, averaged=1, em_iterations=0)
    return [pilot, *[pilot.replace(restart=Restart())] * (_PILOTS - 1)]


class Runner:
    """Loads the frames into the engine. They all draw the same random numbers."""

    def __init__(
        self, engine: Engine, frames: Sequence[Frame], seed: int, tally: Tally, checks: bool = False
    ) -> None:
        """If it `checks`, each run withholds some readings until its last iterations."""
        self.checks = checks
        self._is_withholding = False
        self.engine = engine
        self.frames = frames
        self.tally = tally
        self.readings = engine.load(frames)
        self.shows_no_noise = [noise.variance == 0 for noise in self.readings.noises]
        self._state = engine.state
        is_plain = not (tally.watcher or frames[0].stray)
        self._replays = engine.problem.is_replayable and is_plain
        self._replays_stages = engine.problem.has_replayable_stages and is_plain
        self.power = self.readings.power
        if self._replays_stages and not self._replays:
            # One solve may repeat a stage, and so record it before `power` is a replay's.
            self.power = engine.power.copy_(self.power)
        self._generator = torch.Generator().manual_seed(seed)
        self._key = self.draw_seed()
        self.rivals: list[Rivals | None] = [None] * len(frames)
        self._has_run = False
        self._start: Tensor | None = None
        self.rewind()

    def draw_seed(self) -> int:
        return int(torch.randint(1 << 31, (), generator=self._generator, device="cpu"))

    def rewind(self) -> None:
        """Begin the injected noise and the denoiser's turns from their start."""
        first = torch.tensor([self._key, 0], dtype=torch.int32, device="cpu")
        self.engine.recorder.upload(self._state.random, first.expand_as(self._state.random))
        self.engine.rewind_denoisers()
        self._turns = 0

    def call(self, key: Hashable, function: Callable[..., Made], *inputs: Tensor) -> Made:
        """As the recorder's, where the problem allows that."""
        if not self._replays:
            return function(*inputs)
        return self.engine.recorder.call((key, self.readings.kinds), function, *inputs)

    def _call_leg(self, leg: _Leg, run: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        key, readings = (leg, self._turns % layout.TURN_COUNT), self.readings
        if self._replays or not self._replays_stages or (carried := readings.carried()) is None:
            return self.call(key, run, *inputs)

        def carrying(state: tuple[Any, ...]) -> tuple[Tensor, Any]:
            readings.resume(state[0])
            return run(*state[1:]), readings.carried()

        # A search keeps its images, so none of them may be a graph's own.
        recorder = self.engine.recorder
        image, carried = recorder.carry((key, readings.kinds), carrying, (carried, *inputs))
        readings.resume(carried)
        return image

    def beside_frames(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Their values where the frames are, for good."""
        if self.frames[0].y.device != self._state.y.device:
            return self.engine.recorder.download(tensors)
        return (
            [each.clone() for each in tensors] if self.engine.problem.is_on_gpu else list(tensors)
        )

    def withhold(self) -> None:
        """At the beginning of a run."""
        if self.checks and not self._is_withholding:
            self._is_withholding = True
            self.call("withhold", self.readings.withhold)

    def start(self) -> Tensor:
        """Images from the readings alone, which differ from call to call if the start is random."""
        self.withhold()
        if self.engine.transform.has_start:
            return self.call("start", lambda: self.readings.begin(None))
        start = self.engine.start
        # A solve that is not checked is of readings that were drawn.
        start.may_blur = self.checks and self.frames[0].starts_blurred
        images = self._start = start(self._generator)
        if start.rivals is not None and not self._has_run:
            self.rivals = [Rivals(each, start.rivals_detector) for each in start.rivals]
        if start.blur:
            self._reload([under_blur(self.frames[0], start.blur, images[0])])
        return images

    def _reload(self, frames: Sequence[Frame]) -> None:
        """Go on from a start with other readings."""
        support = self._state.support.clone()
        self.frames, self.readings = frames, self.engine.load(frames)
        self.power, self._is_withholding = self.readings.power, False
        self._state.support.copy_(support)
        self.withhold()

    def iterate(
        self,
        start: Tensor,
        stages: Sequence[Stage],
        image: Tensor | None = None,
        is_last: bool = True,
    ) -> Run:
        """From `start`, or from an `image` that came of it. More stages follow unless `is_last`."""
        self._has_run = True
        start_residual = self.call("residual", self.readings.start_residual, start)
        is_searched = self.engine.problem.needs_search
        self.readings.fit_to_start(start, start_residual, start is self._start and not is_searched)
        last = stages[-1]
        rejoined = max(last.averaged + 1, int(_REJOINED_SHARE * sum(s.iterations for s in stages)))
        if self.readings.need_pilots and not is_searched:
            pilots = _pilots(stages[0])
            self.tally.plan(pilots)
            stages = [*pilots, *stages]
        image = start if image is None else image
        for index, stage in enumerate(stages):
            if index:
                self.readings.fit_to_prediction()
            is_start = image is start
            rejoin_at = None
            if self._is_withholding and is_last and index == len(stages) - 1:
                rejoin_at, self._is_withholding = max(stage.iterations - rejoined, 0), False
            image = self._run_stage(stage, is_start, rejoin_at, image, start_residual)
            if self.tally.stopped:
                # An image that was cut short is not judged.
                self.checks = False
                break
        return self.call(("verdict", *stages), self._assess, start, start_residual, image)

    def _restart(self, stage: Stage, image: Tensor, residual: Tensor) -> None:
        restart = stage.restart
        noise_sd = restart.noise_to_residual * residual
        if restart.noise_to_contrast:
            noise_sd = noise_sd + restart.noise_to_contrast * self._contrast(image)
        if restart.noise_to_peak:
            noise_sd = noise_sd + restart.noise_to_peak * image.abs().flatten(1).amax(1)
        self.engine.iteration_for(stage)[0].restart(image, noise_sd)

    def _contrast(self, image: Tensor) -> Tensor:
        """The SD of each image within its support, or less if little of it shows in the data.

        A small object, or a beamstop, leaves weak readings, whose phases more noise would erase.
        """
        inside = self._state.support[:, None]
        pixels = tuple(range(2, image.ndim))
        area = inside.sum(pixels, keepdim=True)
        mean = image.sum(pixels, keepdim=True) / area
        variance = (image - mean).mul_(inside).square_().div_(area).sum(pixels).mean(1)
        return torch.minimum(variance, 4 * self.power).sqrt()

    def _stepper(self, stage: Stage) -> Callable[[int], int]:
        """A function that runs one of the stage's iterations, and returns its denoiser calls."""
        iteration, step = self.engine.iteration_for(stage)
        if self.readings.channel_step is not None:
            step = iteration = replace(iteration, channel=self.readings.channel_step)
        if self.readings.share_out is not None:
            step = iteration = replace(iteration, share_out=self.readings.share_out)
        if stage.estimates_noise or stage.fixed_beta is None:
            solver_input = self.engine.solver_input
            return VarianceEstimator(iteration, stage, self._generator, solver_input).iterate

        def once(_: int) -> int:
            step()
            return 1

        return once

    def _run_stage(
        self,
        stage: Stage,
        is_start: bool,
        rejoin_at: int | None,
        image: Tensor,
        start_residual: Tensor,
    ) -> Tensor:
        """In one leg, unless the host has to choose something on the way."""
        most = stage.limits.max_error
        limits = tuple(torch.inf if x.model == "shot" else most for x in self.readings.noises)
        iterate, first = self._stepper(stage), 0
        while first < stage.iterations and not (first and self.tally.stopped):
            choice_at = first + self.readings.iterations_to_choice()
            stop = int(min(choice_at, stage.iterations))
            leg = _Leg(stage, range(first, stop), is_start, rejoin_at, limits)
            before = self._turns, self.tally.done, self.tally.calls
            run = functools.partial(self._run_leg, leg, iterate)
            image = self._call_leg(leg, run, image, start_residual)
            if self._replays_stages:
                # A replay counts nothing by itself.
                self._turns, self.tally.done, self.tally.calls = (n + stop - first for n in before)
            if (first := stop) == choice_at and not self.tally.stopped:
                self.readings.choose()
        return image

    def _begin(self, leg: _Leg, image: Tensor, start_residual: Tensor) -> None:
        state, stage = self._state, leg.stage
        if leg.rejoin_at == 0:
            self.readings.rejoin(image)
        if stage.restarts:
            is_known = leg.is_start or not stage.restart.noise_to_residual
            self._restart(
                stage, image, start_residual if is_known else self.readings.residual(image)
            )
        gain = first_sigma_gain(stage, self.engine.transform.noise_share)
        state.sigma.copy_(gain * state.scalars[:, layout.V2].sqrt())
        state.scalars[:, layout.MAX_V1] = constants(leg.limits, self.power).square() * self.power
        state.average.zero_()

    def _run_leg(
        self, leg: _Leg, iterate: Callable[[int], int], image: Tensor, start_residual: Tensor
    ) -> Tensor:
        """The stage's image, or else the latest one."""
        state = self._state
        if leg.iterations.start == 0:
            self._begin(leg, image, start_residual)
        controls = self.engine.controls_for(leg.stage, self._turns - leg.iterations.start)
        for index in leg.iterations:
            if index and index == leg.rejoin_at:
                self.readings.rejoin(state.image)
            state.controls.copy_(controls[index])
            self.tally.count(iterate(index), state.image)
            self._turns += 1
            if self.tally.stopped:
                break
        if self.tally.stopped or leg.iterations.stop < leg.stage.iterations:
            return state.image.clone()
        self.engine.transform.constrain(state.average)
        return state.average.clone()

    def _assess(self, start: Tensor, start_residual: Tensor, image: Tensor) -> Run:
        residual, excess = self.readings.fit(image)
        size = self.power.sqrt()
        # On noise-free data the start can be exact, and then a denoiser only adds its bias.
        exact = (start_residual < _EXACT * size) & (3 * start_residual < residual)
        image = where_frames(exact, start, image)
        residual = torch.where(exact, start_residual, residual)
        at_floor = self.readings.at_noise_floor(image, residual)
        most = (3 * start_residual).clamp(*(share * size for share in _DIVERGED))
        # Written so that a residual that is not a number fails too.
        sound = at_floor | (residual < most)
        residual = torch.where(sound, residual, torch.inf)
        return Run(
            start,
            image,
            self._state.support > 0,
            residual,
            at_floor,
            excess,
            self.readings.prediction(),
        )
