"""Let the image correct the model of the detector, and that model the image, in turns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._data._checks import has_center
from fastecpr._data._frame import Frame, given_image, without_image
from fastecpr._data._outliers import OUTLIER_SDS
from fastecpr._data._refit import Refit, blurred, refitted, without_outliers
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Session
from fastecpr._ec._withheld import Withholding

_MOST_ROUNDS = 8
# A change that removes this share of the squared residual calls for a new start.
_NEW_START = 0.9
# One that removes less than this is the last.
_SETTLED = 0.01
# The rounds go on while each moves the prediction by more than this share of the residual.
_STILL_MOVING = 0.5


def _looks_clean(outcome: Outcome) -> bool:
    """Whether the fit leaves so little room for a flaw that looking is not worth its time."""
    no_outliers = outcome.excess <= OUTLIER_SDS * outcome.noise.variance**0.5
    fits = outcome.converged and not outcome.noise_is_fitted
    return no_outliers and fits and not any(outcome.frame.offset)


def _joined(first: Refit | None, second: Refit | None) -> Refit | None:
    if first and second:
        return Refit(second.source, first.gain + (1 - first.gain) * second.gain)
    return second or first


def _refit(outcome: Outcome, may_blur: bool) -> Refit | None:
    frame = outcome.frame
    intensity = frame.predicted(outcome.image)
    change = None
    if frame.source.raw.finds_outliers:
        noise_sd = 0 if outcome.noise_is_fitted else outcome.noise.variance**0.5
        change = without_outliers(frame, intensity, noise_sd)
    if not has_center(frame.stated) or (change and change.gain > _NEW_START):
        return change

    def so_far() -> Frame:
        return replace(frame, source=change.source) if change else frame

    change = _joined(change, refitted(so_far(), outcome.image, intensity, outcome.noise))
    return _joined(change, blurred(so_far(), intensity, outcome.noise)) if may_blur else change


def _blur_predicts_better(frame: Frame, before: Outcome, session: Session) -> bool:
    """Whether it does so for withheld readings, once an image has been fitted with and without."""
    pieces = cast(Withholding, frame.operator).withheld_pieces().to(frame.y.device).long()
    errors = []
    for source in (frame.source, replace(frame.source, blur=None)):
        given = given_image(replace(frame, source=source), before.image)
        hidden = replace(given, y=given.y.masked_fill(pieces > 0, -1))
        image = session.resume(hidden, before, briefly=True).image
        after = given_image(given, image)
        ideal = modulus(frame.operator.predict(image, frame.offset))
        squares = torch.where(after.y >= 0, after.ideal_readings(image) - ideal, 0).square()
        errors.append(pieces.flatten().cpu().bincount(squares.sum(0).flatten().cpu())[1:])
    gains = errors[1] - errors[0]
    return bool(gains.mean() > gains.std() / len(gains) ** 0.5)


def refine_detector(
    outcome: Outcome,
    session: Session,
    *,
    always_looks: bool = False,
    outline: Callable[[Frame, Outcome], Tensor] | None = None,
) -> Outcome:
    """The outcome once the outliers, background, centre and blur have settled.

    `outline` draws a support anew in each round, where that is to be found. Only such an
    isolated object has fringes wide enough to show partial coherence.
    """
    # A user's channel says all there is to say of the readings.
    if session.problem.channel is not None:
        return outcome
    given_noise = outcome.frame.noise
    # Stray light is weighed only once there is an image, and a first support is a loose one.
    unsettled = outcome.frame.has_stray_light or outline is not None
    is_resumed, may_blur, is_blur_judged = False, outline is not None, False
    for _ in range(_MOST_ROUNDS):
        frame = outcome.frame
        if session.tally.stopped or (_looks_clean(outcome) and not (unsettled or always_looks)):
            break
        change = _refit(outcome, may_blur)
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
        if source.blur and not is_blur_judged:
            is_blur_judged = True
            may_blur = _blur_predicts_better(
                replace(frame, support=before.support), before, session
            )
            frame = frame if may_blur else replace(frame, source=replace(source, blur=None))
        frame = given_image(frame, before.image)
        if outline is not None:
            frame = replace(frame, support=outline(frame, before))
        outcome, is_resumed = session.resume(frame, before, briefly=outline is not None), True
        moved = float((outcome.image - before.image).norm()) / math.sqrt(frame.y.numel())
        unsettled = moved > _STILL_MOVING * outcome.residual
        if gain < _SETTLED and not unsettled:
            break
    # Its score is of the model before it was mended. A search is repeated by its own experiment.
    if is_resumed and not (outcome.predicts or session.tally.stopped or outline):
        fresh = session.solve(replace(outcome.frame, init=None))
        outcome = replace(outcome, score=fresh.score, converged=fresh.converged)
    return outcome
