"""In-line holograms."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import Array, mean_where_measured, rescaled
from fastecpr._base._findings import Finding
from fastecpr._data._checks import Checked, measured_count, refuse_user_parts
from fastecpr._data._flat import checked_flat, flattened
from fastecpr._data._frame import Frame, Prepared, without_image
from fastecpr._data._outliers import find_lone_pixels
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Calibrating, Session
from fastecpr._driver._verdict import failure
from fastecpr._ec._withheld import Withholding, pieces
from fastecpr._experiments._holograms import _calibration, _focus
from fastecpr._experiments._holograms._carrier import carrier_period
from fastecpr._experiments._holograms._course import again, first_level, level_of, refined
from fastecpr._experiments._holograms._distance import better_distance
from fastecpr._experiments._holograms._levels import (
    coarsest_factor,
)
from fastecpr._experiments._holograms._material import Material, Sample
from fastecpr._experiments._holograms._model import Holograms
from fastecpr._experiments._holograms._priors import with_best_prior
from fastecpr._experiments._holograms._transform import NearFieldTransform
from fastecpr._experiments._holograms._trials import Focusing
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import from_planes
from fastecpr._physics._model import Estimating, Transform, Use
from fastecpr._physics._operator import checked_size
from fastecpr._physics._optics import optics_of
from fastecpr._physics._spectrum import Place
from fastecpr.kernels._interface import Kernels

# The side of a withheld block, in widths of the first Fresnel zone.
_BLOCK = 0.5
_REMEDY = "check the distances and their order, the wavelength, the pixel size and any gamma"


class NearField(Holograms, Checked, Prepared, Withholding, Calibrating, Estimating):
    """In-line holograms: A x is the field x, propagated to one or several distances.

    A distance z multiplies the spectrum by exp(2 pi i z (sqrt(1 / wavelength^2 - f^2) -
    1 / wavelength)). Nothing wraps: `forward` surrounds the field with its mean, and a solve finds
    what lies around it. y is (K, H, W), or (H, W) for one number as the distance.

    Args:
        shape: the height and width of the detector, and of the image.
        wavelength: in metres, as all lengths are.
        pixel_size: the detector's: one length, or a height and a width.
        distances: from the sample to the detector.
        energy: a photon's, in electronvolts, in place of the wavelength.
        magnification: a cone beam's: (z1 + z) / z1, with the source z1 before the sample.
        fresnel_numbers: pixel_size^2 / (wavelength distance), in place of the lengths.
        focus: "refine" if the distances may be 10% off; or the least and the most that the first
            may be, in metres, to search that range. `Result.distances` has those that were used.
        flat: amplitudes without the sample, (H, W) or like y, or 1 for even light. By default
            smooth changes of the light are found from y, if much of the field is bare.
        register: whether to find the shifts between the holograms.
        sample: "absorbing" if it never amplifies, "phase" if it does not absorb. With "any"
            the data decide whether it is taken to be absorbing.
        delta_beta: that of a sample of one material. It is negative where the material delays the
            light, as glass does.
        medium_index: the refractive index between the sample and the plane that is recorded, such
            as 1.33 for water. `wavelength` is then that in a vacuum.
    """

    # Fringes go on through a withheld block, so even an image with its twin predicts much of it.
    least_explained = 0.8

    def __init__(
        self,
        shape: Sequence[int],
        *,
        wavelength: float | None = None,
        pixel_size: float | Sequence[float] | None = None,
        distances: Array | None = None,
        energy: float | None = None,
        magnification: float | None = None,
        fresnel_numbers: Array | None = None,
        focus: str | Sequence[float] | None = None,
        flat: Array | None = None,
        register: bool = True,
        sample: Sample = "any",
        delta_beta: float | None = None,
        medium_index: float = 1.0,
    ) -> None:
        self.shape = checked_size(shape, "shape")
        if distances is None and fresnel_numbers is None and np.asarray(focus).shape == (2,):
            distances = _focus.checked_range(focus)[0]
        self.optics = optics_of(
            wavelength, energy, pixel_size, distances, magnification, fresnel_numbers, medium_index
        )
        planes = len(self.optics.fresnel_numbers)
        self._plane_axes = np.asarray(fresnel_numbers if distances is None else distances).shape
        self.measurement_shape = (*self._plane_axes, *self.shape)
        self.pixel_size = self.optics.pixel_size
        self.gain = math.sqrt(planes)
        self.material = Material(sample, delta_beta)
        self.sets_global_phase = delta_beta is not None
        self._search = _focus.search_for(focus, self.optics)
        self._furthest = self._search.furthest(self.optics) if self._search else self.optics
        for optics in (self.optics, self._furthest):
            optics.check_sampling(self.shape)
        self._flat = (
            None if flat is None else checked_flat(flat, self.shape, self.measurement_shape)
        )
        self._registers = bool(register) and planes > 1
        self.shifts = torch.zeros(planes, 2, dtype=torch.float64, device="cpu")
        self.level = 1.0

    def __repr__(self) -> str:
        numbers = ", ".join(f"{number:.4g}" for number in self.optics.fresnel_numbers)
        return f"NearField({self.shape}, fresnel_numbers=[{numbers}])"

    def transform(self, images: Tensor, kernels: Kernels, use: Use) -> Transform:
        return NearFieldTransform(self, images, kernels)

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        # The image fills a smaller share of the readings, the more there are.
        return tuple(
            stage.with_beta_times(1 / len(self.shifts)) for stage in settings.stages.near_field
        )

    def check_problem(self, *, phaseless: bool, has_user_parts: bool) -> None:
        refuse_user_parts(self, has_user_parts)

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        # One hologram has half the numbers that a field has. The prior gives the rest.
        return measured_count(y, has_gaps), self.free_pixels // 4

    def find_faults(self, y: Tensor, valid: Tensor | None) -> Tensor:
        return find_lone_pixels(y.view(-1, *self.shape)).view(y.shape)

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[Finding]:
        finest = max(self.optics.reach(axis) / side for axis, side in enumerate(self.shape))
        if finest < 2 or self.optics.tilt > 1:
            return []
        evidence = (
            f"at this distance, detail finer than {finest:.2g} pixels is diffracted past the "
            "detector, so the image lacks it"
        )
        return [Finding("detail-lost", "found", evidence)]

    def _evenly_lit(self, y: Tensor) -> tuple[Tensor, float]:
        """Holograms (planes, H, W) under one even light, and its amplitude."""
        if self._flat is not None:
            y = flattened(y, self._flat)
        light = _calibration.find_light(y, is_flat=self._flat is not None)
        if light.shape is not None:
            y = rescaled(y, 1 / light.shape)
        # Propagation keeps the power, so planes that differ in it were exposed differently.
        rms = mean_where_measured(y.square().flatten(1), y.flatten(1)).sqrt()
        gains = (rms.nanmean() / rms).nan_to_num(1, 1)
        level = rms.nanmean() if self.material.sample == "phase" else (light.levels * gains).mean()
        return rescaled(y, gains.view(-1, 1, 1)), float(level)

    def _registered(self, y: Tensor) -> NearField:
        if not self._registers:
            return self
        return self._with(shifts=_calibration.find_shifts(y.view(-1, *self.shape), self.optics))

    def likely_operator(self) -> NearField:
        return self.binned(coarsest_factor(self.optics, self.shape))

    def _refuse_off_axis(self, hologram: Tensor, name: str) -> None:
        if self.material == Material() and (period := carrier_period(hologram)):
            raise ValueError(
                f"{name} looks like an off-axis hologram: straight fringes, {period:.2g} pixels "
                "apart, cover it. Only in-line holograms are solved here, so demodulate it with a "
                'tool for those. If the sample itself is a grating, give sample="absorbing" or '
                '"phase" (--sample)'
            )

    def prepare(self, frame: Frame) -> Frame:
        y = without_image(frame.source, None).view(-1, *self.shape)
        self._refuse_off_axis(y[0], frame.source.raw.name)
        holograms, level = self._evenly_lit(y)
        found = self._with(level=level * self.gain)._registered(holograms)
        if self._search is not None:
            # The nearest distance has the smallest pixels, in which any other can be examined.
            found = found.for_optics(self.optics.at([1 / end for end in self._search.low]))
        return replace(first_level(frame, found, holograms), alone=self._search is not None)

    def before_solve(self, frame: Frame, session: Session) -> Frame:
        """Search for each plane's focus, if that was asked for."""
        if (search := self._search) is None:
            return frame
        planes = range(len(self.shifts))
        numbers = [search.best(plane, Focusing(frame, plane, session)) for plane in planes]
        found = cast(NearField, level_of(frame).found).for_optics(self.optics.at(numbers))
        return again(frame, found._registered(level_of(frame).binned.y), session)

    def _respaced(self, outcome: Outcome, session: Session) -> Outcome:
        """Let the solved field correct the spacing of several holograms."""
        for _ in range(_focus.ROUNDS if len(self.shifts) > 1 else 0):
            if self._search is None or session.tally.stopped or outcome.diverged:
                break
            frame, level = outcome.frame, level_of(outcome.frame)
            field = from_planes(outcome.image, self.domain)[0]
            numbers = self._search.respaced(field, frame.y, cast(Holograms, frame.model))
            if numbers is None:
                break
            found = level.found._with(optics=self.optics.at(numbers))
            fitted = found.binned(level.factor)
            frame = replace(frame, resizing=replace(level, found=found), fitted=fitted)
            outcome = session.resume(frame, outcome)
        return outcome

    def after_solve(self, outcome: Outcome, session: Session) -> Outcome:
        """All is decided in the coarsest pixels, where it is cheapest."""
        outcome = self._respaced(with_best_prior(outcome, session), session)
        if outcome.diverged or session.tally.stopped:
            return outcome
        light = outcome.score
        is_open = self._search is None and (light is None or light.shows_an_object)
        if is_open and (better := better_distance(outcome, session)):
            outcome = outcome.with_findings([better])
        elif not outcome.predicts:
            outcome = outcome.with_findings([failure(outcome, _REMEDY)])
        return refined(outcome, session)

    def withheld_pieces(self) -> Tensor:
        """Blocks about as wide as the fringes."""
        zone = min(self.optics.fresnel_numbers) ** -0.5
        side = round(min(max(_BLOCK * zone, 2), min(self.shape) / 24 + 1))
        return pieces(self.measurement_shape, (side, side))

    def estimates(self, scale: float = 0) -> Mapping[str, Any]:
        planes = self._plane_axes
        return {
            "distances": np.reshape(self.optics.distances, planes),
            "fresnel_numbers": np.reshape(self.optics.fresnel_numbers, planes) / self.factor**2,
            "shifts": self.shifts.numpy().reshape(*planes, 2) * self.factor,
        }

    def with_estimates(self, estimates: Mapping[str, Any]) -> NearField:
        optics = self.optics.at(np.ravel(estimates["fresnel_numbers"]).tolist())
        return self._with(optics=optics, shifts=torch.tensor(estimates["shifts"]).view(-1, 2))

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        is_known = np.isfinite(estimates["distances"]).all()
        planes = np.ravel(estimates["distances" if is_known else "fresnel_numbers"])
        listed = " ".join(f"{each:.4g}" for each in planes)
        return f"distance {listed} m" if is_known else f"Fresnel number {listed}"
