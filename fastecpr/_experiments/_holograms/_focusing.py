"""The distance of a hologram, from the hologram itself.

The rings of its spectrum name a few distances, and short solves of its busiest part compare them.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._base._findings import Finding
from fastecpr._course._course import Course, line_search
from fastecpr._course._fit import Fit
from fastecpr._data._frame import Frame
from fastecpr._experiments._holograms._calibration import STANDS_OUT, Rings, contrasts
from fastecpr._experiments._holograms._levels import (
    Binned,
    Level,
    coarsest_factor,
    level_of,
    noise_of,
)
from fastecpr._experiments._holograms._model import HologramParameters, Holograms, middle
from fastecpr._experiments._holograms._operator import Search
from fastecpr._physics._domain import from_planes
from fastecpr._physics._propagators import transfer_functions

# The side of that part, in the coarsest pixels.
_SIDE = 96
_ITERATIONS = 4
# The rings are read in a part of at most this side.
_RINGS_SIDE = 512
# The ratio of one trial's distance to the next: near the best, and where the rings show nothing.
_FINE_RATIO, _COARSE_RATIO = 1.06, 1.25
# A solved field corrects a distance in steps of this ratio, unless it is off by under a quarter.
_FINEST_RATIO = 1.015
# A field whose modulus and phase are this alike is in focus, and needs no trials.
_IN_FOCUS = 0.7
# As multiples of the stated distance: how far off the rings are sought, and within what they bear
# it out. Then those that are tried where the rings show nothing.
_WIDEST, _NEAR = 50, 1.15
_NEIGHBOURS = (0.5, 0.75, 1.33, 2.0)
# By what factor another distance's merit must be higher.
_CLEARLY = 1.4


def _slopes(field: Tensor) -> Tensor:
    """Down and across, relative to the local phase."""
    slopes = torch.stack([field.diff(dim=0)[:, 1:], field.diff(dim=1)[1:]])
    between = torch.stack([(field[1:] + field[:-1])[:, 1:], (field[:, 1:] + field[:, :-1])[1:]])
    return slopes * between.sgn().conj()


def likeness(field: Tensor) -> float:
    """1 if the slopes of the modulus and of the phase are in one ratio everywhere."""
    slopes = _slopes(field)
    return float(slopes.square().sum().abs() / (modulus(slopes).square().sum() + 1e-30))


def _merit(field: Tensor, residual: float) -> float:
    """Of a short solve: the higher, the nearer its distance is to the true one.

    Only there can the prior explain the fringes, are the edges few, and do absorption and phase
    rise and fall together. The modulus's sharpness would not do, since a bead is a lens.
    """
    steepness = modulus(_slopes(field)).square().sum(0)
    sparseness = float(steepness.mean().sqrt() / (steepness.sqrt().mean() + 1e-30))
    return (1 + likeness(field)) * sparseness / residual if 0 < residual < math.inf else 0


def busiest(y: Tensor, side: int) -> Tensor:
    """The part of holograms (planes, H, W), of at most this side, with the strongest fringes."""
    height, width = (min(side, full) for full in y.shape[1:])
    fringes = contrasts(y[0]).square()
    boxes = [
        (slice(top, top + height), slice(left, left + width))
        for top in range(0, y.shape[1] - height + 1, max(height // 3, 1))
        for left in range(0, y.shape[2] - width + 1, max(width // 3, 1))
    ]
    return y[:, *max(boxes, key=lambda box: float(fringes[box].sum()))].contiguous()


def on_part(frame: Frame, known: HologramParameters, part: Tensor, sized: Holograms) -> Frame:
    """Return a frame of its own for a part of the holograms. `sized` has the engine's grids."""
    operator = sized.for_part(part.shape)
    model = operator.shifted(known.operator.shifts[: len(part)])._with(optics=known.operator.optics)
    y, noise = part.reshape(1, *operator.measurement_shape), noise_of(part, 0, known.model_error)
    frame = replace(frame, stated=operator, resizing=None, y=y, noise=noise, init=None)
    return replace(frame, parameters=replace(known, operator=model))


class Focusing:
    """Short solves of one hologram at any reach: 1 / Fresnel number, in the stated pixels."""

    def __init__(self, frame: Frame, plane: int, course: Course) -> None:
        self._frame, self._course = frame, course
        self._level: Level = level_of(frame)
        self._y = self._level.binned.y[plane, None]
        self._parts: dict[int, Tensor] = {}
        self._merits: dict[tuple[float, int], float] = {}

    def factor(self, reach: float) -> int:
        """Of the pixels in which a solve at this reach begins."""
        return coarsest_factor(self._level.found.optics.at([1 / reach]), self._y.shape[1:])

    def _at(self, factor: int) -> Tensor:
        is_held = factor <= self._level.factor and len(self._level.binned.y) == 1
        return (self._level.binned if is_held else Binned(self._y, factor)).level(factor)

    @functools.cached_property
    def rings(self) -> Rings:
        """In the finest pixels that hold fringes."""
        factor = self._level.finest_factor
        return Rings(busiest(self._at(factor), _RINGS_SIDE)[0], self._level.found.optics, factor)

    def merit(self, reach: float, factor: int) -> float:
        """Only those in pixels of one size can be compared."""
        if (reach, factor) not in self._merits:
            self._merits[reach, factor] = self._attempt(reach, factor)
        return self._merits[reach, factor]

    def _attempt(self, reach: float, factor: int) -> float:
        if factor not in self._parts:
            self._parts[factor] = busiest(self._at(factor), _SIDE)
        part, found = self._parts[factor], self._level.found
        optics = found.optics.at([1 / reach]).binned(factor)
        # One engine serves for all distances.
        sized = cast(Holograms, self._frame.stated).for_optics(optics.at([1 / _SIDE]))
        level = self._frame.parameters.level / found.gain
        leaning = Rings(part[0], optics, is_inner=True).leaning()
        known = HologramParameters(
            sized._with(optics=optics), level, absorbs=False, leaning=leaning
        )
        fit = self._course.trial(
            on_part(self._frame, known, part, sized), _ITERATIONS, checks=False
        )
        if fit is None or fit.diverged:
            return 0
        return _merit(from_planes(fit.frame.model.cropped(fit.image), "complex")[0], fit.residual)


def best_focus(focusing: Focusing, low: float, high: float) -> float:
    """Return one hologram's Fresnel number, for a reach between these."""
    peaks = focusing.rings.peaks(low, high)[:2]
    named = [reach for reach, score in peaks if score > max(STANDS_OUT, peaks[0][1] / 2)]
    steps = math.ceil(math.log(high / low, _COARSE_RATIO))
    named = named or [peaks[0][0], *np.geomspace(low, high, steps + 1).tolist()]
    factor = focusing.factor(max(named))
    best = max(named, key=lambda reach: focusing.merit(reach, factor))

    # A strong object biases the rings, so the solves have the last word.
    def cost(step: int) -> float:
        return -focusing.merit(best * _FINE_RATIO**step, focusing.factor(best)) or math.inf

    below, above = (math.log(end / best, _FINE_RATIO) for end in (low, high))
    step = line_search(cost, below - 1, above + 1)
    return 1 / min(max(best * float(_FINE_RATIO**step), low), high)


def respaced(search: Search, field: Tensor, y: Tensor, model: Holograms) -> list[float] | None:
    """Return the Fresnel numbers at which a solved field best gives each hologram, if they differ.

    They are in the stated pixels, and the rest in those of `model`.
    """
    spectrum, y = torch.fft.fft2(field), y.view(-1, *model.shape)
    before = 1 / np.array(model.optics.fresnel_numbers)

    @functools.cache
    def misfit(plane: int, step: int) -> float:
        optics = model.optics.at([1 / (before[plane] * _FINEST_RATIO**step)])
        transfer = transfer_functions(optics, field.shape, model.shifts[plane, None])
        z = middle(torch.fft.ifft2(spectrum * transfer[0].to(spectrum)), model.shape)
        errors = modulus(z.contiguous()) / len(y) ** 0.5 - y[plane]
        return float(errors[y[plane] >= 0].square().sum())

    steps = np.array([line_search(functools.partial(misfit, n), -5, 5) for n in range(len(y))])
    moved = np.clip(before * model.factor**2 * _FINEST_RATIO**steps, search.low, search.high)
    return list(1 / moved) if 4 * np.abs(steps).max() > 1 else None


def _rivals(focusing: Focusing, stated: float) -> list[float]:
    peaks = focusing.rings.peaks(max(stated / _WIDEST, 4), max(stated * _WIDEST, 8))
    (reach, score), *_ = peaks
    is_near = [abs(math.log(each / stated)) < math.log(_NEAR) for each, _ in peaks]
    if score > STANDS_OUT and is_near[0]:
        return []
    own = max((each for (_, each), near in zip(peaks, is_near, strict=True) if near), default=0)
    named = [reach] * (score > max(STANDS_OUT, 1.5 * own))
    return named + [stated * ratio for ratio in _NEIGHBOURS if own < STANDS_OUT]


def better_distance(fit: Fit, course: Course) -> Finding | None:
    """Return a failure if the first hologram comes into focus far better at another distance.

    One hologram can be fitted at any distance, and even its withheld readings be predicted.
    """
    frame = fit.frame
    optics = level_of(frame).found.optics
    is_predicted = fit.score is None or fit.score.is_beyond_doubt
    field = from_planes(frame.model.cropped(fit.image), "complex")[0]
    # Several holograms check each other, and a stream's later frames start from a checked image.
    is_vouched_for = len(optics.fresnel_numbers) > 1 or frame.init is not None
    if not 0 < optics.fresnel_numbers[0] < math.inf:
        return None
    if fit.predicts if is_vouched_for else is_predicted and likeness(field) > _IN_FOCUS:
        return None
    stated, focusing = 1 / optics.fresnel_numbers[0], Focusing(frame, 0, course)

    def gain(reach: float) -> float:
        factor = focusing.factor(max(reach / 2, stated))
        usual = focusing.merit(stated, factor)
        return usual and focusing.merit(reach, factor) / usual

    best = max(_rivals(focusing, stated), key=gain, default=None)
    if best is None or not gain(best) > _CLEARLY:
        return None
    evidence = (
        f"the first hologram comes into focus far better at about {best / stated:.2g} times its "
        "stated distance"
    )
    remedy = (
        "check the distances and their order, and any magnification or medium_index; or search a "
        "range with focus=(least, most) (--focus LEAST MOST)"
    )
    return Finding("wrong-distance", "failure", evidence, remedy)
