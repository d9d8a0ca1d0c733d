"""The oversampled Fourier transform, and where a rocking curve's readings lie."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, Self, SupportsInt

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastecpr._base._arrays import Array
from fastecpr._base._errors import warn
from fastecpr._base._pickles import Versioned
from fastecpr._base._units import DEGREES, with_units
from fastecpr._data._parameters import checked_monitor
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import Domain, checked_domain, domain_repr
from fastecpr._physics._fft import fields_of, spectra_of
from fastecpr._physics._model import IlluminatedTransform, Model, PlainTransform, Transform, Use
from fastecpr._physics._operator import checked_lengths, checked_size, checked_support
from fastecpr._physics._optics import check_metres, checked_wavelength, one_number
from fastecpr._physics._propagators import FarField
from fastecpr._physics._registration import align_finely, align_real
from fastecpr._physics._spectrum import corner, merge_opposites, opposite
from fastecpr.kernels._interface import Kernels

# The three steps must span at least this share of the volume that square ones would.
_LEAST_VOLUME = 0.02
# Where the start has searched with the denoiser, a stage that searches again would undo that. It
# keeps these shares of its restart noise and of its iterations.
_GENTLE_NOISE, _GENTLE_ITERATIONS = 0.15, 0.4
# Beyond these a unit is in doubt: the spacing of a lattice in metres, and a rocking step over a
# pixel's angle. No angle in degrees exceeds the last.
_WIDEST_LATTICE, _MOST_UNEVEN, _FULL_TURN = 5e-9, 30, 360


class Rocking(Versioned):
    """The geometry of a rocking curve, for an `OSF` of three sides. Angles are in degrees.

    The axes are CXI's: z along the beam, y up, and x to the left as one looks downstream. In the
    direct beam, the detector's rows would be counted downwards and its columns towards -x.

    Args:
        detector_angles: how far its arm is raised towards y, and then turned about y towards x.
        step: the sample's turn from one frame to the next, right-handed about `axis`.
        axis: "x" or "y".
        distance: from the sample to the detector, in metres.
        pixel_size: the detector's, in metres.
        wavelength: in metres.
        energy: instead, a photon's, in electronvolts.
    """

    @with_units(step=DEGREES)
    def __init__(
        self,
        *,
        detector_angles: Sequence[float],
        step: float,
        axis: Literal["x", "y"],
        distance: float,
        pixel_size: float | Sequence[float],
        wavelength: float | None = None,
        energy: float | None = None,
    ) -> None:
        angles = [*np.ravel(detector_angles).tolist(), step]
        if len(angles) != 3 or not all(isinstance(a, Real) and math.isfinite(a) for a in angles):
            raise ValueError("detector_angles must be two angles and step one, all in degrees")
        if axis not in ("x", "y"):
            raise ValueError(f'the rocking axis must be "x" or "y", not {axis!r}')
        length = checked_wavelength(wavelength, energy)
        sides, arm = checked_lengths(pixel_size, "pixel_size"), one_number(distance, "distance")
        check_metres(sides, "pixel_size", "pixel")
        check_metres(arm, "the detector's distance", "detector arm", refuses=False)
        if max(map(abs, angles)) > _FULL_TURN:
            raise ValueError(f"the angles {angles} are not in degrees; 10 millidegrees is 0.01")
        pixel = np.divide(sides, arm)
        (cos_up, cos_aside, _), (sin_up, sin_aside, _) = (
            f(np.radians(angles)) for f in (np.cos, np.sin)
        )
        out = np.array([cos_up * sin_aside, sin_up, cos_up * cos_aside])
        right = np.array([-cos_aside, 0, sin_aside])
        # In cycles a metre. A sample that turns one way sees the peak's vector turn the other.
        self._peak = (out - [0, 0, 1]) / length
        rocked = math.radians(step) * np.cross(self._peak, np.eye(3)["xy".index(axis)])
        across = np.array([np.cross(out, right), right]) * pixel[:, None] / length
        self._steps = np.vstack([rocked, across])
        square = np.prod(np.linalg.norm(self._steps, axis=1))
        if not abs(np.linalg.det(self._steps)) > _LEAST_VOLUME * square:
            raise ValueError(
                f"a turn about {axis} does not carry this peak through the detector; check the "
                "rocking axis and step, and the order of the detector's angles"
            )
        if (spacing := 1 / np.linalg.norm(self._peak)) > _WIDEST_LATTICE:
            warn(
                f"this peak is of lattice planes {1e9 * spacing:.3g} nm apart; check that the "
                "energy is in electronvolts (9 keV is 9e3), and the angles in degrees"
            )
        ratio = np.linalg.norm(rocked) / np.linalg.norm(across[0])
        if not 1 / _MOST_UNEVEN < ratio < _MOST_UNEVEN:
            warn(
                f"a rocking step moves the peak by {ratio:.2g} pixels; check that it is in "
                "degrees, and that the distance and pixel_size are in metres"
            )

    def __repr__(self) -> str:
        return f"Rocking(<peak at {self._peak.tolist()}, steps of {self._steps.tolist()}>)"

    def _vectors(self, detector_shape: Sequence[int]) -> dict[str, NDArray[Any]]:
        """As a `Result` has them."""
        spans = self._steps * np.array(detector_shape)[:, None]
        return {"voxel_vectors": np.linalg.inv(spans).T, "bragg_vector": self._peak.copy()}


class OSF(Model):
    """Oversampled Fourier: A x = fftn(x, s=detector_shape, norm="ortho").

    Zero frequency is at the corner of the detector, as `numpy.fft` has it.

    Args:
        shape: the image's height and width; or, for a volume such as a crystal at its Bragg
            peak, its depth, height and width.
        detector_shape: those of y; twice `shape` by default.
        support: booleans of `shape`, true where the object may be, or "auto" to find an isolated
            object's outline from the data by shrink-wrap. By default the object may fill the image.
        domain: "nonnegative" for a real image, or "complex".
        pixel_size: the image's, in metres, as one length or one for each side. It is the
            wavelength times the detector's distance, over the detector's side.
        rocking: for a volume, its geometry. The result then has a `crystal()` in metres.
        monitor: for a volume, the light that fell during each frame, in any unit. Without it, a
            solve looks for jumps in that light.
    """

    has_center = True
    monitor: Tensor | None = None
    # The vectors of the stated voxels, also in a copy for another size.
    _vectors: Mapping[str, Any] | None = None

    @with_units()
    def __init__(
        self,
        shape: Sequence[int],
        detector_shape: Sequence[int] | None = None,
        support: Array | Literal["auto"] | None = None,
        *,
        domain: Domain = "nonnegative",
        pixel_size: float | Sequence[float] | None = None,
        rocking: Rocking | None = None,
        monitor: Array | None = None,
    ) -> None:
        self.domain = checked_domain(domain)
        self.shape = checked_size(shape, "shape", may_be_volume=True)
        self.pixel_size = None
        if pixel_size is not None:
            self.pixel_size = checked_lengths(pixel_size, "pixel_size", self.axes)
            check_metres(self.pixel_size, "the image's pixel_size", "pixel", refuses=False)
        detector = [2 * side for side in self.shape] if detector_shape is None else detector_shape
        detector = checked_size(detector, "detector_shape", may_be_volume=True)
        self.detector_shape = self.measurement_shape = detector
        if len(detector) != self.axes or any(map(operator.gt, self.shape, detector)):
            raise ValueError(
                f"the image {self.shape} does not fit in the detector {self.detector_shape}; "
                "make it smaller, usually half the detector each way"
            )
        if rocking is not None:
            if not isinstance(rocking, Rocking) or self.axes != 3:
                raise ValueError("rocking takes a fastecpr.Rocking, and a shape of three sides")
            self._vectors = rocking._vectors(detector)
        if monitor is not None:
            if self.axes != 3:
                raise ValueError("a monitor is for the frames of a volume; leave it out")
            self.monitor = checked_monitor(monitor, detector[0])
        self.finds_support = isinstance(support, str)
        if isinstance(support, str):
            if support != "auto":
                raise ValueError(f'support must be an array of booleans or "auto", not {support!r}')
        elif support is not None:
            self.support_mask = checked_support(support, self.shape)
        if not self.finds_support and math.prod(self.detector_shape) <= 2 * self.free_pixels:
            raise ValueError(
                f"too few measurements: a {self.detector_shape} detector cannot determine "
                f"{self.free_pixels} pixels, which take more than twice as many; "
                "give a smaller shape or a support"
            )

    def __repr__(self) -> str:
        return f"OSF({self.shape}, detector_shape={self.detector_shape}{domain_repr(self.domain)})"

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        if self.axes > 2:
            return settings.stages.volume
        stages = settings.stages.osf
        if not self.stalls_hio:
            return stages
        # The search network has not met isolated objects, nor such a start.
        return tuple(
            stage.gentler(noise=_GENTLE_NOISE, iterations=_GENTLE_ITERATIONS).replace(
                network="small" if stage.denoiser.network == "search" else stage.denoiser.network
            )
            for stage in stages
        )

    def repeated(self, y: Tensor) -> Tensor | None:
        return None if self.domain == "complex" else opposite(y, self.axes)

    def apply(self, image: Tensor) -> Tensor:
        return spectra_of(image.to(image.dtype.to_complex()), self.detector_shape)

    def apply_adjoint(self, z: Tensor) -> Tensor:
        return fields_of(z, self.detector_shape, self.shape)

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        if self.domain == "complex" or use.off_center:
            flat = torch.ones(1, *self.shape, dtype=torch.complex128, device="cpu")
            return IlluminatedTransform(self, flat, FarField(self.detector_shape), images, kernels)
        if use.may_merge:
            return HalfSpectrumTransform(self, images, kernels)
        return PlainTransform(self, kernels, real=False)

    def align(self, image: Tensor, target: Tensor) -> Tensor:
        if self.domain != "complex" and not self.finds_support:
            return align_real(image, target)
        # Only a support that is given ties the image to the grid.
        moved, aim = map(self.from_planes, (image, target))
        return self.to_planes(align_finely(moved, aim, whole_pixels=not self.finds_support))

    @property
    def fills_its_frame(self) -> bool:
        """Whether the image is a real plane with no outline, as a photograph is."""
        return self.axes == 2 and not self.stalls_hio and self.support_mask is None

    @property
    def stalls_hio(self) -> bool:
        """Whether its start must search with the denoiser."""
        return self.finds_support or self.domain == "complex"

    def resized(self, shape: tuple[int, ...], detector: tuple[int, ...]) -> Self:
        """The same kind of operator for another image and detector."""
        sizes = {"shape": shape, "detector_shape": detector, "measurement_shape": detector}
        return self._with(**sizes, pixel_size=None)


class HalfSpectrumTransform(Transform):
    """OSF of a real image, on half of the spectrum.

    A real image has |z(-k)| = |z(k)|, so the two readings are merged into one with half the noise
    variance. That halves the work, and a gap on one side of the detector is filled from the other.
    """

    noise_share = 1.0
    repeats = 2

    def __init__(self, operator: Model, image: Tensor, kernels: Kernels) -> None:
        self.kernels = kernels
        self._shape = operator.shape
        self._detector = detector = operator.measurement_shape
        self._spectrum_shape = (*image.shape[:2], *detector[:-1], detector[-1] // 2 + 1)
        self.count = math.prod(self._spectrum_shape[2:])
        self._fused = kernels.fused_fourier(self._detector)
        # The image, with the padding that PyTorch's FFT needs.
        self._field = image.new_zeros(image.shape if self._fused else (*image.shape[:2], *detector))
        self._corner = self._field[corner(self._shape)]
        self._z = image.new_empty(
            len(image), image.shape[1] * self.count * bool(self._fused), dtype=torch.complex64
        )

    def forward(self, image: Tensor) -> Tensor:
        if self._fused:
            self._fused.forward(image.contiguous(), None, self._z)
            return self._z
        self._corner.copy_(image)
        z: Tensor = torch.fft.rfftn(self._field, self._detector, norm="ortho")
        return z.contiguous().flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        if self._fused:
            self._fused.adjoint(z, None, field := self._field)
        else:
            halves = z.view(self._spectrum_shape)
            # Whole rows need no copy, and the kernel crops them anyway.
            size = *self._shape[:-1], self._detector[-1]
            field = fields_of(halves, self._detector, size, is_real=True).contiguous()
        self.kernels.crop(field, controls, out)

    def as_row(self, y: Tensor, merge_power: int) -> tuple[Tensor, SupportsInt]:
        merged, paired = merge_opposites(y, merge_power)
        return merged.flatten(), 1 + (2 * paired.sum() >= (merged >= 0).sum())
