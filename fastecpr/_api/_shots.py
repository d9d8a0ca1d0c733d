"""Solve a measurement's shots, with what their files say and what only their raw values show."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from fastecpr._api._records import failed_record, padded, records_in
from fastecpr._api._result import Result, from_arrays, to_arrays
from fastecpr._base._errors import FrameError
from fastecpr._base._findings import Finding
from fastecpr._course._course import Candidate, Course, Experiment
from fastecpr._course._fit import Fit
from fastecpr._data._frame import Frame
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
        self,
        setup: Setup,
        solve: Callable[..., Result],
        experiment: Experiment,
        settings: Settings,
        **arguments: Any,
    ) -> None:
        self.setup = setup
        self._solve = solve
        # A file gives the beam's place on a frame, which does not place a volume.
        self._has_center = (operator := setup.operator).has_center and operator.axes == 2
        is_given = any(arguments.get(name) is not None for name in ("alpha", "noise_std"))
        noise = {} if is_given else {"alpha": setup.known.alpha, "noise_std": setup.known.noise_std}
        self._arguments = arguments | noise
        self._kind = np.complex64 if operator.domain == "complex" else np.float32
        self._experiment, self._settings = experiment, settings
        self._estimates = experiment.blank_estimates(settings)

    def _beam(self, facts: Facts) -> tuple[float, ...] | None:
        """Return the header's place of the beam, if that is open to doubt."""
        operator = self.setup.operator
        # A scan's probe takes up a wrong centre, and a second solve would cost much.
        if (
            not (facts.beam and self._has_center)
            or operator.is_swept
            or self.setup.center
            or facts.center
        ):
            return None
        sides = zip(facts.beam, operator.pattern_shape, strict=True)
        return facts.beam if all(-0.5 <= at < side for at, side in sides) else None

    def _known(self, facts: Facts) -> dict[str, Any]:
        """A counting detector's gain gives the noise. One with a dark frame has other noise too."""
        corrections = self.setup.corrections
        center = self.setup.center or (facts.center if self._has_center else None)
        # A real object's pattern shows its centre better than a header does, as a rule.
        is_complex = self.setup.operator.domain == "complex"
        known = self._arguments | {"center": center or (self._beam(facts) if is_complex else None)}
        is_given = known["alpha"] is not None or known["noise_std"] is not None
        has_dark = facts.dark is not None or corrections.dark is not None
        if (
            is_given
            or has_dark
            or not (facts.counts_per_photon and corrections.is_intensity(facts))
        ):
            return known
        return known | {"alpha": math.sqrt(facts.counts_per_photon)}

    def _candidates(
        self, shot: Shot, given: Amplitudes, fit: Fit, course: Course
    ) -> Iterator[Candidate]:
        """Propose the beam's other place, by the header or the pattern, and wrapped counts."""
        source, raw, corrections = fit.frame.source, shot[0], self.setup.corrections
        if (beam := self._beam(raw.facts)) and not fit.converged:
            if self.setup.operator.domain == "complex":
                yield Candidate("beam", lambda: course.anew(center=None))
            elif math.dist(np.add(source.center, source.offset), beam) >= _SAME_CENTER:
                yield Candidate("beam", lambda: course.anew(center=beam))
        may_wrap = self._has_center and given.y.shape == raw.values.shape
        may_wrap &= not self.setup.channels
        may_wrap &= corrections.is_intensity(raw.facts) and corrections.saturation is None
        is_left_out = any(note.code == "wrapped-counts" for note in source.notes)
        # An estimate of the noise takes in the misfit, so it is held against that of counts.
        is_open = may_wrap and (is_left_out or fit.residual * source.scale > _COUNTS_RESIDUAL)
        if not is_open or (zone := bright_zone(raw.values, given.valid)) is None:
            return

        def without(left_out: Values) -> Frame | None:
            valid = torch.from_numpy(given.valid & ~left_out)[None]
            words = f"{left_out.sum()} counts may have wrapped around their integer type"
            # Too little of the pattern may be left.
            with contextlib.suppress(FrameError):
                frame = course.anew(valid=valid, center=source.raw.center)
                return frame.noting(
                    Finding("wrapped-counts", "mended", words + ", and are left out")
                )
            return None

        def wrapped(outer: Fit) -> Values:
            """Return where a fit to the outer readings calls for more than the type holds."""
            span, found = period(raw.values), outer.frame.source
            stored = (raw.values.astype(np.int64) % span).astype(np.float32)
            most = corrections.as_amplitudes(stored + span / 2, raw.facts)
            light = outer.frame.predicted(outer.image)[0].roll(found.center, (-2, -1))
            return np.asarray(zone & (found.scale * light.sqrt().numpy(force=True) > most))

        def fits_far_better(new: Fit, old: Fit) -> bool:
            return 2 * new.residual < old.residual and bool(wrapped(new).any())

        yield Candidate("zone", lambda: without(zone), fits_far_better)
        if is_left_out:
            yield Candidate(
                "wrapped",
                lambda: without(wrapped(fit)),
                lambda new, old: new.residual < 1.5 * old.residual,
            )

    def _finished(self, result: Result, shot: Shot, given: Amplitudes) -> Result:
        beam = self._beam(shot[0].facts)
        is_moved = bool(
            beam and result.denoiser_calls and math.dist(result.beam_center, beam) >= _SAME_CENTER
        )
        diagnosis = *given.notes, *[_BEAM_MOVED] * is_moved, *result.diagnosis
        return replace(
            result, image=result.image.astype(self._kind, copy=False), diagnosis=diagnosis
        )

    def solve(self, shot: Shot, given: Amplitudes | None = None, **more: Any) -> Result:
        """Solve a shot. If its amplitudes are `given`, only its first frame is needed."""
        began, given = time.perf_counter(), given or self.setup.corrections(shot)
        result = self._solve(
            given.y,
            valid=None if given.valid.all() else given.valid,
            detector=self.setup.detector.replace(saturation=given.ceilings),
            began=began,
            from_files=[functools.partial(self._candidates, shot, given)],
            **self._known(shot[0].facts) | more,
        )
        return self._finished(result, shot, given)

    def _solve_together(self, shots: Mapping[int, Shot]) -> dict[int, Result]:
        """Solve in one call those that need no argument of their own."""
        began, usual = time.perf_counter(), self._known(next(iter(shots.values()))[0].facts)
        alike = (n for n, shot in shots.items() if self._known(shot[0].facts) == usual)
        each = {n: self.setup.corrections(shots[n]) for n in alike}
        each = {n: given for n, given in each.items() if np.ndim(given.ceilings) == 0}
        stack = self._solve(
            np.stack([given.y for given in each.values()]),
            valid=np.stack([given.valid for given in each.values()]),
            detector=self.setup.detector.replace(saturation=np.inf),
            began=began,
            from_files=[functools.partial(self._candidates, shots[n], each[n]) for n in each],
            **usual | {"timeout": usual.get("timeout") and len(each) * usual["timeout"]},
        )
        results = (from_arrays(record, stack._origin) for record in records_in(to_arrays(stack)))
        return {
            n: self._finished(one, shots[n], each[n]) for n, one in zip(each, results, strict=True)
        }

    def record(self, result: Result) -> Record:
        """A stack keeps no starts, which would double its size."""
        record = to_arrays(replace(result, start=None))
        names = self._estimates.keys() & record.keys()
        shapes = {name: max(self._estimates[name].shape, record[name].shape) for name in names}
        return record | {name: padded(record[name], shape) for name, shape in shapes.items()}

    def failure(self, error: BaseException) -> Record:
        spread = bool(self._arguments.get("spread"))
        return failed_record(self._experiment, self._settings, error, self.setup.channels, spread)

    def attempt(self, shot: Shot | Exception, **more: Any) -> Record:
        """Bad data gives a failure, so that the other frames go on."""
        if isinstance(shot, Exception):
            return self.failure(shot)
        try:
            return self.record(self.solve(shot, **more))
        except (ValueError, TypeError) as error:
            return self.failure(error)

    def attempt_all(self, shots: Sequence[Shot | Exception]) -> list[Record]:
        """As `attempt` on each, but in one batch as far as they allow."""
        whole = {n: shot for n, shot in enumerate(shots) if not isinstance(shot, Exception)}
        solved: dict[int, Result] = {}
        if len(whole) > 1:
            # One bad frame refuses the batch, and then each is tried alone.
            with contextlib.suppress(ValueError, TypeError):
                solved = self._solve_together(whole)
        return [
            self.record(solved[n]) if n in solved else self.attempt(shot)
            for n, shot in enumerate(shots)
        ]
