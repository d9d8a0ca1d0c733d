"""How holograms are lit, focused and taken through their levels, and which priors are proposed."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import mean_where_measured, rescaled
from fastecpr._base._errors import FrameError
from fastecpr._base._findings import Finding
from fastecpr._course._course import Candidate, Course, Experiment
from fastecpr._course._fit import Fit, predicts_better
from fastecpr._data._cleaning import Learnt
from fastecpr._data._frame import Frame, without_image
from fastecpr._data._outliers import find_lone_pixels
from fastecpr._data._parameters import flattened
from fastecpr._data._readout import measured_count
from fastecpr._driver._unrolled import Unrolled
from fastecpr._ec._withheld import Holdout, pieces
from fastecpr._experiments._holograms import _calibration
from fastecpr._experiments._holograms._calibration import carrier_period
from fastecpr._experiments._holograms._focusing import (
    Focusing,
    best_focus,
    better_distance,
    busiest,
    on_part,
    respaced,
)
from fastecpr._experiments._holograms._levels import (
    again,
    coarsest_factor,
    first_level,
    level_of,
    refined,
    through_all_levels,
)
from fastecpr._experiments._holograms._model import HologramParameters, Holograms, Material
from fastecpr._experiments._holograms._operator import NearField
from fastecpr._experiments._holograms._series import SlowPhase, holds_up, with_reach
from fastecpr._physics._domain import from_planes
from fastecpr._physics._model import Model
from fastecpr._physics._propagators import transfer_functions
from fastecpr._physics._resolution import Correlation, of_fringes
from fastecpr._physics._spectrum import Place

# Fringes go on through a withheld block, so even an image with its twin predicts much of it.
_LEAST_EXPLAINED = 0.8
# Another prior is first tried on the busiest part of this side.
_SIDE = 128
# The resolution is that of the busiest part of this side.
_JUDGED = 512
_PRIORS: dict[str, dict[str, Any]] = {
    "is not taken to absorb, since it is brighter than its ground in places": {"absorbs": False},
    "is given a weaker prior": {"model_error": 0.1},
    "is given a stronger prior": {"model_error": 0.5},
}
_FOCUS_AT_AN_END = Finding(
    "focus-limit",
    "doubt",
    "the search for a distance ended at the limit of its range",
    "widen --focus, or leave it out if the sample is smooth and so has no sharp focus",
)


def _exposed_alike(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the holograms at one RMS, their gains, and that RMS, which propagation keeps."""
    rms = mean_where_measured(y.square().flatten(1), y.flatten(1)).sqrt()
    gains = (rms.nanmean() / rms).nan_to_num(1, 1)
    return rescaled(y, gains.view(-1, 1, 1)), gains, rms.nanmean()


class InlineHolograms(Experiment):
    """All is decided in the coarsest pixels, where it is cheapest."""

    operator: NearField
    takes_user_parts = False
    remedy = "check the distances and their order, the wavelength, the pixel size and any gamma"

    def __init__(self, operator: NearField) -> None:
        super().__init__(operator)
        # A search takes as much again for each plane.
        self.most_solves *= 2 * (1 + bool(operator._search) * len(operator.shifts))

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        # One hologram has half the numbers that a field has. The prior gives the rest.
        return measured_count(y, has_gaps), self.operator.free_pixels // 4

    def find_faults(self, y: Tensor, valid: Tensor | None) -> Tensor:
        return find_lone_pixels(y.view(-1, *self.operator.shape)).view(y.shape)

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[Finding]:
        finest = max(
            self.operator.optics.reach(axis) / side for axis, side in enumerate(self.operator.shape)
        )
        if finest < 2 or self.operator.optics.tilt > 1:
            return []
        evidence = (
            f"at this distance, detail finer than {finest:.2g} pixels is diffracted past the "
            "detector, so the image lacks it"
        )
        return [Finding("detail-lost", "found", evidence)]

    def _evenly_lit(self, y: Tensor) -> tuple[Tensor, float]:
        """Holograms (planes, H, W) under one even light, and its amplitude."""
        light = _calibration.find_light(y, is_flat=self.operator._flat is not None)
        if light.shape is not None:
            y = rescaled(y, 1 / light.shape)
        y, gains, rms = _exposed_alike(y)
        is_clear = self.operator.material.sample == "phase"
        return y, float(rms if is_clear else (light.levels * gains).mean())

    def _flattened(self, frame: Frame) -> Tensor:
        """Return the holograms (planes, H, W), less any background and over any flat field."""
        y = without_image(frame.source, None).view(-1, *self.operator.shape)
        return y if self.operator._flat is None else flattened(y, self.operator._flat)

    def _refuse_off_axis(self, hologram: Tensor, name: str) -> None:
        if self.operator.material == Material() and (period := carrier_period(hologram)):
            raise FrameError(
                f"{name} looks like an off-axis hologram: straight fringes, {period:.2g} pixels "
                "apart, cover it. Only in-line holograms are solved here, so demodulate it with a "
                'tool for those. If the sample itself is a grating, give sample="absorbing" or '
                '"phase" (--sample)'
            )

    def _registered(self, found: Holograms, y: Tensor) -> Holograms:
        if not self.operator._registers:
            return found
        is_stated = found.optics == self.operator.optics
        transfers = self._transfers if is_stated else transfer_functions(found.optics, found.shape)
        return found.shifted(_calibration.find_shifts(y, transfers))

    @functools.cached_property
    def _transfers(self) -> Tensor:
        return transfer_functions(self.operator.optics, self.operator.shape)

    def likely_operator(self) -> Model:
        return self.operator.binned(coarsest_factor(self.operator.optics, self.operator.shape))

    def holdout(self, operator: Model) -> Holdout:
        """Blocks of half the width of the first Fresnel zone."""
        zone = cast(Holograms, operator).optics.least_number ** -0.5
        side = round(min(max(zone / 2, 2), min(operator.shape) / 24 + 1))
        blocks = pieces(operator.measurement_shape, (side, side))
        # The coarsest level has ruled out a twin. Finer fringes carry less far into a block.
        is_guided = cast(Holograms, operator).is_guided
        return Holdout(blocks) if is_guided else Holdout(blocks, _LEAST_EXPLAINED)

    def prepare(self, frame: Frame) -> Frame:
        operator, search = self.operator, self.operator._search
        y = self._flattened(frame)
        self._refuse_off_axis(y[0], frame.source.raw.name)
        holograms, level = self._evenly_lit(y)
        found = self._registered(operator, holograms)
        if search is not None:
            # The nearest distance has the smallest pixels, in which any other can be examined.
            found = found.for_optics(operator.optics.at([1 / end for end in search.low]))
        known = HologramParameters(found, level * operator.gain)
        return first_level(
            replace(frame, parameters=known, alone=search is not None), found, holograms
        )

    def calibrated(self, frame: Frame, course: Course) -> Frame:
        """Search for each plane's focus, if that was asked for."""
        if (search := self.operator._search) is None:
            return frame
        level, ranges = level_of(frame), enumerate(zip(search.low, search.high, strict=True))
        numbers = [best_focus(Focusing(frame, plane, course), *ends) for plane, ends in ranges]
        found = level.found.for_optics(self.operator.optics.at(numbers))
        return again(frame, self._registered(found, level.binned.y))

    def refits(self, fit: Fit, course: Course) -> Iterator[Candidate]:
        """Let the solved field correct the spacing of several holograms, up to twice."""
        frame, level, search = fit.frame, level_of(fit.frame), self.operator._search
        is_open = not (fit.diverged or fit.refits > 1 or level.found.has_slow_phase)
        if search is None or len(search.low) < 2 or not is_open:
            return

        def moved() -> Frame | None:
            field, model = from_planes(fit.image, "complex")[0], cast(Holograms, frame.model)
            if (numbers := respaced(search, field, frame.y, model)) is None:
                return None
            found = level.found.at(numbers)
            resumed = replace(frame, resizing=replace(level, found=found), init=fit.unseen)
            return resumed.with_parameters(operator=found.binned(level.factor))

        yield Candidate(fit.refits, moved)

    def _slow_phase(self, fit: Fit) -> SlowPhase | None:
        """Return what a focal series shows of it."""
        if fit.diverged or len(set(self.operator.optics.fresnel_numbers)) < 2:
            return None
        return SlowPhase(fit, _exposed_alike(self._flattened(fit.frame))[0])

    def reviewed(self, fit: Fit, rival: Fit | None = None) -> Fit:
        if fit.frame.parameters.slow is not None:
            return fit
        # The first fit's look at the slow phase serves for the candidates that are made of it.
        return replace(fit, frame=fit.frame.with_parameters(slow=self._slow_phase(fit)))

    def candidates(self, fit: Fit, course: Course) -> Iterator[Candidate]:
        """Propose a slow phase, other constraints on the sample, and other priors."""
        frame, sized = fit.frame, cast(Holograms, fit.frame.operator)
        if (slow := fit.frame.parameters.slow) and slow.is_missed:
            known = self.holdout(sized).pieces > 0, self.operator._registers
            for is_paraxial in (True, False) if slow.is_steep else (self.operator.optics.paraxial,):
                fitted = functools.partial(
                    slow.frame, is_paraxial, *known, lambda: course.budget.is_over
                )
                yield Candidate(("slow phase", is_paraxial), fitted, holds_up)
        if sized.has_slow_phase:
            return
        if fit.score is None or fit.score.is_beyond_doubt or course.first.init is not None:
            return

        @functools.cache
        def tried(words: str) -> Fit | None:
            known = replace(frame.parameters, **_PRIORS.get(words, {}))
            part = on_part(frame, known, busiest(frame.y.view(-1, *sized.shape), _SIDE), sized)
            return course.trial(part, sum(stage.iterations for stage in course.problem.stages))

        def under(words: str) -> Frame | None:
            if max(sized.shape) > _SIDE:
                usual, other = tried(""), tried(words)
                if not (usual and other and predicts_better(other, usual)):
                    return None
            changed = frame.with_parameters(**_PRIORS[words])
            return again(changed, level_of(frame).found).noting(
                Finding("prior", "found", f"the sample {words}")
            )

        for words, changes in _PRIORS.items():
            is_given = (
                sized.material != Material() if "absorbs" in changes else frame.source.raw.noise
            )
            if not is_given:
                yield Candidate(words, functools.partial(under, words))

    def finished(self, fit: Fit, course: Course) -> Fit:
        is_open = self.operator._search is None and (fit.score is None or fit.score.shows_an_object)
        if is_open and not fit.diverged and (better := better_distance(fit, course)):
            fit = fit.with_findings([better])
        if search := self.operator._search:
            reaches = 1 / np.array(level_of(fit.frame).found.optics.fresnel_numbers)
            is_at_an_end = bool(
                np.isclose(reaches, [search.low, search.high], rtol=1e-3, atol=0).any()
            )
            fit = fit.with_findings([_FOCUS_AT_AN_END] * is_at_an_end)
        known = fit.frame.parameters
        reach = known.reach or (known.slow.reach if known.slow else 0)
        with course.budget.shortening("finish"):
            fit = refined(replace(fit, frame=fit.frame.with_parameters(coarsest=fit.image)), course)
        level = level_of(fit.frame)
        y = (
            level.binned.y
            if max(self.operator.shape) <= _JUDGED
            else busiest(level.binned.y, _JUDGED)
        )
        # Larger pixels have averaged the noise that their residual shows.
        curves = of_fringes(
            y.numpy(force=True), fit.residual * level.factor, self.operator.pixel_size
        )
        return with_reach(replace(fit, figures=curves.figures(self.operator.pixel_size)), reach)

    def shown(self, frame: Frame) -> Tensor:
        y = level_of(frame).binned.y[0]
        return torch.where(y >= 0, y * frame.source.scale, torch.nan)

    def unrolled(
        self,
        solve: Unrolled,
        operator: Model,
        y: Tensor,
        variance: Tensor | None,
        init: Tensor | None,
    ) -> Tensor:
        """The light is taken to be even, but for a flat field, and no hologram to be shifted."""
        if variance is None or self.operator._search is not None:
            raise ValueError("a module needs a hologram's alpha, and its distance with no focus")
        y = y.reshape(len(y), -1, *operator.shape)
        y = y if self.operator._flat is None else flattened(y, self.operator._flat)
        light = (
            _calibration.bare_ground(y, self.operator.material.sample == "phase") * operator.gain
        )
        init = None if init is None else init / light
        variance = variance / light.flatten().square()
        return light * through_all_levels(
            solve, self.operator, rescaled(y, 1 / light), variance, init
        )

    def learnt(self, frame: Frame) -> Learnt:
        return Learnt(surroundings=frame.parameters.coarsest * frame.source.scale)

    def estimates(self, frame: Frame | None = None) -> Mapping[str, Any]:
        found, planes = level_of(frame).found if frame else self.operator, self.operator._plane_axes
        slow = (
            np.zeros(found.shape, np.float32)
            if found.slow_phase is None
            else found.slow_phase.numpy()
        )
        return {
            "distances": np.reshape(found.optics.distances, planes),
            "fresnel_numbers": np.reshape(found.optics.fresnel_numbers, planes),
            "shifts": found.shifts.numpy().reshape(*planes, 2).copy(),
            **Correlation.blank()._asdict(),
            "phase_reach": np.asarray(np.nan),
        } | ({"slow_phase": slow} if len(found.shifts) > 1 else {})

    def intensities(self, image: Tensor, figures: Mapping[str, Any]) -> Tensor:
        found = self.operator.at(np.ravel(figures["fresnel_numbers"]).tolist())
        found = found.shifted(torch.tensor(figures["shifts"]).view(-1, 2))
        return (found.predict(image)[0] * found.gain).abs().square()

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        is_known = np.isfinite(estimates["distances"]).all()
        planes = np.ravel(estimates["distances" if is_known else "fresnel_numbers"])
        listed = " ".join(f"{each:.4g}" for each in planes)
        return f"distance {listed} m" if is_known else f"Fresnel number {listed}"
