"""Ptychography: one probe at many overlapping positions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import Array, power, to_real, to_tensor
from fastecpr._base._findings import Finding
from fastecpr._data._checks import Centred
from fastecpr._data._flat import checked_flat
from fastecpr._data._frame import Frame, Prepared
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Calibrating, Session
from fastecpr._driver._verdict import doubt_about_readings, failure, may_be_counts
from fastecpr._ec._readings import Readings
from fastecpr._ec._swept_readings import SweptModel
from fastecpr._experiments._scans import _calibration, _screening
from fastecpr._experiments._scans._fit import ScanFit
from fastecpr._experiments._scans._geometry import SAME, restaged, scan_of
from fastecpr._experiments._scans._model import FRAMES_AT_ONCE, LEVEL, ScanModel
from fastecpr._experiments._scans._readings import ScanReadings
from fastecpr._experiments._scans._restaging import remapped
from fastecpr._experiments._scans._ring_correlation import ring_correlation
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import from_planes
from fastecpr._physics._model import Estimating, Transform
from fastecpr._physics._operator import as_operand, checked_lengths, checked_size
from fastecpr._physics._optics import one_number, optics_of
from fastecpr._physics._propagators import transfer_functions
from fastecpr._physics._spectrum import SHELLS, Place, blur, convolve, opposite
from fastecpr.kernels._interface import State

_MOST_PIXELS = 1 << 28


class Ptychography(ScanModel, SweptModel, Centred, Prepared, Calibrating, Estimating):
    """A scan: frame n is |fft2(probe * the image's window at position n)|.

    y is (N, h, w). The image covers all the windows, and its middle is that of the positions'
    range. With several modes, their intensities add, and `forward` gives (modes, N, h, w).

    Args:
        positions: (N, 2): the rows and columns of the probe's middle, in the image's pixels.
            They may have fractions.
        probe: (h, w) or (modes, h, w), at any scale; a rough guess will do. By default it is
            found from the data.
        frame_shape: (h, w), if there is no probe. By default it is taken from y.
        modes: how many incoherent ones. By default the preset adds them while they help.
        refine_probe: whether to improve the probe. `Result.probe` has it.
        refine_positions: whether to correct errors of a few pixels. `Result.positions` has them.
        frc: whether to solve the odd and the even frames too, for `Result.frc` and `resolution`.
        pixel_size: in metres: the image's, or with a `distance` the detector's.
        distance: from the sample to a detector in the near field, to which each frame is then
            propagated as by `NearField`, within its own window.
        wavelength: for that.
        energy: a photon's, in electronvolts, in place of the wavelength.
        magnification: a cone beam's, as for `NearField`.
        fresnel_number: in place of those lengths.
        stage: (2, 2): the matrix that turns a step of the positions into one on the detector's
            axes, as `Result.stage` has it. By default it is found. The image is on the positions'
            axes.
        flat: (h, w): the amplitudes that the detector records under even light.
        calibrate: whether to look for a turned stage, a varying flux, bad frames and the like.
    """

    def __init__(
        self,
        positions: Array,
        probe: Array | None = None,
        *,
        frame_shape: Sequence[int] | None = None,
        modes: int | None = None,
        refine_probe: bool = True,
        refine_positions: bool = False,
        frc: bool = False,
        pixel_size: float | Sequence[float] | None = None,
        distance: float | None = None,
        wavelength: float | None = None,
        energy: float | None = None,
        magnification: float | None = None,
        fresnel_number: float | None = None,
        stage: Array | None = None,
        flat: Array | None = None,
        calibrate: bool = True,
    ) -> None:
        if stage is not None:
            self.stage = _checked_stage(stage)
        if flat is not None:
            self.flat = checked_flat(flat, tuple(np.shape(flat)[-2:]))
        if not calibrate:
            self.calibrates = False
        self._positions = _checked_positions(positions)
        self._middle = (self._positions.amin(0) + self._positions.amax(0)) / 2
        self.probes = None if probe is None else _checked_probe(probe)
        if modes is not None and not (isinstance(modes, Integral) and modes > 0):
            raise ValueError(f"modes must be a positive integer, not {modes!r}")
        given = 1 if self.probes is None else len(self.probes)
        if not refine_probe and (probe is None or (modes or given) != given):
            raise ValueError("with refine_probe=False, give the probe with all of its modes")
        if modes is not None and modes < given:
            raise ValueError(f"the probe has {given} modes; give only the first {modes}")
        self.modes = modes
        self.refines_probe = bool(refine_probe)
        self.refines_positions = bool(refine_positions)
        self._wants_halves = bool(frc)
        self._optics = None
        if any(
            x is not None for x in (distance, wavelength, energy, magnification, fresnel_number)
        ):
            planes = [
                None if value is None else one_number(value, name)
                for name, value in (("distance", distance), ("fresnel_number", fresnel_number))
            ]
            self._optics = optics_of(
                wavelength, energy, pixel_size, planes[0], magnification, planes[1]
            )
            self.pixel_size = self._optics.pixel_size
        elif pixel_size is not None:
            self.pixel_size = checked_lengths(pixel_size, "pixel_size")
        self.has_center = self._optics is None
        self.frames_in_use = torch.arange(len(self._positions), device="cpu")
        self.background = None
        self.mean_pattern = torch.zeros(0, device="cpu")
        self._frc = [math.nan] * SHELLS
        self.is_sized = False
        if frame_shape is not None:
            frame_shape = checked_size(frame_shape, "frame_shape")
        if self.probes is not None and frame_shape not in (None, self.probes.shape[1:]):
            raise ValueError(
                f"the probe is {tuple(self.probes.shape[1:])}, and a frame {frame_shape}"
            )
        if (window := frame_shape if self.probes is None else self.probes.shape[1:]) is not None:
            self._set_window(window[0], window[1])

    def _set_window(self, height: int, width: int) -> None:
        super()._set_window(height, width)
        if math.prod(self.shape) > min(_MOST_PIXELS, 16 * math.prod(self.measurement_shape)):
            spans = (self._positions.amax(0) - self._positions.amin(0)).tolist()
            raise ValueError(
                f"the positions span {spans[0]:.4g} x {spans[1]:.4g} pixels, so windows of "
                f"{height} x {width} cannot overlap; check their unit, and the geometry"
            )
        if self.flat is not None:
            checked_flat(self.flat, (height, width))
        self.transfer = None
        if self._optics is not None:
            self._optics.check_sampling((height, width))
            self.transfer = transfer_functions(self._optics, (height, width), exact=True)
        self.is_sized = True

    def sized_for(self, y_shape: Sequence[int]) -> Ptychography:
        if len(y_shape) < 3:
            raise ValueError(f"y has shape {tuple(y_shape)}, but a scan is (frames, rows, columns)")
        operator = self._with()
        operator._set_window(y_shape[-2], y_shape[-1])
        return operator

    def _on_detector(self, image: Tensor) -> tuple[ScanModel, Tensor]:
        """The scan and an image on the detector's axes."""
        if self.stage is None or self.found_stage is not None or torch.equal(self.stage, SAME):
            return self, image
        scan, back = self.restaged(self.stage), torch.linalg.inv(self.stage)
        return scan, torch.complex(
            *remapped(torch.stack([image.real, image.imag]), back, scan.shape)
        )

    def apply(self, image: Tensor) -> Tensor:
        return ScanModel.apply(*self._on_detector(image))

    def amplitudes(self, image: Tensor) -> Tensor:
        return ScanModel.amplitudes(*self._on_detector(as_operand(image, "image", self.shape)))

    def apply_adjoint(self, z: Tensor) -> Tensor:
        scan = self._on_detector(z.new_zeros(self.shape))[0]
        back = ScanModel.apply_adjoint(scan, z)
        if scan is self:
            return back
        blank = back.new_zeros(*back.shape[:-2], *self.shape)
        return cast(Tensor, torch.func.vjp(lambda x: self._on_detector(x)[1], blank)[1](back)[0])

    def __repr__(self) -> str:
        window = f" of {self.measurement_shape[1:]}" if self.is_sized else ""
        return f"Ptychography(<{len(self._positions)} frames{window}>)"

    def readings(
        self, frame: Frame, transform: Transform, state: State, settings: Settings, threads: int
    ) -> Readings:
        known = frame.noise.variance if frame.noise else math.inf
        fit = ScanFit(self, frame.y[0], known, transform.kernels, settings.scan, threads)
        return ScanReadings(frame, fit, transform, state)

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        return settings.stages.ptychography

    def find_losses(self, y: Tensor, valid: Tensor | None) -> Iterator[tuple[Tensor, Finding]]:
        if self.calibrates:
            yield from _screening.find_losses(
                y[0], None if valid is None else valid[0], self._positions
            )

    def find_faults(self, y: Tensor, valid: Tensor | None) -> Tensor | None:
        faults = _screening.find_faults(y[0], self.has_center)
        return None if faults is None else faults[None]

    def find_center(self, y: Tensor) -> Place:
        """Where the mean pattern lies: as the probe's does, or else about its own middle."""
        pattern = _screening.mean_pattern(y[0])[0].sqrt()[None]
        height, width = y.shape[-2:]
        if self.probes is None:
            twice = divmod(int(convolve(pattern, pattern).argmax()), width)
            places = [
                (twice[0] // 2 + a, twice[1] // 2 + b)
                for a in (0, height // 2)
                for b in (0, width // 2)
            ]
            near = _blurred(pattern[0])
            row, column = max(places, key=lambda place: float(near[place]))
        else:
            expected = power(torch.fft.fft2(self.probes)).sum(0, keepdim=True).sqrt().to(pattern)
            row, column = divmod(int(convolve(pattern, opposite(expected)).argmax()), width)
        # The probe takes up a small tilt, so the two usual layouts are not disturbed for one.
        for usual in ((0, 0), (height // 2, width // 2)):
            pairs = zip((row, column), usual, (height, width), strict=True)
            if all(min((a - b) % n, (b - a) % n) <= 2 for a, b, n in pairs):
                return usual
        return row, column

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        count = sum(int((chunk >= 0).count_nonzero()) for chunk in y[0].split(FRAMES_AT_ONCE))
        return count, y.numel() // 10

    def prepare(self, frame: Frame) -> Frame:
        frame = _calibration.prepared(frame, self)
        if self.stage is None:
            return frame
        frame = restaged(frame, self.stage)
        init = frame.init
        if init is not None:
            init = remapped(init, torch.linalg.inv(self.stage), frame.model.shape)
        return replace(frame, init=init)

    def before_solve(self, frame: Frame, session: Session) -> Frame:
        return _calibration.with_geometry(frame, session)

    def _verdict(self, outcome: Outcome) -> Iterator[Finding]:
        found = outcome.score
        if may_be_counts(outcome.frame) and (doubt := doubt_about_readings(outcome.frame)):
            yield Finding("intensities", "doubt", doubt)
        # With fitted noise, a weak object under a wrong model would pass for an empty field.
        if not (found.predicts if found and outcome.noise_is_fitted else outcome.predicts):
            near = "; in the near field, give the distance and any cone beam's focus"
            remedy = "check the positions' order and unit" + near * self.has_center
            yield failure(outcome, remedy)

    def after_solve(self, outcome: Outcome, session: Session) -> Outcome:
        outcome = _calibration.settled(session.first, outcome, session)
        outcome = outcome.with_findings(_calibration.findings(self, scan_of(outcome.frame)))
        if not (outcome.diverged or session.tally.stopped):
            outcome = outcome.with_findings(self._verdict(outcome))
        if not self._wants_halves or session.tally.stopped:
            return outcome
        found, images = cast(Ptychography, outcome.frame.model), []
        for first in (0, 1):
            half = found.using(found.frames_in_use[first::2])
            half = half._with(refines_positions=False, calibrates=False, learnt=frozenset())
            solved = session.solve(
                replace(outcome.frame, fitted=half, init=None), reseed=first, checks=False
            )
            images.append(from_planes(solved.image, self.domain)[0])
        curve, pixels = ring_correlation(images, outcome.support)
        frame = replace(outcome.frame, fitted=found._with(_frc=curve))
        figures = {**outcome.figures, "resolution": pixels * max(self.pixel_size or (1,))}
        return replace(outcome, frame=frame, figures=figures)

    def estimates(self, scale: float = 0) -> Mapping[str, Any]:
        probes, stage = self.probes, SAME if self.found_stage is None else self.found_stage
        if probes is None:
            probes = torch.zeros(1, *self.measurement_shape[1:], device="cpu")
        return {
            "probe": (probes.to(torch.complex64) * (LEVEL * scale)).numpy(),
            "positions": (self._positions @ torch.linalg.inv(stage).T).numpy(),
            "stage": stage.numpy().copy(),
            "flux": np.ones(len(self._positions))
            if self.flux is None
            else self.flux.numpy().copy(),
        } | ({"frc": np.array(self._frc)} if self._wants_halves else {})

    def blank_estimates(self, settings: Settings) -> Mapping[str, Any]:
        modes, *window = (estimates := self.estimates())["probe"].shape
        most = self.modes or max(modes, settings.scan.max_modes * self.refines_probe)
        return {**estimates, "probe": np.zeros((most, *window), np.complex64)}

    def with_estimates(self, estimates: Mapping[str, Any]) -> Ptychography:
        probes, positions = (torch.tensor(estimates[name]) for name in ("probe", "positions"))
        stage = torch.tensor(estimates.get("stage", SAME.numpy()))
        return self._with(probes=probes, _positions=positions, stage=stage)

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        modes = len(estimates["probe"])
        return f"{modes} probe mode" + "s" * (modes > 1)


def _blurred(pattern: Tensor, sd: float | None = None) -> Tensor:
    return blur(pattern, sd or min(pattern.shape) / 8)


def _checked_positions(positions: Array) -> Tensor:
    places = to_real(positions, "positions").to("cpu", torch.float64, copy=True)
    if places.ndim != 2 or places.shape[1] != 2 or len(places) < 2:
        raise ValueError(
            f"positions must be (N, 2), a row and a column for each of two frames or more, not "
            f"{tuple(places.shape)}"
        )
    if not places.isfinite().all():
        raise ValueError("positions hold NaN or infinity; leave those frames out")
    if (span := float((places.amax(0) - places.amin(0)).max())) < 1:
        raise ValueError(
            f"the positions span only {span:.3g} pixels; give them in the image's pixels, not in "
            "metres"
        )
    return places


def _checked_stage(stage: Array) -> Tensor:
    matrix = to_real(stage, "stage").to("cpu", torch.float64, copy=True)
    if matrix.numel() != 4 or not 0.01 < abs(torch.linalg.det(matrix.view(2, 2))) < 100:
        raise ValueError(
            f"stage must be a 2 x 2 matrix that is near a turn or a mirror, not {stage!r}"
        )
    return matrix.view(2, 2)


def _checked_probe(probe: Array) -> Tensor:
    probes = to_tensor(probe, "probe").to("cpu", torch.complex128, copy=True).contiguous()
    if probes.ndim not in (2, 3) or probes.numel() == 0:
        raise ValueError(f"probe must be (h, w) or (modes, h, w), not {tuple(probes.shape)}")
    if not probes.isfinite().all() or not probes.any():
        raise ValueError(
            "probe is all zero, or holds NaN or infinity; leave it out to have it found"
        )
    return probes.view(-1, *probes.shape[-2:])
