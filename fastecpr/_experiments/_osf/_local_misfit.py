"""Find where an OSF image has stalled, and mend it from runs that stalled elsewhere.

Stripes and patches of the twin image are wrong phases in small regions of the spectrum. They
barely move the residual, but the misfit around them stands out.
"""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._noise._estimation import Noise
from fastecpr._noise._likelihoods import MERGE_POWERS
from fastecpr._physics._model import Model
from fastecpr._physics._spectrum import Place, blur, corner, merge_opposites, ramp

# The SD of a region, in speckles.
_REGION = 1.25
# A run whose misfit is higher by this share of the usual one gets 1/e of the weight.
_LENIENCY = 0.25


class LocalMisfit:
    """The local mean square of y - |A image|, for one frame (channels, ...)."""

    def __init__(self, operator: Model, y: Tensor, noise: Noise, offset: Place) -> None:
        # How many readings each entry stands for.
        self.repeats = 1 if operator.domain == "complex" or any(offset) else 2
        if self.repeats == 2:
            y = merge_opposites(y, MERGE_POWERS[noise.model], half=False)[0]
        self._y = y
        shape = operator.shape
        self._operator = operator
        self._detector = y.shape[1:]
        self._ramp = ramp(offset, shape, self._detector, y) if any(offset) else y.new_ones(())
        # A speckle is detector / shape pixels wide.
        self._speckle = [full / side for full, side in zip(self._detector, shape, strict=True)]
        self._coverage = blur((y >= 0).to(y).sum(0), _REGION, self._speckle).clamp(min=0.5)

    def _local_mean(self, values: Tensor) -> Tensor:
        total = torch.where(self._y >= 0, values, 0).sum(-self._y.ndim)
        return blur(total, _REGION, self._speckle) / self._coverage

    def _of(self, images: Tensor) -> tuple[Tensor, Tensor]:
        lit = self._operator.from_planes(images) * self._ramp
        z = torch.fft.fftn(lit, self._detector, norm="ortho")
        return z, self._local_mean((modulus(z) - self._y).square())

    def worst(self, image: Tensor, model_error: float = 0) -> Tensor:
        """The RMS misfit of the region that fits worst, beyond that share of its readings."""
        excess = self._of(image)[1] - model_error**2 * self._local_mean(self._y.square())
        return excess.max().clamp(min=0).sqrt()

    def vote(self, images: list[Tensor]) -> Tensor:
        """One image, each region of whose spectrum comes from the runs that fit it best.

        They must be aligned with each other.
        """
        z, misfits = self._of(torch.stack(images))
        usual = misfits[0].median().clamp(min=1e-30)
        weights = (-misfits / (_LENIENCY * usual)).softmax(0)[:, None]
        field = torch.fft.ifftn((weights * z).sum(0), self._detector, norm="ortho")
        planes = self._operator.to_planes(field[corner(self._operator.shape)] * self._ramp.conj())
        return planes if self._operator.domain == "complex" else planes.clamp(min=0)
