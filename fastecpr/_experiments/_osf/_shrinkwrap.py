"""The start where plain HIO stalls: for an object whose support is to be found, or a complex one.

A coarse round searches with the denoiser, which finds what accurate data leave open. Where that
gives no clear answer, shrink-wrap by area joins in, which bears more error in the model. The best
few then go on through finer rounds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._bounds import levels, rescaled
from fastecpr._driver._engine import Engine
from fastecpr._experiments._osf._areas import brightest, shrink_wrap, trial
from fastecpr._experiments._osf._hio_start import HIOStart, doubling_sizes
from fastecpr._experiments._osf._model import Oversampled
from fastecpr._experiments._osf._outline import (
    body_area,
    centring_shift,
    onto_grid,
    outline,
    widened,
)
from fastecpr._experiments._osf._reflections import Reflections
from fastecpr._physics._domain import from_planes
from fastecpr._physics._registration import registered
from fastecpr._physics._spectrum import frequencies, quick_side, resampled
from fastecpr.denoisers._choice import shipped_denoiser

_MOST_STARTS = 5
_FINALISTS = 3
# The short side of the first round's images.
_COARSEST = 36
# The first round anneals up to so many times, and a later one once. An anneal is some legs of
# iterations, between which the image is centred.
_MOST_ANNEALS = 4
_LEG = 25
_FIRST_LEGS = 5
_LATER_LEGS = 3
# The denoiser's first and last noise SD, as shares of the image's RMS.
_FIRST_SIGMAS = 0.45, 0.045
_LATER_SIGMAS = 0.4, 0.05
# A mix of the image and its twin is symmetric, and cannot last while only a little over half of the
# image is allowed (Fienup and Wackerman 1986). That is so for this many iterations of an anneal.
_HALVED = 8
_OVER_HALF = 0.08
# The answer is clear once the best two starts differ, and miss the pattern, by under these shares.
_CLEAR_DIFFERENCE = 0.12
_CLEAR_MISFIT = 0.05
# Shrink-wrap's largest and least area, as shares of the image; then the spread of its second try.
_AREAS = 0.6, 0.07
_AREA_SPREAD = 1.3
# A larger support always fits better, so the squared misfit is multiplied by this power of it.
_AREA_CHARGE = 1.75
# A pattern that is cut off is faded to the cosine of this share of a right angle, lest it ring.
_FADE = 0.8
_SETTLING = 15


class _Candidates(NamedTuple):
    """Fields (patterns, starts, rows, columns), each with a score that is the lower the better."""

    fields: Tensor
    scores: Tensor
    # If they came through shrink-wrap's trial, the share of the grid to which each is confined.
    areas: Tensor | None = None

    def best(self, count: int) -> _Candidates:
        order = self.scores.argsort(1)[:, :count]
        fields = self.fields.take_along_dim(order[..., None, None], 1)
        areas = None if self.areas is None else self.areas.gather(1, order)
        return _Candidates(fields, self.scores.gather(1, order), areas)


class ShrinkWrapStart(HIOStart):
    """For one frame at a time. A support that it finds is centred, and left in the state."""

    def __init__(self, operator: Oversampled, engine: Engine) -> None:
        super().__init__(operator, engine)
        # Whatever the user's denoiser is, this search was made for ours.
        small = shipped_denoiser("small", engine.problem.backend.kernels_name == "llvm")
        parts = operator.domain, small, engine.threads, engine.recorder
        self._searches = [Reflections(hio, self._image_size(hio), *parts) for hio in self._rounds]

    def _plan_rounds(self) -> list[tuple[int, tuple[int, ...]]]:
        full = self._operator.measurement_shape
        coarse = doubling_sizes(self._operator, _COARSEST)
        first, *later = *(tuple(map(min, map(quick_side, size), full)) for size in coarse), full
        # A round that is nearly as large as the last is not worth its time.
        later = [size for size in later if 1.5 * size[0] <= full[0]]
        starts = min(self._options.starts, _MOST_STARTS)
        return [(starts, first), *((min(starts, _FINALISTS), size) for size in (*later, full))]

    def _search(self, y: Tensor, generator: torch.Generator) -> Tensor:
        finds_support = self._operator.finds_support
        if finds_support:
            self._state.support.fill_(1)
        found = self._by_denoiser(y, generator)
        next_round = self._finer_by_denoiser
        if finds_support and not self._is_clear(found):
            found = self._by_areas(y, found, generator)
            # The denoiser would fit the model's error with false detail.
            if not self._fits_well(found):
                next_round = self._finer_by_areas
        for search in self._searches[1:]:
            found = next_round(search, y, found.best(search.hio.field.shape[1]))
        height, width = self._operator.shape
        images = found.best(_FINALISTS).fields[..., :height, :width]
        self.rivals = self._planes(images[:, :, None])
        self.rivals_detector = self._operator.measurement_shape
        if finds_support:
            self._state.support.copy_(outline(self.rivals[0, 0]))
        if next_round == self._finer_by_areas:
            self._state.support.copy_(images[:, 0] != 0)
        return images[:, 0]

    def _after_search(self, image: Tensor) -> Tensor:
        if self._channels > 1:
            return super()._after_search(image)
        # The prior's bias would pass for noise, so the start ends as a fit without one.
        height, width = self._load(self._full, self._patterns()[:, 0])
        fields = self._on_grid(self._full, from_planes(image, self._operator.domain))
        return self._planes(self._full.settled(fields, _SETTLING)[..., :height, :width])

    def _load_faded(self, search: Reflections, y: Tensor) -> Tensor:
        """Give `search` the patterns, and return the RMS of an image with their measured energy."""
        hio = search.hio
        inside = functional.adaptive_max_pool2d(self._state.support[:, None], self._load(hio, y))
        search.allowed.copy_(inside.repeat_interleave(hio.field.shape[1], 0))
        down, across = (
            torch.cos(frequencies(side, y) * (math.pi * _FADE / side) * (side < full))
            for side, full in zip(hio.detector, self._operator.measurement_shape, strict=True)
        )
        hio.y.copy_(rescaled(hio.y, down[:, None] * across[: hio.y.shape[-1]]))
        energy = levels(hio.y).square().mean((1, 2)) * math.prod(hio.detector)
        return (energy / math.prod(search.size)).sqrt()

    def _centred(self, search: Reflections, images: Tensor) -> Tensor:
        """`images` as fields. Where they are free to move, they and the starts' are centred."""
        fields = self._on_grid(search.hio, images).to(search.hio.field, copy=True)
        if self._operator.finds_support:
            for own, field in zip(
                search.hio.field.flatten(0, 1), fields.flatten(0, 1), strict=True
            ):
                shift = centring_shift(field, search.size)
                own.copy_(own.roll(shift, (0, 1)))
                field.copy_(field.roll(shift, (0, 1)))
        return fields

    def _fits_well(self, found: _Candidates) -> bool:
        hio = self._rounds[0]
        energy = hio.y.clamp(min=0).square().sum()
        return bool(hio.misfit(found.best(1).fields) < _CLEAR_MISFIT**2 * energy)

    def _is_clear(self, found: _Candidates) -> bool:
        fields = found.best(2).fields
        best, other = (torch.fft.fft2(fields[:, at]) for at in (0, -1))
        difference = (registered(other, best) - best).norm() / best.norm()
        return bool(difference < _CLEAR_DIFFERENCE) and self._fits_well(found)

    def _by_denoiser(self, y: Tensor, generator: torch.Generator) -> _Candidates:
        """Each start's best image over some anneals, scored by its misfit."""
        search = self._searches[0]
        hio = search.hio
        rms = self._load_faded(search, y)
        allowed = search.allowed.clone()
        self._randomise(hio, generator)
        sigmas = y.new_tensor(np.geomspace(*_FIRST_SIGMAS, _FIRST_LEGS * _LEG))[:, None]
        down, across = (torch.linspace(-0.5, 0.5, side).to(y) for side in search.size)
        kept = _Candidates(hio.field.clone(), y.new_full(hio.field.shape[:2], math.inf))
        for anneal in range(_MOST_ANNEALS):
            if anneal:
                turns = torch.rand(
                    len(allowed), 1, 1, 1, generator=generator, dtype=y.dtype, device="cpu"
                )
                angles = 2 * math.pi * turns.to(y)
                search.allowed.mul_(
                    down[:, None] * angles.cos() + across * angles.sin() > -_OVER_HALF
                )
                hio.field.copy_(kept.fields)
                search.run(sigmas[:_HALVED], rms)
                search.allowed.copy_(allowed)
            for leg in sigmas.split(_LEG):
                fields = self._centred(search, search.run(leg, rms))
            misfits = hio.misfit(fields)
            better = misfits < kept.scores
            fields = torch.where(better[..., None, None], fields, kept.fields)
            kept = _Candidates(fields, torch.where(better, misfits, kept.scores))
            if anneal and self._is_clear(kept):
                break
        return kept

    def _by_areas(self, y: Tensor, found: _Candidates, generator: torch.Generator) -> _Candidates:
        """Those candidates and shrink-wrap's, all scored by the same trial."""
        search = self._searches[0]
        hio = search.hio
        whole = math.prod(search.size)
        starts = hio.field.shape[1]
        tried: list[tuple[Tensor, Tensor, Tensor]] = []

        def add(fields: Tensor, areas: Tensor) -> None:
            means, misfits = trial(hio, fields, areas)
            shares = areas / math.prod(hio.detector)
            tried.append((self._centred(search, means), misfits * shares**_AREA_CHARGE, shares))

        def wrap(areas: Tensor) -> None:
            self._load_faded(search, y)
            self._randomise(hio, generator)
            add(shrink_wrap(hio, whole, areas), areas)

        def so_far() -> _Candidates:
            return _Candidates(*(torch.cat(parts, 1) for parts in zip(*tried, strict=True)))

        add(found.fields, body_area(found.fields))
        for areas in y.new_tensor(whole * np.geomspace(*_AREAS, 2 * starts)).view(2, 1, starts):
            wrap(areas)
        # More runs near the best area give the best one rivals that can confirm it.
        best_share = so_far().best(1).areas
        assert best_share is not None
        spread = y.new_tensor(np.geomspace(_AREA_SPREAD, 1 / _AREA_SPREAD, starts))
        wrap(best_share * math.prod(hio.detector) * spread)
        return so_far()

    def _finer_by_denoiser(self, search: Reflections, y: Tensor, found: _Candidates) -> _Candidates:
        hio = search.hio
        rms = self._load_faded(search, y)
        fields = hio.field.copy_(resampled(found.fields, hio.detector)).clone()
        sigmas = y.new_tensor(np.geomspace(*_LATER_SIGMAS, _LATER_LEGS * _LEG))[:, None]
        for leg in sigmas.split(_LEG):
            if found.areas is not None:
                inside = widened(brightest(fields, found.areas * math.prod(hio.detector)), 2)
                search.allowed.copy_(
                    inside.flatten(0, 1)[:, None, : search.size[0], : search.size[1]]
                )
            fields = self._centred(search, search.run(leg, rms))
            if self._operator.finds_support and hio.detector == self._operator.measurement_shape:
                hio.field.copy_(onto_grid(hio.field, hio.projected(fields)))
        scores = hio.misfit(fields).nan_to_num(math.inf)
        return _Candidates(fields, scores if found.areas is None else found.scores, found.areas)

    def _finer_by_areas(self, search: Reflections, y: Tensor, found: _Candidates) -> _Candidates:
        hio = search.hio
        assert found.areas is not None
        self._load_faded(search, y)
        fields = resampled(found.fields, hio.detector)
        fields = trial(hio, fields, found.areas * math.prod(hio.detector))[0]
        return found._replace(fields=self._centred(search, fields))
