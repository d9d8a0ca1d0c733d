"""Choose the sample's constraint and the prior's strength, by the withheld readings."""

from __future__ import annotations

from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Session

_SIDE = 128


def with_best_prior(outcome: Outcome, session: Session) -> Outcome:
    return outcome
