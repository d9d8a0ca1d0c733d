"""The rings in a hologram's power spectrum (Thon 1966), which show its distance and its material.

For a weak object, the power is a smooth envelope times 1 + purity cos(2 chi - 2 angle). Here chi is
the propagator's phase, ln x lies mostly along exp(i angle), and the purity is 1 for one material.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastecpr._experiments._holograms._calibration import tapered_spectra
from fastecpr._physics._optics import Optics

Numbers = NDArray[np.float64]

# The material is read from this many rings, and shrunk towards none where they are too few to tell.
_INNER_RINGS, _BINS_A_RING, _RIDGE = 4, 16, 0.02
_MOST_PURITY = 0.98
# The variance of the log of a bin's power that no number of readings removes.
_ROUGHNESS = 0.1
_ENVELOPE_DEGREE = 6
# A score that noise and an object's own spectrum seldom reach.
STANDS_OUT = 4.0
_RATIO = 1.005


class Rings:
    """Of one hologram (H, W). A reach is 1 / Fresnel number, and so in proportion to a distance."""

    def __init__(self, y: Tensor, optics: Optics, factor: int = 1) -> None:
        """The pixels of `y` are `factor` times as wide as those of `optics` and of the reaches."""
        spectrum = torch.view_as_real(tapered_spectra(y[None])[0])
        self._power = spectrum.square().sum(-1).numpy(force=True).ravel()
        down, across = (np.fft.fftfreq(n) / a for n, a in zip(y.shape, optics.aspect, strict=True))
        squares = (down[:, None] ** 2 + across**2).ravel() / factor**2
        # A frequency lies on the ring whose number is this times the reach.
        self._paths = 2 * squares / (1 + np.sqrt((1 - optics.tilt**2 * squares).clip(0)))
        self._reach = 1 / optics.fresnel_numbers[0]
        self._side, self._factor = max(y.shape), factor

    def _profile(self, places: Numbers, count: int) -> tuple[Numbers, Numbers, Numbers]:
        """The path, the log of the power and its weight, in bins of `places` between 0 and 1."""
        bins = np.minimum(places * count, count).astype(int)
        counts, powers, paths = (
            np.bincount(bins, each, count + 1)[1:-1] for each in (None, self._power, self._paths)
        )
        counts, powers, paths = (each[counts > 0] for each in (counts, powers, paths))
        logs = np.log(powers / counts + 1e-30) + 1 / counts
        return paths / counts, logs, 1 / (2 / counts + _ROUGHNESS)

    def leaning(self) -> complex:
        """purity exp(2i angle), from the innermost rings at the stated distance."""
        last = min(_INNER_RINGS / self._reach, 0.25 / self._factor**2)
        paths, logs, weights = self._profile(self._paths / last, _INNER_RINGS * _BINS_A_RING)
        rings = paths * self._reach
        waves = np.cos(2 * np.pi * rings), np.sin(2 * np.pi * rings)
        terms = np.stack([*waves, *(np.log(rings) ** n for n in range(3))], 1)
        weights /= 1 + rings
        weighted = terms.T * weights / max(weights.sum(), 1e-9)
        fit = np.linalg.solve(
            weighted @ terms + np.diag([_RIDGE] * 2 + [1e-9] * 3), weighted @ logs
        )
        # The first harmonic of ln(1 + purity cos) is 2 r cos, where purity = 2 r / (1 + r^2).
        r = complex(*fit[:2]) / 2
        r /= max(abs(r), 1)
        return _MOST_PURITY * 2 * r / (1 + abs(r) ** 2)

    def _scores(self, reaches: Numbers) -> Numbers:
        """How many standard errors the rings of each reach stand out by."""
        paths, logs, weights = self._profile(
            2 * self._factor * np.sqrt(self._paths), 2 * self._side
        )
        if not len(paths):
            return np.zeros(len(reaches))
        envelope = np.polynomial.legendre.legvander(
            np.interp(np.log(paths), np.log(paths[[0, -1]]), (-1, 1)), _ENVELOPE_DEGREE
        )
        roots = np.sqrt(weights)
        logs -= envelope @ np.linalg.lstsq(envelope * roots[:, None], logs * roots, rcond=None)[0]
        rings = np.outer(reaches, paths).astype(np.float32)
        # The first ring is the object's own spectrum as much as the propagator's, and rings that
        # are closer than the frequencies' spacing are aliases.
        used = -np.expm1(-2 * rings**2) * (
            np.outer(reaches, np.sqrt(paths)) < self._factor * self._side / 4
        )
        used = used * weights
        sums = []
        for wave in (np.cos(2 * np.pi * rings), np.sin(2 * np.pi * rings)):
            mean = (wave * used).sum(1, keepdims=True) / (used.sum(1, keepdims=True) + 1e-30)
            sums.append(((wave - mean) * used) @ logs)
        return np.asarray(np.hypot(*sums) / np.sqrt(used**2 @ (1 / weights) + 1e-30))

    def peaks(self, low: float, high: float) -> list[tuple[float, float]]:
        """Reaches between these whose rings stand out more than their neighbours', the best first.

        Each comes with its score.
        """
        # Imported here to keep it out of the start-up time of solves that do not need it.
        from scipy.ndimage import maximum_filter1d

        reaches = np.geomspace(low, high, math.ceil(math.log(high / low, _RATIO)) + 1)
        scores = self._scores(reaches)
        places = np.flatnonzero(scores == maximum_filter1d(scores, 41))
        places = places[np.argsort(-scores[places])]
        return list(zip(reaches[places].tolist(), scores[places].tolist(), strict=True))
