"""`fastecpr demo`: measure a photograph, recover it, and draw each step."""

from __future__ import annotations

import itertools
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage import data, transform

from fastecpr import CDP, OSF, Solver, align, quality, simulate
from fastecpr._base._output import check_writable, replacing
from fastecpr._cli._shared import progress_bar, solver_arguments
from fastecpr._files._stored import Values

_WHITE = 255.0
_ALPHAS = {"cdp": 15.0, "osf": 4.0}


def photograph(side: int) -> Values:
    """A photograph that comes with scikit-image, in 0..255; `side` divides 512."""
    return np.asarray(transform.downscale_local_mean(data.camera(), 512 // side), np.float32)


def _output_path(args: Namespace) -> Path:
    path: Path = args.output
    if path == Path():
        names = itertools.chain(["demo.png"], (f"demo-{n}.png" for n in itertools.count(2)))
        path = next(Path(name) for name in names if args.overwrite or not Path(name).exists())
    if path.suffix.lower() != ".png":
        raise ValueError(f"{path} must end in .png")
    check_writable(path, args.overwrite)
    return path


def run(args: Namespace) -> int:
    path = _output_path(args)
    coded = args.operator == "cdp"
    truth = photograph(256 if coded else 128)
    operator = CDP.random(truth.shape) if coded else OSF(truth.shape)
    alpha = _ALPHAS[args.operator] if args.alpha is None else args.alpha
    y = simulate(truth, operator, alpha=alpha, seed=args.seed)

    began = time.perf_counter()
    solver = Solver(operator, **solver_arguments(args))
    ready = time.perf_counter()
    with progress_bar() as callback:
        result = solver(y, alpha=alpha, seed=args.seed, callback=callback)
    seconds = time.perf_counter() - ready

    start, image = (x if coded else align(x, truth) for x in (result.start, result.image))
    before, after = (quality(x, truth, data_range=_WHITE).psnr for x in (start, image))
    pattern = np.log1p(np.fft.fftshift(y[0] if coded else y))
    panels = {
        "truth": truth,
        f"measured |Ax|{', 1 of 4' * coded} (log scale)": pattern * _WHITE / pattern.max(),
        f"start: {before:.1f} dB": start,
        f"result: {after:.1f} dB in {seconds:.2f} s": image,
    }
    figure = Figure(figsize=(13, 3.7), layout="constrained")
    figure.suptitle(f"{args.operator.upper()}, shot noise alpha = {alpha:g}, {args.preset} preset")
    for axes, (title, panel) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(panel, cmap="gray", vmin=0, vmax=_WHITE)
        axes.set_title(title)
        axes.set_axis_off()
    with replacing(path, args.overwrite) as partial:
        figure.savefig(partial, dpi=100)
    print(
        f"{path}: PSNR {after:.1f} dB (start {before:.1f} dB) in {seconds:.2f} s on "
        f"{solver.device}, after {ready - began:.1f} s of set-up"
    )
    return 0
