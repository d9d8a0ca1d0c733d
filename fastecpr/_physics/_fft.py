"""Unitary FFTs outside the iteration's own transform, fused where the kernel set has that.

Fields lie in the corner of a grid on their last axes, and real ones have half spectra.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import compiled_for
from fastecpr._base._recording import Carried
from fastecpr.kernels._formulas import conjugate_product, product
from fastecpr.kernels._interface import Kernels

# The grids whose scratch memory a thread keeps during a solve.
_MOST_KEPT = 4


def _plain_forward(fields: Tensor, grid: Sequence[int]) -> Tensor:
    transform = torch.fft.fftn if fields.is_complex() else torch.fft.rfftn
    spectra: Tensor = transform(fields, tuple(grid), norm="ortho")
    return spectra


def _plain_backward(
    spectra: Tensor, grid: Sequence[int], size: Sequence[int], is_real: bool
) -> Tensor:
    axes = tuple(range(-len(grid), 0))
    inside: tuple[Any, ...] = ..., *map(slice, size)
    if not is_real:
        fields: Tensor = torch.fft.ifftn(spectra, dim=axes, norm="ortho")
        return fields[inside]
    # Left to transpose a single field by itself, `irfftn` takes half as long again on a CPU.
    halves = torch.fft.ifftn(spectra, dim=axes[:-1], norm="ortho") if axes[:-1] else spectra.clone()
    halves, columns = halves[(*inside[:-1], slice(None))].contiguous(), grid[-1]
    if halves.device.type != "cpu":
        # Noise, or a pattern cut from a larger one, makes the self-conjugate columns complex. CPU
        # transforms ignore that part, as an adjoint must, but cuFFT leaves the result undefined.
        halves.imag[..., :: columns if columns % 2 else columns // 2].zero_()
    rows: Tensor = torch.fft.irfft(halves, n=columns, norm="ortho")
    return rows[..., inside[-1]]


class PlaneFFT(Carried):
    """For float32 or complex64 planes, and for one thread at a time."""

    def __init__(self, kernels: Kernels, grid: Sequence[int]) -> None:
        self.kernels, self.grid = kernels, tuple(grid)
        self.area = math.prod(grid)
        self._fused = kernels.fused_fourier(grid)

    def forward(self, planes: Tensor) -> Tensor:
        if self._fused is None:
            return _plain_forward(planes, self.grid)
        rows, columns = self.grid
        planes = planes[..., :rows, :columns]
        columns = columns if planes.is_complex() else columns // 2 + 1
        spectra = planes.new_empty(*planes.shape[:-2], rows, columns, dtype=torch.complex64)
        self._fused.forward(planes.contiguous().view(1, -1, *planes.shape[-2:]), None, spectra)
        return spectra

    def backward(self, spectra: Tensor, size: Sequence[int] = (), is_real: bool = False) -> Tensor:
        """As far as `size`, or else over the whole grid."""
        size = size or self.grid
        if self._fused is None:
            return _plain_backward(spectra, self.grid, size, is_real).contiguous()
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


def _fft_for(values: Tensor, grid: Sequence[int]) -> PlaneFFT | None:
    if len(grid) != 2 or (compiled := compiled_for(values)) is None:
        return None
    kept: dict[tuple[int, ...], PlaneFFT] = compiled.scratch
    kept[key] = fft = kept.pop(key := tuple(grid), None) or PlaneFFT(compiled.kernels, grid)
    if len(kept) > _MOST_KEPT:
        del kept[next(iter(kept))]
    return fft


def spectra_of(fields: Tensor, grid: Sequence[int]) -> Tensor:
    """For any precision, device and number of axes."""
    fft = _fft_for(fields, grid)
    return fft.forward(fields) if fft else _plain_forward(fields, grid)


def fields_of(
    spectra: Tensor, grid: Sequence[int], size: Sequence[int] = (), is_real: bool = False
) -> Tensor:
    """The way back, as far as `size` or else over the whole grid."""
    spectra = spectra.to(spectra.dtype.to_complex())
    if fft := _fft_for(spectra, grid):
        return fft.backward(spectra, size, is_real)
    return _plain_backward(spectra, grid, size or grid, is_real)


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
