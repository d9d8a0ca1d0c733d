"""How the error bars cover the true errors, and how the resolution follows the dose."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

import fastecpr
from benchmarks.quality import _leds, _scans
from benchmarks.quality._specimens import propagated, specimen

SIDE = 96
# Each takes a kind of sample, a share of the usual dose, and the arguments of the solve.
Case = Callable[..., tuple[fastecpr.Result, np.ndarray]]


def coded(kind: str, dose: float, **more):
    truth, operator = specimen(kind, SIDE, 0), fastecpr.CDP.random((SIDE, SIDE), domain="complex")
    y = fastecpr.simulate(truth, operator, alpha=0.03 / dose**0.5)
    return fastecpr.reconstruct(y, operator, preset="fast", **more), truth


def _holograms(numbers: tuple[float, ...]) -> Case:
    def case(kind: str, dose: float, **more):
        truth = specimen(kind, SIDE, 0)
        light = abs(np.array([propagated(truth, number) for number in numbers])) ** 2
        y = np.sqrt(np.random.default_rng(0).poisson(1e4 * dose * light), dtype=np.float32)
        operator = fastecpr.NearField(truth.shape, fresnel_numbers=numbers)
        return fastecpr.reconstruct(y, operator, preset="fast", **more), truth

    return case


def scanned(kind: str, dose: float, **more):
    case = _scans.scan(kind, 3e5 * dose, frames=80, side=48, step=6)
    operator = fastecpr.Ptychography(case.positions, case.guess, frc=not more)
    return fastecpr.reconstruct(case.y, operator, preset="fast", **more), case.truth


def under_leds(kind: str, dose: float, **more):
    case = _leds.stack(kind, side=48, leds=9, photons=1e4 * dose, flaws=0)
    return fastecpr.reconstruct(case.y, case.operator(), preset="fast", **more), case.truth


CASES: dict[str, Case] = {
    "coded patterns": coded,
    "one hologram": _holograms((0.05,)),
    "three holograms": _holograms((0.1, 0.05, 0.02)),
    "a scan": scanned,
    "an LED stack": under_leds,
}


def coverage(case: Case, kind: str, dose: float, runs: int = 8) -> list[float]:
    """The shares of the middle pixels within one error bar: the phase, its detail, the modulus."""
    result, truth = case(kind, dose, spread=runs)
    middle = tuple(slice(side // 2 - 24, side // 2 + 24) for side in truth.shape)
    truth = truth * abs(result.image[middle]).mean() / abs(truth[middle]).mean()
    ratio = result.image * truth.conj()
    pairs = (
        (np.angle(ratio * ratio[middle].sum().conj()), result.phase_error),
        (np.angle(ratio * ndimage.gaussian_filter(ratio, 8).conj()), result.phase_error),
        (abs(result.image) - abs(truth), result.modulus_error),
    )
    return [float(np.mean((abs(error) < bar)[middle])) for error, bar in pairs]


def coverages() -> Iterator[list[str]]:
    yield ["within one error bar: mean (least to most)", "phase", "its detail", "modulus"]
    for name, case in CASES.items():
        kinds = "tissue", "grains", "circuit"
        shares = np.array([coverage(case, kind, dose) for kind in kinds for dose in (1, 0.03)])
        yield [name, *(f"{x.mean():.0%} ({x.min():.0%} to {x.max():.0%})" for x in shares.T)]
