"""The distance of a hologram, from the hologram itself.

The rings of its spectrum name a few distances, and short solves at those are compared.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._experiments._holograms._model import Holograms, middle
from fastecpr._experiments._holograms._rings import STANDS_OUT
from fastecpr._experiments._holograms._trials import Focusing
from fastecpr._physics._optics import Optics, positive_numbers
from fastecpr._physics._propagators import transfer_functions

# How often the solved field may correct the spacing of several holograms.
ROUNDS = 2
# "refine" looks this far to either side.
_REFINE_RATIO = 1.16
# A round looks this far, as a share of the distance, and a move below the second is not made.
_ROUND_REACH, _SETTLED = 0.06, 0.004
# The ratio of one trial's distance to the next: near the best, and where the rings show nothing.
_FINE_RATIO, _COARSE_RATIO = 1.06, 1.25


def checked_range(focus: Any) -> tuple[float, float]:
    """The least and the most distance."""
    usable = not isinstance(focus, str) and np.shape(focus) == (2,)
    low, high = positive_numbers(focus, "focus") if usable else (0, 0)
    if not low < high:
        raise ValueError(
            f'focus must be "refine", or the least and the most distance, not {focus!r}'
        )
    return low, high


def search_for(focus: Any, optics: Optics) -> Search | None:
    """The operator's `focus` as bounds on each plane's 1 / Fresnel number."""
    if focus is None:
        return None
    given = 1 / np.array(optics.fresnel_numbers)
    if isinstance(focus, str) and focus == "refine":
        return Search(tuple(given / _REFINE_RATIO), tuple(given * _REFINE_RATIO))
    first = optics.distances[0]
    if math.isnan(first):
        raise ValueError(
            'a range of focus needs lengths; with fresnel_numbers, give focus="refine"'
        )
    low, high = (given + given[0] * (end / first - 1) for end in checked_range(focus))
    if low.min() <= 0:
        raise ValueError("this range of focus puts a hologram before the sample; narrow it")
    return Search(tuple(low), tuple(high))


def _best(score: Callable[[float], float], low: float, high: float) -> float:
    """On a grid, and then between the best point's neighbours."""
    for _ in range(2):
        points = np.linspace(low, high, 9)
        best = int(np.argmax([score(point) for point in points]))
        low, high = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)]
    return float(points[best])


@dataclass(frozen=True)
class Search:
    """The bounds of each plane's 1 / Fresnel number, which is in proportion to its distance."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def furthest(self, optics: Optics) -> Optics:
        return optics.at([1 / end for end in self.high])

    def best(self, plane: int, focusing: Focusing) -> float:
        """The Fresnel number of one hologram."""
        low, high = self.low[plane], self.high[plane]
        peaks = focusing.rings.peaks(low, high)[:2]
        named = [reach for reach, score in peaks if score > max(STANDS_OUT, peaks[0][1] / 2)]
        steps = math.ceil(math.log(high / low, _COARSE_RATIO))
        named = named or [peaks[0][0], *np.geomspace(low, high, steps + 1).tolist()]
        factor = focusing.factor(max(named))
        best = max(named, key=lambda reach: focusing.merit(reach, factor))

        # A strong object biases the rings, so the solves have the last word.
        def merit(step: int) -> float:
            return focusing.merit(best * _FINE_RATIO**step, focusing.factor(best))

        step = 0
        while low <= best * _FINE_RATIO**step <= high:
            if (higher := max((step, step - 1, step + 1), key=merit)) == step:
                before, here, after = (merit(step + by) for by in (-1, 0, 1))
                between = (after - before) / (2 * (2 * here - before - after) + 1e-30)
                return 1 / min(max(best * _FINE_RATIO ** (step + between), low), high)
            step = higher
        return 1 / (low if step < 0 else high)

    def respaced(self, field: Tensor, y: Tensor, model: Holograms) -> list[float] | None:
        """The Fresnel numbers at which a solved field best gives each hologram; None if it does.

        They are in the stated pixels, and the rest in those of `model`.
        """
        spectrum, y = torch.fft.fft2(field), y.view(-1, *model.shape)

        def fit(plane: int, reach: float) -> float:
            optics, shift = model.optics.at([1 / reach]), model.shifts[plane, None]
            transfer = transfer_functions(optics, field.shape, shift)
            z = middle(torch.fft.ifft2(spectrum * transfer[0].to(spectrum)), model.shape)
            errors = modulus(z.contiguous()) / len(y) ** 0.5 - y[plane]
            return -float(errors[y[plane] >= 0].square().sum())

        before = 1 / np.array(model.optics.fresnel_numbers)
        planes = [
            _best(functools.partial(fit, plane), *(here * (1 + _ROUND_REACH * np.array([-1, 1]))))
            for plane, here in enumerate(before)
        ]
        area = model.factor**2
        moved = np.clip(np.multiply(planes, area), self.low, self.high)
        return None if np.abs(moved / (before * area) - 1).max() < _SETTLED else list(1 / moved)
