"""The solves that `track.py` times. It runs this file under each tree's fastecpr.

It is given a case's name on each line, and answers with seconds and PSNR. It uses only the public
interface, and imports nothing of benchmarks/, so that it works with any commit.
"""

import functools
import json
import sys
import time
import warnings

import numpy as np
from skimage import data, transform

import fastecpr

PRESETS = ("realtime", "fast", "accurate", "paper")
# The side of each operator's image.
SIDES = {"cdp": 128, "cdp, noise estimated": 128, "complex cdp": 64, "osf": 64}
SIDES |= {"hologram": 128, "scan": 96, "fourier": 128}
SIDES |= {"flawed pattern": 40, "bragg": 32, "linear operator": 64}


def _isolated(kind: str):
    """Like a measured one: its outline, its centre, its noise and a background are to be found."""
    side, axes = SIDES[kind], 3 if kind == "bragg" else 2
    places = np.indices((side,) * axes) / side - 0.5
    normals = np.random.default_rng(0).normal(size=(12 * axes, axes))
    heights = np.tensordot(normals / np.linalg.norm(normals, axis=1, keepdims=True), places, 1)
    truth = (0.5 + side * ((0.3, 0.4)[axes == 2] - heights.max(0))).clip(0, 1)
    if axes == 2:
        truth *= 0.3 + transform.resize(data.camera(), truth.shape)
    else:
        truth = truth * np.exp(12j * places[0] * (places[1] + 2 * places[2] ** 2))
    detector, every = (64,) * 3 if axes == 3 else (384, 448), tuple(range(axes))
    rate = np.roll(abs(np.fft.fftshift(np.fft.fftn(truth, detector, every))) ** 2, 3, every)
    counts = np.random.default_rng(0).poisson(2e7 * rate / rate.sum() + (axes == 2))
    domain = "complex" if axes == 3 else "nonnegative"
    operator = fastecpr.OSF([n // 2 for n in detector], support="auto", domain=domain)
    return truth, operator, np.sqrt(counts, dtype=np.float32), {}


def problem(kind: str):
    """The truth, the operator, y, and the arguments of a solve."""
    if kind in ("flawed pattern", "bragg"):
        return _isolated(kind)
    side = SIDES[kind]
    picture = transform.resize(data.camera(), (side, side))
    field = 100 * np.exp((1j - 0.2) * picture)
    if kind == "scan":
        steps = np.arange(80)
        spiral = np.stack([np.cos(2.4 * steps), np.sin(2.4 * steps)], 1) * np.sqrt(steps)[:, None]
        squares = np.add.outer(*[np.linspace(-1, 1, 40) ** 2] * 2)
        operator = fastecpr.Ptychography(3 * spiral, np.exp(25j * squares - (squares / 0.4) ** 2))
        truth = np.exp((1j - 0.2) * transform.resize(picture, operator.shape))
    elif kind == "fourier":
        leds = fastecpr.led_grid((7, 7), pitch=4e-3, height=0.08)
        optics = {"wavelength": 532e-9, "pixel_size": 1e-6, "aperture": 0.1, "upsample": 2}
        operator = fastecpr.FourierPtychography((64, 64), illumination=leds, **optics)
        truth = 5 * field
    elif kind == "hologram":
        truth, operator = field, fastecpr.NearField(field.shape, fresnel_numbers=[0.05, 0.02])
    elif kind == "complex cdp":
        truth, operator = field, fastecpr.CDP.random(field.shape, domain="complex")
    else:
        truth = 255 * picture
        operator = fastecpr.OSF(truth.shape) if kind == "osf" else fastecpr.CDP.random(truth.shape)
    if kind == "linear operator":
        operator = fastecpr.LinearOperator(truth.shape, operator.forward, operator.adjoint)
    alpha = 15 if kind.startswith("cdp") else 4
    y = fastecpr.simulate(truth, operator, alpha=alpha).astype(np.float32)
    return truth, operator, y, {} if "estimated" in kind else {"alpha": alpha}


@functools.cache
def warm_solve(kind: str, preset: str):
    truth, operator, y, known = problem(kind)
    solver = fastecpr.Solver(operator, preset=preset, device="cpu")
    solver(y, callback=lambda progress: progress.iteration > 4, **known)
    if hasattr(solver, "warm_up") and preset in PRESETS[:2]:
        solver.warm_up(y, **known)
    return truth, functools.partial(solver, y, **known)


def psnr(kind: str, image: np.ndarray, truth: np.ndarray) -> float:
    if kind == "osf":
        image = fastecpr.align(image, truth)
    if kind in ("flawed pattern", "bragg"):
        # The amplitudes, which depend neither on the twin nor on a shift.
        every = tuple(range(truth.ndim))
        image, truth = (abs(np.fft.fftn(x, image.shape, every)) for x in (image, truth))
        image = np.roll(image, np.subtract(0, np.unravel_index(image.argmax(), image.shape)), every)
        truth = np.roll(truth, np.subtract(0, np.unravel_index(truth.argmax(), image.shape)), every)
        error = image * np.vdot(image, truth) / np.vdot(image, image) - truth
        return float(10 * np.log10(np.sum(truth**2) / np.sum(error**2)))
    if kind == "scan":
        image, truth = image[28:-28, 28:-28], truth[28:-28, 28:-28]
    if np.iscomplexobj(truth):
        image = image * np.vdot(image, truth) / np.vdot(image, image)
    return float(10 * np.log10(abs(truth).max() ** 2 / np.mean(abs(image - truth) ** 2)))


def main() -> None:
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        kind, preset = json.loads(line)
        try:
            truth, solve = warm_solve(kind, preset)
        except (AttributeError, TypeError, ValueError):  # An earlier commit lacks this operator.
            print("null", flush=True)
            continue
        began = time.perf_counter()
        image = solve().image
        print(json.dumps([time.perf_counter() - began, psnr(kind, image, truth)]), flush=True)


if __name__ == "__main__":
    main()
