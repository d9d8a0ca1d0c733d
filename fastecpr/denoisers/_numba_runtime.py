"""Run the networks whose layers we know on the compiled CPU convolutions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr.denoisers._dncnn import DnCNN
from fastecpr.denoisers._network import KNEE, MARGIN, MAX_INPUT, SLOPE, SMALLEST_SCALE, STRIDE, UNet
from fastecpr.kernels._convolutions._ends import add_shuffled, pad_and_scale
from fastecpr.kernels._convolutions._plan import Plan


def _bind_unet(network: UNet, plan: Plan, noisy: Tensor, sigma: Tensor, output: Tensor) -> Any:
    rows, columns = (math.ceil(side / STRIDE) * STRIDE for side in noisy.shape[-2:])
    inputs = plan.features(rows + 2 * MARGIN, columns + 2 * MARGIN, 2 * network.channels, True)
    sizes = [(rows >> level, columns >> level) for level in (1, 2, 3)]
    levels = [
        [plan.features(*size, width) for _ in range(2)]
        for size, width in zip(sizes, network.widths, strict=True)
    ]

    def blocks(level: int, residuals: Any) -> None:
        stream, hidden = levels[level]
        for block in residuals:
            plan.convolve(stream, hidden, block.first.weight, block.first.bias, slope=SLOPE)
            plan.convolve(hidden, stream, block.second.weight, block.second.bias, adds=True)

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

    program = plan.finish()
    image = noisy.numpy()
    sigmas = sigma.numpy()
    padded = inputs.numpy()
    correction = last.numpy()
    denoised = output.numpy()
    constants = tuple(map(np.float32, (KNEE, MAX_INPUT, SMALLEST_SCALE)))

    def run() -> None:
        pad_and_scale(image, sigmas, constants, MARGIN, padded)
        program()
        add_shuffled(image, sigmas, correction, denoised)

    return run


def _bind_dncnn(network: DnCNN, plan: Plan, noisy: Tensor, output: Tensor) -> Any:
    size = noisy.shape[-2:]
    inputs = source = plan.features(size[0], size[1], network.channels, packed=True)
    buffers: dict[tuple[int, int], Tensor] = {}
    for index, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        if (key := (index % 2, len(weight))) not in buffers:
            buffers[key] = plan.features(size[0], size[1], len(weight))
        plan.convolve(source, buffers[key], weight, bias, slope=index + 1 == len(network.weights))
        source = buffers[key]
    program = plan.finish()
    noise = source[..., : network.channels].permute(0, 3, 1, 2)

    def run() -> None:
        inputs.permute(0, 3, 1, 2).copy_(noisy)
        program()
        torch.sub(noisy, noise, out=output)

    return run


def bind(
    network: UNet | DnCNN, noisy: Tensor, sigma: Tensor, output: Tensor, threads: int
) -> Callable[[], None]:
    """A function that runs the network on these tensors."""
    plan = Plan(len(noisy), threads)
    run: Callable[[], None] = (
        _bind_unet(network, plan, noisy, sigma, output)
        if isinstance(network, UNet)
        else _bind_dncnn(network, plan, noisy, output)
    )
    return run
