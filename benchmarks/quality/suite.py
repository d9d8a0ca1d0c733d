"""Every experiment on generated problems, case by case, to hold a change of the course against.

    python -m benchmarks.quality.suite scans --save before.json
    python -m benchmarks.quality.suite scans --against before.json

A rule or a constant whose removal these groups do not notice has no place in the solver. Each case
has a figure in dB, its verdict, its findings and its cost. With `--against`, the cases that have
changed are listed.
"""

import argparse
import itertools
import json
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fastecpr
from benchmarks.quality import _leds, _scans, _specimens, crystals, objects, verdicts
from benchmarks.quality._mishaps import MISHAPS, Beamline, turned
from fastecpr.export._scenes import scene

# A change of fewer dB is not listed.
_NOTABLE = 1.0


class Case(NamedTuple):
    name: str
    y: np.ndarray
    operator: Any
    quality: Callable[[np.ndarray], float]
    # An image of fewer dB is wrong, and one of 6 dB more is right.
    least: float
    known: tuple[tuple[str, Any], ...] = ()


def _psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return fastecpr.quality(image, truth, data_range=255).psnr


def coded() -> Iterator[Case]:
    flaws = "none", "hot pixels", "background", "off centre"
    for seed, (side, alpha, flaw) in enumerate(itertools.product((32, 96), (2, 8, 30), flaws)):
        rng, operator = np.random.default_rng(seed), fastecpr.CDP.random((side, side))
        truth = scene(rng, side)[0]
        tilt = np.tensordot([0.2, -0.3], np.indices(truth.shape) / side, 1) * (flaw == "off centre")
        light = abs(operator.forward(truth * np.exp(2j * np.pi * tilt))) ** 2
        light += 0.15 * light.mean() * (flaw == "background")
        y = alpha * np.sqrt(rng.poisson(light / alpha**2), dtype=np.float32)
        y.flat[rng.choice(y.size, 5 * (flaw == "hot pixels"))] = 8 * y.max()
        yield Case(f"{side}, {alpha}, {flaw}", y, operator, lambda x, t=truth: _psnr(x, t), 15)


def photographs() -> Iterator[Case]:
    for seed, (side, alpha, _) in enumerate(itertools.product((32, 64, 96), (2, 8), range(5))):
        truth, operator = scene(np.random.default_rng(seed), side)[0], fastecpr.OSF((side, side))
        y = fastecpr.simulate(truth, operator, alpha=alpha, seed=seed)

        def quality(image: np.ndarray, truth: np.ndarray = truth) -> float:
            return _psnr(fastecpr.align(image, truth), truth)

        yield Case(f"{side}, {alpha}, {seed}", y, operator, quality, 18)


def patterns() -> Iterator[Case]:
    conditions = {
        "ideal": (1e7, (), 0),
        "all flaws": (1e7, objects.FLAWS, 0),
        "few photons": (1e5, objects.FLAWS[:1], 0),
        "blurred": (1e7, objects.FLAWS[:3], 0.12),
        "only blurred": (3e7, (), 0.17),
    }
    sizes = (28, (112, 128)), (44, (240, 250))
    every = itertools.product(("nonnegative", "complex"), conditions, objects.KINDS, sizes)
    for seed, (domain, condition, kind, (side, detector)) in enumerate(every):
        photons, flaws, blur = conditions[condition]
        truth = objects.isolated_object(seed, kind, side, domain == "complex")
        counts, valid, _ = objects.record(truth, detector, photons, flaws, seed, blur)
        operator = fastecpr.OSF([n // 2 for n in detector], detector, "auto", domain=domain)
        yield Case(
            f"{domain}, {condition}, {kind}, {side}",
            np.sqrt(counts, dtype=np.float32),
            operator,
            lambda image, truth=truth: objects.object_psnr(image, truth),
            20,
            (("valid", valid),),
        )


def peaks() -> Iterator[Case]:
    operator = fastecpr.OSF((32,) * 3, support="auto", domain="complex")
    for (name, condition), seed in itertools.product(crystals.CONDITIONS.items(), range(2)):
        truth, counts = crystals.peak(condition, seed)
        y = np.sqrt(counts, dtype=np.float32)
        yield Case(f"{name}, {seed}", y, operator, lambda x, t=truth: crystals.snr(x, t), 8)


def holograms() -> Iterator[Case]:
    scales = _specimens.Scale(0.03, 96), _specimens.Scale(0.008, 160), _specimens.Scale(1e-3, 256)
    every = itertools.product(_specimens.KINDS, scales, (100, 1e4), (None, "refine"))
    for seed, (kind, scale, photons, focus) in enumerate(every):
        made = _specimens.at_scale(kind, scale, photons, seed // 2)
        numbers = [scale.number * (1.08 if focus else 1)]
        yield Case(
            f"{kind}, {scale.number}, {photons:g}, focus {focus}",
            made.y,
            fastecpr.NearField((scale.side,) * 2, fresnel_numbers=numbers, focus=focus),
            lambda image, made=made, at=scale: _specimens.snr_at_scale(image, made.truth, at),
            0,
        )
    for kind, focus in itertools.product(_specimens.KINDS, (None, "refine")):
        made = _specimens.holograms(kind, (0.03, 0.017), 128, seed=1)
        numbers = np.multiply(made.fresnel_numbers, (1.06, 0.95) if focus else 1)
        yield Case(
            f"{kind}, two distances, focus {focus}",
            made.y,
            fastecpr.NearField((128, 128), fresnel_numbers=numbers, focus=focus),
            lambda image, made=made: _specimens.detail_snr(image, made.truth),
            0,
        )


def scans() -> Iterator[Case]:
    lines = {
        "raster": Beamline(side=48, step=6, photons=3e5),
        "spiral": Beamline("chip", 32, 200, 3.5, 2e4, is_raster=False, seed=1),
        "focused": Beamline("tissue", 32, 121, 2.5, 2e5, width=0.2, seed=2),
    }
    for (name, line), mishap in itertools.product(lines.items(), MISHAPS):
        made = MISHAPS[mishap](line, np.random.default_rng(1))
        yield Case(
            f"{name}, {mishap}",
            np.sqrt(made.counts, dtype=np.float32),
            fastecpr.Ptychography(made.positions, **made.options),
            lambda image, made=made: made.beamline.snr(image, made.stage),
            2,
        )
    for kind, photons, step in itertools.product(_scans.KINDS, (2e3, 5e4, 2e6), (3, 7)):
        case = _scans.scan(kind, photons, 150, 48, step)
        operator = fastecpr.Ptychography(case.positions, case.guess)
        yield Case(f"{kind}, {photons:g}, step {step}", case.y, operator, case.snr, 2)


def leds() -> Iterator[Case]:
    stated = fastecpr.led_grid((9, 9), pitch=_leds.PITCH, height=_leds.HEIGHT)
    arrays = {"as stated": stated, "turned": stated @ turned(10).T, "low": 1.1 * stated}
    every = itertools.product(("beads", "cells", "bars", "tissue"), (300, 1e5), arrays)
    for seed, (kind, photons, array) in enumerate(every):
        case = _leds.stack(kind, 52, 9, photons, 3e-5, true_illumination=arrays[array], seed=seed)
        yield Case(f"{kind}, {photons:g}, {array}", case.y, case.operator(), case.snr, 0)


def mistakes() -> Iterator[Case]:
    """The cases of `verdicts`, with their match as dB: 0.7 is 2.9 dB, and 0.9 is 7.2."""
    for (index, kind), number in itertools.product(enumerate(verdicts.KINDS), range(24)):
        rng = np.random.default_rng([0, number, index])
        trial = verdicts.KINDS[kind](rng, 0 if number % 2 == 0 else number // 2 + 1)

        def quality(image: np.ndarray, trial: verdicts.Trial = trial) -> float:
            return float(-10 * np.log10(1 - min(trial.match(image), 0.9999) ** 2))

        name = f"{kind} {number}, {trial.name}"
        yield Case(name, trial.y, trial.operator, quality, 2.9, (("valid", trial.valid),))


GROUPS = {
    group.__name__: group
    for group in (coded, photographs, patterns, peaks, holograms, scans, leds, mistakes)
}


def solved(case: Case, preset: str, seed: int) -> dict[str, Any]:
    solver = fastecpr.Solver(case.operator, preset=preset, threads=1)
    began = time.perf_counter()
    result = solver(case.y, seed=seed, **dict(case.known))
    seconds = time.perf_counter() - began
    figure = float(np.nan_to_num(case.quality(result.image)))
    return {
        "dB": round(figure, 2),
        "wrong": figure < case.least,
        "right": figure > case.least + 6,
        "failed": bool(result.failed),
        "findings": sorted({finding.code for finding in result.diagnosis}),
        "calls": int(result.denoiser_calls),
        "seconds": round(seconds, 3),
    }


def summary(rows: list[dict[str, Any]]) -> str:
    figures, seconds = ([row[name] for row in rows] for name in ("dB", "seconds"))
    passed = [not row["failed"] for row in rows if row["wrong"]]
    failed = [row["failed"] for row in rows if row["right"]]
    return (
        f"mean {np.mean(figures):.2f} dB, median {np.median(figures):.2f}; {sum(passed)} of "
        f"{len(passed)} wrong images pass, {sum(failed)} of {len(failed)} right ones fail; "
        f"{sum(seconds):.1f} s, the longest {max(seconds):.1f}"
    )


def _in_words(row: dict[str, Any]) -> str:
    return f"{row['dB']:5.1f} dB {row['calls']:4} calls {' '.join(row['findings'])}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="+", choices=GROUPS)
    parser.add_argument("--preset", default="fast")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the cases whose names hold these words")
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    before, rows = json.loads(args.against.read_text()) if args.against else {}, {}
    for group in args.groups:
        names = []
        for case in (case for case in GROUPS[group]() if args.only in case.name):
            names.append(name := f"{group}: {case.name}")
            rows[name] = new = solved(case, args.preset, args.seed)
            old = before.get(name)
            if old and (abs(old["dB"] - new["dB"]) > _NOTABLE or old["failed"] != new["failed"]):
                print(f"  {case.name}: {_in_words(old)} -> {_in_words(new)}", flush=True)
        for label, table in (("before", before), ("now", rows)):
            if names and set(names) <= table.keys():
                print(f"{group}, {label}: {summary([table[name] for name in names])}", flush=True)
    if args.save:
        args.save.write_text(json.dumps(rows, indent=1))


if __name__ == "__main__":
    main()
