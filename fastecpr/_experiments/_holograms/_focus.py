"""The distance of a hologram, from the hologram itself.

Short solves at several distances are compared. Only at the right one can the prior explain the
fringes, and only there do absorption and phase rise and fall together. Sharpness would not do,
since a bead is a lens, and is sharpest at its focus.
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
from fastecpr._experiments._holograms._calibration import contrasts, tapered_spectra
from fastecpr._experiments._holograms._model import middle
from fastecpr._physics._optics import Optics, positive_numbers
from fastecpr._physics._propagators import transfer_functions

# The field and the residual of a short solve, at a given 1 / Fresnel number.
Attempt = Callable[[float], tuple[Tensor, float]]

# How often the solved field may correct the spacing of several holograms.
ROUNDS = 2
# "refine" looks this far to either side.
_REFINE_RATIO = 1.16
_RINGS = 4096
_CANDIDATES_PER_RADIAN = 1.0
# A round looks this far, as a share of the distance, and a move below the second is not made.
_ROUND_REACH, _SETTLED = 0.06, 0.004
_MOST_SIDE = 1024
# The ratio of one trial's distance to the next, and how often it is then halved around the best.
_COARSE_RATIO, _HALVINGS = 1.12, 3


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


def _ring_scores(spectrum: Tensor, optics: Optics, candidates: Tensor) -> Tensor:
    """How strongly the power spectrum has the rings of each 1 / Fresnel number (Thon 1966)."""
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy.ndimage import gaussian_filter1d

    down, across = (
        np.fft.fftfreq(side) / length
        for side, length in zip(spectrum.shape, optics.aspect, strict=True)
    )
    squares = (down[:, None] ** 2 + across**2).ravel()
    path = squares / (1 + np.sqrt((1 - optics.tilt**2 * squares).clip(0)))
    width = 0.125 / _RINGS
    ring = np.minimum(path / width, _RINGS).astype(int)
    power = modulus(spectrum).square().cpu().numpy().ravel()
    counts, sums = (np.bincount(ring, w, _RINGS + 1)[:-1].astype(float) for w in (None, power))
    paths = (np.arange(_RINGS) + 0.5) * width
    # The spectrum's envelope is its mean over about one ring of the nearest candidate.
    blur = min(0.25 / float(candidates.min()) / width, _RINGS / 4)
    total, count = (gaussian_filter1d(each, blur, mode="nearest") for each in (sums, counts))
    envelope = total / count.clip(1e-9) + 1e-30
    scores = []
    for candidate in candidates.tolist():
        turns = 2 * paths * candidate
        # The first ring is the object's own spectrum as much as the propagator's, and rings that
        # are closer than the frequencies' spacing are aliases.
        weights = envelope**0.25 * -np.expm1(-2 * turns**2)
        weights *= 2 * np.sqrt(2 * paths) * candidate < max(spectrum.shape) / 2
        wave = weights * (sums / envelope - counts) * np.exp(2j * np.pi * turns)
        scores.append(abs(wave.sum()) / math.sqrt(weights**2 @ counts + 1e-30))
    return torch.tensor(scores, device="cpu")


def likeness(field: Tensor) -> float:
    """1 if the slopes of the modulus and of the phase are in one ratio everywhere."""
    slopes = torch.stack([field.diff(dim=0)[:, 1:], field.diff(dim=1)[1:]])
    between = torch.stack([(field[1:] + field[:-1])[:, 1:], (field[:, 1:] + field[:, :-1])[1:]])
    relative = slopes * between.sgn().conj()
    return float(relative.square().sum().abs() / (modulus(relative).square().sum() + 1e-30))


def merit(field: Tensor, residual: float) -> float:
    """Of a short solve: the higher, the nearer its distance is to the true one."""
    return likeness(field) / residual if 0 < residual < math.inf else 0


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

    def best(self, plane: int, y: Tensor, optics: Optics, attempt: Attempt) -> float:
        """The Fresnel number of one hologram (H, W)."""
        low, high = self.low[plane], self.high[plane]
        part = middle(y[None], [min(side, _MOST_SIDE) for side in y.shape])
        count = min(max(math.ceil((high - low) * _CANDIDATES_PER_RADIAN * 2), 33), 1500)
        fine = torch.from_numpy(np.geomspace(low, high, count))
        # The rings find a focus too sharp for the coarse steps, but a strong object biases them.
        by_rings = float(fine[_ring_scores(tapered_spectra(part)[0], optics, fine).argmax()])
        steps = math.ceil(math.log(high / low, _COARSE_RATIO))

        @functools.cache
        def score(reach: float) -> float:
            return merit(*attempt(reach))

        best = max([by_rings, *np.geomspace(low, high, steps + 1).tolist()], key=score)
        for halvings in range(1, _HALVINGS + 1):
            ratio = _COARSE_RATIO ** (0.5**halvings)
            best = max([best, max(best / ratio, low), min(best * ratio, high)], key=score)
        return 1 / best

    def respaced(self, field: Tensor, y: Tensor, optics: Optics, shifts: Tensor) -> Optics | None:
        """The distances at which a solved field best gives each hologram; None if these will do."""
        spectrum = torch.fft.fft2(field)

        def fit(plane: int, reach: float) -> float:
            transfer = transfer_functions(optics.at([1 / reach]), field.shape, shifts[plane, None])
            z = middle(torch.fft.ifft2(spectrum * transfer[0].to(spectrum)), y.shape[-2:])
            errors = modulus(z.contiguous()) / len(y) ** 0.5 - y[plane]
            return -float(errors[y[plane] >= 0].square().sum())

        before = 1 / np.array(optics.fresnel_numbers)
        planes = [
            _best(functools.partial(fit, plane), *(here * (1 + _ROUND_REACH * np.array([-1, 1]))))
            for plane, here in enumerate(before)
        ]
        moved = np.clip(planes, self.low, self.high)
        return (
            None if np.abs(moved / before - 1).max() < _SETTLED else optics.at((1 / moved).tolist())
        )


def busiest(y: Tensor, side: int) -> Tensor:
    """The part of a hologram (H, W), of at most this side, that has the strongest fringes."""
    height, width = (min(side, full) for full in y.shape)
    parts = (
        y[top : top + height, left : left + width]
        for top in range(0, y.shape[0] - height + 1, max(height // 3, 1))
        for left in range(0, y.shape[1] - width + 1, max(width // 3, 1))
    )
    return max(parts, key=lambda part: float(contrasts(part).square().sum())).contiguous()
