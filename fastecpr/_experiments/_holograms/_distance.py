"""Check a stated distance against its neighbours.

One hologram can be fitted at any distance, and even its withheld readings be predicted.
"""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from fastecpr._base._findings import Finding
from fastecpr._driver._outcome import Outcome
from fastecpr._experiments._holograms._focus import Attempt, likeness, merit
from fastecpr._physics._domain import from_planes
from fastecpr._physics._optics import Optics

# A field whose modulus and phase are this alike is in focus, and needs no trials.
_IN_FOCUS = 0.7
# The neighbours, as multiples of the stated distance; and by what factor one must be better.
_NEIGHBOURS = (0.5, 0.71, 1.41, 2.0)
_CLEARLY = 1.5


def better_distance(
    optics: Optics, outcome: Outcome, trials: Callable[[Tensor, Optics], Attempt]
) -> Finding | None:
    """A failure, if the first hologram comes into focus far better at another distance."""
    frame = outcome.frame
    is_predicted = outcome.score is None or outcome.score.is_beyond_doubt
    field = from_planes(frame.enlarged(outcome.image), "complex")[0]
    # Several holograms check each other, and a stream's later frames start from a checked image.
    is_vouched_for = len(optics.fresnel_numbers) > 1 or frame.init is not None
    if outcome.predicts if is_vouched_for else is_predicted and likeness(field) > _IN_FOCUS:
        return None
    stated = 1 / optics.fresnel_numbers[0]
    hologram = frame.y.view(-1, *frame.stated.shape)[0]
    attempt = trials(hologram, optics.at([1 / (stated * max(_NEIGHBOURS))]))
    merits = {factor: merit(*attempt(stated * factor)) for factor in (1, *_NEIGHBOURS)}
    best = max(merits, key=merits.__getitem__)
    if not merits[best] > _CLEARLY * merits[1]:
        return None
    evidence = (
        f"the first hologram comes into focus far better at {best:g} times its stated distance"
    )
    remedy = (
        "check the distances and their order, and any magnification or medium; or search a range "
        "with focus=(least, most) (--focus LEAST MOST)"
    )
    return Finding("wrong-distance", "failure", evidence, remedy)
