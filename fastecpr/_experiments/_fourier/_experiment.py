"""How a stack under LEDs is cut into tiles, and where else its LEDs are proposed to be."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._findings import Finding
from fastecpr._course._course import Candidate, Course, Experiment
from fastecpr._course._fit import Fit
from fastecpr._data._frame import Frame, without_image
from fastecpr._driver._engine import Engine
from fastecpr._ec._readings import Readings
from fastecpr._experiments._fourier import _tiles
from fastecpr._experiments._fourier._fit import FourierFit
from fastecpr._experiments._fourier._model import LEDParameters, Tilts, defocus_of, defocused
from fastecpr._experiments._fourier._operator import FourierPtychography
from fastecpr._experiments._fourier._tiles import Box, Mosaic, Tile, Whole
from fastecpr._experiments._fourier._weak_object import WeakObject
from fastecpr._physics._domain import from_planes, to_planes, with_phase_of

# The LEDs' places are doubted if less than this share of the withheld frames is explained.
_SOUND = 0.97
_COVERAGE_SIDE = 128


class LEDStacks(Experiment):
    """All is decided on the middle tile, and the others are then solved under that."""

    operator: FourierPtychography
    takes_user_parts = False
    remedy = "check the LEDs' order and height, the aperture, and that pixel_size is at the sample"

    def readings(self, frame: Frame, engine: Engine) -> Readings:
        momentum = engine.problem.settings.scan.momentum
        return FourierFit(frame, engine.transform, engine.state, momentum, engine.threads)

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        # The prior gives what the frames lack.
        return sum(int((frame >= 0).count_nonzero()) for frame in y[0]), y[0, 0].numel()

    def tile_boxes(self) -> list[Box]:
        return _tiles.boxes(self.operator.frame_shape)

    def likely_operator(self) -> Tilts:
        return self._tile(self.tile_boxes()[0], self.operator.illumination)

    def _tile(self, box: Box, sines: Tensor) -> FourierPtychography:
        part = self.operator.for_frames(*_tiles.tile_shape(self.operator.frame_shape))
        return part.lit_by(_tiles.sines_in(box, self.operator, sines, self.operator._height))

    def _in_the_middle(self, sines: Tensor) -> Tensor:
        """Return the sines in the middle of the field, from those of the first tile."""
        return _tiles.sines_in(
            self.tile_boxes()[0], self.operator, sines, self.operator._height, -1
        )

    def _on_tile(
        self, frame: Frame, box: Box, sines: Tensor, defocus: float | None = None
    ) -> Frame:
        """Return a tile's frame, for LEDs that have these `sines` in the middle of the field."""
        source, tile = frame.source, self._tile(box, sines)
        background = None if source.background is None else source.background[..., *box]
        y = without_image(
            replace(source, y=source.y[..., *box], background=background), None
        ).contiguous()
        frames = (y[0] > 0).flatten(1).any(1).cpu().nonzero()[:, 0]
        if defocus is None and (weak := WeakObject(tile, y[0], frames)).is_usable:
            defocus = weak.defocus()[0]
        known = LEDParameters(tile, frames, tile.withheld_among(frames), defocused(defocus or 0))
        return replace(
            frame,
            resizing=Tile(self.operator, tile, box),
            parameters=known,
            y=y,
            init=None,
            alone=True,
        )

    def prepare(self, frame: Frame) -> Frame:
        first, *others = self.tile_boxes()
        tile = self._on_tile(frame, first, self.operator.illumination)
        if frame.init is None or others:
            return tile
        return replace(tile, init=self.operator.on_solved_grid(frame.init))

    def candidates(self, fit: Fit, course: Course) -> Iterator[Candidate]:
        if self.operator._calibrates and fit.score is not None and fit.score.explained <= _SOUND:
            yield Candidate("placement", lambda: self._replaced(course.first))

    def _replaced(self, frame: Frame) -> Frame | None:
        """Return the frame with the LEDs where the bright frames put them."""
        known, aperture = frame.parameters, self.operator.aperture
        weak = WeakObject(known.operator, frame.y[0], known.frames)
        if not weak.is_usable or (placement := weak.placement(*weak.defocus())) is None:
            return None
        defocus, matrix, shift = placement
        sines = _tiles.placed(
            known.operator.illumination, matrix.double(), shift.double() * aperture
        )
        placed = self._on_tile(frame, self.tile_boxes()[0], self._in_the_middle(sines), defocus)
        (a, b), (c, d) = matrix.tolist()
        scale, is_mirrored = abs(a * d - b * c) ** 0.5, a * d < b * c
        evidence = (
            f"the LEDs are {'mirrored, ' * is_mirrored}turned by "
            f"{math.degrees(math.atan2(c, a)):.1f} degrees, at {1 / scale:.3f} times their height, "
            f"and shifted by {aperture * float(shift.norm()):.2g} in their sines"
        )
        remedy = "give the result's illumination next time"
        return placed.with_parameters(withheld=known.withheld).noting(
            Finding("leds", "mended", evidence, remedy)
        )

    def finished(self, fit: Fit, course: Course) -> Fit:
        operator, (_, *others) = self.operator, self.tile_boxes()
        if not others or course.budget.stopped:
            return fit
        sines = self._in_the_middle(fit.frame.parameters.operator.illumination)
        mosaic, squares, doubtful = Mosaic(operator), [], []
        with course.budget.shortening("finish"):
            rest = course.solve_all(self._on_tile(course.first, box, sines) for box in others)
            for own in itertools.chain([fit], rest):
                tile = cast(Tile, own.frame.resizing)
                mosaic.add(
                    from_planes(tile.operator.cropped(own.image), "complex")[0].cpu(), tile.box
                )
                squares.append(own.residual**2)
                # Bare glass has nothing to predict.
                if own.diverged or (
                    own.score and own.score.shows_an_object and not own.score.predicts
                ):
                    doubtful.append(tile.box)
        whole, image = operator.lit_by(sines), to_planes(mosaic.image()[None])
        frame = replace(fit.frame.with_parameters(operator=whole), resizing=Whole(operator, whole))
        fit = replace(
            fit, frame=frame, image=image, start=image, residual=float(np.mean(squares)) ** 0.5
        )
        return fit.with_findings(_tiles.doubts(doubtful, len(squares)))

    def tile_operator(self, box: Any, first: Mapping[str, Any] | None) -> FourierPtychography:
        if first is None:
            return self._tile(box, self.operator.illumination)
        sines = self._in_the_middle(torch.tensor(first["illumination"]))
        return self._tile(box, sines)._with(_calibrates=False)

    def joined(self, parts: Sequence[Mapping[str, Any]]) -> Mapping[str, Any]:
        mosaic, doubtful, first = Mosaic(self.operator), [], parts[0]
        for part, box in zip(parts, self.tile_boxes(), strict=True):
            mosaic.add(torch.from_numpy(part["image"]).to(torch.complex64), box)
            doubtful += [box] * any(
                each.code in ("no-fit", "diverged") for each in part["diagnosis"]
            )
        image = with_phase_of(mosaic.image()).numpy()
        return {
            "image": image,
            "start": image,
            "support": np.ones(self.operator.shape, bool),
            "residual": float(np.mean([part["residual"] ** 2 for part in parts])) ** 0.5,
            "denoiser_calls": sum(part["denoiser_calls"] for part in parts),
            "timed_out": any(part["timed_out"] for part in parts),
            "pupil": _tiles.on_frame(first["pupil"], self.operator.frame_shape),
            "illumination": self._in_the_middle(torch.tensor(first["illumination"])).numpy(),
            "diagnosis": (*first["diagnosis"], *_tiles.doubts(doubtful, len(parts))),
        }

    def estimates(self, frame: Frame | None = None) -> Mapping[str, Any]:
        found: Tilts = self.operator
        coefficients, flux, stray, defocus = (
            None,
            found.flux,
            np.zeros(len(found.illumination)),
            0.0,
        )
        if frame is not None:
            known = frame.parameters
            found, coefficients, flux = known.operator, known.coefficients, known.flux
            stray = known.stray.numpy() * frame.source.scale**2
            defocus = defocus_of(known.coefficients, found.aperture, found.wavelength)
        return {
            "pupil": found.pupil(coefficients).to(torch.complex64).numpy(),
            "illumination": found.illumination.numpy().copy(),
            "flux": np.ones(len(stray)) if flux is None else flux.numpy().copy(),
            "stray": stray,
            "coverage": _coverage(found).numpy(),
            "defocus": np.asarray(defocus),
        }

    def intensities(self, image: Tensor, figures: Mapping[str, Any]) -> Tensor:
        pupil, sines, flux, stray = (
            torch.tensor(figures[n]) for n in ("pupil", "illumination", "flux", "stray")
        )
        z = self.operator._with(given_pupil=pupil, illumination=sines, flux=flux).predict(image)[0]
        return z.abs().square() + stray.view(-1, 1, 1).to(z.real)

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        return f"defocus {estimates['defocus']:.2g} m"


def _coverage(operator: Tilts) -> Tensor:
    """How many frames see each part of the image's spectrum, on a coarse centred grid."""
    span = (torch.arange(_COVERAGE_SIDE, device="cpu") / _COVERAGE_SIDE - 0.5) * operator.upsample
    down, across = (
        ((span + tilt[:, None]) / radius).square().float()
        for tilt, radius in zip(operator.cycles.T, operator.radii, strict=True)
    )
    return cast(Tensor, (down[:, :, None] + across[:, None] < 1).sum(0))
