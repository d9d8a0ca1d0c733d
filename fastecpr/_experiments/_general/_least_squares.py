"""The way back from z to an image, where A^H A is not I."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fastecpr._physics._model import Transform
from fastecpr.kernels import layout

# As a share of the mean of A^H A's diagonal. It keeps noise out of what A hardly measures. Both
# were chosen on generated uneven beams, blurs and Fourier ptychography, at three doses.
_RIDGE = 0.5
_CONJUGATE_GRADIENT_STEPS = 3


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2, 3), keepdim=True)


class LeastSquaresTransform(Transform):
    """`adjoint` minimises |A x - z|^2 + ridge |x - x0|^2, where x0 was last given to `forward`.

    So the denoiser sees the image itself, and keeps its own guess of what A does not measure.
    """

    def __init__(
        self, plain: Transform, gain: float, light: Tensor, is_diagonal: bool, images: Tensor
    ) -> None:
        """`light` is the diagonal of A^H A / gain^2, which is the preconditioner."""
        self._plain = plain
        self._gain = gain
        self._divisor = light.to(images) + _RIDGE
        self._is_diagonal = is_diagonal
        self._upright = images.new_zeros(layout.CONTROL_COUNT)
        self.kernels, self.count, self.real = plain.kernels, plain.count, plain.real
        self._near = torch.zeros_like(images)
        self._near_z = plain.forward(self._near)
        self.memory = self._near, self._near_z
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(
            self._near_z[:1].shape, dtype=torch.complex64, generator=generator, device="cpu"
        )
        self.noise_share = float(self._step(noise.to(images.device)).square().mean())

    def load(self, operators: Sequence[Any]) -> None:
        for buffer in self.memory:
            buffer.zero_()

    def forward(self, image: Tensor) -> Tensor:
        z = self._plain.forward(image / self._gain)
        self._near.copy_(image)
        self._near_z.copy_(z)
        return z

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        self.kernels.crop(self._near + self._step(z - self._near_z), controls, out)

    def _back(self, z: Tensor) -> Tensor:
        self._plain.adjoint(z, self._upright, out := torch.empty_like(self._near[: len(z)]))
        return out.div_(self._gain)

    def _step(self, z: Tensor) -> Tensor:
        """(A^H A + ridge)^-1 A^H z, by conjugate gradients unless that matrix is diagonal."""
        residual = self._back(z)
        direction = residual / self._divisor
        if self._is_diagonal:
            return direction
        step, size = torch.zeros_like(residual), _dot(residual, direction)
        for _ in range(_CONJUGATE_GRADIENT_STEPS):
            change = self._back(self._plain.forward(direction / self._gain)) + _RIDGE * direction
            length = size / (_dot(direction, change) + layout.TINY)
            step.addcmul_(direction, length)
            residual.addcmul_(change, -length)
            preconditioned = residual / self._divisor
            before, size = size, _dot(residual, preconditioned)
            direction = preconditioned + size / (before + layout.TINY) * direction
        return step
