"""Denoise volumes by their slices."""

from __future__ import annotations

import collections

import torch
from torch import Tensor

from fastecpr.denoisers._contract import BoundDenoiser, Denoiser


def bind_any(
    denoiser: Denoiser, noisy: Tensor, sigma: Tensor, threads: int, stream: int | None
) -> BoundDenoiser:
    """As its `bind`, for planes or volumes. Each call slices a volume along the next axis."""
    if noisy.ndim == 4:
        return denoiser.bind(noisy, sigma, threads, stream)
    output = torch.zeros_like(noisy)
    ways, bound = [], {}
    for axis in range(2, noisy.ndim):
        given, made = (volumes.movedim(axis, 1) for volumes in (noisy, output))
        if given.shape not in bound:
            slices, levels = noisy.new_zeros(given.shape), sigma.new_ones(given.shape[:2])
            inner = denoiser.bind(slices.flatten(0, 1), levels.flatten(), threads, stream)
            bound[given.shape] = slices, levels, inner
        ways.append((given, made, *bound[given.shape]))
    turns = collections.deque(ways)

    def run() -> None:
        given, made, slices, levels, inner = turns[0]
        turns.rotate(-1)
        slices.copy_(given)
        levels.copy_(sigma[:, None])
        inner.run()
        made.copy_(inner.output.view_as(slices))

    def rewind() -> None:
        turns.clear()
        turns.extend(ways)

    return BoundDenoiser(run, output, capturable=False, rewind=rewind)
