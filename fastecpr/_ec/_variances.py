"""The denoiser's input and output variances, for a stage that does not take them as scheduled."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from fastecpr._base._arrays import to_real
from fastecpr._base._devices import Portable
from fastecpr._ec._iteration import Iteration
from fastecpr._options._stage import Stage
from fastecpr.denoisers._bank import grey_levels
from fastecpr.kernels import layout

_EM_ROUNDS = 10
EM_PROBES = 10
# As a share of the noise's SD.
_PROBE_SIZE = 0.05
# An estimate outside this range would make the extrinsic variance vanish or blow up.
_BETA_RANGE = 1e-3, 0.9


class VarianceEstimator:
    """Runs one stage's iterations. `readings` is what a `LinearSolver` is given, if any."""

    def __init__(
        self,
        iteration: Iteration,
        stage: Stage,
        generator: torch.Generator,
        readings: Tensor | None,
    ) -> None:
        self._stage = stage
        self._generator = generator
        self._readings = readings
        self._state = iteration.state
        self._transform = iteration.transform
        self._iteration = dataclasses.replace(iteration, betas=self._betas)
        parts = 1 if self._transform.real else 2
        # The share of z's real dimensions that an image can fill.
        beta = stage.variances.beta
        if callable(beta):
            self._predictor = Portable(beta, "variance predictor")
        self._range_share = self._state.image[0].numel() / (parts * self._state.z2.shape[1])
        self._probed: tuple[Tensor, Tensor]

    def iterate(self, index: int) -> int:
        """Run iteration `index` of the stage, and return how many denoiser calls it took."""
        stage = self._stage
        state = self._state
        calls = 1
        outside = self._noise_outside_range() if stage.variances.sigma_rule == "remainder" else None
        gain = state.sigma / self._input_variance(None).sqrt()
        state.sigma.copy_(gain * self._input_variance(outside).sqrt())
        if index < stage.variances.em_iterations:
            variance = self._by_em(self._input_variance(outside))
            state.sigma.copy_(gain * variance.sqrt())
            v2 = variance / self._transform.noise_share
            v2 = v2 if outside is None else outside + self._range_share * v2
            # Only the first estimate enters the damping's memory, or the annealing would collapse.
            if index:
                state.scalars[:, layout.RETUNED] = v2 / state.scalars[:, layout.V2]
            else:
                state.scalars[:, layout.V2] = v2
            calls += 1 + EM_PROBES
        if stage.variances.beta == "monte-carlo":
            self._probed = self._probe()
            calls += 1
        self._iteration()
        state.scalars[:, layout.RETUNED] = 1
        return calls

    def _noise_outside_range(self) -> Tensor:
        """The mean square of the part of z2 that no image explains, and so is all noise."""
        state = self._state
        image = torch.empty_like(state.noisy)
        self._transform.adjoint(state.z2, torch.zeros_like(state.controls), image)
        rest = state.z2 - self._transform.forward(image)
        return (2 * rest.real.square() if self._transform.real else rest.abs().square()).mean(1)

    def _input_variance(self, outside: Tensor | None) -> Tensor:
        v2 = self._state.scalars[:, layout.V2]
        if outside is not None:
            v2 = (v2 - outside).abs() / self._range_share
        return (self._transform.noise_share * v2).clamp(min=layout.MIN_VARIANCE)

    def _probe(self) -> tuple[Tensor, Tensor]:
        """A small vector of random signs, and z^2 with that added to z2."""
        state = self._state
        kept = state.z2.clone()
        bits = torch.randint(2, (kept.shape[1], 2), generator=self._generator, device="cpu")
        signs = torch.view_as_complex(2 * bits.to(state.sigma) - 1)
        size = _PROBE_SIZE * (state.scalars[:, layout.V2, None] / 2).sqrt()
        probe = size * (signs.real if self._transform.real else signs)
        state.z2.add_(probe)
        moved = self._iteration.predict()
        state.z2.copy_(kept)
        return probe, moved

    @staticmethod
    def _divergence(probe: Tensor, moved: Tensor, z: Tensor) -> Tensor:
        """The mean slope of z^2 in z2 (Ramani et al. 2008), which is v^2 / v2."""
        return (probe.conj() * (moved - z)).real.sum(1) / probe.abs().square().sum(1)

    def _by_em(self, variance: Tensor) -> Tensor:
        """By EM: sigma^2 <- mean((f(r) - r)^2) + sigma^2 div f(r), with f as it is now."""
        z = self._iteration.predict()
        removed = (self._iteration.denoiser.output - self._state.noisy).square().flatten(1).mean(1)
        slopes = torch.stack([self._divergence(*self._probe(), z) for _ in range(EM_PROBES)])
        divergence = (slopes.mean(0) / self._range_share).clamp(0, 1)
        for _ in range(_EM_ROUNDS):
            variance = removed + variance * divergence
        return variance.clamp(min=layout.MIN_VARIANCE)

    def _predicted_share(self) -> Tensor:
        """The error variance that the user's predictor expects, over the input's."""
        state = self._state
        given = state.noisy if self._readings is None else self._readings
        error = to_real(self._predictor(given, state.sigma), "the variance").to(state.sigma)
        if error.shape not in ((), state.sigma.shape):
            raise ValueError(
                f"the variance predictor returned shape {tuple(error.shape)}; it must return one "
                f"mean squared error for each frame, {tuple(state.sigma.shape)}"
            )
        share = error / self._input_variance(None)
        if self._readings is None:
            return share * self._range_share
        return share if self._transform.real else share / 2

    def _betas(self, z: Tensor) -> Tensor:
        stage = self._stage
        state = self._state
        if stage.variances.beta == "monte-carlo":
            return self._divergence(*self._probed, z).clamp(*_BETA_RANGE)
        if callable(stage.variances.beta):
            return self._predicted_share().clamp(*_BETA_RANGE)
        betas = state.controls[layout.BETA].repeat(len(z))
        levels = grey_levels(state.noisy, state.sigma)
        for level, beta in sorted(stage.variances.beta_above):
            betas = torch.where(levels > level, beta, betas)
        return betas
