"""Choose the sample's constraint and the prior's strength, by the withheld readings."""

from __future__ import annotations

from typing import Any, cast

from fastecpr._base._findings import Finding
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Session
from fastecpr._experiments._holograms._course import again, level_of
from fastecpr._experiments._holograms._material import Material
from fastecpr._experiments._holograms._model import Holograms
from fastecpr._experiments._holograms._trials import busiest, on_part

_SIDE = 128
# The usual prior is right for nearly every sample, so another must remove this share of what is
# left unexplained.
_WORTH = 0.2


# What may be changed, and the words for that.
_HYPOTHESES: dict[str, dict[str, Any]] = {
    "is not taken to absorb, since it is brighter than its ground in places": {"absorbs": False},
    "is given a weaker prior": {"model_error": 0.1},
    "is given a stronger prior": {"model_error": 0.5},
}


def _is_far_better(other: Outcome, usual: Outcome) -> bool:
    new, old = other.score, usual.score
    if new is None or old is None or not (new.beats(old) or (new.predicts and not old.predicts)):
        return False
    return new.correlation**2 - old.correlation**2 > _WORTH * (1 - old.correlation**2)


def with_best_prior(outcome: Outcome, session: Session) -> Outcome:
    """The outcome, or one under another prior if a part of the holograms is predicted better so."""
    frame, score = outcome.frame, outcome.score
    if session.tally.stopped or score is None or score.is_beyond_doubt or frame.init is not None:
        return outcome
    model = cast(Holograms, frame.model)
    part = busiest(frame.y.view(-1, *model.shape), _SIDE)

    def tried(changes: dict[str, Any]) -> Outcome:
        return session.rehearse(on_part(frame, model._with(**changes), part))

    usual = outcome if part.numel() == frame.y.numel() else tried({})
    for words, changes in _HYPOTHESES.items():
        is_open = (
            model.material == Material() if "absorbs" in changes else not session.noise_is_given
        )
        if is_open and _is_far_better(tried(changes), usual):
            other = session.solve(again(frame, level_of(frame).found._with(**changes), session))
            return other.with_findings([Finding("prior", "found", f"the sample {words}")])
    return outcome
