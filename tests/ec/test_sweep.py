"""A sweep over a scan's frames: fused, in steps, and by the operator in double precision."""

import numpy as np
import pytest
import torch

from fastecpr import Ptychography
from fastecpr._ec._sweep import Sweep
from fastecpr.kernels import _reference
from fastecpr.kernels._cpu import _steps

LEVELS = torch.tensor([0.1, 0.5, 0.2, 1])


def normal(rng, *sides):
    return torch.from_numpy(rng.normal(size=(*sides, 2)) @ [1, 1j]).to(torch.complex64)


@pytest.mark.parametrize(
    ("shape", "threads", "parts"),
    [
        ((16, 32), 1, "flux"),
        ((48, 16), 2, ""),
        ((21, 23), 2, "flux tilts change"),
        ((20, 18), 2, "near flux change"),
    ],
)
def test_the_fused_sweep_is_the_plain_one(rng, shape, threads, parts):
    near = {"fresnel_number": 0.2} if "near" in parts else {}
    scan = Ptychography(rng.uniform(0, 9, (12, 2)), frame_shape=shape, **near)
    drifts = {"flux": rng.uniform(0.5, 2, 12), "tilts": rng.normal(size=(12, 2))}
    flux, tilts = (torch.from_numpy(x) if name in parts else None for name, x in drifts.items())
    y, change = normal(rng, 12, *shape).real, normal(rng, 1, *shape)
    fit, both = (normal(rng, *scan.shape), normal(rng, 2, *shape), LEVELS), []
    for kernels in (_steps, _reference):
        sweep = Sweep(
            torch.where(y < -0.5, -1, y.abs()), kernels, 2, threads, None, scan.transfer, tilts
        )
        sweep.light_with(flux)
        sweep.place(scan.positions_in_image(), torch.arange(9), watched=torch.arange(9, 12))
        if "change" in parts:
            sweep.change, sweep.times = change, torch.linspace(-1, 1, 12)
        with _steps.on_threads(threads)():
            gradients = sweep(*fit, moves=True)
            sums = torch.tensor(sweep.misfit(*fit)), *gradients.sums, *gradients.by_frame.T
            both.append(
                [gradients.image, gradients.probe, gradients.change, sweep.intensities(*fit), *sums]
            )
    for fused, plain in zip(*both, strict=True):
        np.testing.assert_allclose(fused, plain, atol=2e-4 * np.abs(plain.numpy()).max(initial=0))


@pytest.mark.parametrize("near", [{}, {"fresnel_number": 0.2}])
def test_it_predicts_what_the_operator_does(rng, near):
    probes, places = (
        normal(rng, 2, 19, 26),
        rng.integers(1, 8, (10, 2)) + rng.integers(-1, 2, (10, 2)) / 4,
    )
    scan = Ptychography(np.vstack([places, [[0, 0], [10, 10]]]), probes, **near)
    image, frames = normal(rng, *scan.shape), torch.tensor([7, 2, 11, 3])
    expected = scan.amplitudes(image.to(torch.complex128))[frames] ** 2
    sweep = Sweep(torch.ones(scan.measurement_shape), _steps, 4, 1, transfer=scan.transfer)
    sweep.place(scan.positions_in_image(), frames)
    found = sweep.intensities(image, probes * (1 if near else (19 * 26) ** 0.5), 0 * LEVELS)
    np.testing.assert_allclose(found, expected, atol=1e-4 * float(expected.max()))
