"""How well an image predicts readings that it was not given.

Both the readings and the prediction are taken less what no object at all would give. Their
correlation is then held against the most that the noise leaves possible. A correlation, unlike an
error, forgives a wrong gain or contrast, which leaves an image recognisable.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastecpr._noise._estimation import Noise
from fastecpr._noise._likelihoods import NoiseModel

# These were checked on the generated suite of benchmarks/quality/verdicts.py.
# An image passes if it explains this share, which is a correlation of 0.7 with the truth.
LEAST_EXPLAINED = 0.5
# It is allowed its standard error, up to the first of these. Above the second it is beyond doubt.
_MOST_ALLOWED, _BEYOND_DOUBT = 0.1, 0.9
# Another fit must remove this share of what is left unexplained, since no model is exact.
_WORTH = 0.1
# A correlation counts at this many standard errors.
SIGNIFICANT = 3.0
# Readings in which no object stands out are of an empty field if their noise is under this share.
_LIGHT_NOISE = 0.1
# Anscombe's 3/8 of a photon, in noise variances. With it, few counts have about an even noise too.
_ANSCOMBE = 1.5
# Fewer say too little, so a small problem is judged by its residual.
_LEAST_READINGS = 24
# The noise is tabulated for amplitudes up to this many times its SD, beyond which it is even.
_EVEN_SDS = 12


class Sample(NamedTuple):
    """Withheld amplitudes of one frame, as flat arrays."""

    # Negative where nothing was measured.
    readings: NDArray[Any]
    predicted: NDArray[Any]
    # What there would be with no object, or with a featureless one.
    featureless: NDArray[Any]
    # Numbers from 0. Errors are taken to be independent between groups, and not within one.
    groups: NDArray[Any]
    weights: NDArray[Any] | float = 1.0
    # The share of their signal that a right image explains at least.
    least: float = LEAST_EXPLAINED
    # The share of their variance that may be noise beyond its model.
    unknown_noise: float = 0.0
    # Whether readings that show no object may pass, as those of an empty field.
    may_be_empty: bool = True


def _standard_error(left_out: NDArray[Any]) -> float:
    """The jackknife's, from a figure's values with each group left out in turn."""
    values = left_out.tolist()
    mean = sum(values) / len(values)
    return math.dist(values, [mean] * len(values)) * math.sqrt(1 - 1 / len(values))


@dataclass(frozen=True)
class Score:
    """Of one prediction."""

    correlation: float
    # The same, with each group left out in turn.
    left_out: NDArray[Any]
    # The share of the readings' variance that is not noise, and its standard error.
    signal: float
    signal_error: float
    # The noise's SD over the readings' RMS.
    noise: float
    # The SD of the readings about those of no object, over their RMS.
    contrast: float
    least: float
    may_be_empty: bool

    @property
    def explained(self) -> float:
        """The share of the signal that is predicted: 0 is as with no object, and 1 all of it."""
        return self._share(self.correlation)

    def with_noise(self, share: float) -> Score:
        """Return the score if the noise has only this share of the variance that was assumed."""
        noise, signal = self.noise * share**0.5, 1 - share * (1 - self.signal)
        return replace(self, noise=noise, signal=signal, signal_error=share * self.signal_error)

    def _share(self, correlation: float) -> float:
        # The signal is at least what was predicted; and may be this much, if none stands out.
        unseen = 0 if self._is_significant else SIGNIFICANT * self.signal_error
        return max(correlation, 0) ** 2 / max(self.signal, self.correlation**2, unseen, 1e-12)

    @functools.cached_property
    def _spread(self) -> float:
        """The correlation's standard error."""
        return _standard_error(self.left_out)

    @property
    def _is_significant(self) -> bool:
        return self.correlation > SIGNIFICANT * self._spread

    @property
    def error(self) -> float:
        """The standard error of `explained`, from that of the correlation."""
        middle, error = max(self.correlation, 0), self._spread
        return min(self._share(middle + error) - self._share(middle), 1.0)

    @property
    def shows_an_object(self) -> bool:
        """Whether the readings themselves differ from those of no object."""
        # A sparse object has a large standard error, however bright it is.
        return self.signal > min(SIGNIFICANT * self.signal_error, 0.5)

    @property
    def predicts(self) -> bool:
        """Whether it does far better than no object, and about as well as the noise allows."""
        allowance = min(self.error, _MOST_ALLOWED)
        return self._is_significant and self.explained + allowance >= self.least

    @property
    def passes(self) -> bool:
        """Whether it predicts, or is of an empty field in good light, with nothing to predict."""
        is_empty = self.may_be_empty and not self.shows_an_object and self.noise < _LIGHT_NOISE
        return self.predicts or is_empty

    @property
    def is_beyond_doubt(self) -> bool:
        """Whether so little is left to explain that no other model need be tried."""
        return self.explained > _BEYOND_DOUBT

    @property
    def is_poor(self) -> bool:
        """Whether it is clearly nearer to failing than to all, where a right image explains all."""
        is_usual = self.least == LEAST_EXPLAINED and self.shows_an_object
        return is_usual and self.explained + 2 * self.error < (1 + self.least) / 2

    def beats(self, other: Score, is_borne_out: bool = False, adds_unknowns: bool = True) -> bool:
        """Return whether it predicts the same readings better, by enough to matter.

        The gain must also be two standard errors, unless other evidence has borne it out.
        """
        error = 0 if is_borne_out else _standard_error(self.left_out - other.left_out)
        gain = self.correlation - other.correlation
        # Further unknowns always take up some of a model's error, so they must earn more. A mere
        # choice is held against the best that the noise allows, which in dim light is far from 1.
        room = (1 if adds_unknowns else max(other.signal, 0) ** 0.5) - other.correlation
        return gain > max(2 * error, _WORTH * room, 0)


@functools.cache
def _stabilised_variances(model: NoiseModel) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return some amplitudes, and the variances of their stabilised readings, in noise SDs."""
    amplitudes = _EVEN_SDS * np.linspace(0, 1, 65)[:, None] ** 2
    powers: NDArray[Any]
    if model == "poisson":
        counts, rates = np.arange(_EVEN_SDS**2), amplitudes**2 / 4 + 1e-300
        powers, logs = 4 * counts, counts * np.log(rates) - np.log(counts.clip(1)).cumsum()
    else:
        normal = np.linspace(-6, 6, 481)
        is_shot, logs = model == "shot", 0 * amplitudes - normal**2 / 2
        powers = (
            abs(amplitudes * (amplitudes + 2 * normal)) if is_shot else (amplitudes + normal) ** 2
        )
    chances, values = np.exp(logs) / np.exp(logs).sum(1, keepdims=True), np.sqrt(powers + _ANSCOMBE)
    means = (chances * values).sum(1, keepdims=True)
    return amplitudes[:, 0], (chances * (values - means) ** 2).sum(1)


def _take_out(rows: NDArray[Any], direction: NDArray[Any], ridge: float = 0) -> None:
    """Subtract their projections. BLAS is not used, since its threads would spin on our cores."""
    shares = (rows * direction).sum(1, keepdims=True)
    rows -= shares * (direction / ((direction * direction).sum() + ridge))


def score(sample: Sample, noise: Noise) -> Score | None:
    """None if too few of the readings were measured."""
    amplitudes, groups = np.array(sample[:3], float), sample.groups
    weights = np.zeros(len(groups)) + sample.weights
    if not (amplitudes[0].min(initial=0) >= 0 and math.isfinite(amplitudes.sum())):
        measured = np.flatnonzero(amplitudes[0] >= 0)
        amplitudes = np.nan_to_num(amplitudes[:, measured], nan=0, posinf=0, neginf=0)
        groups, weights = groups[measured], weights[measured]
    if (size := len(groups)) < _LEAST_READINGS:
        return None
    powers = amplitudes * amplitudes
    seen, expected, _ = powers.sum(1).tolist()
    if noise.model == "poisson":
        # Counts show their own mean power, which a prediction from very few of them lacks.
        powers[1] *= seen / (expected + 1e-300)
    strengths = np.sqrt(powers[1] / (noise.variance + 1e-100))
    shares = np.interp(strengths, *_stabilised_variances(noise.model))
    variance = noise.variance * float((shares * weights * weights).sum()) / size

    rows = np.sqrt(powers + _ANSCOMBE * noise.variance) * weights
    power = float((rows[0] * rows[0]).sum()) / size + 1e-300
    _take_out(rows, weights)
    # A featureless pattern that is even, as a hologram's is, has nothing left to take out.
    _take_out(rows[:2], rows[2], 1e-10 * power * size)
    # A hot pixel may be among them, and must not count for more than the strongest true reading.
    predicted, reach = rows[1], max(2 * abs(rows[1]).max(), 6 * math.sqrt(variance))
    readings = np.minimum(np.maximum(rows[0], -reach), reach)

    terms = readings * predicted, readings * readings, predicted * predicted, None
    sums = np.array([np.bincount(groups, term) for term in terms])
    total = sums.sum(1, keepdims=True)
    left_out = np.concatenate([total, total - sums[:, sums[3] > 0]], 1)
    product, squares, predicted_squares, count = left_out
    if len(count) < 3:
        return None
    # Rounding is noise too, or even readings would seem to show an object, and to be predicted.
    rounding = 1e-8 * power * count
    correlations = product / np.sqrt((squares + rounding) * (predicted_squares + rounding))
    signals = 1 - sample.unknown_noise - (variance * count + rounding) / (squares + rounding)
    relative = math.sqrt(noise.variance / (seen / size + 1e-300))
    signal = float(signals[0]), _standard_error(signals[1:])
    contrast = math.sqrt(squares[0] / (count[0] * power))
    bars = sample.least, sample.may_be_empty
    return Score(float(correlations[0]), correlations[1:], *signal, relative, contrast, *bars)
