"""What the benchmarks share."""

import time

import pytest
import torch
from support import photograph

from fastecpr import CDP, OSF, simulate

ALPHAS = {"cdp": 15, "osf": 6}


def on_gpu(*values):
    return pytest.param(*values, marks=pytest.mark.gpu)


def problem(kind, side, colour=False):
    """A photograph, an operator and its measurements."""
    truth = photograph(side, colour=colour)
    operator = CDP.random((side, side)) if kind == "cdp" else OSF((side, side))
    axis = -1 if colour else None
    return truth, operator, simulate(truth, operator, alpha=ALPHAS[kind], channel_axis=axis)


def best_seconds(function, repeats):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def pass_seconds(side, repeats):
    """One float32 pass of the paper's denoiser: a DnCNN of 20 layers and 64 channels."""
    layers = [torch.nn.Conv2d(1, 64, 3, padding=1, bias=False)]
    for outputs in [64] * 18 + [1]:
        layers += [torch.nn.ReLU(True), torch.nn.Conv2d(64, outputs, 3, padding=1, bias=False)]
        # The default weights shrink the signal into slow denormals.
        torch.nn.init.kaiming_normal_(layers[-1].weight)
    network = torch.nn.Sequential(*layers).to(memory_format=torch.channels_last)
    image = torch.randn(1, 1, side, side)
    with torch.inference_mode():
        return best_seconds(lambda: network(image), repeats)
