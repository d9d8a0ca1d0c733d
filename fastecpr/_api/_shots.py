"""Solve a measurement's shots, with what their files say and what only their raw values show."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastecpr._api._assembly import blank_estimates
from fastecpr._api._records import (
    BLANK,
    ERROR,
    blanks,
    diagnosis_as_arrays,
    padded,
    predicted,
    records_in,
)
from fastecpr._api._result import Result, from_arrays, to_arrays
from fastecpr._base._findings import Finding
from fastecpr._data._checks import has_center
from fastecpr._ec._readings import Swept
from fastecpr._files._corrections import Amplitudes, bright_zone, period
from fastecpr._files._facts import Facts
from fastecpr._files._frames import Shot
from fastecpr._files._measurement import Setup
from fastecpr._files._stored import Values
from fastecpr._files._writers import Record
from fastecpr._options._settings import Settings

# Two centres that are nearer than this, in pixels, are one.
_SAME_CENTER = 1.5
# Twice the SD of the root of a count.
_COUNTS_RESIDUAL = 1.0


_BEAM_MOVED = Finding(
    "beam-moved", "mended", "the beam is not where the file says", "see beam_center"
)


class Shots:
    """`solve` is a Solver's own, for amplitudes. `arguments` are the same for each of its calls."""

    def __init__(
        self, setup: Setup, solve: Callable[..., Result], settings: Settings, **arguments: Any
    ) -> None:
        self.setup = setup
        self._solve = solve
        # A file gives the beam's place on a frame, which does not place a volume.
        self._has_center = has_center(operator := setup.operator) and operator.axes == 2
        is_given = any(arguments.get(name) is not None for name in ("alpha", "noise_std"))
        noise = {} if is_given else {"alpha": setup.known.alpha, "noise_std": setup.known.noise_std}
        self._arguments = arguments | noise
        self._kind = np.complex64 if operator.domain == "complex" else np.float32
        self._estimates = blank_estimates(operator, settings)

    def _known(self, facts: Facts) -> dict[str, Any]:
        """A counting detector's gain gives the noise. One with a dark frame has other noise too."""
        corrections = self.setup.corrections
        known = self._arguments | {
            "center": self.setup.center or (facts.center if self._has_center else None)
        }
        is_given = known["alpha"] is not None or known["noise_std"] is not None
        has_dark = facts.dark is not None or corrections.dark is not None
        if (
            is_given
            or has_dark
            or not (facts.counts_per_photon and corrections.is_intensity(facts))
        ):
            return known
        return known | {"alpha": math.sqrt(facts.counts_per_photon)}

    def _at_best_center(self, given: Amplitudes, facts: Facts, **more: Any) -> Result:
        """A real object's pattern shows its centre better than a header does, as a rule."""
        operator, known = self.setup.operator, self._known(facts) | more
        known |= {
            "valid": given.valid,
            "detector": self.setup.detector.replace(saturation=given.ceilings),
        }
        beam, sides = facts.beam, operator.measurement_shape[-2:]
        inside = beam and all(-0.5 <= at < side for at, side in zip(beam, sides, strict=True))
        # A scan's probe takes up a wrong centre, and a second solve would cost much.
        is_open = self._has_center and not known["center"] and not isinstance(operator, Swept)
        if not (beam and inside and is_open):
            return self._finished(self._solve(given.y, **known), given)
        first, second = (beam, None) if operator.domain == "complex" else (None, beam)
        best = self._solve(given.y, **known | {"center": first})
        is_near = math.dist(best.beam_center, beam) < _SAME_CENTER
        if not best.converged and not (is_near and first is None):
            other = self._solve(given.y, **known | {"center": second})
            best = min(best, other, key=lambda result: (not result.converged, result.residual))
        is_moved = math.dist(best.beam_center, beam) >= _SAME_CENTER
        return self._finished(best, given._replace(notes=given.notes + [_BEAM_MOVED] * is_moved))

    def _finished(self, result: Result, given: Amplitudes) -> Result:
        is_blank = not (given.y > 0).any()
        return replace(
            result,
            image=result.image.astype(self._kind),
            converged=result.converged and not is_blank,
            diagnosis=(*given.notes, *result.diagnosis, *[BLANK] * is_blank),
        )

    def _wrap_zone(self, result: Result, shot: Shot, given: Amplitudes) -> Values | None:
        """Where wrapped counts may be why the fit is poor."""
        corrections = self.setup.corrections
        may_wrap = self._has_center and len(shot) == 1 and not self.setup.channels
        may_wrap &= corrections.is_intensity(shot[0].facts) and corrections.saturation is None
        # An estimate of the noise takes in the misfit, so it is held against that of counts.
        is_noisy = result.residual > _COUNTS_RESIDUAL
        return bright_zone(shot[0].values, given.valid) if may_wrap and is_noisy else None

    def solve(self, shot: Shot, **more: Any) -> Result:
        """Without wrapped counts, if the rest fits and calls for more than the type holds."""
        given, raw = self.setup.corrections(shot), shot[0]
        first = self._at_best_center(given, raw.facts, **more)
        if (zone := self._wrap_zone(first, shot, given)) is None:
            return first

        def without(left_out: Values) -> Result:
            words = f"{left_out.sum()} counts may have wrapped around their integer type"
            notes = [
                *given.notes,
                Finding("wrapped-counts", "mended", words + ", and are left out"),
            ]
            fewer = given._replace(valid=given.valid & ~left_out, notes=notes)
            return self._at_best_center(fewer, raw.facts, **more)

        try:
            outer = without(zone)
        except ValueError:  # Too little of the pattern is left.
            return first
        span = period(raw.values)
        stored = (raw.values.astype(np.int64) % span).astype(np.float32)
        most = self.setup.corrections.as_amplitudes(stored + span / 2, raw.facts)
        wrapped = zone & (predicted(self.setup.operator, outer.image, vars(outer)) > most)
        if not wrapped.any() or 2 * outer.residual > first.residual:
            return first
        second = without(wrapped)
        return second if second.residual < 1.5 * outer.residual else outer

    def _solve_together(self, shots: Mapping[int, Shot]) -> dict[int, Result]:
        """In one call, those that need nothing of their own."""
        usual = self._known(next(iter(shots.values()))[0].facts)
        alike = (n for n, shot in shots.items() if self._known(shot[0].facts) == usual)
        each = {n: self.setup.corrections(shots[n]) for n in alike}
        each = {n: given for n, given in each.items() if np.ndim(given.ceilings) == 0}
        stack = self._solve(
            np.stack([given.y for given in each.values()]),
            valid=np.stack([given.valid for given in each.values()]),
            detector=self.setup.detector.replace(saturation=np.inf),
            **usual,
        )
        solved = {}
        for record, (number, given) in zip(records_in(to_arrays(stack)), each.items(), strict=True):
            one = self._finished(from_arrays(record, stack._origin), given)
            is_final = one.converged and self.setup.operator.domain != "complex"
            is_final |= not shots[number][0].facts.beam
            if is_final and self._wrap_zone(one, shots[number], given) is None:
                solved[number] = one
        return solved

    def _record(self, result: Result) -> Record:
        """A stack keeps no starts, which would double its size."""
        record = to_arrays(replace(result, start=None))
        return record | {name: padded(record[name], x.shape) for name, x in self._estimates.items()}

    def _failure(self, error: BaseException) -> Record:
        """A zero image, which keeps the frame's place in the stack."""
        shape, channels = self.setup.operator.shape, self.setup.channels
        image = np.zeros((*shape, channels) if channels else shape, self._kind)
        images = {"image": image, "support": np.zeros(shape, bool), "failed": np.asarray(True)}
        images |= {"spread": image.real} if self._arguments.get("spread") else {}
        diagnosis = diagnosis_as_arrays((Finding(ERROR, "failure", str(error)),), ())
        return {**blanks(axes=len(shape)), **self._estimates, **images, **diagnosis}

    def attempt(self, shot: Shot | Exception, **more: Any) -> Record:
        """Bad data gives a failure, so that the other frames go on."""
        if isinstance(shot, Exception):
            return self._failure(shot)
        try:
            return self._record(self.solve(shot, **more))
        except (ValueError, TypeError) as error:
            return self._failure(error)

    def attempt_all(self, shots: Sequence[Shot | Exception]) -> list[Record]:
        """As `attempt` on each, but in one batch as far as they allow."""
        whole = {n: shot for n, shot in enumerate(shots) if not isinstance(shot, Exception)}
        solved: dict[int, Result] = {}
        if len(whole) > 1:
            # One bad frame refuses the batch, and then each is tried alone.
            with contextlib.suppress(ValueError, TypeError):
                solved = self._solve_together(whole)
        return [
            self._record(solved[n]) if n in solved else self.attempt(shot)
            for n, shot in enumerate(shots)
        ]
