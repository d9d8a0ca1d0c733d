"""How coded patterns are screened, refitted and judged."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import kernels_for, modulus, sampled
from fastecpr._base._findings import Finding
from fastecpr._course._course import Candidate, Course
from fastecpr._course._detector import Refitted
from fastecpr._course._fit import Fit, predicts_better
from fastecpr._data._cleaning import Learnt
from fastecpr._data._frame import Frame, without_image
from fastecpr._data._outliers import OUTLIER_SDS
from fastecpr._data._parameters import background, blur, center, flux
from fastecpr._data._readout import gamma_of_speckle, wrong_power
from fastecpr._ec._withheld import Holdout, pieces
from fastecpr._experiments._cdp._inspection import is_like_noise, shows_no_flaw
from fastecpr._experiments._cdp._modulator import (
    SIGNIFICANT,
    Modulator,
    find_arrangement,
    response_table,
)
from fastecpr._experiments._cdp._operator import CDP
from fastecpr._experiments._cdp._through_focus import ThroughFocus, in_words
from fastecpr._physics._domain import not_real
from fastecpr._physics._model import Model
from fastecpr._physics._spectrum import Place, convolve, opposite
from fastecpr.kernels._formulas import Term, Total, formula

# A start may have gone wrong if its fit leaves this share of the readings' RMS.
_STALLED = 0.05
# An offset of this share of the mean intensity can mislead a start, and is worth a word.
_NOTABLE_OFFSET = 0.03
# So few of a speckle's readings are dark that this quantile of them is about zero.
_DARK = 0.002
# A modulator's response is taken up if it removes this share of the squared residual.
_WORTH = 0.02
# Chance and noise can give speckle the contrast of a gamma up to this.
_LEAST_GAMMA = 1.1
_COMPLEX_PROJECTIONS = 20


@formula
def _overlap(y: Term, expected: Term) -> tuple[Total, Total, Total]:
    y = y.at_least(0)
    return Total(y * expected), Total(y), Total(y * y)


def _by_chance(sums: Sequence[float], shape: Sequence[int]) -> float:
    """Return the most overlap that chance gives. A level gives none: the response has no mean."""
    (_, total, squares), count = sums, math.prod(shape)
    return SIGNIFICANT * shape[0] * math.sqrt(max(squares / count - (total / count) ** 2, 0))


class CodedPatterns(Refitted):
    operator: CDP
    parameters = center, flux, blur, background
    # Several flaws at once take some six refits, and a candidate has its own.
    most_solves = 24
    remedy = "check the codes: that they lie on the image's pixels, and the pattern's scale"

    @functools.cached_property
    def _modulator(self) -> Modulator:
        return Modulator(self.operator)

    @functools.cached_property
    def _has_smooth_codes(self) -> bool:
        """Whether each pixel of a code is like the next, as in a lens and unlike in random ones."""
        codes = self.operator._codes
        turns = (codes[..., 1:] * codes[..., :-1].conj()).sgn()
        return float((turns[..., 1:] * turns[..., :-1].conj()).mean().abs()) > 0.5

    def holdout(self, operator: Model) -> Holdout:
        """Withhold blocks of a speckle, which is the wider the less of the grid is lit."""
        inside = operator.support_mask
        extents = operator.shape if inside is None else [int(inside.any(n).sum()) for n in (1, 0)]
        speckle = [round(full / own) for full, own in zip(operator.period, extents, strict=True)]
        return Holdout(pieces(operator.measurement_shape, speckle))

    def prepare(self, frame: Frame) -> Frame:
        known = frame.source.raw.learnt and frame.source.raw.learnt.parameters
        return replace(super().prepare(frame), parameters=known, is_recoded=known is not None)

    def learnt(self, frame: Frame) -> Learnt:
        return frame.source.learnt(None)._replace(parameters=frame.parameters)

    def is_at_noise(self, fit: Fit) -> bool:
        return super().is_at_noise(fit) or (fit.frame.source.flux is None and shows_no_flaw(fit))

    def own_step(self, fit: Fit) -> tuple[Frame, float]:
        frame, source = fit.frame, fit.frame.source
        # A wrong response leaves a zero order, which at first looks like an outlier.
        has_outliers = fit.excess > OUTLIER_SDS * fit.noise_std or source.with_outliers is not None
        if fit.converged and not (has_outliers or frame.is_recoded):
            return frame, 0
        y = frame.ideal_readings(fit.image)
        if source.with_outliers is not None:
            whole = without_image(replace(source, y=source.with_outliers), None)
            y = torch.where(source.with_outliers == source.y, y, whole)
        found, gain = self._modulator.refitted(frame, y, fit.image)
        is_worth = gain > _WORTH * (not frame.is_recoded)
        return (replace(frame, parameters=found, is_recoded=True), gain) if is_worth else (frame, 0)

    def refits(self, fit: Fit, course: Course) -> Iterator[Candidate]:
        """First mend a start that has gone wrong, since no parameter can be fitted to its image."""
        frame, is_off = fit.frame, not fit.converged and fit.relative_residual > _STALLED
        if is_off and frame.init is None and course.problem.channel is None:
            if frame.source.background is None and frame.source.raw.background is None:
                yield Candidate("offset", lambda: self._less_offset(frame), predicts_better)
            if self._has_smooth_codes and not frame.searches:
                yield Candidate("search", lambda: _with_search(frame), predicts_better)
        yield from super().refits(fit, course)

    def candidates(self, fit: Fit, course: Course) -> Iterator[Candidate]:
        first, is_sound = course.first, fit.predicts and not fit.is_misfit
        # Noise that is fitted can take up a whole gamma, which the speckle's contrast still shows.
        is_flat = fit.frame.has_stray_light or any(n.code == "roots" for n in first.source.notes)
        if course.problem.channel is not None or (is_sound and not is_flat):
            return
        if not is_sound:
            yield Candidate("arrangement", lambda: self._rearranged(course))
            yield Candidate("stroke", lambda: self._restroked(fit.frame))
        # An offset, a blur and a gamma all lower the speckle's contrast, and pass for each other.
        if not self._has_smooth_codes and (gamma := gamma_of_speckle(first.y)) > _LEAST_GAMMA:
            yield Candidate("gamma", lambda: course.with_gamma(gamma))
        if not is_sound:
            yield Candidate("search", lambda: _with_search(fit.frame), seed=1)

    def _less_offset(self, frame: Frame) -> Frame | None:
        """Return the frame less the level of its darkest readings, if they are not about zero."""
        y, some = frame.y, sampled(frame.y)
        light = some[some >= 0].square()
        level = light.quantile(_DARK)
        if self._has_smooth_codes:
            # Such codes leave whole regions dark, in which the camera's own noise averages out.
            planes = torch.stack([y.clamp(min=0).square(), (y >= 0).to(y)]).mean((1, 2))
            total, seen = functional.adaptive_avg_pool2d(planes, 8)
            level = (total / seen).nan_to_num(math.inf).min()
        if not level > _NOTABLE_OFFSET * light.mean():
            return None
        source = replace(frame.source, background=level.expand_as(y))
        return replace(frame, source=source, y=without_image(source, None))

    def _restroked(self, frame: Frame) -> Frame | None:
        found = self._modulator.by_stroke(frame.y)
        source = replace(frame.source, flux=None, blur=None)
        anew = replace(frame, source=source, y=without_image(source, None), stray=None, init=None)
        return None if found is None else replace(anew, parameters=found, is_recoded=True)

    def _rearranged(self, course: Course) -> Frame | None:
        raw = course.first.source.raw
        y = raw.readings.nan_to_num(0, 0, 0) * (1 if raw.valid is None else raw.valid)
        found = find_arrangement((y / y.max()).float(), self.operator.flat_response.to(y.device))
        if found is None:
            return None
        maps = {name: x for name, x in vars(raw).items() if isinstance(x, Tensor)}
        moved = {name: found.arrange(x.expand_as(y)) for name, x in maps.items()}
        return course.anew(**moved, center=found.center, learnt=None).noting(found.finding)

    def sums(self, readings: Tensor) -> tuple[Tensor, ...]:
        expected = self.operator.flat_response.to(readings.device)
        return tuple(_overlap(kernels_for(readings), readings, expected))

    def is_at_corner(self, sums: Sequence[float], shape: Sequence[int]) -> bool:
        """A non-negative image is partly constant, so its patterns resemble a constant's."""
        return bool(sums) and sums[0] > _by_chance(sums, shape) > 0

    def find_center(self, y: Tensor) -> Place:
        sums = torch.stack(self.sums(y)).sum((1, 2)).tolist()
        if self.is_at_corner(sums, y.shape):
            return 0, 0
        expected, threshold = self.operator.flat_response.to(y.device), _by_chance(sums, y.shape)
        readings = y.clamp(min=0).sum(0)
        correlation = convolve(readings, opposite(expected))
        row, column = divmod(int(correlation.argmax()), y.shape[-1])
        # A complex image's own tilt moves its patterns too, so only the middle is believed of it.
        near_middle = all(
            abs(at / n - 0.5) < 1 / 8 for at, n in zip((row, column), y.shape[-2:], strict=True)
        )
        shown = correlation[row, column] > threshold and (
            near_middle or self.operator.domain != "complex"
        )
        return (row, column) if shown else (0, 0)

    def find_losses(self, y: Tensor, valid: Tensor | None) -> Iterator[tuple[Tensor, Finding]]:
        peaks = y.amax((0, 2, 3)).tolist()
        if 0 < (count := sum(peak <= 0 for peak in peaks)) < len(peaks):
            is_blank = y.new_tensor(peaks).view(-1, 1, 1) <= 0
            yield is_blank, Finding("blank-frames", "mended", f"{count} blank frames are left out")

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[Finding]:
        # The speckle is the same everywhere, so a part is enough.
        return wrong_power(y, y[0, 0, :64, :64], 16)

    def finished(self, fit: Fit, course: Course) -> Fit:
        fit, source = super().finished(fit, course), fit.frame.source
        level = 0 if source.background is None else float(source.background.mean())
        if source.raw.background is None and level > _NOTABLE_OFFSET * fit.rms**2:
            level *= source.scale**2
            evidence = f"an offset or a background of {level:.4g} in a reading was fitted"
            fit = fit.with_findings([Finding("background", "found", evidence)])
        if fit.frame.has_stray_light and source.raw.readings is course.first.source.raw.readings:
            # Stray light explains why the speckle had the contrast of roots.
            notes = [note for note in source.notes if note.code != "roots"]
            fit = replace(fit, frame=replace(fit.frame, source=replace(source, notes=notes)))
        fit = fit.with_findings(fit.frame.parameters.finding() if fit.frame.parameters else ())
        is_open = not self.is_at_noise(fit) and course.problem.channel is None
        if is_open and _fits_far_better_if_complex(fit):
            return fit.with_findings([not_real("a complex image fits far better")])
        return fit

    def estimates(self, frame: Frame | None = None) -> Mapping[str, Any]:
        found, light = (frame.parameters, frame.source.flux) if frame else (None, None)
        count = self.operator.measurement_shape[0]
        response = response_table(found.values if found else None).to(torch.complex64)
        gains = np.ones(count) if light is None else light.flatten().double().numpy(force=True)
        return {"response": response.numpy(), "flux": gains}

    def intensities(self, image: Tensor, figures: Mapping[str, Any]) -> Tensor:
        table = torch.as_tensor(figures.get("response", response_table()))
        found = CodedPatterns(self._modulator.giving(table))
        light = torch.tensor(figures["flux"]).view(-1, 1, 1)
        return Refitted.intensities(found, image, figures) * light.to(image)


class BeadStacks(CodedPatterns):
    """The codes are the optics' own, so there is no modulator to doubt."""

    operator: ThroughFocus
    remedy = "check the depths, the aperture and the pixel size, and that there is only one bead"

    def sums(self, readings: Tensor) -> tuple[Tensor, ...]:
        return ()

    def find_center(self, y: Tensor) -> Place:
        """Return the place of the bead. A hot pixel has no neighbour that is as bright."""
        light = y.clamp(min=0).square().sum((0, 1))
        light = light.minimum(light.roll(1, 0).maximum(light.roll(-1, 0)))
        return divmod(int(light.argmax()), y.shape[-1])

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[Finding]:
        return []

    def own_step(self, fit: Fit) -> tuple[Frame, float]:
        return fit.frame, 0

    def _rearranged(self, course: Course) -> None:
        return None

    def _restroked(self, frame: Frame) -> None:
        return None

    def estimates(self, frame: Frame | None = None) -> Mapping[str, Any]:
        return {"flux": super().estimates(frame)["flux"]}

    def quantities(self, image: Tensor | None) -> Mapping[str, Any]:
        planes = np.zeros((2, *self.operator.shape)) if image is None else image.numpy(force=True)
        zernike, strehl = self.operator.aberrations(planes[0] + 1j * planes[1])
        return {"zernike": zernike, "strehl": np.asarray(strehl)}

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        return in_words(estimates["zernike"], estimates["strehl"])


def _with_search(frame: Frame) -> Frame:
    return replace(frame, init=None, searches=True)


def _fits_far_better_if_complex(fit: Fit) -> bool:
    """There is no symmetry to check, so see whether a complex image fits better than chance."""
    operator, y, image, residual = fit.frame.model, fit.frame.y, fit.image, fit.residual
    count = int((y >= 0).sum())
    unknowns = image.numel()
    if operator.domain == "complex" or count < 2.5 * unknowns or residual < 1e-3:
        return False
    amplitude = modulus(z := operator.predict(image))
    errors = torch.where(y >= 0, y - amplitude, 0)
    gradient = operator.apply_adjoint(z * (errors / (amplitude + 1e-12))).imag / operator.gain
    if is_like_noise(float(errors.square().sum()), float(gradient.square().sum()), fit):
        return False
    # A real start is a stationary point for real codes, so tilt it.
    slope = torch.linspace(-1, 1, image.shape[-1], dtype=y.dtype, device=y.device)
    tilt = torch.exp(0.3j * slope)
    by_chance = math.sqrt((count - 2 * unknowns) / (count - unknowns))
    bar = _projected_misfit(operator, y, image * tilt, real=False) / (0.5 * by_chance)
    # A solve that was stopped early, or had a poor denoiser, is not the best real fit.
    return bar < residual and bar < _projected_misfit(operator, y, image.to(tilt), real=True)


def _projected_misfit(operator: Model, y: Tensor, x: Tensor, real: bool) -> float:
    """The RMS residual after some alternating projections from `x`."""
    measured = y >= 0
    power = operator.gram_diagonal().to(y) / operator.gain
    for _ in range(_COMPLEX_PROJECTIONS):
        z = operator.apply(x) / operator.gain
        amplitude = modulus(z)
        x = x + operator.apply_adjoint(z * measured * (y / (amplitude + 1e-12) - 1)) / power
        x = x.real.clamp(min=0).to(x) if real else x
    return math.sqrt(torch.where(measured, amplitude - y, 0).square().sum() / measured.sum())
