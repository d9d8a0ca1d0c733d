"""How oversampled patterns are screened, searched and searched again."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from fastecpr._base._arrays import levels, modulus, sampled
from fastecpr._base._findings import Finding
from fastecpr._course._course import Candidate, Course
from fastecpr._course._detector import Refitted
from fastecpr._course._fit import Fit
from fastecpr._data._frame import Frame, given_image
from fastecpr._data._outliers import HARMLESS, find_spikes, zero_gaps
from fastecpr._data._parameters import background, blur, center, without_beam
from fastecpr._data._readout import may_be_counts, measured_count, wrong_power
from fastecpr._driver._engine import Engine
from fastecpr._driver._runner import Run, Runner, split_at_restarts
from fastecpr._ec._starts import Start
from fastecpr._ec._withheld import Holdout, pieces
from fastecpr._experiments._osf._hio_start import HIOStart
from fastecpr._experiments._osf._operator import OSF
from fastecpr._experiments._osf._outline import outline
from fastecpr._experiments._osf._rocking_flux import find_flux
from fastecpr._experiments._osf._search import Search, coarser_engine
from fastecpr._experiments._osf._shrinkwrap import ShrinkWrapStart
from fastecpr._experiments._osf._sizing import reduced, smallest_operator
from fastecpr._experiments._osf._symmetry import (
    center_of_symmetry,
    offset_of_symmetry,
    signs_of_phase,
    without_aliens,
    without_padding,
)
from fastecpr._experiments._osf._trust import with_consensus, with_findings
from fastecpr._noise._estimation import Noise
from fastecpr._options._stage import Stage
from fastecpr._physics import _spectrum
from fastecpr._physics._domain import TRY_COMPLEX
from fastecpr._physics._model import Model
from fastecpr._physics._resolution import Correlation
from fastecpr._physics._spectrum import Place, opposite, radii

# A cosmic ray's track may cover this many neighbouring readings.
_TRACK = 6
# No reading is withheld within this many speckles of the beam, since those lead the search.
_INNER_SPECKLES = 3
# Most of a volume's speckles lie in its faint outer shells, so a verdict needs this many of them.
_LEAST_BLOCKS = 64
# A whole speckle holds something of its own, so even a right image predicts only part of it.
_LEAST_EXPLAINED = 0.25
# Withheld readings count in full from this many noise SDs, and from this share of the RMS reading.
_WELL_ABOVE, _FAINT = 5, 0.1
# A further search has this much more room than the last.
_MORE_ROOM = 1.3
# An image's extent leaves out this share of its light at each end. That extent usually fills the
# second share of its sides, and under the third the room was too large.
_TAILS, _USUALLY_FILLED, _SPARSELY_FILLED = 0.01, 0.6, 0.4
# A residual of this many noise SDs is more than noise.
_ABOVE_NOISE = 1.1
# A runner-up is worth finishing if it agrees so well already.
_ALIKE = 0.4
_FLUX_JUMPS = Finding(
    "flux-jumps",
    "doubt",
    "the flux jumps between frames, as under an attenuator, and is corrected as the readings show",
    "give --monitor, which is more exact",
)


class Patterns(Refitted):
    operator: OSF
    # A background can pass for a blur, but the step of a blur is blind to a background.
    parameters = center, blur, background
    needs_search = True
    # A further search, with more room and with its refits, costs about three solves.
    most_solves = 10

    def __init__(self, operator: OSF) -> None:
        super().__init__(operator)
        sides = zip(operator.shape, operator.detector_shape, strict=True)
        self.has_smooth_readings = all(2 * side <= full for side, full in sides)
        self.remedy = (
            "check the mask and the centre, and that the object is isolated and oversampled"
        )
        self.remedy += f", or {TRY_COMPLEX}" * (operator.domain != "complex")

    def find_center(self, y: Tensor) -> Place:
        # Saturated readings are as symmetric as any.
        place = center_of_symmetry(torch.where(y == -1, y, levels(y)))
        if self.operator.domain != "complex":
            return place
        # A complex object's own tilt moves its pattern, and no detector has the beam at its corner.
        sides = zip(place, self.operator.detector_shape, strict=True)
        is_at_corner = all(min(at, side - at) < side / 16 for at, side in sides)
        return (0,) * self.operator.axes if is_at_corner else place

    def at_center(self, y: Tensor, offset: Place, finds_offset: bool) -> tuple[Tensor, Place]:
        y = without_padding(y)
        if finds_offset:
            offset = (
                (0,) * self.operator.axes
                if self.operator.domain == "complex"
                else offset_of_symmetry(y, offset)
            )
        return y, offset

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        real = self.operator.domain != "complex"
        either = torch.maximum(y, opposite(y, self.operator.axes)) if has_gaps and real else y
        count = measured_count(either, has_gaps)
        # An object that is still to be outlined may be far smaller than the image.
        unknowns = (
            self.operator.parts
            * self.operator.free_pixels
            // (4 if self.operator.finds_support else 1)
        )
        return (count + real) // (1 + real), unknowns

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[Finding]:
        # The image's edges throw streaks along the axes, which are not speckle.
        doubts = wrong_power(y, y[(0,) * (self.operator.axes - 1)][4:-4, 4:-4], 36)
        return doubts if self.operator.domain == "complex" else doubts + signs_of_phase(y, offset)

    def find_losses(self, y: Tensor, valid: Tensor | None) -> Iterator[tuple[Tensor, Finding]]:
        if self.operator.axes > 2:
            yield from without_beam(self.operator.monitor, y)
            # A facet's fringe can be dark in every frame too, but it is only one pixel wide.
            yield from zero_gaps(y[0], None if valid is None else valid[0], width=2)

    def find_faults(self, y: Tensor, valid: Tensor | None) -> Tensor | None:
        """Lesser spikes do no harm to the search, and are left for the residual to show."""
        if not self.has_smooth_readings:
            return None
        known = y if valid is None else torch.where(valid, y, torch.nan)
        spikes = torch.zeros_like(y, dtype=torch.bool)
        least = 8 * float(sampled(known).nanmedian())
        # A strong spike raises the RMS, and so hides the weaker ones until it is gone.
        for _ in range(_TRACK):
            harmful = float(known.square().nanmean().sqrt()) * max(2, (HARMLESS * y.numel()) ** 0.5)
            if not (found := find_spikes(known, known > max(harmful, least), _TRACK)).any():
                break
            spikes, known = spikes | found, known.masked_fill(found, torch.nan)
        return spikes

    def check_problem(self, phaseless: bool) -> None:
        if self.operator.finds_support and not phaseless:
            raise ValueError('support="auto" works only on amplitudes; give the support, or none')

    def bytes_a_reading(self) -> int:
        """Return more for a search with the denoiser, which holds several starts."""
        return 100 * (1 + self.operator.stalls_hio * self.operator.parts)

    def likely_operator(self) -> Model:
        return smallest_operator(self.operator)

    def prepare(self, frame: Frame) -> Frame:
        if self.operator.axes > 2 and frame.source.raw.finds_outliers:
            frame = replace(frame, source=without_aliens(frame.source))
        return reduced(self.operator, self._with_flux(frame) if self.operator.axes > 2 else frame)

    def _with_flux(self, frame: Frame) -> Frame:
        """Return a volume's frame with the light at each angle, by its monitor or its readings."""
        source = frame.source
        if (light := self.operator.monitor) is not None:
            light = light.where(light > 0, 1).roll(-source.center[0]).to(source.y).view(-1, 1, 1)
        elif source.raw.finds_outliers and (light := find_flux(source.y[0])) is not None:
            frame = frame.noting(_FLUX_JUMPS)
        return replace(frame, source=replace(frame.source, flux=light))

    def holdout(self, operator: Model) -> Holdout:
        """Blocks of a speckle around an isolated object; a photograph needs all of its speckles."""
        detector = operator.measurement_shape
        speckle = [full / own for full, own in zip(detector, operator.shape, strict=True)]
        side = [round(n) if self.operator.finds_support else 1 for n in speckle]
        numbers = pieces(detector, side, _LEAST_BLOCKS * (operator.axes > 2))
        if operator.domain != "complex":
            # A real image repeats each reading, so a block goes with its opposite.
            numbers[len(numbers) // 2 :] = 0
            numbers = torch.maximum(numbers, opposite(numbers, operator.axes))
        numbers *= radii(numbers, operator.axes) * min(operator.shape) > _INNER_SPECKLES
        return Holdout(numbers, _LEAST_EXPLAINED, functools.partial(_envelope, speckle))

    def start(self, engine: Engine) -> Start:
        operator = cast(OSF, engine.operator)
        with engine.active():
            start = (ShrinkWrapStart if operator.stalls_hio else HIOStart)(operator, engine)
        start.coarser = coarser_engine(operator, engine)
        return start

    def runs(self, runner: Runner) -> list[Run]:
        return Search(runner).runs()

    def may_be_flawed(self, fit: Fit) -> bool:
        return True

    def refit_stages(self, course: Course) -> Sequence[Stage]:
        return split_at_restarts(course.problem.stages)[-1]

    def support_for(self, fit: Fit) -> Tensor | None:
        finds_support = self.operator.finds_support
        return outline(fit.image, room=0, noise_sd=fit.residual) if finds_support else None

    def reviewed(self, fit: Fit, rival: Fit | None = None) -> Fit:
        is_searched = fit.frame.source.signed is None and not fit.diverged
        return with_consensus(fit, rival, self.operator.finds_support) if is_searched else fit

    def candidates(self, fit: Fit, course: Course) -> Iterator[Candidate]:
        if (
            not self.operator.finds_support
            or may_be_counts(fit.frame.source.raw.readings) > fit.converged
        ):
            return
        if not fit.converged and fit.predicts and fit.figures.get("agreement", 0) > _ALIKE:
            # A start is rough, so right ones may agree only once they have been through the stages.
            stages = self.refit_stages(course)
            yield Candidate(("rival", fit.residual), lambda: _rival(fit), lambda *_: False, stages)

        def anew(room: float) -> Frame:
            frame = replace(fit.frame, noise=course.first.noise, init=None)
            frame = reduced(self.operator, frame, room)
            return replace(frame, starts_blurred=frame.starts_blurred or _may_hide_blur(fit))

        # The object may be of another size than it seemed, and the detector is now better known.
        is_open = fit.figures.get("is_doubtful") or not fit.converged
        # A pattern that is neither predicted nor fitted to its noise is of no isolated object.
        is_plausible = fit.predicts or (fit.at_noise_floor and not fit.noise_is_fitted)
        for seed in (1, 2) if is_open and is_plausible else ():
            yield Candidate(seed, lambda: anew(_room_for(fit.image)), seed=seed)
        if not is_open and _may_hide_blur(fit):
            yield Candidate(1, lambda: anew(1), seed=1)

    def measure(self, new: Fit, old: Fit) -> bool:
        """Searches of other sizes withhold other readings, so their scores cannot be paired."""
        first, second = ((x.converged, x.predicts) for x in (new, old))
        if first != second:
            return first > second
        # More room lets any image fit better, so the agreement of the starts comes first.
        surer = new.figures.get("agreement", math.nan) - old.figures.get("agreement", math.nan)
        if self.operator.finds_support and math.isfinite(surer):
            return bool(surer > 0)
        return new.relative_residual < old.relative_residual

    def finished(self, fit: Fit, course: Course) -> Fit:
        fit = super().finished(fit, course)
        return with_findings(fit, self.operator.finds_support, self.remedy) if fit.figures else fit

    def estimates(self, frame: Frame | None = None) -> Mapping[str, Any]:
        return {**(self.operator._vectors or {}), **Correlation.blank()._asdict()}


def _envelope(speckle: Sequence[float], y: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """Return a pattern's envelope, and weights that are even wherever it is well above noise."""
    total, share = _spectrum.blur(torch.stack([y.clamp(min=0), (y >= 0).to(y)]), 2, speckle)
    envelope = (total / share.clamp(min=1e-3)).clamp(min=0)
    level = _WELL_ABOVE**2 * noise.variance + _FAINT**2 * envelope.square().mean()
    return envelope, (envelope.square() + level + 1e-30).rsqrt()


def _rival(fit: Fit) -> Frame:
    """Return the frame that goes on from the second start, under the detector that was found."""
    assert fit.rivals is not None
    image = fit.rivals.images[1]
    support = outline(image, room=0, noise_sd=fit.residual)
    return given_image(replace(fit.frame, support=support, init=image), image)


def _room_for(image: Tensor) -> float:
    """Return the room of a further search, as a multiple of the first one's.

    Even a wrong image keeps most of its light within the object's extent. Where gaps or noise have
    made that seem far larger, less room does better.
    """
    light, shares = image.square().sum(0).cpu(), []
    for axis in range(light.ndim):
        below = light.movedim(axis, 0).flatten(1).sum(1).cumsum(0) / light.sum()
        shares.append(float(((below > _TAILS) & (below < 1 - _TAILS)).float().mean()))
    return max(shares) / _USUALLY_FILLED if 0 < max(shares) < _SPARSELY_FILLED else _MORE_ROOM


def _may_hide_blur(fit: Fit) -> bool:
    """Return whether the image may have taken up a blur that its search did not allow for."""
    frame, noise_sd = fit.frame, fit.noise.variance**0.5
    if fit.noise_is_fitted or frame.starts_blurred or not frame.source.raw.finds_blur:
        return False
    y = frame.ideal_readings(fit.image)
    predicted = modulus(frame.operator.predict(fit.image, frame.offset))
    # Dark readings of counts have less than the noise's SD, and would hide the misfit of the rest.
    lit = (y >= 0) & (predicted > 3 * noise_sd)
    return bool((y - predicted)[lit].square().mean().sqrt() > _ABOVE_NOISE * noise_sd)
