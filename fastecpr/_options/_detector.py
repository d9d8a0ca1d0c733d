"""What is known of a detector's flaws."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from fastecpr._options._groups import Group


@dataclass(frozen=True, kw_only=True, eq=False)
class Detector(Group):
    """The flaws that are part of the model. By default each is found from the data.

    The beam's centre and a mask are the Solver's `center` and `valid`.

    Attributes:
        background: light that did not come from the object, in the units of y squared: a number,
            or an array of the detector's shape. 0 says that there is none.
        hot_pixels: whether to look for hot pixels and cosmic rays, and leave them out.
        saturation: readings at or above this, in the units of y, are only lower bounds. It is a
            number or an array of the detector's shape, and `math.inf` says that there are none.
        beamstop: the radius, in pixels around the beam, within which nothing was measured.
        reduce: whether a pattern may be binned and cropped to what its object needs.
        blur: whether to look for the blur of partial coherence, where the support is to be found.
    """

    background: Any = None
    hot_pixels: bool = True
    saturation: Any = None
    beamstop: float | None = None
    reduce: bool = True
    blur: bool = True

    def __post_init__(self) -> None:
        for name in ("hot_pixels", "reduce", "blur"):
            self._require(name, getattr(self, name) in (True, False), "True or False")
        radius = self.beamstop
        usable = radius is None or (isinstance(radius, Real) and 0 <= radius < math.inf)
        self._require("beamstop", usable, "a radius in pixels")
