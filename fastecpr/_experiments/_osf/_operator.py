"""The oversampled Fourier transform."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, levels
from fastecpr._base._findings import Finding
from fastecpr._data._checks import Centred, Checked, measured_count
from fastecpr._data._contrast import wrong_power
from fastecpr._data._frame import Frame, Prepared
from fastecpr._data._outliers import find_spikes
from fastecpr._driver._engine import Engine, OwnStart
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._runner import Run, Runner
from fastecpr._driver._solve import Calibrating, Searched, Session
from fastecpr._ec._starts import Start
from fastecpr._ec._withheld import Withholding, pieces
from fastecpr._experiments._osf._aliens import without_aliens
from fastecpr._experiments._osf._coarse_search import coarser_engine
from fastecpr._experiments._osf._hio_start import HIOStart
from fastecpr._experiments._osf._model import Oversampled
from fastecpr._experiments._osf._rocking import Rocking
from fastecpr._experiments._osf._search import Search
from fastecpr._experiments._osf._settling import settled
from fastecpr._experiments._osf._shrinkwrap import ShrinkWrapStart
from fastecpr._experiments._osf._sizing import reduced, smallest_operator
from fastecpr._experiments._osf._symmetry import (
    center_of_symmetry,
    offset_of_symmetry,
    signs_of_phase,
    without_padding,
)
from fastecpr._noise._estimation import Noise
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import (
    Domain,
    checked_domain,
    domain_repr,
)
from fastecpr._physics._model import Estimating, Model
from fastecpr._physics._operator import checked_lengths, checked_size, checked_support
from fastecpr._physics._spectrum import (
    Place,
    blur,
    opposite,
    radii,
)

# Where the start has searched with the denoiser, a stage that searches again would undo that. It
# keeps these shares of its restart noise and of its iterations.
_GENTLE_NOISE = 0.15
_GENTLE_ITERATIONS = 0.4
# In speckles: the side of a withheld block, the radius within which none is, and the envelope's SD.
_BLOCK, _INNER_SPECKLES, _ENVELOPE = 1.0, 3, 2
# Withheld readings count in full from this many noise SDs, and from this share of the RMS reading.
_WELL_ABOVE, _FAINT = 5, 0.1


class OSF(
    Oversampled,
    Centred,
    Checked,
    Prepared,
    OwnStart,
    Searched,
    Withholding,
    Calibrating,
    Estimating,
):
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
    """

    # A whole speckle holds something of its own, so even a right image predicts only part of it.
    least_explained = 0.25
    # Of the stated voxels, also in a copy for another size.
    _vectors: Mapping[str, Any] | None = None

    def __init__(
        self,
        shape: Sequence[int],
        detector_shape: Sequence[int] | None = None,
        support: Array | Literal["auto"] | None = None,
        *,
        domain: Domain = "nonnegative",
        pixel_size: float | Sequence[float] | None = None,
        rocking: Rocking | None = None,
    ) -> None:
        self.domain = checked_domain(domain)
        self.shape = checked_size(shape, "shape", may_be_volume=True)
        self.pixel_size = None
        if pixel_size is not None:
            self.pixel_size = checked_lengths(pixel_size, "pixel_size", self.axes)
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

    def estimates(self, scale: float = 0) -> Mapping[str, Any]:
        return self._vectors or {}

    def with_estimates(self, estimates: Mapping[str, Any]) -> Model:
        return self

    def find_center(self, y: Tensor) -> Place:
        # Saturated readings are as symmetric as any.
        place = center_of_symmetry(torch.where(y == -1, y, levels(y)))
        if self.domain != "complex":
            return place
        # A complex object's own tilt moves its pattern, and no detector has the beam at its corner.
        sides = zip(place, self.detector_shape, strict=True)
        is_at_corner = all(min(at, side - at) < side / 16 for at, side in sides)
        return (0,) * self.axes if is_at_corner else place

    def repeated(self, y: Tensor) -> Tensor | None:
        return None if self.domain == "complex" else opposite(y, self.axes)

    def at_center(self, y: Tensor, offset: Place, finds_offset: bool) -> tuple[Tensor, Place]:
        y = without_padding(y)
        if finds_offset:
            offset = (0,) * self.axes if self.domain == "complex" else offset_of_symmetry(y, offset)
        return y, offset

    def check_problem(self, *, phaseless: bool, has_user_parts: bool) -> None:
        if self.finds_support and not phaseless:
            raise ValueError('support="auto" works only on amplitudes; give the support, or none')

    def find_faults(self, y: Tensor, valid: Tensor | None) -> Tensor | None:
        sides = zip(self.shape, self.detector_shape, strict=True)
        is_smooth = all(2 * side <= full for side, full in sides)
        return find_spikes(y, None if valid is None else ~valid) if is_smooth else None

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        real = self.domain != "complex"
        either = torch.maximum(y, opposite(y, self.axes)) if has_gaps and real else y
        count = measured_count(either, has_gaps)
        # An object that is still to be outlined may be far smaller than the image.
        unknowns = self.parts * self.free_pixels // (4 if self.finds_support else 1)
        return (count + real) // (1 + real), unknowns

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[Finding]:
        # The image's edges throw streaks along the axes, which are not speckle.
        doubts = wrong_power(y, y[(0,) * (self.axes - 1)][4:-4, 4:-4], 36)
        return doubts if self.domain == "complex" else doubts + signs_of_phase(y, offset)

    def prepare(self, frame: Frame) -> Frame:
        if self.axes > 2 and frame.source.raw.finds_outliers:
            frame = replace(frame, source=without_aliens(frame.source))
        return reduced(self, frame)

    def likely_operator(self) -> Model | None:
        return smallest_operator(self)

    def withheld_pieces(self) -> Tensor:
        """Blocks of a speckle around an isolated object; a photograph needs all of its speckles."""
        sides = zip(self.detector_shape, self.shape, strict=True)
        side = [round(_BLOCK * full / own) if self.finds_support else 1 for full, own in sides]
        numbers = pieces(self.detector_shape, side)
        if self.domain != "complex":
            # A real image repeats each reading, so a block goes with its opposite.
            numbers[len(numbers) // 2 :] = 0
            numbers = torch.maximum(numbers, opposite(numbers, self.axes))
        # The search is led by the few speckles nearest the beam.
        return numbers * (radii(numbers, self.axes) * min(self.shape) > _INNER_SPECKLES)

    def featureless(self, y: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        """The pattern's envelope. Bright regions count no more than those well above the noise."""
        speckle = [full / own for full, own in zip(self.detector_shape, self.shape, strict=True)]
        total, share = blur(torch.stack([y.clamp(min=0), (y >= 0).to(y)]), _ENVELOPE, speckle)
        envelope = (total / share.clamp(min=1e-3)).clamp(min=0)
        level = _WELL_ABOVE**2 * noise.variance + _FAINT**2 * envelope.square().mean()
        return envelope, (envelope.square() + level + 1e-30).rsqrt()

    def start_for(self, engine: Engine) -> Start:
        with engine.active():
            start = (ShrinkWrapStart if self.stalls_hio else HIOStart)(self, engine)
        start.coarser = coarser_engine(self, engine)
        return start

    def search(self, runner: Runner) -> list[Run]:
        return Search(self, runner).runs()

    def after_solve(self, outcome: Outcome, session: Session) -> Outcome:
        return settled(self, outcome, session)
