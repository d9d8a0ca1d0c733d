"""How well an image predicts readings that it was not given.

Both the readings and the prediction are taken less what no object at all would give. Their
correlation is then held against the most that the noise leaves possible. A correlation, unlike an
error, forgives a wrong gain or contrast, which leaves an image recognisable.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastecpr._base._arrays import kernels_for
from fastecpr._noise._estimation import Noise
from fastecpr._noise._likelihoods import NoiseModel
from fastecpr.kernels._formulas import Term, Total, as_rows, formula, total, where
from fastecpr.kernels._interface import Kernels
from fastecpr.kernels.layout import TINY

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
_EVEN_SDS, _KNOTS = 12, 65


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
def _stabilised_variances(model: NoiseModel) -> NDArray[Any]:
    """Return the variance of a stabilised reading, in noise variances, at each knot's amplitude."""
    amplitudes = _EVEN_SDS * np.linspace(0, 1, _KNOTS)[:, None] ** 2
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
    variances: NDArray[Any] = (chances * (values - means) ** 2).sum(1)
    return variances


def noise_rows(noises: Sequence[Noise]) -> Tensor:
    """Return a row for each noise: its variance, 1 if it is Poisson's, and its table."""
    rows = [((x.variance, x.model == "poisson"), _stabilised_variances(x.model)) for x in noises]
    return torch.from_numpy(np.array([np.concatenate(row) for row in rows], np.float32))


@formula
def _powers(y: Term, predicted: Term, weight: Term, infinite: Term) -> tuple[Term | Total, ...]:
    """Return weights and powers, which are 0 where nothing was measured, and their sums."""
    is_used = where(y < 0, 0, where(y < infinite, 1, 0))
    seen, expected = (where(x * x < infinite, x * x * is_used, 0) for x in (y, predicted))
    return is_used, weight * is_used, seen, expected, Total(is_used), Total(seen), Total(expected)


@formula
def _stabilised(
    weight: Term, seen: Term, expected: Term, featureless: Term, *figures: Term
) -> tuple[Term | Total, ...]:
    """Return the three patterns with even noise, each prediction's knot, and the sums of means."""
    variance, is_poisson, all_seen, all_expected = figures
    # Counts show their own mean power, which a prediction from very few of them lacks.
    expected = where(is_poisson > 0, expected * (all_seen / (all_expected + TINY)), expected)
    rows = [
        (x + _ANSCOMBE * variance).sqrt() * weight
        for x in (seen, expected, featureless * featureless)
    ]
    place = ((expected / (variance + TINY)).sqrt() / _EVEN_SDS).at_most(1).sqrt() * (_KNOTS - 1)
    return *rows, place, *(Total(x * weight) for x in (*rows, weight)), Total(rows[0] * rows[0])


@formula
def _interpolated(place: Term, weight: Term, knot: Term, value: Term) -> Total:
    return Total(
        (1 - where(place > knot, place - knot, knot - place)).at_least(0) * value * weight * weight
    )


@formula
def _less_means(weight: Term, *rows_and_sums: Term) -> tuple[Term | Total, ...]:
    rows, (*sums, norm) = rows_and_sums[:3], rows_and_sums[3:]
    made = [row - weight * (each / (norm + TINY)) for row, each in zip(rows, sums, strict=True)]
    return *made, *(Total(row * made[2]) for row in made)


@formula
def _less_featureless(
    y: Term, predicted: Term, featureless: Term, *sums: Term
) -> tuple[Term, Term]:
    """A featureless pattern that is even, as a hologram's is, has nothing left to take out."""
    of_y, of_predicted, norm, energy = sums
    direction = featureless / (norm + 1e-10 * energy + TINY)
    return y - of_y * direction, predicted - of_predicted * direction


@formula
def _of_groups(
    y: Term, predicted: Term, is_used: Term, group: Term, *figures: Term
) -> tuple[Total, ...]:
    number, low, high, variance, shares, count = figures
    # A hot pixel may be among them, and must not count for more than the strongest true reading.
    reach = (2 * high.at_least(-low)).at_least(6 * (variance * shares / count).sqrt())
    y, is_in = (
        y.at_least(-reach).at_most(reach),
        where((group - number) * (group - number) < 0.5, is_used, 0),
    )
    return tuple(Total(x * is_in) for x in (y * predicted, y * y, predicted * predicted, is_in))


def sums_of(kernels: Kernels, arrays: Sequence[Tensor], noises: Tensor, numbers: Tensor) -> Tensor:
    """Return the sums that a score needs, a row for each frame, without reading any on the host.

    `arrays` are the first five fields of a `Sample`, each (frames or 1, readings). `noises` are as
    `noise_rows` gives them, and `numbers` as `numbers_for` does.
    """

    def planes(*tensors: Tensor) -> list[Tensor]:
        return [each.reshape(len(each), 1, 1, -1) for each in tensors]

    y, predicted, featureless, groups, weights = planes(*arrays)
    variance, is_poisson = planes(noises[:, 0], noises[:, 1])
    knots, numbers = numbers[:_KNOTS, None, None], numbers[_KNOTS:, None, None]
    is_used, weights, *made = _powers(kernels, y, predicted, weights, math.inf)
    count, seen, expected = planes(*made[2:])
    made = _stabilised(
        kernels, weights, *made[:2], featureless, variance, is_poisson, seen, expected
    )
    *sums, energy = planes(*made[4:])
    at_knots = _interpolated(kernels, made[3], weights, knots, noises[:, 2:, None, None])
    (shares,) = planes(total(kernels, as_rows(at_knots), 1))
    made = _less_means(kernels, weights, *made[:3], *sums)
    y, predicted = _less_featureless(kernels, *made[:3], *planes(*made[3:]), energy)
    ends = planes(*kernels.survey(predicted.flatten(1)).T[:2])
    made = _of_groups(
        kernels, y, predicted, is_used, groups, numbers, *ends, variance, shares, count
    )
    return torch.cat([each.flatten(1) for each in (seen, energy, shares, *made)], 1)


def numbers_for(groups: int) -> Tensor:
    """Return the numbers of the noise table's knots, and then those of so many groups."""
    return torch.from_numpy(np.r_[:_KNOTS, :groups].astype(np.float32))


def score(sample: Sample, noise: Noise) -> Score | None:
    """Return the score of a sample on the host, or None if too few readings were measured."""
    if len(sample.groups) < _LEAST_READINGS:
        return None
    arrays = torch.from_numpy(np.array(np.broadcast_arrays(*sample[:5]), np.float32))
    numbers = numbers_for(int(sample.groups.max()) + 1)
    (sums,) = sums_of(kernels_for(arrays), list(arrays[:, None]), noise_rows([noise]), numbers)
    return from_sums(sums, noise, *sample[5:])


def from_sums(
    row: Tensor, noise: Noise, least: float, unknown_noise: float = 0, may_be_empty: bool = True
) -> Score | None:
    """Return the score from a frame's row of `sums_of`. The last arguments are a `Sample`'s."""
    values = row.numpy(force=True).astype(float)
    (seen, energy, shares), sums = values[:3].tolist(), values[3:].reshape(4, -1)
    whole = sums.sum(1, keepdims=True)
    product, squares, predicted_squares, count = np.concatenate(
        [whole, whole - sums[:, sums[3] > 0]], 1
    )
    if len(count) < 3 or (size := float(count[0])) < _LEAST_READINGS:
        return None
    power, variance = energy / size + 1e-300, noise.variance * shares / size
    # Rounding is noise too, or even readings would seem to show an object, and to be predicted.
    rounding = 1e-8 * power * count
    correlations = product / np.sqrt((squares + rounding) * (predicted_squares + rounding))
    signals = 1 - unknown_noise - (variance * count + rounding) / (squares + rounding)
    relative = math.sqrt(noise.variance / (seen / size + 1e-300))
    signal = float(signals[0]), _standard_error(signals[1:])
    contrast = math.sqrt(squares[0] / (size * power))
    return Score(
        float(correlations[0]), correlations[1:], *signal, relative, contrast, least, may_be_empty
    )
