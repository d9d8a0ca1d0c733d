"""A solver's fixed course as a PyTorch module."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, cast, get_args

import torch
from torch import Tensor, nn

from fastecpr._base._arrays import compiled_by, mean_where_measured
from fastecpr._course._course import Experiment
from fastecpr._data._cleaning import IMAGE_RMS
from fastecpr._data._inputs import colour_axis
from fastecpr._driver._engine import Problem
from fastecpr._driver._unrolled import Unrolled, saving_copies
from fastecpr._noise._likelihoods import NoiseModel
from fastecpr._physics._deepinv import alpha_of, amplitudes_of, is_physics
from fastecpr.denoisers._forgetful import Forgetful
from fastecpr.kernels.layout import TINY


class SolverModule(nn.Module):
    """The start and the stages of a `Solver`, through which gradients pass; see `Solver.module`.

    It does not screen the readings, try candidates or give a verdict, so it cannot say that an
    image is wrong. It works in the precision and on the device of `y`.

    Attributes:
        denoisers: the networks that its stages call. Shipped ones are copies, and can be trained.
        projections: how many make the start of coded patterns, or of an operator of your own. With
            None, the default, they go on until they stall, as the solver's do.
    """

    def __init__(
        self, problem: Problem, channel_axis: int | None, noise_model: NoiseModel, physics: Any
    ) -> None:
        super().__init__()
        operator = problem.operator
        if operator.is_swept or operator.axes > 2 or problem.channel or problem.linear_solver:
            raise ValueError(
                "a module is made only for coded patterns, holograms, a plane of OSF and operators "
                "of your own, with no channel or LinearSolver; call the Solver itself"
            )
        if noise_model not in (models := get_args(NoiseModel)[:-1]):
            raise ValueError(f"noise_model must be one of {models}, not {noise_model!r}")
        # Each pass chooses its own kernels, and the solver's could not be pickled or copied.
        self._problem = replace(problem, backend=cast(Any, None))
        self._channel_axis, self._noise_model = channel_axis, noise_model
        # In a tuple it is no submodule, so `double` and `to` leave it alone.
        self._physics = (physics,)
        planes = operator.parts if channel_axis is None else 3
        chosen = {stage: problem.denoiser.for_stage(stage) for stage in problem.stages}
        made = {each: each.as_function(planes) for each in chosen.values()}
        self._functions = {stage.denoiser: made[each] for stage, each in chosen.items()}
        self.denoisers = nn.ModuleList(x for x in made.values() if isinstance(x, nn.Module))
        self.projections: int | None = None

    def _arranged(self, given: Any, name: str, shape: tuple[int, ...]) -> Tensor:
        """Return a batch as (frames, channels, *shape)."""
        if not isinstance(given, Tensor):
            raise TypeError(f"{name} must be a tensor; pass torch.as_tensor({name})")
        axis = self._channel_axis
        if given.ndim == len(shape) + 1 + (axis is not None):
            frames = given[:, None] if axis is None else given.movedim(axis, 1)
            if frames.shape[2:] == shape:
                return frames
        colour = "" if axis is None else f" with colour on axis {axis}"
        raise ValueError(
            f"{name} has shape {tuple(given.shape)}; give a batch of {shape}{colour}, as "
            f"{name}[None] is of one frame"
        )

    def forward(
        self,
        y: Tensor,
        alpha: Any = None,
        *,
        init: Tensor | None = None,
        codes: Tensor | None = None,
        physics: Any = None,
    ) -> Tensor:
        """Return the images (batch, H, W), in the units of `y`.

        Args:
            y: amplitudes (batch, *measurement_shape), negative where none was measured. A far-field
                pattern has zero frequency at the corner.
            alpha: twice the noise's SD in a strong amplitude: one number, or (batch,). Without it,
                the noise is what the start leaves.
            init: images near the answers. OSF needs them.
            codes: complex (K, H, W), in place of those of a `CDP`.
            physics: deepinv's, which may also stand in the place of `alpha`. Then `y` and the
                images are as deepinv has them: intensities, and (batch, 1, H, W).
        """
        problem = self._problem
        operator = problem.operator if codes is None else problem.operator.with_codes(codes)
        physics, alpha = (alpha, None) if is_physics(alpha) else (physics, alpha)
        if physics is not None:
            if physics is not (self._physics[0] or physics):
                raise ValueError("this module is for another physics; build a Solver for this one")
            y = amplitudes_of(y, physics).reshape(len(y), *operator.measurement_shape)
            alpha = alpha_of(physics) if alpha is None else alpha
        y = self._arranged(y, "y", operator.measurement_shape)
        if not y.is_floating_point():
            raise TypeError(f"y holds {y.dtype}; pass amplitudes as float32 or float64")
        if init is None and problem.needs_search:
            raise ValueError(
                "this operator's start is a search, which has no gradient; give the image of a "
                "plain solve as init"
            )
        rows, is_read = y.flatten(1), y >= 0
        norm = IMAGE_RMS * math.sqrt(operator.free_pixels * y.shape[1] / rows.shape[1])
        scale = (mean_where_measured(rows.square(), rows.detach()) + TINY).sqrt() / norm
        y = torch.where(is_read, y / scale.view(-1, *[1] * (y.ndim - 1)), -1)
        units = (scale / operator.gain).view(-1, 1, 1, 1)
        variance = None
        if alpha is not None:
            alpha = torch.as_tensor(alpha, dtype=y.dtype, device=y.device).flatten()
            if len(alpha) not in (1, len(y)):
                raise ValueError(f"alpha has {len(alpha)} values; give one, or {len(y)}")
            variance = (alpha / (2 * scale)).square()
        if init is not None:
            init = self._arranged(init, "init", operator.shape)
            init = init.to(y.dtype.to_complex() if operator.domain == "complex" else y.dtype)
            init = operator.to_planes(init) / units

        functions = {role: Forgetful(each) for role, each in self._functions.items()}
        solve = Unrolled(
            problem, lambda stage: functions[stage.denoiser], self._noise_model, self.projections
        )
        with compiled_by(None), saving_copies():
            planes = cast(Experiment, problem.experiment).unrolled(
                solve, operator, y, variance, init
            )
            images = operator.from_planes(planes * units)
            if images.is_complex():
                images = torch.stack([operator.with_global_phase(each) for each in images])
        if physics is not None:
            return images
        axis = self._channel_axis
        return images[:, 0] if axis is None else images.movedim(1, colour_axis(axis, images.ndim))
