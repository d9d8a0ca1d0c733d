"""FFTs of planes outside the iteration's own transform, fused where the kernel set has that."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._base._carried import Carried
from fastecpr._physics._spectrum import corner, real_inverse
from fastecpr.kernels._formulas import conjugate_product, product
from fastecpr.kernels._interface import Kernels


class PlaneFFT(Carried):
    """Unitary, for float32 or complex64 planes (..., h, w) in the corner of a grid.

    Real planes have half spectra. It is for one thread at a time.
    """

    def __init__(self, kernels: Kernels, grid: Sequence[int]) -> None:
        self.kernels, self.grid = kernels, tuple(grid)
        self.area = math.prod(grid)
        self._fused = kernels.fused_fourier(grid)

    def forward(self, planes: Tensor) -> Tensor:
        if self._fused is None:
            transform = torch.fft.fft2 if planes.is_complex() else torch.fft.rfft2
            spectra: Tensor = transform(planes, s=self.grid, norm="ortho")
            return spectra
        rows, columns = self.grid
        columns = columns if planes.is_complex() else columns // 2 + 1
        spectra = planes.new_empty(*planes.shape[:-2], rows, columns, dtype=torch.complex64)
        self._fused.forward(planes.contiguous().view(1, -1, *planes.shape[-2:]), None, spectra)
        return spectra

    def backward(self, spectra: Tensor, size: Sequence[int] = (), is_real: bool = False) -> Tensor:
        """As far as `size`, or else over the whole grid."""
        size = size or self.grid
        if self._fused is None and is_real:
            return real_inverse(spectra, size, self.grid[1])[corner(size)].contiguous()
        if self._fused is None:
            planes: Tensor = torch.fft.ifft2(spectra, norm="ortho")
            return planes[corner(size)].contiguous()
        dtype = torch.float32 if is_real else torch.complex64
        planes = spectra.new_empty(*spectra.shape[:-2], *size, dtype=dtype)
        self._fused.adjoint(spectra.contiguous(), None, planes.view(1, -1, *size))
        return planes

    def filtered(
        self, planes: Tensor, transfer: Tensor, size: Sequence[int] = (), conjugate: bool = False
    ) -> Tensor:
        """With their spectra times `transfer`, or its conjugate; of their own size by default."""
        multiply = conjugate_product if conjugate else product
        spectra = multiply(self.kernels, self.forward(planes), transfer)
        return self.backward(spectra, size or planes.shape[-2:], not planes.is_complex())


class ToDetector(Carried):
    """A scan's propagator for a few fields: to the far field, or else by a transfer function."""

    def __init__(self, fft: PlaneFFT, transfer: Tensor | None) -> None:
        self.fft, self.transfer = fft, transfer

    def forward(self, fields: Tensor) -> Tensor:
        if self.transfer is None:
            return self.fft.forward(fields)
        return self.fft.filtered(fields, self.transfer)

    def backward(self, z: Tensor) -> Tensor:
        if self.transfer is None:
            return self.fft.backward(z)
        return self.fft.filtered(z, self.transfer, conjugate=True)
