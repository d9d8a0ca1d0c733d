"""An operator as the solver holds it.

Whatever else an experiment knows is in small protocols, which it may or may not have. Each is
defined beside the code that uses it, and docs/method.md lists them.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from fastecpr._options._settings import Settings
from fastecpr._physics._domain import from_planes, to_planes, with_phase_of
from fastecpr._physics._operator import Operator
from fastecpr._physics._spectrum import Place, ramp
from fastecpr.kernels._interface import Kernels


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
    # What `forward` leaves behind for the next `adjoint`.
    memory: tuple[Tensor, ...] = ()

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

    def as_row(self, y: Tensor, merge_power: int) -> tuple[Tensor, int]:
        """One frame's readings as a row like z, and how many readings most entries stand for."""
        return y.flatten(), 1

    def misfit(self, image: Tensor, y: Tensor) -> Tensor:
        """(2, frames): the RMS of y - |A image|, and its maximum."""
        self.kernels.misfit(self.forward(image), y, out := y.new_empty(2, len(y)))
        return out


class Model(Operator):
    """An operator, with its form on the kernels and the units of its images.

    Here and in the protocols, `y` is one frame (channels, *measurement_shape), negative where
    nothing was measured, and an `image` is its planes (planes, *shape).
    """

    # The RMS of the columns of A.
    gain = 1.0
    # Whether A x is real for a real x.
    keeps_real = False
    # Whether A calls a user's functions, which stay out of CUDA graphs and on one thread.
    runs_user_code = False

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
            image = image * ramp(offset, self.shape, self.pattern_shape, image)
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
        operator = copy.copy(self)
        vars(operator).update(changes)
        return operator


class Estimating:
    """An experiment that finds more than the image, as a scan finds its probe."""

    def estimates(self, scale: float = 0) -> Mapping[str, Any]:
        """Arrays that the `Result` gets under these names. `scale` is the unit of y."""
        raise NotImplementedError

    def blank_estimates(self, settings: Settings) -> Mapping[str, Any]:
        """Those of a frame with no image, in the largest shapes that they can have."""
        return self.estimates()

    def with_estimates(self, estimates: Mapping[str, Any]) -> Model:
        """The operator that a result with these fields was fitted with."""
        raise NotImplementedError

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        """For the summary of one frame's result."""
        return ""


class Tiled:
    """An experiment whose field can be solved in parts, once the first of them has been."""

    def tile_boxes(self) -> Sequence[tuple[slice, ...]]:
        """Each part's place on the last axes of y."""
        raise NotImplementedError

    def tile_operator(self, box: Any, first: Mapping[str, Any] | None) -> Model:
        """That of one part, given the fields of the first one's result."""
        raise NotImplementedError

    def joined(self, parts: Sequence[Mapping[str, Any]]) -> Mapping[str, Any]:
        """The fields in which the whole's result differs from the first part's."""
        raise NotImplementedError
