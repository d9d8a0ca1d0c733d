"""The deepECpr iteration: Algorithm 2 of Shastri and Schniter (2025)."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._denoisers import BoundDenoiser
from fastecpr._graphs import Recorder, Step
from fastecpr._transforms import Transform
from fastecpr.kernels import _interface as at
from fastecpr.kernels._interface import Kernels, State

# The paper's zeta: the start's own error adds to the noise laid over it.
_START_INFLATION = 1.2
_EM_ROUNDS = 10
# Each round denoises the input, and once more with a probe added.
EM_CALLS = 2 * _EM_ROUNDS
_PROBE_SIZE = 0.05


class Iteration:
    """The steps of one iteration, on buffers that never move."""

    def __init__(
        self,
        state: State,
        transform: Transform,
        denoiser: BoundDenoiser,
        kernels: Kernels,
        laplace: bool,
    ) -> None:
        self._state, self._transform, self._denoiser = state, transform, denoiser
        self._kernels, self._laplace = kernels, laplace

    def __call__(self) -> None:
        self._before_denoiser()
        self._denoiser.run()  # x^ = f(r, sigma)
        self._after_denoiser()

    def _before_denoiser(self) -> None:
        state = self._state
        self._transform.adjoint(state.z2, state.controls, state.noisy)  # r = Re A^H z2

    def _after_denoiser(self) -> None:
        state, kernels = self._state, self._kernels
        kernels.accept(self._denoiser.output, state)
        z = self._transform.forward(state.image)  # z^2 = A x^, and v^2 = beta v2
        kernels.measure(z, state, self._laplace)  # extrinsic z1, damped; posterior z^1 and v^1
        kernels.update_variances(state)  # extrinsic v1 and v2, damped
        kernels.perturb(state)  # extrinsic z2, stochastically damped

    def record(self, recorder: Recorder) -> Step:
        """The iteration as one recorded step, or as two around a denoiser that cannot be in one."""
        if self._denoiser.capturable:
            return recorder.record(self)
        before = recorder.record(self._before_denoiser)
        self._denoiser.run()
        after = recorder.record(self._after_denoiser)

        def step() -> None:
            before()
            self._denoiser.run()
            after()

        return step

    def restart(self, image: Tensor, noise_sd: Tensor) -> None:
        """z2 = A image + noise, whose SD in the denoiser's input is `noise_sd`."""
        state = self._state
        variance = (noise_sd.square() / self._transform.noise_share).clamp(min=at.MIN_VARIANCE)
        state.z1.copy_(self._transform.forward(image))
        for stale in (state.z2, state.pull, state.controls, state.scalars[:, at.STEP]):
            stale.zero_()
        state.scalars[:, at.INJECTED] = variance.sqrt()
        state.scalars[:, at.V1] = state.scalars[:, at.V2] = _START_INFLATION * variance
        self._kernels.perturb(state)
        state.random[:, 1] += 1

    def tune_variance(self, generator: torch.Generator) -> None:
        """Re-estimate v2 by EM: sigma^2 <- mean((f(r) - r)^2) + sigma^2 div f(r).

        The divergence comes from one new probe of signs in each round.
        """
        state, denoiser, axes = self._state, self._denoiser, (1, 2, 3)
        gain = state.sigma / state.scalars[:, at.V2].sqrt()
        self._before_denoiser()
        noisy = state.noisy.clone()
        state.sigma.copy_((self._transform.noise_share * state.scalars[:, at.V2]).sqrt())
        for _ in range(_EM_ROUNDS):
            signs = torch.randint(2, noisy.shape[1:], generator=generator, device="cpu")
            probe = (2 * signs.to(noisy) - 1) * (_PROBE_SIZE * state.sigma).view(-1, 1, 1, 1)
            state.noisy.copy_(noisy)
            denoiser.run()
            denoised = denoiser.output.clone()
            state.noisy.add_(probe)
            denoiser.run()
            slope = (probe * (denoiser.output - denoised)).mean(axes) / probe.square().mean(axes)
            divergence = slope.clamp(0, 1)
            variance = (denoised - noisy).square().mean(axes) + state.sigma.square() * divergence
            state.sigma.copy_(variance.clamp(min=at.MIN_VARIANCE).sqrt())
        state.scalars[:, at.V2] = state.sigma.square() / self._transform.noise_share
        state.sigma.copy_(gain * state.scalars[:, at.V2].sqrt())
