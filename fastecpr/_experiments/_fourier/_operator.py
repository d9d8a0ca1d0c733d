"""Fourier ptychography: a microscope under an array of LEDs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral

import torch

from fastecpr._base._arrays import Array, to_real, to_tensor
from fastecpr._base._units import with_units
from fastecpr._experiments._fourier._model import Tilts
from fastecpr._physics._operator import checked_lengths, checked_size
from fastecpr._physics._optics import check_metres, checked_wavelength, one_number

_MOST_UPSAMPLE = 16


class FourierPtychography(Tilts):
    """Frame n is |ifft2(pupil * the spectrum of x exp(2 pi i s_n . r / wavelength))|.

    y is (N, h, w). The image covers the same field in smaller pixels, in the units of a bright
    frame. A solve finds the pupil, each LED's brightness and stray light, and how the array
    lies. A wide field is solved in tiles.

    Args:
        shape: the height and width of a frame.
        illumination: (N, 2): the sines s of each LED's light along the rows and the columns, in the
            middle of the field. `led_grid` gives them.
        wavelength: in metres, as all lengths are.
        pixel_size: the camera's, at the sample.
        aperture: the objective's numerical aperture.
        upsample: how many of the image's pixels a side make one of the camera's. By default, as
            many as the LEDs call for.
        height: from the LEDs to the sample. With it, each tile has its own angles.
        exposures: (N,): each frame's time, in any unit, if they differ.
        pupil: complex (h, w), with zero frequency in the middle, for `forward` alone.
        calibrate: whether to look for a shifted, turned or mirrored array.
    """

    _retired = ("frames_in_use",)
    _height: float | None
    _calibrates: bool

    @with_units()
    def __init__(
        self,
        shape: Sequence[int],
        *,
        illumination: Array,
        wavelength: float,
        pixel_size: float | Sequence[float],
        aperture: float,
        upsample: int | None = None,
        height: float | None = None,
        exposures: Array | None = None,
        pupil: Array | None = None,
        calibrate: bool = True,
    ) -> None:
        sides = checked_size(shape, "shape")
        self.illumination = sines = to_real(illumination, "illumination").to(
            "cpu", torch.float64, copy=True
        )
        if (
            sines.ndim != 2
            or sines.shape[1] != 2
            or len(sines) < 2
            or not (sines.norm(dim=1) < 1).all()
        ):
            raise ValueError(
                "illumination must be (N, 2) sines, each pair shorter than 1, for two frames or "
                "more; led_grid gives them"
            )
        self.measurement_shape = len(sines), *sides
        self.wavelength = checked_wavelength(wavelength, None)
        self.camera_pixel = checked_lengths(pixel_size, "pixel_size")
        self.aperture = one_number(aperture, "aperture")
        if self.aperture > 1.7 or not 2 / min(sides) < min(self.radii) <= max(self.radii) < 1:
            raise ValueError(
                f"the pupil's radius would be {self.radii[0]:.2g} cycles a pixel; check the "
                "aperture, and that pixel_size is the camera's over the magnification, in metres"
            )
        if not (self.relative_na < 1).any():
            raise ValueError(
                "no LED is within the aperture; add a bright-field frame, or check the sines"
            )
        needed = math.ceil(2 * (float(self.cycles.abs().max()) + max(self.radii)))
        if (
            not isinstance(upsample := needed if upsample is None else upsample, Integral)
            or not 0 < upsample <= _MOST_UPSAMPLE
        ):
            raise ValueError(
                f"upsample must be an integer from 1 to {_MOST_UPSAMPLE}, not {upsample!r}"
            )
        self.upsample = int(upsample)
        self.shape = self.upsample * sides[0], self.upsample * sides[1]
        self.pixel_size = self.camera_pixel[0] / self.upsample, self.camera_pixel[1] / self.upsample
        self._height = None if height is None else one_number(height, "height")
        check_metres(self._height or 0, "the LEDs' height", "LED height", refuses=False)
        self.exposures = (
            None
            if exposures is None
            else to_real(exposures, "exposures").to("cpu", torch.float64, copy=True)
        )
        if self.exposures is not None and (
            self.exposures.shape != (len(sines),) or not (self.exposures > 0).all()
        ):
            raise ValueError(f"exposures must be {len(sines)} positive numbers, one for each frame")
        self.flux = (
            None
            if self.exposures is None
            else self.exposures / self.exposures[self.relative_na < 1].mean()
        )
        self.given_pupil = (
            None
            if pupil is None
            else to_tensor(pupil, "pupil").to("cpu", torch.complex128, copy=True)
        )
        if self.given_pupil is not None and self.given_pupil.shape != sides:
            raise ValueError(f"pupil has shape {tuple(self.given_pupil.shape)}; give it {sides}")
        self._calibrates = bool(calibrate)

    def __repr__(self) -> str:
        return f"FourierPtychography(<{len(self.illumination)} frames of {self.frame_shape}>)"
