"""The runs of a search: at half the size first, a vote among several, and a trial of a shift."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from fastecpr._base._arrays import where_frames
from fastecpr._driver._engine import Engine
from fastecpr._driver._runner import Run, Runner, for_a_moved_image, split_at_restarts
from fastecpr._ec._readings import noise_floor
from fastecpr._ec._starts import Rivals
from fastecpr._experiments._osf._hio_start import HIOStart
from fastecpr._experiments._osf._operator import OSF
from fastecpr._experiments._osf._trust import LocalMisfit
from fastecpr._options._stage import Stage
from fastecpr._physics._spectrum import central_readings, interpolated

# `sharpened` proposes how to undo a shift by part of a pixel, which Fourier amplitudes hardly show.
# Where an image's outermost row is dim, it fits its frame nearly as well when so moved, and the
# search settles there. The move is close to an all-pass filter of first order, which leaves every
# amplitude as it was. But it makes edges ring, so the true place is where the slopes are sparsest.

# The filters (1 + a z) / (1 + a / z) that are tried. Each moves the image by 2a / (1 + a) pixels.
_MOST_A, _STEPS = 0.6, 8
# Moves by whole pixels, which may follow.
_ROLLS = (0, -1, 1)
_PADDING = 16
_MOST_LINES = 64
# Slopes below this share of the mean one are noise.
_FLAT = 0.15
# A filter is proposed if it lowers the roughness by the first share. Failing that, one that raises
# it by less than the second will do, if the light that it spills beyond the frame is below the
# third share of what a filter on the way to it spills.
_LEAST_GAIN, _MOST_LOSS, _MOST_SPILL = 1.5e-3, 0.02, 0.2


def _filters(side: int, like: Tensor) -> Tensor:
    """(2 _STEPS + 1, frequencies); the middle one does nothing."""
    a = torch.arange(-_STEPS, _STEPS + 1, device=like.device).to(like)[:, None] * (_MOST_A / _STEPS)
    angles = 2 * math.pi * torch.fft.rfftfreq(side, dtype=like.dtype, device=like.device)
    return torch.exp(2j * torch.atan2(a * angles.sin(), 1 + a.abs() * angles.cos()))


def _roughness_along_rows(candidates: Tensor) -> Tensor:
    slopes = candidates.diff().flatten(1, -2)
    # The slopes of an even image are rounding errors, which must not choose a move.
    rounding = torch.finfo(slopes.dtype).eps ** 0.5 * candidates[len(slopes) // 2].abs().mean()
    flat = (_FLAT * slopes[len(slopes) // 2].abs().mean()).maximum(rounding)
    # The border is left out, and gently, so that nothing is gained by moving detail across it.
    places = torch.arange(slopes.shape[-1], device=slopes.device).to(slopes)
    window = ((torch.minimum(places, places.flip(0)) - 3) / 12).clamp(0, 1)
    return slopes.square_().add_(flat**2).sqrt_().sqrt_().sum(1) @ window


def roughness(candidates: Tensor) -> Tensor:
    """For forms (count, channels, H, W) of one image: least for that with the sparsest slopes."""
    return _roughness_along_rows(candidates) + _roughness_along_rows(candidates.mT)


def _likeliest(rough: Tensor, spill: Tensor) -> int:
    if rough.min() < (1 - _LEAST_GAIN) * rough[_STEPS]:
        return int(rough.argmin())
    back, on = spill[: _STEPS + 1].flip(0).cummax(0)[0], spill[_STEPS:].cummax(0)[0]
    shares = (spill / torch.cat([back.flip(0), on[1:]])).nan_to_num(1)
    other = int(shares.argmin())
    fits = shares[other] < _MOST_SPILL and rough[other] < (1 + _MOST_LOSS) * rough[_STEPS]
    return other if fits else _STEPS


def _along_rows(image: Tensor) -> Tensor:
    width = image.shape[-1]
    side = width + _PADDING
    filters = _filters(side, image)
    lines = image.flatten(0, 1)
    spectra = torch.fft.rfft(lines[:: math.ceil(len(lines) / _MOST_LINES)], side)
    fields = torch.fft.irfft(spectra * filters[:, None], side)
    energy = fields.square().sum(1)
    spill, rolls = torch.stack([energy.roll(by, 1)[:, width:].sum(1) for by in _ROLLS]).min(0)
    if (best := _likeliest(_roughness_along_rows(fields[..., :width]), spill)) == _STEPS:
        return image
    moved: Tensor = torch.fft.irfft(torch.fft.rfft(image, side) * filters[best], side)
    return moved.roll(_ROLLS[rolls[best]], -1)[..., :width].clamp(min=0)


def sharpened(image: Tensor) -> Tensor:
    """A non-negative image (channels, H, W), moved if it may then be sharper."""
    return _along_rows(_along_rows(image).mT).mT


# The shares of its restart noise and of its iterations that a search keeps after a coarser one.
_NOISE, _ITERATIONS = 0.25, 0.4
# No image is searched at a size whose short side is less than this, unless it is given so.
_COARSEST = 96
_MOST_MOVES = 2
# The weight of its roughness in an image's cost, beside its residual.
_ROUGHNESS_POWER = 1.5
# A residual above this share of the readings' RMS is mostly the model's error, or heavy noise. A
# wrong image in a loose support can then fit better than the right one.
INEXACT = 0.05


def coarser_engine(operator: OSF, engine: Engine) -> Engine | None:
    """Return an engine for half the size, if a later stage refines and all parts are ours.

    There a stall's stripes are a few pixels wide, as the denoiser knows them, and an iteration
    costs a quarter as much.
    """
    problem = engine.problem
    refines = any(stage.restarts for stage in problem.stages[1:])
    ours = problem.denoiser.is_shipped and problem.channel is None and not problem.off_center
    if not (refines and ours and operator.fills_its_frame) or min(operator.shape) < 2 * _COARSEST:
        return None
    (height, width), (rows, columns) = operator.shape, operator.detector_shape
    shape = math.ceil(height / 2), math.ceil(width / 2)
    detector = math.ceil(rows / 2), math.ceil(columns / 2)
    # Rounding up may use up a narrow margin of oversampling.
    if math.prod(detector) <= 2 * math.prod(shape):
        return None
    coarse = replace(problem, operator=operator.resized(shape, detector))
    frames, channels = engine.state.image.shape[:2]
    return Engine(coarse, frames, channels, engine.threads)


def from_coarser(
    runner: Runner, start: Tensor, search: Sequence[Stage]
) -> tuple[Tensor, Sequence[Stage]]:
    """The image from which to search at the runner's size, and the stages that it then needs."""
    if (engine := cast(HIOStart, runner.engine.start).coarser) is None:
        return start, search
    with engine.active():
        coarse = _runner_for(engine, runner)
        reduced = interpolated(start, engine.operator.shape, smooth=True).clamp_(min=0)
        image, stages = from_coarser(coarse, reduced, search)
        found = coarse.iterate(reduced, stages, image, later=search).image.nan_to_num(0, 0, 0)
    # An odd side is rounded up at half the size, so the last row may be to spare.
    height, width = start.shape[-2:]
    enlarged = interpolated(found, [2 * side for side in found.shape[-2:]])[..., :height, :width]
    gentler = [stage.gentler(noise=_NOISE, iterations=_ITERATIONS) for stage in search]
    return enlarged.clamp(min=0), gentler


def _runner_for(engine: Engine, finer: Runner) -> Runner:
    """The middle of each pattern is that of the smaller image."""
    operator = engine.operator
    full, part = finer.engine.operator.measurement_shape, operator.measurement_shape
    share = part[0] * part[1] / (full[0] * full[1])
    frames = [
        replace(
            frame,
            stated=operator,
            resizing=None,
            y=central_readings(frame.y, full, part),
            noise=noise._replace(variance=share * noise.variance),
            init=None,
            stray=None,
        )
        for frame, noise in zip(finer.frames, finer.readings.noises, strict=True)
    ]
    return Runner(engine, frames, finer.draw_seed(), finer.budget, activity="search")


def _better_by_frame(kept: Run, moved: Run) -> Tensor:
    """A shift by part of a pixel hardly changes the residual, so the sharper image counts too."""
    rough = torch.stack([roughness(pair) for pair in torch.stack([kept.image, moved.image], 1)])
    weights = rough**_ROUGHNESS_POWER
    return moved.residual * weights[:, 1] < kept.residual * weights[:, 0]


def _chosen(frames: Tensor, first: Run, second: Run) -> Run:
    return Run(*(where_frames(frames, *pair) for pair in zip(first, second, strict=True)))


class Search:
    """For the frames of one runner, and the operator of its engine."""

    def __init__(self, runner: Runner) -> None:
        self._operator = cast(OSF, runner.engine.operator)
        self._runner, self._budget = runner, runner.budget

    def runs(self) -> list[Run]:
        """Each is from a start of its own, unless they vote."""
        problem = self._runner.engine.problem
        stages, count = problem.stages, problem.settings.runs.max_count
        search, *later = split_at_restarts(stages)
        if count > 1 and problem.settings.runs.vote and later:
            return [self._realigned(self._with_vote(search, later, count), later[-1])]
        runs: list[Run] = []
        while len(runs) < count:
            runs.append(self._from_a_start(search, stages[len(search) :]))
            if len(runs) < count and not (
                self._can_be_ranked(runs[0], 0) and self._budget.affords_a_round()
            ):
                break
        for frame in range(len(self._runner.frames) if count > 1 else 0):
            self._note_rivals(self._ranked(runs, frame)[1], frame)
        return [self._realigned(runs[0], later[-1])] if later and len(runs) == 1 else runs

    def _can_be_ranked(self, run: Run, frame: int) -> bool:
        """Whether its residual says how it compares with runs from other starts."""
        inexact = run.residual[frame] > INEXACT * self._runner.power[frame].sqrt()
        # Under a blur that a start has found, the readings are that start's own.
        is_own = self._operator.axes > 2 and self._runner.frames[frame].stray is not None
        return not (self._operator.finds_support and (inexact or is_own))

    def _vote(self, images: list[Tensor], index: int) -> Tensor:
        frame, noise = self._runner.frames[index], self._runner.readings.noises[index]
        return LocalMisfit(self._operator, frame.y, noise, frame.offset).vote(images)

    def _from_a_start(
        self, search: Sequence[Stage], rest: Sequence[Stage] = (), later: Sequence[Stage] = ()
    ) -> Run:
        start = self._runner.start()
        image, needed = from_coarser(self._runner, start, search)
        return self._runner.iterate(start, (*needed, *rest), image, later)

    def _realigned(self, run: Run, last: Sequence[Stage]) -> Run:
        """Go on from each image moved to where it is sharpest, and keep that if it ends better."""
        stages = for_a_moved_image(last)
        trying = run.residual.isfinite()
        for attempt in range(_MOST_MOVES if self._operator.fills_its_frame else 0):
            moved = torch.stack(list(map(sharpened, run.image)))
            trying &= (moved != run.image).flatten(1).any(1)
            if not (trying.any() and self._budget.affords_a_round()):
                break
            if not attempt:
                # More iterations alone lower the residual, so the unmoved image gets them too.
                longer = self._runner.iterate(run.start, stages, run.image)
                run = _chosen(trying & longer.residual.isfinite(), longer, run)
                if self._budget.is_over:
                    break
            other = self._runner.iterate(run.start, stages, moved)
            trying &= _better_by_frame(run, other)
            run = _chosen(trying, other, run)
        return run

    def _ranked(self, runs: Sequence[Run], frame: int) -> tuple[Run, list[Tensor]]:
        """The run that fits a frame best, and the aligned images of it and the other sound runs."""
        best, *others = sorted(runs, key=lambda run: float(run.residual[frame]))
        image = best.image[frame].nan_to_num(0, 0, 0)
        sound = (run.image[frame] for run in others if run.residual[frame].isfinite())
        return best, [image, *(self._operator.align(rival, image) for rival in sound)]

    def _note_rivals(self, images: list[Tensor], frame: int) -> None:
        """Whole runs say more of the result than the starts did."""
        if len(images) > 1:
            detector = self._operator.measurement_shape
            self._runner.rivals[frame] = Rivals(torch.stack(images), detector)

    def _agree(self, first: Tensor, second: Tensor, frame: int) -> bool:
        """Whether two aligned images of a frame differ by no more than its noise."""
        noise_sd = first.new_tensor(self._runner.readings.noises[frame].variance).sqrt()
        floor = noise_floor(noise_sd, self._runner.power[frame])
        return bool((first - second).square().mean().sqrt() <= floor)

    def _with_vote(self, search: list[Stage], later: list[list[Stage]], most: int) -> Run:
        """Search until another run agrees with the best, then go on from the vote of all."""
        state = self._runner.engine.state
        runs: list[Run] = []
        searching = list(range(len(self._runner.frames)))
        starts = torch.zeros_like(state.image)
        images = torch.zeros_like(state.image)
        supports = state.support.clone()
        while searching:
            # Every other run begins under twice the noise, which undoes more stripes and loses more
            # texture.
            restart = search[0].restart
            noisier = restart.replace(
                noise_to_contrast=restart.noise_to_contrast * (1 + len(runs) % 2)
            )
            first = search[0].replace(restart=noisier)
            runs.append(self._from_a_start((first, *search[1:]), later=[*itertools.chain(*later)]))
            if self._budget.is_over:
                return runs[-1]
            is_last = len(runs) == most or not self._budget.affords_a_round()
            # A frame keeps the vote that satisfied it, whatever its neighbours still need.
            for frame in list(searching):
                best, (image, *rivals) = self._ranked(runs, frame)
                agreed = any(self._agree(rival, image, frame) for rival in rivals)
                if agreed or is_last or not self._can_be_ranked(runs[0], frame):
                    self._note_rivals([image, *rivals], frame)
                    starts[frame] = best.start[frame]
                    supports[frame] = best.support[frame]
                    images[frame] = self._vote([image, *rivals], frame) * supports[frame]
                    searching.remove(frame)
        state.support.copy_(supports)
        return self._annealed(starts, images, later)

    def _annealed(self, starts: Tensor, images: Tensor, later: list[list[Stage]]) -> Run:
        """Each restart is from the vote so far. None is repeated once it leaves that as it was."""
        runner, supports = self._runner, self._runner.engine.state.support.clone()
        runs: list[list[Run]] = [[] for _ in images]
        moving: list[int] = []
        for index, stages in enumerate(later):
            is_last = index == len(later) - 1
            if is_last or not index or stages != later[index - 1]:
                moving = list(range(len(images)))
                # A frame's random numbers must not depend on how many runs its neighbours took.
                runner.rewind()
            if not moving:
                continue
            for frame in moving if index else ():
                voters = self._ranked(runs[frame], frame)[1]
                images[frame] = self._vote(voters, frame) * supports[frame]
            run = runner.iterate(starts, stages, images, [*itertools.chain(*later[index + 1 :])])
            if is_last or self._budget.is_over:
                break
            for frame in list(moving):
                runs[frame].append(run)
                ended = self._operator.align(run.image[frame].nan_to_num(0, 0, 0), images[frame])
                if self._agree(ended, images[frame], frame):
                    moving.remove(frame)
        return run
