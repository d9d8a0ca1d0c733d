"""An operator as the solver holds it: still a linear map, with its form on the kernels."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, SupportsInt

import torch
from torch import Tensor

from fastecpr._physics._domain import from_planes, to_planes, with_phase_of
from fastecpr._physics._operator import Operator
from fastecpr._physics._propagators import Propagator
from fastecpr._physics._spectrum import Place, corner, ramp
from fastecpr.kernels._interface import Kernels


class Use(NamedTuple):
    """What a transform is wanted for."""

    phaseless: bool = True
    # Whether readings that repeat each other may become one.
    may_merge: bool = True
    # Whether a frame has codes of its own, as when zero frequency lies between pixels.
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
    # What `forward` leaves behind for the next `adjoint`.
    memory: tuple[Tensor, ...] = ()

    def load(self, parameters: Sequence[Any]) -> None:
        """Take each frame's `Parameters`, before a solve."""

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
        """Write the planes of the image that best gives z, turned as `controls` says.

        Where A^H A = I, that is A^H z.
        """
        raise NotImplementedError

    def project(self, image: Tensor, y: Tensor, controls: Tensor, out: Tensor) -> None:
        """Write the planes of A^H (y * phase(A image)). `controls` must ask for no turn."""
        z = self.forward(image)
        self.kernels.project_modulus(z[:, None], y)
        self.adjoint(z, controls, out)

    def set_offset(self, offset: Place) -> None:
        """Move zero frequency by parts of a pixel."""
        raise NotImplementedError

    def as_row(self, y: Tensor, merge_power: int) -> tuple[Tensor, SupportsInt]:
        """One frame's readings as a row like z, and how many readings most entries stand for."""
        return y.flatten(), 1

    def misfit(self, image: Tensor, y: Tensor) -> Tensor:
        """(2, frames): the RMS of y - |A image|, and its maximum."""
        self.kernels.misfit(self.forward(image), y, out := y.new_empty(2, len(y)))
        return out

    def inspect(self, image: Tensor, y: Tensor, variance: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return |A image| and, for each frame, any sums that would show a flaw of the model."""
        return None


class Model(Operator):
    """An operator, with its form on the kernels and the units of its images.

    Here and in an `Experiment`, `y` is one frame (channels, *measurement_shape), negative where
    nothing was measured, and an `image` is its planes (planes, *shape).
    """

    # The RMS of the columns of A.
    gain = 1.0
    # Whether A x is real for a real x.
    keeps_real = False
    # Whether A calls a user's functions, which stay out of CUDA graphs and on one thread.
    runs_user_code = False
    # Whether its readings are in the far field, with zero frequency anywhere on the detector.
    has_center = False
    # Whether it has so many readings that the iteration holds none, and sweeps over them.
    is_swept = False
    # Whether a live run refines its image while the frames are still arriving.
    grows = False
    # Whether its shapes are set. If they are not, `sized_for` takes them from y.
    is_sized = True

    def sized_for(self, y_shape: Sequence[int]) -> Model:
        """Return the operator for readings of this shape."""
        return self

    def with_codes(self, codes: Tensor) -> Model:
        """Return the operator with these codes, which may carry a gradient."""
        raise ValueError(f"{self!r} has no codes; leave them out")

    def repeated(self, y: Tensor) -> Tensor | None:
        """Return, for each reading, another of the same amplitude, if A repeats them."""
        return None

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        """A / gain as the iteration uses it, for planes like `images` (frames, planes, H, W)."""
        raise NotImplementedError

    def gram_diagonal(self) -> Tensor:
        level = torch.tensor(self.gain**2, dtype=torch.float64, device="cpu")
        return level.expand(self.solved_shape)

    def image_unit(self, scale: float) -> float:
        """The user's unit of the image over the solver's, given that of y."""
        return scale / self.gain

    def predict(self, image: Tensor, offset: Place = ()) -> Tensor:
        """z = A image / gain, in the layout of `y`, with zero frequency moved by `offset`."""
        image = self.from_planes(image / self.gain)
        if any(offset):
            image = image * ramp(offset, self.shape, self.period, image)
        z: Tensor = self.forward(image)
        return z

    @property
    def axes(self) -> int:
        """Those of an image: 2 for a plane, and 3 for a volume."""
        return len(self.shape)

    @property
    def pattern_shape(self) -> tuple[int, ...]:
        """That of one pattern among its measurements."""
        return self.measurement_shape[-self.axes :]

    @property
    def period(self) -> tuple[int, ...]:
        """That of the whole pattern, of which a camera may see only the middle."""
        return self.pattern_shape

    @property
    def light(self) -> tuple[float | None, float | None]:
        """The wavelength in vacuum and the refractive index around the sample, where known."""
        return None, None

    def from_planes(self, planes: Tensor) -> Tensor:
        """Images of its domain."""
        return from_planes(planes, self.domain, self.axes)

    def to_planes(self, images: Tensor) -> Tensor:
        """The reverse. A real domain takes the real part of a complex image."""
        return to_planes(images, self.axes) if self.domain == "complex" else images.real

    @property
    def parts(self) -> int:
        """The planes that hold one channel of an image."""
        return 2 if self.domain == "complex" else 1

    @property
    def free_pixels(self) -> int:
        """How many pixels of one channel are to be found."""
        return math.prod(self.shape) if self.support_mask is None else int(self.support_mask.sum())

    @property
    def solved_shape(self) -> tuple[int, ...]:
        """That of the iteration's images, which may have a margin."""
        return self.shape

    def cropped(self, image: Tensor) -> Tensor:
        """Without that margin."""
        return image

    def align(self, image: Tensor, target: Tensor) -> Tensor:
        """Of the images whose amplitudes are those of `image`, the one nearest `target`."""
        if self.domain != "complex":
            return image
        return self.to_planes(with_phase_of(*map(self.from_planes, (image, target))))

    def with_global_phase(self, image: Tensor) -> Tensor:
        """A complex result, with the phase that the readings leave open settled."""
        return with_phase_of(image)

    def _with(self, **changes: Any) -> Self:
        """Return another linear map of the same kind. Only the operator's own class calls this."""
        operator = copy.copy(self)
        vars(operator).update(changes)
        return operator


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
        self.noise_share = 0.5 * float((1 / self._light.detach()).mean())
        self._codes = images.new_empty(codes.shape, dtype=images.dtype.to_complex())
        is_even = bool((self._light == 1).all()) and not codes.requires_grad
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
        return z.to(image.dtype.to_complex(), copy=True).contiguous().flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        operator = self._operator
        field = operator.apply_adjoint(z.view(len(z), -1, *operator.measurement_shape))
        planes = operator.to_planes(field.to(z.dtype))
        self.kernels.crop(planes.contiguous(), controls, out)
