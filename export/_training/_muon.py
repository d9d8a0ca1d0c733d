"""Muon (Jordan et al. 2024) for convolution kernels.

`torch.optim.Muon` takes only matrices and orthogonalises in bfloat16, which most CPUs emulate.
"""

from __future__ import annotations

from collections import defaultdict

import torch
from torch import Tensor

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
        self.momenta = [torch.zeros(len(g), *_as_matrix(g[0]).shape) for g in self._groups]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        for kernels, momentum in zip(self._groups, self.momenta, strict=True):
            gradient = torch.stack([_as_matrix(k.grad) for k in kernels if k.grad is not None])
            momentum.lerp_(gradient, 1 - _MOMENTUM)
            updates = orthogonalise(gradient.lerp_(momentum, _MOMENTUM))
            for kernel, update in zip(kernels, updates, strict=True):
                last = kernel.permute(0, 2, 3, 1)
                last.mul_(1 - rate * self._weight_decay).sub_(update.view(last.shape), alpha=rate)
