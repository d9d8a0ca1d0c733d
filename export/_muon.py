"""Muon (Jordan et al. 2024) for convolution kernels.

`torch.optim.Muon` takes only matrices and orthogonalises in bfloat16, which most CPUs emulate.
"""

from __future__ import annotations

import torch
from torch import Tensor

_MOMENTUM = 0.95
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)


def _orthogonalise(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=linear)
    return matrix


class Muon:
    """Nesterov momentum, orthogonalised: `rate` is the spectral norm of a step."""

    def __init__(self, kernels: list[Tensor], weight_decay: float) -> None:
        self._kernels = kernels
        self._weight_decay = weight_decay
        self.momenta = [torch.zeros_like(kernel) for kernel in kernels]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        for kernel, momentum in zip(self._kernels, self.momenta, strict=True):
            assert kernel.grad is not None
            momentum.lerp_(kernel.grad, 1 - _MOMENTUM)
            update = _orthogonalise(kernel.grad.lerp(momentum, _MOMENTUM).flatten(1))
            kernel.mul_(1 - rate * self._weight_decay)
            kernel.sub_(update.reshape(kernel.shape), alpha=rate)
