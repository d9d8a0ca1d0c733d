"""`fastecpr demo`: measure an object, recover it, and draw each step."""

from __future__ import annotations

import time
from argparse import Namespace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fastecpr import (
    Solver,
    quality,
    simulate,
)
from fastecpr._base._output import check_writable, free_name, replacing
from fastecpr._cli import _live_demo
from fastecpr._cli._examples import WHITE, as_picture, example
from fastecpr._cli._messages import progress_bar
from fastecpr._cli._parser import solver_arguments


def _output_path(args: Namespace) -> Path:
    path: Path = args.output
    if path == Path():
        path = Path("demo.png") if args.overwrite else free_name(Path("demo.png"))
    if path.suffix.lower() != ".png":
        raise ValueError(f"{path} must end in .png")
    check_writable(path, args.overwrite)
    return path


def run(args: Namespace) -> int:
    if args.live:
        return _live_demo.run(args)
    if args.view is not None:
        raise ValueError("--view is for a live run; add --live")
    path = _output_path(args)
    case = example(args.operator, 256 if args.operator in ("cdp", "nearfield") else 128)
    alpha = case.alpha if args.alpha is None else args.alpha
    y = simulate(case.truth, case.operator, alpha=alpha, seed=args.seed)

    began = time.perf_counter()
    solver = Solver(case.guess or case.operator, **solver_arguments(args))
    ready = time.perf_counter()
    with progress_bar() as callback:
        result = solver(y, alpha=alpha, seed=args.seed, callback=callback)
    seconds = time.perf_counter() - ready

    truth, start, image = (as_picture(x, case) for x in (case.truth, result.start, result.image))
    before, after = (quality(x, truth, data_range=WHITE).psnr for x in (start, image))
    pattern = max(y.reshape(-1, *y.shape[-2:]), key=np.sum)
    measured = "measured |Ax|" + f", 1 of {len(y)}" * (y.ndim > 2)
    if getattr(case.operator, "has_center", False):
        pattern = np.log1p(np.fft.fftshift(pattern))
        measured += " (log scale)"
    panels = {
        "true phase" if np.iscomplexobj(case.truth) and case.truth.ndim == 2 else "truth": truth,
        measured: pattern * WHITE / pattern.max(),
        f"start: {before:.1f} dB": start,
        f"result: {after:.1f} dB in {seconds:.2f} s": image,
    }
    figure = Figure(figsize=(13, 3.7), layout="constrained")
    figure.suptitle(f"{args.operator.upper()}, shot noise alpha = {alpha:g}, {args.preset} preset")
    for axes, (title, panel) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(panel, cmap="gray", vmin=0, vmax=WHITE)
        axes.set_title(title)
        axes.set_axis_off()
    with replacing(path, args.overwrite) as partial:
        figure.savefig(partial, dpi=100)
    print(
        f"{path}: PSNR {after:.1f} dB (start {before:.1f} dB) in {seconds:.2f} s on "
        f"{solver.device}, after {ready - began:.1f} s of set-up"
    )
    return 0
