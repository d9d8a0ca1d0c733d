"""The last word on a frame: whether its image may be used, and if not, why."""

from __future__ import annotations

from dataclasses import replace

from fastecpr._base._findings import Finding
from fastecpr._data._frame import Frame
from fastecpr._driver._outcome import Outcome

_DIVERGED = Finding(
    "diverged",
    "failure",
    "the iteration diverged, so the image is only its start",
    "check the operator, center and noise level, and any denoiser or settings of yours",
)


def may_be_counts(frame: Frame) -> bool:
    """Whether its amplitudes were given as whole numbers, which their squares are as a rule."""
    some = frame.source.raw.readings.flatten()[:: frame.source.y.numel() // 4096 | 1].nan_to_num()
    return not some.is_complex() and bool(some.max() > 1 and (some == some.round()).all())


def doubt_about_readings(frame: Frame) -> str | None:
    """A likelier cause of a failure than any in the model, if the readings show one."""
    if doubts := [note for note in frame.source.notes if note.kind == "doubt"]:
        return str(doubts[0])
    if may_be_counts(frame):
        return (
            "the readings are whole numbers, as counts are; if they are intensities, pass their "
            "square root (or give --intensity)"
        )
    return None


def failure(
    outcome: Outcome, remedy: str = "check the operator, and the order of the frames"
) -> Finding:
    """Why an outcome does not predict its readings. `remedy` is for a model that does not fit."""
    found = outcome.score
    # Noise that was fitted takes in a wrong model's misfit, and then hides any object too.
    if found is not None and not found.shows_an_object and not outcome.noise_is_fitted:
        evidence = "too little light: no object stands out from the noise in the withheld readings"
        return Finding(
            "too-little-light",
            "failure",
            evidence + ", so the image is the prior's guess",
            "measure for longer, or bin the frames",
        )
    evidence = "no image was found that fits"
    if found is not None:
        share = f"{found.explained:.0%} ± {found.error:.0%}"
        evidence += f": this one explains {share} of the withheld readings"
    return Finding("no-fit", "failure", evidence, doubt_about_readings(outcome.frame) or remedy)


def with_verdict(outcome: Outcome, noise_is_given: bool, was_stopped: bool) -> Outcome:
    """With the findings that hold for any experiment, where its own have named no failure."""
    if outcome.diverged:
        remedy = doubt_about_readings(outcome.frame) or _DIVERGED.remedy
        outcome = outcome.with_findings([_DIVERGED._replace(remedy=remedy)])
    elif was_stopped and not outcome.failed:
        return outcome
    elif not (outcome.failed or outcome.predicts):
        outcome = outcome.with_findings([failure(outcome)])
    if outcome.failed:
        return replace(outcome, converged=False)
    if outcome.converged:
        return outcome
    ratio = outcome.residual / max(outcome.noise.variance**0.5, 1e-30)
    evidence = f"the fit stayed above the noise floor, at {ratio:.2g} times the noise's SD"
    if not noise_is_given:
        # No model of an instrument is exact, and the withheld readings have borne the image out.
        return outcome.with_findings([Finding("above-noise", "found", evidence)])
    remedy = "the noise level that was given, the operator or the support may be wrong"
    return outcome.with_findings([Finding("above-noise", "doubt", evidence, remedy)])
