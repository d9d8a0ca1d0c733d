"""The quality table for a folder of images: python benchmarks/quality.py FOLDER cdp fast."""

import argparse
import time
from pathlib import Path

import numpy as np
from PIL import Image

import fastecpr

ALPHAS = {"cdp": (5, 15, 45), "osf": (4, 6, 8)}


def read_images(folder, side, colour, limit):
    """Each image's central square, area-resized to `side`."""
    paths = sorted(p for p in folder.glob("*") if p.suffix.lower() in (".png", ".jpg", ".jpeg"))
    if not paths:
        raise SystemExit(f"{folder} holds no PNG or JPEG file")
    images = []
    for path in paths[:limit]:
        with Image.open(path) as picture:
            short = min(picture.size)
            left, top = (picture.width - short) // 2, (picture.height - short) // 2
            square = picture.convert("RGB" if colour else "L").crop(
                (left, top, left + short, top + short)
            )
        images.append(np.asarray(square.resize((side, side), Image.Resampling.BOX), np.float32))
    return images


def score(solver, truth, y, alpha, seed, axis, args):
    began = time.perf_counter()
    result = solver(y, alpha=None if args.estimate_noise else alpha, seed=seed, spread=args.spread)
    seconds, image, target = time.perf_counter() - began, result.image, truth
    if args.operator == "osf":
        target = fastecpr.align(truth, image, channel_axis=axis)
    psnr, ssim = fastecpr.quality(image, target, data_range=255, channel_axis=axis)
    row = [psnr, ssim, result.denoiser_calls, result.converged, seconds]
    if args.spread:
        error, spread = image - target, result.spread
        blocks = [
            (x**2).reshape(len(x) // 4, 4, len(x) // 4, -1).mean((1, 3)) ** 0.5
            for x in (error, spread)
        ]
        row += [
            np.sqrt((spread**2).mean() / (error**2).mean()),
            np.corrcoef(*map(np.ravel, blocks))[0, 1],
        ]
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("operator", choices=ALPHAS)
    parser.add_argument("preset", choices=fastecpr.PRESETS)
    parser.add_argument("--alpha", type=float, nargs="+")
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--limit", type=int, help="use only the first images")
    parser.add_argument("--seeds", type=int, default=1, help="of the solver; the noise is fixed")
    parser.add_argument("--colour", action="store_true")
    parser.add_argument(
        "--estimate-noise", action="store_true", help="do not tell the solver alpha"
    )
    parser.add_argument("--spread", type=int, default=0, metavar="RUNS", help="score Result.spread")
    parser.add_argument("--threads", type=int)
    args = parser.parse_args()

    images, shape = read_images(args.folder, args.side, args.colour, args.limit), (args.side,) * 2
    operator = fastecpr.CDP.random(shape) if args.operator == "cdp" else fastecpr.OSF(shape)
    axis = -1 if args.colour else None
    solver = fastecpr.Solver(operator, preset=args.preset, channel_axis=axis, threads=args.threads)
    columns = ["alpha", "PSNR", "by seed", "worst", "SSIM", "calls", "at floor", "ms"]
    columns += ["spread / error", "correlation"] * bool(args.spread)
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for alpha in args.alpha or ALPHAS[args.operator]:
        rows = []
        for index, truth in enumerate(images):
            y = fastecpr.simulate(truth, operator, alpha=alpha, channel_axis=axis, seed=index)
            rows.append([score(solver, truth, y, alpha, s, axis, args) for s in range(args.seeds)])
        psnr, ssim, calls, converged, seconds, *trust = np.transpose(rows)
        cells = [
            f"{alpha:g}",
            f"{psnr.mean():.2f}",
            f"{psnr.mean(1).min():.2f} to {psnr.mean(1).max():.2f}",
            f"{psnr.min():.1f}",
            f"{ssim.mean():.3f}",
            f"{calls.mean():.0f}",
            f"{converged.mean():.0%}",
            f"{1e3 * np.median(seconds):.0f}",
            *(f"{column.mean():.2f}" for column in trust),
        ]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
