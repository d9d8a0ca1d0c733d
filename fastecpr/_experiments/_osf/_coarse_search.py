"""Search a large image at half its size first.

There a stall's stripes are a few pixels wide, as the denoiser knows them, and an iteration costs a
quarter as much.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from torch import Tensor

from fastecpr._driver._engine import Engine
from fastecpr._driver._runner import Runner
from fastecpr._driver._tally import Tally
from fastecpr._experiments._osf._hio_start import HIOStart
from fastecpr._experiments._osf._model import Oversampled
from fastecpr._options._stage import Stage
from fastecpr._physics._spectrum import central_readings, interpolated

# The shares of its restart noise and of its iterations that a search keeps after a coarser one.
_NOISE, _ITERATIONS = 0.25, 0.4
# No image is searched at a size whose short side is less than this, unless it is given so.
_COARSEST = 96


def coarser_engine(operator: Oversampled, engine: Engine) -> Engine | None:
    """One for half the size, if a later stage refines. A user's parts may need one size."""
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
        found = coarse.iterate(reduced, stages, image).image.nan_to_num(0, 0, 0)
    runner.tally.calls += coarse.tally.calls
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
    return Runner(engine, frames, finer.draw_seed(), Tally())
