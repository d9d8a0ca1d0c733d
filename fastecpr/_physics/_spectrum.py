"""Arithmetic on Fourier patterns whose zero frequency is at the corner."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._bounds import rescaled

# A row and a column on the detector.
Place = tuple[float, float]

_AXES = (-2, -1)
# Transfer functions and ring correlations have this many shells, up to half a cycle a pixel.
SHELLS = 32


def frequencies(side: int, like: Tensor) -> Tensor:
    """The signed whole frequency of each entry along an axis."""
    steps = torch.arange(side, dtype=like.real.dtype, device=like.device)
    return (steps + side // 2) % side - side // 2


def radii(pattern: Tensor) -> Tensor:
    """Each entry's distance from zero frequency, in cycles a pixel."""
    down, across = (frequencies(side, pattern) / side for side in pattern.shape[-2:])
    return torch.hypot(down[:, None], across)


def ramp(offset: Place, shape: Sequence[int], grid: Sequence[int], like: Tensor) -> Tensor:
    """The phases that move an image's pattern by `offset` pixels of a detector of size `grid`."""
    down, across = (
        torch.arange(side, dtype=like.real.dtype, device=like.device) * (2 * math.pi * by / full)
        for by, side, full in zip(offset, shape, grid, strict=True)
    )
    return torch.exp(1j * down)[:, None] * torch.exp(1j * across)


def blur(fields: Tensor, sd: float, unit: Sequence[float] = (1, 1)) -> Tensor:
    """Real fields, circularly, by a Gaussian whose SD is `sd` times `unit` pixels on each axis."""
    down, across = (
        torch.fft.fftfreq(side, dtype=fields.dtype, device=fields.device) * length
        for side, length in zip(fields.shape[-2:], unit, strict=True)
    )
    squares = down[:, None] ** 2 + across[: len(across) // 2 + 1] ** 2
    transfer = torch.exp(-2 * (math.pi * sd) ** 2 * squares)
    blurred: Tensor = torch.fft.irfft2(torch.fft.rfft2(fields) * transfer, s=fields.shape[-2:])
    return blurred


def resized(spectra: Tensor, size: Sequence[int]) -> Tensor:
    """The same frequencies on another grid: cut off, or padded with zeros."""
    for axis, side in zip(_AXES, size, strict=True):
        common = frequencies(min(side, spectra.shape[axis]), spectra).long()
        kept = spectra.index_select(axis, common % spectra.shape[axis])
        shape = list(spectra.shape)
        shape[axis] = side
        spectra = spectra.new_zeros(shape).index_copy_(axis, common % side, kept)
    return spectra


def resampled(fields: Tensor, size: Sequence[int]) -> Tensor:
    """Periodic fields in other pixels, with the same energy and the same top left corner."""
    if tuple(fields.shape[-2:]) == tuple(size):
        return fields
    spectra = resized(torch.fft.fft2(fields, norm="ortho"), size)
    # The middle of the first pixel moves, since its corner does not.
    down, across = (
        frequencies(new, spectra) * (math.pi * (1 / new - 1 / old))
        for old, new in zip(fields.shape[-2:], size, strict=True)
    )
    moved: Tensor = torch.fft.ifft2(
        spectra * torch.exp(1j * (down[:, None] + across)), norm="ortho"
    )
    return moved if fields.is_complex() else moved.real


def interpolated(images: Tensor, size: Sequence[int], smooth: bool = False) -> Tensor:
    """Real or complex images (count, planes, H, W) in other pixels; `smooth` if they are fewer."""
    if images.is_complex():
        parts = (interpolated(part, size, smooth) for part in (images.real, images.imag))
        return torch.complex(*parts)
    other: Tensor = functional.interpolate(images, tuple(size), mode="bicubic", antialias=smooth)
    return other


def central_readings(y: Tensor, full: Sequence[int], part: Sequence[int]) -> Tensor:
    """Patterns (count, rows, columns), or halves of them, as a smaller detector would have them.

    They are their middles, corrected for the blur of the image's larger pixels.
    """
    if tuple(full) == tuple(part):
        return y
    rows, columns = (frequencies(side, y) for side in part)
    if y.shape[-1] < full[1]:
        columns = columns[: part[1] // 2 + 1].abs()
    down, across = (
        torch.sinc(k / whole) / torch.sinc(k / side) * math.sqrt(side / whole)
        for k, whole, side in zip((rows, columns), full, part, strict=True)
    )
    return rescaled(rescaled(y[:, rows.long()][:, :, columns.long()], down[:, None]), across)


def real_rows(halves: Tensor, columns: int) -> Tensor:
    """The unitary real inverse along the last axis. It may overwrite `halves`."""
    if halves.device.type != "cpu":
        # Noise, or a pattern cut from a larger one, makes the self-conjugate columns complex. CPU
        # transforms ignore that part, as an adjoint must, but cuFFT leaves the result undefined.
        halves.imag[..., :: columns if columns % 2 else columns // 2].zero_()
    rows: Tensor = torch.fft.irfft(halves, n=columns, norm="ortho")
    return rows


def opposite(pattern: Tensor) -> Tensor:
    """The value at -k, for each k."""
    return pattern.flip(_AXES).roll((1, 1), _AXES)


def merge_pair(first: Tensor, second: Tensor, power: int) -> Tensor:
    """The one amplitude that, seen twice, says as much as two readings of the same |z|."""
    merged: Tensor = ((first**power + second**power) / 2) ** (1 / power)
    return merged


def merge_opposites(y: Tensor, power: int, half: bool = True) -> tuple[Tensor, Tensor]:
    """A real image's pattern made symmetric, or half of it, and where it holds two readings."""
    columns = y.shape[-1] // 2 + 1 if half else None
    here = y[..., :columns]
    there = opposite(y)[..., :columns]
    paired = torch.minimum(here, there) >= 0
    # A reading says more than a lower bound, and a bound, which is more negative, more than a gap.
    either = torch.maximum(here, there)
    either = torch.where(either >= 0, either, torch.minimum(here, there))
    return torch.where(paired, merge_pair(here, there, power), either), paired


def convolve(first: Tensor, second: Tensor) -> Tensor:
    """The circular convolutions of two real stacks (count, rows, columns), summed."""
    product = torch.fft.rfft2(first) * torch.fft.rfft2(second)
    result: Tensor = torch.fft.irfft2(product, s=first.shape[-2:]).sum(0)
    return result


def neighbour_correlation(values: Tensor) -> float:
    """Near 0 for noise, and positive for speckle, which is wider than a pixel."""
    across = (values[..., 1:] * values[..., :-1]).mean()
    down = (values[..., 1:, :] * values[..., :-1, :]).mean()
    return float(torch.maximum(across, down) / values.square().mean().clamp(min=1e-30))


def quick_side(least: float) -> int:
    """The next even side whose FFT is quick."""
    powers = (factor << power for factor in (4, 5, 6, 7) for power in range(1, 24))
    return min(side for side in powers if side >= least)


def fused_side(least: float) -> int:
    """The next side that the fused FFTs have."""
    return min(
        odd << power for odd in (1, 3, 5, 7) for power in range(4, 24) if odd << power >= least
    )


def shift_ramps(shifts: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The two factors, (n, 1, h, 1) and (n, 1, 1, w), of spectra moved by (n, 2) pixels."""
    down, across = (
        torch.exp(
            -2j * math.pi * by[:, None] * torch.fft.fftfreq(side, dtype=by.dtype, device=by.device)
        )
        for by, side in zip(shifts.T, shape, strict=True)
    )
    return down[:, None, :, None], across[:, None, None]
