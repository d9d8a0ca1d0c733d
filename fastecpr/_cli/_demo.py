"""`fastecpr demo`: measure an object, recover it, and draw each step."""

from __future__ import annotations

import time
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from skimage import data, filters, transform

from fastecpr import (
    CDP,
    OSF,
    FourierPtychography,
    NearField,
    Ptychography,
    Solver,
    align,
    led_grid,
    quality,
    simulate,
)
from fastecpr._base._output import check_writable, free_name, replacing
from fastecpr._cli._messages import progress_bar
from fastecpr._cli._parser import solver_arguments
from fastecpr._files._stored import Values
from fastecpr._physics._operator import Operator
from fastecpr._physics._registration import align_finely
from fastecpr.export._crystals import crystal, on_grid

_WHITE = 255.0
# The phase, in radians, that white stands for in a complex object.
_DELAY = 1.2


class Example(NamedTuple):
    """An object, and how it is measured."""

    truth: Values
    operator: Operator
    alpha: float
    # What the solver is given, if it is not that operator.
    guess: Operator | None = None
    # The part of the image that is lit.
    seen: tuple[slice, ...] = ()


def photograph(side: int) -> Values:
    """A photograph that comes with scikit-image, in 0..255; `side` divides 512."""
    return np.asarray(transform.downscale_local_mean(data.camera(), 512 // side), np.float32)


def transparent(picture: Values) -> Values:
    """A complex transmission whose phase is the picture."""
    return np.asarray(np.exp((1j * _DELAY - 0.15) * picture / _WHITE), np.complex64)


def _cells(side: int) -> Values:
    """Grainy domes on bare glass, in 0..255."""
    rng = np.random.default_rng(1)
    rows, columns = np.indices((side, side))
    heights = np.zeros((side, side))
    for row, column, radius in rng.uniform((10, 10, 3), (side - 10, side - 10, 11), (side // 7, 3)):
        inside = 1 - ((rows - row) ** 2 + (columns - column) ** 2) / radius**2
        heights = np.maximum(heights, np.sqrt(inside.clip(0)))
    grain = filters.gaussian(rng.standard_normal(heights.shape), 1.5)
    return np.asarray(_WHITE * filters.gaussian(heights * (0.8 + grain), 0.7))


def _scan(side: int) -> Example:
    """A spiral, with a probe that the solver knows only roughly."""
    steps = np.arange(side)
    positions = (
        4 * np.sqrt(steps)[:, None] * np.stack([np.cos(2.4 * steps), np.sin(2.4 * steps)], 1)
    )
    squares = np.add.outer(*[np.linspace(-1, 1, 48) ** 2] * 2)
    probe, guess = (np.exp(1j * bend * squares - (squares / 0.4) ** 2) for bend in (30, 26))
    operator = Ptychography(positions, probe)
    truth = transparent(transform.resize(photograph(128), operator.shape))
    seen = np.s_[28:-28, 28:-28]
    # On a GPU, the engines of calibration trials would displace the one that is recorded.
    return Example(truth, operator, 2, Ptychography(positions, guess, calibrate=False), seen)


def example(name: str, side: int) -> Example:
    """For an operator's name on the command line; `side` divides 512."""
    if name == "nearfield":
        optics = NearField((side, side), wavelength=532e-9, pixel_size=2e-6, distances=0.6e-3)
        return Example(100 * transparent(_cells(side)), optics, 4)
    if name == "fourier":
        leds = led_grid((7, 7), pitch=4e-3, height=0.08)
        microscope = FourierPtychography(
            (side // 2,) * 2,
            illumination=leds,
            wavelength=532e-9,
            pixel_size=1e-6,
            aperture=0.1,
            upsample=2,
        )
        return Example(500 * transparent(_cells(side)), microscope, 4)
    if name == "bragg":
        truth = on_grid(crystal(np.random.default_rng(2), side / 11, defects=0), side // 4)
        peak = OSF(truth.shape, support="auto", domain="complex")
        return Example(np.asarray(_WHITE * truth, np.complex64), peak, 8)
    if name == "ptychography":
        return _scan(side)
    coded = name == "cdp"
    operator = CDP.random((side, side)) if coded else OSF((side, side))
    return Example(photograph(side), operator, 15 if coded else 4)


def as_picture(image: Values, case: Example) -> Values:
    """In 0..255, and aligned with the truth: the image, its phase, or a cut through a volume."""
    if image.ndim > 2:
        ours, true = (torch.as_tensor(a, dtype=torch.complex64)[None] for a in (image, case.truth))
        return np.asarray(align_finely(ours, true)[0, len(image) // 2].abs())
    if not np.iscomplexobj(image):
        return np.asarray(align(image, case.truth) if isinstance(case.operator, OSF) else image)
    image, truth = image[case.seen], case.truth[case.seen]
    # Holograms and scans hardly show the phase's slowest changes.
    ratio = truth * image.conj()
    slow = filters.gaussian(ratio.real, 24) + 1j * filters.gaussian(ratio.imag, 24)
    return np.asarray(np.angle(image * slow) * _WHITE / _DELAY)


def _output_path(args: Namespace) -> Path:
    path: Path = args.output
    if path == Path():
        path = Path("demo.png") if args.overwrite else free_name(Path("demo.png"))
    if path.suffix.lower() != ".png":
        raise ValueError(f"{path} must end in .png")
    check_writable(path, args.overwrite)
    return path


def run(args: Namespace) -> int:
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
    before, after = (quality(x, truth, data_range=_WHITE).psnr for x in (start, image))
    pattern = max(y.reshape(-1, *y.shape[-2:]), key=np.sum)
    measured = "measured |Ax|" + f", 1 of {len(y)}" * (y.ndim > 2)
    if getattr(case.operator, "has_center", False):
        pattern = np.log1p(np.fft.fftshift(pattern))
        measured += " (log scale)"
    panels = {
        "true phase" if np.iscomplexobj(case.truth) and case.truth.ndim == 2 else "truth": truth,
        measured: pattern * _WHITE / pattern.max(),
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
