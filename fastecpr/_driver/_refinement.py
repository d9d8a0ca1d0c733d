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
from fastecpr._driver._solve import Session, split_at_restarts
from fastecpr._ec._withheld import Withholding
from fastecpr._options._stage import Stage

_MOST_ROUNDS = 8
# A change that removes this share of the squared residual calls for a new start.
_NEW_START = 0.9
# One that removes less than this is the last.
_SETTLED = 0.01
# The rounds go on while each leaves less than the first share of the residual, and moves the
# prediction by more than the second share of it.
_STILL_FALLING, _STILL_MOVING = 0.9, 0.6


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


def last_run(session: Session) -> list[Stage]:
    """Within a close support, these stages alone follow a change of the model."""
    return split_at_restarts(session.problem.stages)[-1]


def _with_or_without_blur(frame: Frame, before: Outcome, session: Session) -> tuple[Frame, Outcome]:
    """Go on in both ways, and change `before`'s only if withheld readings are clearly for that."""
    pieces = cast(Withholding, frame.operator).withheld_pieces().long()
    network = session.problem.stages[0].denoiser.network
    rough = [
        stage.replace(network=network, iterations=max(stage.iterations // 2, stage.averaged))
        for stage in last_run(session)
    ]
    tried, errors = [], []
    for each in (frame, replace(frame, source=replace(frame.source, blur=None))):
        given = given_image(each, before.image)
        hidden = replace(given, y=given.y.masked_fill(pieces.to(given.y.device) > 0, -1))
        tried.append((each, outcome := session.resume(hidden, before, rough)))
        after = given_image(given, outcome.image)
        ideal = modulus(frame.operator.predict(outcome.image, frame.offset))
        misfits = torch.where(after.y >= 0, after.ideal_readings(outcome.image) - ideal, 0)
        errors.append(pieces.flatten().bincount(misfits.square().sum(0).flatten().cpu())[1:])
    gains = errors[1] - errors[0]
    doubt = gains.std() / len(gains) ** 0.5
    return tried[0] if gains.mean() > (-doubt if before.frame.source.blur else doubt) else tried[1]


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
    raw, is_resumed = outcome.frame.source.raw, False
    may_blur, is_blur_judged = raw.finds_blur and outline is not None, raw.learnt is not None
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
        if outline is not None:
            frame = replace(frame, support=outline(outcome.frame, before))
        if source.blur and not is_blur_judged:
            frame, outcome = _with_or_without_blur(frame, before, session)
            may_blur, is_blur_judged = frame.source.blur is not None, True
        frame = given_image(frame, outcome.image)
        outcome, is_resumed = (
            session.resume(frame, outcome, last_run(session) if outline else ()),
            True,
        )
        moved = float((outcome.image - before.image).norm()) / math.sqrt(frame.y.numel())
        unsettled = outcome.residual < min(_STILL_FALLING * before.residual, moved / _STILL_MOVING)
        if gain < _SETTLED and not unsettled:
            break
    # Its score is of the model before it was mended. A search is repeated by its own experiment.
    if is_resumed and not (outcome.predicts or session.tally.stopped or outline):
        fresh = session.solve(replace(outcome.frame, init=None))
        outcome = replace(outcome, score=fresh.score, converged=fresh.converged)
    return outcome
