"""The quality table for a folder of images.

python -m benchmarks.quality.photographs FOLDER cdp fast
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastecpr
from benchmarks.images import ALPHAS, Case, measure, print_row, print_table, read_images


def trust(case: Case, result: fastecpr.Result) -> list[float]:
    """The spread's RMS over the true error's, and their correlation over 4x4 blocks."""
    truth = case.truth
    if isinstance(case.operator, fastecpr.OSF):
        truth = fastecpr.align(truth, result.image, channel_axis=case.channel_axis)
    squares = np.square([result.image - truth, result.spread])
    side = len(truth) // 4
    blocks = np.sqrt(squares.reshape(2, side, 4, side, -1).mean((2, 4))).reshape(2, -1)
    return [np.sqrt(squares[1].mean() / squares[0].mean()), np.corrcoef(blocks)[0, 1]]


def _solve(
    solver: fastecpr.Solver, case: Case, seed: int, args: argparse.Namespace
) -> tuple[list[float], Any]:
    began, alpha = time.perf_counter(), None if args.estimate_noise else case.alpha
    result = solver(case.y, alpha=alpha, seed=seed, spread=args.spread)
    seconds = time.perf_counter() - began
    scores = *case.score(result.image), case.score(result.start).psnr
    figures = [*scores, result.denoiser_calls, result.converged, seconds]
    return figures + (trust(case, result) if args.spread else []), result


def _draw(solved: list[tuple[Case, fastecpr.Result]], path: Path) -> None:
    figure = Figure(figsize=(1.7 * len(solved), 5.6), layout="constrained")
    columns = figure.subplots(3, len(solved), squeeze=False).T
    for axes, (case, result) in zip(columns, solved, strict=True):
        shown = {"truth": case.truth, "start": result.start, "result": result.image}
        for axis, (name, image) in zip(axes, shown.items(), strict=True):
            if name != "truth":
                name += f", {case.score(image).psnr:.1f} dB"
            if isinstance(case.operator, fastecpr.OSF):
                image = fastecpr.align(image, case.truth, channel_axis=case.channel_axis)
            axis.imshow((image / 255).clip(0, 1), cmap="gray", vmin=0, vmax=1)
            axis.set_title(name, fontsize=9)
            axis.set_axis_off()
    figure.savefig(path, dpi=90)


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("operator", choices=ALPHAS)
    parser.add_argument("preset", choices=fastecpr.PRESETS)
    parser.add_argument("--alpha", type=float, nargs="+")
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--limit", type=int, help="use only the first images")
    parser.add_argument("--seeds", type=int, default=1, help="of the solver; the noise is fixed")
    parser.add_argument("--colour", action="store_true")
    parser.add_argument("--first-row", type=float, default=1, metavar="GAIN", help="dim that row")
    parser.add_argument("--denoiser", type=Path, help="as the Solver's")
    parser.add_argument("--estimate-noise", action="store_true", help="do not give alpha")
    parser.add_argument("--spread", type=int, default=0, metavar="RUNS", help="score Result.spread")
    parser.add_argument("--picture", type=Path, help="draw the last row's images in this file")
    parser.add_argument("--threads", type=int)
    return parser.parse_args()


def main() -> None:
    args = _parse()
    images = read_images(args.folder, args.side, args.colour, args.limit)
    for image in images.values():
        image[0] *= args.first_row
    columns = ["alpha", "PSNR", "by seed", "worst", "start", "SSIM", "calls", "converged", "ms"]
    print_table(columns + ["spread / error", "correlation"] * bool(args.spread))
    for alpha in args.alpha or ALPHAS[args.operator]:
        cases = measure(images, args.operator, alpha)
        solver = fastecpr.Solver(
            cases[0].operator,
            preset=args.preset,
            denoiser=args.denoiser,
            channel_axis=cases[0].channel_axis,
            threads=args.threads,
        )
        runs = [[_solve(solver, case, seed, args) for case in cases] for seed in range(args.seeds)]
        figures = np.array([[figures for figures, _ in run] for run in runs])
        psnr, ssim, start, calls, converged, seconds, *spread = np.moveaxis(figures, 2, 0)
        print_row(
            [
                f"{alpha:g}",
                f"{psnr.mean():.2f}",
                " ".join(f"{mean:.2f}" for mean in psnr.mean(1)),
                f"{psnr.min():.1f}",
                f"{start.mean():.2f}",
                f"{ssim.mean():.3f}",
                f"{calls.mean():.0f}",
                f"{converged.mean():.0%}",
                f"{1e3 * np.median(seconds):.0f}",
                *(f"{column.mean():.2f}" for column in spread),
            ]
        )
    if args.picture:
        _draw([(case, run[1]) for case, run in zip(cases, runs[0], strict=True)], args.picture)


if __name__ == "__main__":
    main()
