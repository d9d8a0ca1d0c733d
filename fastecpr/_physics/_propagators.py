"""What carries a lit field to the detector: the Fourier transform, or the angular spectrum."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._physics._optics import Optics
from fastecpr.kernels._formulas import conjugate_product, product
from fastecpr.kernels._interface import Fourier, Kernels


class Propagator:
    """Carries lit fields (frames, channels, codes, *grid) to the detector, at any fixed scale."""

    # The shape of a field, in whose top left corner the image lies.
    grid: tuple[int, ...]
    # How many fields at the detector each lit one gives.
    fan_out: int
    # `backward(forward(fields))` is this multiple of `fields`.
    power: float

    def forward(self, fields: Tensor) -> Tensor:
        raise NotImplementedError

    def backward(self, z: Tensor) -> Tensor:
        """The adjoint, for z (frames, channels, codes * fan_out, *grid)."""
        raise NotImplementedError

    def inverse(self, z: Tensor) -> Tensor:
        """The fields that `forward` turns into z."""
        return self.backward(z) / self.power

    def fused(self, kernels: Kernels) -> Fourier | None:
        """The same with the illumination, in one kernel, if there is one."""
        return None


class FarField(Propagator):
    """The Fourier transform, unscaled, which saves each FFT a pass."""

    fan_out = 1

    def __init__(self, grid: tuple[int, ...]) -> None:
        self.grid = grid
        self.power = float(math.prod(grid))

    def forward(self, fields: Tensor) -> Tensor:
        z: Tensor = torch.fft.fftn(fields, self.grid)
        return z

    def backward(self, z: Tensor) -> Tensor:
        fields: Tensor = torch.fft.ifftn(z, self.grid, norm="forward")
        return fields

    def fused(self, kernels: Kernels) -> Fourier | None:
        return kernels.fused_fourier(self.grid)


def transfer_functions(
    optics: Optics, grid: Sequence[int], shifts: Tensor | None = None, exact: bool = False
) -> Tensor:
    """The band-limited angular spectrum (Matsushima and Shimobaba 2009), (planes, *grid).

    They are on the CPU, and in double precision if `exact`.
    They are 0 for evanescent waves, and for those that go sideways by more than half the grid,
    where the phase is too steep for its samples. Plane k is also moved by shifts[k] pixels.
    """
    cycles = [torch.fft.fftfreq(side, dtype=torch.float64, device="cpu") for side in grid]
    down, across = (each / length for each, length in zip(cycles, optics.aspect, strict=True))
    squares = down[:, None].square() + across.square()
    cosine = (1 - optics.tilt**2 * squares).clamp_(min=0).sqrt_()
    # sqrt(1 / wavelength^2 - f^2) - 1 / wavelength, written so that no digits cancel.
    path = squares.div_(1 + cosine)
    sideways = [
        2 * each.abs() / (length * side)
        for each, length, side in zip((down, across), optics.aspect, grid, strict=True)
    ]
    steepness = torch.maximum(sideways[0][:, None], sideways[1]).div_(cosine)
    real = torch.float64 if exact else torch.float32
    transfers: Tensor = path.new_empty(len(optics.fresnel_numbers), *grid, dtype=real.to_complex())
    for plane, number in enumerate(optics.fresnel_numbers):
        turns = path / number
        if shifts is not None:
            turns += cycles[0][:, None] * shifts[plane, 0] + cycles[1] * shifts[plane, 1]
        angle = turns.frac_().to(real).mul_(-2 * math.pi)
        passes = steepness <= abs(number)
        transfers[plane] = torch.complex(angle.cos().mul_(passes), angle.sin_().mul_(passes))
    return transfers


class AngularSpectrum(Propagator):
    """To the planes of `transfers` (frames, 1, planes, *grid), which may change."""

    def __init__(self, transfers: Tensor) -> None:
        self.transfers = transfers
        self.grid = tuple(transfers.shape[-2:])
        self.fan_out = transfers.shape[-3]
        # No transform is scaled, which saves each a pass.
        self.power = self.fan_out * float(math.prod(self.grid)) ** 2

    def forward(self, fields: Tensor) -> Tensor:
        spectra = torch.fft.fft2(fields)
        spectra = spectra.mul_(self.transfers) if self.fan_out == 1 else spectra * self.transfers
        z: Tensor = torch.fft.ifft2(spectra, norm="forward")
        return z

    def backward(self, z: Tensor) -> Tensor:
        spectra = torch.fft.fft2(z).mul_(self.transfers.conj())
        summed = spectra if self.fan_out == 1 else spectra.sum(-3, keepdim=True)
        fields: Tensor = torch.fft.ifft2(summed, norm="forward")
        return fields


class Filter:
    """Convolutions of fields (frames, planes, H, W) on a wider grid, on which nothing wraps."""

    def __init__(self, like: Tensor, grid: Sequence[int], kernels: Kernels) -> None:
        self._fused = kernels.fused_fourier(grid)
        self._grid, self._kernels = tuple(grid), kernels
        # Divided by the grid's area, since no FFT is scaled.
        self.transfers = like.new_zeros(*like.shape[:2], *grid)

    def __call__(self, fields: Tensor, out: Tensor, conjugate: bool = False) -> Tensor:
        """`fields` may have one plane for all."""
        if self._fused:
            self._fused.filter(fields, self.transfers, conjugate, out)
            return out
        multiply = conjugate_product if conjugate else product
        spectra = multiply(self._kernels, torch.fft.fft2(fields, s=self._grid), self.transfers)
        wide = torch.fft.ifft2(spectra, norm="forward")
        return out.copy_(wide[..., : out.shape[-2], : out.shape[-1]])
