"""A user's operator, tested and measured once, as the solver holds it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import to_real
from fastecpr._base._devices import Portable
from fastecpr._course._detector import Refitted
from fastecpr._experiments._general._operator import LinearOperator
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import checked_domain
from fastecpr._physics._model import Model, PlainTransform, Transform, Use
from fastecpr._physics._operator import ROUNDING, Operator, checked_size
from fastecpr.kernels import layout
from fastecpr.kernels._interface import Kernels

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

    def load(self, parameters: Sequence[Any]) -> None:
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


class General(Model):
    """With `keeps_scale` A is taken as it is, since a user's linear solver expects that."""

    runs_user_code = True

    def __init__(self, operator: Operator, device: torch.device, keeps_scale: bool) -> None:
        self._operator = operator
        self._device = device
        self._functions = [
            Portable(f, "operator") for f in (operator.apply, operator.apply_adjoint)
        ]
        self.shape = checked_size(operator.shape, "the operator's shape")
        self.measurement_shape = tuple(operator.measurement_shape)
        self.domain, self.pixel_size = checked_domain(operator.domain), operator.pixel_size
        self.support_mask = operator.support_mask
        self.keeps_real = isinstance(operator, LinearOperator) and operator.keeps_real
        self.check(orthogonal=False)
        # The diagonal of A^H A / gain^2, unless that matrix is I; and whether it is diagonal.
        self._light: Tensor | None = None
        self._is_diagonal = True
        if not keeps_scale:
            self._measure_gram()

    def _measure_gram(self) -> None:
        kind = torch.complex64 if self.domain == "complex" else torch.float32
        generator = torch.Generator().manual_seed(1)
        image = torch.randn(1, 1, *self.shape, dtype=kind, generator=generator, device="cpu")
        back = self.adjoint(self.forward(image))
        back = back if image.is_complex() else back.real

        def is_product_with(diagonal: Tensor | float) -> bool:
            return bool((back - diagonal * image).norm() < ROUNDING * back.norm())

        if is_product_with(1.0):
            return
        is_given = type(self._operator).gram_diagonal is not Operator.gram_diagonal
        given = self._operator.gram_diagonal() if is_given else Operator.gram_diagonal(self)
        diagonal = to_real(given, "gram_diagonal").to("cpu", torch.float64)
        inside = diagonal if self.support_mask is None else diagonal * self.support_mask
        if diagonal.shape != self.shape or not 0 < inside.sum() < math.inf:
            raise ValueError(
                f"the diagonal of A^H A must be finite, of shape {self.shape}, and not zero all "
                "over the support; check the operator, and any gram_diagonal"
            )
        self.gain = math.sqrt(inside.sum() / self.free_pixels)
        self._light = diagonal.clamp(min=0) / self.gain**2
        self._is_diagonal = is_product_with(diagonal)

    def __repr__(self) -> str:
        return repr(self._operator)

    def apply(self, image: Tensor) -> Tensor:
        z: Tensor = self._functions[0](image.to(self._device))
        return z.to(image.device)

    def apply_adjoint(self, z: Tensor) -> Tensor:
        image: Tensor = self._functions[1](z.to(self._device))
        return image.to(z.device)

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        return self._operator.stages(settings)

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        plain = PlainTransform(self, kernels, real=self.keeps_real and not use.phaseless)
        if self._light is None:
            return plain
        return LeastSquaresTransform(plain, self.gain, self._light, self._is_diagonal, images)


class UsersExperiment(Refitted):
    """Nothing is known of a user's detector, but that it may have hot pixels."""

    def check_problem(self, phaseless: bool) -> None:
        operator = self.operator
        count, unknowns = (
            math.prod(operator.measurement_shape),
            operator.parts * operator.free_pixels,
        )
        if phaseless and count <= unknowns:
            raise ValueError(
                f"too few measurements: {count} amplitudes cannot fix {unknowns} numbers; measure "
                "more, or give a support"
            )
