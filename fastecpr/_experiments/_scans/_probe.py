"""A scan's probe: its modes, and its defocus."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._experiments._scans._coverage import typical
from fastecpr._physics._spectrum import radii

# A new mode begins with this share of the power.
_NEW_MODE = 0.12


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


def bend_phases(bend: Tensor, like: Tensor) -> Tensor:
    """-f' bend f, which a defocus and an astigmatism add to the phase of a probe's spectrum."""
    cycles = _cycles(like)
    return -torch.einsum("ab,ahw,bhw->hw", bend.to(cycles), cycles, cycles)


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
