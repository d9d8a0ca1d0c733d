"""What the symmetry of a pattern, y(k) = y(-k), tells of its centre, its object and its gaps."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastecpr._base._arrays import levels
from fastecpr._base._findings import Finding
from fastecpr._data._cleaning import Cleaned
from fastecpr._physics._domain import TRY_COMPLEX, not_real
from fastecpr._physics._fft import fields_of, spectra_of
from fastecpr._physics._registration import peak_of
from fastecpr._physics._spectrum import (
    Place,
    box_sums,
    last_axes,
    neighbour_correlation,
    opposite,
    resized,
    smeared,
)

# Another place must beat the corner by these factors, in asymmetry or in brightness.
_MORE_SYMMETRIC = 0.8
_BRIGHTER = 1.5
# An offset counts if it explains as much of the asymmetry as this many readings' noise.
_SIGNIFICANT = 100
# A smaller one is left for the fit to the image to find.
_LEAST_OFFSET = 0.01
# Of an asymmetry, in single precision.
_ROUNDING = 1e-5
# So many readings around the beam are enough to judge its place and the symmetry by.
_SAMPLE = 1 << 17
# In pixels: the SD over which light is averaged, and how far strain may move it from its opposite.
_SMOOTHING, _REACH = 1.2, 3
# A spot has this many times the light of any place near its opposite. Its rim has the second.
_SPOT, _RIM = 6, 1.5
# A mean of under this many photons a reading may be chance.
_CHANCE = 0.15
# Strain can put the core of the peak, down to this share of its brightest, wholly on one side.
_CORE = 0.1


def _near(y: Tensor, place: Place, reach: Sequence[int]) -> Tensor:
    """The readings up to so far from a pixel, circularly."""
    for axis, (at, far) in enumerate(zip(place, reach, strict=True), 1):
        steps = torch.arange(int(at) - far, int(at) + far + 1, device=y.device)
        y = y.index_select(axis, steps % y.shape[axis])
    return y


def _brightness(y: Tensor, place: Place) -> float:
    """The mean reading within an eighth of the detector of `place`."""
    near = _near(y, place, [max(1, side // 8) for side in y.shape[1:]])
    return float(near.clamp(min=0).sum() / (near >= 0).sum().clamp(min=1))


def center_of_symmetry(y: Tensor) -> Place:
    """A real object's pattern is the same when turned about its zero frequency."""
    sides = y.shape[1:]
    origin = (0,) * len(sides)
    if y[0][origin] == y[0].max():
        return origin
    heights = y.clamp(min=0)
    roots, squares, measured = (
        spectra_of(each, sides) for each in (heights.sqrt(), heights, (y >= 0).to(y))
    )
    # Circular convolutions: entry t is for the turn about t / 2.
    product, energy, overlap = (
        fields_of((first * second).sum(0), sides, is_real=True)
        for first, second in ((roots, roots), (squares, measured), (measured, measured))
    )
    is_judged = (overlap >= measured.flatten(1)[:, 0].real.sum() / 4) & (
        energy > energy.max() / 100
    )
    symmetry = torch.where(is_judged, product / energy, 0)
    twice = tuple(peak_of(symmetry))
    if (1 - symmetry[origin]) * _MORE_SYMMETRIC <= 1 - symmetry[twice] + _ROUNDING:
        twice = origin
    # Turning about c, or about c plus half the detector, is the same: the bright one is the beam.
    halves = [(t / 2, (t + side) / 2) for t, side in zip(twice, sides, strict=True)]
    return max(
        itertools.product(*halves),
        key=lambda place: _brightness(y, place) * (1 if any(place) else _BRIGHTER),
    )


def _half_steps(offset: Place) -> list[int]:
    """Turning a pattern about a multiple of half a pixel needs no interpolation."""
    return [round(2 * by) for by in offset]


def _middle(y: Tensor) -> Tensor:
    """Of a large pattern, only the part around its corner, which holds nearly all of its light."""
    most = round(_SAMPLE ** (1 / (y.ndim - 1))) | 1
    return resized(y, [min(side, most) for side in y.shape[1:]])


def _turned(y: Tensor, steps: Sequence[int]) -> Tensor:
    """About so many half pixels from the corner."""
    return y.flip(last_axes(len(steps))).roll([step + 1 for step in steps], last_axes(len(steps)))


def signs_of_phase(y: Tensor, offset: Place) -> list[Finding]:
    """Signs that a pattern, centred but for `offset`, is not a real, non-negative object's."""
    y, steps = _middle(y), _half_steps(offset)
    if any(offset):
        y = _interpolated(y, tuple(by - step / 2 for by, step in zip(offset, steps, strict=True)))
    mirrored = _turned(y, steps)
    paired = (y >= 0) & (mirrored >= 0)
    odd, even = (torch.where(paired, y + sign * mirrored, 0) for sign in (-1, 1))
    # Capped, so that the few pixels of the central peak do not decide alone.
    weight = 1 / even.clamp(min=10 * float(even.mean()) + 1e-30)
    share = float((weight * odd).square().sum() / (weight * even).square().sum().clamp(min=1e-30))
    if share > 0.03 and neighbour_correlation(weight * odd) > 0.3:
        return [not_real("the pattern is not symmetric", ", or the centre is wrong")]
    noise = odd.square().mean().sqrt()
    if 0 <= y.flatten()[0] < y[0].max() / 2 - 3 * noise and y[0].max() > 8 * y[0].median():
        otherwise, remedy = ", or a beamstop is not marked as missing", f"mark it, or {TRY_COMPLEX}"
        return [not_real("zero frequency is not the brightest reading", otherwise, remedy)]
    return []


def offset_of_symmetry(y: Tensor, near: Place) -> Place:
    """How far from the corner the centre lies, by a paraboloid through the half pixels `near`."""
    y, middle, axes = _middle(y), _half_steps(near), len(near)
    steps = list(itertools.product((-1, 0, 1), repeat=axes))
    usable = y >= 0
    if not usable.all():
        usable &= box_sums(_turned(y < 0, middle), 1, axes) == 0
        usable = usable & _turned(usable, middle)
    turns = (_turned(y, np.add(middle, step).tolist()) for step in steps)
    sums = [float(((each - y) * usable).square().sum()) for each in turns]
    asymmetry = np.reshape(sums, (3,) * axes)

    def at(step: NDArray[Any]) -> float:
        return float(asymmetry[tuple(step + 1)])

    units = np.eye(axes, dtype=int)
    slope = np.array([(at(unit) - at(-unit)) / 2 for unit in units])
    curvature = np.diag([at(unit) + at(-unit) - 2 * at(0 * unit) for unit in units])
    for (row, one), (column, other) in itertools.permutations(enumerate(units), 2):
        twist = at(one + other) + at(-one - other) - at(one - other) - at(other - one)
        curvature[row, column] = twist / 4
    if not np.linalg.eigvalsh(curvature)[0] > 0:
        return near
    vertex = -np.linalg.solve(curvature, slope)
    shown = -slope @ vertex / 2 * int(usable.sum()) > _SIGNIFICANT * at(0 * units[0])
    move = (vertex / 2).clip(-0.5, 0.5)
    return tuple((near + move).tolist()) if shown and abs(move).max() > _LEAST_OFFSET else near


def _interpolated(y: Tensor, offset: Place) -> Tensor:
    """The readings at `offset` from each pixel: good enough to judge by, not to solve."""
    for axis, by in enumerate(offset, 1):
        whole, t = divmod(by, 1)
        # Catmull and Rom's cubic, on the intensities, which are the smoother.
        weights = (-t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, t**3 - t**2)
        rolled = torch.stack([y.roll(-int(whole) - step, axis) for step in range(-1, 3)])
        moved = torch.tensordot(y.new_tensor(weights) / 2, rolled.square(), 1).clamp(min=0).sqrt()
        y = torch.where(rolled.amin(0) >= 0, moved, -1)
    return y


def without_padding(y: Tensor) -> Tensor:
    """Whole rows, columns or frames of zeros whose opposites are lit were never measured."""
    axes = y.ndim - 1
    for axis in last_axes(axes):
        others = [other for other in last_axes(axes) if other != axis]
        if (is_dark := y.amax(others, True) <= 0).any():
            is_lit = (y > 0).float().mean(others, True) > 0.5
            y = torch.where(is_dark & opposite(is_lit, axes) & (y == 0), -1, y)
    return y


def without_aliens(source: Cleaned) -> Cleaned:
    """Return a Bragg peak's volume without the spots that other crystals throw into it.

    They are as wide as a speckle, so an image would fit them with ripples. But a crystal's own
    facets throw their light to both sides of the peak. A gap costs little where one is mistaken.
    """
    y = source.y
    axes, heights = y.ndim - 1, levels(y)
    filled = torch.where(y == -1, opposite(heights, axes), heights)
    light = smeared(filled.square(), [_SMOOTHING] * axes)
    expected = opposite(light, axes)
    for axis in last_axes(axes):
        for _ in range(_REACH):
            expected = expected.maximum(expected.roll(1, axis)).maximum(expected.roll(-1, axis))
    expected += _CHANCE * torch.where(y > 0, y, torch.inf).min() ** 2
    spots = (light > _SPOT * expected) & (expected < _CORE * light.max())
    if not spots.any():
        return source
    rims = box_sums(spots, 2 * _REACH, axes) & (light > _RIM * expected)
    lost = box_sums(spots | rims, 1, axes) & (y >= 0)
    count = int(lost.sum())
    note = Finding(
        "other-crystals", "mended", f"{count} readings in other crystals' spots are left out"
    )
    changes = {"missing": source.missing + count, "notes": [*source.notes, note]}
    return replace(source, y=y.masked_fill(lost, -1), **changes)  # type: ignore[arg-type]
