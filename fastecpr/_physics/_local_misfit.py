"""Find where an OSF image has stalled, and mend it from runs that stalled elsewhere.

Stripes and patches of the twin image are wrong phases in small regions of the spectrum. They
barely move the residual, but the misfit around them stands out.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus

# The SD of a region, in speckles.
_REGION = 1.25
# A run whose misfit is higher by this share of the usual one gets 1/e of the weight.
_LENIENCY = 0.25


class LocalMisfit:
    """The local mean square of y - |A image|, for one frame (channels, rows, columns)."""

    def __init__(self, y: Tensor, shape: tuple[int, int]) -> None:
        self._y = y
        self._shape = shape
        self._detector = y.shape[-2:]
        # A speckle is detector / shape pixels wide.
        down, across = (
            torch.fft.fftfreq(full, dtype=y.dtype, device=y.device) * (full / side)
            for full, side in zip(self._detector, shape, strict=True)
        )
        squares = down[:, None] ** 2 + across[: len(across) // 2 + 1] ** 2
        self._window = torch.exp(-2 * (math.pi * _REGION) ** 2 * squares)
        self._coverage = self._blur((self._y >= 0).to(y).sum(0)).clamp(min=0.5)

    def _blur(self, values: Tensor) -> Tensor:
        blurred: Tensor = torch.fft.irfft2(torch.fft.rfft2(values) * self._window, s=self._detector)
        return blurred

    def _of(self, images: Tensor) -> tuple[Tensor, Tensor]:
        z = torch.fft.fft2(images, s=self._detector, norm="ortho")
        squares = torch.where(self._y >= 0, modulus(z) - self._y, 0).square().sum(-3)
        return z, self._blur(squares) / self._coverage

    def worst(self, image: Tensor) -> Tensor:
        """The RMS misfit of the region that fits worst."""
        return self._of(image)[1].max().sqrt()

    def vote(self, images: list[Tensor]) -> Tensor:
        """One image, each region of whose spectrum comes from the runs that fit it best.

        They must be aligned with each other.
        """
        z, misfits = self._of(torch.stack(images))
        usual = misfits[0].median().clamp(min=1e-30)
        weights = (-misfits / (_LENIENCY * usual)).softmax(0)[:, None]
        field: Tensor = torch.fft.ifft2((weights * z).sum(0), norm="ortho").real
        return field[..., : self._shape[0], : self._shape[1]].clamp(min=0)
