"""The two usual transforms: an illumination and a propagator on the kernels, or plain calls."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._physics._model import Model, Transform
from fastecpr._physics._propagators import Propagator
from fastecpr._physics._spectrum import Place, corner, ramp
from fastecpr.kernels._interface import Kernels


class IlluminatedTransform(Transform):
    """A propagator after an illumination, on the fused kernels and scaled to unit gain.

    Where the light is uneven, `adjoint` divides by it. That makes it the pseudo-inverse, so the
    denoiser sees the image itself, with uneven noise.
    """

    def __init__(
        self,
        operator: Model,
        codes: Tensor,
        propagator: Propagator,
        images: Tensor,
        kernels: Kernels,
    ) -> None:
        """`codes` (K, *shape) are complex; the mean of their squares is the diagonal of A^H A."""
        self._propagator = propagator
        self.kernels = kernels
        self.count = len(codes) * propagator.fan_out * math.prod(propagator.grid)
        self._scale = operator.gain * math.sqrt(len(codes) * propagator.power)
        self._light = operator.gram_diagonal() / operator.gain**2
        self.noise_share = 0.5 * float((1 / self._light).mean())
        self._codes = images.new_empty(codes.shape, dtype=torch.complex64)
        is_even = bool((self._light == 1).all())
        self._inverse_codes = self._codes if is_even else torch.empty_like(self._codes)
        self._given = codes
        self.set_offset(())
        channels = images.shape[1] // operator.parts
        self._fused = propagator.fused(kernels)
        # The kernels pad a plane, and leave it to the FFT to pad a volume.
        size = propagator.grid if self._fused or operator.axes == 2 else operator.shape
        self._fields = self._codes.new_zeros(len(images), channels, len(codes), *size)
        self._upright = torch.empty_like(images if self._fused else images[:0])

    def set_offset(self, offset: Place) -> None:
        scaled = self._given / self._scale
        if any(offset):
            scaled = scaled * ramp(offset, scaled.shape[1:], self._propagator.grid, scaled)
        self._codes.copy_(scaled)
        self._inverse_codes.copy_(scaled / self._light)

    def forward(self, image: Tensor) -> Tensor:
        if self._fused:
            self._fused.forward(image.contiguous(), self._codes, self._fields)
            return self._fields.flatten(1)
        self.kernels.encode(image, self._codes, self._fields)
        return self._propagator.forward(self._fields).contiguous().flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        if self._fused:
            self._fused.adjoint(z, self._inverse_codes, self._upright)
            self.kernels.crop(self._upright, controls, out)
            return
        z = z.view(*self._fields.shape[:2], -1, *self._propagator.grid)
        fields = self._propagator.backward(z)[corner(self._fields.shape[3:])].contiguous()
        self.kernels.decode(fields, self._inverse_codes, controls, out)

    def project(self, image: Tensor, y: Tensor, controls: Tensor, out: Tensor) -> None:
        if self._fused:
            self._fused.project(image, (self._codes, self._inverse_codes), y, out)
        else:
            super().project(image, y, controls, out)


class PlainTransform(Transform):
    """Any operator, through its own forward and adjoint."""

    def __init__(self, operator: Model, kernels: Kernels, real: bool) -> None:
        self._operator = operator
        self.kernels = kernels
        self.real = real
        self.count = math.prod(operator.measurement_shape)

    def forward(self, image: Tensor) -> Tensor:
        z: Tensor = self._operator.apply(self._operator.from_planes(image))
        # A copy, since the kernels write to it and an operator may return its argument.
        return z.to(torch.complex64, copy=True).contiguous().flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        operator = self._operator
        field = operator.apply_adjoint(z.view(len(z), -1, *operator.measurement_shape))
        planes = operator.to_planes(field.to(z.dtype))
        self.kernels.crop(planes.contiguous(), controls, out)
