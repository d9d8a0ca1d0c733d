"""Where a rocking curve's readings lie in reciprocal space."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fastecpr._base._pickles import Versioned
from fastecpr._physics._operator import checked_lengths
from fastecpr._physics._optics import checked_wavelength, one_number

# The three steps must span at least this share of the volume that square ones would.
_LEAST_VOLUME = 0.02


class Rocking(Versioned):
    """The geometry of a rocking curve, for an `OSF` of three sides. Angles are in degrees.

    The axes are CXI's: z along the beam, y up, and x to the left as one looks downstream. In the
    direct beam, the detector's rows would be counted downwards and its columns towards -x.

    Args:
        detector_angles: how far its arm is raised towards y, and then turned about y towards x.
        step: the sample's turn from one frame to the next, right-handed about `axis`.
        axis: "x" or "y".
        distance: from the sample to the detector, in metres.
        pixel_size: the detector's, in metres.
        wavelength: in metres.
        energy: instead, a photon's, in electronvolts.
    """

    def __init__(
        self,
        *,
        detector_angles: Sequence[float],
        step: float,
        axis: Literal["x", "y"],
        distance: float,
        pixel_size: float | Sequence[float],
        wavelength: float | None = None,
        energy: float | None = None,
    ) -> None:
        angles = [*np.ravel(detector_angles).tolist(), step]
        if len(angles) != 3 or not all(isinstance(a, Real) and math.isfinite(a) for a in angles):
            raise ValueError("detector_angles must be two angles and step one, all in degrees")
        if axis not in ("x", "y"):
            raise ValueError(f'the rocking axis must be "x" or "y", not {axis!r}')
        length = checked_wavelength(wavelength, energy)
        pixel = np.divide(
            checked_lengths(pixel_size, "pixel_size"), one_number(distance, "distance")
        )
        (cos_up, cos_aside, _), (sin_up, sin_aside, _) = (
            f(np.radians(angles)) for f in (np.cos, np.sin)
        )
        out = np.array([cos_up * sin_aside, sin_up, cos_up * cos_aside])
        right = np.array([-cos_aside, 0, sin_aside])
        # In cycles a metre. A sample that turns one way sees the peak's vector turn the other.
        self._peak = (out - [0, 0, 1]) / length
        rocked = math.radians(step) * np.cross(self._peak, np.eye(3)["xy".index(axis)])
        across = np.array([np.cross(out, right), right]) * pixel[:, None] / length
        self._steps = np.vstack([rocked, across])
        square = np.prod(np.linalg.norm(self._steps, axis=1))
        if not abs(np.linalg.det(self._steps)) > _LEAST_VOLUME * square:
            raise ValueError(
                f"a turn about {axis} does not carry this peak through the detector; check the "
                "rocking axis and step, and the order of the detector's angles"
            )

    def __repr__(self) -> str:
        return f"Rocking(<peak at {self._peak.tolist()}, steps of {self._steps.tolist()}>)"

    def _vectors(self, detector_shape: Sequence[int]) -> dict[str, NDArray[Any]]:
        """As a `Result` has them."""
        spans = self._steps * np.array(detector_shape)[:, None]
        return {"voxel_vectors": np.linalg.inv(spans).T, "bragg_vector": self._peak.copy()}
