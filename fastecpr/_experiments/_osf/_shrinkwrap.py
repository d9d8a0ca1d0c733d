"""The start where plain HIO stalls: for an object whose support is to be found, or a complex one.

A coarse round searches with the denoiser, which finds what accurate data leave open. Where that
gives no clear answer, shrink-wrap by area joins in, which bears more error in the model. The best
few then go on through finer rounds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import levels, modulus, power, rescaled
from fastecpr._data._frame import Frame
from fastecpr._driver._engine import Engine
from fastecpr._ec._budget import Budget
from fastecpr._ec._starts import Rivals, Started
from fastecpr._experiments._osf._hio import in_order
from fastecpr._experiments._osf._hio_start import HIOStart, doubling_sizes
from fastecpr._experiments._osf._operator import OSF
from fastecpr._experiments._osf._outline import (
    body_area,
    brightest,
    centring_shift,
    outline,
    shrink_wrap,
    trial,
    widened,
)
from fastecpr._experiments._osf._reflections import SCHEDULES, Deblurring, Reflections
from fastecpr._physics._fft import spectra_of
from fastecpr._physics._registration import registered
from fastecpr._physics._spectrum import (
    corner,
    frequencies,
    fused_side,
    last_axes,
    outer_product,
    outer_sum,
    padded_to,
    pooled,
    resampled,
)
from fastecpr.denoisers._choice import shipped_denoiser

_MOST_STARTS = 4
# The fewest starts that go on: the best, and its rival.
_FINALISTS = 2
# The first round anneals up to so many times, and a later one once. An anneal is some legs.
_MOST_ANNEALS = 4
_FIRST_LEGS = 5
_LATER_LEGS = 3
# A mix of the image and its twin is symmetric, and cannot last while only a little over half of the
# image is allowed (Fienup and Wackerman 1986). That is so for this many iterations of an anneal.
_HALVED = 8
_OVER_HALF = 0.08
# The answer is clear once most starts differ from the best by under the first share; or once one
# does, after a second anneal. A fit is good if it misses the pattern by under the second share.
_CLEAR_DIFFERENCE = 0.12
_CLEAR_MISFIT = 0.05
# The same for an anneal that was cut short, which keeps more of the denoiser's bias.
_CUT_SHORT = 0.075
# Squared misfits within this factor are a tie.
_TIED = 1.2
# Shrink-wrap's largest and least area, as shares of the image; then the spread of its second try.
_AREAS = 0.6, 0.07
_AREA_SPREAD = 1.3
# Shrink-wrap draws its support so many times.
_WRAPS = 40
# A larger support always fits better, so the squared misfit is multiplied by this power of it.
_AREA_CHARGE = 1.75
# A pattern that is cut off is faded to the cosine of this share of a right angle, lest it ring.
_FADE = 0.8
_SETTLING = 15
# As a share of the peak.
_MOST_GHOSTS = 0.3


class _Candidates(NamedTuple):
    """Fields (patterns, starts, ...), each with a score that is the lower the better."""

    fields: Tensor
    scores: Tensor
    # If they came through shrink-wrap's trial, the share of the grid to which each is confined.
    areas: Tensor | None = None

    def best(self, count: int | None = None) -> _Candidates:
        return self._chosen(self.scores.argsort(1)[:, :count])

    def _chosen(self, order: Tensor) -> _Candidates:
        areas = None if self.areas is None else in_order(self.areas, order)
        return _Candidates(in_order(self.fields, order), in_order(self.scores, order), areas)

    def differences(self) -> Tensor:
        """How far each of the others is from the best, as a share of that; by rank."""
        fields = self.best().fields[0]
        best, *others = spectra_of(fields.to(torch.complex64), fields.shape[1:])[:, None]
        gaps = [power(registered(other, best) - best).sum() for other in others]
        return (torch.stack(gaps) / power(best).sum()).sqrt() if gaps else best.real.new_zeros(1)

    def mean_of_ties(self) -> Tensor:
        """Of those that fit about as well as the best, which the readings cannot choose among."""
        ranked = self.best()
        is_worse = ranked.scores[0] > _TIED * ranked.scores[0, 0]
        best, *others = (torch.fft.fftn(field)[None] for field in ranked.fields[0, ~is_worse])
        total = sum((registered(other, best) for other in others), best)
        mean: Tensor = torch.fft.ifftn(total[0] / (len(others) + 1))[None]
        return mean if self.fields.is_complex() else mean.real

    def finalists(self, count: int) -> _Candidates:
        """The best, and then the rivals that are most like it."""
        if self.scores.shape[1] <= count:
            return self.best()
        ranks = self.best(count + 1).differences().argsort() + 1
        return self.best()._chosen(functional.pad(ranks, (1, 0))[None, :count])


def _joined(groups: Sequence[_Candidates]) -> _Candidates:
    return _Candidates(*(torch.cat(parts, 1) for parts in zip(*groups, strict=True)))


def _over_half(size: Sequence[int], generator: torch.Generator) -> Tensor:
    """A little over half of an image, on the CPU, cut off in a random direction."""
    normal = torch.randn(len(size), generator=generator, dtype=torch.float32, device="cpu")
    places = (torch.linspace(-0.5, 0.5, side, dtype=normal.dtype, device="cpu") for side in size)
    return outer_sum(map(torch.mul, places, normal / normal.norm())) > -_OVER_HALF


def _anneal(ends: tuple[float, float], count: int, like: Tensor) -> Tensor:
    """The denoiser's noise levels over an anneal, as a column."""
    return like.new_tensor(np.geomspace(*ends, count))[:, None]


class ShrinkWrapStart(HIOStart):
    """For one frame at a time. A support that it finds is centred, and left in the state."""

    def __init__(self, operator: OSF, engine: Engine) -> None:
        self._schedule = SCHEDULES[operator.axes]
        # The unit of the search's levels, over the RMS of the image.
        self._contrast = 1.0
        self._ghosts = 0.0
        self._deblurring: Deblurring | None = None
        super().__init__(operator, engine)
        # Whatever the user's denoiser is, this search was made for ours.
        backend = engine.problem.backend
        # Triton's interpreter, which tests its kernels on a CPU, is too slow for a network.
        is_interpreted = backend.kernels_name == "triton" and not engine.problem.is_on_gpu
        runtime = "torch" if is_interpreted else backend.kernels_name
        network = shipped_denoiser(self._schedule.network, runtime)
        parts = operator, network, engine.threads, engine.recorder
        self._searches = [Reflections(hio, self._image_size(hio), *parts) for hio in self._rounds]

    def _plan_rounds(self) -> list[tuple[int, tuple[int, ...]]]:
        full = self._operator.measurement_shape
        coarse = doubling_sizes(self._operator, self._schedule.coarsest)
        first, *later = *(tuple(map(min, map(fused_side, size), full)) for size in coarse), full
        # A round that is nearly as large as the last is not worth its time.
        later = [size for size in later if 1.5 * size[0] <= full[0]]
        starts = min(self._options.starts, _MOST_STARTS)
        counts = [self._schedule.later_readings // math.prod(size) for size in (*later, full)]
        counts = [min(starts, max(count, _FINALISTS)) for count in counts]
        return [(starts, first), *zip(counts, (*later, full), strict=True)]

    def _first_round(
        self, y: Tensor, generator: torch.Generator, budget: Budget
    ) -> tuple[_Candidates, bool]:
        """Return its candidates, and whether the model fits too poorly for the denoiser."""
        first = self._searches[0]
        found, is_clear = self._by_denoiser(first, y, generator, budget)
        misfit = self._misfit(first, found)
        # A model that is not exact leaves ghosts around the object.
        self._ghosts = min(self._schedule.ghosts * misfit, _MOST_GHOSTS)
        is_open = self._operator.finds_support and not (is_clear and misfit < _CUT_SHORT)
        if not (is_open and self._schedule.tries_areas and budget.affords_a_round()):
            return found, False
        found = self._by_areas(y, found, is_clear, generator, budget)
        return found, not self._misfit(first, found) < _CLEAR_MISFIT

    def _search(
        self, y: Tensor, frame: Frame, generator: torch.Generator, budget: Budget
    ) -> Started:
        if finds_support := self._operator.finds_support:
            self._state.support.fill_(1)
        self._deblurring, self._may_blur = None, finds_support and frame.starts_blurred
        with budget.shortening("search"):
            found, is_inexact = self._first_round(y, generator, budget)
        # The denoiser would fit the model's error with false detail.
        next_round = self._finer_by_areas if is_inexact else self._finer_by_denoiser
        with budget.shortening("iterations"):
            for search in self._searches[1:]:
                found = next_round(search, y, found.finalists(search.hio.field.shape[1]), budget)
        images = found.finalists(_FINALISTS).fields[corner(self._operator.shape)]
        planes = self._operator.to_planes(images[:, :, None])
        rivals, blur = [Rivals(planes[0], self._operator.measurement_shape)], None
        if self._deblurring and self._deblurring.is_real:
            blur = tuple(self._deblurring.sds.tolist())
        image = images[:, 0]
        if self._schedule.averages:
            image = found.mean_of_ties()[corner(self._operator.shape)]
        if is_inexact:
            self._state.support.copy_(image != 0)
        elif finds_support:
            planes = self._operator.to_planes(image)
            self._state.support.copy_(outline(planes, ghosts=self._ghosts))
        return Started(image, rivals, blur)

    def _after_search(self, image: Tensor, budget: Budget) -> Tensor:
        if self._channels > 1:
            return super()._after_search(image, budget)
        # The prior's bias would pass for noise, so the start ends as a fit without one.
        size = self._load(self._full, self._patterns()[:, 0])
        fields = padded_to(self._operator.from_planes(image), self._full.detector)
        return self._operator.to_planes(
            self._full.settled(fields, budget.shorter(_SETTLING))[corner(size)]
        )

    def _load_faded(self, search: Reflections, y: Tensor) -> Tensor:
        """Give `search` the patterns, and return the RMS of an image with their measured energy."""
        hio = search.hio
        inside = pooled(self._state.support[:, None], self._load(hio, y))
        search.allowed.copy_(inside.repeat_interleave(hio.field.shape[1], 0))
        fade = outer_product(
            torch.cos(frequencies(side, y) * (math.pi * _FADE / side) * (side < full))
            for side, full in zip(hio.detector, self._operator.measurement_shape, strict=True)
        )
        hio.y.copy_(rescaled(hio.y, fade[..., : hio.y.shape[-1]]))
        energy = levels(hio.y).square().flatten(1).mean(1) * math.prod(hio.detector)
        return (energy / math.prod(search.size)).sqrt()

    def _centred(self, search: Reflections, images: Tensor) -> Tensor:
        """`images` as fields. Where they are free to move, they and the starts' are centred."""
        fields = padded_to(images, search.hio.detector).to(search.hio.field, copy=True)
        if self._operator.finds_support:
            for own, field in zip(
                search.hio.field.flatten(0, 1), fields.flatten(0, 1), strict=True
            ):
                shift = centring_shift(field, search.size)
                own.copy_(own.roll(shift, last_axes(len(shift))))
                field.copy_(field.roll(shift, last_axes(len(shift))))
        return fields

    @staticmethod
    def _misfit(search: Reflections, found: _Candidates) -> float:
        """The best one's, as a share of the pattern."""
        hio = search.hio
        return float((hio.misfit(found.best(1).fields) / hio.y.clamp(min=0).square().sum()).sqrt())

    def _by_denoiser(
        self, search: Reflections, y: Tensor, generator: torch.Generator, budget: Budget
    ) -> tuple[_Candidates, bool]:
        """Each start's best image over some anneals, by its misfit; and whether they agree."""
        hio = search.hio
        rms = self._load_faded(search, y)
        allowed = search.allowed.clone()
        self._randomise(hio, generator)
        length = budget.shorter(self._schedule.first_leg)
        sigmas = _anneal(self._schedule.first_sigmas, _FIRST_LEGS * length, y)
        if self._schedule.follows_body:
            heights = modulus(
                self._centred(search, search.run(sigmas[:length], rms, budget))
            ).flatten(2)
            filled = heights.sum(2).square() / heights.square().sum(2) / math.prod(search.size)
            self._contrast = float(filled.max().rsqrt().nan_to_num(1))
        unit, measured = self._contrast * rms, hio.y.clone()
        if self._may_blur:
            # The object is taken to be a disc or a ball.
            axes = len(search.size)
            width = (math.prod(search.size) / self._contrast**2 * 2 * axes / math.pi) ** (1 / axes)
            self._deblurring = Deblurring([side / width for side in hio.detector])
        kept = _Candidates(hio.field.clone(), y.new_full(hio.field.shape[:2], math.inf))
        for anneal in range(_MOST_ANNEALS):
            if anneal and not budget.affords_a_round():
                break
            if anneal:
                for each in search.allowed:
                    each *= _over_half(search.size, generator).to(each)
                hio.field.copy_(kept.fields)
                search.run(sigmas[: budget.shorter(_HALVED)], unit, budget)
                search.allowed.copy_(allowed)
            *legs, last = sigmas.split(length)
            for leg in legs:
                fields = self._centred(search, search.run(leg, unit, budget))
                differences = _Candidates(fields, hio.misfit(fields)).differences()
                # Any blur helps an image that is still wrong, and would then keep it so.
                if self._deblurring and differences.median() < self._schedule.alike:
                    self._deblurring.refit(measured, intensity := hio.intensity(fields))
                    hio.y.copy_(self._deblurring.sharpened(measured, intensity))
                is_clear = bool(differences.median() < _CLEAR_DIFFERENCE)
                if is_clear or not budget.affords_a_round():
                    break
            fields = self._centred(search, search.run(last, unit, budget))
            misfits = hio.misfit(fields)
            better = misfits < kept.scores
            fields[~better] = kept.fields[~better]
            kept = _Candidates(fields, torch.where(better, misfits, kept.scores))
            if is_clear:
                return kept, True
            misfit = self._misfit(search, kept)
            if anneal and self._schedule.tries_areas and not misfit < _CLEAR_MISFIT:
                # Such a misfit is the model's or the noise's, which shrink-wrap bears better.
                break
            if anneal and kept.best(3).differences().min() < max(_CLEAR_DIFFERENCE, misfit):
                return kept, True
        return kept, False

    def _by_areas(
        self,
        y: Tensor,
        found: _Candidates,
        is_clear: bool,
        generator: torch.Generator,
        budget: Budget,
    ) -> _Candidates:
        """Those candidates and shrink-wrap's, all scored by the same trial."""
        search = self._searches[0]
        hio = search.hio
        whole = math.prod(search.size)
        starts = hio.field.shape[1]
        tried: list[_Candidates] = []

        def add(fields: Tensor, areas: Tensor) -> None:
            means, misfits = trial(hio, fields, areas)
            shares = areas / math.prod(hio.detector)
            scores = misfits * shares**_AREA_CHARGE
            tried.append(_Candidates(self._centred(search, means), scores, shares))

        def wrap(areas: Tensor) -> None:
            if budget.affords_a_round():
                self._load_faded(search, y)
                self._randomise(hio, generator)
                add(shrink_wrap(hio, whole, areas, budget.shorter(_WRAPS)), areas)
                budget.report("search")

        def wrap_near_best() -> None:
            """This gives it rivals that can confirm it."""
            best_share = _joined(tried).best(1).areas
            assert best_share is not None
            spread = y.new_tensor(np.geomspace(_AREA_SPREAD, 1 / _AREA_SPREAD, starts))
            wrap(best_share * math.prod(hio.detector) * spread)

        add(found.fields, body_area(found.fields))
        if is_clear:
            # The denoiser's starts can share one false image, which another method would not find.
            wrap_near_best()
            if _joined([each.best(1) for each in tried]).differences() < _CLEAR_DIFFERENCE:
                return _joined(tried)
        for areas in y.new_tensor(whole * np.geomspace(*_AREAS, 2 * starts)).view(2, 1, starts):
            wrap(areas)
        wrap_near_best()
        return _joined(tried)

    def _finer_by_denoiser(
        self, search: Reflections, y: Tensor, found: _Candidates, budget: Budget
    ) -> _Candidates:
        hio = search.hio
        rms = self._load_faded(search, y)
        fields = hio.field.copy_(resampled(found.fields, hio.detector)).clone()
        if self._deblurring and self._deblurring.is_real:
            hio.y.copy_(self._deblurring.sharpened(hio.y, hio.intensity(fields)))
        length = budget.shorter(self._schedule.later_leg)
        sigmas = _anneal(self._schedule.later_sigmas, _LATER_LEGS * length, y)
        for leg in sigmas.split(length):
            if found.areas is not None:
                inside = brightest(fields, found.areas * math.prod(hio.detector))
                inside = widened(inside, 2, len(search.size))[corner(search.size)]
                search.allowed.copy_(inside.flatten(0, 1)[:, None])
            elif self._ghosts and self._operator.finds_support:
                planes = self._operator.to_planes(fields[0, :, None][corner(search.size)])
                for allowed, image in zip(search.allowed, planes, strict=True):
                    allowed.copy_(outline(image, ghosts=self._ghosts))
            fields = self._centred(search, search.run(leg, self._contrast * rms, budget))
        scores = hio.misfit(fields).nan_to_num(math.inf)
        return _Candidates(fields, scores if found.areas is None else found.scores, found.areas)

    def _finer_by_areas(
        self, search: Reflections, y: Tensor, found: _Candidates, budget: Budget
    ) -> _Candidates:
        hio = search.hio
        assert found.areas is not None
        self._load_faded(search, y)
        fields = resampled(found.fields, hio.detector)
        fields = trial(hio, fields, found.areas * math.prod(hio.detector))[0]
        return found._replace(fields=self._centred(search, fields))
