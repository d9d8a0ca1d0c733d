"""The parts that a solver was built from, and what follows from their combination."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from fastecpr._data._checks import checks_of
from fastecpr._driver._backends import Backend
from fastecpr._ec._readings import Swept
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._model import Model, Use
from fastecpr.channels import Channel
from fastecpr.denoisers import LinearSolver
from fastecpr.denoisers._contract import Denoiser

# The peak memory of a solve, roughly: the networks' layers, and the iteration's buffers.
_BYTES_A_PIXEL, _BYTES_A_READING = 250, 60


@dataclass(frozen=True)
class Problem:
    operator: Model
    settings: Settings
    denoiser: Denoiser
    backend: Backend
    channel: Channel | None = None
    linear_solver: LinearSolver | None = None
    # Whether there are many false solutions, as for OSF's amplitudes.
    needs_search: bool = False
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
    def is_swept(self) -> bool:
        return isinstance(self.operator, Swept)

    @property
    def is_on_gpu(self) -> bool:
        return self.backend.device.type == "cuda"

    @property
    def is_replayable(self) -> bool:
        """Whether a GPU can replay a solve's start and verdict too."""
        return self.has_replayable_stages and not (self.needs_search or self.is_swept)

    @property
    def has_replayable_stages(self) -> bool:
        """Whether whole stages run without the host, so that a GPU can replay them."""
        fixed = all(s.fixed_beta is not None and not s.estimates_noise for s in self.stages)
        plain = not (self.channel or self.operator.runs_user_code)
        ours = self.denoiser.is_shipped and self.denoiser.runtime == "torch"
        exact = self.settings.iteration.posterior == "exact"
        return self.is_on_gpu and fixed and plain and ours and exact and self.operator.axes == 2

    @property
    def thread_safe(self) -> bool:
        """Whether frames may be solved side by side. A user's functions may not allow that."""
        predictors = any(callable(stage.variances.beta) for stage in self.stages)
        user_code = self.operator.runs_user_code or self.channel is not None or predictors
        return self.denoiser.thread_safe and not user_code

    def bytes_for_a_frame(self, channels: int) -> int:
        """A scan's readings are left out, since the iteration holds none of them."""
        operator = self.operator
        readings = 0 if self.is_swept else channels * math.prod(operator.measurement_shape)
        return _BYTES_A_PIXEL * math.prod(operator.solved_shape) + _BYTES_A_READING * readings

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
        parts = bool(self.channel or self.linear_solver)
        checks_of(self.operator).check_problem(phaseless=self.phaseless, has_user_parts=parts)
        if self.linear_solver and any(stage.estimates_noise for stage in self.stages):
            raise ValueError(
                "em_iterations, sigma_rule and beta_above examine a denoiser's input; leave them "
                "out with a LinearSolver"
            )
