"""A point source at several depths, from which an objective's pupil is found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastecpr._base._arrays import Array, to_real
from fastecpr._base._units import with_units
from fastecpr._experiments._cdp._operator import CDP
from fastecpr._physics._operator import checked_lengths, checked_size
from fastecpr._physics._optics import check_metres, checked_wavelength, one_number

Numbers = NDArray[np.float64]

# Zernike's polynomials up to this radial order are fitted, which are Noll's first 45.
_ORDER = 8
_NAMES = {
    (2, 0): "defocus",
    (2, 2): "astigmatism",
    (3, 1): "coma",
    (3, 3): "trefoil",
    (4, 0): "spherical aberration",
}


def _noll() -> list[tuple[int, int]]:
    """Return each polynomial's radial and azimuthal order; the latter is negative for a sine."""
    orders: list[tuple[int, int]] = []
    for n in range(_ORDER + 1):
        for m in sorted(abs(m) for m in range(-n, n + 1, 2)):
            orders.append((n, m if len(orders) % 2 else -m))
    return orders


def _zernikes(down: Numbers, across: Numbers) -> Numbers:
    """Return the polynomials (45, points), each with an RMS of 1 over the unit disc."""
    # Imported here to keep it out of the start-up time of solves that do not need it.
    from scipy.special import eval_jacobi

    radius, angle = np.hypot(down, across), np.arctan2(down, across)
    return np.array(
        [
            math.sqrt((n + 1) * (2 if m else 1))
            * radius ** abs(m)
            * eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * radius**2 - 1)
            * (np.sin(-m * angle) if m < 0 else np.cos(m * angle))
            for n, m in _noll()
        ]
    )


def in_words(zernike: Numbers, strehl: float) -> str:
    """Return the Strehl ratio, and the largest aberration beyond the bead's own place."""
    number = 4 + int(abs(zernike[4:]).argmax())
    n, m = _noll()[number]
    name = _NAMES.get((n, abs(m)), "a higher order")
    return f"Strehl ratio {strehl:.2f}, mostly {name} (Z{number + 1}: {zernike[number]:.2f} rad)"


class ThroughFocus(CDP):
    """Images of a bead through focus: frame k is |fft2(pupil * exp(i k_z depths[k]))|.

    The image is the objective's pupil, with the axis in its middle. Its result also has `zernike`,
    Noll's first 45 coefficients in radians RMS, and `strehl`.

    Args:
        shape: the height and width of a frame.
        depths: (K,): how far each frame's focal plane lies beyond the bead, along the light. With
            the other sign, the pupil comes out conjugated and turned by half a turn.
        wavelength: in vacuum, and in metres as all lengths are.
        pixel_size: the camera's, at the sample.
        aperture: the objective's numerical aperture.
        medium_index: that of the medium in which the depths are measured.
    """

    @with_units()
    def __init__(
        self,
        shape: Sequence[int],
        *,
        depths: Array,
        wavelength: float,
        pixel_size: float | Sequence[float],
        aperture: float,
        medium_index: float = 1.0,
    ) -> None:
        sides, pixels = checked_size(shape, "shape"), checked_lengths(pixel_size, "pixel_size")
        length, aperture = checked_wavelength(wavelength, None), one_number(aperture, "aperture")
        planes = to_real(depths, "depths").double().numpy(force=True)
        if planes.ndim != 1 or not np.isfinite(planes).all() or len(np.unique(planes)) < 2:
            raise ValueError("depths must be one length for each frame, with two or more different")
        if aperture > (index := one_number(medium_index, "medium_index")):
            raise ValueError(f"an aperture of {aperture:g} needs a medium_index of at least that")
        radii = np.multiply(pixels, aperture / length)
        if not 2 / min(sides) < radii.min() <= radii.max() < 0.5:
            raise ValueError(
                f"the pupil's radius would be {radii.max():.2g} cycles a pixel, and must be under "
                "0.5; check that pixel_size is the camera's over the magnification, in metres"
            )
        check_metres(np.ptp(planes), "the range of depths", "depth")
        lines = ((np.arange(n) - n // 2) / (n * r) for n, r in zip(sides, radii, strict=True))
        # Each pixel's place in the pupil, whose radius is 1, and the phase that a metre gives it.
        self._places = np.stack(np.meshgrid(*lines, indexing="ij"))
        radius = np.hypot(*self._places)
        along = np.sqrt((index**2 - (aperture * radius) ** 2).clip(0))
        self._wavenumbers = along * math.tau / length
        codes = np.exp(1j * planes[:, None, None] * self._wavenumbers)
        super().__init__(codes, radius < 1, domain="complex")

    def __repr__(self) -> str:
        return f"ThroughFocus(<{self.measurement_shape[0]} frames of {self.shape}>)"

    def aberrations(self, pupil: Array) -> tuple[Numbers, float]:
        """Return a pupil's Zernike coefficients, and its Strehl ratio.

        The ratio is the peak of its image over that of the same pupil without its phase, where the
        tilt and the defocus that fit best have been taken out.
        """
        field: NDArray[Any] = np.asarray(pupil, complex)
        inside = np.hypot(*self._places) < 1
        if not field[inside].any():
            return np.zeros(len(_noll())), math.nan
        terms = np.zeros((len(_noll()), *self.shape))
        terms[:, inside] = _zernikes(*self._places[:, inside])
        # Steps of the phase between neighbours need no unwrapping. What they leave is small.
        steps = np.stack([np.roll(field, 1, axis).conj() * field * inside for axis in (0, 1)])
        slopes = np.stack([terms - np.roll(terms, 1, axis) for axis in (1, 2)], 1)
        zernike = _fitted(slopes[:, steps != 0], steps[steps != 0])
        field, terms = field[inside], terms[:, inside]
        rest = field * np.exp(-1j * zernike @ terms)
        zernike += _fitted(terms, rest * rest.sum().conj())
        zernike[0] = 0
        moves = np.stack([*terms[:3], self._wavenumbers[inside] / self._wavenumbers.max()])
        weights = abs(field) ** 0.5
        shift = np.linalg.lstsq((moves * weights).T, zernike @ terms * weights, rcond=None)[0]
        peak = abs((field * np.exp(-1j * shift @ moves)).sum())
        return zernike, float(peak / abs(field).sum()) ** 2


def _fitted(terms: Numbers, field: NDArray[Any]) -> Numbers:
    """Return the weights of the terms whose sum is the field's phase, where the field is strong."""
    weights = abs(field) ** 0.5
    found: Numbers = np.linalg.lstsq((terms * weights).T, np.angle(field) * weights, rcond=None)[0]
    return found
