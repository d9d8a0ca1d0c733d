"""What the benchmarks share."""

import functools
import time

import numpy as np
import pytest
import torch
from skimage import data, transform

from fastecpr import CDP, OSF, Solver, simulate

ALPHAS = {"cdp": 15, "osf": 6}


def on_gpu(*values):
    return pytest.param(*values, marks=pytest.mark.gpu)


def problem(kind, side, colour=False):
    """A photograph, an operator and its measurements."""
    source = data.astronaut() if colour else data.camera()
    truth = (255 * transform.resize(source, (side, side))).astype(np.float32)
    operator = CDP.random((side, side)) if kind == "cdp" else OSF((side, side))
    axis = -1 if colour else None
    return truth, operator, simulate(truth, operator, alpha=ALPHAS[kind], channel_axis=axis)


def solve(kind, preset="fast", side=128, frames=None, colour=False, threads=None, told=True):
    """A function that solves one problem on a warm solver, which may be `told` the noise."""
    _, operator, y = problem(kind, side, colour)
    axis, y = -1 if colour else None, np.stack([y] * frames) if frames else y
    solver = Solver(operator, preset=preset, channel_axis=axis, device="cpu", threads=threads)
    return lambda: solver(y, alpha=ALPHAS[kind] if told else None)


def report(benchmark, figures):
    """Store them beside the time, and print them."""
    benchmark.extra_info.update(figures)
    print(f"\n{benchmark.name}:", ", ".join(f"{name} {x:.2f}" for name, x in figures.items()))


def best_seconds(function, repeats):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def one_pass(side):
    """One float32 pass of the paper's denoiser: a DnCNN of 20 layers and 64 channels."""
    layers = [torch.nn.Conv2d(1, 64, 3, padding=1, bias=False)]
    for outputs in [64] * 18 + [1]:
        layers += [torch.nn.ReLU(True), torch.nn.Conv2d(64, outputs, 3, padding=1, bias=False)]
        # The default weights shrink the signal into slow denormals.
        torch.nn.init.kaiming_normal_(layers[-1].weight)
    network = torch.nn.Sequential(*layers).to(memory_format=torch.channels_last)
    image = torch.randn(1, 1, side, side)
    return functools.partial(network.requires_grad_(False), image)
