"""A first guess of the probe, from the optics that make it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fastecpr._base._errors import warn
from fastecpr._base._units import with_units
from fastecpr._physics._operator import checked_lengths, checked_size
from fastecpr._physics._optics import HC, checked_wavelength, one_number

# An electron's rest energy, in electronvolts.
_ELECTRON = 510998.95
_LEAST_VOLTS, _MOST_VOLTS, _MOST_RADIANS = 1e3, 1e8, 0.5


def electron_wavelength(voltage: float) -> float:
    """In metres, for an accelerating voltage in volts."""
    if not _LEAST_VOLTS <= (volts := one_number(voltage, "voltage")) < _MOST_VOLTS:
        raise ValueError(f"voltage {volts:g} is not in volts; 300 kV is 300e3")
    return HC / math.sqrt(volts * (volts + 2 * _ELECTRON))


def widest_angle(wavelength: float, semi_angle: float | None, outer_zone: float | None) -> float:
    """Of the cone of light, in radians."""
    if outer_zone is not None:
        return wavelength / (2 * one_number(outer_zone, "outer_zone"))
    assert semi_angle is not None
    if (angle := one_number(semi_angle, "semi_angle")) > _MOST_RADIANS:
        raise ValueError(f"semi_angle {angle:g} is not in radians; 20 mrad is 20e-3")
    return angle


@with_units()
def probe_from_optics(
    shape: Sequence[int],
    *,
    pixel_size: float | Sequence[float],
    wavelength: float | None = None,
    energy: float | None = None,
    voltage: float | None = None,
    semi_angle: float | None = None,
    outer_zone: float | None = None,
    central_stop: float = 0.0,
    pinhole: float | None = None,
    defocus: float = 0.0,
) -> NDArray[np.complex128]:
    """A probe for `Ptychography`, from a lens, a zone plate or a pinhole.

    Args:
        shape: that of a frame.
        pixel_size: the image's, in metres, as all lengths are.
        wavelength: or else `energy`, a photon's in electronvolts, or `voltage`, for electrons.
        semi_angle: of a lens's cone of light, in radians.
        outer_zone: instead, the width of a zone plate's outermost zone.
        central_stop: the share of either's diameter that is blocked.
        pinhole: instead, the diameter of one.
        defocus: how far the sample lies behind the focus or the pinhole; negative if before.
            For electrons this is C10, and so the negative of abTEM's and py4DSTEM's `defocus`.
    """
    if sum(each is not None for each in (semi_angle, outer_zone, pinhole)) != 1:
        raise ValueError("give one of semi_angle, outer_zone and pinhole")
    if voltage is not None and (wavelength is not None or energy is not None):
        raise ValueError("voltage replaces the wavelength and the energy; give only one")
    if not 0 <= central_stop < 1 or not math.isfinite(defocus):
        raise ValueError("central_stop must be in [0, 1), and defocus a finite length in metres")
    length = (
        checked_wavelength(wavelength, energy) if voltage is None else electron_wavelength(voltage)
    )
    sides, pixels = checked_size(shape, "shape"), checked_lengths(pixel_size, "pixel_size")
    down, across = (np.fft.fftfreq(side, pixel) for side, pixel in zip(sides, pixels, strict=True))
    cycles = np.hypot(down[:, None], across)
    if pinhole is None:
        step, edge = min(down[1], across[1]), widest_angle(length, semi_angle, outer_zone) / length
        pupil = _disc(cycles, edge, step) - (
            _disc(cycles, central_stop * edge, step) if central_stop else 0
        )
        fits = step < edge < min(down.max(), across.max())
    else:
        rows, columns = (
            np.fft.fftfreq(n) * n * size for n, size in zip(sides, pixels, strict=True)
        )
        radius = one_number(pinhole, "pinhole") / 2
        pupil = np.fft.fft2(_disc(np.hypot(rows[:, None], columns), radius, min(pixels)))
        fits = min(pixels) < radius < min(rows.max(), columns.max())
    if not fits:
        raise ValueError(
            "the probe's aperture is under a pixel or wider than the frame; check that all lengths "
            "are in metres, and that pixel_size is the image's"
        )
    spread = abs(defocus) * length * (edge if pinhole is None else 1 / (2 * radius))
    if spread > (window := max(np.multiply(sides, pixels))):
        warn(
            f"a defocus of {defocus:g} m spreads the probe over {2 * spread / window:.2g} frames; "
            "check that it is in metres, where 50 nm is 50e-9"
        )
    return np.fft.fftshift(np.fft.ifft2(pupil * np.exp(-1j * np.pi * length * defocus * cycles**2)))


def _disc(distances: NDArray[np.floating], radius: float, pixel: float) -> NDArray[np.floating]:
    return np.clip((radius - distances) / pixel + 0.5, 0, 1)
