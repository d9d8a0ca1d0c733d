"""Take a group of frames through stages of EC iterations."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastecpr._base._arrays import constants
from fastecpr._base._recording import Made
from fastecpr._data._frame import Frame, under_blur
from fastecpr._driver._engine import Engine
from fastecpr._ec._budget import Activity, Budget
from fastecpr._ec._iteration import first_sigma_gain
from fastecpr._ec._starts import Rivals
from fastecpr._ec._variances import VarianceEstimator
from fastecpr._options._stage import Restart, Stage
from fastecpr.kernels import layout
from fastecpr.kernels._formulas import Term, Total, as_rows, chosen, formula, total, where
from fastecpr.kernels._interface import as_planes

# Residuals as shares of an all-zero image's. A run has diverged if it ends far worse than it
# started and above the first of these, or above the second in any case.
_DIVERGED = 0.25, 0.9
_EXACT = 1e-4
# Withheld readings rejoin for this share of the iterations, as far as the last stage has them.
_REJOINED_SHARE = 0.25
# This stands for an infinite limit, whose gradient would not be a number.
_NO_LIMIT = 1e9
_PILOTS = 3
_PILOT_ITERATIONS = 3


class Run(NamedTuple):
    """Where one course of stages took each frame."""

    start: Tensor
    image: Tensor
    # This and `at_noise_floor` hold 1 for true, and 0 for false.
    support: Tensor
    # Infinite for a frame that diverged.
    residual: Tensor
    at_noise_floor: Tensor
    # The most by which a reading exceeds its prediction.
    excess: Tensor
    # Of the withheld readings; see `Readings.prediction`.
    prediction: Tensor
    sums: Tensor
    # The images that made that prediction.
    unseen: Tensor
    # What `Readings.inspect` gives, or else rows of nothing.
    amplitude: Tensor
    signs: Tensor


class _Leg(NamedTuple):
    """Some iterations of a stage, with all that the host knows and that changes what they do."""

    stage: Stage
    iterations: range
    # Whether the stage begins at the run's start, and whether it ends the run.
    is_start: bool
    is_last: bool
    rejoin_at: int | None
    # How the denoiser's input is turned in the stage's first iteration.
    turn: int
    # For each frame, the stage's limit on the error that its channel is told.
    limits: tuple[float, ...]


@formula
def _areas(image: Term, inside: Term) -> tuple[Total, Total]:
    return Total(image), Total(inside)


@formula
def _variance(image: Term, inside: Term, image_sum: Term, area: Term) -> Total:
    deviation = (image - image_sum / area) * inside
    return Total(deviation * deviation / area)


@formula
def _restart_sd(
    residual: Term, to_residual: Term, variance: Term, power: Term, to_contrast: Term
) -> Term:
    """The contrast counts for less if little of the image shows in the data.

    A small object, or a beamstop, leaves weak readings, whose phases more noise would erase.
    """
    return to_residual * residual + to_contrast * variance.at_most(4 * power).sqrt()


@formula
def _first_levels(v2: Term, gain: Term, limit: Term, power: Term) -> tuple[Term, Term]:
    """Return the denoiser's sigma, and the most that v1 may be."""
    return gain * v2.sqrt(), limit * limit * power


@formula
def _or_exact_start(residual: Term, at_start: Term, power: Term) -> tuple[Term, Term]:
    """On noise-free data the start can be exact, and then a denoiser only adds its bias."""
    is_exact = where(at_start < _EXACT * power.sqrt(), where(3 * at_start < residual, 1, 0), 0)
    return is_exact, where(is_exact > 0, at_start, residual)


@formula
def _or_diverged(
    residual: Term, at_start: Term, power: Term, at_floor: Term, infinite: Term
) -> Term:
    """It is written so that a residual that is not a number becomes infinite too."""
    least, most = (share * power.sqrt() for share in _DIVERGED)
    is_sound = residual < (3 * at_start).at_least(least).at_most(most)
    return where(at_floor > 0, residual, where(is_sound, residual, infinite))


def _pilots(first: Stage) -> list[Stage]:
    """Short stages. The noise is fitted after each, and each fit makes the next one better."""
    pilot = first.replace(iterations=_PILOT_ITERATIONS, averaged=1, em_iterations=0)
    return [pilot, *[pilot.replace(restart=Restart())] * (_PILOTS - 1)]


def split_at_restarts(stages: Sequence[Stage]) -> list[list[Stage]]:
    """Return the stages in groups, each of which begins with a restart."""
    runs: list[list[Stage]] = []
    for stage in stages:
        if stage.restarts:
            runs.append([])
        runs[-1].append(stage)
    return runs


def for_a_moved_image(stages: Sequence[Stage]) -> list[Stage]:
    """Return stages of twice the length, since a drift shows only faintly in OSF's readings."""
    return [stage.replace(iterations=2 * stage.iterations) for stage in stages]


class Runner:
    """Loads the frames into the engine. They all draw the same random numbers."""

    def __init__(
        self,
        engine: Engine,
        frames: Sequence[Frame],
        seed: int,
        budget: Budget,
        checks: bool = False,
        activity: Activity = "iteration",
    ) -> None:
        """If it `checks`, each run withholds some readings until its last iterations.

        A watcher is told of its iterations as this `activity`.
        """
        self.checks, self._activity = checks, activity
        self._is_withholding = False
        self.engine = engine
        self.frames = frames
        self.budget = budget
        self.readings = engine.load(frames)
        self.shows_no_noise = [noise.variance == 0 for noise in self.readings.noises]
        self._state = engine.state
        problem, self._kernels, self.power = engine.problem, engine.kernels, engine.state.power
        is_plain = engine.recorder.records and not (budget.watcher or frames[0].stray)
        self._replays = problem.is_replayable and is_plain
        # A replay cannot be cut short, and a stage of a new length would have to be recorded.
        is_plain &= not budget.has_deadline
        self._replays_stages = problem.has_replayable_stages and is_plain
        self.generator = torch.Generator().manual_seed(seed)
        self._first = torch.tensor([self.draw_seed(), 0], dtype=torch.int32, device="cpu")
        self.rivals: list[Rivals | None] = [None] * len(frames)
        self._start: Tensor | None = None
        self.rewind()

    def draw_seed(self) -> int:
        return int(torch.randint(1 << 31, (), generator=self.generator, device="cpu"))

    def rewind(self) -> None:
        """Begin the injected noise and the denoiser's turns from their start."""
        self.engine.recorder.upload(self._state.random, self._first.expand_as(self._state.random))
        self.engine.rewind_denoisers()
        self._turns = 0

    def call(self, key: Hashable, function: Callable[..., Made], *inputs: Tensor) -> Made:
        """Call a function through the recorder, where the problem allows a replay."""
        if not self._replays:
            return function(*inputs)
        # A search keeps its images, so none of them may be a recording's own.
        keeps = self.engine.problem.needs_search
        return self.engine.recorder.run((key, self.readings.kinds), function, *inputs, keeps=keeps)

    def _call_leg(self, leg: _Leg, run: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        readings = self.readings
        if not self._replays_stages or (carried := readings.carried()) is None:
            return run(*inputs)
        if not carried:
            return self.call(leg, run, *inputs)

        def carrying(state: Any, *given: Tensor) -> tuple[Tensor, Any]:
            readings.resume(state)
            return run(*given), readings.carried()

        key, recorder = (leg, readings.kinds), self.engine.recorder
        image, carried = recorder.run(key, carrying, carried, *inputs, keeps=True)
        readings.resume(carried)
        return image

    def beside_frames(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return lasting copies of the tensors, on the device that holds the frames."""
        if self.frames[0].y.device != self._state.y.device:
            return self.engine.recorder.download(tensors)
        are_own = self._replays and not self.engine.problem.needs_search
        return [each.clone() if are_own else each for each in tensors]

    def withhold(self) -> None:
        """Hide the withheld readings, at the beginning of a run."""
        if self.checks and not self._is_withholding:
            self._is_withholding = True
            self.call("withhold", self.readings.withhold)

    def start(self) -> Tensor:
        """Images from the readings alone, which differ from call to call if the start is random."""
        self.withhold()
        engine = self.engine
        if engine.problem.needs_search or engine.operator.is_swept:
            self.budget.report("search" if self._activity == "iteration" else self._activity)
        if engine.transform.has_start:
            self.readings.share = self.budget.plan()
            return self.call("start", lambda: self.readings.begin(None))
        replays = engine.replays
        images, rivals, blur = engine.start(self.frames[0], self.generator, self.budget)
        engine.replayed += (engine.replays - replays) * engine.problem.needs_search
        # A replayed run's tensors are all copied at its end, by `beside_frames`.
        is_copied_later = self._replays and not (engine.problem.needs_search or blur)
        self._start = images = images if is_copied_later else images.clone()
        if rivals and self.rivals[0] is None:
            self.rivals = list(rivals)
        if blur:
            self._reload([under_blur(self.frames[0], blur, images[0])])
        return images

    def from_init(self, stages: Sequence[Stage]) -> Run:
        """Run these stages from the frames' `init`, within their `support` if they have one."""
        state = self._state
        init = torch.stack([frame.init for frame in self.frames if frame.init is not None])
        self.engine.recorder.upload(state.image, init)
        self.withhold()
        for support, frame in zip(state.support, self.frames, strict=True):
            if frame.support is not None:
                support.copy_(frame.support)
        start = self.call("init", lambda: self.readings.begin(state.image) * state.support[:, None])
        return self.iterate(start, stages)

    def _reload(self, frames: Sequence[Frame]) -> None:
        """Go on from a start with other readings."""
        support = self._state.support.clone()
        self.frames, self.readings = frames, self.engine.load(frames)
        self._is_withholding = False
        # The recorded stages know nothing of stray light.
        self._replays = self._replays_stages = False
        self._state.support.copy_(support)
        self.withhold()

    def iterate(
        self,
        start: Tensor,
        stages: Sequence[Stage],
        image: Tensor | None = None,
        later: Sequence[Stage] = (),
    ) -> Run:
        """Run the stages from `start`, or from an `image` that came of it.

        The withheld readings rejoin in the last stage, unless some `later` ones are to follow.
        """
        start_residual = self.call("residual", self.readings.start_residual, start)
        is_searched = self.engine.problem.needs_search
        self.readings.fit_to_start(start, start_residual, start is self._start and not is_searched)
        last = stages[-1]
        rejoined = max(last.averaged + 1, int(_REJOINED_SHARE * sum(s.iterations for s in stages)))
        if self.readings.need_pilots and not is_searched:
            stages = [*_pilots(stages[0]), *stages]
        image, budget = start if image is None else image, self.budget
        # A run ends on the denoiser, so its last iteration is too late for the readings to rejoin.
        is_brief = len(stages) > 1 and last.iterations == 1 and not last.restarts
        rejoins_in = len(stages) - 1 - is_brief if self._is_withholding and not later else None
        if not later:
            budget.end("search")
        for index, stage in enumerate(stages):
            if index:
                self.readings.fit_to_prediction()
            with budget.shortening("iterations"):
                if self._activity == "iteration":
                    rest = (budget.shorter(each.iterations) for each in (*stages[index:], *later))
                    budget.planned = budget.done + sum(rest)
                self.readings.share = budget.share
                stage = stage.shortened(budget.shorter(stage.iterations))
                rejoin_at = None
                if index == rejoins_in:
                    rejoin_at = max(stage.iterations - budget.shorter(rejoined - is_brief), 0)
                ends = image is start, index == len(stages) - 1
                image = self._run_stage(stage, ends, rejoin_at, image, start_residual)
            if budget.is_over:
                break
        # The image at which a watcher stops is not judged. One that the clock cuts short is.
        self.checks &= not budget.stopped
        if self.checks and self._is_withholding and budget.is_over:
            self._rejoin(image)
        if self._replays:
            self.readings.take_noises(self.engine.recorder)
        return self.call("verdict", self._assess, start, start_residual, image)

    def _rejoin(self, image: Tensor) -> None:
        self._is_withholding = False
        self.readings.rejoin(image)

    def _restart(self, stage: Stage, image: Tensor, residual: Tensor) -> None:
        restart, kernels = stage.restart, self._kernels
        variance = self._variance(image) if restart.noise_to_contrast else 0
        parts = restart.noise_to_residual, variance, self.power, restart.noise_to_contrast
        noise_sd = _restart_sd(kernels, residual, *parts)
        if restart.noise_to_peak:
            noise_sd = noise_sd + restart.noise_to_peak * image.abs().flatten(1).amax(1)
        self.engine.iteration_for(stage).restart(image, noise_sd)

    def _variance(self, image: Tensor) -> Tensor:
        """Return that of each image within its support, as the mean over its planes."""
        kernels, planes = self._kernels, (as_planes(image), as_planes(self._state.support[:, None]))
        sums = (each[..., None, None] for each in _areas(kernels, *planes))
        variances = as_rows(_variance(kernels, *planes, *sums))
        mean: Tensor = total(kernels, variances, 1 / image.shape[1])
        return mean

    def _stepper(self, stage: Stage, is_last: bool) -> Callable[[int], int]:
        """A function that runs one of the stage's iterations, and returns its denoiser calls."""
        iteration = self.engine.iteration_for(stage)
        step: Callable[[], None] = functools.partial(
            iteration.run, self.engine.recorder, id(iteration)
        )
        if self.readings.channel_step is not None:
            step = iteration = replace(iteration, channel=self.readings.channel_step)
        if self.readings.share_out is not None:
            step = iteration = replace(iteration, share_out=self.readings.share_out)
        if stage.estimates_noise or stage.fixed_beta is None:
            solver_input = self.engine.solver_input
            return VarianceEstimator(iteration, stage, self.generator, solver_input).iterate

        # A channel of the readings' own may learn something from its last step.
        learns = iteration.channel is not None and self.readings.takes_last_step
        last = stage.iterations - 1 if is_last and not learns else None

        def once(index: int) -> int:
            iteration.last() if index == last else step()
            return 1

        return once

    def _run_stage(
        self,
        stage: Stage,
        ends: tuple[bool, bool],
        rejoin_at: int | None,
        image: Tensor,
        start_residual: Tensor,
    ) -> Tensor:
        """Run a stage in one leg, unless the host has to choose something on the way."""
        most = stage.limits.max_error
        limits = tuple(
            min(_NO_LIMIT if x.model == "shot" else most, _NO_LIMIT) for x in self.readings.noises
        )
        iterate, first, turn = self._stepper(stage, ends[1]), 0, self._turns % layout.TURN_COUNT
        while first < stage.iterations and not (first and self.budget.is_over):
            choice_at = first + self.readings.iterations_to_choice()
            stop = int(min(choice_at, stage.iterations))
            leg = _Leg(stage, range(first, stop), *ends, rejoin_at, turn, limits)
            budget, counts = self.budget, (self.budget.done, self.budget.calls)
            run = functools.partial(self._run_leg, leg, iterate)
            replays = self.engine.replays
            image = self._call_leg(leg, run, image, start_residual)
            self.engine.replayed += (stop - first) * (self.engine.replays > replays)
            self._turns += stop - first
            if self._replays_stages:
                # A replay changes nothing on the host.
                budget.done, budget.calls = counts
                budget.report(self._activity, stop - first, steps=stop - first)
                self._is_withholding &= rejoin_at not in leg.iterations
            if (first := stop) == choice_at and not budget.is_over:
                self.readings.choose()
        return image

    def _begin(self, leg: _Leg, image: Tensor, start_residual: Tensor) -> None:
        state, stage = self._state, leg.stage
        if leg.rejoin_at == 0:
            self._rejoin(image)
        if stage.restarts:
            is_known = leg.is_start or not stage.restart.noise_to_residual
            self._restart(
                stage, image, start_residual if is_known else self.readings.residual(image)
            )
        gain = first_sigma_gain(stage, self.engine.transform.noise_share)
        given = state.scalars[:, layout.V2], gain, constants(leg.limits, self.power), self.power
        state.scalars[:, layout.MAX_V1] = _first_levels(self._kernels, *given, out=[state.sigma])[1]
        state.average.zero_()

    def _run_leg(
        self, leg: _Leg, iterate: Callable[[int], int], image: Tensor, start_residual: Tensor
    ) -> Tensor:
        """The stage's image, or else the latest one."""
        state = self._state
        if leg.iterations.start == 0:
            self._begin(leg, image, start_residual)
        controls = self.engine.controls_for(leg.stage, leg.turn)
        for index in leg.iterations:
            if index and index == leg.rejoin_at:
                self._rejoin(state.image)
            state.controls.copy_(controls[index])
            self.budget.report(self._activity, iterate(index), state.image)
            # The clock cuts no leg that is being recorded, and no stage at its very end.
            may_be_cut = not self._replays_stages and index + 1 < leg.stage.iterations
            if self.budget.stopped or (may_be_cut and self.budget.is_over):
                return state.image.clone()
        if leg.iterations.stop < leg.stage.iterations:
            return state.image.clone()
        self.engine.transform.constrain(state.average)
        return state.average.clone()

    def _assess(self, start: Tensor, start_residual: Tensor, image: Tensor) -> Run:
        residual, excess = self.readings.fit(image)
        kernels, known = self._kernels, (start_residual, self.power)
        is_exact, residual = _or_exact_start(kernels, residual, *known)
        image = chosen(kernels, *map(as_rows, (is_exact, start, image))).view(image.shape)
        at_floor = self.readings.at_noise_floor(image, residual)
        residual = _or_diverged(kernels, residual, *known, at_floor, math.inf)
        nothing = image.new_empty(len(image), 0)
        return Run(
            start,
            image,
            self._state.support.clone(),
            residual,
            at_floor,
            excess,
            self.readings.prediction(),
            # Sums that no recording holds are taken more cheaply on the host.
            self.readings.sums() if self._replays else nothing,
            self.readings.unseen(image),
            *self.readings.inspect(image) or (nothing, nothing),
        )
