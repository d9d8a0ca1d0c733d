"""In-line holograms."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import Array, mean_where_measured, modulus, to_real
from fastecpr._base._bounds import rescaled
from fastecpr._base._findings import Finding
from fastecpr._data._checks import Checked, measured_count, refuse_user_parts
from fastecpr._data._frame import Frame, Prepared, without_image
from fastecpr._data._outliers import find_lone_pixels
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Calibrating, Session
from fastecpr._driver._verdict import failure
from fastecpr._ec._withheld import Withholding, pieces
from fastecpr._experiments._holograms import _calibration, _distance, _focus
from fastecpr._experiments._holograms._material import Material, Sample
from fastecpr._experiments._holograms._model import Holograms, extended
from fastecpr._experiments._holograms._transform import NearFieldTransform
from fastecpr._noise._estimation import Noise, pixel_noise
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import from_planes
from fastecpr._physics._model import Estimating, Transform, Use
from fastecpr._physics._operator import checked_size
from fastecpr._physics._optics import Optics, optics_of
from fastecpr._physics._spectrum import Place
from fastecpr.kernels._interface import Kernels

# The model's error, as a share of the fringes' SD.
_MODEL_ERROR = 0.25
# An `init` is of another scene if it leaves this share of the fringes' SD unexplained.
_STALE = 0.8
# A flat field says nothing where it is below this share of its median.
_DIMMEST_FLAT = 0.1
# The focus is sought in a part of the hologram, whose side is within these.
_FOCUS_SIDES = 160, 512
# The side of a withheld block, in widths of the first Fresnel zone.
_BLOCK = 0.5
# The least Fresnel number that the hologram network was trained on.
_LEAST_TRAINED = 0.005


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
        sample: "absorbing" if it never amplifies, "phase" if it does not absorb, or "any".
        delta_beta: that of a sample of one material. It is negative where the material delays the
            light, as glass does.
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
    ) -> None:
        self.shape = checked_size(shape, "shape")
        if distances is None and fresnel_numbers is None and np.asarray(focus).shape == (2,):
            distances = _focus.checked_range(focus)[0]
        self.optics = optics_of(
            wavelength, energy, pixel_size, distances, magnification, fresnel_numbers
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
        self._flat = None if flat is None else self._checked_flat(flat)
        self._registers = bool(register) and planes > 1
        self.shifts = torch.zeros(planes, 2, dtype=torch.float64, device="cpu")
        self.level = 1.0

    def _checked_flat(self, flat: Array) -> Tensor:
        """Over its median, and 0 where it is of no use."""
        values = to_real(flat, "flat").to("cpu", torch.float32)
        if values.shape not in ((), self.shape, self.measurement_shape):
            raise ValueError(
                f"flat has shape {tuple(values.shape)}; give it {self.shape}, and average a stack"
            )
        values = values.nan_to_num(0, 0, 0)
        if not (usual := values.median()) > 0:
            raise ValueError("flat is mostly zero or negative; check it, and any dark frame")
        return torch.where(values > _DIMMEST_FLAT * usual, values / usual, 0)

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
        finest = max(2 * self.optics.reach(a) / n for a, n in enumerate(self.solved_shape))
        if finest < 2 or self.optics.tilt > 1:
            return []
        evidence = (
            f"at this distance the propagator would alias, since detail finer than {finest:.2g} "
            "pixels is diffracted past the detector, so that detail is left out"
        )
        return [Finding("detail-lost", "doubt", evidence, "check the lengths")]

    def _evenly_lit(self, y: Tensor) -> tuple[Tensor, float]:
        """Holograms (planes, H, W) under one even light, and its amplitude."""
        if self._flat is not None:
            flat = self._flat.to(y)
            y = torch.where(flat > 0, rescaled(y, 1 / flat), -1)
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

    def prepare(self, frame: Frame) -> Frame:
        y, init = without_image(frame.source, None), frame.init
        holograms, level = self._evenly_lit(y.view(-1, *self.shape))
        found = self._with(level=level * self.gain)._registered(holograms)
        row = holograms.flatten()
        mean = mean_where_measured(row, row)
        fringes = float(mean_where_measured((row - mean).square(), row).sqrt())
        noise_sd = math.hypot(pixel_noise(holograms), _MODEL_ERROR * fringes)
        if init is not None:
            # One hologram fits any start in the end, so the fit would not show a stale one.
            errors = modulus(found.predict(init)).flatten() - row
            errors -= mean_where_measured(errors, row)
            is_stale = mean_where_measured(errors.square(), row).sqrt() > _STALE * fringes
            init = None if is_stale else extended(init, self.solved_shape)
        noise = frame.noise or Noise("gaussian", noise_sd**2)
        return replace(frame, y=holograms.view(y.shape), noise=noise, init=init, fitted=found)

    def _trials(self, frame: Frame, session: Session) -> Callable[[Tensor, Optics], _focus.Attempt]:
        """Short solves of the busiest part of a hologram, at distances up to `furthest`."""

        def for_hologram(hologram: Tensor, furthest: Optics) -> _focus.Attempt:
            side = min(max(_FOCUS_SIDES[0], math.ceil(2 * furthest.reach(0))), _FOCUS_SIDES[1])
            part = _focus.busiest(hologram, side)
            least = (2 / min(part.shape)) ** 2 * 1.01
            small = NearField(part.shape, fresnel_numbers=max(min(furthest.fresnel_numbers), least))

            def attempt(reach: float) -> tuple[Tensor, float]:
                fitted = small._with(optics=self.optics.at([1 / reach]))
                own = replace(frame, stated=small, fitted=fitted, y=part[None], init=None)
                image, residual = session.trial(own)
                return from_planes(small.cropped(image), self.domain)[0], residual

            return attempt

        return for_hologram

    def before_solve(self, frame: Frame, session: Session) -> Frame:
        """Search for each plane's focus, if that was asked for."""
        if (search := self._search) is None:
            return frame
        trials = self._trials(frame, session)
        numbers = [
            search.best(plane, hologram, self.optics, trials(hologram, self._furthest))
            for plane, hologram in enumerate(frame.y.view(-1, *self.shape))
        ]
        found = cast(NearField, frame.model)._with(optics=self.optics.at(numbers))
        return replace(frame, fitted=found._registered(frame.y))

    def after_solve(self, outcome: Outcome, session: Session) -> Outcome:
        """Let the solved field correct the spacing of several holograms."""
        for _ in range(_focus.ROUNDS if len(self.shifts) > 1 else 0):
            if self._search is None or session.tally.stopped or outcome.diverged:
                break
            frame, found = outcome.frame, cast(NearField, outcome.frame.model)
            field, y = from_planes(outcome.image, self.domain)[0], frame.y.view(-1, *self.shape)
            if (optics := self._search.respaced(field, y, found.optics, found.shifts)) is None:
                break
            outcome = session.resume(replace(frame, fitted=found._with(optics=optics)), outcome)
        if outcome.diverged or session.tally.stopped:
            return outcome
        found, light = cast(NearField, outcome.frame.model), outcome.score
        is_open = self._search is None and (light is None or light.shows_an_object)
        if is_open and (
            better := _distance.better_distance(
                found.optics, outcome, self._trials(outcome.frame, session)
            )
        ):
            return outcome.with_findings([better])
        return (
            outcome
            if outcome.predicts
            else outcome.with_findings([failure(outcome, self._remedy())])
        )

    def _remedy(self) -> str:
        """For an image that does not predict its readings."""
        if (factor := round((_LEAST_TRAINED / min(self.optics.fresnel_numbers)) ** 0.5)) > 1:
            return f"the fringes are wider than the prior knows, so bin the hologram by {factor}"
        return "check the distances and their order, the wavelength and the pixel size"

    def withheld_pieces(self) -> Tensor:
        """Blocks about as wide as the fringes."""
        zone = min(self.optics.fresnel_numbers) ** -0.5
        side = round(min(max(_BLOCK * zone, 2), min(self.shape) / 24 + 1))
        return pieces(self.measurement_shape, (side, side))

    def estimates(self, scale: float = 0) -> Mapping[str, Any]:
        planes = self._plane_axes
        return {
            "distances": np.reshape(self.optics.distances, planes),
            "fresnel_numbers": np.reshape(self.optics.fresnel_numbers, planes),
            "shifts": self.shifts.numpy().reshape(*planes, 2).copy(),
        }

    def with_estimates(self, estimates: Mapping[str, Any]) -> NearField:
        optics = self.optics.at(np.ravel(estimates["fresnel_numbers"]).tolist())
        return self._with(optics=optics, shifts=torch.tensor(estimates["shifts"]).view(-1, 2))

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        is_known = np.isfinite(estimates["distances"]).all()
        planes = np.ravel(estimates["distances" if is_known else "fresnel_numbers"])
        listed = " ".join(f"{each:.4g}" for each in planes)
        return f"distance {listed} m" if is_known else f"Fresnel number {listed}"
