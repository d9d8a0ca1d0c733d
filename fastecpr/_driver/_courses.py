"""Which runs a solve makes: from a cold start, with a vote among them, or from a warm start."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._base._arrays import where_frames
from fastecpr._driver._coarse_search import from_coarser
from fastecpr._driver._runner import Rivals, Run, Runner
from fastecpr._options._stage import Stage
from fastecpr._physics._sharpening import roughness

_MOST_MOVES = 2
# The weight of its roughness in an image's cost, beside its residual.
_ROUGHNESS_POWER = 1.5


def from_scratch(runner: Runner) -> list[Run]:
    """Independent runs, each from a start of its own."""
    problem = runner.engine.problem
    tally = runner.tally
    stages = problem.stages
    count = problem.settings.runs.max_count if problem.needs_search else 1
    search, *later = _split_at_restarts(stages)
    if count > 1 and problem.settings.runs.vote and later:
        return [_realigned(runner, _with_vote(runner, search, later, count), later[-1])]
    tally.plan(stages, count)
    runs: list[Run] = []
    while len(runs) < count and not tally.stopped:
        runs.append(_from_a_start(runner, search, stages[len(search) :]))
        if not runner.can_be_ranked(runs[0], 0):
            tally.plan(stages, 1 - count)
            break
    for frame in range(len(runner.frames) if count > 1 else 0):
        _note_rivals(runner, _ranked(runner, runs, frame)[1], frame)
    if problem.needs_search and later and len(runs) == 1:
        return [_realigned(runner, runs[0], later[-1])]
    return runs


def from_init(runner: Runner) -> list[Run]:
    """Only the stages from the last restart on: the earlier ones search for the image."""
    engine = runner.engine
    state = engine.state
    init = torch.stack([frame.init for frame in runner.frames if frame.init is not None])
    engine.recorder.upload(state.image, init)
    *searches, last = _split_at_restarts(engine.problem.stages)
    if searches and engine.problem.needs_search:
        last = _for_a_moved_image(last)
    runner.tally.plan(last)
    for support, frame in zip(engine.state.support, runner.frames, strict=True):
        if frame.support is not None:
            support.copy_(frame.support)
    start = runner.call("init", lambda: runner.readings.begin(state.image) * state.support[:, None])
    return [runner.iterate(start, last)]


def _from_a_start(runner: Runner, search: Sequence[Stage], later: Sequence[Stage] = ()) -> Run:
    start = runner.start()
    image, needed = from_coarser(runner, start, search)
    runner.tally.plan(search, -1)
    runner.tally.plan(needed)
    return runner.iterate(start, (*needed, *later), image)


def _for_a_moved_image(stages: Sequence[Stage]) -> list[Stage]:
    """A drift, or a change of the model, shows only faintly in OSF's readings, so takes longer."""
    return [stage.replace(iterations=2 * stage.iterations) for stage in stages]


def _better_by_frame(kept: Run, moved: Run) -> Tensor:
    """A shift by part of a pixel hardly changes the residual, so the sharper image counts too."""
    rough = torch.stack([roughness(pair) for pair in torch.stack([kept.image, moved.image], 1)])
    weights = rough**_ROUGHNESS_POWER
    return moved.residual * weights[:, 1] < kept.residual * weights[:, 0]


def _chosen(frames: Tensor, first: Run, second: Run) -> Run:
    return Run(*(where_frames(frames, *pair) for pair in zip(first, second, strict=True)))


def _realigned(runner: Runner, run: Run, last: Sequence[Stage]) -> Run:
    """Go on from where the operator would move each image, and keep that if it ends better."""
    stages = _for_a_moved_image(last)
    trying = run.residual.isfinite()
    for attempt in range(_MOST_MOVES):
        moved = runner.engine.operator.realigned(run.image)
        trying &= (moved != run.image).flatten(1).any(1)
        if runner.tally.stopped or not trying.any():
            break
        if not attempt:
            # More iterations lower the residual by themselves, so the image as it is gets them too.
            runner.tally.plan(stages)
            longer = runner.iterate(run.start, stages, run.image)
            run = _chosen(trying & longer.residual.isfinite(), longer, run)
            if runner.tally.stopped:
                break
        runner.tally.plan(stages)
        other = runner.iterate(run.start, stages, moved)
        trying &= _better_by_frame(run, other)
        run = _chosen(trying, other, run)
    return run


def _split_at_restarts(stages: Sequence[Stage]) -> list[list[Stage]]:
    runs: list[list[Stage]] = []
    for stage in stages:
        if stage.restarts:
            runs.append([])
        runs[-1].append(stage)
    return runs


def _ranked(runner: Runner, runs: Sequence[Run], frame: int) -> tuple[Run, list[Tensor]]:
    """The run that fits a frame best; its image, then those of the other sound runs, aligned."""
    best, *others = sorted(runs, key=lambda run: float(run.residual[frame]))
    image = best.image[frame].nan_to_num(0, 0, 0)
    sound = (run.image[frame] for run in others if run.residual[frame].isfinite())
    return best, [image, *(runner.engine.operator.align(rival, image) for rival in sound)]


def _note_rivals(runner: Runner, images: list[Tensor], frame: int) -> None:
    """Whole runs say more of the result than the starts did."""
    if len(images) > 1:
        detector = runner.engine.operator.measurement_shape
        runner.rivals[frame] = Rivals(torch.stack(images), detector)


def _vote(runner: Runner, images: list[Tensor], frame: int) -> Tensor:
    misfit = runner.local_misfit(frame)
    return images[0] if misfit is None else misfit.vote(images)


def _with_vote(runner: Runner, search: list[Stage], later: list[list[Stage]], most: int) -> Run:
    """Search until another run agrees with the best, then go on from the vote of all."""
    state = runner.engine.state
    tally = runner.tally
    tally.plan(search, most)
    for stages in later:
        tally.plan(stages)
    runs: list[Run] = []
    searching = list(range(len(runner.frames)))
    starts = torch.zeros_like(state.image)
    images = torch.zeros_like(state.image)
    supports = state.support.clone()
    while searching:
        # Every other run begins under twice the noise, which undoes more stripes and loses more
        # texture.
        restart = search[0].restart
        noisier = restart.replace(noise_to_contrast=restart.noise_to_contrast * (1 + len(runs) % 2))
        first = search[0].replace(restart=noisier)
        runs.append(_from_a_start(runner, (first, *search[1:])))
        if tally.stopped:
            return runs[-1]
        # A frame keeps the vote that satisfied it, whatever its neighbours still need.
        for frame in list(searching):
            best, (image, *rivals) = _ranked(runner, runs, frame)
            floor = runner.noise_floor(frame, repeats=1)
            agreed = any((rival - image).square().mean().sqrt() <= floor for rival in rivals)
            if agreed or len(runs) == most or not runner.can_be_ranked(runs[0], frame):
                _note_rivals(runner, [image, *rivals], frame)
                starts[frame] = best.start[frame]
                supports[frame] = best.support[frame]
                images[frame] = _vote(runner, [image, *rivals], frame) * supports[frame]
                searching.remove(frame)
    tally.plan(search, len(runs) - most)
    state.support.copy_(supports)
    # A frame's random numbers must not depend on how many runs its neighbours took.
    runner.rewind()
    runs = [runner.iterate(starts, later[0], images)]
    for stages in later[1:]:
        if tally.stopped:
            break
        for frame, support in enumerate(supports):
            images[frame] = _vote(runner, _ranked(runner, runs, frame)[1], frame) * support
        runs.append(runner.iterate(starts, stages, images))
    return runs[-1]
