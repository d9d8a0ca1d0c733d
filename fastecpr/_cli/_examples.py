"""The objects and instruments that `fastecpr demo` and `fastecpr info --check` solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from skimage import data, filters, transform

from fastecpr import (
    CDP,
    OSF,
    FourierPtychography,
    NearField,
    Ptychography,
    align,
    led_grid,
)
from fastecpr._files._stored import Values
from fastecpr._physics._operator import Operator
from fastecpr._physics._registration import align_finely
from fastecpr.export._crystals import crystal, on_grid

WHITE = 255.0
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
    return np.asarray(np.exp((1j * _DELAY - 0.15) * picture / WHITE), np.complex64)


def cells(side: int) -> Values:
    """Grainy domes on bare glass, in 0..255."""
    rng = np.random.default_rng(1)
    rows, columns = np.indices((side, side))
    heights = np.zeros((side, side))
    for row, column, radius in rng.uniform((10, 10, 3), (side - 10, side - 10, 11), (side // 7, 3)):
        inside = 1 - ((rows - row) ** 2 + (columns - column) ** 2) / radius**2
        heights = np.maximum(heights, np.sqrt(inside.clip(0)))
    grain = filters.gaussian(rng.standard_normal(heights.shape), 1.5)
    return np.asarray(WHITE * filters.gaussian(heights * (0.8 + grain), 0.7))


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
        return Example(100 * transparent(cells(side)), optics, 4)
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
        return Example(500 * transparent(cells(side)), microscope, 4)
    if name == "bragg":
        truth = on_grid(crystal(np.random.default_rng(2), side / 11, defects=0), side // 4)
        peak = OSF(truth.shape, support="auto", domain="complex")
        return Example(np.asarray(WHITE * truth, np.complex64), peak, 8)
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
    return np.asarray(np.angle(image * slow) * WHITE / _DELAY)
