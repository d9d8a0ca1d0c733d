"""The oversampled Fourier transform."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from fastecpr._base._arrays import Array
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import NOT_REAL
from fastecpr._physics._interface import Operator, checked_size
from fastecpr._physics._local_misfit import LocalMisfit
from fastecpr._physics._spectrum import (
    Place,
    align_real,
    convolve,
    merge_opposites,
    neighbour_correlation,
    opposite,
)
from fastecpr._physics._transforms import PlainTransform, Transform
from fastecpr.kernels._interface import Kernels

# Another place must beat the corner by these factors, in asymmetry or in brightness.
_MORE_SYMMETRIC = 0.8
_BRIGHTER = 1.5


class OSF(Operator):
    """Oversampled Fourier: A x = fft2(x, s=detector_shape, norm="ortho").

    Zero frequency is at the corner of the detector, as `numpy.fft` has it.

    Args:
        shape: the image's height and width.
        detector_shape: those of y; twice `shape` by default.
        support: booleans of `shape`, true where the object may be, or "auto" to find an isolated
            object's outline from the data by shrink-wrap. By default the object may fill the image.
    """

    has_center = True
    start = "hio"

    def __init__(
        self,
        shape: Sequence[int],
        detector_shape: Sequence[int] | None = None,
        support: Array | Literal["auto"] | None = None,
    ) -> None:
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
        return f"OSF({self.shape}, detector_shape={self.detector_shape})"

    def apply(self, image: Tensor) -> Tensor:
        z: Tensor = torch.fft.fft2(image, s=self.detector_shape, norm="ortho")
        return z

    def apply_adjoint(self, z: Tensor) -> Tensor:
        field: Tensor = torch.fft.ifft2(z, norm="ortho")
        return field[..., : self.shape[0], : self.shape[1]]

    def transform(
        self, images: Tensor, kernels: Kernels, *, phaseless: bool, may_merge: bool
    ) -> Transform:
        if may_merge:
            return HalfSpectrumTransform(self, images, kernels)
        return PlainTransform(self, kernels, real=False)

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        return settings.stages.osf

    def check_problem(self, *, phaseless: bool, orthogonal: bool) -> None:
        if self.finds_support and not phaseless:
            raise ValueError('support="auto" works only on amplitudes; give the support, or none')

    def align(self, image: Tensor, target: Tensor) -> Tensor:
        return align_real(image, target)

    def local_misfit(self, y: Tensor, merge_power: int) -> LocalMisfit:
        return LocalMisfit(merge_opposites(y, merge_power, half=False)[0], self.shape)

    def find_center(self, y: Tensor) -> Place:
        return _center_of_symmetry(y)

    def repeated(self, y: Tensor) -> Tensor:
        return opposite(y)

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        either = torch.maximum(y, opposite(y)) if has_gaps else y
        count, unknowns = super().independent_counts(either, has_gaps)
        # An object that is still to be outlined may be far smaller than the image.
        return (count + 1) // 2, unknowns // (4 if self.finds_support else 1)

    def speckle_sample(self, y: Tensor) -> tuple[Tensor, int]:
        # The image's edges throw streaks along the axes.
        return y[0, 4:-4, 4:-4], 36

    def doubts_about_readings(self, y: Tensor) -> list[str]:
        return [doubt] if (doubt := _not_real(y)) else []


class HalfSpectrumTransform(Transform):
    """OSF of a real image, on half of the spectrum.

    A real image has |z(-k)| = |z(k)|, so the two readings are merged into one with half the noise
    variance. That halves the work, and a gap on one side of the detector is filled from the other.
    """

    noise_share = 1.0
    repeats = 2

    def __init__(self, operator: OSF, image: Tensor, kernels: Kernels) -> None:
        self._kernels = kernels
        self._height = operator.shape[0]
        self._detector = rows, columns = operator.detector_shape
        self._spectrum_shape = (*image.shape[:2], rows, columns // 2 + 1)
        self.count = math.prod(self._spectrum_shape[2:])
        self._padded = image.new_zeros(*image.shape[:2], rows, columns)
        self._corner = self._padded[..., : operator.shape[0], : operator.shape[1]]

    def forward(self, image: Tensor) -> Tensor:
        self._corner.copy_(image)
        z: Tensor = torch.fft.rfft2(self._padded, norm="ortho")
        return z.contiguous().flatten(1)

    def adjoint(self, z: Tensor, controls: Tensor, out: Tensor) -> None:
        columns = self._detector[1]
        rows = torch.fft.ifft(z.view(self._spectrum_shape), dim=-2, norm="ortho")
        rows = rows[..., : self._height, :]
        if z.device.type != "cpu":
            # Injected noise makes the self-conjugate columns complex. CPU transforms ignore that
            # part, as the adjoint must, but cuFFT leaves the result undefined.
            rows.imag[..., :: columns if columns % 2 else columns // 2].zero_()
        field = torch.fft.irfft(rows, n=columns, norm="ortho")
        self._kernels.crop(field.contiguous(), controls, out)

    def as_row(self, y: Tensor, merge_power: int) -> tuple[Tensor, int]:
        merged, paired = merge_opposites(y, merge_power)
        return merged.flatten(), 1 + bool(2 * paired.sum() >= (merged >= 0).sum())


def _brightness(y: Tensor, place: Place) -> float:
    """The mean reading within an eighth of the detector of `place`."""
    reach = [max(1, side // 8) for side in y.shape[1:]]
    moved = y.roll([r - int(at) for r, at in zip(reach, place, strict=True)], (1, 2))
    near = moved[:, : 2 * reach[0] + 1, : 2 * reach[1] + 1]
    return float(near.clamp(min=0).sum() / (near >= 0).sum().clamp(min=1))


def _center_of_symmetry(y: Tensor) -> Place:
    """A real object's pattern is the same when turned about its zero frequency."""
    if y[0, 0, 0] == y[0].max():
        return 0, 0
    measured = (y >= 0).double()
    root = y.clamp(min=0).double().sqrt()
    energy = convolve(root**2, measured)
    overlap = convolve(measured, measured)
    asymmetry = 1 - convolve(root, root) / energy.clamp(min=1e-30)
    asymmetry[(overlap < measured.sum() / 4) | (energy < energy.max() / 100)] = 1
    twice = divmod(int(asymmetry.argmin()), y.shape[2])
    if asymmetry[0, 0] * _MORE_SYMMETRIC <= asymmetry[twice] + 1e-9:
        twice = 0, 0
    # Turning about c, or about c plus half the detector, is the same: the bright one is the beam.
    halves = [(t / 2, (t + side) / 2) for t, side in zip(twice, y.shape[1:], strict=True)]
    places = [(row, column) for row, column in itertools.product(*halves)]
    return max(
        places, key=lambda place: _brightness(y, place) * (_BRIGHTER if place == (0, 0) else 1)
    )


def _not_real(y: Tensor) -> str | None:
    mirrored = opposite(y)
    paired = (y >= 0) & (mirrored >= 0)
    odd, even = (torch.where(paired, y + sign * mirrored, 0) for sign in (-1, 1))
    # Capped, so that the few pixels of the central peak do not decide alone.
    weight = 1 / even.clamp(min=10 * float(even.mean()) + 1e-30)
    share = float((weight * odd).square().sum() / (weight * even).square().sum().clamp(min=1e-30))
    if share > 0.03 and neighbour_correlation(weight * odd) > 0.3:
        return f"the pattern is not symmetric, so {NOT_REAL}, or the centre is wrong"
    noise = odd.square().mean().sqrt()
    if 0 <= y[0, 0, 0] < y[0].max() / 2 - 3 * noise and y[0].max() > 8 * y[0].median():
        return (
            f"zero frequency is not the brightest reading, so {NOT_REAL}, or a beamstop is not "
            "marked as missing"
        )
    return None
