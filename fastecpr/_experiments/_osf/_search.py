"""The runs of a search: independent ones, a vote among them, and a trial of a shift."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._base._arrays import where_frames
from fastecpr._driver._runner import Rivals, Run, Runner
from fastecpr._driver._solve import for_a_moved_image, split_at_restarts
from fastecpr._ec._readings import noise_floor
from fastecpr._experiments._osf._coarse_search import from_coarser
from fastecpr._experiments._osf._local_misfit import LocalMisfit
from fastecpr._experiments._osf._model import Oversampled
from fastecpr._experiments._osf._sharpening import roughness, sharpened
from fastecpr._options._stage import Stage

_MOST_MOVES = 2
# The weight of its roughness in an image's cost, beside its residual.
_ROUGHNESS_POWER = 1.5
# A residual above this share of the readings' RMS is mostly the model's error, or heavy noise. A
# wrong image in a loose support can then fit better than the right one.
INEXACT = 0.05


def _better_by_frame(kept: Run, moved: Run) -> Tensor:
    """A shift by part of a pixel hardly changes the residual, so the sharper image counts too."""
    rough = torch.stack([roughness(pair) for pair in torch.stack([kept.image, moved.image], 1)])
    weights = rough**_ROUGHNESS_POWER
    return moved.residual * weights[:, 1] < kept.residual * weights[:, 0]


def _chosen(frames: Tensor, first: Run, second: Run) -> Run:
    return Run(*(where_frames(frames, *pair) for pair in zip(first, second, strict=True)))


class Search:
    """For the frames of one runner, and the operator of its engine."""

    def __init__(self, operator: Oversampled, runner: Runner) -> None:
        self._operator = operator
        self._runner = runner
        self._tally = runner.tally

    def runs(self) -> list[Run]:
        """Each is from a start of its own, unless they vote."""
        problem = self._runner.engine.problem
        stages, count = problem.stages, problem.settings.runs.max_count
        search, *later = split_at_restarts(stages)
        if count > 1 and problem.settings.runs.vote and later:
            return [self._realigned(self._with_vote(search, later, count), later[-1])]
        self._tally.plan(stages, count)
        runs: list[Run] = []
        while len(runs) < count and not self._tally.stopped:
            runs.append(self._from_a_start(search, stages[len(search) :]))
            if not self._can_be_ranked(runs[0], 0):
                self._tally.plan(stages, 1 - count)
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
        self, search: Sequence[Stage], later: Sequence[Stage] = (), is_last: bool = True
    ) -> Run:
        start = self._runner.start()
        image, needed = from_coarser(self._runner, start, search)
        self._tally.plan(search, -1)
        self._tally.plan(needed)
        return self._runner.iterate(start, (*needed, *later), image, is_last)

    def _realigned(self, run: Run, last: Sequence[Stage]) -> Run:
        """Go on from each image moved to where it is sharpest, and keep that if it ends better."""
        stages = for_a_moved_image(last)
        trying = run.residual.isfinite()
        for attempt in range(_MOST_MOVES if self._operator.fills_its_frame else 0):
            moved = torch.stack(list(map(sharpened, run.image)))
            trying &= (moved != run.image).flatten(1).any(1)
            if self._tally.stopped or not trying.any():
                break
            if not attempt:
                # More iterations alone lower the residual, so the unmoved image gets them too.
                self._tally.plan(stages)
                longer = self._runner.iterate(run.start, stages, run.image)
                run = _chosen(trying & longer.residual.isfinite(), longer, run)
                if self._tally.stopped:
                    break
            self._tally.plan(stages)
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
        self._tally.plan(search, most)
        for stages in later:
            self._tally.plan(stages)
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
            runs.append(self._from_a_start((first, *search[1:]), is_last=False))
            if self._tally.stopped:
                return runs[-1]
            # A frame keeps the vote that satisfied it, whatever its neighbours still need.
            for frame in list(searching):
                best, (image, *rivals) = self._ranked(runs, frame)
                agreed = any(self._agree(rival, image, frame) for rival in rivals)
                if agreed or len(runs) == most or not self._can_be_ranked(runs[0], frame):
                    self._note_rivals([image, *rivals], frame)
                    starts[frame] = best.start[frame]
                    supports[frame] = best.support[frame]
                    images[frame] = self._vote([image, *rivals], frame) * supports[frame]
                    searching.remove(frame)
        self._tally.plan(search, len(runs) - most)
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
                self._tally.plan(stages, -1)
                continue
            for frame in moving if index else ():
                voters = self._ranked(runs[frame], frame)[1]
                images[frame] = self._vote(voters, frame) * supports[frame]
            run = runner.iterate(starts, stages, images, is_last)
            if is_last or self._tally.stopped:
                break
            for frame in list(moving):
                runs[frame].append(run)
                ended = self._operator.align(run.image[frame].nan_to_num(0, 0, 0), images[frame])
                if self._agree(ended, images[frame], frame):
                    moving.remove(frame)
        return run
