"""Run the networks whose layers we know on the compiled CPU convolutions."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from fastecpr._base._recording import Step
from fastecpr.denoisers._dncnn import DnCNN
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
    UNet,
)
from fastecpr.kernels._convolutions._ends import (
    Scaling,
    add_shuffled,
    add_turned,
    in_local_phase,
    pad_and_scale,
)
from fastecpr.kernels._convolutions._plan import Plan, Workspace

_SCALING = Scaling(MAX_INPUT, SMALLEST_SCALE, KNEE, MARGIN)
# The networks that read one input take turns.
_workspaces = WeakTensorKeyDictionary()


def _layout(features: Tensor) -> tuple[int, ...]:
    """As the kernels at the ends take it."""
    return features.data_ptr(), *features.stride()[:2]


def _bind_real(network: UNet, plan: Plan, noisy: Tensor, sigma: Tensor, output: Tensor) -> Step:
    inputs = plan_inputs(plan, noisy, network.head.in_channels)
    correction = plan_correction(network, plan, inputs)
    program = plan.finish()
    frames, channels, *size = noisy.shape
    scratch = plan.buffer(channels, *inputs.shape[1:3])
    first = noisy, sigma, scratch, frames, *size, *inputs.shape[1:3], *_layout(inputs)
    last = noisy, sigma, output, *noisy.shape, *_layout(correction)

    def run() -> None:
        pad_and_scale(*first, channels=channels, scaling=_SCALING)
        program()
        add_shuffled(*last)

    return run


def _bind_complex(
    network: Network, plan: Plan, noisy: Tensor, guide: Tensor, sigma: Tensor, output: Tensor
) -> Step:
    """`guide` gives the local phase: as it is to a PolarNet, and blurred to a U-Net."""
    if isinstance(network, PolarNet):
        inputs = plan_inputs(plan, noisy, network.phase.head.in_channels)
        along, across = (plan_correction(n, plan, inputs) for n in (network.modulus, network.phase))
        taps: tuple[float, ...] = (1.0,)
    else:
        inputs = plan_inputs(plan, noisy, network.head.in_channels)
        along = plan_correction(network, plan, inputs)
        across = along[..., 4:]
        taps = PHASE_BLUR
    program = plan.finish()
    grid = inputs.shape[1:3]
    sizes = len(noisy), *noisy.shape[2:], *grid
    phasors = plan.buffer(*noisy.shape[:2], *grid)
    scratch = plan.buffer(4, *(side + len(taps) + 1 for side in grid))
    first = noisy, guide, sigma, scratch, phasors, *sizes, *_layout(inputs)
    last = noisy, sigma, phasors, output, *sizes, MARGIN, across.data_ptr(), *_layout(along)
    central = isinstance(network, UNet)

    def run() -> None:
        in_local_phase(*first, scaling=_SCALING, taps=taps, floor=PHASE_FLOOR, central=central)
        program()
        add_turned(*last)

    return run


def _bind_dncnn(network: DnCNN, plan: Plan, noisy: Tensor, output: Tensor) -> Step:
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
    network: Network | DnCNN, noisy: Tensor, sigma: Tensor, output: Tensor, threads: int
) -> Step:
    """A function that runs the network on these tensors."""
    workspace = _workspaces.setdefault(noisy, {}).setdefault(threads, Workspace(threads))
    plan = Plan(len(noisy), workspace)
    if isinstance(network, DnCNN):
        return _bind_dncnn(network, plan, noisy, output)
    if isinstance(network, UNet):
        if network.channels == COMPLEX_CHANNELS:
            return _bind_complex(network, plan, noisy, noisy, sigma, output)
        return _bind_real(network, plan, noisy, sigma, output)
    guide = torch.zeros_like(noisy)
    first = bind(network.pilot, noisy, sigma, guide, threads)
    second = _bind_complex(network, plan, noisy, guide, sigma, output)

    def run() -> None:
        first()
        second()

    return run
