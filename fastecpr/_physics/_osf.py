"""The oversampled Fourier transform."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from fastecpr._base._arrays import Array
from fastecpr._base._bounds import levels
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import (
    Domain,
    checked_domain,
    from_planes,
    to_planes,
)
from fastecpr._physics._interface import Operator, checked_lengths, checked_size
from fastecpr._physics._local_misfit import LocalMisfit
from fastecpr._physics._registration import align_finely, align_real
from fastecpr._physics._sharpening import sharpened
from fastecpr._physics._spectrum import (
    Place,
    merge_opposites,
    opposite,
    real_rows,
)
from fastecpr._physics._symmetry import center_of_symmetry, not_real, offset_of_symmetry
from fastecpr._physics._transforms import (
    FarField,
    IlluminatedTransform,
    PlainTransform,
    Transform,
    Use,
)
from fastecpr.kernels._interface import Kernels

# Where the start has searched with the denoiser, a stage that searches again would undo that. It
# keeps these shares of its restart noise and of its iterations.
_GENTLE_NOISE = 0.15
_GENTLE_ITERATIONS = 0.4
# No image is searched at a size whose short side is less than this, unless it is given so.
_COARSEST = 96


class OSF(Operator):
    """Oversampled Fourier: A x = fft2(x, s=detector_shape, norm="ortho").

    Zero frequency is at the corner of the detector, as `numpy.fft` has it.

    Args:
        shape: the image's height and width.
        detector_shape: those of y; twice `shape` by default.
        support: booleans of `shape`, true where the object may be, or "auto" to find an isolated
            object's outline from the data by shrink-wrap. By default the object may fill the image.
        domain: "nonnegative" for a real image, or "complex".
        pixel_size: the image's, in metres, as one length or a height and a width. It is the
            wavelength times the detector's distance, over the detector's side.
    """

    has_center = True
    runs_user_code = False
    oversampled = True

    def __init__(
        self,
        shape: Sequence[int],
        detector_shape: Sequence[int] | None = None,
        support: Array | Literal["auto"] | None = None,
        *,
        domain: Domain = "nonnegative",
        pixel_size: float | Sequence[float] | None = None,
    ) -> None:
        self.domain = checked_domain(domain)
        self.pixel_size = None if pixel_size is None else checked_lengths(pixel_size, "pixel_size")
        self.shape = height, width = checked_size(shape, "shape")
        detector = (2 * height, 2 * width) if detector_shape is None else detector_shape
        self.detector_shape = self.measurement_shape = checked_size(detector, "detector_shape")
        if height > self.detector_shape[0] or width > self.detector_shape[1]:
            raise ValueError(
                f"the image {self.shape} does not fit in the detector {self.detector_shape}; "
                "make it smaller, usually half the detector each way"
            )
        self.finds_support = isinstance(support, str)
        if isinstance(support, str):
            if support != "auto":
                raise ValueError(f'support must be an array of booleans or "auto", not {support!r}')
        elif support is not None:
            self._set_support(support)
        if not self.finds_support and math.prod(self.detector_shape) <= 2 * self.free_pixels:
            raise ValueError(
                f"too few measurements: a {self.detector_shape} detector cannot determine "
                f"{self.free_pixels} pixels, which take more than twice as many; "
                "give a smaller shape or a support"
            )

    def __repr__(self) -> str:
        return f"OSF({self.shape}, detector_shape={self.detector_shape}{self._domain_repr()})"

    def apply(self, image: Tensor) -> Tensor:
        z: Tensor = torch.fft.fft2(image, s=self.detector_shape, norm="ortho")
        return z

    def apply_adjoint(self, z: Tensor) -> Tensor:
        field: Tensor = torch.fft.ifft2(z, norm="ortho")
        return field[..., : self.shape[0], : self.shape[1]]

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        if self.domain == "complex" or use.off_center:
            flat = torch.ones(1, *self.shape, dtype=torch.complex128, device="cpu")
            return IlluminatedTransform(self, flat, FarField(self.detector_shape), images, kernels)
        if use.may_merge:
            return HalfSpectrumTransform(self, images, kernels)
        return PlainTransform(self, kernels, real=False)

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        stages = settings.stages.osf
        if not self.finds_support and self.domain != "complex":
            return stages
        # The search network has not met isolated objects, nor such a start.
        return tuple(
            stage.gentler(noise=_GENTLE_NOISE, iterations=_GENTLE_ITERATIONS).replace(
                network="small" if stage.denoiser.network == "search" else stage.denoiser.network
            )
            for stage in stages
        )

    def check_problem(self, *, phaseless: bool, orthogonal: bool) -> None:
        if self.finds_support and not phaseless:
            raise ValueError('support="auto" works only on amplitudes; give the support, or none')

    def align(self, image: Tensor, target: Tensor) -> Tensor:
        if self.domain != "complex" and not self.finds_support:
            return align_real(image, target)
        # Only a support that is given ties the image to the grid.
        moved, aim = (from_planes(planes, self.domain) for planes in (image, target))
        return to_planes(align_finely(moved, aim, whole_pixels=not self.finds_support))

    def realigned(self, images: Tensor) -> Tensor:
        return torch.stack(list(map(sharpened, images))) if self._fills_its_frame else images

    def coarser(self) -> OSF | None:
        if not self._fills_its_frame or min(self.shape) < 2 * _COARSEST:
            return None
        (height, width), (rows, columns) = self.shape, self.detector_shape
        shape = math.ceil(height / 2), math.ceil(width / 2)
        detector = math.ceil(rows / 2), math.ceil(columns / 2)
        # Rounding up may use up a narrow margin of oversampling.
        return OSF(shape, detector) if math.prod(detector) > 2 * math.prod(shape) else None

    @property
    def _fills_its_frame(self) -> bool:
        """Whether the image is real and has no outline, as a photograph."""
        return self.domain != "complex" and not self.finds_support and self.support_mask is None

    def resized(self, shape: tuple[int, int], detector: tuple[int, int]) -> OSF:
        support = "auto" if self.finds_support else self.support_mask
        return OSF(shape, detector, support, domain=self.domain)

    def local_misfit(self, y: Tensor, merge_power: int, offset: Place = (0, 0)) -> LocalMisfit:
        if self.domain != "complex" and not any(offset):
            y = merge_opposites(y, merge_power, half=False)[0]
        return LocalMisfit(y, self.shape, self.domain, offset)

    def find_center(self, y: Tensor) -> Place:
        # Saturated readings are as symmetric as any.
        place = center_of_symmetry(torch.where(y == -1, y, levels(y)))
        if self.domain != "complex":
            return place
        # A complex object's own tilt moves its pattern, and no detector has the beam at its corner.
        sides = zip(place, self.detector_shape, strict=True)
        return (0, 0) if all(min(at, side - at) < side / 16 for at, side in sides) else place

    def find_offset(self, y: Tensor, near: Place) -> Place:
        return (0, 0) if self.domain == "complex" else offset_of_symmetry(y, near)

    def repeated(self, y: Tensor) -> Tensor | None:
        return None if self.domain == "complex" else opposite(y)

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        real = self.domain != "complex"
        either = torch.maximum(y, opposite(y)) if has_gaps and real else y
        count, unknowns = super().independent_counts(either, has_gaps)
        # An object that is still to be outlined may be far smaller than the image.
        return (count + real) // (1 + real), unknowns // (4 if self.finds_support else 1)

    def speckle_sample(self, y: Tensor) -> tuple[Tensor, int]:
        # The image's edges throw streaks along the axes.
        return y[0, 4:-4, 4:-4], 36

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[str]:
        return [] if self.domain == "complex" else not_real(y, offset)


class HalfSpectrumTransform(Transform):
    """OSF of a real image, on half of the spectrum.

    A real image has |z(-k)| = |z(k)|, so the two readings are merged into one with half the noise
    variance. That halves the work, and a gap on one side of the detector is filled from the other.
    """

    noise_share = 1.0
    repeats = 2

    def __init__(self, operator: OSF, image: Tensor, kernels: Kernels) -> None:
        self.kernels = kernels
        self._height = operator.shape[0]
        self._detector = rows, columns = operator.detector_shape
        self._spectrum_shape = (*image.shape[:2], rows, columns // 2 + 1)
        self.count = math.prod(self._spectrum_shape[2:])
        self._fused = kernels.fused_fourier(self._detector)
        # The image, with the padding that PyTorch's FFT needs.
        self._field = image.new_zeros(
            image.shape if self._fused else (*image.shape[:2], rows, columns)
        )
        self._corner = self._field[..., : operator.shape[0], : operator.shape[1]]
        self._z = image.new_empty(
            len(image), image.shape[1] * self.count * bool(self._fused), dtype=torch.complex64
        )

    def forward(self, image: Tensor) -> Tensor:
        if self._fused:
            self._fused.forward(image.contiguous(), None, self._z)
            return self._z
        self._corner.copy_(image)
        z: Tensor = torch.fft.rfft2(self._field, norm="ortho")
        return z.contiguous().flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        if self._fused:
            self._fused.adjoint(z, None, field := self._field)
        else:
            rows = torch.fft.ifft(z.view(self._spectrum_shape), dim=-2, norm="ortho")
            field = real_rows(rows[..., : self._height, :], self._detector[1]).contiguous()
        self.kernels.crop(field, controls, out)

    def as_row(self, y: Tensor, merge_power: int) -> tuple[Tensor, int]:
        merged, paired = merge_opposites(y, merge_power)
        return merged.flatten(), 1 + bool(2 * paired.sum() >= (merged >= 0).sum())
