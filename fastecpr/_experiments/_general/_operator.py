"""A user's own operator: given as two functions, and wrapped for the iteration."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, to_real, to_tensor
from fastecpr._base._devices import Portable
from fastecpr._course._detector import Refitted
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._deepinv import is_physics
from fastecpr._physics._domain import Domain, checked_domain, domain_repr
from fastecpr._physics._model import Model, PlainTransform, Transform, Use
from fastecpr._physics._operator import ROUNDING, Operator, checked_size, checked_support
from fastecpr.kernels import layout
from fastecpr.kernels._interface import Kernels


class _DeepinvMaps:
    """deepinv's maps take complex tensors with one leading axis."""

    def __init__(self, physics: Any, size: tuple[int, ...], device: torch.device) -> None:
        self._physics, self._size, self._dtype = (
            physics,
            size,
            getattr(physics, "dtype", torch.cfloat),
        )
        self._shape = physics.B.A(torch.zeros(1, *size, dtype=self._dtype, device=device)).shape[1:]

    def forward(self, image: Tensor) -> Tensor:
        z: Tensor = self._physics.B.A(image.reshape(-1, *self._size).to(self._dtype))
        return z.reshape(*image.shape[:-2], *self._shape)

    def adjoint(self, z: Tensor) -> Tensor:
        image: Tensor = self._physics.B_adjoint(z.reshape(-1, *self._shape).to(self._dtype))
        return image.reshape(*z.shape[: -len(self._shape)], *self._size[1:])


class LinearOperator(Operator):
    """Any A, from two functions of torch tensors that leave leading axes alone.

    The Solver tests that A is linear and that `adjoint` is right. A^H A may be anything.

    Args:
        shape: the image's height and width.
        forward: float32 images (..., H, W) to A x, real or complex, of any shape.
        adjoint: the reverse, by A^H. Only the real part of what it returns is used.
        support: booleans (H, W), true where the object may be.
        device: where the two functions expect their tensors.
        domain: "nonnegative", or "complex", for which `forward` gets complex64 images and all of
            what `adjoint` returns is used.
        gram_diagonal: (H, W): the diagonal of A^H A, which is otherwise estimated.
    """

    _diagonal: Tensor | None = None
    # That of deepinv, if the operator was made from one.
    physics: Any = None

    def __init__(
        self,
        shape: Sequence[int],
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        support: Array | None = None,
        *,
        device: str | torch.device = "cpu",
        domain: Domain = "nonnegative",
        gram_diagonal: Array | None = None,
    ) -> None:
        self.shape = checked_size(shape, "shape")
        self.domain = checked_domain(domain)
        self._device = torch.device(device)
        self._functions = forward, adjoint
        z = self.apply(torch.zeros(1, 1, *self.shape, device="cpu"))
        if z.ndim < 3 or z.shape[:2] != (1, 1):
            raise ValueError(
                f"forward made {tuple(z.shape)} of {(1, 1, *self.shape)}; it must leave the "
                "leading axes alone"
            )
        if self.domain == "complex" and not z.is_complex():
            raise ValueError(
                "forward made a real array of a complex image; it must keep both parts"
            )
        self.measurement_shape = tuple(z.shape[2:])
        self.keeps_real = not z.is_complex()
        if (back := tuple(self.apply_adjoint(z).shape)) != (1, 1, *self.shape):
            raise ValueError(f"adjoint made {back} of {tuple(z.shape)}; it must undo the shape")
        if support is not None:
            self.support_mask = checked_support(support, self.shape)
        if gram_diagonal is not None:
            self._diagonal = to_real(gram_diagonal, "gram_diagonal").to("cpu", copy=True)

    @classmethod
    def from_deepinv(cls, physics: Any, *, domain: Domain = "complex") -> LinearOperator:
        """Return the linear map B of a `deepinv.physics.PhaseRetrieval`, which measures |B x|^2.

        Like any operator it takes amplitudes. A Solver that is given the physics itself takes its
        intensities.
        """
        if not is_physics(physics):
            raise TypeError(f"{type(physics).__name__} is none of deepinv's PhaseRetrieval physics")
        size = tuple(getattr(physics, "img_size", None) or getattr(physics.B, "img_size", ()))
        if len(size) != 3 or size[0] != 1:
            raise ValueError(f"the physics must have an img_size of (1, H, W), not {size}")
        device = next(physics.buffers(), torch.zeros((), device="cpu")).device
        maps = _DeepinvMaps(physics, size, device)
        operator = cls(size[1:], maps.forward, maps.adjoint, device=device, domain=domain)
        operator.physics = physics
        return operator

    def __repr__(self) -> str:
        return f"LinearOperator({self.shape} -> {self.measurement_shape}{domain_repr(self.domain)})"

    def _call(self, function: Callable[[Tensor], Tensor], tensor: Tensor, real: bool) -> Tensor:
        given = tensor.real.float() if real else tensor.to(torch.complex64)
        result = function(given.to(self._device))
        # A tensor keeps its gradient, which `Solver.module` passes on.
        is_tensor = isinstance(result, Tensor)
        result = (
            result.resolve_conj() if is_tensor else to_tensor(result, "what the operator returns")
        )
        return result.to(tensor.device, torch.complex64 if result.is_complex() else torch.float32)

    def apply(self, image: Tensor) -> Tensor:
        if self.domain == "complex":
            return self._call(self._functions[0], image, real=False)
        if image.is_complex() and image.imag.any():
            return self.apply(image.real) + 1j * self.apply(image.imag)
        return self._call(self._functions[0], image, real=True)

    def apply_adjoint(self, z: Tensor) -> Tensor:
        return self._call(self._functions[1], z, self.keeps_real)

    def gram_diagonal(self) -> Tensor:
        return super().gram_diagonal() if self._diagonal is None else self._diagonal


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
        self.noise_share = float(self._step(noise.to(self._near_z)).detach().square().mean())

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
