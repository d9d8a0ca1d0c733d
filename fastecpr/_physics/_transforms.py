"""Operators as the iteration uses them: on one device, on planes, through the kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import torch
from torch import Tensor

from fastecpr._base._portable import Portable
from fastecpr._physics._domain import from_planes, to_planes
from fastecpr._physics._spectrum import Place, ramp
from fastecpr.kernels._interface import Fourier, Kernels

if TYPE_CHECKING:
    from fastecpr._physics._interface import Operator


class Use(NamedTuple):
    """What a transform is wanted for."""

    phaseless: bool = True
    # Whether readings that repeat each other may become one.
    may_merge: bool = True
    # Whether zero frequency lies between pixels, so that `set_offset` must work.
    off_center: bool = False


class Transform:
    """A for images (frames, planes, H, W), with each frame's z as one row."""

    kernels: Kernels
    # The entries of z for one channel.
    count: int
    # The variance in each plane of A^H z, for noise of unit variance in z.
    noise_share = 0.5
    # Whether z is real. It is held as complex even so, and its imaginary part ignored.
    real = False
    # How many readings an entry of z stands for, where none is missing.
    repeats = 1
    # Whether `first_image` can do without an `init`.
    has_start = False
    # Whether z is the image itself, and the readings are left to the operator's `swept_fit`.
    swept = False

    def load(self, operators: Sequence[Any]) -> None:
        """Take over what each frame's own copy of the operator holds."""

    def first_image(self, y: Tensor, init: Tensor | None = None) -> Tensor:
        """Where the iteration begins, for rows of readings `y`."""
        assert init is not None
        return init

    def constrain(self, image: Tensor) -> None:
        """Impose on images, in place, what is known beyond their domain and support."""

    def forward(self, image: Tensor) -> Tensor:
        """A image, which the next call may overwrite."""
        raise NotImplementedError

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        """Write the planes of A^H z, turned as `controls` says."""
        raise NotImplementedError

    def project(self, image: Tensor, y: Tensor, controls: Tensor, out: Tensor) -> None:
        """Write the planes of A^H (y * phase(A image)). `controls` must ask for no turn."""
        z = self.forward(image)
        self.kernels.project_modulus(z[:, None], y)
        self.adjoint(z, controls, out)

    def set_offset(self, offset: Place) -> None:
        """Move zero frequency by parts of a pixel."""
        raise NotImplementedError

    def as_row(self, y: Tensor, merge_power: int) -> tuple[Tensor, int]:
        """One frame's readings as a row like z, and how many readings most entries stand for."""
        return y.flatten(), 1

    def misfit(self, image: Tensor, y: Tensor) -> Tensor:
        """(2, frames): the RMS of y - |A image|, and its maximum."""
        self.kernels.misfit(self.forward(image), y, out := y.new_empty(2, len(y)))
        return out


class Propagator:
    """Carries lit fields (frames, channels, codes, *grid) to the detector, at any fixed scale."""

    # The shape of a field, in whose top left corner the image lies.
    grid: tuple[int, ...]
    # How many fields at the detector each lit one gives.
    fan_out: int
    # `backward(forward(fields))` is this multiple of `fields`.
    power: float

    def forward(self, fields: Tensor) -> Tensor:
        raise NotImplementedError

    def backward(self, z: Tensor) -> Tensor:
        """The adjoint, for z (frames, channels, codes * fan_out, *grid)."""
        raise NotImplementedError

    def fused(self, kernels: Kernels) -> Fourier | None:
        """The same with the illumination, in one kernel, if there is one."""
        return None


class FarField(Propagator):
    """The Fourier transform, unscaled, which saves each FFT a pass."""

    fan_out = 1

    def __init__(self, grid: tuple[int, ...]) -> None:
        self.grid = grid
        self.power = float(math.prod(grid))

    def forward(self, fields: Tensor) -> Tensor:
        z: Tensor = torch.fft.fft2(fields)
        return z

    def backward(self, z: Tensor) -> Tensor:
        fields: Tensor = torch.fft.ifft2(z, norm="forward")
        return fields

    def fused(self, kernels: Kernels) -> Fourier | None:
        return kernels.fused_fourier(self.grid)


class IlluminatedTransform(Transform):
    """A propagator after an illumination, on the fused kernels and scaled to unit gain.

    Where the light is uneven, `adjoint` divides by it. That makes it the pseudo-inverse, so the
    denoiser sees the image itself, with uneven noise.
    """

    def __init__(
        self,
        operator: Operator,
        codes: Tensor,
        propagator: Propagator,
        images: Tensor,
        kernels: Kernels,
    ) -> None:
        """`codes` (K, H, W) are complex, and the mean of their squares is A's illumination."""
        self._propagator = propagator
        self.kernels = kernels
        self.count = len(codes) * propagator.fan_out * math.prod(propagator.grid)
        self._scale = operator.gain * math.sqrt(len(codes) * propagator.power)
        self._light = operator.illumination() / operator.gain**2
        self.noise_share = 0.5 * float((1 / self._light).mean())
        self._codes = images.new_empty(codes.shape, dtype=torch.complex64)
        is_even = bool((self._light == 1).all())
        self._inverse_codes = self._codes if is_even else torch.empty_like(self._codes)
        self._given = codes
        self.set_offset((0, 0))
        channels = images.shape[1] // operator.parts
        self._fields = self._codes.new_zeros(len(images), channels, len(codes), *propagator.grid)
        self._fused = propagator.fused(kernels)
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
        fields = self._propagator.backward(z).contiguous()
        self.kernels.decode(fields, self._inverse_codes, controls, out)

    def project(self, image: Tensor, y: Tensor, controls: Tensor, out: Tensor) -> None:
        if self._fused:
            self._fused.project(image, (self._codes, self._inverse_codes), y, out)
        else:
            super().project(image, y, controls, out)


class PlainTransform(Transform):
    """Any operator, through its own forward and adjoint."""

    def __init__(self, operator: Operator, kernels: Kernels, real: bool) -> None:
        self._operator = operator
        self.kernels = kernels
        self._apply = Portable(operator.apply, "operator")
        self._apply_adjoint = Portable(operator.apply_adjoint, "operator")
        self.real = real
        self.count = math.prod(operator.measurement_shape)

    def forward(self, image: Tensor) -> Tensor:
        z: Tensor = self._apply(from_planes(image, self._operator.domain))
        # A copy, since the kernels write to it and an operator may return its argument.
        return z.to(torch.complex64, copy=True).contiguous().flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        operator = self._operator
        field = self._apply_adjoint(z.view(len(z), -1, *operator.measurement_shape))
        planes = to_planes(field.to(z.dtype)) if operator.domain == "complex" else field.real
        self.kernels.crop(planes.contiguous(), controls, out)


class SweptTransform(Transform):
    """The identity on complex images. A itself is then part of the channel."""

    swept = True
    has_start = True

    def __init__(self, operator: Operator, kernels: Kernels) -> None:
        self.kernels = kernels
        self._shape = operator.shape
        self.count = math.prod(operator.shape)

    def forward(self, image: Tensor) -> Tensor:
        return from_planes(image, "complex").flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        self.kernels.crop(to_planes(z.view(len(z), 1, *self._shape)), controls, out)


class SweptFit(Protocol):
    """One solve's readings, as a channel on complex images (H, W)."""

    # The mean of y^2, and the variance of y from frame to frame.
    power: float
    variation: float
    # The variance of a strong reading, with the model's error so far; and without, roughly.
    noise: float
    roughness: float
    # The same, if it was given or shows in the counts; else infinite.
    known_noise: float
    # The typical diagonal entry of A^H A.
    light: float

    def begin(self, image: Tensor | None) -> Tensor:
        """The image from which a run starts."""

    def residual(self, image: Tensor) -> float:
        """The RMS of y - |A image|."""

    def ahead(self, image: Tensor) -> Tensor:
        """The image, carried on in the direction in which it has been moving."""

    def correction(self, image: Tensor) -> Tensor:
        """The way from it towards the readings. A is refined meanwhile."""

    def finish(self, image: Tensor) -> tuple[Operator, Tensor, Tensor]:
        """The refined operator, the image with its ambiguities fixed, and where it is lit."""
