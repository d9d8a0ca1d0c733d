"""Muon (Jordan et al. 2024) for convolution kernels.

`torch.optim.Muon` takes only matrices and orthogonalises in bfloat16, which most CPUs emulate.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from fastecpr.denoisers._network import UNet

_MOMENTUM = 0.95
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)


def orthogonalise(matrices: Tensor) -> Tensor:
    """Bring a batch's singular values near 1, by iterating on the small Gram matrices."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrices = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-12)
    gram, total = matrices @ matrices.mT, None
    for remaining in reversed(range(5)):
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        factor.diagonal(dim1=1, dim2=2).add_(linear)
        total = factor if total is None else factor @ total
        gram = factor @ gram @ factor if remaining else gram
    assert total is not None
    return total @ matrices


def _as_matrix(kernel: Tensor) -> Tensor:
    return kernel.permute(0, 2, 3, 1).flatten(1)


class Muon:
    """Nesterov momentum, orthogonalised: `rate` is the spectral norm of a step."""

    def __init__(self, kernels: list[Tensor], weight_decay: float) -> None:
        by_shape = defaultdict(list)
        for kernel in kernels:
            by_shape[kernel.shape].append(kernel)
        self._groups = list(by_shape.values())
        self._weight_decay = weight_decay
        self.momenta = [g[0].new_zeros(len(g), *_as_matrix(g[0]).shape) for g in self._groups]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        for kernels, momentum in zip(self._groups, self.momenta, strict=True):
            gradient = torch.stack([_as_matrix(k.grad) for k in kernels if k.grad is not None])
            momentum.lerp_(gradient, 1 - _MOMENTUM)
            updates = orthogonalise(gradient.lerp_(momentum, _MOMENTUM))
            for kernel, update in zip(kernels, updates, strict=True):
                last = kernel.permute(0, 2, 3, 1)
                last.mul_(1 - rate * self._weight_decay).sub_(update.view(last.shape), alpha=rate)


class Optimiser:
    """Takes Muon's steps for a network's inner kernels, and Adam's for the rest of it."""

    def __init__(self, network: nn.Module, weight_decay: float) -> None:
        self._network = network
        nets = (each for each in network.modules() if isinstance(each, UNet))
        self._learners = [each for each in nets if each.head.weight.requires_grad]
        named = {name: p for name, p in network.named_parameters() if p.requires_grad}
        hidden = [name for name, p in named.items() if p.ndim == 4 and "tail" not in name]
        self._muon = Muon([named[name] for name in hidden], weight_decay)
        others = [p for name, p in named.items() if name not in hidden]
        self._adam = torch.optim.Adam(others, betas=(0.9, 0.99))

    def step(self, rate: float) -> None:
        """Follow the gradients that the network holds."""
        for learner in self._learners:
            assert learner.head.weight.grad is not None
            learner.ignore_brightness(learner.head.weight.grad)
        torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0, error_if_nonfinite=True)
        self._muon.step(rate)
        self._adam.param_groups[0]["lr"] = rate / 12
        self._adam.step()
        for learner in self._learners:
            learner.ignore_brightness(learner.head.weight.data)

    def state(self) -> dict[str, Any]:
        """Return the weights and the momenta, as a checkpoint holds them."""
        weights, adam = self._network.state_dict(), self._adam.state_dict()
        return {"network": weights, "adam": adam, "muon": self._muon.momenta}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Go on from such a state."""
        self._network.load_state_dict(saved["network"])
        self._adam.load_state_dict(saved["adam"])
        for momentum, kept in zip(self._muon.momenta, saved["muon"], strict=True):
            momentum.copy_(kept)
