"""The oversampled Fourier transform as a map, on which its start and its search build."""

from __future__ import annotations

import math
from typing import Self

import torch
from torch import Tensor

from fastecpr._physics._fft import fields_of, spectra_of
from fastecpr._physics._model import IlluminatedTransform, Model, PlainTransform, Transform, Use
from fastecpr._physics._propagators import FarField
from fastecpr._physics._registration import align_finely, align_real
from fastecpr._physics._spectrum import corner, merge_opposites
from fastecpr.kernels._interface import Kernels


class Oversampled(Model):
    """`OSF` adds the constructor, and the protocols by which it is solved."""

    detector_shape: tuple[int, ...]
    # Whether the solve is to find the support.
    finds_support: bool

    def apply(self, image: Tensor) -> Tensor:
        return spectra_of(image.to(image.dtype.to_complex()), self.detector_shape)

    def apply_adjoint(self, z: Tensor) -> Tensor:
        return fields_of(z, self.detector_shape, self.shape)

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        if self.domain == "complex" or use.off_center:
            flat = torch.ones(1, *self.shape, dtype=torch.complex128, device="cpu")
            return IlluminatedTransform(self, flat, FarField(self.detector_shape), images, kernels)
        if use.may_merge:
            return HalfSpectrumTransform(self, images, kernels)
        return PlainTransform(self, kernels, real=False)

    def align(self, image: Tensor, target: Tensor) -> Tensor:
        if self.domain != "complex" and not self.finds_support:
            return align_real(image, target)
        # Only a support that is given ties the image to the grid.
        moved, aim = map(self.from_planes, (image, target))
        return self.to_planes(align_finely(moved, aim, whole_pixels=not self.finds_support))

    @property
    def fills_its_frame(self) -> bool:
        """Whether the image is a real plane with no outline, as a photograph is."""
        return self.axes == 2 and not self.stalls_hio and self.support_mask is None

    @property
    def stalls_hio(self) -> bool:
        """Whether its start must search with the denoiser."""
        return self.finds_support or self.domain == "complex"

    def resized(self, shape: tuple[int, ...], detector: tuple[int, ...]) -> Self:
        """The same kind of operator for another image and detector."""
        sizes = {"shape": shape, "detector_shape": detector, "measurement_shape": detector}
        return self._with(**sizes, pixel_size=None)


class HalfSpectrumTransform(Transform):
    """OSF of a real image, on half of the spectrum.

    A real image has |z(-k)| = |z(k)|, so the two readings are merged into one with half the noise
    variance. That halves the work, and a gap on one side of the detector is filled from the other.
    """

    noise_share = 1.0
    repeats = 2

    def __init__(self, operator: Model, image: Tensor, kernels: Kernels) -> None:
        self.kernels = kernels
        self._shape = operator.shape
        self._detector = detector = operator.measurement_shape
        self._spectrum_shape = (*image.shape[:2], *detector[:-1], detector[-1] // 2 + 1)
        self.count = math.prod(self._spectrum_shape[2:])
        self._fused = kernels.fused_fourier(self._detector)
        # The image, with the padding that PyTorch's FFT needs.
        self._field = image.new_zeros(image.shape if self._fused else (*image.shape[:2], *detector))
        self._corner = self._field[corner(self._shape)]
        self._z = image.new_empty(
            len(image), image.shape[1] * self.count * bool(self._fused), dtype=torch.complex64
        )

    def forward(self, image: Tensor) -> Tensor:
        if self._fused:
            self._fused.forward(image.contiguous(), None, self._z)
            return self._z
        self._corner.copy_(image)
        z: Tensor = torch.fft.rfftn(self._field, self._detector, norm="ortho")
        return z.contiguous().flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        if self._fused:
            self._fused.adjoint(z, None, field := self._field)
        else:
            halves = z.view(self._spectrum_shape)
            # Whole rows need no copy, and the kernel crops them anyway.
            size = *self._shape[:-1], self._detector[-1]
            field = fields_of(halves, self._detector, size, is_real=True).contiguous()
        self.kernels.crop(field, controls, out)

    def as_row(self, y: Tensor, merge_power: int) -> tuple[Tensor, int]:
        merged, paired = merge_opposites(y, merge_power)
        return merged.flatten(), 1 + bool(2 * paired.sum() >= (merged >= 0).sum())
