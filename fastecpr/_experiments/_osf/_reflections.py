"""Douglas-Rachford between a pattern's modulus and a prior for isolated objects.

The prior is the small shipped denoiser, then a soft threshold that empties the ground. That
threshold is shrink-wrap's (Marchesini et al. 2003), but it follows the denoiser's noise level and
not the brightest pixel, and acts anew in each iteration. So no dim part is cut off for good.
"""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._base._recording import Recorder, weakly
from fastecpr._experiments._osf._hio import HIO
from fastecpr._physics._domain import Domain, from_planes, to_planes
from fastecpr.denoisers._contract import Denoiser

# The threshold is the denoiser's noise SD, but at most this share of the image's RMS.
_MOST_THRESHOLD = 0.25
_AVERAGED = 10


class Reflections:
    """Works on the fields and patterns of `hio`, with the image in their top left corner."""

    def __init__(
        self,
        hio: HIO,
        size: tuple[int, ...],
        domain: Domain,
        denoiser: Denoiser,
        threads: int,
        recorder: Recorder,
    ) -> None:
        self.hio = hio
        self.size = size
        self._domain = domain
        count = hio.field.shape[0] * hio.field.shape[1]
        self._noisy = hio.y.new_zeros(count, 2 if domain == "complex" else 1, *size)
        self._sigma = hio.y.new_ones(count)
        self._threshold = hio.y.new_ones(count, 1, 1, 1)
        self._image = hio.y.new_zeros(self._noisy.shape)
        # 1 where the image may be for now.
        self.allowed = hio.y.new_ones(count, 1, *size)
        self._denoiser = denoiser.bind(self._noisy, self._sigma, threads, recorder.stream_handle)
        self._steps = [recorder.record(weakly(self._reflect)), self._denoiser.run]
        self._denoiser.run()
        self._steps.append(recorder.record(weakly(self._update)))

    def _corner(self, fields: Tensor) -> Tensor:
        return fields.flatten(0, 1)[:, None, : self.size[0], : self.size[1]]

    def _reflect(self) -> None:
        field = self.hio.field
        projected = self.hio.projected(field)
        field.sub_(projected)
        reflected = self._corner(projected) - self._corner(field)
        self._noisy.copy_(to_planes(reflected) if self._domain == "complex" else reflected.real)

    def _update(self) -> None:
        denoised = self._denoiser.output
        denoised = denoised if self._domain == "complex" else denoised.clamp(min=0)
        # The non-negative garrote, which leaves bright pixels almost as they are.
        power = denoised.square().sum(1, keepdim=True).add_(1e-30)
        kept = (1 - self._threshold.square() / power).clamp_(min=0).mul_(self.allowed)
        torch.mul(denoised, kept, out=self._image)
        self._corner(self.hio.field).add_(from_planes(self._image, self._domain))

    def run(self, sigmas: Tensor, rms: Tensor) -> Tensor:
        """An iteration for each row of `sigmas` (iterations, patterns), in units of `rms`.

        Returns the mean of the last images, (patterns, starts, H, W).
        """
        starts = self.hio.field.shape[1]
        levels = (sigmas * rms).repeat_interleave(starts, 1)
        thresholds = (sigmas.clamp(max=_MOST_THRESHOLD) * rms).repeat_interleave(starts, 1)
        total = torch.zeros_like(self._image)
        for index, (level, threshold) in enumerate(zip(levels, thresholds, strict=True)):
            self._sigma.copy_(level)
            self._threshold.view(-1).copy_(threshold)
            for step in self._steps:
                step()
            if index >= len(sigmas) - _AVERAGED:
                total += self._image
        mean = from_planes(total / min(_AVERAGED, len(sigmas)), self._domain)
        return mean.view(-1, starts, *self.size)
