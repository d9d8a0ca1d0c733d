"""The presets under other constants or data.

python -m benchmarks.quality.robustness FOLDER data
"""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fastecpr
from benchmarks.images import ALPHAS, Case, measure, print_row, print_table, read_images
from benchmarks.paper.methods import Task, hio

_FACTORS = 0.7, 1.3
_STAGE_CONSTANTS = (
    "iterations heat residual_heat beta mu1 mu2 sigma_scale max_step max_error stir averaged"
)
_HIO_CONSTANTS = "hio_starts hio_start_iterations hio_iterations hio_coarsest"
_NOISES: dict[str, dict[str, Any]] = {
    "no noise": {},
    "Gaussian, SD 5": {"noise_std": 5},
    "Poisson, 1 photon a pixel": {"poisson": True},
}


def _scaled(owner: Any, name: str, factor: float) -> Any:
    """A copy with one constant scaled, as far as its range allows; None if it is not in use."""
    value = getattr(owner, name)
    if value in (0, np.inf):
        return None
    scaled = np.multiply(value, factor).clip(max=1 if name.startswith("mu") else None)
    counts = {field.name: field.type for field in dataclasses.fields(owner)}[name] == "int"
    return owner.replace(
        **{name: round(scaled) if counts else tuple(scaled) if scaled.ndim else float(scaled)}
    )


def _variants(
    preset: fastecpr.Settings, kind: str
) -> Iterator[tuple[str, list[fastecpr.Settings]]]:
    stages = getattr(preset, field := f"{kind}_stages")
    for index, stage in enumerate(stages):
        for name in _STAGE_CONSTANTS.split():
            if all(changed := [_scaled(stage, name, factor) for factor in _FACTORS]):
                lists = ((*stages[:index], one, *stages[index + 1 :]) for one in changed)
                yield f"stage {index + 1} {name}", [preset.replace(**{field: s}) for s in lists]
    for name in _HIO_CONSTANTS.split() * (kind == "osf"):
        yield name, [_scaled(preset, name, factor) for factor in _FACTORS]


def _summary(cases: list[Case], preset: fastecpr.Settings) -> tuple[float, int]:
    """The mean PSNR, and how many solves diverged."""
    solver = fastecpr.Solver(cases[0].operator, preset=preset)
    results = [solver(case.y, alpha=case.alpha) for case in cases]
    scores = [case.score(result.image).psnr for case, result in zip(cases, results, strict=True)]
    return float(np.mean(scores)), sum(result.diverged for result in results)


def constants(args: argparse.Namespace) -> None:
    images, preset = (
        read_images(args.folder, args.side, False, args.limit),
        fastecpr.PRESETS[args.preset],
    )
    print_table(["constant", "dB at -30%", "dB at +30%", "diverged"])
    for kind in args.operators:
        cases = measure(images, kind, ALPHAS[kind][1])
        usual = _summary(cases, preset)[0]
        for name, variants in _variants(preset, kind):
            scores, diverged = zip(*(_summary(cases, v) for v in variants), strict=True)
            print_row(
                [f"{kind} {name}", *(f"{s - usual:+.2f}" for s in scores), str(sum(diverged))]
            )


def _against_hio(truth: Any, operator: Any, noise: dict[str, Any], preset: str) -> list[float]:
    """PSNR with nothing but y and the operator given, and that of the paper's HIO."""
    if noise.get("poisson"):
        noise = noise | {"alpha": np.sqrt(np.mean(truth**2))}
    case = Case("", truth, fastecpr.simulate(truth, operator, **noise), 0, operator)
    start = fastecpr.reconstruct(case.y, operator, preset="paper", callback=lambda _: True).start
    if isinstance(operator, fastecpr.CDP):
        *_, image = hio(task := Task(case, start, "small"), 0.9, 200)
        theirs = task.score(image).psnr
    else:
        theirs = case.score(start).psnr
    return [case.score(fastecpr.reconstruct(case.y, operator, preset=preset).image).psnr, theirs]


def data(args: argparse.Namespace) -> None:
    print_table(["PSNR (HIO's)", *_NOISES])
    for side in args.sides:
        images = read_images(args.folder, side, False, args.limit).values()
        operators: dict[str, Any] = (
            {"OSF": fastecpr.OSF((side, side))} if "osf" in args.operators else {}
        )
        for count in args.patterns * ("cdp" in args.operators):
            operators[f"CDP, K = {count}"] = fastecpr.CDP.random((side, side), count)
        for name, operator in operators.items():
            means = (
                np.mean([_against_hio(x, operator, noise, args.preset) for x in images], 0)
                for noise in _NOISES.values()
            )
            print_row([f"{name}, {side} px", *(f"{ours:.1f} ({its:.1f})" for ours, its in means)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("vary", choices=("constants", "data"))
    parser.add_argument("--preset", choices=("fast", "accurate"), default="fast")
    parser.add_argument("--operators", nargs="+", choices=ALPHAS, default=list(ALPHAS))
    parser.add_argument("--limit", type=int, default=4, help="use only the first images")
    parser.add_argument("--side", type=int, default=64, help="for constants")
    parser.add_argument("--sides", type=int, nargs="+", default=[32, 128], help="for data")
    parser.add_argument("--patterns", type=int, nargs="+", default=[2, 8], help="for data")
    args = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=fastecpr.DivergenceWarning):
        (constants if args.vary == "constants" else data)(args)


if __name__ == "__main__":
    main()
