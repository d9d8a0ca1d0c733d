"""The order of a U-Net's layers, for the plans that run them on a CPU and on a GPU."""

from __future__ import annotations

import math
from typing import Protocol

from torch import Tensor, nn

from fastecpr.denoisers._network import MARGIN, SLOPE, STRIDE, UNet


class Plan(Protocol):
    """A chain of convolutions between features (frames, H, W, channels)."""

    def features(self, height: int, width: int, channels: int, packed: bool = False) -> Tensor: ...

    def convolve(
        self,
        source: Tensor,
        target: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        *,
        stride: int = 1,
        slope: float = 1.0,
        adds: bool = False,
    ) -> None: ...

    def upsample(self, source: Tensor, target: Tensor, weight: Tensor, bias: Tensor) -> None: ...


def plan_inputs(plan: Plan, noisy: Tensor, channels: int) -> Tensor:
    """Return the buffer for a network's inputs: whole cells, with the head's margin around them."""
    rows, columns = (math.ceil(side / STRIDE) * STRIDE + 2 * MARGIN for side in noisy.shape[-2:])
    return plan.features(rows, columns, channels, packed=True)


def plan_correction(network: UNet, plan: Plan, inputs: Tensor) -> Tensor:
    """Add the network's convolutions, and return their output before its pixels are shuffled."""
    rows, columns = (side - 2 * MARGIN for side in inputs.shape[1:3])
    sizes = [(rows >> level, columns >> level) for level in (1, 2, 3)]
    levels = [
        [plan.features(*size, width) for _ in range(2)]
        for size, width in zip(sizes, network.widths, strict=True)
    ]

    def blocks(level: int, residuals: nn.Sequential) -> None:
        stream, hidden = levels[level]
        for block in residuals:
            first, second = block.children()
            plan.convolve(stream, hidden, *first.parameters(), slope=SLOPE)
            plan.convolve(hidden, stream, *second.parameters(), adds=True)

    source = inputs
    downs = network.head, network.down_middle, network.down_coarse
    for level, residuals in enumerate((network.encode_fine, network.encode_middle, network.bottom)):
        plan.convolve(source, levels[level][0], downs[level].weight, downs[level].bias, stride=2)
        blocks(level, residuals)
        source = levels[level][0]
    ups = (1, network.up_middle, network.decode_middle), (0, network.up_fine, network.decode_fine)
    for level, up, residuals in ups:
        plan.upsample(levels[level + 1][0], levels[level][0], *up.parameters())
        blocks(level, residuals)
    last = plan.features(*sizes[0], 4 * network.channels)
    plan.convolve(levels[0][0], last, *network.tail.parameters())
    return last
