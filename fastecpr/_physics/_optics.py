"""Lengths and energies as users state them, and the geometry of near-field propagation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastecpr._base._errors import warn
from fastecpr._physics._operator import checked_lengths

# In joules.
ELECTRONVOLT = 1.602176634e-19
# Planck's constant times the speed of light, in electronvolt metres.
HC = 1.239841984e-6
# For each kind of length: the most that it can be in metres, and an example. More is another unit.
_LONGEST = {
    "wavelength": (0.05, "green light is 532e-9"),
    "pixel": (0.05, "6.5 µm is 6.5e-6"),
    "distance": (1e3, "12 mm is 12e-3"),
    "detector arm": (50, "500 mm is 0.5"),
    "depth": (0.1, "300 nm is 300e-9"),
    "LED": (0.5, "4 mm is 4e-3"),
    "LED height": (5, "90 mm is 0.09"),
}
_SHORTEST_WAVELENGTH = 1e-13
_MOST_WAVELENGTHS_TO_A_PIXEL = 20
_MOST_FRESNEL_NUMBER = 50
# No sample lies within so many pixels of a detector, unless those are small enough for fringes.
_NEAREST_PIXELS = 20


def positive_numbers(given: Any, name: str) -> tuple[float, ...]:
    """One number or several, as several."""
    values = np.atleast_1d(np.asarray(given))
    usable = values.dtype.kind in "iuf" and values.ndim == 1 and values.size > 0
    if not usable or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"{name} must be positive and finite, not {given!r}")
    return tuple(values.astype(float).tolist())


def _planes(given: Any, name: str, in_focus: float) -> tuple[float, ...]:
    """Return distances or Fresnel numbers of any sign, of which not all are `in_focus`."""
    values = np.atleast_1d(np.asarray(given))
    usable = values.dtype.kind in "iuf" and values.ndim == 1
    others = values[values != in_focus] if usable else values[:0]
    if not (others.size and (np.isfinite(others) & (others != 0)).all()):
        raise ValueError(
            f"{name} must be finite numbers, or {in_focus:g} for a plane in focus, and some plane "
            f"must be out of focus; not {given!r}"
        )
    return tuple(values.astype(float).tolist())


def one_number(given: Any, name: str) -> float:
    """A positive one."""
    first, *others = positive_numbers(given, name)
    if others:
        raise ValueError(f"{name} must be one number, not {given!r}")
    return first


def check_metres(lengths: Any, name: str, kind: str, refuses: bool = True) -> None:
    """Refuse lengths that are too long to be in metres.

    Where the image is right in any unit, or a file has stated them, it only warns.
    """
    most, example = _LONGEST[kind]
    if (length := float(np.abs(lengths).max())) > most:
        if refuses:
            raise ValueError(f"{name} {length:g} is not in metres; {example}")
        warn(f"{name} {length:g} seems not to be in metres; {example}")


def checked_wavelength(wavelength: float | None, energy: float | None) -> float:
    """In metres, from itself or from a photon's energy in electronvolts."""
    if (wavelength is None) == (energy is None):
        raise ValueError("give either wavelength, in metres, or energy, in electronvolts")
    if energy is None:
        length = one_number(wavelength, "wavelength")
        given = f"wavelength {length:g} is not in metres; {_LONGEST['wavelength'][1]}"
    else:
        length = HC / one_number(energy, "energy")
        given = f"energy {energy:g} is not in electronvolts; 8 keV is 8e3"
    if not _SHORTEST_WAVELENGTH < length < _LONGEST["wavelength"][0]:
        raise ValueError(given)
    return length


@dataclass(frozen=True)
class Optics:
    """A parallel beam, or the one that a cone beam is equivalent to (Fresnel's scaling theorem)."""

    # For each plane, the Fresnel number of a pixel: its area over wavelength times distance. It is
    # infinite in focus, and negative before that.
    fresnel_numbers: tuple[float, ...]
    # The rest is None where only those are known. The pixel is that of the object.
    wavelength: float | None = None
    pixel_size: tuple[float, float] | None = None
    magnification: float = 1.0
    # Whether propagation is paraxial. The scaling theorem holds only so.
    paraxial: bool = True

    @property
    def least_number(self) -> float:
        """The size of the furthest plane's Fresnel number."""
        return min(map(abs, self.fresnel_numbers))

    @property
    def aspect(self) -> tuple[float, float]:
        """A pixel's height and width, over the root of its area."""
        height, width = self.pixel_size or (1, 1)
        return math.sqrt(height / width), math.sqrt(width / height)

    @property
    def tilt(self) -> float:
        """The sine of the angle of a ray of one cycle a pixel; 0 if paraxial."""
        if self.paraxial or self.wavelength is None or self.pixel_size is None:
            return 0.0
        return self.wavelength / math.sqrt(math.prod(self.pixel_size))

    @property
    def distances(self) -> tuple[float, ...]:
        """From the object to each plane, in metres; NaN if unknown."""
        if self.wavelength is None or self.pixel_size is None:
            return (math.nan,) * len(self.fresnel_numbers)
        unit = math.prod(self.pixel_size) * self.magnification / self.wavelength
        return tuple(unit / number for number in self.fresnel_numbers)

    def at(self, fresnel_numbers: Sequence[float]) -> Optics:
        """The same with other planes."""
        return replace(self, fresnel_numbers=tuple(map(float, fresnel_numbers)))

    def binned(self, factor: int) -> Optics:
        """The same with pixels so many times as wide."""
        pixel = self.pixel_size and (factor * self.pixel_size[0], factor * self.pixel_size[1])
        return replace(self.at([n * factor**2 for n in self.fresnel_numbers]), pixel_size=pixel)

    def reach(self, axis: int) -> float:
        """How many pixels the finest detail's light goes sideways, to the furthest plane."""
        frequency = 0.5 / self.aspect[axis]
        cosine = math.sqrt(max(1 - (self.tilt * frequency) ** 2, 1e-4))
        return frequency / (self.least_number * cosine * self.aspect[axis])

    def check_sampling(self, shape: Sequence[int]) -> None:
        """Refuse fringes that a detector of this shape cannot record."""
        units = "check that all lengths are in metres" if self.pixel_size else "check the numbers"
        zone = self.least_number**-0.5
        if zone > min(shape) / 2:
            raise ValueError(
                f"the first Fresnel fringe is {zone:.3g} pixels wide, and does not fit on the "
                f"detector, so the propagator would alias; {units}, or use the far field"
            )
        if self.least_number > _MOST_FRESNEL_NUMBER:
            raise ValueError(
                f"the first Fresnel fringe is {zone:.2g} pixels wide, so the pixels alias the "
                f"fringes and show no phase; {units}, and give a cone beam's magnification"
            )


def optics_of(
    wavelength: float | None,
    energy: float | None,
    pixel_size: Any,
    distances: Any,
    magnification: float | None,
    fresnel_numbers: Any,
    medium_index: float = 1.0,
) -> Optics:
    """From lengths, or from Fresnel numbers. `pixel_size` is the detector's."""
    if magnification is not None and len(positive_numbers(magnification, "magnification")) > 1:
        raise ValueError("magnification must be one number; rescale the holograms to one first")
    scale = 1.0 if magnification is None else one_number(magnification, "magnification")
    pixel = None
    if pixel_size is not None:
        height, width = checked_lengths(pixel_size, "pixel_size")
        check_metres((height, width), "pixel_size", "pixel")
        pixel = height / scale, width / scale
    if fresnel_numbers is not None:
        if (
            distances is not None
            or wavelength is not None
            or energy is not None
            or medium_index != 1
        ):
            raise ValueError("fresnel_numbers replace the wavelength and distances; give only one")
        return Optics(_planes(fresnel_numbers, "fresnel_numbers", math.inf), pixel_size=pixel)
    if pixel is None or distances is None:
        raise ValueError(
            "give wavelength (or energy), pixel_size and distances; or else fresnel_numbers"
        )
    length = checked_wavelength(wavelength, energy) / one_number(medium_index, "medium_index")
    planes = _planes(distances, "distances", 0)
    check_metres(planes, "the distance", "distance")
    if length > _MOST_WAVELENGTHS_TO_A_PIXEL * min(pixel):
        raise ValueError(
            f"the wavelength, {length:g} m, is {length / min(pixel):.3g} pixels; check that it and "
            "pixel_size are in metres, and that an energy is in electronvolts"
        )
    numbers = tuple(math.prod(pixel) * scale / (length * z) if z else math.inf for z in planes)
    least, furthest = min(map(abs, numbers)), max(map(abs, planes))
    if 1 < least <= _MOST_FRESNEL_NUMBER and furthest < _NEAREST_PIXELS * scale * max(pixel):
        warn(
            f"at the distance {furthest:g} m the sample all but touches the detector, and the "
            "pixels show no fringes; check that it is in metres, where 12 mm is 12e-3"
        )
    return Optics(numbers, length, pixel, scale, paraxial=scale != 1)
