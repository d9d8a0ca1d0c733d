"""What a frame's readings show by themselves, before any solve."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import Survey, measured_ones, sampled, some_values
from fastecpr._base._findings import Finding
from fastecpr._noise._estimation import from_counts
from fastecpr._noise._score import SIGNIFICANT
from fastecpr._physics._model import Model
from fastecpr._physics._spectrum import Place, neighbour_correlation

# Fewer readings than the first say too little to fail a frame, and the second are enough.
_LEAST_SCREENED, _MOST_SCREENED = 1024, 1 << 20
# Light is dim if its noise is above this share of its amplitude, as at under 25 photons.
_DIM = 0.1
AS_INTENSITIES = (
    "the readings are whole numbers, as counts are; if they are intensities, pass their square "
    "root (or give --intensity)"
)
_WINDOW = 8
# Gains of amplitudes that differ by less than this do no harm.
_LEAST_MOSAIC = 0.03
# No amplitude of speckle is this many times the median.
_BRIGHTEST_SPECKLE = 8
# mean(y)^2 / mean(y^2) in speckle is 0.79 for amplitudes (0.64 if the object is symmetric), 0.5
# for intensities, and 0.93 for roots of amplitudes.
_INTENSITY_BELOW = 0.58
_ROOT_ABOVE = 0.9


class Readout:
    """The part of an `Experiment` that knows what its readings should be like."""

    # Whether neighbouring readings are alike whatever the object, as in an oversampled pattern.
    has_smooth_readings = False

    def __init__(self, operator: Model) -> None:
        self.operator = operator

    def sums(self, readings: Tensor) -> tuple[Tensor, ...]:
        """Return any totals of a formula, one for each pattern, that `is_at_corner` needs."""
        return ()

    def is_at_corner(self, sums: Sequence[float], shape: Sequence[int]) -> bool:
        """Return whether those totals, over all patterns, spare the search for the centre."""
        return False

    def find_center(self, y: Tensor) -> Place:
        """Return the place of zero frequency, for an operator that `has_center`."""
        raise NotImplementedError

    def at_center(self, y: Tensor, offset: Place, finds_offset: bool) -> tuple[Tensor, Place]:
        """Return a pattern that was moved to the corner, and the part of a pixel that it is off."""
        return y, offset

    def find_losses(self, y: Tensor, valid: Tensor | None) -> Iterator[tuple[Tensor, Finding]]:
        """Yield masks of frames or pixels that hold no reading. Each is zeroed before the next."""
        return iter(())

    def find_faults(self, y: Tensor, valid: Tensor | None) -> Tensor | None:
        """Return which readings are hot or dead pixels, if their neighbours alone show that."""
        return None

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        """Return how many readings are independent, and how many numbers they must fix."""
        return measured_count(y, has_gaps), self.operator.parts * self.operator.free_pixels

    def doubts_about_readings(self, y: Tensor, offset: Place) -> list[Finding]:
        """Return any signs that `y` does not come from this operator."""
        return []


def measured_count(y: Tensor, has_gaps: bool) -> int:
    """Return the number of readings in the colour channel that has fewest."""
    return int((y >= 0).count_nonzero(tuple(range(1, y.ndim))).min()) if has_gaps else y[0].numel()


def may_be_counts(readings: Tensor) -> bool:
    """Return whether amplitudes were given as whole numbers, as intensities usually are."""
    some = np.nan_to_num(some_values(readings))
    # Counts whose roots were squared again are whole only to their rounding.
    is_whole = np.allclose(some, some.round(), 4 * np.finfo(np.float32).eps, 0)
    return not readings.is_complex() and bool(some.max() > 1 and is_whole)


def saturation(readings: Tensor, ceiling: Tensor | float, seen: Survey) -> Finding | None:
    """Return a failure if most readings are at the ceiling, or at one greatest number of counts."""
    if (
        seen.low > -math.inf
        and 4 * seen.ties < readings.numel()
        and isinstance(ceiling, float)
        and seen.high < ceiling
    ):
        return None
    is_given = isinstance(ceiling, Tensor) and ceiling.ndim > 0
    some = some_values(readings)
    ceilings = (
        some_values(torch.as_tensor(ceiling).expand_as(readings)) if is_given else float(ceiling)
    )
    is_finite = np.isfinite(some)
    top = float(some.max(initial=0, where=is_finite))
    is_count = top > 1 and math.isclose(top * top, round(top * top), rel_tol=1e-6)
    is_full = some >= (np.minimum(ceilings, top) if is_count else ceilings)
    if not (share := np.count_nonzero(is_full & is_finite) / len(some)) > 0.5:
        return None
    evidence = f"the frame is saturated: {share:.0%} of its readings are at the detector's ceiling"
    return Finding("saturated", "failure", evidence, "attenuate the beam, or shorten the exposure")


def emptiness(y: Tensor, readings: Tensor, readout: Readout) -> Finding | None:
    """Return a failure if `y` is an even level with white noise, as when the beam missed.

    Where the object's own pattern may be white, the noise must be no more than that of a few
    photons. An even frame of many photons may be an empty field, which is solved.
    """
    few = some_values(y)
    # Speckle of many photons is by far the commonest, and a few of its readings show it.
    if not readout.has_smooth_readings and ((few > 0) & (few < _DIM * few.max())).any():
        return None
    some = sampled(y, _MOST_SCREENED >> 4)
    some = some[some >= 0]
    mean = float(some.square().mean())
    if len(some) < _LEAST_SCREENED or not some.var() > 1e-8 * mean:
        return None
    if not readout.has_smooth_readings:
        if (noise := from_counts(some)) is None or noise.variance < _DIM**2 * mean:
            return None
        counts = some.square() / (4 * noise.variance)
        # Poisson's index of dispersion is 1, with a variance of 2 / n.
        if (counts.var() / counts.mean() - 1) * (len(counts) / 2) ** 0.5 > SIGNIFICANT:
            return None
    patterns = y.view(-1, *y.shape[-2:])
    patterns = patterns[:: max(patterns.numel() // _MOST_SCREENED, 1)]
    # The root keeps a few bright readings from making up the whole variance.
    roots, is_measured = patterns.clamp(min=0).sqrt_(), measured_ones(patterns)
    count = is_measured.sum()
    excess = roots.sub_(roots.sum() / count).mul_(is_measured)
    if not neighbour_correlation(excess) * count.sqrt() < SIGNIFICANT:
        return None
    evidence = "too little light: the readings are even noise, and no pattern stands out from it"
    remedy = "check that the beam hit the sample, and that a speckle spans two pixels"
    remedy += f". Also, {AS_INTENSITIES}" * may_be_counts(readings)
    return Finding("too-little-light", "failure", evidence, remedy)


def mosaic(y: Tensor) -> list[Finding]:
    """Return a doubt if the readings repeat a pattern of 2 x 2 gains, as a colour camera's do."""
    if y.ndim < 3 or min(y.shape[-2:]) < 2 * _WINDOW:
        return []
    planes = y.flatten(0, -3)[:: y.numel() // _MOST_SCREENED + 1, None]
    planes = torch.where(planes >= 0, planes, math.nan)
    # Each pixel is held against a mean around it in which the four colours count alike.
    rows = planes[..., :-2, :] + 2 * planes[..., 1:-1, :] + planes[..., 2:, :]
    around = (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16
    ratios = functional.pixel_unshuffle(_even(planes[..., 1:-1, 1:-1] / around), 2)
    ratios = ratios.transpose(0, 1).flatten(1)
    gains = ratios.nanmean(1)
    error = float(((ratios - gains[:, None]).square().nanmean() / ratios.shape[1]).sqrt())
    if not gains.max() - gains.min() > max(_LEAST_MOSAIC, 3 * SIGNIFICANT * error):
        return []
    ratio = float(gains.max() / gains.min()) ** 2
    evidence = f"the pixels' gains repeat every 2 x 2, up to {ratio:.2g}-fold, as in a Bayer mosaic"
    remedy = "divide a colour camera's frames by a flat field, or mark one colour as valid"
    return [Finding("mosaic", "doubt", evidence, remedy)]


def _even(planes: Tensor) -> Tensor:
    return planes[..., : planes.shape[-2] // 2 * 2, : planes.shape[-1] // 2 * 2]


def gamma_of_speckle(y: Tensor) -> float:
    """Return the power to which amplitudes must be raised to have the contrast of speckle."""
    y = sampled(y, _MOST_SCREENED >> 4)
    # A zero order is no speckle.
    y = y[(y >= 0) & (y <= _BRIGHTEST_SPECKLE * y.median())]
    evenness = float(y.mean() ** 2 / y.square().mean())
    gammas = torch.linspace(0.5, 4, 256, device="cpu")
    expected = (2 * torch.lgamma(1 + 0.5 / gammas) - torch.lgamma(1 + 1 / gammas)).exp()
    return float(gammas[(expected - evenness).abs().argmin()])


def wrong_power(y: Tensor, pattern: Tensor, least_windows: int) -> list[Finding]:
    """A doubt, if a `pattern` of speckle from the frame `y` does not look like amplitudes.

    It takes `least_windows` windows of 8x8 readings to show the contrast.
    """
    if min(pattern.shape) < 4 * _WINDOW:
        return []
    rows, columns = (side // _WINDOW for side in pattern.shape)
    cut = pattern.numpy(force=True)[: rows * _WINDOW, : columns * _WINDOW]
    windows = cut.reshape(rows, _WINDOW, columns, _WINDOW).swapaxes(1, 2).reshape(-1, _WINDOW**2)
    if not windows.min() > 0:
        # Gaps, and the zeros of a few photons, would pass for contrast.
        windows = windows[((windows > 0).mean(1) > 0.9) & (windows.min(1) >= 0)]
    if len(windows) < least_windows:
        return []
    sums = windows.sum(1)
    contrasts = np.sort(np.einsum("ij,ij->i", windows, windows) / sums**2)
    evenness = float(1 / contrasts[(len(windows) - 1) // 2]) / _WINDOW**2
    if evenness < _INTENSITY_BELOW:
        return [
            Finding(
                "intensities",
                "doubt",
                "these look like intensities",
                "if so, pass their square root (or give --intensity)",
            )
        ]
    if not _ROOT_ABOVE < evenness < 0.97:
        return []
    excess = torch.from_numpy(windows * (_WINDOW**2 / sums[:, None]) - 1).view(-1, _WINDOW, _WINDOW)
    # A speckle that is wider than a window is even too, and so is a background of a few photons.
    if neighbour_correlation(excess) < 0.6 and not from_counts(y):
        return [
            Finding(
                "roots",
                "doubt",
                "these look like square roots of amplitudes",
                "if so, do not treat them as intensities",
            )
        ]
    return []
