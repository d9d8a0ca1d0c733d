"""How a scan is screened, and which other models of it are proposed."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import power, some_frames
from fastecpr._base._findings import Finding
from fastecpr._course._course import Candidate, Course, Experiment
from fastecpr._course._fit import Fit, doubt_about_readings, predicts_better
from fastecpr._data._cleaning import Learnt
from fastecpr._data._frame import Frame
from fastecpr._data._parameters import flattened, flux_finding, without_beam
from fastecpr._data._readout import may_be_counts
from fastecpr._driver._engine import Engine
from fastecpr._ec._readings import Readings
from fastecpr._ec._sweep_fit import FRAMES_AT_ONCE, SAMPLED_FRAMES
from fastecpr._experiments._scans import _geometry, _screening
from fastecpr._experiments._scans._fit import ScanFit
from fastecpr._experiments._scans._geometry import Trials
from fastecpr._experiments._scans._growth import GrowingScan
from fastecpr._experiments._scans._model import LEVEL, SAME, remapped
from fastecpr._experiments._scans._operator import Ptychography
from fastecpr._experiments._scans._parallax import Parallax
from fastecpr._experiments._scans._parameters import LEAST_FRAMES, ScanParameters, restaged, scan_of
from fastecpr._experiments._scans._probe import has_other_defocus, is_in_corners
from fastecpr._noise._estimation import from_counts
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Restart, Stage
from fastecpr._physics._domain import from_planes
from fastecpr._physics._resolution import Correlation, of_images
from fastecpr._physics._spectrum import Place, blur, convolve, opposite
from fastecpr.kernels.layout import TINY

# Counts are not Poisson's if their variance is this multiple of that.
_OVERDISPERSED = 1.25
# Other stages are tried if this share of the withheld frames' signal is left unexplained, and that
# is not lost in the score's own error. Under the second share, the parallax is doubted too.
_DOUBT, _LOST = 0.015, 0.7
_VAGUE = 0.05
# The drifts that take longer to learn than the image does. Any drift, and a probe, get up to so
# many more solves, while each leaves less than this share of the residual.
_SLOW, _MOST_ROUNDS, _STILL_FALLING = frozenset({"positions", "probe"}), 4, 0.995
# New frames leave most of a growing scan's misfit, so their first step needs more room than usual.
_REHEAT = Restart(noise_to_residual=0.25)
# They get all of the preset's sweeps if they differ from each other by this multiple of the misfit.
_FULL_SIGNAL = 8
_LEARNT = {
    "positions": Finding("positions", "found", "the positions are off, and were refined"),
    "probe": Finding("probe-change", "found", "the probe changes in the course of the scan"),
    "background": Finding("background", "found", "the background is uneven, and was fitted"),
}
_OTHER_SIGN = Finding(
    "probe-guess",
    "mended",
    "the probe's defocus has the other sign than the guess's",
    "--defocus is positive for a sample behind the focus, unlike abTEM's and py4DSTEM's",
)


class Scans(Experiment):
    operator: Ptychography
    takes_user_parts = False
    # A search over the stage takes some twenty trials, and a small scan's are nearly whole solves.
    most_solves = 24

    def __init__(self, operator: Ptychography) -> None:
        super().__init__(operator)
        near = "; in the near field, give the distance and any cone beam's focus"
        self.remedy = "check the positions' order and unit" + near * operator.has_center
        self._scope = operator._scope

    def growth(self, basis: Any) -> GrowingScan:
        return GrowingScan(self.operator, basis)

    def learnt(self, frame: Frame) -> Learnt | None:
        """Return any halo, for the next solve of a growing scan."""
        if "background" not in scan_of(frame).learnt or frame.source.background is None:
            return None
        return Learnt(
            parameters=frame.source.background[0, 0].double().cpu() * frame.source.scale**2
        )

    def find_losses(self, y: Tensor, valid: Tensor | None) -> Iterator[tuple[Tensor, Finding]]:
        yield from without_beam(self.operator.monitor, y)
        if self.operator.calibrates:
            marked = None if valid is None else valid[0]
            yield from _screening.find_losses(y[0], marked, self.operator.positions)

    def find_faults(self, y: Tensor, valid: Tensor | None) -> Tensor | None:
        faults = _screening.find_faults(y[0], self.operator.has_center)
        return None if faults is None else faults[None]

    def find_center(self, y: Tensor) -> Place:
        """Where the mean pattern lies: as the probe's does, or else about its own middle."""
        pattern = _screening.mean_pattern(y[0])[0].sqrt()[None]
        height, width = y.shape[-2:]
        if self.operator.probes is None:
            twice = divmod(int(convolve(pattern, pattern).argmax()), width)
            places = [
                (twice[0] // 2 + a, twice[1] // 2 + b)
                for a in (0, height // 2)
                for b in (0, width // 2)
            ]
            near = blur(pattern[0], min(height, width) / 8)
            row, column = max(places, key=lambda place: float(near[place]))
        else:
            expected = (
                power(torch.fft.fft2(self.operator.probes)).sum(0, keepdim=True).sqrt().to(pattern)
            )
            row, column = divmod(int(convolve(pattern, opposite(expected)).argmax()), width)
        # The probe takes up a small tilt, so the two usual layouts are not disturbed for one.
        for usual in ((0, 0), (height // 2, width // 2)):
            pairs = zip((row, column), usual, (height, width), strict=True)
            if all(min((a - b) % n, (b - a) % n) <= 2 for a, b, n in pairs):
                return usual
        return row, column

    def independent_counts(self, y: Tensor, has_gaps: bool) -> tuple[int, int]:
        counts = (int((chunk >= 0).count_nonzero()) for chunk in y[0].split(FRAMES_AT_ONCE))
        return sum(counts) if has_gaps else y.numel(), y.numel() // 10

    def _with_flaws(self, frame: Frame) -> Frame:
        """Return the frame with what the readings show of an offset, their noise and any drift."""
        y, source, operator = frame.y[0], frame.source, self.operator
        looks, frames = operator.calibrates and operator.has_center, scan_of(frame).frames
        if looks and scan_of(frame).background is None and (offset := _screening.find_offset(y)):
            _screening.subtract(y, offset)
            evidence = f"an offset of {offset * source.scale**2:.4g} in every reading is subtracted"
            frame = frame.noting(Finding("offset", "mended", evidence, "--dark gives it exactly"))
        if frame.noise is None and (noise := from_counts(y[int(frames[len(frames) // 2])])):
            excess, coherence = _screening.dispersion(y, 4 * noise.variance)
            if excess >= _OVERDISPERSED:
                evidence = (
                    f"the counts vary {excess:.2g} times as much as Poisson's, as if one particle "
                    "made several"
                )
                frame = frame.noting(Finding("not-poisson", "found", evidence))
                frame = frame.with_parameters(excess=excess, coherence=coherence)
            frame = replace(
                frame, noise=noise._replace(variance=noise.variance * scan_of(frame).excess)
            )
        if operator.flat is not None:
            for chunk in _screening.chunks(y):
                chunk.copy_(
                    flattened(chunk, operator.flat.roll([-at for at in source.center], (0, 1)))
                )
        if looks and (tilts := _screening.find_tilts(y, operator.positions)) is not None:
            evidence = (
                f"the pattern drifts by up to {float(tilts.norm(dim=1).max()):.2g} pixels as the "
                "scan moves. That is taken to be the instrument's, so the phase lacks any such bowl"
            )
            frame = frame.with_parameters(tilts=tilts).noting(
                Finding("pattern-drift", "mended", evidence)
            )
        if looks and operator.probes is not None and is_in_corners(operator.probes):
            evidence = "the probe was given with its middle in the corners, and is centred"
            frame = frame.with_parameters(
                operator=operator.lit_by(torch.fft.fftshift(operator.probes, (1, 2)))
            )
            frame = frame.noting(Finding("probe-guess", "mended", evidence))
        return frame

    def prepare(self, frame: Frame) -> Frame:
        """The background stays in the readings, since the sweeps add it to their prediction."""
        y, source, operator = frame.y[0], frame.source, self.operator
        frames = ((y.amax((1, 2)) > -1) | (y.amin((1, 2)) < -1)).cpu().nonzero()[:, 0]
        background = None if source.raw.background is None else torch.zeros_like(y[0])
        if (light := source.background) is not None:
            background = light[0].mean(0) if light.stride(1) else light[0, 0]
        times = torch.linspace(-1, 1, len(y), device="cpu")
        reviews = operator.calibrates and self._scope.tries_drifts
        options = operator.modes, operator.refines_probe, reviews
        scan = ScanParameters(
            operator.at(operator.positions), frames, frames, times, y[0], background, *options
        )
        scan = replace(scan, learnt=frozenset(["positions"] * operator.refines_positions))
        if (light := operator.monitor) is not None:
            scan = replace(scan, flux=torch.where(light > 0, light / light[frames].mean(), 1))
        scope = self._scope
        scan = replace(
            scan, reserve=scope.reserve, keeps_reserve=scope.keeps_reserve, seen=scope.seen
        )
        frame = self._with_flaws(replace(frame, parameters=scan.using(frames), alone=True))
        if (halo := self._scope.halo) is not None:
            halo, learnt = (halo / source.scale**2).to(y), scan.learnt | {"background"}
            frame = frame.with_parameters(background=halo, learnt=learnt)
        frame = _with_mean_pattern(frame)
        if operator.stage is None:
            return frame
        frame, back = restaged(frame, operator.stage), torch.linalg.inv(operator.stage)
        return replace(
            frame,
            init=None if frame.init is None else remapped(frame.init, back, frame.model.shape),
        )

    def readings(self, frame: Frame, engine: Engine) -> Readings:
        return ScanFit(
            frame, engine.transform, engine.state, engine.problem.settings.scan, engine.threads
        )

    def calibrated(self, frame: Frame, course: Course) -> Frame:
        """Return the frame with what the parallax shows of the stage."""
        is_open = self.operator.calibrates and self.operator.stage is None
        is_open &= self._scope.tries_geometry and (frame.init is None or self._scope.seen > 0)
        if not is_open or len(scan_of(frame).frames) < LEAST_FRAMES:
            return frame
        frame = frame.with_parameters(parallax=_parallax(frame).matrix())
        stage = _geometry.first_stage(frame, course)
        return frame if stage is None else replace(restaged(frame, stage), init=None)

    def from_init(self, frame: Frame, stages: list[Stage]) -> list[Stage]:
        """A growing scan goes on with a short form of the last stage."""
        if not self._scope.seen:
            return stages
        # The further the new frames stand above the misfit, the longer they take to reach it.
        signal = float(some_frames(frame.y[0], SAMPLED_FRAMES).clamp(min=0).var(0).mean()) ** 0.5
        needed = signal * frame.source.scale / (_FULL_SIGNAL * self._scope.residual + TINY)
        share = min(max(self._scope.share, needed), 1)
        last, count = stages[-1], math.ceil(share * sum(stage.iterations for stage in stages))
        return [last.shortened(count).replace(restart=_REHEAT)]

    def refits(self, fit: Fit, course: Course) -> Iterator[Candidate]:
        found = scan_of(fit.frame)
        if not (self.operator.calibrates and self._scope.tries_drifts) or fit.score is None:
            return
        # An image that has grown over many solves has had its further rounds.
        may_go_on = not (self._scope.seen and fit.frame.init is not None)
        is_drifting = bool(_SLOW & self._found_drifts(found))
        is_falling = fit.residual < _STILL_FALLING * fit.previous_residual
        if (
            (self._found_drifts(found) or found.is_focused)
            and may_go_on
            and is_falling
            and fit.refits < _MOST_ROUNDS
        ):
            yield _prolonged(fit, fit.refits)
        # A frame whose drift is still being learnt would pass for an outlier.
        if (found.review.frames or found.review.readings) and not is_drifting:
            yield Candidate(("outliers", fit.refits), lambda: _without_outliers(fit))

    def _found_drifts(self, scan: ScanParameters) -> frozenset[str]:
        """Return those that are learnt though the user did not ask for that."""
        return scan.learnt - {"positions"} if self.operator.refines_positions else scan.learnt

    def candidates(self, fit: Fit, course: Course) -> Iterator[Candidate]:
        if not self.operator.calibrates or (score := fit.score) is None:
            return
        start, found = _start_of(fit), scan_of(fit.frame)
        scan, is_far_off = scan_of(start), not score.is_beyond_doubt
        tries_geometry = self._scope.tries_geometry

        def learning(kind: str) -> Candidate:
            return Candidate(kind, lambda: start.with_parameters(learnt=scan.learnt | {kind}))

        @functools.cache
        def trials() -> Trials:
            defocus = None if is_far_off else found.defocus
            return Trials(start.with_parameters(flux=found.flux, defocus=defocus), course)

        def helps(modes: int | None = None, **changes: Any) -> bool:
            small = replace(trials().scan, modes=modes or trials().scan.modes)
            is_same = small.modes == trials().scan.modes
            usual = trials().at(SAME) if is_same else trials().of(small)
            other = trials().of(replace(small, **changes))
            return bool(usual and other and predicts_better(other, usual))

        def with_another_stage() -> Frame | None:
            # In dim light a wrong scale costs less than the score's own error.
            may_be_far_off = is_far_off or score.error > _VAGUE
            stage = _geometry.better_stage(trials(), may_be_far_off, score.explained < _LOST)
            return None if stage is None else restaged(start, stage)

        def without_guess() -> Frame | None:
            note = Finding(
                "probe-guess", "mended", "the frames are predicted better without the guess"
            )
            frame = start.with_parameters(operator=scan.operator.lit_by(None)).noting(note)
            return frame if helps(operator=trials().scan.operator.lit_by(None)) else None

        def with_halo() -> Frame | None:
            if (halo := _screening.steady_halo(start.y[0], fit.noise.variance)) is None:
                return None
            rest, learnt = (scan.mean_pattern - halo).clamp(min=0), scan.learnt | {"background"}
            changes = {"background": halo, "mean_pattern": rest, "learnt": learnt}
            # With fewer modes than the fit has, a halo would stand in for the missing ones.
            modes = None if found.operator.probes is None else len(found.operator.probes)
            return start.with_parameters(**changes) if helps(modes, **changes) else None

        # A wrong guess comes first, since further sweeps would half mend it, and so hide it.
        has_guess = scan.operator.probes is not None and scan.refines_probe and not scan.is_focused
        if tries_geometry and is_far_off and has_guess and score.shows_an_object:
            yield Candidate("guess", without_guess)
        # A probe that has not settled passes for drifts, so it is given as long as they would be.
        if _SLOW & set(found.review.kinds[:1]) and not found.is_focused:
            yield _prolonged(fit, "longer")
        # Trials mean little while the flux varies, or while jitter has hidden the parallax.
        first = {"flux", "positions"} if scan.parallax is None else {"flux"}
        yield from map(learning, first.intersection(found.review.kinds[:1]))
        is_in_doubt = score.explained < 1 - max(_DOUBT, score.error / 2)
        if tries_geometry and score.shows_an_object and is_in_doubt:
            for slip in _parallax(start).slips() if is_far_off and course.budget.affords(1) else ():
                in_step = functools.partial(_geometry.in_step, start, slip, course)
                yield Candidate(slip.by, in_step, _mends)
            if self.operator.stage is None:
                yield Candidate("stage", with_another_stage, _mends)
            if scan.background is None and self.operator.has_center:
                yield Candidate("background", with_halo)
        yield from map(learning, found.review.kinds)

    def finished(self, fit: Fit, course: Course) -> Fit:
        operator, found = self.operator, scan_of(fit.frame)
        learnt = self._found_drifts(found)
        findings = [finding for kind, finding in _LEARNT.items() if kind in learnt]
        if found.stage is not SAME and operator.stage is None:
            findings.append(_geometry.stage_finding(found.stage))
        if operator.has_center and found.initial and has_other_defocus(found.initial, found):
            findings.append(_OTHER_SIGN)
        if "flux" in learnt and found.flux is not None:
            findings.append(flux_finding(found.flux[found.frames]))
        if may_be_counts(fit.frame.source.raw.readings):
            findings.append(Finding("intensities", "doubt", str(doubt_about_readings(fit.frame))))
        fit = fit.with_findings(findings)
        if not operator._wants_halves or course.budget.stopped:
            return fit
        images = []
        with course.budget.shortening("finish"):
            for first in (0, 1):
                half = replace(
                    found.using(found.frames[first::2]), reviews=False, learnt=frozenset()
                )
                solved = course.solve(
                    replace(fit.frame, parameters=half, init=None), seed=first, checks=False
                )
                # The prior would sharpen the same edges in both halves, whatever the data hold.
                assert solved.plain_image is not None
                images.append(from_planes(solved.plain_image(), "complex")[0])
        curves = of_images(images, fit.support, operator.pixel_size)
        return replace(fit, figures=curves.figures(operator.pixel_size))

    def estimates(self, frame: Frame | None = None) -> Mapping[str, Any]:
        operator = self.operator
        probes = torch.zeros(
            1 if operator.probes is None else len(operator.probes),
            *operator.measurement_shape[1:],
            device="cpu",
        )
        positions, stage, flux = operator.positions, SAME, None
        if frame is not None:
            found = scan_of(frame)
            assert found.operator.probes is not None
            probes = found.operator.probes * (LEVEL * frame.source.scale)
            positions, stage, flux = found.operator.positions, found.stage, found.flux
        return {
            "probe": probes.to(torch.complex64).numpy(),
            "positions": (positions @ torch.linalg.inv(stage).T).numpy(),
            "stage": stage.numpy().copy(),
            "flux": np.ones(len(positions)) if flux is None else flux.numpy().copy(),
        } | (Correlation.blank()._asdict() if operator._wants_halves else {})

    def blank_estimates(self, settings: Settings) -> Mapping[str, Any]:
        modes, *window = (estimates := self.estimates())["probe"].shape
        most = self.operator.modes or max(
            modes, settings.scan.max_modes * self.operator.refines_probe
        )
        return {**estimates, "probe": np.zeros((most, *window), np.complex64)}

    def intensities(self, image: Tensor, figures: Mapping[str, Any]) -> Tensor:
        found = self.operator._as_found(
            figures["probe"], figures["positions"], figures.get("stage", SAME.numpy())
        )
        return found.predict(image)[0].abs().square()

    def in_words(self, estimates: Mapping[str, Any]) -> str:
        modes = len(estimates["probe"])
        return f"{modes} probe mode" + "s" * (modes > 1)


def _with_mean_pattern(frame: Frame) -> Frame:
    scan = scan_of(frame)
    pattern, known = _screening.mean_pattern(frame.y[0], scan.tilts)
    # A guess of the probe should not have the detector's gaps.
    filled = blur(pattern, 2) / blur(known.to(pattern), 2).clamp(min=1e-3)
    pattern = torch.where(known, pattern, filled.clamp(min=0))
    if scan.background is not None:
        pattern = (pattern - scan.background).clamp(min=1e-6 * float(pattern.mean()))
    return frame.with_parameters(mean_pattern=pattern)


def _parallax(frame: Frame) -> Parallax:
    scan = scan_of(frame)
    operator = scan.operator
    return Parallax(
        frame.y[0], scan.mean_frame, operator.positions, scan.tilts, operator.transfer is None
    )


def _start_of(fit: Fit) -> Frame:
    """Return the frame as it was before the fit's solve, to try another model from."""
    return replace(fit.frame, parameters=scan_of(fit.frame).initial, init=None)


def _mends(new: Fit, old: Fit) -> bool:
    """Return whether another geometry is right. Among wrong ones, some always predict better."""
    return new.predicts and predicts_better(new, old, adds_unknowns=False)


def _prolonged(fit: Fit, name: Hashable) -> Candidate:
    """Propose to solve again from the probe and the positions that were found."""
    frame = replace(fit.frame, init=None).with_parameters(is_focused=True)
    return Candidate(name, lambda: frame, lambda new, old: new.residual < old.residual)


def _without_outliers(fit: Fit) -> Frame:
    frame, review = _start_of(fit), scan_of(fit.frame).review
    scan, y = scan_of(frame), frame.y[0]
    if review.readings:
        # A scan is too large to copy, and these readings are of no use to any model.
        y.view(-1)[torch.tensor(review.readings, device=y.device)] = -1
        evidence = f"{len(review.readings)} readings far above their prediction are left out"
        frame = frame.noting(Finding("hot-pixels", "mended", evidence))
    if review.frames:
        frames = torch.tensor(review.frames, device="cpu")
        evidence = f"frames that do not fit the others are left out: {_screening.listed(frames)}"
        frame = replace(frame, parameters=scan.using(scan.frames[~torch.isin(scan.frames, frames)]))
        frame = frame.noting(Finding("bad-frames", "mended", evidence))
        y[frames.to(y.device)] = -1
    # The first probe comes from the mean pattern, whose dark field the outliers have lit.
    return _with_mean_pattern(frame)
