"""A focal series as a candidate: the frame whose slow phase is a part of the operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import modulus
from fastecpr._base._findings import Finding
from fastecpr._course._fit import Fit
from fastecpr._data._frame import Frame
from fastecpr._experiments._holograms._levels import first_level, level_of, noise_of
from fastecpr._experiments._holograms._model import Holograms
from fastecpr._experiments._holograms._slow_phase import SLOW_TURN, Series, Values, resampled
from fastecpr._noise._estimation import pixel_noise
from fastecpr._physics._domain import from_planes, to_planes
from fastecpr._physics._optics import Optics

# The slow phase is looked for in frames of about the first side, and fitted in those of the second,
# unless it would then change by over this many radians from one pixel to the next.
_LOOKED_AT, _FITTED, _STEEPEST = 96, 256, 1.0
# Light that is refracted by a greater sine than this shows whether its propagation is paraxial.
_STEEP = 0.25
# It is taken to be so, unless the other model leaves less than this share of the misfit.
_CLEARLY = 0.7


class SlowPhase:
    """What a fit's holograms show of it. They are `exposed` alike, and their light is left."""

    def __init__(self, fit: Fit, exposed: Tensor) -> None:
        self._frame, self._y, self._level = fit.frame, exposed, level_of(fit.frame)
        factor = self._level.factor << max(
            int(math.log2(min(fit.frame.model.shape) / _LOOKED_AT)), 0
        )
        # The model's error counts as noise here, since a camera's own flaws change slowly too.
        noise_sd = fit.noise.variance**0.5 * self._level.factor / factor
        series = self._series(factor, self._level.found.optics, lambda _: noise_sd, None)
        linear, step = series.linear(), factor // self._level.factor
        field = from_planes(fit.frame.model.cropped(fit.image), "complex")[0, ::step, ::step]
        phase = (field * field.sum().conj()).angle().numpy(force=True)
        self.is_missed = series.differs(linear, phase)
        # The longest period of the phase that is held, if none is missed; in the stated pixels.
        self.reach = series.reach(linear, phase) * factor
        slopes = np.hypot(*np.gradient(series.slow_part(linear))) / factor
        self._slope = float(np.quantile(slopes, 0.99))

    @property
    def is_steep(self) -> bool:
        """Whether the light is refracted so much that paraxial propagation would differ."""
        return self._slope / (2 * math.pi) * self._level.found.optics.tilt > _STEEP

    def _series(
        self,
        factor: int,
        optics: Optics,
        noise_sd: Callable[[Tensor], float],
        shifts: Values | None,
        hidden: Tensor | None = None,
    ) -> Series:
        y = self._y.cpu()
        if factor > 1:
            shape, is_read = [-(-side // factor) for side in y.shape[1:]], y >= 0
            light = torch.where(is_read, y, y[is_read].mean()).square().numpy()
            share = functional.avg_pool2d(is_read.float(), factor, ceil_mode=True)
            y = torch.where(
                share > 0.5, torch.from_numpy(resampled(light, shape)).relu().sqrt(), -1
            )
        rms = float(y[y >= 0].square().mean().sqrt())
        given = y if hidden is None else y.masked_fill(hidden.view(y.shape), -rms)
        return Series(given.numpy() / rms, optics.binned(factor), noise_sd(y) / rms, shifts)

    def frame(
        self, is_paraxial: bool, withheld: Tensor, registers: bool, is_over: Callable[[], bool]
    ) -> Frame:
        """Return the frame that starts from the fitted field, and holds its slow phase."""
        found, first = self._level.found, self._level.factor
        optics, factor = replace(found.optics, paraxial=is_paraxial), first
        while min(found.shape) / factor > _FITTED and 2 * factor * self._slope < _STEEPEST:
            factor *= 2
        # Refraction moves the fringes too, so a shift of less than a pixel may be none.
        shifts = found.shifts.numpy() * (found.shifts.abs().amax(1, keepdim=True) > 1).numpy()
        hidden = withheld if factor == first else None
        series = self._series(
            factor, optics, pixel_noise, shifts / factor if registers else None, hidden
        )
        fitted = series.fitted(is_over)
        parts = np.stack([*fitted.in_pixels(), series.slow_part(fitted)])
        size, phase, slow = torch.from_numpy(resampled(parts, found.shape)).float()
        rest = torch.complex(size, phase - slow).exp()
        rms = self._y[self._y >= 0].square().mean().sqrt()
        found = found.for_optics(optics).shifted(torch.from_numpy(series.shifts * factor).double())
        found = found.with_slow_phase(slow.clone())
        known = {
            "absorbs": False,
            "slow": self,
            "reach": series.reach(fitted) * factor,
            "misfit": max(fitted.residual, series.noise_sd),
        }
        init = to_planes(rest.to(self._y.device)[None] * (rms * found.gain))
        frame = first_level(
            replace(self._frame, init=init, alone=True).with_parameters(**known), found, self._y
        )
        if frame.init is not None and frame.source.raw.noise is None:
            predicted = modulus(frame.model.predict(frame.model.cropped(frame.init)))
            frame = replace(frame, noise=noise_of(frame.y, predicted, frame.parameters.model_error))
        return frame


def holds_up(new: Fit, old: Fit) -> bool:
    """Return whether a slow phase is kept. It hardly shows in the readings that are withheld."""
    if old.frame.parameters.misfit < math.inf:
        return new.predicts and new.frame.parameters.misfit < _CLEARLY * old.frame.parameters.misfit
    if not (old.score and new.score):
        return new.predicts
    return new.score.beats(old.score) or (new.predicts and not old.score.beats(new.score))


def with_reach(fit: Fit, reach: float) -> Fit:
    """Return the fit with the longest period of its phase that the holograms hold.

    That is at least what the iteration on the field recovers.
    """
    found = level_of(fit.frame).found
    reach = max(reach, (math.pi / (found.optics.least_number * SLOW_TURN)) ** 0.5)
    size, unit = (max(found.pixel_size), "m") if found.pixel_size else (1, "pixels")
    evidence = (
        f"the holograms do not hold changes of the phase with a period of over {reach * size:.2g} "
        f"{unit}, so distrust those"
    )
    findings = [Finding("slow-phase", "found", evidence)] * math.isfinite(reach)
    if found.optics.paraxial > cast(Holograms, fit.frame.stated).optics.paraxial:
        evidence = (
            "the phase is steep, and is that of paraxial propagation, which holds if a "
            "microscope's camera was moved. If its sample was, the steepest slopes are less"
        )
        findings.append(Finding("paraxial", "found", evidence))
    return replace(fit, figures={**fit.figures, "phase_reach": reach * size}).with_findings(
        findings
    )
