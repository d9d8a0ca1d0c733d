"""Which noise a frame has, and how much, from its readings alone; and how to draw such noise."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import Array, least_positive, median_along, sampled, some_values
from fastecpr._noise._likelihoods import NoiseModel, log_evidence
from fastecpr._physics._spectrum import box_sums
from fastecpr.channels import Channel
from fastecpr.kernels.layout import MIN_VARIANCE

# Enough to fix the noise SD to about 2%.
_SAMPLE = 2048
_LEAST_PAIRS = 64
# So many pairs of neighbours show whether counts vary by at least this share of Poisson's law.
_PAIRED_SAMPLE, _LEAST_SPREAD = 1 << 13, 0.7
# The finest detail is sampled at about this many places a side.
_NOISE_SAMPLE = 128
# Of so many readings, those predicted within these noise SDs of zero tell the models apart.
_WEAK_SAMPLE, _WEAK_SDS, _CELLS_IN_AN_SD = 1 << 14, 1.5, 16
# The likelihood is probed at this ratio of variances either side of the guess.
_PROBE_RATIO = 1.5
# Above this ratio of signal to noise variance the models agree, and float32 cannot compare them.
_STRONG_SIGNAL = 1e5
# Of y, over its RMS. The last bin also takes all above it.
_BINS = 48
_REACH = 3.6
# Values of alpha over the RMS of z. Below the second, the prediction is the better guide.
_RATIOS = (0.5, 12.0, 160)
_WEAK = 1.3
# A fitted alpha above this share of the RMS of y may be too low.
_SUSPECT = 0.7
# The fit of a right model has a deviance of about 1 for each bin.
_MOST_DEVIANCE = 2.5
# Heavy noise can look much like none, whose deviance must be higher by this.
_LEAST_EVIDENCE = 10


class Noise(NamedTuple):
    """`variance` is that of one reading of a strong amplitude: alpha^2 / 4, or noise_std^2."""

    model: NoiseModel
    variance: float


def _sample(keep: Tensor, *columns: Tensor, most: int = _SAMPLE) -> list[Tensor]:
    """The same few of the kept entries from each column, on the CPU."""
    places = keep.flatten().nonzero()[:, 0]
    if len(places) > most:
        # An irrational stride cannot fall into step with the rows of a detector.
        spread = torch.arange(most, dtype=torch.float64, device=keep.device) * 0.6180339887 % 1
        places = places[(spread * len(places)).long()]
    return [column.flatten()[places].cpu() for column in columns]


def _holds_counts(y: Tensor, alpha: float) -> bool:
    """Whether (y / alpha)^2 are whole numbers, as far as float32 can tell."""
    some = some_values(y, _SAMPLE)
    counts = np.square(some[(some >= 0) & (some < 30 * alpha)] / alpha)
    return len(counts) > 16 and bool(abs(counts - np.rint(counts)).max() < 0.01)


def from_alpha(y: Tensor, alpha: float) -> Noise:
    """The paper's shot noise, or the Poisson counts that it stands for if y holds such."""
    return Noise("poisson" if alpha > 0 and _holds_counts(y, alpha) else "shot", alpha**2 / 4)


def from_steps(y: Tensor) -> Noise | None:
    """Return Poisson noise if the intensities come in equal steps, as if each were a photon."""
    some = some_values(y, _SAMPLE)
    light = np.unique(some[some >= 0])[:_LEAST_PAIRS].astype(float) ** 2
    if len(light) < 2:
        return None
    counts = (light - light[0]) / (step := float(np.diff(light).min()))
    is_even = abs(counts - counts.round()).max() < 0.05 and step > 1e-5 * light[-1]
    return Noise("poisson", step / 4) if is_even else None


def from_counts(y: Tensor) -> Noise | None:
    """Return Poisson noise if y comes in steps of one photon, from none upwards.

    Two counts of the same light differ by the root of their sum. A camera's grey levels may each
    stand for many photons, and then they differ by less.
    """
    if not _holds_counts(y, photon := least_positive(y)):
        return None
    noise = Noise("poisson", photon**2 / 4)
    line, every = y.flatten(), y.numel() // _PAIRED_SAMPLE | 1
    pairs = torch.stack([line[:-1:every], line[1::every]]).numpy(force=True)
    first, second = np.square(pairs[:, pairs.min(0) >= 0]) / (4 * noise.variance)
    # A lone count differs from its neighbour by one in any case, and bright ones by their speckle.
    dim = abs(first + second - 3) < 1.5
    spreads = np.square(first - second)[dim] / (first + second)[dim]
    return noise if len(spreads) < _LEAST_PAIRS or spreads.mean() > _LEAST_SPREAD else None


def prefer_counts(y: Tensor, fitted: Noise) -> Noise:
    """Return that noise in place of a fitted one, if the two agree."""
    if (counted := from_counts(y)) is None or counted.variance < fitted.variance / 2:
        return fitted
    # Amplitudes of a few photons vary less than those of many, so only bright ones can show this.
    is_bright = (
        fitted.variance < counted.variance / 3 and sampled(y).median() > 4 * counted.variance**0.5
    )
    return fitted if is_bright else counted


def _fit(
    readings: Sequence[Tensor],
    modulus: Tensor,
    v1: Callable[[NoiseModel, Tensor], Tensor],
    guess: float,
) -> Noise:
    """The likeliest model and level near `guess`, for readings of z ~ CN(modulus, v1(noise))."""
    if guess * _STRONG_SIGNAL < float(readings[0].square().median()) or guess < MIN_VARIANCE:
        return Noise("gaussian", guess)
    levels = readings[0].new_tensor([[1 / _PROBE_RATIO], [1], [_PROBE_RATIO]])
    fits: list[tuple[float, Noise]] = []
    models: tuple[NoiseModel, ...] = ("gaussian", "shot")
    for model in models:
        variance = guess
        for _ in range(4):
            tried = variance * levels
            evidence = log_evidence(model, readings, modulus, v1(model, tried), tried)
            below, here, above = evidence.mean(1).tolist()
            slope = (above - below) / 2
            bend = max(2 * here - above - below, 1e-6)
            move = min(max(slope / bend, -2), 2)
            variance *= _PROBE_RATIO**move
            if abs(move) < 1:
                break
        fits.append((here + slope * move - bend * move**2 / 2, Noise(model, variance)))
    finite = [fit for fit in fits if math.isfinite(fit[0])]
    return max(finite)[1] if finite else Noise("gaussian", guess)


def from_prediction(y: Tensor, modulus: Tensor, v1: Tensor) -> Noise:
    """Fit the noise to readings y, given the iteration's prediction CN(modulus, v1) of each."""
    reading, predicted = _sample(y >= 0, y, modulus)
    error = float((reading - predicted).square().mean())
    return _fit([reading], predicted, lambda *_: v1.cpu(), max(error - float(v1) / 2, error / 4))


def from_fit(y: Tensor, fit: Tensor, spare: float, variance: float) -> Noise:
    """The model of light noise that has left this `variance` in a least-squares fit.

    The fit has followed each reading by the share 1 - `spare`, so that is undone first.
    """
    if not variance > MIN_VARIANCE:
        return Noise("gaussian", variance)
    reading, fitted = (some_values(each, _WEAK_SAMPLE) / variance**0.5 for each in (y, fit))
    predicted = abs(reading + (fitted - reading) / spare)
    # The models differ only in weak readings.
    weak = np.flatnonzero((reading >= 0) & (predicted < _WEAK_SDS))
    odds = _odds_of_shot_noise(round(min(max(spare, 0.1), 0.98), 2))
    cells = ((each[weak] * _CELLS_IN_AN_SD).astype(int) for each in (reading, predicted))
    return Noise(
        "shot" if odds[next(cells).clip(max=len(odds) - 1), next(cells)].sum() > 0 else "gaussian",
        variance,
    )


@functools.lru_cache(maxsize=8)
def _odds_of_shot_noise(spare: float) -> Array:
    """Return the log odds against Gaussian noise, by a weak reading and its prediction."""
    reading, predicted = (
        (torch.arange(int(reach * _CELLS_IN_AN_SD) + 1, device="cpu").double() + 0.5)
        / _CELLS_IN_AN_SD
        for reach in (4 * _WEAK_SDS, _WEAK_SDS)
    )
    v1, level = reading.new_tensor([[2 * (1 - spare) / spare], [1]])
    reading, predicted = torch.broadcast_tensors(reading[:, None], predicted)
    shot, gaussian = (
        log_evidence(x, [reading], predicted, v1, level) for x in ("shot", "gaussian")
    )
    return (shot - gaussian).numpy()


def from_repeats(y: Tensor, repeated: Tensor) -> Noise | None:
    """Fit the noise to the differences between two readings of each amplitude in a pattern.

    None if there are too few pairs, or if they are copies: no noise, or symmetrised data.
    """
    paired = (y >= 0) & (repeated >= 0)
    if paired.sum() < 2 * _LEAST_PAIRS:
        return None

    total, count = box_sums(torch.stack([y.clamp(min=0).square(), (y >= 0).to(y)]), 2, axes=2)
    power = total / count
    first, second, power = _sample(paired & (power > 0), y, repeated, power)
    guess = float((first - second).square().mean()) / 2
    if not guess > 1e-9 * float(power.mean()):
        return None

    def signal_power(model: NoiseModel, variance: Tensor) -> Tensor:
        """The local mean of y^2, less what folded noise adds to it."""
        if model == "gaussian":
            return torch.maximum(power - variance, power / 100)
        return power.square() / (torch.hypot(power, variance) + variance)

    return _fit([first, second], torch.zeros_like(power), signal_power, guess)


def shot_variance_share(y: Tensor, variance: float) -> Tensor:
    """E[(y - |z|)^2] over alpha^2 / 4 under shot noise, for the |z| whose E[y^2] is each y^2."""
    amplitude = torch.linspace(0, 4, 129, dtype=torch.float32, device="cpu")[:, None]
    steps = torch.arange(256, dtype=torch.float32, device="cpu")
    normal = torch.special.ndtri((steps + 0.5) / len(steps))
    drawn = (amplitude * (amplitude + normal)).abs().sqrt()
    shares: Tensor = 4 * (drawn - amplitude).square().mean(1)
    rms = drawn.square().mean(1).sqrt() * 2 * math.sqrt(variance)
    return shares.to(y)[torch.bucketize(y, rms[:-1].to(y))]


def pixel_noise(y: Tensor) -> float:
    """The SD of the noise that differs from pixel to pixel, by the finest diagonal detail."""
    down, across = (2 * max(side // (2 * _NOISE_SAMPLE), 1) for side in y.shape[-2:])
    corners = [
        y[..., i:, j:][..., : y.shape[-2] - 1 : down, : y.shape[-1] - 1 : across]
        for i in (0, 1)
        for j in (0, 1)
    ]
    first, second, third, last = corners
    whole = torch.stack(corners).amin(0) >= 0
    detail = torch.where(whole, (first - second - third + last).abs(), math.nan)
    median, rms = median_along(detail.flatten(), 0) / 0.6745, detail.square().nanmean().sqrt()
    # Far below a photon a reading, most of the details are zero.
    is_starved = median == 0 and (first == 0).float().mean() > 0.5
    return float((rms if is_starved else median).nan_to_num()) / 2


@functools.cache
def _shapes() -> tuple[Tensor, Tensor, Tensor]:
    """For each ratio: itself, the mean of y^2 over that of |z|^2, and each bin's probability."""
    low, high, count = _RATIOS
    steps = torch.arange(max(count, _BINS), dtype=torch.float64, device="cpu")
    ratios = low * (high / low) ** (steps[:count, None] / (count - 1))
    amplitude = 4.5 * (steps + 0.5) / len(steps)
    weights = amplitude * torch.exp(-(amplitude**2))
    weights = weights / weights.sum()
    mean = amplitude**2
    sd = ratios * amplitude
    folded = sd * math.sqrt(2 / math.pi) * torch.exp(-((mean / sd) ** 2) / 2)
    powers = (folded + mean * torch.erf(mean / sd / math.sqrt(2))) @ weights
    edges = (steps[:_BINS, None, None] * _REACH / _BINS) ** 2 * powers[:, None]
    below = torch.special.ndtr((edges - mean) / sd) - torch.special.ndtr((-edges - mean) / sd)
    return ratios[:, 0], powers, (below @ weights).T.diff(append=torch.ones_like(ratios))


def _deviance(counts: Tensor, chances: Tensor) -> Tensor:
    return 2 * torch.xlogy(counts, counts / (chances * counts.sum())).sum(-1)


def _alpha(y: Tensor) -> float | None:
    """Alpha, if one channel's readings (negative where missing) are speckle under heavy noise."""
    readings = y[y >= 0]
    power = float(readings.square().mean())
    if not power > 0:
        return None
    bins = (readings * (_BINS / _REACH / math.sqrt(power))).long().clamp_(max=_BINS - 1)
    counts = bins.bincount(minlength=_BINS).cpu().double()
    ratios, powers, chances = _shapes()
    deviance, best = _deviance(counts, chances).min(0)
    if not (deviance < _MOST_DEVIANCE * _BINS and _WEAK < ratios[best] < ratios[-1]):
        return None
    edges = torch.arange(_BINS, dtype=torch.float64, device="cpu") * (_REACH / _BINS)
    rayleigh = -torch.exp(-(edges**2)).diff(append=edges.new_zeros(1))
    if _deviance(counts, rayleigh) < deviance + _LEAST_EVIDENCE:
        return None
    return float(ratios[best] * (power / powers[best]).sqrt())


def from_speckle(y: Tensor, fitted: Noise) -> Noise | None:
    """For a frame (channels, ...): the histogram's noise, if both it and `fitted` find much."""
    # A small frame's histogram alone can mistake little noise for much.
    weak = (
        c for c in y if 2 * fitted.variance**0.5 > _SUSPECT * c.clamp(min=0).square().mean().sqrt()
    )
    alphas = [alpha for channel in weak if (alpha := _alpha(channel))]
    return Noise("shot", (sum(alphas) / len(alphas)) ** 2 / 4) if alphas else None


def add_noise(amplitude: Array, noise: Noise, rng: np.random.Generator) -> Array:
    """Readings of NumPy amplitudes."""
    alpha = 2 * noise.variance**0.5
    if noise.model == "poisson":
        return alpha * np.sqrt(rng.poisson((amplitude / alpha) ** 2))
    normal = rng.standard_normal(amplitude.shape)
    if noise.model == "shot":
        return np.sqrt(np.abs(amplitude * (amplitude + alpha * normal)))
    return np.abs(amplitude + alpha / 2 * normal)


def sample(channel: Channel, z: torch.Tensor, seed: int) -> torch.Tensor:
    """The channel's readings of z, on the CPU."""
    kind = torch.complex128 if channel.phaseless or z.is_complex() else torch.float64
    return channel.sample(z.to(kind), torch.Generator().manual_seed(seed))
