"""Fourier ptychography: a microscope under an array of LEDs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import Array, to_real, to_tensor
from fastecpr._base._findings import Finding
from fastecpr._data._frame import Frame, Prepared, without_image
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Calibrating, Session
from fastecpr._driver._verdict import failure
from fastecpr._ec._readings import Readings
from fastecpr._ec._swept_readings import SweptModel
from fastecpr._experiments._fourier import _tiles
from fastecpr._experiments._fourier._fit import FourierFit
from fastecpr._experiments._fourier._model import Tilts
from fastecpr._experiments._fourier._pupil import defocus_of, with_bend
from fastecpr._experiments._fourier._readings import FourierReadings
from fastecpr._experiments._fourier._tiles import Box, Mosaic, Tile, Whole
from fastecpr._experiments._fourier._weak_object import WeakObject
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import from_planes, to_planes, with_phase_of
from fastecpr._physics._model import Estimating, Tiled, Transform
from fastecpr._physics._operator import checked_lengths, checked_size
from fastecpr._physics._optics import checked_wavelength, one_number
from fastecpr.kernels._interface import State

_MOST_UPSAMPLE = 16
# The LEDs' places are doubted if less than this share of the withheld frames is explained.
_SOUND = 0.97
_COVERAGE_SIDE = 128
_REMEDY = "check the LEDs' order and height, the aperture, and that pixel_size is at the sample"


class FourierPtychography(Tilts, SweptModel, Prepared, Calibrating, Estimating, Tiled):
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

    _height: float | None
    _calibrates: bool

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
        if not (self.slants < 1).any():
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
            else self.exposures / self.exposures[self.slants < 1].mean()
        )
        self.given_pupil = (
            None
            if pupil is None
            else to_tensor(pupil, "pupil").to("cpu", torch.complex128, copy=True)
        )
        if self.given_pupil is not None and self.given_pupil.shape != sides:
            raise ValueError(f"pupil has shape {tuple(self.given_pupil.shape)}; give it {sides}")
        self._calibrates = bool(calibrate)
        self.frames_in_use = torch.arange(len(sines), device="cpu")

    def __repr__(self) -> str:
        return f"FourierPtychography(<{len(self.illumination)} frames of {self.frame_shape}>)"

    def readings(
        self, frame: Frame, transform: Transform, state: State, settings: Settings, threads: int
    ) -> Readings:
        fit = FourierFit(self, frame.y[0], transform.kernels, settings.scan.momentum, threads)
        return FourierReadings(frame, fit, self.withheld, transform, state)

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        return settings.stages.fourier

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        # The prior gives what the frames lack.
        return sum(int((frame >= 0).count_nonzero()) for frame in y[0]), y[0, 0].numel()

    def likely_operator(self) -> Tilts:
        return self._tile(_tiles.boxes(self.frame_shape)[0], self.illumination)

    def _tile(self, box: Box, sines: Tensor) -> FourierPtychography:
        part = self.for_frames(*_tiles.tile_shape(self.frame_shape))
        return part.lit_by(_tiles.sines_in(box, self, sines, self._height))

    def _on_tile(self, frame: Frame, box: Box, sines: Tensor, bend: Tensor | None = None) -> Frame:
        """For LEDs that have these `sines` in the middle of the field."""
        source, tile = frame.source, self._tile(box, sines)
        background = None if source.background is None else source.background[..., *box]
        y = without_image(
            replace(source, y=source.y[..., *box], background=background), None
        ).contiguous()
        found = tile._with(frames_in_use=(y[0] > 0).flatten(1).any(1).cpu().nonzero()[:, 0])
        if bend is None and (weak := WeakObject(found, y[0])).is_usable:
            bend = weak.defocus()[0]
        found = found._with(coefficients=None if bend is None else with_bend(bend))
        return replace(
            frame, resizing=Tile(self, tile, box), fitted=found, y=y, init=None, alone=True
        )

    def prepare(self, frame: Frame) -> Frame:
        first, *others = _tiles.boxes(self.frame_shape)
        tile = self._on_tile(frame, first, self.illumination)
        if frame.init is None or others:
            return tile
        return replace(tile, init=self.on_solved_grid(frame.init))

    def _replaced(self, outcome: Outcome, session: Session) -> Outcome:
        """With the LEDs where the bright frames put them, if the withheld ones bear that out."""
        frame, score = session.first, outcome.score
        tile, box = cast(Tilts, frame.model), cast(Tile, frame.resizing).box
        if (
            not self._calibrates
            or score is None
            or score.explained > _SOUND
            or session.tally.stopped
        ):
            return outcome
        weak = WeakObject(tile, frame.y[0])
        if not weak.is_usable or (placement := weak.placement(*weak.defocus())) is None:
            return outcome
        bend, matrix, shift = placement
        sines = _tiles.placed(tile.illumination, matrix.double(), shift.double() * self.aperture)
        middle = _tiles.sines_in(box, self, sines, self._height, -1)
        placed = self._on_tile(frame, box, middle, bend)
        other = session.solve(
            replace(placed, fitted=placed.model._with(own_withheld=tile.withheld))
        )
        if other.score is None or not other.score.beats(score):
            return outcome
        (a, b), (c, d) = matrix.tolist()
        scale, is_mirrored = abs(a * d - b * c) ** 0.5, a * d < b * c
        evidence = (
            f"the LEDs are {'mirrored, ' * is_mirrored}turned by "
            f"{math.degrees(math.atan2(c, a)):.1f} degrees, at {1 / scale:.3f} times their height, "
            f"and shifted by {self.aperture * float(shift.norm()):.2g} in their sines"
        )
        remedy = "give the result's illumination next time"
        return other.with_findings([Finding("leds", "mended", evidence, remedy)])

    def _doubts(self, outcome: Outcome, where: str = "") -> Iterator[Finding]:
        score = outcome.score
        if not outcome.diverged and not (score.predicts if score else outcome.predicts):
            found = failure(outcome, _REMEDY)
            yield found._replace(evidence=where + found.evidence)

    def after_solve(self, outcome: Outcome, session: Session) -> Outcome:
        outcome = self._replaced(outcome, session)
        first, *others = _tiles.boxes(self.frame_shape)
        if session.tally.stopped:
            return outcome
        outcome = outcome.with_findings(self._doubts(outcome))
        if not others:
            return outcome
        found = cast(Tilts, outcome.frame.model)
        sines = _tiles.sines_in(first, self, found.illumination, self._height, -1)
        mosaic, squares, doubtful = Mosaic(self), [], []
        rest = session.solve_all(self._on_tile(session.first, box, sines) for box in others)
        for own in itertools.chain([outcome], rest):
            tile = cast(Tile, own.frame.resizing)
            mosaic.add(from_planes(tile.operator.cropped(own.image), "complex")[0].cpu(), tile.box)
            squares.append(own.residual**2)
            # Bare glass has nothing to predict.
            if own.diverged or (own.score and own.score.shows_an_object and not own.score.predicts):
                doubtful.append(tile.box)
        outcome = outcome.with_findings(_tiles.doubts(doubtful, len(squares)))
        whole = found.for_frames(*self.frame_shape).lit_by(sines)
        image = to_planes(mosaic.image()[None])
        frame = replace(outcome.frame, resizing=Whole(self, whole), fitted=whole)
        residual = float(np.mean(squares)) ** 0.5
        return replace(outcome, frame=frame, image=image, start=image, residual=residual)

    def tile_boxes(self) -> list[Box]:
        return _tiles.boxes(self.frame_shape)

    def _in_the_middle(self, first: Mapping[str, Any]) -> Tensor:
        """The sines in the middle of the field, from the first tile's result."""
        own = torch.tensor(first["illumination"])
        return _tiles.sines_in(self.tile_boxes()[0], self, own, self._height, -1)

    def tile_operator(self, box: Box, first: Mapping[str, Any] | None) -> FourierPtychography:
        if first is None:
            return self._tile(box, self.illumination)
        return self._tile(box, self._in_the_middle(first))._with(_calibrates=False)

    def joined(self, parts: Sequence[Mapping[str, Any]]) -> Mapping[str, Any]:
        mosaic, doubtful, first = Mosaic(self), [], parts[0]
        for part, box in zip(parts, self.tile_boxes(), strict=True):
            mosaic.add(torch.from_numpy(part["image"]).to(torch.complex64), box)
            doubtful += [box] * any(
                each.code in ("no-fit", "diverged") for each in part["diagnosis"]
            )
        image = with_phase_of(mosaic.image()).numpy()
        return {
            "image": image,
            "start": image,
            "support": np.ones(self.shape, bool),
            "residual": float(np.mean([part["residual"] ** 2 for part in parts])) ** 0.5,
            "denoiser_calls": sum(part["denoiser_calls"] for part in parts),
            "pupil": _tiles.on_frame(first["pupil"], self.frame_shape),
            "illumination": self._in_the_middle(first).numpy(),
            "diagnosis": (*first["diagnosis"], *_tiles.doubts(doubtful, len(parts))),
        }

    def _coverage(self) -> Tensor:
        """How many frames see each part of the image's spectrum, on a coarse centred grid."""
        span = (torch.arange(_COVERAGE_SIDE, device="cpu") / _COVERAGE_SIDE - 0.5) * self.upsample
        down, across = (
            ((span + tilt[:, None]) / radius).square().float()
            for tilt, radius in zip(self.cycles.T, self.radii, strict=True)
        )
        return cast(Tensor, (down[:, :, None] + across[:, None] < 1).sum(0))

    def estimates(self, scale: float = 0) -> Mapping[str, Any]:
        count = len(self.illumination)
        return {
            "pupil": self.pupil().to(torch.complex64).numpy(),
            "illumination": self.illumination.numpy().copy(),
            "flux": np.ones(count) if self.flux is None else self.flux.numpy().copy(),
            "stray": np.zeros(count) if self.stray is None else self.stray.numpy() * scale**2,
            "coverage": self._coverage().numpy(),
            "defocus": np.asarray(
                0.0
                if self.coefficients is None
                else defocus_of(self.coefficients, self.aperture, self.wavelength)
            ),
        }

    def with_estimates(self, estimates: Mapping[str, Any]) -> FourierPtychography:
        names = {
            "pupil": "given_pupil",
            "illumination": "illumination",
            "flux": "flux",
            "stray": "stray",
        }
        return self._with(**{own: torch.tensor(estimates[name]) for name, own in names.items()})

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        return f"defocus {estimates['defocus']:.2g} m"
