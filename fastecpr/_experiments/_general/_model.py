"""A user's operator, tested and measured once, as the solver holds it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._base._arrays import to_real
from fastecpr._base._devices import Portable
from fastecpr._data._checks import Checked
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._refinement import refine_detector
from fastecpr._driver._solve import Calibrating, Session
from fastecpr._experiments._general._least_squares import LeastSquaresTransform
from fastecpr._experiments._general._operator import LinearOperator
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import checked_domain
from fastecpr._physics._model import Model, PlainTransform, Transform, Use
from fastecpr._physics._operator import ROUNDING, Operator, checked_size
from fastecpr.kernels._interface import Kernels


class General(Model, Checked, Calibrating):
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

    def check_problem(self, *, phaseless: bool, has_user_parts: bool) -> None:
        count, unknowns = math.prod(self.measurement_shape), self.parts * self.free_pixels
        if phaseless and count <= unknowns:
            raise ValueError(
                f"too few measurements: {count} amplitudes cannot fix {unknowns} numbers; measure "
                "more, or give a support"
            )

    def after_solve(self, outcome: Outcome, session: Session) -> Outcome:
        return refine_detector(outcome, session)
