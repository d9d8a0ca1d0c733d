"""Fourier ptychography as a map: where its LEDs are, and the grids on which it is solved."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Self, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastecpr._data._frame import Parameters
from fastecpr._ec._sweep_fit import SweptModel
from fastecpr._experiments._fourier._pupil import PupilGrid, blank_terms
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._operator import checked_lengths, checked_size
from fastecpr._physics._optics import check_metres, one_number
from fastecpr._physics._spectrum import fused_side, quick_side, resized

Pairs = NDArray[np.float64]
Order = Literal["rows", "snake", "spiral"]
# The unmeasured pixels around a frame, on both sides together, so that the sample does not wrap.
_MARGIN = 12
# How far from the rim the direct light is kept, in the spectrum's pixels, and within what share of
# the pupil's radius an LED may be on the other side of it than was stated.
_RIM_PIXELS, RIM_DOUBT = 1.0, 0.15
# One frame in so many is withheld, up to the second number.
_WITHHELD_ONE_IN, _MOST_WITHHELD = 9, 12


def sines_of(places: Pairs, height: float) -> Pairs:
    """For LEDs at rows and columns in metres. The light goes from each to the axis."""
    return np.asarray(-places / np.sqrt(height**2 + np.square(places).sum(-1, keepdims=True)))


def places_of(sines: Pairs, height: float) -> Pairs:
    """The reverse."""
    return np.asarray(-height * sines / np.sqrt(1 - np.square(sines).sum(-1, keepdims=True)))


def _spiral(rows: int, columns: int) -> list[tuple[int, int]]:
    """From the middle: right, down, left, up."""
    row, column, step, places = (rows - 1) // 2, (columns - 1) // 2, (0, 1), []
    for turn in range(4 * max(rows, columns)):
        for _ in range(turn // 2 + 1):
            places += [(row, column)] * (0 <= row < rows and 0 <= column < columns)
            row, column = row + step[0], column + step[1]
        step = step[1], -step[0]
    return places


def led_grid(
    shape: Sequence[int],
    *,
    pitch: float | Sequence[float],
    height: float,
    offset: Sequence[float] = (0.0, 0.0),
    order: Order = "rows",
) -> Pairs:
    """The `illumination` (N, 2) of a flat grid of LEDs, in the order in which they were lit.

    Args:
        shape: the rows and columns of LEDs that were used, which run as the frames' do.
        pitch: from one to the next, in metres, as all lengths are.
        height: from the grid to the sample.
        offset: of the grid's middle from the axis, along the rows and the columns.
        order: "rows"; "snake", with every other row backwards; or "spiral", from the middle to the
            right, and then down, left and up.
    """
    rows, columns = checked_size(shape, "shape")
    indices = np.indices((rows, columns)).transpose(1, 2, 0)
    if order == "snake":
        indices[1::2] = indices[1::2, ::-1].copy()
    elif order == "spiral":
        indices = np.array(_spiral(rows, columns))
    elif order != "rows":
        raise ValueError(f'order must be "rows", "snake" or "spiral", not {order!r}')
    if np.shape(offset) != (2,) or not np.isfinite(offset).all():
        raise ValueError(f"offset must be two lengths in metres, not {offset!r}")
    steps = indices.reshape(-1, 2) - (np.array([rows, columns]) - 1) / 2
    places = steps * (spacing := checked_lengths(pitch, "pitch")) + offset
    check_metres([*spacing, *offset], "the LEDs' pitch or offset", "LED", refuses=False)
    check_metres(one_number(height, "height"), "the LEDs' height", "LED height", refuses=False)
    return sines_of(places, height)


class Tilts(SweptModel):
    """The linear map, of a whole field or of a tile. `FourierPtychography` adds the constructor."""

    # (N, 2), on the CPU.
    illumination: Tensor
    wavelength: float
    # The camera's, at the sample.
    camera_pixel: tuple[float, ...]
    aperture: float
    upsample: int
    exposures: Tensor | None
    given_pupil: Tensor | None
    # Each frame's light, which is in proportion to its exposure.
    flux: Tensor | None = None

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        return settings.stages.fourier

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.measurement_shape[1], self.measurement_shape[2]

    @property
    def cycles(self) -> Tensor:
        """(N, 2): each LED's tilt, in cycles for a pixel of the camera."""
        return self.illumination * self.illumination.new_tensor(self.camera_pixel) / self.wavelength

    @property
    def radii(self) -> tuple[float, float]:
        """The pupil's, likewise."""
        down, across = (self.aperture * side / self.wavelength for side in self.camera_pixel)
        return down, across

    @property
    def relative_na(self) -> Tensor:
        """Each LED's illumination NA over the objective's, which is below 1 in the bright field."""
        return cast(Tensor, self.illumination.norm(dim=1) / self.aperture)

    @property
    def grid(self) -> tuple[int, int]:
        """That of a frame with its margins."""
        height, width = (fused_side(side + _MARGIN) for side in self.frame_shape)
        return height, width

    @property
    def margins(self) -> list[int]:
        return [(full - side) // 2 for full, side in zip(self.grid, self.frame_shape, strict=True)]

    @property
    def solved_shape(self) -> tuple[int, int]:
        """The fewest pixels over that grid which hold all that the frames see."""
        reaches = zip(self.cycles.abs().amax(0).tolist(), self.radii, self.grid, strict=True)
        height, width = (quick_side(2 * side * (far + min(rim, 0.5))) for far, rim, side in reaches)
        return height, width

    @property
    def spectrum_shape(self) -> tuple[int, int]:
        """That of the array which holds each frame's whole window."""
        reaches = zip(
            self._shifts().abs().amax(0).tolist(), self.grid, self.solved_shape, strict=True
        )
        height, width = (max(2 * int(far) + side + 2, least) for far, side, least in reaches)
        return height, width

    def _shifts(self) -> Tensor:
        return (self.cycles * self.cycles.new_tensor(self.grid)).round()

    def positions_in_image(self, bright: Tensor | None = None) -> Tensor:
        """The top left corner of each frame's window in the centred spectrum.

        An LED at the pupil's rim is put clearly inside if its frame is `bright`, and else outside.
        """
        grid, full = (self.cycles.new_tensor(each) for each in (self.grid, self.spectrum_shape))
        shifts, na = self.cycles * grid, self.relative_na
        if bright is not None:
            edge = _RIM_PIXELS / float((grid * grid.new_tensor(self.radii)).min())
            wanted = na.clamp(min=1 + edge).index_copy_(0, bright, na[bright].clamp(max=1 - edge))
            shifts *= torch.where((na - 1).abs() < RIM_DOUBT, wanted / na, 1)[:, None]
        return (full // 2 - grid // 2 - shifts.round()).clamp(min=0).minimum(full - grid)

    def withheld_among(self, frames: Tensor) -> Tensor:
        """Dark-field frames if there are any, but not the outermost, which no others overlap."""
        na = self.relative_na[frames]
        order = frames[na.argsort(stable=True)]
        dark = int((na < 1.1).sum())
        inner = order[dark if dark < len(order) / 2 else 1 : len(order) * 3 // 4]
        # A frame at the rim is the only one to show some of the slow phase.
        inner = inner[(self.relative_na[inner] - 1).abs() > RIM_DOUBT]
        count = min(len(order) // _WITHHELD_ONE_IN, _MOST_WITHHELD, len(inner))
        return inner[
            ((torch.arange(count, device="cpu") + 0.5) * len(inner) / max(count, 1)).long()
        ]

    def cropped(self, image: Tensor) -> Tensor:
        """In the stated pixels too."""
        grid = [self.upsample * side for side in self.grid]
        spectra = resized(torch.fft.fft2(image.float(), norm="forward"), grid)
        top, left = (self.upsample * margin for margin in self.margins)
        fine: Tensor = torch.fft.ifft2(spectra, norm="forward").real
        fine = fine[..., top : top + self.shape[0], left : left + self.shape[1]]
        return fine > 0.5 if image.dtype == torch.bool else fine

    def on_solved_grid(self, image: Tensor) -> Tensor:
        """The reverse, with the image's edges drawn out over the margins."""
        top, left = (self.upsample * margin for margin in self.margins)
        below, right = (
            self.upsample * g - n - m
            for g, n, m in zip(self.grid, self.shape, (top, left), strict=True)
        )
        wide = torch.nn.functional.pad(image, (left, right, top, below), mode="replicate")
        spectra = resized(torch.fft.fft2(wide, norm="forward"), self.solved_shape)
        return torch.fft.ifft2(spectra, norm="forward").real  # type: ignore[no-any-return]

    def pupil(self, coefficients: Tensor | None = None) -> Tensor:
        """Return the pupil on the camera's spectrum, centred; by default the one that was given."""
        if coefficients is None and self.given_pupil is not None:
            return self.given_pupil
        terms = blank_terms() if coefficients is None else coefficients
        return PupilGrid(self.frame_shape, self.radii).pupil(terms)

    def _lights(self, like: Tensor) -> Iterator[Tensor]:
        """Each LED's, over the image."""
        down, across = (torch.arange(side, device="cpu") / self.upsample for side in self.shape)
        gains = (
            torch.ones(len(self.cycles), device="cpu") if self.flux is None else self.flux.sqrt()
        )
        for (a, b), gain in zip(self.cycles.tolist(), gains.tolist(), strict=True):
            ramps = (torch.exp(2j * math.pi * x.double()).to(like) for x in (a * down, b * across))
            yield gain * torch.outer(*ramps)

    def apply(self, image: Tensor) -> Tensor:
        pupil = torch.fft.ifftshift(self.pupil()).to(image)
        spectra = (torch.fft.fft2(image * light, norm="forward") for light in self._lights(image))
        seen = torch.stack([resized(each, self.frame_shape) * pupil for each in spectra], -3)
        return torch.fft.ifft2(seen, norm="forward")  # type: ignore[no-any-return]

    def apply_adjoint(self, z: Tensor) -> Tensor:
        seen = torch.fft.fft2(z) * torch.fft.ifftshift(self.pupil()).to(z).conj()
        image = z.new_zeros(*z.shape[:-3], *self.shape)
        for spectrum, light in zip(seen.unbind(-3), self._lights(z), strict=True):
            image += torch.fft.ifft2(resized(spectrum, self.shape)) * light.conj()
        return image

    def lit_by(self, illumination: Tensor) -> Self:
        return self._with(illumination=illumination)

    def for_frames(self, height: int, width: int) -> Self:
        """A copy for a part of the camera's field."""
        shape = self.upsample * height, self.upsample * width
        return self._with(
            shape=shape, measurement_shape=(len(self.illumination), height, width), given_pupil=None
        )


@dataclass(frozen=True)
class LEDParameters(Parameters):
    """In the solver's units. The operator holds the LEDs' places."""

    operator: Tilts
    # The numbers of the frames that are in use, and of those among them that are withheld.
    frames: Tensor
    withheld: Tensor
    # Those of the pupil's polynomial.
    coefficients: Tensor
    # Each LED's light and stray light, once a solve has found them.
    flux: Tensor | None = None
    stray: Tensor | None = None
