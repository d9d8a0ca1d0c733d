"""What a solve made of one frame, how two such fits are compared, and the verdict on one."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import where_frames
from fastecpr._base._findings import Finding
from fastecpr._data._frame import Frame
from fastecpr._data._readout import AS_INTENSITIES, may_be_counts, mosaic
from fastecpr._driver._runner import Run, Runner
from fastecpr._ec._starts import Rivals
from fastecpr._noise._estimation import Noise, from_counts
from fastecpr._noise._score import Score
from fastecpr._physics._operator import ROUNDING

# Where no readings were withheld, a fit is far off at this many noise SDs and this share of y.
_FAR_SDS, _FAR_SHARE = 2, 0.15
# A denoiser's bias, or chance, changes a fit by up to this share.
_MOST_BIAS = 0.05
# A model's error of this share of the signal puts the image in doubt, and one of the second share
# of the readings is only the denoiser's bias.
_MISFIT, _EXACT = 0.15, 0.01
# No image is right under a model that misses the readings by this share of their RMS.
_MOST_ERROR = 0.4
_NO_CAUSE = "no one cause shows in the readings"
_TIMED_OUT = Finding(
    "timed-out",
    "doubt",
    "the time ran out, so the solve was shortened or tried fewer candidates",
    "allow a longer timeout",
)


@dataclass(frozen=True)
class Fit:
    """What became of one frame, in the solver's units and layout."""

    frame: Frame
    image: Tensor
    start: Tensor
    support: Tensor
    residual: float
    # The RMS of the readings.
    rms: float
    # The most by which a reading exceeds its prediction.
    excess: float
    noise: Noise
    # Whether the noise was fitted to the residual, which it then cannot judge.
    noise_is_fitted: bool
    # The squared residual that such noise leaves.
    floor: float
    # Whether the residual is no more than the noise explains.
    at_noise_floor: bool
    converged: bool
    diverged: bool
    # The image as it was when it predicted the withheld readings, which it had never seen.
    unseen: Tensor
    # The share of a fitted noise's variance that can be noise, and is not the model's error.
    noise_share: float = 1.0
    # The image's amplitudes on the detector that is solved, if finding that share has needed them.
    amplitude: Tensor | None = None
    # The sums by which the operator's transform shows flaws of the model, if it has any.
    signs: Tensor | None = None
    rivals: Rivals | None = None
    # The score of that prediction.
    score: Score | None = None
    plain_image: Callable[[], Tensor] | None = None
    # The result's figures that only some experiments have, by name.
    figures: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    # How many refits have led to it, and the residual before the last of them.
    refits: int = 0
    previous_residual: float = math.inf
    # These are set once the course has ended.
    denoiser_calls: int = 0
    timed_out: bool = False
    spread: Tensor | None = None

    @property
    def relative_residual(self) -> float:
        """The residual as a share of the readings' RMS."""
        return self.residual / self.rms

    @property
    def noise_std(self) -> float:
        """The noise's SD, without any of the model's error that its fit has taken in."""
        return math.sqrt(self.noise.variance * self.noise_share)

    @property
    def model_error(self) -> float:
        """The RMS of what the fit leaves beyond the noise."""
        return math.sqrt(max(self.residual**2 - self.floor * self.noise_share, 0))

    @property
    def is_misfit(self) -> bool:
        """Whether the model's error is above the noise, and large against the object's signal."""
        signal = self.rms * (min(self.score.contrast, 1) if self.score else 1)
        is_large = not self.converged and self.model_error > _MISFIT * signal
        is_large |= self.score is not None and self.score.is_poor
        return is_large and self.model_error > self.noise_std

    def with_noise_share(self, share: float) -> Fit:
        """Return the fit as it is judged if only this share of its fitted noise is noise."""
        if share >= 1:
            return self
        share = max(share, ROUNDING**2)
        score = self.score and self.score.with_noise(share)
        is_exact = self.at_noise_floor and self.relative_residual < _EXACT
        return replace(
            self, noise_share=share, score=score, at_noise_floor=is_exact, converged=is_exact
        )

    @property
    def failed(self) -> bool:
        return any(finding.kind == "failure" for finding in self.findings)

    @property
    def predicts(self) -> bool:
        """Whether the withheld readings bear the image out, or else a fit that is not far off."""
        if self.score is not None:
            # A few strong readings, as in a zero order, can be predicted by a wrong image too.
            return self.score.passes and self.model_error < _MOST_ERROR * self.rms
        most = max(_FAR_SDS * self.noise.variance**0.5, _FAR_SHARE * self.rms)
        return not self.diverged and (self.converged or self.residual <= most)

    def judged_after(self, before: Fit) -> Fit:
        """Return a fit that went on from the image of one `before`, with the lower of their scores.

        That image had seen the withheld readings, so they can now fail a fit but not clear it.
        """
        if (
            self.score
            and before.score
            and self.score.explained < before.score.explained
            and before.predicts
        ):
            return self
        return replace(self, score=before.score, converged=self.converged and before.predicts)

    def with_findings(self, findings: Iterable[Finding]) -> Fit:
        """Return a copy that has these findings too."""
        return replace(self, findings=(*self.findings, *findings))


# Says whether a new fit is to replace the one so far. Neither has diverged.
Measure = Callable[[Fit, Fit], bool]


def predicts_better(new: Fit, old: Fit, adds_unknowns: bool = True) -> bool:
    """The one test: return whether the same withheld readings are predicted clearly better.

    A problem that is too small to withhold any has only its residual to go by.
    """
    if new.score is None or old.score is None or len(new.score.left_out) != len(old.score.left_out):
        return new.relative_residual < old.relative_residual
    # A gain in a few of the groups has a large standard error, so the other readings count too.
    return new.score.beats(old.score, new.residual < (1 - _MOST_BIAS) * old.residual, adds_unknowns)


def judge(runner: Runner, runs: Sequence[Run]) -> list[Fit]:
    """Return each frame's fit: the run that fits it best, or its first start if all diverged."""
    runs = [_without_bias(runner, run) for run in runs]
    *parts, power = runner.beside_frames([*itertools.chain(*runs), runner.power])
    size = len(Run._fields)
    runs = [Run(*parts[first : first + size]) for first in range(0, len(parts), size)]
    figures = [each for run in runs for each in (run.residual, run.at_noise_floor, run.excess)]
    *table, powers = torch.stack([*figures, power]).tolist()
    fits = []
    for index, column in enumerate(zip(*table, strict=True)):
        winner = column[::3].index(min(column[::3]))
        run, (residual, at_floor, excess) = runs[winner], column[3 * winner :][:3]
        start = run.start[index].nan_to_num(0, 0, 0)
        if lost := math.isinf(residual):
            runner.engine.is_spoilt = True
            starts = run.start.nan_to_num(0, 0, 0).to(runner.power.device)
            residual = float(runner.readings.residual(starts)[index])
        frame, image, support = runner.readings.finished(
            runner.frames[index], start if lost else run.image[index], run.support[index].bool()
        )
        noise, found = runner.readings.noises[index], None
        if runner.checks and not lost:
            found = runner.readings.score(frame, index, run.prediction[index], run.sums[index])
        is_inspected = run.signs.numel() and not lost
        fits.append(
            Fit(
                frame=frame,
                excess=excess,
                noise_is_fitted=runner.readings.is_fitted(index),
                floor=runner.readings.floor(index),
                rivals=runner.rivals[index],
                image=image,
                start=start,
                support=support,
                residual=residual,
                rms=powers[index] ** 0.5,
                noise=noise,
                score=found,
                plain_image=runner.readings.plain_image,
                unseen=run.unseen[index],
                amplitude=run.amplitude[index].view(frame.y.shape) if is_inspected else None,
                signs=run.signs[index] if is_inspected else None,
                at_noise_floor=bool(at_floor),
                converged=bool(at_floor) and (found is None or found.passes),
                diverged=lost,
            )
        )
    return fits


def _without_bias(runner: Runner, run: Run) -> Run:
    """On noise-free data the denoiser leaves a bias, which the start's method may remove."""
    is_searched = runner.engine.problem.needs_search
    if not (is_searched and any(runner.shows_no_noise)) or runner.budget.is_over:
        return run
    may_be_exact = run.residual < _MOST_BIAS * runner.power.sqrt()
    shown = zip(runner.shows_no_noise, runner.frames, strict=True)
    may_be_exact &= may_be_exact.new_tensor(
        [none and not from_counts(f.source.y) for none, f in shown]
    )
    if not may_be_exact.any():
        return run
    runner.engine.state.support.copy_(run.support)
    if (fit := runner.engine.start.exact_fit(runner.frames[0], run.image)) is None:
        return run
    image, spare_share = fit
    residual = runner.readings.residual(image)
    # Symmetrised data hides its noise, so the fit must be far better than overfitting gives.
    better = (2 * residual < spare_share.sqrt() * run.residual) & may_be_exact
    at_floor = better * runner.readings.at_noise_floor(image, residual)
    return run._replace(
        image=where_frames(better, image, run.image),
        residual=torch.where(better, residual, run.residual),
        at_noise_floor=run.at_noise_floor.maximum(at_floor),
    )


def doubt_about_readings(frame: Frame) -> str | None:
    """Return a likelier cause of a failure than any in the model, if the readings show one."""
    if doubts := [note for note in frame.source.notes if note.kind == "doubt"]:
        return str(doubts[0])
    return AS_INTENSITIES if may_be_counts(frame.source.raw.readings) else None


def _failure(fit: Fit, remedy: str) -> Finding:
    """Return why a fit does not predict its readings. `remedy` is for a model that is wrong."""
    if fit.diverged:
        evidence = "the iteration diverged, so the image is only its start"
        remedy = "check the operator, center and noise level, and any denoiser or settings of yours"
        return Finding("diverged", "failure", evidence, doubt_about_readings(fit.frame) or remedy)
    # Noise that was fitted takes in a wrong model's misfit, and then hides any object too.
    if fit.score is not None and not fit.score.shows_an_object and not fit.noise_is_fitted:
        return Finding(
            "too-little-light",
            "failure",
            "too little light: no object stands out from the noise in the withheld readings, so "
            "the image is the prior's guess",
            "measure for longer, or bin the frames",
        )
    evidence = "no image was found that fits"
    if fit.score is not None:
        share = f"{fit.score.explained:.0%} ± {fit.score.error:.0%}"
        evidence += f": this one explains {share} of the withheld readings"
    doubts = (str(each) for each in fit.findings if each.code == "not-real")
    cause = doubt_about_readings(fit.frame) or next(doubts, f"{_NO_CAUSE}, so {remedy}")
    return Finding("no-fit", "failure", evidence, cause)


def _misfit(fit: Fit) -> Finding:
    evidence = (
        f"the model is not right: it misses the readings by {fit.model_error / fit.rms:.0%} of "
        f"their RMS, and the noise is {fit.noise_std / fit.rms:.1%}"
    )
    cause = doubt_about_readings(fit.frame) or f"{_NO_CAUSE}, so distrust faint detail"
    return Finding("model-error", "doubt", evidence, cause)


def _with_causes(fit: Fit) -> Frame:
    """Return the frame of a fit that is not sound, with what its readings show of the reason."""
    frame, source = fit.frame, fit.frame.source
    if source.with_outliers is not None and (fit.is_misfit or not fit.predicts):
        # Only a right model can tell a hot pixel from its own error.
        misfits = int((source.with_outliers != source.y).count_nonzero())
        frame = replace(frame, source=replace(source, hot_pixels=source.hot_pixels - misfits))
    # A single pattern of an image that fills half of its grid has fringes of two pixels.
    is_plain = source.signed is None and not frame.stated.runs_user_code
    found = mosaic(source.y) if is_plain and (frame.is_set or not frame.stated.has_center) else []
    return functools.reduce(Frame.noting, found, frame)


def with_verdict(fit: Fit, remedy: str, was_stopped: bool) -> Fit:
    """Add the findings that hold for any experiment, where its own have named no failure."""
    fit = fit.with_findings([_TIMED_OUT] * fit.timed_out)
    if not (fit.converged and (fit.score is None or fit.score.is_beyond_doubt)):
        fit = replace(fit, frame=_with_causes(fit))
    if fit.diverged or not (fit.failed or fit.predicts or was_stopped):
        fit = fit.with_findings([_failure(fit, remedy)])
    if fit.failed:
        return replace(fit, converged=False)
    is_given = fit.frame.source.raw.noise is not None or fit.noise.model == "channel"
    if fit.is_misfit and not was_stopped:
        said = (*fit.frame.source.notes, *fit.findings)
        is_named = is_given or any(each.kind == "doubt" for each in said)
        fit = replace(fit, converged=False).with_findings([] if is_named else [_misfit(fit)])
    if fit.converged or was_stopped:
        return fit
    ratio = fit.residual / max(fit.noise_std, 1e-30)
    evidence = f"the fit stayed above the noise floor, at {ratio:.2g} times the noise's SD"
    if fit.frame.source.raw.noise is None:
        # No model of an instrument is exact, and the withheld readings have borne the image out.
        return fit.with_findings([Finding("above-noise", "found", evidence)])
    remedy = "the noise level that was given, the operator or the support may be wrong"
    return fit.with_findings([Finding("above-noise", "doubt", evidence, remedy)])
