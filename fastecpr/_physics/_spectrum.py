"""Arithmetic on Fourier patterns whose zero frequency is at the corner."""

from __future__ import annotations

import torch
from torch import Tensor

# A row and a column on the detector.
Place = tuple[float, float]

_AXES = (-2, -1)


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
    return torch.where(paired, merge_pair(here, there, power), torch.maximum(here, there)), paired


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


def align_real(image: Tensor, target: Tensor) -> Tensor:
    """The half turn and circular shift of `image` (channels, H, W) that is nearest `target`."""
    candidates = torch.stack([image, image.flip(_AXES)])
    # Without the means, whose product is the same for every shift and would swamp float32.
    spectra, aim = (torch.fft.rfft2(x - x.mean(_AXES, True)) for x in (candidates, target))
    correlation = torch.fft.irfft2((aim * spectra.conj()).sum(1), s=image.shape[-2:])
    turn, place = divmod(int(correlation.argmax()), correlation[0].numel())
    return candidates[turn].roll(divmod(place, image.shape[-1]), _AXES)
