"""A scan's probe: a first guess, its modes, and the light that it lays on the object."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._physics._propagators import Propagator
from fastecpr._physics._spectrum import blur, quick_side, radii

# A new mode begins with this share of the power.
_NEW_MODE = 0.12
# Changes that leave the probe's own pattern as it is are multiplied by _HIDDEN_GAIN over the share
# of the light that the object scatters. That share is taken to be at least _LEAST_SCATTERED.
_HIDDEN_GAIN, _LEAST_SCATTERED = 4.0, 0.08


class Coverage:
    """Sums over a scan's windows, as convolutions with the map of their corners."""

    def __init__(self, corners: Tensor, shape: Sequence[int]) -> None:
        self._shape = tuple(shape)
        self._grid = [quick_side(side) for side in shape]
        places = (corners[:, 0] * self._grid[1] + corners[:, 1]).cpu()
        counts = places.bincount(minlength=self._grid[0] * self._grid[1]).view(self._grid)
        self._spectrum = torch.fft.rfft2(counts.to(corners.device, torch.float32))

    def light(self, probes: Tensor) -> Tensor:
        """The diagonal of A^H A."""
        spectrum = torch.fft.rfft2(power(probes).sum(0), s=self._grid) * self._spectrum
        light: Tensor = torch.fft.irfft2(spectrum, s=self._grid)
        return light[: self._shape[0], : self._shape[1]].clamp(min=0)

    def object_power(self, image: Tensor, window: Sequence[int]) -> Tensor:
        """The same for the probe: the sum of |image|^2 over the windows."""
        spectrum = torch.fft.rfft2(power(image), s=self._grid) * self._spectrum.conj()
        total: Tensor = torch.fft.irfft2(spectrum, s=self._grid)
        return total[: window[0], : window[1]].clamp(min=0)


def typical(light: Tensor) -> Tensor:
    """The level at which the usual photon falls."""
    return light.square().sum() / light.sum().clamp(min=1e-30)


def orthogonal(probes: Tensor) -> Tensor:
    """The same incoherent sum as orthogonal modes, the strongest first."""
    rows = probes.flatten(1)
    mixing = torch.linalg.eigh((rows @ rows.mH).nan_to_num().cpu()).eigenvectors.flip(1).to(rows)
    return torch.matmul(mixing.mH, rows).view_as(probes)


def with_new_modes(probes: Tensor, count: int) -> Tensor:
    """So many more, as partial coherence and jitter give them: the first one's slopes, in turn."""
    down, across = (torch.fft.fftfreq(side, device=probes.device) for side in probes.shape[1:])
    spectrum = torch.fft.fft2(probes[0])
    total = power(probes).sum()
    modes = list(probes)
    for number in range(len(probes), len(probes) + count):
        # The orders (1, 0), (0, 1), (2, 0), (1, 1) and so on.
        degree = int(((8 * number + 1) ** 0.5 - 1) / 2)
        second = number - degree * (degree + 1) // 2
        new = torch.fft.ifft2(spectrum * down[:, None] ** (degree - second) * across**second)
        for mode in modes:
            new = new - mode * (mode.conj() * new).sum() / power(mode).sum().clamp(min=1e-30)
        modes.append(new * (_NEW_MODE * total / power(new).sum().clamp(min=1e-30)).sqrt())
    grown = torch.stack(modes)
    return grown * (total / power(grown).sum()).sqrt()


def denoised(probes: Tensor, variance: Tensor) -> Tensor:
    """By Wiener's rule for each mode's local power, so that its dark parts do not fit the noise."""
    local = blur(power(probes), min(probes.shape[1:]) / 40).clamp(min=0)
    kept = probes * (local / (local + variance + 1e-30))
    return kept * (power(probes).sum() / power(kept).sum()).sqrt()


def preconditioned(
    change: Tensor, probes: Tensor, propagator: Propagator, scattered: Tensor
) -> Tensor:
    """A correction of the probes, made larger in all that leaves their own pattern as it is.

    That part, such as a defocus, shows only in the share of the light that the object scatters.
    """
    pull, own = propagator.forward(torch.stack([change, probes]))
    pattern = power(own).sum(0)
    hidden = pull - own * ((pull * own.conj()).real.sum(0) / (pattern + 1e-30))
    share = scattered.clamp(min=_LEAST_SCATTERED)
    # Where the probe's own pattern is dark, the scattered light is all there is.
    haze = share * typical(pattern) / 4
    gain = (_HIDDEN_GAIN / (share + haze / (haze + pattern))).clamp(min=1)
    return propagator.inverse(pull + (gain - 1) * hidden)


def bend_across_window(probes: Tensor) -> Tensor:
    """The bend that spreads their focus over the whole window."""
    pattern = power(torch.fft.fft2(probes)).sum(0)
    # A disc's radius is the root of twice its mean square. The weights keep a halo from counting.
    weights = pattern * (pattern > 0.03 * typical(pattern))
    radius = float(2 * (weights * radii(pattern).square()).sum() / weights.sum()) ** 0.5
    side = min(pattern.shape)
    bend = torch.pi * side / (2 * max(radius, 1 / side))
    return bend * torch.eye(2, dtype=torch.float64, device="cpu")


def _cycles(like: Tensor) -> Tensor:
    """(2, h, w): the frequencies of a window, in cycles a pixel."""
    axes = (
        torch.fft.fftfreq(n, dtype=like.real.dtype, device=like.device) for n in like.shape[-2:]
    )
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def bent(probes: Tensor, bend: Tensor) -> Tensor:
    """With spectra times exp(-i f' bend f): a defocus, and an astigmatism."""
    cycles = _cycles(probes)
    phase = torch.einsum("ab,ahw,bhw->hw", bend.to(cycles), cycles, cycles)
    return torch.fft.ifft2(torch.fft.fft2(probes) * torch.exp(-1j * phase))  # type: ignore[no-any-return]


def bend_of(probes: Tensor) -> Tensor:
    """That of the first mode: light of frequency f falls at bend f / pi from the middle."""
    probe = probes[0].cpu().to(torch.complex128)
    cycles = _cycles(probe)
    places = torch.fft.fftshift(cycles, (1, 2)) * cycles.new_tensor(probe.shape).view(2, 1, 1)
    spectrum = torch.fft.fft2(probe)
    weights = power(spectrum)
    cycles -= (cycles * weights).sum((1, 2), keepdim=True) / weights.sum()
    mixed = (torch.fft.fft2(places * probe) * spectrum.conj()).real.flatten(1) @ cycles.flatten(1).T
    bend = torch.pi * mixed @ torch.linalg.pinv((cycles * weights).flatten(1) @ cycles.flatten(1).T)
    return cast(Tensor, (bend + bend.T) / 2)


def is_in_corners(probes: Tensor) -> bool:
    """Whether its light lies about index (0, 0), as an FFT leaves it."""
    lines = (power(probes).sum((0, 2 - axis)) for axis in (0, 1))
    return all(torch.fft.fft(line)[1].real > 0.2 * line.sum() for line in lines)
