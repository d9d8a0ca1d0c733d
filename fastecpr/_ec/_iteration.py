"""The deepECpr iteration: Algorithm 2 of Shastri and Schniter (2025)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from fastecpr._base._recording import Recorder, Step
from fastecpr._physics._model import Transform
from fastecpr.denoisers._contract import BoundDenoiser
from fastecpr.kernels import layout
from fastecpr.kernels._interface import Kernels, State

# The paper's zeta: the start's own error adds to the noise laid over it.
_START_INFLATION = 1.2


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

    def _before_denoiser(self) -> None:
        state = self.state
        self.transform.adjoint(state.z2, state.controls, state.noisy)  # r = Re A^H z2

    def _predicted(self) -> Tensor:
        self.kernels.accept(self.denoiser.output, self.state)
        self.transform.constrain(self.state.image)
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

    def record(self, recorder: Recorder) -> Step:
        """The iteration as one recorded step, or as two around a denoiser that cannot be in one."""
        if self.denoiser.capturable:
            return recorder.record(self)
        before = recorder.record(self._before_denoiser)
        self.denoiser.run()
        after = recorder.record(self._after_denoiser)

        def step() -> None:
            before()
            self.denoiser.run()
            after()

        return step

    def restart(self, image: Tensor, noise_sd: Tensor) -> None:
        """z2 = A image + noise, whose SD in the denoiser's input is `noise_sd`."""
        state = self.state
        variance = (noise_sd.square() / self.transform.noise_share).clamp(min=layout.MIN_VARIANCE)
        state.z1.copy_(self.transform.forward(image))
        for stale in (state.z2, state.correction, state.controls, state.scalars[:, layout.STEP]):
            stale.zero_()
        state.scalars[:, layout.INJECTED] = variance.sqrt()
        state.scalars[:, layout.V1] = state.scalars[:, layout.V2] = _START_INFLATION * variance
        state.scalars[:, layout.RETUNED] = 1
        self.kernels.perturb(state)
        state.random[:, 1] += 1
