"""What the symmetry of a real object's pattern, y(k) = y(-k), tells of that pattern."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._findings import Finding
from fastecpr._physics._domain import TRY_COMPLEX, not_real
from fastecpr._physics._spectrum import Place, convolve, neighbour_correlation, opposite

# Another place must beat the corner by these factors, in asymmetry or in brightness.
_MORE_SYMMETRIC = 0.8
_BRIGHTER = 1.5
# An offset counts if it explains as much of the asymmetry as this many readings' noise.
_SIGNIFICANT = 100
# A smaller one is left for the fit to the image to find.
_LEAST_OFFSET = 0.01


def _brightness(y: Tensor, place: Place) -> float:
    """The mean reading within an eighth of the detector of `place`."""
    reach = [max(1, side // 8) for side in y.shape[1:]]
    moved = y.roll([r - int(at) for r, at in zip(reach, place, strict=True)], (1, 2))
    near = moved[:, : 2 * reach[0] + 1, : 2 * reach[1] + 1]
    return float(near.clamp(min=0).sum() / (near >= 0).sum().clamp(min=1))


def center_of_symmetry(y: Tensor) -> Place:
    """A real object's pattern is the same when turned about its zero frequency."""
    if y[0, 0, 0] == y[0].max():
        return 0, 0
    measured = (y >= 0).double()
    root = y.clamp(min=0).double().sqrt()
    energy = convolve(root**2, measured)
    overlap = convolve(measured, measured)
    asymmetry = 1 - convolve(root, root) / energy.clamp(min=1e-30)
    asymmetry[(overlap < measured.sum() / 4) | (energy < energy.max() / 100)] = 1
    twice = divmod(int(asymmetry.argmin()), y.shape[2])
    if asymmetry[0, 0] * _MORE_SYMMETRIC <= asymmetry[twice] + 1e-9:
        twice = 0, 0
    # Turning about c, or about c plus half the detector, is the same: the bright one is the beam.
    halves = [(t / 2, (t + side) / 2) for t, side in zip(twice, y.shape[1:], strict=True)]
    places = [(row, column) for row, column in itertools.product(*halves)]
    return max(
        places, key=lambda place: _brightness(y, place) * (_BRIGHTER if place == (0, 0) else 1)
    )


def _half_steps(offset: Place) -> tuple[int, int]:
    """Turning a pattern about a multiple of half a pixel needs no interpolation."""
    return round(2 * offset[0]), round(2 * offset[1])


def signs_of_phase(y: Tensor, offset: Place) -> list[Finding]:
    """Signs that a pattern, centred but for `offset`, is not a real, non-negative object's."""
    steps = _half_steps(offset)
    if any(offset):
        y = _interpolated(y, (offset[0] - steps[0] / 2, offset[1] - steps[1] / 2))
    mirrored = opposite(y).roll(steps, (-2, -1))
    paired = (y >= 0) & (mirrored >= 0)
    odd, even = (torch.where(paired, y + sign * mirrored, 0) for sign in (-1, 1))
    # Capped, so that the few pixels of the central peak do not decide alone.
    weight = 1 / even.clamp(min=10 * float(even.mean()) + 1e-30)
    share = float((weight * odd).square().sum() / (weight * even).square().sum().clamp(min=1e-30))
    if share > 0.03 and neighbour_correlation(weight * odd) > 0.3:
        return [not_real("the pattern is not symmetric", ", or the centre is wrong")]
    noise = odd.square().mean().sqrt()
    if 0 <= y[0, 0, 0] < y[0].max() / 2 - 3 * noise and y[0].max() > 8 * y[0].median():
        otherwise, remedy = ", or a beamstop is not marked as missing", f"mark it, or {TRY_COMPLEX}"
        return [not_real("zero frequency is not the brightest reading", otherwise, remedy)]
    return []


def offset_of_symmetry(y: Tensor, near: Place) -> Place:
    """How far from the corner the centre lies, by a paraboloid through the half pixels `near`."""
    middle = _half_steps(near)
    mirrored = opposite(y).roll(middle, (-2, -1))
    steps = list(itertools.product((-1, 0, 1), repeat=2))
    usable = y >= 0
    if not usable.all():
        for step in steps:
            usable = usable & (mirrored.roll(step, (-2, -1)) >= 0)
        usable = usable & opposite(usable).roll(middle, (-2, -1))
    sums = [float(((mirrored.roll(step, (-2, -1)) - y) * usable).square().sum()) for step in steps]
    asymmetry = np.reshape(sums, (3, 3))
    lines = asymmetry[:, 1], asymmetry[1]
    slope = np.array([(line[2] - line[0]) / 2 for line in lines])
    bends = [line[0] + line[2] - 2 * line[1] for line in lines]
    twist = (asymmetry[0, 0] + asymmetry[2, 2] - asymmetry[0, 2] - asymmetry[2, 0]) / 4
    curvature = np.array([[bends[0], twist], [twist, bends[1]]])
    if not np.linalg.eigvalsh(curvature)[0] > 0:
        return near
    vertex = -np.linalg.solve(curvature, slope)
    shown = -slope @ vertex / 2 * int(usable.sum()) > _SIGNIFICANT * asymmetry[1, 1]
    down, across = (vertex / 2).clip(-0.5, 0.5).tolist()
    if shown and max(abs(down), abs(across)) > _LEAST_OFFSET:
        return near[0] + down, near[1] + across
    return near


def _interpolated(y: Tensor, offset: Place) -> Tensor:
    """The readings at `offset` from each pixel: good enough to judge by, not to solve."""
    for axis, by in zip((-2, -1), offset, strict=True):
        whole, t = divmod(by, 1)
        # Catmull and Rom's cubic, on the intensities, which are the smoother.
        weights = (-t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, t**3 - t**2)
        rolled = torch.stack([y.roll(-int(whole) - step, axis) for step in range(-1, 3)], -1)
        moved = (rolled.square() @ y.new_tensor(weights) / 2).clamp(min=0).sqrt()
        y = torch.where(rolled.amin(-1) >= 0, moved, -1)
    return y


def find_padding(y: Tensor) -> Tensor:
    """Whole rows or columns of zeros whose opposites are lit were never measured."""
    blank = torch.zeros_like(y, dtype=torch.bool)
    for axis in (-2, -1):
        lit_opposite = (opposite(y) > 0).sum(axis, keepdim=True) > y.shape[axis] / 2
        blank |= (y <= 0).all(axis, keepdim=True) & lit_opposite
    return blank & (y == 0)
