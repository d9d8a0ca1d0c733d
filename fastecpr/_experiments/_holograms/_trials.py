"""Small solves of the busiest part of a hologram, by which hypotheses are compared."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._data._frame import Frame
from fastecpr._driver._solve import Session
from fastecpr._experiments._holograms._calibration import contrasts
from fastecpr._experiments._holograms._course import level_of, noise_of
from fastecpr._experiments._holograms._levels import Binned, Level, coarsest_factor
from fastecpr._experiments._holograms._model import Holograms
from fastecpr._experiments._holograms._rings import Rings
from fastecpr._physics._domain import from_planes

# The side of that part, in the coarsest pixels.
_SIDE = 96
_ITERATIONS = 4
# The rings are read in a part of at most this side.
_RINGS_SIDE = 512


def _slopes(field: Tensor) -> Tensor:
    """Down and across, relative to the local phase."""
    slopes = torch.stack([field.diff(dim=0)[:, 1:], field.diff(dim=1)[1:]])
    between = torch.stack([(field[1:] + field[:-1])[:, 1:], (field[:, 1:] + field[:, :-1])[1:]])
    return slopes * between.sgn().conj()


def likeness(field: Tensor) -> float:
    """1 if the slopes of the modulus and of the phase are in one ratio everywhere."""
    slopes = _slopes(field)
    return float(slopes.square().sum().abs() / (modulus(slopes).square().sum() + 1e-30))


def _merit(field: Tensor, residual: float) -> float:
    """Of a short solve: the higher, the nearer its distance is to the true one.

    Only there can the prior explain the fringes, are the edges few, and do absorption and phase
    rise and fall together. The modulus's sharpness would not do, since a bead is a lens.
    """
    steepness = modulus(_slopes(field)).square().sum(0)
    sparseness = float(steepness.mean().sqrt() / (steepness.sqrt().mean() + 1e-30))
    return (1 + likeness(field)) * sparseness / residual if 0 < residual < math.inf else 0


def busiest(y: Tensor, side: int) -> Tensor:
    """The part of holograms (planes, H, W), of at most this side, with the strongest fringes."""
    height, width = (min(side, full) for full in y.shape[1:])
    fringes = contrasts(y[0]).square()
    boxes = [
        (slice(top, top + height), slice(left, left + width))
        for top in range(0, y.shape[1] - height + 1, max(height // 3, 1))
        for left in range(0, y.shape[2] - width + 1, max(width // 3, 1))
    ]
    return y[:, *max(boxes, key=lambda box: float(fringes[box].sum()))].contiguous()


def on_part(frame: Frame, model: Holograms, part: Tensor, sized: Holograms | None = None) -> Frame:
    """A frame of its own for a part of the holograms. `sized` has the engine's distances."""
    operator = (sized or cast(Holograms, frame.operator)).for_part(part.shape)
    model = model.for_part(part.shape)._with(_furthest=operator._furthest)
    noise = noise_of(part, 0, model.model_error)
    y = part.reshape(1, *operator.measurement_shape)
    return replace(frame, stated=operator, resizing=None, fitted=model, y=y, noise=noise, init=None)


class Focusing:
    """Short solves of one hologram at any reach: 1 / Fresnel number, in the stated pixels."""

    def __init__(self, frame: Frame, plane: int, session: Session) -> None:
        self._frame, self._session = frame, session
        self._level: Level = level_of(frame)
        self._y = self._level.binned.y[plane, None]
        self._parts: dict[int, Tensor] = {}
        self._merits: dict[tuple[float, int], float] = {}

    def factor(self, reach: float) -> int:
        """Of the pixels in which a solve at this reach begins."""
        return coarsest_factor(self._level.found.optics.at([1 / reach]), self._y.shape[1:])

    def _at(self, factor: int) -> Tensor:
        is_held = factor <= self._level.factor and len(self._level.binned.y) == 1
        return (self._level.binned if is_held else Binned(self._y, factor)).level(factor)

    @functools.cached_property
    def rings(self) -> Rings:
        """In the finest pixels that hold fringes."""
        factor = self._level.finest_factor
        return Rings(busiest(self._at(factor), _RINGS_SIDE)[0], self._level.found.optics, factor)

    def merit(self, reach: float, factor: int) -> float:
        """Only those in pixels of one size can be compared."""
        if (reach, factor) not in self._merits:
            self._merits[reach, factor] = _merit(*self._attempt(reach, factor))
        return self._merits[reach, factor]

    def _attempt(self, reach: float, factor: int) -> tuple[Tensor, float]:
        if factor not in self._parts:
            self._parts[factor] = busiest(self._at(factor), _SIDE)
        part, found = self._parts[factor], self._level.found
        optics = found.optics.at([1 / reach]).binned(factor)
        # One engine serves for all distances.
        sized = cast(Holograms, self._frame.stated).for_optics(optics.at([1 / _SIDE]))
        level = found.level / found.gain
        model = sized._with(optics=optics, level=level, absorbs=False)
        model = model._with(leaning=Rings(part[0], optics).leaning())
        image, residual = self._session.trial(on_part(self._frame, model, part, sized), _ITERATIONS)
        return from_planes(model.for_part(part.shape).cropped(image), "complex")[0], residual
