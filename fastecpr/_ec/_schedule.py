"""A stage as rows of kernel controls, one for each iteration."""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from fastecpr._options._stage import Ramp, Stage, ramp_ends
from fastecpr.kernels import layout

# The most that mu1 times the step may be, where strong readings get their own beta.
_MOST_DAMPED_STEP = 1.6


def _values(ramp: Ramp, count: int) -> Tensor:
    return torch.from_numpy(np.geomspace(*ramp_ends(ramp), count))


def first_sigma_gain(stage: Stage, noise_share: float) -> float:
    """The denoiser's sigma over sqrt(v2), in the stage's first iteration."""
    return ramp_ends(stage.denoiser.sigma_scale)[0] * math.sqrt(noise_share)


@functools.lru_cache(maxsize=64)
def schedule(stage: Stage, noise_share: float, self_ensemble: bool, first_turn: int) -> Tensor:
    """(iterations, CONTROL_COUNT), on the CPU; shared, so not to be written to."""
    count = stage.iterations
    rows = torch.zeros(count, layout.CONTROL_COUNT, dtype=torch.float32, device="cpu")
    if stage.fixed_beta is not None:
        rows[:, layout.BETA] = _values(stage.fixed_beta, count)
    rows[:, layout.MU1] = stage.messages.mu1
    if stage.restarts:
        # There is no earlier z1 to damp towards.
        rows[0, layout.MU1] = 1
    rows[:, layout.MU2] = _values(stage.messages.mu2, count)
    if stage.messages.kind == "stochastic":
        rows[:, layout.INJECTION] = stage.messages.injection
    else:
        rows[:, layout.KEEP] = 1 - rows[:, layout.MU2]
    gains = _values(stage.denoiser.sigma_scale, count) * math.sqrt(noise_share)
    rows[:, layout.NEXT_SIGMA_GAIN] = torch.cat([gains[1:], gains[-1:]])
    rows[:, layout.MAX_STEP] = step = min(stage.limits.max_step, 1 / layout.MIN_INFORMATION)
    rows[:, layout.ADAPTIVE_STEP] = stage.limits.adaptive_step
    if stage.variances.strong_reading_snr:
        # Strong readings oscillate without bound if mu1 step > 2, and drift off if beta step > 1.
        rows[:, layout.MAX_STEP] = step = min(step, _MOST_DAMPED_STEP / stage.messages.mu1)
        rows[:, layout.BETA].clamp_(max=1 / step)
        rows[:, layout.STRONG_SNR] = stage.variances.strong_reading_snr
    rows[-stage.averaged :, layout.WEIGHT] = 1 / min(stage.averaged, count)
    if self_ensemble:
        rows[:, layout.TURN] = (first_turn + torch.arange(count, device="cpu")) % layout.TURN_COUNT
    return rows
