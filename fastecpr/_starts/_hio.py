"""Fienup's hybrid input-output algorithm, for real non-negative images."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._base._recording import Recorder, Step
from fastecpr.kernels import _interface as at
from fastecpr.kernels._interface import Kernels

_FEEDBACK = 0.9
_MOST_AVERAGED = 100


class HIO:
    """`starts` fields of the detector's size for each of `patterns` half spectra.

    Fill `y` (negative where missing), `support` and `field`, then `run`.
    """

    def __init__(
        self,
        patterns: int,
        starts: int,
        detector: tuple[int, ...],
        kernels: Kernels,
        device: torch.device,
    ) -> None:
        self._kernels = kernels
        self.detector = detector
        self.field = torch.zeros(patterns, starts, *detector, dtype=torch.float32, device=device)
        self.y = self.field.new_zeros(patterns, detector[0], detector[1] // 2 + 1)
        self.support = torch.zeros_like(self.field, dtype=torch.uint8)
        self._average = torch.zeros_like(self.field)
        self._controls = self.field.new_zeros(at.CONTROL_COUNT)
        self._controls[at.BETA] = _FEEDBACK
        self._advance: Step = self.step

    def record(self, recorder: Recorder) -> HIO:
        """Make `run` replay a recording of `step`."""
        self._advance = recorder.record(self.step)
        return self

    def step(self) -> None:
        """One iteration."""
        z = torch.fft.rfft2(self.field, norm="ortho").contiguous()
        self._kernels.project_modulus(z.flatten(2), self.y.flatten(1))
        # Left to transpose a single field by itself, `irfft2` takes half as long again on a CPU.
        rows = torch.fft.ifft(z, dim=-2, norm="ortho").contiguous()
        projected = torch.fft.irfft(rows, n=self.detector[1], norm="ortho").contiguous()
        self._kernels.project_support(
            projected, self.support, self._controls, self.field, self._average
        )

    def run(self, iterations: int, averaged: int) -> Tensor:
        """The mean of the last `averaged` feasible images: on noisy data HIO never settles."""
        averaged = max(1, min(averaged, iterations))
        self._average.zero_()
        for count, weight in ((iterations - averaged, 0), (averaged, 1 / averaged)):
            self._controls[at.WEIGHT].fill_(weight)
            for _ in range(count):
                self._advance()
        return self._average.clone()

    def ranked(self, iterations: int) -> Tensor:
        """The images after a run, with each pattern's best fit first."""
        images = self.run(iterations, averaged=min(iterations // 5, _MOST_AVERAGED))
        return images.take_along_dim(self.misfit(images).argsort(1)[..., None, None], 1)

    def misfit(self, images: Tensor) -> Tensor:
        """The squared distance of each of `images` (patterns, starts, ...) from the data."""
        amplitudes: Tensor = torch.fft.rfft2(images, norm="ortho").abs()
        y = self.y[:, None]
        return torch.where(y >= 0, amplitudes - y, 0).square().sum((2, 3))
