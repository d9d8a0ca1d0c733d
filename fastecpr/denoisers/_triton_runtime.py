"""Run the networks whose layers we know on the Triton convolutions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._base._recording import Step
from fastecpr.denoisers._layers import plan_correction, plan_inputs
from fastecpr.denoisers._network import (
    COMPLEX_CHANNELS,
    KNEE,
    MARGIN,
    MAX_INPUT,
    PHASE_BLUR,
    PHASE_FLOOR,
    SMALLEST_SCALE,
    Network,
    PolarNet,
)
from fastecpr.kernels._gpu import _convolutions as programs
from fastecpr.kernels._gpu._convolutions import Plan, from_corner


def _plan(
    network: Network, plan: Plan, noisy: Tensor, peaks: Tensor, sigma: Tensor, output: Tensor
) -> None:
    frames, planes, *size = noisy.shape
    inputs = plan_inputs(plan, noisy, planes)
    rows, columns = inputs.shape[1:3]
    sizes = *size, rows, columns, MARGIN
    given = noisy, peaks, sigma, inputs, *sizes, MAX_INPUT, SMALLEST_SCALE, float(KNEE)
    if planes != COMPLEX_CHANNELS:
        plan.for_pixels(programs.pad_and_scale, (frames, rows, columns), *given, planes)
    else:
        # A PolarNet takes the local phase from its pilot's image, and a U-Net from a blurred one.
        smooth, taps = noisy, noisy.new_tensor(PHASE_BLUR)
        if isinstance(network, PolarNet):
            smooth, taps = torch.zeros_like(noisy), noisy.new_ones(1)
            _plan(network.pilot, plan, noisy, peaks, sigma, smooth)
        guide = noisy.new_zeros(frames * planes, rows + 2, columns + 2)
        blurring = smooth, taps, guide, *size, *guide.shape[1:], MARGIN + 1, len(taps)
        plan.for_pixels(programs.blur, guide.shape, *blurring)
        guiding = guide, PHASE_FLOOR, int(smooth is noisy)
        plan.for_pixels(programs.in_local_phase, (frames, rows, columns), *given, *guiding)
    if isinstance(network, PolarNet):
        first, second = (plan_correction(n, plan, inputs) for n in (network.modulus, network.phase))
    else:
        first = plan_correction(network, plan, inputs)
        second = first[..., 4:]
    tensors = noisy, sigma, inputs, from_corner(first), from_corner(second), output
    layout = *sizes, *first.stride()[:3], planes
    plan.for_pixels(programs.add_correction, (frames, *size), *tensors, *layout)


def bind(network: Network, noisy: Tensor, sigma: Tensor, output: Tensor) -> Step:
    """Return a function that runs the network on these tensors."""
    plan, peaks = Plan(noisy), torch.zeros_like(sigma)
    _plan(network, plan, noisy, peaks, sigma, output)

    def run() -> None:
        torch.linalg.vector_norm(noisy, math.inf, (1, 2, 3), out=peaks)
        plan.run()

    return run
