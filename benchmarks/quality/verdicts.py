"""Count wrong images that pass the verdict, and right ones that fail it.

python -m benchmarks.quality.verdicts fast

Every case is generated. Sizes, doses and geometries are drawn at random, and about half of the
cases have a mistake that users make.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import fastecpr
from benchmarks.images import print_row, print_table
from benchmarks.quality import _leds, _scans, _specimens
from benchmarks.quality.objects import isolated_object
from fastecpr.export._scenes import dead_leaves, scene

# An image is right if it correlates with the truth to the first, and wrong under the second.
RIGHT, WRONG = 0.9, 0.7


class Trial(NamedTuple):
    name: str
    y: np.ndarray
    operator: Any
    match: Callable[[np.ndarray], float]
    valid: np.ndarray | None = None


def _between(rng: np.random.Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


def _counted(rng: np.random.Generator, amplitudes: np.ndarray, photons: float) -> np.ndarray:
    power = abs(amplitudes) ** 2
    return np.sqrt(rng.poisson(photons * power / power.mean()), dtype=np.float32)


def _picture(rng: np.random.Generator, side: int) -> np.ndarray:
    return (dead_leaves if rng.random() < 0.5 else scene)(rng, side, 1)[0] / 255


def _correlation(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.nan_to_num(abs(np.corrcoef(found.ravel(), truth.ravel())[0, 1])))


def _onto(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    shift = phase_cross_correlation(truth, image, upsample_factor=20, normalization=None)[0]
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), shift))


def _coded(rng: np.random.Generator, mistake: int, is_own: bool) -> Trial:
    side, count = rng.choice([32, 64, 96]), int(rng.integers(4, 9))
    truth, photons = _picture(rng, side) + 0.05, _between(rng, 0.01, 300)
    codes = np.exp(2j * np.pi * rng.random((count, side, side)))
    if is_own:
        radius = np.hypot(*(np.indices(truth.shape) / side - 0.5))
        codes *= np.exp(-((radius / rng.uniform(0.5, 1)) ** 2))
    y = _counted(rng, np.fft.fft2(codes * truth), photons)
    name, y, codes = [
        ("as it is", y, codes),
        ("frames out of order", np.roll(y, 1, 0), codes),
        ("conjugate codes", y, codes.conj()),
        ("mirrored frames", y[..., ::-1].copy(), codes),
    ][mistake % 4]
    operator = coded = fastecpr.CDP(codes)
    if is_own:
        operator = fastecpr.LinearOperator(truth.shape, coded.forward, coded.adjoint)
    return Trial(f"{name}, {photons:.2g}", y, operator, lambda image: _correlation(image, truth))


def _pattern(rng: np.random.Generator, mistake: int) -> Trial:
    kind, is_complex = rng.choice(["solid", "holes", "parts"]), rng.random() < 0.5
    side, photons = int(rng.integers(18, 30)), _between(rng, 0.3, 3000)
    truth = isolated_object(int(rng.integers(1000)), kind, side, is_complex)
    width = 2 * int(side * rng.uniform(1.3, 1.8))
    z = abs(np.fft.fftshift(np.fft.fft2(truth, (width, width))))
    valid = np.hypot(*(np.indices(z.shape) - width // 2)) > 4 * width / side
    name, amplitudes = [
        ("as it is", z),
        ("poor coherence", np.sqrt(ndimage.gaussian_filter(z**2, 0.5 * width / side))),
        ("noise alone", np.sqrt(rng.exponential(1, z.shape))),
        ("a wide beamstop", z),
        ("roots", np.sqrt(z)),
    ][mistake % 5]
    target = np.pad(truth, (0, width // 2 - side)).astype(complex)

    def match(image: np.ndarray) -> float:
        """Of the modulus, which a tilt leaves alone."""
        twins = (_onto(abs(twin), abs(target)).real for twin in (image, image[::-1, ::-1]))
        return max(_correlation(twin[target != 0], abs(target[target != 0])) for twin in twins)

    domain = "complex" if is_complex else "nonnegative"
    operator = fastecpr.OSF(target.shape, support="auto", domain=domain)
    y = _counted(rng, amplitudes, photons)
    return Trial(f"{name}, {photons:.2g}", y, operator, match, valid if "stop" in name else None)


def _hologram(rng: np.random.Generator, mistake: int) -> Trial:
    kind, side = rng.choice(["beads", "cells", "bars", "slots"]), int(rng.choice([96, 128, 192]))
    truth = _specimens.specimen(kind, side + 64, int(rng.integers(1000)))
    numbers = _between(rng, 0.006, 0.06) / np.array([1, 1.8])[: rng.integers(1, 3)]
    photons, inner = _between(rng, 0.3, 2e4), np.s_[..., 32:-32, 32:-32]
    z = np.stack([_specimens.propagated(truth, number) for number in numbers])[inner]
    name, factor = [("as it is", 1), ("far", 0.5), ("near", 2), ("30% near", 1.4)][mistake % 4]
    operator = fastecpr.NearField((side, side), fresnel_numbers=numbers * factor)

    def match(image: np.ndarray) -> float:
        return _correlation(image, truth[inner])

    return Trial(f"{kind}, {name}, {photons:.2g}", _counted(rng, z, photons), operator, match)


def _scan(rng: np.random.Generator, mistake: int) -> Trial:
    side, photons = int(rng.choice([32, 48])), _between(rng, 0.05, 300)
    kind, frames = rng.choice(_scans.KINDS), int(rng.integers(60, 200))
    step, seed = side / rng.uniform(6, 10), int(rng.integers(1000))
    case = _scans.scan(kind, photons * side**2, frames, side, step, seed=seed)
    name, positions = [
        ("as it is", case.positions),
        ("rows for columns", case.positions[:, ::-1]),
        ("one sign", case.positions * (1, -1)),
        ("long steps", case.positions * 1.4),
        ("short steps", case.positions * 0.7),
        ("jitter", case.positions + rng.normal(0, side / 10, case.positions.shape)),
    ][mistake % 6]

    centred = (each - each.mean(0) for each in (case.positions, positions))
    stated = np.linalg.lstsq(*centred)[0].T

    def match(image: np.ndarray) -> float:
        """A mended image is on the stated axes, so it is taken back to the true ones."""
        shape, wanted = np.array(case.truth.shape), case.detail(case.truth)
        offset = np.array(image.shape) // 2 - stated @ (shape // 2)
        back = ndimage.affine_transform(image, stated, offset, tuple(shape), mode="nearest")
        return _correlation(_onto(case.detail(back), wanted).real, wanted)

    operator = fastecpr.Ptychography(positions, case.guess)
    return Trial(f"{kind}, {name}, {photons:.2g}", case.y, operator, match)


def _under_leds(rng: np.random.Generator, mistake: int) -> Trial:
    kind, count = rng.choice(["beads", "cells", "bars", "tissue"]), int(rng.choice([7, 9]))
    side, photons, defocus = int(rng.choice([36, 52])), _between(rng, 3, 1e5), rng.normal(0, 3e-5)
    case = _leds.stack(kind, side, count, photons, defocus, seed=int(rng.integers(1000)))
    snake = fastecpr.led_grid((count, count), pitch=_leds.PITCH, height=_leds.HEIGHT, order="snake")
    name, sines = [
        ("as it is", case.illumination),
        ("a snake for rows", snake),
        ("one frame late", np.roll(case.illumination, 1, 0)),
        ("too high", case.illumination * 0.7),
        ("rows for columns", case.illumination[:, ::-1]),
    ][mistake % 5]

    def match(image: np.ndarray) -> float:
        found, wanted = (x / ndimage.gaussian_filter(x, 12) for x in (image, case.truth))
        return max(_correlation(twin, wanted) for twin in (found, found.conj()))

    return Trial(f"{kind}, {name}, {photons:.2g}", case.y, case.operator(illumination=sines), match)


KINDS: dict[str, Callable[[np.random.Generator, int], Trial]] = {
    "CDP": lambda rng, mistake: _coded(rng, mistake, is_own=False),
    "LinearOperator": lambda rng, mistake: _coded(rng, mistake, is_own=True),
    "OSF": _pattern,
    "NearField": _hologram,
    "Ptychography": _scan,
    "FourierPtychography": _under_leds,
}


def verdicts(kind: str, preset: str, count: int, seed: int = 0) -> Iterator[tuple[str, float, Any]]:
    """For each case: its name with its photons a reading, its match, and the result."""
    for number in range(count):
        rng = np.random.default_rng([seed, number, list(KINDS).index(kind)])
        trial = KINDS[kind](rng, 0 if number % 2 == 0 else number // 2 + 1)
        with warnings.catch_warnings(action="ignore"):
            result = fastecpr.reconstruct(trial.y, trial.operator, preset=preset, valid=trial.valid)
        yield trial.name, trial.match(result.image), result


HEADINGS = ["operator", "cases", "wrong images that pass", "right images that fail"]


def row(kind: str, preset: str, count: int, seed: int = 0, shows: bool = False) -> list[str]:
    passed, failed = [], []
    for name, match, result in verdicts(kind, preset, count, seed):
        passed += [not result.failed] * (match < WRONG)
        failed += [result.failed] * (match > RIGHT)
        if shows and (match > RIGHT if result.failed else match < WRONG):
            share = f"{result.explained:.2f} ± {result.explained_error:.2f}"
            print(f"  {name}: match {match:.2f}, {share}", *(f.code for f in result.diagnosis))
    return [f"`{kind}`", str(count), *(f"{sum(each)} of {len(each)}" for each in (passed, failed))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--count", type=int, default=60, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print_table(HEADINGS)
    for kind in args.kinds:
        print_row(row(kind, args.preset, args.count, args.seed, shows=True))


if __name__ == "__main__":
    main()
