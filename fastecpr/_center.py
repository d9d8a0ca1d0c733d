"""Find a pattern's zero frequency, and move it to the corner."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from fastecpr._operators import CDP, Operator
from fastecpr._transforms import opposite

Center = str | Sequence[int] | None
Place = tuple[float, float]

# Another place must beat the corner by these factors, in asymmetry or in brightness.
_MORE_SYMMETRIC, _BRIGHTER = 0.8, 1.5
# A correlation counts at this many standard deviations.
_SIGNIFICANT = 7.0


def resolve(center: Center, detector: Sequence[int]) -> Place | None:
    """The pixel that the `center` argument names, or None if it is to be found."""
    if center is None or isinstance(center, str):
        named = {None: None, "corner": (0, 0), "middle": (detector[0] // 2, detector[1] // 2)}
        if center in named:
            return named[center]
    elif hasattr(center, "__len__") and len(center) == 2:
        inside = (
            isinstance(c, Integral) and 0 <= c < n for c, n in zip(center, detector, strict=True)
        )
        if all(inside):
            return int(center[0]), int(center[1])
    raise ValueError(
        f'center must be "corner", "middle" or a pixel (row, column) of the {tuple(detector)} '
        f"detector, not {center!r}"
    )


def _convolve(first: Tensor, second: Tensor) -> Tensor:
    product = torch.fft.rfft2(first) * torch.fft.rfft2(second)
    result: Tensor = torch.fft.irfft2(product, s=first.shape[-2:]).sum(0)
    return result


def _brightness(y: Tensor, place: Place) -> float:
    """The mean reading within an eighth of the detector of `place`."""
    reach = [max(1, side // 8) for side in y.shape[1:]]
    moved = y.roll([r - int(at) for r, at in zip(reach, place, strict=True)], (1, 2))
    near = moved[:, : 2 * reach[0] + 1, : 2 * reach[1] + 1]
    return float(near.clamp(min=0).sum() / (near >= 0).sum().clamp(min=1))


def _by_symmetry(y: Tensor) -> Place:
    """A real object's pattern is the same when turned about its zero frequency."""
    if y[0, 0, 0] == y[0].max():
        return 0, 0
    measured, root = (y >= 0).double(), y.clamp(min=0).double().sqrt()
    energy, overlap = _convolve(root**2, measured), _convolve(measured, measured)
    asymmetry = 1 - _convolve(root, root) / energy.clamp(min=1e-30)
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


def _by_codes(y: Tensor, operator: CDP) -> Place:
    """A non-negative image is partly constant, so its patterns resemble those of a constant."""
    expected, readings = operator._flat_response.to(y.device), y.clamp(min=0).sum(0)
    # The response has zero mean, so only the variation of the readings counts.
    threshold = _SIGNIFICANT * float(readings.std())
    if torch.dot(readings.flatten(), expected.flatten()) > threshold:
        return 0, 0
    correlation = _convolve(readings, opposite(expected))
    row, column = divmod(int(correlation.argmax()), y.shape[-1])
    return (row, column) if correlation[row, column] > threshold else (0, 0)


def find(y: Tensor, operator: Operator) -> Place:
    """For one frame (channels, *measurement_shape), negative where missing. May be half-way."""
    return _by_codes(y, operator) if isinstance(operator, CDP) else _by_symmetry(y)


def to_corner(y: Tensor, place: Place) -> Tensor:
    """Roll the pattern. Readings past the highest frequency would wrap wrongly, so become gaps."""
    for axis, at in zip((-2, -1), map(int, place), strict=True):
        side = y.shape[axis]
        offset = at - side // 2
        if 0 < abs(offset) < side / 4:
            y = y.clone()
            y.narrow(axis, 0 if offset > 0 else side + offset, abs(offset)).fill_(-1)
        y = y.roll(-at, axis) if at else y
    return y
