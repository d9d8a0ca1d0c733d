"""The course of one frame, which is the same for every experiment.

    fit -> while the budget lasts: try a candidate, and keep it if it is better -> finish -> verdict

An `Experiment` proposes, and never accepts. `Course.select` is the only code that solves a frame
again, and every solve is charged to one `Budget`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._findings import Finding
from fastecpr._base._threads import side_by_side
from fastecpr._course._fit import Fit, Measure, judge, predicts_better, with_verdict
from fastecpr._data._cleaning import Learnt, clean
from fastecpr._data._frame import Frame, first_frame, without_image
from fastecpr._driver._engine import Engine, Iterated, Problem
from fastecpr._driver._runner import Run, Runner, for_a_moved_image, split_at_restarts
from fastecpr._driver._unrolled import Unrolled
from fastecpr._ec._budget import Activity, Budget
from fastecpr._noise._estimation import add_noise, sample
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._model import Model

# This share of one bootstrap run's error is added to the next one's truth.
_ROUGHNESS = 0.7

# A candidate is not even made unless the budget still affords this share of a solve.
_LEAST_COST = 0.1
# Speckle shows a gamma to about this share.
_GAMMA_ERROR = 0.07


class Candidate(NamedTuple):
    """Another way to solve a frame, such as with a stage that is mirrored, or from a cold start."""

    # Each name is tried once.
    name: Hashable
    # Makes the frame to solve, or finds that there is nothing to try.
    frame: Callable[[], Frame | None]
    # By default it is the experiment's.
    measure: Measure | None = None
    # These stages run from the frame's `init`; by default the last ones.
    stages: Sequence[Stage] = ()
    # It is added to the solve's seed.
    seed: int = 0


# Proposes candidates for the best fit so far, the likeliest first.
Proposer = Callable[[Fit, "Course"], Iterable[Candidate]]


class Growth(Protocol):
    """Plans the solves of an image whose frames are still arriving, one shot after another."""

    def begin(self, planned: int | None) -> None:
        """Start on a shot of so many frames, if that is known."""

    def problem(
        self, count: int, places: Mapping[int, Any], is_last: bool
    ) -> tuple[Model, Any, list[int]] | None:
        """Return the operator for the first `count` frames, an init, and any frames to leave out.

        `places` has the frames' own positions, if they bring any. None says that it is too early.
        """

    def solved(self, fields: Mapping[str, Any], learnt: Learnt | None) -> Mapping[str, Any]:
        """Learn from that problem's result, and return the fields as the user is to see them."""


class Experiment(Iterated):
    """All that a solve must know beyond the operator's linear map. It holds no state of a solve.

    The methods of `Readout` screen the readings, and those of `Iterated` set up the iteration.
    These steer the course, in the order in which they are called.
    """

    # The work that may follow the first solve, in solves of that size.
    most_solves = 6.0
    # What to check if no image fits.
    remedy = "check the operator, and the order of the frames"

    def likely_operator(self) -> Model:
        """Return the operator to set up for before any frame is seen."""
        return self.operator

    def prepare(self, frame: Frame) -> Frame:
        """Return the frame to solve: corrected, at its working size, with its parameters."""
        return replace(frame, y=without_image(frame.source, None))

    def calibrated(self, frame: Frame, course: Course) -> Frame:
        """Return the frame with what small trials show before its first solve."""
        return frame

    def from_init(self, frame: Frame, stages: list[Stage]) -> list[Stage]:
        """Return the stages of a solve that has an `init`, given those after the last restart."""
        return stages

    def runs(self, runner: Runner) -> list[Run]:
        """Return the runs of a solve that has no `init`."""
        return [runner.iterate(runner.start(), runner.engine.problem.stages)]

    def assessed(self, fit: Fit) -> Fit:
        """Return a solve's fit with how much of its fitted noise can be noise, if that shows."""
        return fit

    def refits(self, fit: Fit, course: Course) -> Iterable[Candidate]:
        """Propose the next step of the parameters that are learnt between solves, if any."""
        return ()

    def reviewed(self, fit: Fit, rival: Fit | None = None) -> Fit:
        """Return a fit with the evidence that its measure needs, to which a `rival` may add."""
        return fit

    def candidates(self, fit: Fit, course: Course) -> Iterable[Candidate]:
        """Propose the choices that no gradient finds, the likeliest first."""
        return ()

    def measure(self, new: Fit, old: Fit) -> bool:
        """Return whether a candidate's fit is better. Few experiments need their own measure."""
        return predicts_better(new, old)

    def finished(self, fit: Fit, course: Course) -> Fit:
        """Return the chosen fit with any parts that are left to solve, and with its findings."""
        return fit

    def learnt(self, frame: Frame) -> Learnt | None:
        """Return what the next frame of a stream begins from."""
        return None

    def estimates(self, frame: Frame | None = None) -> Mapping[str, Any]:
        """Return the arrays that the `Result` gets beside the image, for a frame or for none."""
        return {}

    def quantities(self, image: Tensor | None) -> Mapping[str, Any]:
        """Return any further arrays that are read off an image's planes, or off none."""
        return {}

    def blank_estimates(self, settings: Settings) -> Mapping[str, Any]:
        """Return those of a frame that has no image, in the largest shapes that they can have."""
        return {**self.estimates(), **self.quantities(None)}

    def intensities(self, image: Tensor, figures: Mapping[str, Any]) -> Tensor:
        """Return what a result's image and fields predict, with zero frequency at the corner."""
        offset = tuple(np.subtract(figures["beam_center"], figures["center"]).tolist())
        return (self.operator.predict(image, offset)[0] * self.operator.gain).abs().square()

    def ideal_fields(self, frame: Frame, image: Tensor) -> Tensor:
        """Return what a solved image casts on the detector, in the layout of the frame's y."""
        return frame.model.predict(frame.model.cropped(image), frame.offset)

    def shown(self, frame: Frame) -> Tensor | None:
        """Return the first pattern as `intensities` models it, if that is not as it was read."""
        return None

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        """Return the estimates' part in the summary of one frame's result."""
        return ""

    def unrolled(
        self,
        solve: Unrolled,
        operator: Model,
        y: Tensor,
        variance: Tensor | None,
        init: Tensor | None,
    ) -> Tensor:
        """Return a batch's planes by a course that is the same for all readings; see `Unrolled`."""
        return solve(operator, y, variance, init)[0]

    def growth(self, basis: Any) -> Growth:
        """Return one for an operator that `grows`. `basis` is the detector's, as `Facts` has it."""
        raise NotImplementedError

    def tile_boxes(self) -> Sequence[tuple[slice, ...]]:
        """Return the places on y's last axes of the parts that Dask may solve one by one."""
        return ()

    def tile_operator(self, box: Any, first: Mapping[str, Any] | None) -> Model:
        """Return the operator of one such part, given the fields of the first one's result."""
        raise NotImplementedError

    def joined(self, parts: Sequence[Mapping[str, Any]]) -> Mapping[str, Any]:
        """Return the fields in which the whole's result differs from the first part's."""
        raise NotImplementedError


def _iterations(stages: Sequence[Stage]) -> int:
    return sum(stage.iterations for stage in stages)


@dataclass
class Course:
    """One frame's solves."""

    experiment: Experiment
    problem: Problem
    # The frame as it was prepared for its first solve.
    first: Frame
    seed: int
    budget: Budget
    # Lends an engine for one frame, with so many threads if they are stated.
    engine: Callable[..., AbstractContextManager[Engine]]
    # How many solves may run side by side.
    workers: int = 1
    # Proposes what the frame's file suggests, such as the beam's place in its header.
    from_file: Proposer | None = None

    def _stages(self, frame: Frame) -> Sequence[Stage]:
        """Return the usual stages. Those before the last restart search for what `init` gives."""
        *searches, last = split_at_restarts(self.problem.stages)
        if frame.init is None:
            return self.problem.stages
        last = self.experiment.from_init(frame, last)
        return for_a_moved_image(last) if searches and self.problem.needs_search else last

    def solve_on(self, runner: Runner, stages: Sequence[Stage] = ()) -> list[Fit]:
        """Solve a runner's frames, which all have an `init` or all have none."""
        frame = runner.frames[0]
        if frame.init is not None:
            runs = [runner.from_init(stages or self._stages(frame))]
        elif self.problem.phaseless and not stages:
            runs = self.experiment.runs(runner)
        else:
            runs = [runner.iterate(runner.start(), stages or self.problem.stages)]
        return [self.experiment.assessed(fit) for fit in judge(runner, runs)]

    def solve(
        self,
        frame: Frame,
        stages: Sequence[Stage] = (),
        seed: int = 0,
        checks: bool = True,
        activity: Activity = "iteration",
    ) -> Fit:
        """Solve a frame once. An experiment calls this only for a further part of its image."""
        with self.engine(frame) as engine:
            runner = Runner(engine, [frame], self.seed + seed, self.budget, checks, activity)
            return self.solve_on(runner, stages)[0]

    def solve_all(self, frames: Iterable[Frame]) -> Iterator[Fit]:
        """Solve further parts, one to a thread. Only so many are made and held at a time."""

        def alone(frame: Frame) -> tuple[Fit, Budget]:
            with self.problem.backend.in_use(), self.engine(frame, 1) as engine:
                runner = Runner(engine, [frame], self.seed, self.budget.for_a_part(), checks=True)
                return self.solve_on(runner)[0], runner.budget

        frames = iter(frames)
        while not self.budget.stopped and (some := list(itertools.islice(frames, self.workers))):
            if len(some) == 1:
                yield self.solve(some[0])
                continue
            for fit, spent in side_by_side(alone, some, len(some)):
                self.budget.calls += spent.calls
                self.budget.timed_out |= spent.timed_out
                yield fit

    def _pays_for(self, frame: Frame, stages: Sequence[Stage], is_trial: bool = False) -> bool:
        """Charge a solve to the budget, by its iterations and its readings."""
        share = _iterations(stages or self._stages(frame)) / _iterations(self.problem.stages)
        return self.budget.pays(share * frame.y.numel() / self.first.y.numel(), is_trial)

    def trial(self, frame: Frame, iterations: int, checks: bool = True) -> Fit | None:
        """Solve a small part briefly, to find what to propose; None if the budget is spent."""
        stages = [self.problem.stages[0].replace(iterations=iterations)]
        with self.budget.apart():
            is_paid = self._pays_for(frame, stages, is_trial=True)
            return self.solve(frame, stages, checks=checks, activity="trial") if is_paid else None

    def anew(self, **changes: Any) -> Frame:
        """Return the frame as it is cleaned and prepared with these changes of its `Raw`."""
        source = self.first.source
        raw = replace(replace(source.raw, scale=source.scale), **changes)
        cleaned = clean(raw, self.experiment)
        frame = first_frame(cleaned, self.experiment.operator, None, self.first.y.device)
        return self.experiment.calibrated(self.experiment.prepare(frame), self)

    def with_gamma(self, gamma: float) -> Frame | None:
        """Return the frame whose light is its readings to this power, unless levels were given."""
        raw = self.first.source.raw
        if raw.noise or raw.scale or raw.background is not None:
            return None
        top = raw.readings.nan_to_num(0, 0, 0).max()

        def linear(values: Tensor) -> Tensor:
            return torch.where(values > 0, top * (values / top) ** gamma, values)

        ceilings = None if raw.saturation is None else linear(raw.saturation)
        frame = self.anew(
            readings=linear(raw.readings), saturation=ceilings, scale=None, learnt=None
        )
        evidence = f"the readings are not linear in the light, and a gamma of {gamma:.2g} is undone"
        remedy = "use raw frames, or give their --gamma"
        frame = frame.noting(Finding("gamma", "doubt", evidence, remedy))
        # A gamma of 2 may as well be a root that was taken twice.
        roots = [note for note in self.first.source.notes if note.code == "roots"]
        return (
            frame.noting(roots[0])
            if roots and math.isclose(gamma, 2, rel_tol=_GAMMA_ERROR)
            else frame
        )

    def _candidates(self, fit: Fit, _: Course) -> Iterator[Candidate]:
        first = self.first
        learnt = first.source.raw.learnt
        if not fit.converged and (first.init is not None or (learnt and learnt.beam)):
            # The scene or the beam may have changed, and a stale start must not give a stale image.
            is_plain = self.problem.phaseless and first.source.signed is None
            cold = replace(first, init=None)
            yield Candidate("cold start", lambda: self.anew(learnt=None) if is_plain else cold)
        yield from self.from_file(fit, self) if self.from_file else ()
        yield from self.experiment.candidates(fit, self)

    def select(self, fit: Fit, are_refits: bool = False) -> Fit:
        """Try candidates while the budget lasts, and return the best fit.

        Each fit is refitted before it is compared. A refit is a candidate that goes on from the
        fit under better parameters, and by default it is kept unless it fits far worse.
        """
        experiment, tried = self.experiment, set[Hashable]()
        propose = experiment.refits if are_refits else self._candidates
        fit = fit if are_refits else experiment.reviewed(self.select(fit, are_refits=True))
        candidates = iter(propose(fit, self))
        while (candidate := next(candidates, None)) is not None:
            if candidate.name in tried:
                continue
            tried.add(candidate.name)
            # Refits leave time for a candidate, since a lower residual calls for closer agreement
            # between runs, and only a further run can show that.
            if are_refits and not self.budget.affords_a_round():
                break
            with self.budget.apart():
                frame = candidate.frame() if self.budget.affords(_LEAST_COST) else None
                if frame is None or not self._pays_for(frame, candidate.stages):
                    continue
                new = self.solve(frame, candidate.stages, candidate.seed)
                if are_refits:
                    new = _as_refit(new, fit)
                else:
                    new = experiment.reviewed(self.select(new, are_refits=True))
                measure = candidate.measure or (_holds_up if are_refits else experiment.measure)
                is_better = fit.diverged or (not new.diverged and measure(new, fit))
                fit, other = (new, fit) if is_better else (fit, new)
                fit = fit if are_refits else experiment.reviewed(fit, rival=other)
            candidates = iter(propose(fit, self))
        return fit

    def concluded(self, fit: Fit, spread: int) -> Fit:
        """Take the first solve's fit through the rest of the course, to its verdict."""
        budget = self.budget
        fit = self.experiment.finished(self.select(fit), self)
        if spread:
            with budget.shortening("finish"):
                fit = replace(fit, spread=self._spread(fit, spread))
        fit = replace(fit, denoiser_calls=budget.calls, timed_out=budget.timed_out)
        if prior := self.problem.denoiser.prior:
            fit = fit.with_findings([prior.finding])
        return with_verdict(fit, self.experiment.remedy, budget.stopped)

    def _remeasured(self, fit: Fit, image: Tensor, seed: int) -> Frame:
        """Return the frame with fresh readings of an image, by an ideal detector."""
        frame, source, measured = fit.frame, fit.frame.source, fit.frame.y >= 0
        z = self.experiment.ideal_fields(frame, image.cpu().double())
        if (channel := self.problem.channel) is None:
            y = torch.from_numpy(add_noise(z.abs().numpy(), fit.noise, np.random.default_rng(seed)))
        else:
            y = sample(channel, z * source.scale, seed) / source.scale
        if source.signed is not None:
            source = replace(source, signed=torch.where(measured, y.to(source.signed), 0))
        y = torch.where(measured, y.abs().to(frame.y), frame.y)
        frame = replace(frame, init=None, support=None, stray=None, starts_blurred=False)
        return replace(frame, source=source, y=y, noise=fit.noise)

    def _spread(self, fit: Fit, runs: int) -> Tensor:
        """Return each pixel's RMS error, and that of its modulus, by a parametric bootstrap.

        Other seeds alone would not do, since with CDP they all give one image. The true image is
        rougher than the fit's, so each run's truth has a part of the last run's error added.
        """
        operator = self.experiment.operator
        error, squares = torch.zeros_like(fit.image), fit.image.new_zeros(())
        for seed in np.random.default_rng(self.seed).integers(1 << 62, size=runs).tolist():
            truth = fit.image + _ROUGHNESS * error * (-1) ** seed
            truth = truth if operator.domain == "complex" else truth.relu()
            frame = self._remeasured(fit, truth, seed)
            image = self.solve(frame, seed=seed - self.seed, checks=False, activity="trial").image
            image = operator.align(image, truth) if self.problem.phaseless else image
            error = truth - image
            field, other = (operator.from_planes(frame.enlarged(x)) for x in (truth, image))
            found = torch.stack([(other - field).abs(), other.abs() - field.abs()]).square()
            squares = squares + found
        return (squares / runs).sqrt()


def _holds_up(new: Fit, old: Fit) -> bool:
    """Return whether a refit is kept. A truer model may well fit a little worse at first."""
    return new.residual < 2 * old.residual


def _as_refit(new: Fit, old: Fit) -> Fit:
    """Return a refit with its history. One that went on from an image keeps that image's start."""
    new = replace(new, refits=old.refits + 1, previous_residual=old.residual)
    if new.frame.init is old.image:
        new = replace(new.judged_after(old), unseen=old.unseen)
    return new if new.frame.init is None else replace(new, start=old.start, rivals=old.rivals)


def line_search(
    cost: Callable[[int], float], low: float = -math.inf, high: float = math.inf
) -> float:
    """Descend from 0 by whole steps, and return the least of a parabola through the best three.

    `cost` should keep its values, and is infinite for a trial that the budget does not afford.
    """
    step = 0
    while (
        best := min((n for n in (step, step - 1, step + 1) if low <= n <= high), key=cost)
    ) != step:
        step = best
    below, here, above = (
        cost(n) if low <= n <= high else math.inf for n in (step - 1, step, step + 1)
    )
    curvature = below + above - 2 * here
    return step + ((below - above) / (2 * curvature) if 0 < curvature < math.inf else 0)
