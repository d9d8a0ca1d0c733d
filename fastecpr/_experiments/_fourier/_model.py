"""Fourier ptychography as a map: its pupil, its LEDs, and the grids on which it is solved."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Self, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from fastecpr._base._units import with_units
from fastecpr._data._frame import Parameters
from fastecpr._ec._sweep_fit import SweptModel
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._operator import checked_lengths, checked_size
from fastecpr._physics._optics import check_metres, one_number
from fastecpr._physics._spectrum import fused_side, quick_side, resized

# The powers of the two axes in each term of the pupil's phase.
_TERMS = [(degree - k, k) for degree in range(2, 7) for k in range(degree + 1)]


def blank_terms() -> Tensor:
    return torch.zeros(len(_TERMS), dtype=torch.float64, device="cpu")


def defocused(defocus: float) -> Tensor:
    """Return the coefficients of a paraboloid with this phase at the rim."""
    coefficients = blank_terms()
    coefficients[0] = coefficients[2] = defocus
    return coefficients


def _disc_mean(a: int, b: int) -> float:
    """Of x^a y^b over the unit disc."""
    if a % 2 or b % 2:
        return 0
    return math.gamma((a + 1) / 2) * math.gamma((b + 1) / 2) / math.gamma((a + b) / 2 + 2) / math.pi


def _term(x: Tensor, y: Tensor, a: int, b: int) -> Tensor:
    """x^a y^b without its tilt, which would only move the image."""
    return x**a * y**b - 4 * (_disc_mean(a + 1, b) * x + _disc_mean(a, b + 1) * y)


class PupilGrid:
    """On a centred spectrum, in which the disc has these `radii` in cycles a pixel. On the CPU."""

    def __init__(self, shape: Sequence[int], radii: Sequence[float]) -> None:
        down, across = (
            (torch.arange(side, device="cpu") - side // 2) / (side * radius)
            for side, radius in zip(shape, radii, strict=True)
        )
        rim = min(side * radius for side, radius in zip(shape, radii, strict=True))
        # Its edge is a pixel wide.
        self.opening = ((1 - torch.hypot(down[:, None], across)) * rim + 0.5).clamp(0, 1).float()
        self.places = rows, columns = self.opening.nonzero().unbind(1)
        self.box = [slice(int(each.min()), int(each.max()) + 1) for each in self.places]
        # Each term's part in the phase at each place.
        self.terms = torch.stack([_term(down[rows], across[columns], *n) for n in _TERMS]).float()

    def pupil(self, coefficients: Tensor) -> Tensor:
        pupil = self.opening.to(torch.complex64)
        pupil[self.places] *= torch.exp(1j * (coefficients.float() @ self.terms))
        return pupil


def defocus_of(coefficients: Tensor, aperture: float, wavelength: float) -> float:
    """In metres, from the paraboloid that fits the phase best."""
    terms = PupilGrid((32, 32), (0.45, 0.45)).terms.double()
    phase = coefficients @ terms
    bowl = terms[0] + terms[2] - (terms[0] + terms[2]).mean()
    return -float(phase @ bowl / (bowl @ bowl)) * wavelength / (math.pi * aperture**2)


Pairs = NDArray[np.float64]
Order = Literal["rows", "snake", "spiral"]
# The unmeasured pixels around a frame, on both sides together, so that the sample does not wrap.
_MARGIN = 12
# How far from the rim the direct light is kept, in the spectrum's pixels, and within what share of
# the pupil's radius an LED may be on the other side of it than was stated.
_RIM_PIXELS, RIM_DOUBT = 1.0, 0.15
# One frame in so many is withheld, up to the second number.
WITHHELD_ONE_IN, _MOST_WITHHELD = 9, 12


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


@with_units()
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


def snaked(sines: Tensor, first: int) -> Tensor | None:
    """Return a grid's sines with every other row reversed, from the `first`; None for no grid."""
    steps = functional.normalize(sines.diff(dim=0))
    turns = (steps @ steps[0] < 0.5).nonzero()[:, 0]
    if not len(turns) or turns[0] < 2 or len(sines) % (length := int(turns[0]) + 1):
        return None
    rows = sines.clone().view(-1, length, 2)
    rows[first::2] = rows[first::2].flip(1)
    return rows.flatten(0, 1)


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
    def light(self) -> tuple[float | None, float | None]:
        return self.wavelength, None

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
        count = min(len(order) // WITHHELD_ONE_IN, _MOST_WITHHELD, len(inner))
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
        wide = functional.pad(image, (left, right, top, below), mode="replicate")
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

    def zoomed(self, factor: float) -> Self:
        """Return a copy whose camera's pixels are so many times as large at the sample."""
        return self._with(camera_pixel=tuple(factor * side for side in self.camera_pixel))

    def exposed(self, exposures: Tensor | None) -> Self:
        return self._with(exposures=exposures)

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
    # The share of the withheld frames' squared residual that varies slowly across them.
    glow: float = 0.0
