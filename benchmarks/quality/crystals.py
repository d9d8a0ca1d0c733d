"""Generated Bragg peaks: the SNR of their crystals, and how often the verdict is wrong.

python -m benchmarks.quality.crystals
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation

import fastecpr
from benchmarks.images import print_row, print_table
from fastecpr.export._crystals import crystal, dislocation, on_grid

HEADINGS = ["peak", "median SNR", "worst", "bad", "bad, passed", "good, failed", "seconds"]
# An image under this SNR is bad.
_BAD = 10


class Condition(NamedTuple):
    photons: float = 1e7
    radius: float = 12
    is_dislocated: bool = False
    # In speckles.
    blur: float = 0
    # Spots and streaks from other crystals.
    aliens: int = 0
    # The share of the light that is in saturated readings.
    saturated: float = 0


CONDITIONS = {
    "ten million photons": Condition(),
    "200,000 photons": Condition(photons=2e5),
    "small, a billion photons": Condition(photons=1e9, radius=7),
    "a dislocation": Condition(is_dislocated=True),
    "partial coherence": Condition(blur=0.15),
    "other crystals' spots": Condition(aliens=4),
    "saturated centre": Condition(saturated=0.7),
}


def peak(condition: Condition, seed: int, side: int = 32) -> tuple[Any, Any]:
    """A crystal in a cube of that side, and the counts around its peak, off centre."""
    rng, radius = np.random.default_rng([31, seed]), condition.radius
    truth = on_grid(crystal(rng, radius, defects=0), side)
    if condition.is_dislocated:
        truth = truth * on_grid(dislocation(rng, radius), side)
    rate = abs(fft.fftshift(fft.fftn(truth, (2 * side,) * 3))) ** 2
    rate = ndimage.gaussian_filter(rate, condition.blur * side / radius * 1.4, mode="wrap")
    rate = np.roll(rate, rng.integers(-3, 4, 3), (0, 1, 2))
    rate *= condition.photons / rate.sum()
    for _ in range(condition.aliens):
        direction = rng.normal(size=3)
        middle = side * (1 + rng.uniform(0.4, 0.8) * direction / np.linalg.norm(direction))
        widths = rng.permutation([1, 1.5, rng.uniform(1, 6)])
        spot = np.exp(-(((np.indices(rate.shape).T - middle) / widths).T ** 2).sum(0) / 2)
        rate += spot * condition.photons * 10 ** rng.uniform(-3, -1.7) / spot.sum()
    counts = rng.poisson(rate)
    if condition.saturated:
        ordered = np.sort(rate, None)[::-1]
        counts = counts.clip(
            max=int(ordered[ordered.cumsum() > condition.saturated * rate.sum()][0])
        )
    return truth, counts


def aligned(image: Any, truth: Any) -> Any:
    """With the twin, the shift, the slope of the phase and the gain that bring it nearest."""
    forms = []
    for twin in (image, np.flip(image).conj()):
        shift = phase_cross_correlation(
            abs(truth), abs(twin), upsample_factor=20, normalization=None
        )
        moved = fft.ifftn(ndimage.fourier_shift(fft.fftn(twin), shift[0]))
        for axis, places in enumerate(np.indices(truth.shape, sparse=True)):
            product = moved * truth.conj()
            moved = moved * np.exp(
                -1j * places * np.angle(np.vdot(np.roll(product, 1, axis), product))
            )
        forms.append(moved * np.vdot(moved, truth) / (np.vdot(moved, moved).real or 1))
    return min(forms, key=lambda form: np.linalg.norm(form - truth))


def snr(image: Any, truth: Any) -> float:
    return float(
        20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(aligned(image, truth) - truth))
    )


def by_halves(counts: Any, share: float, preset: Any) -> tuple[float, float]:
    """Over three seeds: the least match with photons that were not used, and SNR between two."""
    half = np.random.default_rng(0).binomial(counts, 0.5)
    y = np.sqrt(np.random.default_rng(1).binomial(half, 2 * share), dtype=np.float32)
    operator = fastecpr.OSF([side // 2 for side in y.shape], support="auto", domain="complex")
    results = [fastecpr.reconstruct(y, operator, preset=preset, seed=seed) for seed in range(3)]
    unused = counts - half
    is_outside = ndimage.uniform_filter(unused.astype(float), 7) < 50
    predictions = (np.roll(abs(operator.forward(r.image)), r.center, (0, 1, 2)) for r in results)
    match = min(np.corrcoef(x[is_outside], unused[is_outside] ** 0.5)[0, 1] for x in predictions)
    return match, min(snr(a.image, b.image) for a, b in itertools.combinations(results, 2))


def rows(
    preset: Any, seeds: Sequence[int], names: Sequence[str] = (*CONDITIONS,)
) -> Iterator[list[str]]:
    solver = fastecpr.Solver(
        fastecpr.OSF((32,) * 3, support="auto", domain="complex"), preset=preset
    )
    for name in names:
        found = []
        for seed in seeds:
            truth, counts = peak(CONDITIONS[name], seed)
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                result = solver(np.sqrt(counts, dtype=np.float32))
            found.append((time.perf_counter() - began, snr(result.image, truth), result.failed))
        seconds, scores, failed = np.array(found).T
        bad = scores < _BAD
        yield [
            name,
            f"{np.median(scores):.1f}",
            f"{scores.min():.1f}",
            f"{bad.sum()} of {len(bad)}",
            str((bad & (failed == 0)).sum()),
            str((~bad & (failed == 1)).sum()),
            f"{np.median(seconds):.1f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=("fast", "accurate"), default="fast")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    print_table(HEADINGS)
    for row in rows(args.preset, args.seeds):
        print_row(row)


if __name__ == "__main__":
    main()
