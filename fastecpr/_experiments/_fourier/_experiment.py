"""How a stack under LEDs is cut into tiles, and where else its LEDs are proposed to be."""

from __future__ import annotations

import functools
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
from fastecpr._course._fit import Fit, predicts_better
from fastecpr._data._frame import Frame, without_image
from fastecpr._driver._engine import Engine
from fastecpr._ec._readings import Readings
from fastecpr._experiments._fourier import _tiles
from fastecpr._experiments._fourier._fit import FourierFit, uneven_glow
from fastecpr._experiments._fourier._model import (
    RIM_DOUBT,
    WITHHELD_ONE_IN,
    LEDParameters,
    PupilGrid,
    Tilts,
    defocus_of,
    defocused,
    snaked,
)
from fastecpr._experiments._fourier._operator import FourierPtychography
from fastecpr._experiments._fourier._tiles import Box, Mosaic, Tile, Whole
from fastecpr._experiments._fourier._weak_object import Placement, WeakObject
from fastecpr._physics._domain import from_planes, to_planes, with_phase_of
from fastecpr._physics._operator import ROUNDING
from fastecpr._physics._resolution import Correlation, of_frames
from fastecpr._physics._spectrum import corner, resized

# The LEDs' places are doubted if less than this share of the withheld frames is explained.
# Under the second share their order is too.
_SOUND, _FAR_OFF = 0.97, 0.85
# Stray light is uneven if this share of the withheld dark frames' squared residual varies slowly.
_GLOWING = 0.25
# The sweeps themselves find a dark frame's light, up to this multiple of what was stated.
_OTHER_EXPOSURE = 2
# The gammas of pictures are about the first, and the second stands for any that is nearer to 1.
_GAMMAS = 2.2, 1.5
_SNAKE = Finding(
    "leds",
    "mended",
    "every other row of LEDs was lit the other way, as in a snake",
    "see --led-order",
)
_GLOW = Finding(
    "stray-light",
    "doubt",
    "the dark frames hold uneven stray light, which is subtracted only roughly",
    "give frames without the sample as --background",
)
_COVERAGE_SIDE = 128


class LEDStacks(Experiment):
    """All is decided on the middle tile, and the others are then solved under that."""

    operator: FourierPtychography
    takes_user_parts = False
    # There are seven candidates, and a placement follows each one that is kept.
    most_solves = 9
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

    def _tile(self, box: Box, sines: Tensor, like: Tilts | None = None) -> FourierPtychography:
        """Return a tile's operator, with the pixels and the exposures of one that it is `like`."""
        part = self.operator.for_frames(*_tiles.tile_shape(self.operator.frame_shape))
        part = part.zoomed(self._zoom(like)).exposed(like.exposures) if like else part
        return part.lit_by(_tiles.sines_in(box, self.operator, sines, self.operator._height))

    def _zoom(self, found: Tilts) -> float:
        return found.camera_pixel[0] / self.operator.camera_pixel[0]

    def _in_the_middle(self, sines: Tensor) -> Tensor:
        """Return the sines in the middle of the field, from those of the first tile."""
        return _tiles.sines_in(
            self.tile_boxes()[0], self.operator, sines, self.operator._height, -1
        )

    def _on_tile(
        self, frame: Frame, box: Box, sines: Tensor, defocus: float | None = None
    ) -> Frame:
        """Return a tile's frame, for LEDs that have these `sines` in the middle of the field."""
        source, before = frame.source, frame.parameters
        tile = self._tile(box, sines, before and before.operator)
        background = None if source.background is None else source.background[..., *box]
        y = without_image(
            replace(source, y=source.y[..., *box], background=background), None
        ).clone(memory_format=torch.contiguous_format)
        frames = (y[0] > 0).flatten(1).any(1).cpu().nonzero()[:, 0]
        if any(note.code == _GLOW.code for note in source.notes):
            is_dark = (tile.relative_na > 1 + RIM_DOUBT).to(y.device)
            dark = y[0, is_dark]
            y[0, is_dark] = torch.where(
                dark >= 0, (dark.square() - uneven_glow(dark)).relu().sqrt(), dark
            )
        if defocus is None and (weak := WeakObject(tile, y[0], frames)).is_usable:
            defocus = weak.defocus()[0]
        known = LEDParameters(
            tile, frames, tile.withheld_among(_telling(y[0], frames)), defocused(defocus or 0)
        )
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
        explained = fit.score.explained if fit.score else float(not fit.diverged)
        if not self.operator._calibrates or explained > _SOUND:
            return
        frame, tile = fit.frame, fit.frame.parameters.operator
        is_far_off = explained < _FAR_OFF
        for first in (1, 0) if is_far_off else ():
            yield Candidate(("snake", first), functools.partial(self._in_a_snake, frame, first))
        placed = functools.partial(self._replaced, frame, is_far_off)
        yield Candidate(("placement", len(frame.source.notes)), placed)
        if frame.parameters.glow > _GLOWING:
            yield Candidate("glow", lambda: self._again(frame, tile, _GLOW))
        factor = self._dark_exposure(frame)
        if factor > _OTHER_EXPOSURE or (is_far_off and factor < 1 / _OTHER_EXPOSURE):
            yield Candidate("exposures", lambda: self._reexposed(frame, factor))
        # A gamma raises the dark frames against the bright ones too.
        if is_far_off and factor > _OTHER_EXPOSURE:
            for gamma in _GAMMAS:
                yield Candidate(gamma, functools.partial(course.with_gamma, gamma), _mends)

    def _again(
        self,
        frame: Frame,
        tile: Tilts,
        finding: Finding | None = None,
        defocus: float | None = None,
    ) -> Frame:
        """Return the first tile's frame under another operator, with the same frames withheld."""
        sines, withheld = self._in_the_middle(tile.illumination), frame.parameters.withheld
        frame = (frame.noting(finding) if finding else frame).with_parameters(operator=tile)
        frame = self._on_tile(frame, self.tile_boxes()[0], sines, defocus)
        return frame.with_parameters(withheld=withheld)

    def _in_a_snake(self, frame: Frame, first: int) -> Frame | None:
        """Return the frame with every other row of LEDs reversed, if the bright frames fit so."""
        known = frame.parameters
        if (sines := snaked(self._in_the_middle(known.operator.illumination), first)) is None:
            return None
        tile = self._tile(self.tile_boxes()[0], sines, known.operator)
        usual, other = (WeakObject(x, frame.y[0], known.frames) for x in (known.operator, tile))
        if usual.is_usable and other.defocus()[1] > usual.defocus()[1]:
            return None
        return self._again(frame, tile, _SNAKE)

    def _stated_exposures(self) -> Tensor:
        flux = self.operator.flux
        return torch.ones_like(self.operator.relative_na) if flux is None else flux

    def _dark_exposure(self, frame: Frame) -> float:
        """Return the light that a solve has found for the dark frames, over that stated."""
        is_dark = frame.parameters.operator.relative_na > 1
        shares = (frame.parameters.flux / self._stated_exposures())[is_dark]
        return float(shares.nanmedian()) if is_dark.any() else 1

    def _reexposed(self, frame: Frame, factor: float) -> Frame:
        tile, stated = frame.parameters.operator, self._stated_exposures()
        return self._again(frame, tile.exposed(stated.where(tile.relative_na < 1, factor * stated)))

    def _replaced(self, frame: Frame, zooms: bool) -> Frame | None:
        """Return the frame with the LEDs and the pupil's rim where the bright frames put them."""
        known, aperture = frame.parameters, self.operator.aperture
        weak = WeakObject(known.operator, frame.y[0], known.frames)
        if not weak.is_usable or (found := weak.placement(zooms)) is None:
            return None
        shift = found.shift.double() * aperture
        sines = _tiles.placed(known.operator.illumination, found.matrix.double(), shift)
        tile = known.operator.lit_by(sines).zoomed(found.zoom)
        return self._again(frame, tile, _placement_finding(found, aperture), found.defocus)

    def finished(self, fit: Fit, course: Course) -> Fit:
        operator, (_, *others) = self.operator, self.tile_boxes()
        # LEDs dim towards the side, but only a longer exposure makes the dark frames brighter.
        if (factor := self._dark_exposure(fit.frame)) > _OTHER_EXPOSURE:
            evidence = f"the dark frames seem to have {factor:.2g} times the stated exposure"
            remedy = "give --exposures, since the contrast of fine detail depends on it"
            fit = fit.with_findings([Finding("exposures", "doubt", evidence, remedy)])
        tile = fit.frame.parameters.operator
        curves = of_frames(fit.frame.y[0].numpy(force=True), _seen(tile).numpy(), tile.pixel_size)
        fit = replace(fit, figures=curves.figures(tile.pixel_size))
        if not others or course.budget.stopped:
            return fit
        sines = self._in_the_middle(fit.frame.parameters.operator.illumination)
        mosaic, squares, doubtful = Mosaic(operator), [], []
        with course.budget.shortening("finish"):
            rest = course.solve_all(self._on_tile(fit.frame, box, sines) for box in others)
            for own in itertools.chain([fit], rest):
                part = cast(Tile, own.frame.resizing)
                mosaic.add(
                    from_planes(part.operator.cropped(own.image), "complex")[0].cpu(), part.box
                )
                squares.append(own.residual**2)
                # Bare glass has nothing to predict.
                if own.diverged or (
                    own.score and own.score.shows_an_object and not own.score.predicts
                ):
                    doubtful.append(part.box)
        whole = operator.lit_by(sines).zoomed(self._zoom(fit.frame.parameters.operator))
        image = to_planes(mosaic.image()[None])
        frame = replace(fit.frame.with_parameters(operator=whole), resizing=Whole(operator, whole))
        fit = replace(
            fit, frame=frame, image=image, start=image, residual=float(np.mean(squares)) ** 0.5
        )
        return fit.with_findings(_tiles.doubts(doubtful, len(squares)))

    def tile_operator(self, box: Any, first: Mapping[str, Any] | None) -> FourierPtychography:
        if first is None:
            return self._tile(box, self.operator.illumination)
        sines = self._in_the_middle(torch.tensor(first["illumination"]))
        # The first tile's geometry holds for all. What it has doubted, each must find for itself.
        is_open = any(
            each.code in ("exposures", "gamma", _GLOW.code) for each in first["diagnosis"]
        )
        return self._tile(box, sines).zoomed(float(first["zoom"]))._with(_calibrates=is_open)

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
            "coverage": _seen(found).sum(0).numpy(),
            "defocus": np.asarray(defocus),
            "zoom": np.asarray(self._zoom(found)),
        } | Correlation.blank()._asdict()

    def intensities(self, image: Tensor, figures: Mapping[str, Any]) -> Tensor:
        pupil, sines, flux, stray = (
            torch.tensor(figures[n]) for n in ("pupil", "illumination", "flux", "stray")
        )
        found = self.operator.zoomed(float(figures["zoom"]))
        z = found._with(given_pupil=pupil, illumination=sines, flux=flux).predict(image)[0]
        return z.abs().square() + stray.view(-1, 1, 1).to(z.real)

    def ideal_fields(self, frame: Frame, image: Tensor) -> Tensor:
        """The image's margins take part, since a tilted light would scatter off a frame's edges."""
        if isinstance(frame.resizing, Whole):
            raise ValueError("error bars (spread) are for a field of one tile; crop the frames")
        known, tile = frame.parameters, frame.parameters.operator
        spectrum = torch.fft.fft2(from_planes(image, "complex")[0], norm="forward") / tile.gain
        spectrum = torch.fft.fftshift(resized(spectrum, tile.spectrum_shape))
        (height, width), corners = tile.grid, tile.positions_in_image().long().tolist()
        windows = torch.stack([spectrum[a : a + height, b : b + width] for a, b in corners])
        windows = windows * PupilGrid(tile.grid, tile.radii).pupil(known.coefficients)
        z = torch.fft.ifft2(torch.fft.ifftshift(windows, (1, 2)), norm="forward")
        z = z.roll([-margin for margin in tile.margins], (1, 2))[corner(tile.frame_shape)]
        light: Tensor = z.abs().square() * known.flux.view(-1, 1, 1) + known.stray.view(-1, 1, 1)
        return light.sqrt()[None]

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        return f"defocus {estimates['defocus']:.2g} m"


def _telling(y: Tensor, frames: Tensor) -> Tensor:
    """Return those of the frames that show more than noise, unless they are too few to withhold."""
    parts = y[frames.to(y.device), ::4].clamp_(min=0)
    is_lit = parts.sign().mean((1, 2)) > 0.5
    parts -= parts.mean((1, 2), keepdim=True)
    likeness = (parts[..., 1:] * parts[..., :-1]).mean((1, 2)) / parts.square().mean((1, 2))
    telling = frames[(is_lit & (likeness > likeness.nan_to_num().max() / 3)).cpu()]
    return telling if len(telling) >= WITHHELD_ONE_IN else frames


def _mends(new: Fit, old: Fit) -> bool:
    """Return whether other readings are right. A power alone can make noise seem smaller."""
    is_sound = new.score is not None and new.score.explained > _FAR_OFF - 2 * new.score.error
    return is_sound and not new.is_misfit and predicts_better(new, old)


def _placement_finding(found: Placement, aperture: float) -> Finding:
    (a, b), (c, d) = found.matrix.tolist()
    scale, is_mirrored = abs(a * d - b * c) ** 0.5, a * d < b * c
    if found.zoom != 1:
        evidence = f"the pupil spans {found.zoom:.2f} times as much of a frame's spectrum as stated"
        if not math.isclose(scale, 1, rel_tol=ROUNDING):
            return Finding("optics", "doubt", evidence, "check the aperture")
        remedy = "the image's scale is off by as much: check the magnification and the pixel size"
        return Finding("optics", "doubt", evidence, remedy)
    evidence = (
        f"the LEDs are {'mirrored, ' * is_mirrored}turned by "
        f"{math.degrees(math.atan2(c, a)):.1f} degrees, at {1 / scale:.3f} times their height, "
        f"and shifted by {aperture * float(found.shift.norm()):.2g} in their sines"
    )
    return Finding("leds", "mended", evidence, "give the result's illumination next time")


def _seen(operator: Tilts) -> Tensor:
    """Return which parts of the image's spectrum each frame sees, on a coarse centred grid."""
    span = (torch.arange(_COVERAGE_SIDE, device="cpu") / _COVERAGE_SIDE - 0.5) * operator.upsample
    down, across = (
        ((span + tilt[:, None]) / radius).square().float()
        for tilt, radius in zip(operator.cycles.T, operator.radii, strict=True)
    )
    return cast(Tensor, down[:, :, None] + across[:, None] < 1)
