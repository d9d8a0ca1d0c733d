"""One raw frame to one record. A job pickles, so any process can do any frame."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from fastecpr._api._result import FIGURES, Callback
from fastecpr._api._solver import Solver
from fastecpr._base._arrays import to_real
from fastecpr._base._kept import kept
from fastecpr._cli._frames import RawFrame
from fastecpr._data import _center
from fastecpr._data._gaps import find_gaps, type_ceiling
from fastecpr._files._stored import Values
from fastecpr._files._writers import Record
from fastecpr._options._detector import Detector
from fastecpr._physics._domain import NOT_REAL, TRY_COMPLEX
from fastecpr._physics._interface import Operator


def blank_figures() -> dict[str, Values]:
    """Those of a frame that has no image."""
    return {name: np.asarray(blank, kind) for name, (kind, blank) in FIGURES.items()}


@dataclass(frozen=True, kw_only=True)
class Job:
    """What is the same for every frame. Frames have colour last."""

    operator: Operator
    channels: int | None
    solver_arguments: Mapping[str, Any]
    call_arguments: Mapping[str, Any]
    valid: Values | None
    dark: Values | None
    intensity: bool | None
    saturation: float | None
    # All but its saturation, which is in the units of the file.
    detector: Detector
    center: _center.Center
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def solver(self) -> Solver:
        """Built once in each process."""
        axis = -1 if self.channels else None
        build = functools.partial(Solver, self.operator, channel_axis=axis, **self.solver_arguments)
        return kept(self.key, build)

    def _fit(self, array: Values, frame: Values, name: str) -> Values:
        """A detector's map, for every pattern and channel of a frame."""
        shape = self.operator.measurement_shape
        if array.shape not in (frame.shape, shape, shape[-2:]):
            raise ValueError(
                f"{name} has shape {array.shape}; give it the detector's, {shape[-2:]}"
            )
        return array[..., None] if self.channels and array.shape != frame.shape else array

    def _amplitudes(self, raw: RawFrame) -> tuple[Values, Values, Values | float, int]:
        """The readings, which are good, their ceilings, and the bad ones that no mask marked."""
        readings = to_real(raw.values, "y").numpy()
        valid = np.ones(raw.values.shape, bool)
        for mask in (raw.valid, self.valid):
            if mask is not None:
                valid &= self._fit(mask, readings, "the mask")
        marked = int(valid.sum())
        # Gaps are known by their exact values, so they are found before any arithmetic.
        known = torch.from_numpy(np.where(valid, readings, 0))
        found = find_gaps(known, type_ceiling(raw.values), seeks_plateau=self.saturation is None)
        gaps = np.zeros_like(valid) if found is None else found.numpy()
        if self.saturation is not None:
            gaps = gaps | (valid & (readings >= self.saturation))
        # The solver tells saturated pixels from faulty ones, and takes those as lower bounds.
        at_ceiling = gaps & (readings > 0) & np.isfinite(readings) & (self.channels is None)
        valid &= at_ceiling | ~gaps
        if self.dark is not None:
            dark = self._fit(self.dark, readings, "the dark frame")
            readings = readings - dark
            valid &= np.isfinite(dark)
        readings = np.where(valid, readings, 0)
        if raw.intensity if self.intensity is None else self.intensity:
            # The sign is kept, so that data that is largely negative is still refused.
            readings = np.sign(readings) * np.sqrt(np.abs(readings))
        # Nudged, so that the solver does not take a reading that has become -1 or -2 for a gap.
        readings = np.where(readings < 0, readings * 1.0001, readings)
        at_ceiling &= readings > 0
        ceilings = np.where(at_ceiling, readings, np.inf) if at_ceiling.any() else np.inf
        return readings, valid, ceilings, marked - int((valid & ~at_ceiling).sum())

    def solve(self, raw: RawFrame, callback: Callback | None = None) -> tuple[Record, Values]:
        """The frame's image and figures, with what is suspect in `notes`; and its amplitudes.

        Those are NaN where they were not valid.
        """
        y, valid, ceilings, unmarked = self._amplitudes(raw)
        result, notes = self.solver()._solve(
            y,
            valid=valid,
            center=self.center or raw.center,
            callback=callback,
            detector=self.detector.replace(saturation=ceilings),
            **self.call_arguments,
        )
        if unmarked:
            notes.insert(0, f"{unmarked} dead or saturated pixels are treated as missing")
        if result.diverged:
            notes.append(
                "the iteration diverged, so the image is only its start; check the operator"
            )
        elif not result.converged and not (result.failed and self.operator.finds_support):
            notes.append(
                "the fit stayed above the noise floor: the operator, support or noise level may be "
                "wrong" + f", or {NOT_REAL}; {TRY_COMPLEX}" * (self.operator.domain != "complex")
            )
        elif result.converged and result.stalled:
            notes.append("part of the pattern fits badly, so look for stripes; try another --seed")
        figures = {name: getattr(result, name) for name in (*FIGURES, "support")}
        record = figures | {"image": result.image.astype(self._kind), "error": ""}
        record["notes"] = "\n".join(notes)
        return {name: np.asarray(value) for name, value in record.items()}, np.where(
            valid, y, np.nan
        )

    @property
    def _kind(self) -> Any:
        return np.complex64 if self.operator.domain == "complex" else np.float32

    def failure(self, error: BaseException) -> Record:
        """A zero image, which keeps the frame's place in the stack."""
        shape = self.operator.shape
        image = np.zeros((*shape, self.channels) if self.channels else shape, self._kind)
        record = blank_figures() | {"support": np.zeros(shape, bool), "image": image, "notes": ""}
        record |= {"error": str(error), "failed": True}
        return {name: np.asarray(value) for name, value in record.items()}

    def attempt(self, raw: RawFrame | Exception) -> Record:
        """As `solve`, but bad data gives a failure, so that the other frames go on."""
        if isinstance(raw, Exception):
            return self.failure(raw)
        self.solver()
        try:
            return self.solve(raw)[0]
        except (ValueError, TypeError) as error:
            return self.failure(error)
