"""The operator interface: all that the rest of the package may ask of a linear map A.

A new operator is a subclass in one file. It must set the two shapes, and define `apply` and
`apply_adjoint`. Everything else has a default that suits a well-posed A with A^H A = I.
"""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, like, to_mask, to_tensor
from fastecpr._base._pickles import Versioned
from fastecpr._options._settings import Scan, Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import Domain, from_planes, to_planes, with_phase_of
from fastecpr._physics._local_misfit import LocalMisfit
from fastecpr._physics._spectrum import Place, ramp
from fastecpr._physics._transforms import PlainTransform, SweptFit, Transform, Use
from fastecpr.kernels._interface import Kernels

# The relative error that `check` puts down to float32.
_ROUNDING = 1e-3
# The attributes that version 1 of our files knows, and their names now.
_VERSION_1_NAMES = {
    "_support": "support_mask",
    "_finds_support": "finds_support",
    "_gain": "gain",
    "_real": "keeps_real",
} | {
    name: name
    for name in (
        "shape",
        "measurement_shape",
        "detector_shape",
        "_codes",
        "_power",
        "_flat_response",
    )
}


def _digest(attributes: Mapping[str, Any]) -> bytes:
    digest = hashlib.sha256()
    for name, value in sorted(attributes.items()):
        is_tensor = isinstance(value, Tensor)
        digest.update(name.encode())
        digest.update(value.contiguous().numpy().data if is_tensor else repr(value).encode())
    return digest.digest()


def checked_size(shape: Sequence[int], name: str) -> tuple[int, int]:
    """`shape` as a height and a width."""
    sides = list(shape) if hasattr(shape, "__len__") else []
    if len(sides) != 2 or not all(isinstance(side, Integral) and side > 0 for side in sides):
        raise ValueError(
            f"{name} must be two positive integers (height, width), not {shape!r}; "
            "for colour, give the Solver a channel_axis"
        )
    return int(sides[0]), int(sides[1])


def checked_lengths(lengths: Any, name: str) -> tuple[float, float]:
    """One length, or a height and a width, as a height and a width."""
    sides = list(lengths) if hasattr(lengths, "__len__") else [lengths] * 2
    are_numbers = all(isinstance(side, Real) for side in sides)
    if len(sides) != 2 or not are_numbers or not all(0 < side < math.inf for side in sides):
        raise ValueError(f"{name} must be one or two positive lengths in metres, not {lengths!r}")
    return float(sides[0]), float(sides[1])


# A short solve. It takes an operator to set up for, a copy of that with the values to try, and its
# readings. It gives the image and the residual.
Trial = Callable[["Operator", "Operator", Tensor], tuple[Tensor, float]]


class Prepared(NamedTuple):
    """One frame, as its operator wants it solved."""

    # A copy that holds what was found for this frame, or else the operator itself.
    operator: Operator
    y: Tensor
    # If the operator can tell it from the readings.
    noise_sd: float | None = None
    # Planes of `solved_shape`.
    init: Tensor | None = None


class Operator(Versioned):
    """A linear map A. Subclass it for your own, as docs/extending.md shows.

    A subclass sets the two shapes, and defines `apply` and `apply_adjoint`. It may also define
    `stages`. Its other members serve the package's own operators, and may change.

    Attributes:
        shape: that of one image.
        measurement_shape: that of its measurements.
        domain: "nonnegative" for real images, or "complex".
        pixel_size: the height and width of the image's pixels in metres, if they are known.
    """

    # In the methods below, `y` is one frame (channels, *measurement_shape), negative where
    # nothing was measured, and an `image` is its planes (planes, H, W).

    shape: tuple[int, int]
    measurement_shape: tuple[int, ...]
    domain: Domain = "nonnegative"
    pixel_size: tuple[float, float] | None = None
    # Booleans of `shape`, true where the object may be; None if it may be anywhere.
    support_mask: Tensor | None = None
    # Whether the solve is to find the support.
    finds_support = False
    # The RMS of the columns of A.
    gain = 1.0
    # Whether A x is real for a real x.
    keeps_real = False
    # Whether A calls a user's functions, which stay out of CUDA graphs and on one thread.
    runs_user_code = True
    # Whether the readings have a zero frequency, which may lie anywhere on the detector.
    has_center = False
    # Whether they are the image's own spectrum, finely sampled. Such a pattern is smooth, and may
    # be binned. It has false solutions, so it starts from HIO and is searched by several runs.
    oversampled = False
    # Whether A^H A = I, at least where the light is even.
    is_orthogonal = True
    # Whether the image may then correct the detector's centre, background and outliers.
    refits_detector = True
    # Whether it can be solved with a user's channel or linear solver.
    takes_user_parts = True
    # Whether a complex image's global phase means something, so that it must not be turned.
    sets_global_phase = False
    # Whether its model adds a given background, which is otherwise taken from the readings.
    adds_background = False
    # The mean background that it has found, in the solver's units.
    found_background = 0.0
    # Whether the frames of a batch cannot share an engine.
    solved_alone = False
    # If not, its shapes are not set, and `sized_for` takes them from y.
    is_sized = True

    def forward(self, image: Array) -> Array:
        """A x, for images (..., H, W)."""
        return like(self.apply(self._operand(image, "image", self.shape)), image)

    def adjoint(self, z: Array) -> Array:
        """A^H z, which is complex."""
        return like(self.apply_adjoint(self._operand(z, "z", self.measurement_shape)), z)

    def check(self, *, orthogonal: bool = True) -> None:
        """Test on random images that A is linear, that `adjoint` is A^H, and that A^H A = I.

        Raises:
            ValueError: for the first that fails. The last is skipped if not `orthogonal`, and for
                holograms and scans, which are not meant to be.
        """
        generator = torch.Generator().manual_seed(0)
        options: dict[str, Any] = {"generator": generator, "device": "cpu"}
        kind = torch.complex64 if self.domain == "complex" else torch.float32
        images = torch.randn(2, 2, *self.shape, dtype=kind, **options)
        z = self.forward(images)
        others = torch.randn(z.shape, dtype=z.dtype, **options)
        mixed = self.forward(images[:1, :1] - 2 * images[1:, 1:])[0, 0]
        nonlinear = mixed - z[0, 0] + 2 * z[1, 1]
        there = (z.conj() * others).real.sum()
        back = (images.conj() * self.adjoint(others)).real.sum()
        errors = {
            "forward is not linear, or mixes the leading axes": nonlinear.norm(),
            "adjoint is not the conjugate transpose of forward; check its scale": abs(there - back),
        }
        if orthogonal and self.is_orthogonal:
            remedy = "rescale A, or give the Solver a denoisers.LinearSolver as its denoiser"
            returned = self.adjoint(z) if images.is_complex() else self.adjoint(z).real
            errors[f"A^H A is not I; {remedy}"] = (returned - images).norm()
        for fault, error in errors.items():
            if not error < _ROUNDING * z.norm():
                raise ValueError(f"{fault} (relative error {error / z.norm():.2g})")

    # The map.

    def apply(self, image: Tensor) -> Tensor:
        """A x, for a real or complex tensor (..., H, W) on any device."""
        raise NotImplementedError

    def apply_adjoint(self, z: Tensor) -> Tensor:
        """A^H z, for a complex tensor (..., *measurement_shape)."""
        raise NotImplementedError

    def amplitudes(self, image: Tensor) -> Tensor:
        """What the detector records of it, without noise."""
        return self.apply(self._operand(image, "image", self.shape)).abs()

    def illumination(self) -> Tensor:
        """The diagonal of A^H A, as an image."""
        return torch.full(self.shape, self.gain**2, dtype=torch.float64, device="cpu")

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        """A / gain as the iteration uses it, for planes like `images` (frames, planes, H, W)."""
        return PlainTransform(self, kernels, real=self.keeps_real and not use.phaseless)

    def swept_fit(self, y: Tensor, kernels: Kernels, options: Scan, threads: int) -> SweptFit:
        """The channel for one solve, if that transform is `swept`."""
        raise NotImplementedError

    def sized_for(self, y_shape: Sequence[int]) -> Operator:
        """A copy for readings of this shape, if not `is_sized`."""
        raise NotImplementedError

    def image_unit(self, scale: float) -> float:
        """The user's unit of the image over the solver's, given that of y."""
        return scale / self.gain

    def predict(self, image: Tensor, offset: Place = (0, 0)) -> Tensor:
        """z = A image / gain, in the layout of `y`, with zero frequency moved by `offset`."""
        image = from_planes(image / self.gain, self.domain)
        if any(offset):
            image = image * ramp(offset, self.shape, self.measurement_shape[-2:], image)
        # A user's operator may live on the CPU, and this is seldom called.
        z: Tensor = self.forward(image.cpu() if self.runs_user_code else image).to(image.device)
        return z

    @property
    def parts(self) -> int:
        """The planes that hold one channel of an image."""
        return 2 if self.domain == "complex" else 1

    @property
    def free_pixels(self) -> int:
        """How many pixels of one channel are to be found."""
        return math.prod(self.shape) if self.support_mask is None else int(self.support_mask.sum())

    @property
    def solved_shape(self) -> tuple[int, int]:
        """That of the iteration's images, which may have a margin."""
        return self.shape

    def cropped(self, image: Tensor) -> Tensor:
        """Without that margin."""
        return image

    def fingerprint(self) -> bytes:
        """Equal for operators that are equal in value."""
        return _digest(vars(self) | {"type": type(self).__qualname__})

    def version_1_fingerprint(self) -> bytes:
        """What an unfinished stack of version 1 knows this operator by."""
        old_names = {new: old for old, new in _VERSION_1_NAMES.items()}
        return _digest({old_names[k]: v for k, v in vars(self).items() if k in old_names})

    # How it is solved.

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        """Those for its amplitudes; by default the preset's general ones."""
        return settings.stages.general

    def check_problem(self, *, phaseless: bool, orthogonal: bool) -> None:
        """Refuse a Solver that cannot work: for such readings, or one that needs A^H A = I."""

    def align(self, image: Tensor, target: Tensor) -> Tensor:
        """Of the images whose amplitudes are those of `image`, the one nearest `target`."""
        if self.domain != "complex":
            return image
        return to_planes(with_phase_of(*(from_planes(x, self.domain) for x in (image, target))))

    def realigned(self, images: Tensor) -> Tensor:
        """Images (frames, planes, H, W) from a search, less any move that A hardly shows."""
        return images

    def coarser(self) -> Operator | None:
        """One for pixels of twice the size, if a search had better begin there."""
        return None

    def resized(self, shape: tuple[int, int], detector: tuple[int, int]) -> Operator:
        """The same kind of operator for another image and detector, if `oversampled`."""
        raise NotImplementedError

    def local_misfit(
        self, y: Tensor, merge_power: int, offset: Place = (0, 0)
    ) -> LocalMisfit | None:
        """Where a false solution spoils only some regions of the readings, a way to find those."""
        return None

    # What it finds out for each frame.

    def prepare(self, y: Tensor, init: Tensor | None, background: Tensor | None) -> Prepared:
        """From the readings, before the solve."""
        return Prepared(self, y, init=init)

    def tuned(self, y: Tensor, trial: Trial) -> Operator:
        """A copy with whatever it finds by trials, before the solve."""
        return self

    def refined(self, y: Tensor, image: Tensor, rounds_done: int) -> Prepared | None:
        """From a solved image, if that calls for another solve, which then begins at `init`."""
        return None

    def halves(self) -> Sequence[Operator]:
        """Operators that each use half of the readings, if the two images are to be compared."""
        return ()

    def compared(self, images: Sequence[Tensor], inside: Tensor) -> tuple[Operator, float]:
        """A copy that holds that comparison within the region `inside`, and the resolution."""
        raise NotImplementedError

    def findings(self, scale: float = 0) -> Mapping[str, Any]:
        """Arrays for the `Result`'s fields of these names. `scale` is the unit of y."""
        return {}

    def blank_findings(self, settings: Settings) -> Mapping[str, Any]:
        """Those of a frame with no image, in the largest shapes that they can have."""
        return self.findings()

    def with_findings(self, findings: Mapping[str, Any]) -> Operator:
        """The operator that a result with these fields was fitted with."""
        return self

    # What it knows of its readings.

    def find_faults(self, y: Tensor) -> Tensor | None:
        """Which readings are hot or dead pixels, if they alone show."""
        return None

    def find_center(self, y: Tensor) -> Place:
        """Where zero frequency is, if `has_center`."""
        raise NotImplementedError

    def find_offset(self, y: Tensor, near: Place) -> Place:
        """How far it still is from the corner, in parts of a pixel, if the readings alone show."""
        return near

    def repeated(self, y: Tensor) -> Tensor | None:
        """For each reading, another of the same amplitude, if A repeats them."""
        return None

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        """How many independent readings a channel has, and how many numbers they must fix."""
        count = int((y >= 0).flatten(1).sum(1).min()) if has_gaps else y[0].numel()
        return count, self.parts * self.free_pixels

    def speckle_sample(self, y: Tensor) -> tuple[Tensor, int] | None:
        """Readings that should be speckle, and how many 8x8 windows of them show its contrast."""
        return None

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[str]:
        """Signs that `y` does not come of this operator, in words."""
        return []

    def doubts_about_fit(self, y: Tensor, image: Tensor, residual: float) -> list[str]:
        """The same, from a result that may not have reached the noise floor."""
        return []

    # For subclasses.

    def _with(self, **changes: Any) -> Self:
        operator = copy.copy(self)
        vars(operator).update(changes)
        return operator

    def _set_support(self, support: Array) -> None:
        inside = to_mask(support, "support").cpu()
        if inside.shape != self.shape:
            raise ValueError(f"support has shape {tuple(inside.shape)}; give it {self.shape}")
        if not inside.any():
            raise ValueError("support is empty; it must be true where the object may be")
        self.support_mask = inside

    def _domain_repr(self) -> str:
        return ', domain="complex"' * (self.domain == "complex")

    def _load_version_1(self, attributes: dict[str, Any]) -> None:
        vars(self).update({_VERSION_1_NAMES.get(k, k): v for k, v in attributes.items()})

    @staticmethod
    def _operand(array: Array, name: str, shape: tuple[int, ...]) -> Tensor:
        tensor = array if isinstance(array, Tensor) else to_tensor(array, name)
        if tuple(tensor.shape[-len(shape) :]) != shape:
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}; it must end in {shape}")
        return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))


def require_operator(operator: object) -> None:
    """Refuse anything else, such as y and the operator passed in each other's place."""
    if not isinstance(operator, Operator):
        raise TypeError(
            "operator must be one of fastecpr's, such as OSF, CDP or LinearOperator, not "
            f"{type(operator).__name__}"
        )
