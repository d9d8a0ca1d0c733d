"""Arithmetic on Fourier patterns whose zero frequency is at the corner."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import rescaled
from fastecpr._physics._fft import fields_of, spectra_of

# A place on the detector: a row and a column, after the frame if the pattern is a volume.
Place = tuple[float, ...]
# Transfer functions and ring correlations have this many shells, up to half a cycle a pixel.
SHELLS = 32
# So many readings are blurred at a time, which bounds the memory of a volume's.
_AT_ONCE = 1 << 18
# In SDs. Beyond that, a Gaussian is under 4e-6 of its peak.
_REACH = 5


def last_axes(count: int) -> tuple[int, ...]:
    """Their numbers, from the end."""
    return tuple(range(-count, 0))


def corner(size: Sequence[int]) -> tuple[Any, ...]:
    """The index of that much of an array's last axes."""
    return ..., *map(slice, size)


def padded_to(images: Tensor, size: Sequence[int]) -> Tensor:
    """In the corner of a larger grid of zeros."""
    sides = zip(reversed(size), reversed(images.shape), strict=False)
    return functional.pad(images, [each for new, old in sides for each in (0, new - old)])


def crossed(lines: Iterable[Tensor]) -> list[Tensor]:
    """One line for each of the last axes, as views that broadcast to the whole grid."""
    each = list(lines)
    return [line.view(-1, *[1] * (len(each) - 1 - axis)) for axis, line in enumerate(each)]


def outer_sum(lines: Iterable[Tensor]) -> Tensor:
    """The grid whose entries are the sums of one entry of each line."""
    return functools.reduce(torch.add, crossed(lines))


def outer_product(lines: Iterable[Tensor]) -> Tensor:
    """The same for products."""
    return functools.reduce(torch.mul, crossed(lines))


def frequencies(side: int, like: Tensor) -> Tensor:
    """The signed whole frequency of each entry along an axis."""
    steps: Tensor = torch.fft.fftfreq(side, 1 / side, dtype=like.real.dtype, device=like.device)
    return steps.round_()


def radii(pattern: Tensor, axes: int = 2) -> Tensor:
    """Each entry's distance from zero frequency, in cycles a pixel."""
    lines = ((frequencies(side, pattern) / side).square() for side in pattern.shape[-axes:])
    return outer_sum(lines).sqrt_()


def ramp(offset: Place, shape: Sequence[int], grid: Sequence[int], like: Tensor) -> Tensor:
    """The phases that move an image's pattern by `offset` pixels of a detector of size `grid`."""
    angles = (
        torch.arange(side, dtype=like.real.dtype, device=like.device) * (2 * math.pi * by / full)
        for by, side, full in zip(offset, shape, grid, strict=True)
    )
    return outer_product(torch.exp(1j * each) for each in angles)


def blur_transfer(
    size: Sequence[int], sd: float, like: Tensor, unit: Sequence[float] = (1, 1)
) -> Tensor:
    """The half spectrum of a Gaussian whose SD is `sd` times `unit` pixels on each axis."""
    *lines, last = (
        frequencies(side, like).square_().mul_(-2 * (math.pi * sd * length / side) ** 2).exp_()
        for side, length in zip(size, unit, strict=True)
    )
    return outer_product([*lines, last[: size[-1] // 2 + 1]])


def blur(fields: Tensor, sd: float, unit: Sequence[float] = (1, 1)) -> Tensor:
    """Real fields, circularly, by that Gaussian."""
    size = fields.shape[-len(unit) :]
    spectra = spectra_of(fields, size).mul_(blur_transfer(size, sd, fields, unit))
    return fields_of(spectra, size, is_real=True)


def resized(spectra: Tensor, size: Sequence[int]) -> Tensor:
    """The same frequencies on another grid: cut off, or padded with zeros."""
    for axis, side in zip(last_axes(len(size)), size, strict=True):
        common, shape = min(side, before := spectra.shape[axis]), list(spectra.shape)
        shape[axis] = side - common
        positive = spectra.narrow(axis, 0, common - common // 2)
        negative = spectra.narrow(axis, before - common // 2, common // 2)
        spectra = torch.cat([positive, spectra.new_zeros(shape), negative], axis)
    return spectra


def resampled(fields: Tensor, size: Sequence[int]) -> Tensor:
    """Periodic fields in other pixels, with the same energy and the same top left corner."""
    if tuple(before := fields.shape[-len(size) :]) == tuple(size):
        return fields
    spectra = spectra_of(fields.to(fields.dtype.to_complex()), before)
    # The middle of the first pixel moves, since its corner does not.
    common = list(map(min, before, size))
    moves = outer_product(
        torch.exp(1j * frequencies(side, spectra) * (math.pi * (1 / new - 1 / old)))
        for old, new, side in zip(before, size, common, strict=True)
    )
    moved = fields_of(resized(resized(spectra, common) * moves, size), size)
    return moved if fields.is_complex() else moved.real


def interpolated(images: Tensor, size: Sequence[int], smooth: bool = False) -> Tensor:
    """Real or complex images (count, planes, ...) in other pixels; `smooth` if they are fewer."""
    if images.is_complex():
        parts = (interpolated(part, size, smooth) for part in (images.real, images.imag))
        return torch.complex(*parts)
    mode = {"mode": "bicubic", "antialias": smooth} if len(size) == 2 else {"mode": "trilinear"}
    other: Tensor = functional.interpolate(images, tuple(size), **mode)
    return other


def stretched(values: Tensor, size: Sequence[int]) -> Tensor:
    """One real plane or volume on another grid, by linear interpolation."""
    mode = "bilinear" if len(size) == 2 else "trilinear"
    return functional.interpolate(values[None, None], tuple(size), mode=mode)[0, 0]


def pooled(values: Tensor, size: Sequence[int]) -> Tensor:
    """The greatest of `values` (count, planes, ...) within each cell of a grid of that size."""
    pool = functional.adaptive_max_pool2d if len(size) == 2 else functional.adaptive_max_pool3d
    greatest: Tensor = pool(values, tuple(size))
    return greatest


def combined_along(values: Tensor, axis: int, places: Tensor, weights: Tensor) -> Tensor:
    """Entry n along the axis becomes the sum of those at `places[n]`, times `weights[n]`."""
    lines = values.movedim(axis, 0)
    # A matrix is transposed several times faster than a stack of them.
    matrix = lines.flatten(1).contiguous()
    sums = functional.embedding_bag(places, matrix, mode="sum", per_sample_weights=weights)
    return sums.view(-1, *lines.shape[1:]).movedim(0, axis)


def box_sums(values: Tensor, reach: int, axes: int) -> Tensor:
    """The circular sums over boxes that reach so far from each entry."""
    for axis in last_axes(axes):
        steps = (step for step in range(-reach, reach + 1) if step)
        values = sum((values.roll(step, axis) for step in steps), values)
    return values


def central_readings(y: Tensor, full: Sequence[int], part: Sequence[int]) -> Tensor:
    """Patterns (count, ...), or halves of them, as a smaller detector would have them.

    They are their middles, corrected for the blur of the image's larger pixels.
    """
    if tuple(full) == tuple(part):
        return y
    kept = [frequencies(side, y) for side in part]
    if y.shape[-1] < full[-1]:
        kept[-1] = kept[-1][: part[-1] // 2 + 1].abs()
    gains = outer_product(
        torch.sinc(k / whole) / torch.sinc(k / side) * math.sqrt(side / whole)
        for k, whole, side in zip(kept, full, part, strict=True)
    )
    index: tuple[Any, ...] = ..., *crossed(k.long() for k in kept)
    return rescaled(y[index], gains)


def opposite(pattern: Tensor, axes: int = 2) -> Tensor:
    """The value at -k, for each k."""
    return pattern.flip(last_axes(axes)).roll((1,) * axes, last_axes(axes))


def merge_pair(first: Tensor, second: Tensor, power: int) -> Tensor:
    """The one amplitude that, seen twice, says as much as two readings of the same |z|."""
    merged: Tensor = ((first**power + second**power) / 2) ** (1 / power)
    return merged


def merge_opposites(y: Tensor, power: int, half: bool = True) -> tuple[Tensor, Tensor]:
    """Real images' patterns (count, ...) made symmetric, or halves, and where they hold two."""
    columns = y.shape[-1] // 2 + 1 if half else None
    here = y[..., :columns]
    there = opposite(y, y.ndim - 1)[..., :columns]
    paired = torch.minimum(here, there) >= 0
    # A reading says more than a lower bound, and a bound, which is more negative, more than a gap.
    either = torch.maximum(here, there)
    either = torch.where(either >= 0, either, torch.minimum(here, there))
    return torch.where(paired, merge_pair(here, there, power), either), paired


def convolve(first: Tensor, second: Tensor) -> Tensor:
    """The circular convolutions of two real stacks (count, ...), summed."""
    sides = first.shape[1:]
    product = spectra_of(first, sides) * spectra_of(second, sides)
    return fields_of(product.sum(0), sides, is_real=True) * math.sqrt(math.prod(sides))


def neighbour_correlation(values: Tensor) -> float:
    """Near 0 for noise, and positive for speckle, which is wider than a pixel."""
    across = (values[..., 1:] * values[..., :-1]).mean()
    down = (values[..., 1:, :] * values[..., :-1, :]).mean()
    return float(torch.maximum(across, down) / values.square().mean().clamp(min=1e-30))


@functools.lru_cache(maxsize=256)
def quick_side(least: float) -> int:
    """The next even side whose FFT is quick."""
    powers = (factor << power for factor in (4, 5, 6, 7) for power in range(1, 24))
    return min(side for side in powers if side >= least)


@functools.lru_cache(maxsize=256)
def fused_side(least: float) -> int:
    """The next quick side that also fills the kernels' vectors."""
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


def _smeared_lines(lines: Tensor, sd: float, by_pixels: bool) -> Tensor:
    """In a single-precision FFT, the peak's rounding would swamp the faint fringes."""
    if sd < 1 and not by_pixels:
        # So narrow a Gaussian is not the same once it is sampled.
        return blur(lines.to(torch.float64, memory_format=torch.contiguous_format), sd, (1,))
    side, reach = lines.shape[-1], math.ceil(_REACH * sd)
    steps = torch.arange(-reach, reach + 1, device=lines.device)
    places = (torch.arange(side, device=lines.device)[:, None] + steps) % side
    squares, width = steps.to(lines.dtype).square(), max(sd, 0.5)
    for _ in range(_REACH if sd < 1 else 0):
        # The weights' variance is to be sd^2. A small one goes as exp(-1 / (2 width^2)).
        variance = float((-0.5 * squares / width**2).softmax(0) @ squares)
        width = (width**-2 + 2 * math.log(variance / sd**2) * min(1, 0.5 / width**2)) ** -0.5
    weights = (-0.5 * squares / width**2).softmax(0)
    return combined_along(lines, -1, places, weights.repeat(side, 1))


def smeared(intensity: Tensor, sds: Sequence[float], by_pixels: bool = False) -> Tensor:
    """Blur by `sds` pixels along the last axes: a smooth pattern, or else a camera's pixels."""
    result = intensity.clone()
    for axis, sd in zip(last_axes(len(sds)), sds, strict=True):
        lines = result.movedim(axis, -1)
        count = max(_AT_ONCE * lines.shape[-2] // lines.numel(), 1)
        for some in lines.split(count, -2) if sd else ():
            some.copy_(_smeared_lines(some, sd, by_pixels))
    return result.clamp_(min=0)


def smear_slopes(intensity: Tensor, axes: int) -> Iterator[Tensor]:
    """Its slope in the variance of a further blur along each axis: half its curvature."""
    for axis in last_axes(axes):
        yield (intensity.roll(1, axis) + intensity.roll(-1, axis)).div_(2).sub_(intensity)
