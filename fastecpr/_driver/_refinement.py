"""Let the image correct the model of the detector, and that model the image, in turns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from fastecpr._data._checks import has_center
from fastecpr._data._frame import Frame, given_image, without_image
from fastecpr._data._outliers import OUTLIER_SDS
from fastecpr._data._refit import Refit, refitted, without_outliers
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Session

_MOST_ROUNDS = 8
# A change that removes this share of the squared residual calls for a new start.
_NEW_START = 0.9
# One that removes less than this is the last.
_SETTLED = 0.01
# The rounds go on while each leaves less than this share of the residual.
_STILL_FALLING = 0.9


def _looks_clean(outcome: Outcome) -> bool:
    """Whether the fit leaves so little room for a flaw that looking is not worth its time."""
    no_outliers = outcome.excess <= OUTLIER_SDS * outcome.noise.variance**0.5
    fits = outcome.converged and not outcome.noise_is_fitted
    return no_outliers and fits and not any(outcome.frame.offset)


def _refit(outcome: Outcome) -> Refit | None:
    frame = outcome.frame
    intensity = frame.predicted(outcome.image)
    faults = None
    if frame.source.raw.finds_outliers:
        noise_sd = 0 if outcome.noise_is_fitted else outcome.noise.variance**0.5
        faults = without_outliers(frame, intensity, noise_sd)
    if not has_center(frame.stated) or (faults and faults.gain > _NEW_START):
        return faults
    frame = replace(frame, source=faults.source) if faults else frame
    fit = refitted(frame, outcome.image, intensity, outcome.noise)
    if fit and faults:
        return Refit(fit.source, faults.gain + (1 - faults.gain) * fit.gain)
    return fit or faults


def refine_detector(
    outcome: Outcome,
    session: Session,
    *,
    always_looks: bool = False,
    outline: Callable[[Frame, Outcome], Tensor] | None = None,
) -> Outcome:
    """The outcome once the outliers, background and centre have settled; on clean data, at once.

    `outline` draws a support anew in each round, where that is to be found.
    """
    # A user's channel says all there is to say of the readings.
    if session.problem.channel is not None:
        return outcome
    given_noise = outcome.frame.noise
    # Stray light is weighed only once there is an image, and a first support is a loose one.
    unsettled = outcome.frame.has_stray_light or outline is not None
    is_resumed = False
    for _ in range(_MOST_ROUNDS):
        frame = outcome.frame
        if session.tally.stopped or (_looks_clean(outcome) and not (unsettled or always_looks)):
            break
        change = _refit(outcome)
        if change is None and (outcome.diverged or not unsettled):
            break
        source, gain = change or (frame.source, 0)
        frame = replace(frame, source=source, noise=given_noise, init=None, support=None)
        before = outcome
        if gain > _NEW_START or outcome.diverged:
            outcome = session.solve(
                replace(frame, y=without_image(source, frame.reduction), stray=None)
            )
            unsettled, is_resumed = True, False
            continue
        if before.noise.model == "poisson":
            frame = replace(frame, noise=before.noise)
        frame = given_image(frame, before.image)
        if outline is not None:
            frame = replace(frame, support=outline(frame, before))
        outcome, is_resumed = session.resume(frame, before), True
        unsettled = outcome.residual < _STILL_FALLING * before.residual
        if gain < _SETTLED and not unsettled:
            break
    # Its score is of the model before it was mended. A search is repeated by its own experiment.
    if is_resumed and not (outcome.predicts or session.tally.stopped or outline):
        fresh = session.solve(replace(outcome.frame, init=None))
        outcome = replace(outcome, score=fresh.score, converged=fresh.converged)
    return outcome
