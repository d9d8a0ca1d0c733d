"""Ptychography: one probe at many overlapping positions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import Array, to_real, to_tensor
from fastecpr._base._units import with_units
from fastecpr._data._parameters import checked_flat, checked_monitor
from fastecpr._experiments._scans._model import SAME, ScanMap, remapped
from fastecpr._physics._operator import as_operand, checked_lengths, checked_size
from fastecpr._physics._optics import check_metres, one_number, optics_of
from fastecpr._physics._propagators import transfer_functions

_MOST_PIXELS = 1 << 28
# A frame with this share of the usual light had no beam, as PyNX has it.
_LEAST_BEAM = 0.1


class Scope(NamedTuple):
    """The part of the course that one solve takes. Only those of a growing scan take less."""

    # Whether it tries other stages and a halo, and whether it tries drifts and refits.
    tries_geometry: bool = True
    tries_drifts: bool = True
    # For a solve that goes on from an image: that image's frames and residual, and the least share
    # of the sweeps.
    seen: int = 0
    residual: float = math.inf
    share: float = 1
    # The frames that no earlier solve has used, from which those to be withheld are therefore
    # chosen; and whether this solve must leave them so.
    reserve: Tensor | None = None
    keeps_reserve: bool = False
    # The uneven background that such a solve has found, in the units of y squared.
    halo: Tensor | None = None


class Ptychography(ScanMap):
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
        monitor: (N,): the light that fell during each frame, in any unit. Frames with under a
            tenth of the median are left out. `Result.flux` has it over its mean.
        calibrate: whether to look for a turned stage, a varying flux, bad frames and the like.
    """

    _retired = "frames_in_use", "background", "mean_pattern", "_frc"
    # These are the values of an operator that an earlier release pickled without them.
    calibrates = True
    stage: Tensor | None = None
    flat: Tensor | None = None
    monitor: Tensor | None = None
    grows = True
    _scope = Scope()

    @with_units()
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
        monitor: Array | None = None,
        calibrate: bool = True,
    ) -> None:
        self.stage = None if stage is None else _checked_stage(stage)
        self.flat = None if flat is None else checked_flat(flat, tuple(np.shape(flat)[-2:]))
        self.calibrates = bool(calibrate)
        self._positions = _checked_positions(positions)
        if monitor is not None:
            self.monitor = checked_monitor(monitor, len(self._positions), _LEAST_BEAM)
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
            check_metres(self.pixel_size, "the image's pixel_size", "pixel", refuses=False)
        self.has_center = self._optics is None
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
        self._cover(height, width)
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

    @property
    def light(self) -> tuple[float | None, float | None]:
        return (self._optics.wavelength if self._optics else None), None

    def sized_for(self, y_shape: Sequence[int]) -> Ptychography:
        if len(y_shape) < 3:
            raise ValueError(f"y has shape {tuple(y_shape)}, but a scan is (frames, rows, columns)")
        operator = self._with()
        operator._set_window(y_shape[-2], y_shape[-1])
        return operator

    def _moved_to(self, positions: Array, on_same_grid: bool = False) -> Ptychography:
        """Return the scan with other positions, over the image that they cover."""
        places = _checked_positions(positions)
        middle = (places.amin(0) + places.amax(0)) / 2
        middle = self._middle + (middle - self._middle).round() if on_same_grid else middle
        operator = self._with(_positions=places, _middle=middle)
        operator._set_window(*self.measurement_shape[1:])
        return operator

    def _on_detector(self, image: Tensor) -> tuple[ScanMap, Tensor]:
        """The scan and an image on the detector's axes."""
        if self.stage is None or torch.equal(self.stage, SAME):
            return self, image
        scan, back = self.restaged(self.stage), torch.linalg.inv(self.stage)
        return scan, torch.complex(
            *remapped(torch.stack([image.real, image.imag]), back, scan.shape)
        )

    def apply(self, image: Tensor) -> Tensor:
        return ScanMap.apply(*self._on_detector(image))

    def amplitudes(self, image: Tensor) -> Tensor:
        return ScanMap.amplitudes(*self._on_detector(as_operand(image, "image", self.shape)))

    def apply_adjoint(self, z: Tensor) -> Tensor:
        scan = self._on_detector(z.new_zeros(self.shape))[0]
        back = ScanMap.apply_adjoint(scan, z)
        if scan is self:
            return back
        blank = back.new_zeros(*back.shape[:-2], *self.shape)
        return cast(Tensor, torch.func.vjp(lambda x: self._on_detector(x)[1], blank)[1](back)[0])

    def _as_found(self, probe: Array, positions: Array, stage: Array) -> Ptychography:
        """Return the map that a result's fields describe."""
        given = {"probes": probe, "_positions": positions, "stage": stage}
        return self._with(**{name: torch.tensor(each) for name, each in given.items()})

    def __repr__(self) -> str:
        window = f" of {self.measurement_shape[1:]}" if self.is_sized else ""
        return f"Ptychography(<{len(self._positions)} frames{window}>)"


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
