"""Helpers shared by the tests."""

import dataclasses
import math
from importlib import metadata

import numpy as np
import pytest
import torch
from skimage import data, transform

import fastecpr
from fastecpr._noise._likelihoods import moment_table
from fastecpr._physics._model import Use
from fastecpr.kernels import layout
from fastecpr.kernels._interface import State

CPU = torch.device("cpu")


def photograph(height, width=None, colour=False):
    source = data.astronaut() if colour else data.camera()
    return (255 * transform.resize(source, (height, width or height))).astype(np.float32)


def psnr(image, truth, aligned=False, channel_axis=None):
    if aligned:
        image = fastecpr.align(image, truth, channel_axis=channel_axis)
    error = np.mean((np.asarray(image, float) - truth) ** 2)
    return 10 * math.log10(255**2 / error) if error else math.inf


def brief(iterations=6, **changes):
    """The fast preset cut short, for tests that are not about OSF's quality."""
    fast = fastecpr.PRESETS["fast"]
    stages = [stage.replace(iterations=iterations, averaged=2) for stage in fast.osf_stages]
    short = {"hio_starts": 2, "hio_start_iterations": 10, "hio_iterations": 10, "hio_finish": 10}
    return fast.replace(osf_stages=stages, **short | changes)


def transform_of(operator, images, kernels):
    """The form in which the solver applies `operator`."""
    return operator.transform(images, kernels, Use())


def random_state(
    seed, frames=2, channels=1, height=9, width=13, count=1500, turn=0, keep=0.0, stir=3.0
):
    """A state in mid-solve, with gaps, lower bounds, and other variances in each frame."""
    generator = torch.Generator().manual_seed(seed)
    state = State.allocate((frames, channels, height, width), count, CPU)
    for tensor in (state.z1, state.z2, state.correction, state.noisy, state.image, state.average):
        tensor.normal_(generator=generator)
    state.y.copy_((state.z1 + 0.5 * state.z2).abs())
    state.y[torch.rand(state.y.shape, generator=generator) < 0.2] = -1
    state.y[:, 5::11] = -layout.BOUND - 1
    state.scalars.uniform_(0.05, 0.5, generator=generator)
    # The first frame's v1 is free, and the others' are capped.
    state.scalars[:, layout.RETUNED], state.scalars[0, layout.RETUNED] = 0.7, 1
    state.scalars[:, layout.MAX_V1], state.scalars[0, layout.MAX_V1] = 0.01, math.inf
    state.partials.uniform_(0.2, 1, generator=generator)[..., 1] += 2
    state.support.bernoulli_(0.8, generator=generator)
    state.random.random_(1 << 30, generator=generator)
    for frame in range(frames):
        state.tables[frame] = moment_table(*(("shot", 1), ("poisson", 2))[frame % 2])
    controls = {
        layout.BETA: 0.2,
        layout.MU1: 0.6,
        layout.MU2: 0.3,
        layout.INJECTION: 0.9,
        layout.NEXT_SIGMA_GAIN: 0.7,
        layout.KEEP: keep,
        layout.MAX_STEP: 2.5,
        layout.WEIGHT: 0.25,
        layout.TURN: turn,
        layout.STRONG_SNR: stir,
        layout.ADAPTIVE_STEP: seed % 2 == 0,
    }
    for place, value in controls.items():
        state.controls[place] = value
    return state


def buffers(state):
    return {name: value for name, value in vars(state).items() if isinstance(value, torch.Tensor)}


def copy_state(state, device=CPU):
    copies = {name: value.to(device, copy=True) for name, value in buffers(state).items()}
    return dataclasses.replace(state, **copies)


def needs_package_for(runtime):
    """Skip unless the GPU runtime's package is installed. One that is, but does not load, fails."""
    if runtime == "tensorrt":
        pytest.importorskip("tensorrt")
    if runtime == "onnxruntime" and not list(metadata.distributions(name="onnxruntime-gpu")):
        pytest.skip("needs onnxruntime-gpu")
