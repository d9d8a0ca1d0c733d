"""The deepECpr iteration: Algorithm 2 of Shastri and Schniter (2025)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._recording import Recorder
from fastecpr._options._stage import Ramp, Stage, ramp_ends
from fastecpr._physics._model import Transform
from fastecpr.denoisers._contract import BoundDenoiser
from fastecpr.kernels import layout
from fastecpr.kernels._formulas import Term, formula
from fastecpr.kernels._interface import Kernels, State

# The paper's zeta: the start's own error adds to the noise laid over it.
_START_INFLATION = 1.2
# The most that mu1 times the step may be, where strong readings get their own beta.
_MOST_DAMPED_STEP = 1.6


@formula
def _first_noise(noise_sd: Term, noise_share: Term) -> tuple[Term, Term]:
    """Return the SD to inject into z2, and the variance that z2 is then taken to have."""
    variance = (noise_sd * noise_sd / noise_share).at_least(layout.MIN_VARIANCE)
    return variance.sqrt(), _START_INFLATION * variance


@dataclass(frozen=True)
class Iteration:
    """The steps of one iteration, on buffers that never move.

    General deepEC fills `betas` or `channel`, and then takes the channel's step frame by frame.
    """

    state: State
    transform: Transform
    denoiser: BoundDenoiser
    kernels: Kernels
    laplace: bool
    # Each frame's beta, given z^2, in place of the schedule's.
    betas: Callable[[Tensor], Tensor] | None = None
    # In place of the kernels' `measure`; it gets one frame's z^2, state and index.
    channel: Callable[[Tensor, State, int], None] | None = None

    # Given z^2, rewrites the readings before the channel sees them.
    share_out: Callable[[Tensor], None] | None = None

    def __call__(self) -> None:
        self._before_denoiser()
        self.denoiser.run()  # x^ = f(r, sigma)
        self._after_denoiser()

    def last(self) -> None:
        """Denoise once more, with no step towards the readings, which nothing would follow."""
        self._before_denoiser()
        self.denoiser.run()
        self._accept()

    def _accept(self) -> None:
        self.kernels.accept(self.denoiser.output, self.state)
        self.transform.constrain(self.state.image)

    def _before_denoiser(self) -> None:
        state = self.state
        self.transform.adjoint(state.z2, state.controls, state.noisy)  # r = Re A^H z2

    def _predicted(self) -> Tensor:
        self._accept()
        return self.transform.forward(self.state.image)  # z^2 = A x^, and v^2 = beta v2

    def _after_denoiser(self) -> None:
        predicted = self._predicted()
        if self.share_out:
            self.share_out(predicted)
        for index, (z, state) in enumerate(self._parts(predicted)):
            # Extrinsic z1, damped; posterior z^1 and v^1.
            if self.channel:
                self.channel(z, state, index)
            else:
                self.kernels.measure(z, state, self.laplace)
            self.kernels.update_variances(state)  # extrinsic v1 and v2, damped
        self.kernels.perturb(self.state)  # extrinsic z2, stochastically damped

    def _parts(self, z: Tensor) -> Iterator[tuple[Tensor, State]]:
        if not (self.betas or self.channel):
            yield z, self.state
            return
        betas = self.betas(z) if self.betas else None
        for index in range(len(z)):
            if betas is not None:
                self.state.controls[layout.BETA] = betas[index]
            yield z[index : index + 1], self.state.frame(index)

    def predict(self) -> Tensor:
        """z^2 for the present z2, with no effect on the iteration's course."""
        kept = [(each, each.clone()) for each in (self.state.average, *self.transform.memory)]
        self._before_denoiser()
        self.denoiser.run()
        z = self._predicted().clone()
        for buffer, before in kept:
            buffer.copy_(before)
        return z

    def run(self, recorder: Recorder, key: Hashable) -> None:
        """Iterate as one recording, or as two around a denoiser that cannot be in one."""
        if self.denoiser.capturable:
            recorder.run(key, self)
            return
        recorder.run((key, "before"), self._before_denoiser)
        self.denoiser.run()
        recorder.run((key, "after"), self._after_denoiser)

    def restart(self, image: Tensor, noise_sd: Tensor) -> None:
        """z2 = A image + noise, whose SD in the denoiser's input is `noise_sd`."""
        state = self.state
        injected, variance = _first_noise(self.kernels, noise_sd, self.transform.noise_share)
        state.z1.copy_(self.transform.forward(image))
        for stale in (state.z2, state.correction, state.controls, state.scalars[:, layout.STEP]):
            stale.zero_()
        state.scalars[:, layout.INJECTED] = injected
        state.scalars[:, layout.V1] = state.scalars[:, layout.V2] = variance
        state.scalars[:, layout.RETUNED] = 1
        self.kernels.perturb(state)
        self.kernels.count_draw(state)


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
