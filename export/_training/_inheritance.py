"""Start a network from the weights of another, which saves most of its training."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from fastecpr.denoisers._network import PolarNet, UNet


def start_from_gray(colour: UNet, gray: UNet) -> None:
    """Make `colour` denoise luminance as `gray` does; it then has only chroma left to learn."""
    if (colour.channels, gray.channels, colour.widths, colour.depths) != (
        3,
        1,
        gray.widths,
        gray.depths,
    ):
        raise SystemExit("--gray needs --channels 3, and a gray network of the same sizes")
    weights = gray.state_dict()
    fresh = colour.head.weight.detach()
    # The sum of three channels over sqrt(3) has the noise of one channel.
    luminance = weights["head.weight"].repeat_interleave(3, 1) / 3**0.5
    luminance[:, 3:] /= 3**0.5
    by_channel = fresh.unflatten(1, (2, 3))
    chroma = (by_channel - by_channel.mean(2, keepdim=True)).flatten(1, 2)
    weights["head.weight"] = luminance + chroma / 2
    for name in ("tail.0.weight", "tail.0.bias"):
        weights[name] = torch.cat([weights[name]] * 3) / 3**0.5
    colour.load_state_dict(weights)


def grow(large: UNet, small: UNet) -> None:
    """Make `large` compute what `small` does; its further features and blocks start at zero."""
    weights = large.state_dict()
    for name, learnt in small.state_dict().items():
        if name not in weights or np.less(weights[name].shape, learnt.shape).any():
            raise SystemExit("--grow needs a network no wider or deeper than --widths and --depths")
        weights[name][: len(learnt)] = 0
        weights[name][tuple(map(slice, learnt.shape))] = learnt


def _on_differences(filters: Tensor) -> Tensor:
    """Filters (count, side, side) of zero sum, as (count, 2, side, side) on forward differences."""
    side = filters.shape[-1]
    step = torch.eye(side).roll(1, 1) - torch.eye(side)
    step[-1] = 0
    differences = torch.cat([torch.kron(step, torch.eye(side)), torch.kron(torch.eye(side), step)])
    solved: Tensor = filters.flatten(1) @ torch.linalg.pinv(differences)
    return solved.view(-1, 2, side, side)


def start_polar(network: PolarNet, gray: UNet) -> None:
    """Make `network` denoise the modulus, and the phase times the modulus, as `gray` does."""
    if (gray.channels, gray.widths, gray.depths) != (1, network.widths, network.depths):
        raise SystemExit("--pilot needs --gray, with a gray network of the same sizes")
    weights = gray.state_dict()
    contrast, brightness = weights["head.weight"].unbind(1)
    zero = torch.zeros_like(contrast)
    head = torch.stack([contrast, zero, brightness, zero, zero], 1)
    network.modulus.load_state_dict(weights | {"head.weight": head})
    head = torch.cat([torch.stack([zero, contrast, zero], 1), _on_differences(contrast)], 1)
    # A phase has no black, so its brightness is that of white.
    bias = weights["head.bias"] + brightness.sum((1, 2))
    network.phase.load_state_dict(weights | {"head.weight": head, "head.bias": bias})
