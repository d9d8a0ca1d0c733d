"""Check a stated distance against others.

One hologram can be fitted at any distance, and even its withheld readings be predicted.
"""

from __future__ import annotations

import math

from fastecpr._base._findings import Finding
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Session
from fastecpr._experiments._holograms._course import level_of
from fastecpr._experiments._holograms._rings import STANDS_OUT
from fastecpr._experiments._holograms._trials import Focusing, likeness
from fastecpr._physics._domain import from_planes

# A field whose modulus and phase are this alike is in focus, and needs no trials.
_IN_FOCUS = 0.7
# As multiples of the stated distance: how far off the rings are sought, and within what they bear
# it out. Then those that are tried where the rings show nothing.
_WIDEST, _NEAR = 50, 1.15
_NEIGHBOURS = (0.5, 0.75, 1.33, 2.0)
# By what factor another distance's merit must be higher.
_CLEARLY = 1.4


def _rivals(focusing: Focusing, stated: float) -> list[float]:
    peaks = focusing.rings.peaks(max(stated / _WIDEST, 4), max(stated * _WIDEST, 8))
    (reach, score), *_ = peaks
    is_near = [abs(math.log(each / stated)) < math.log(_NEAR) for each, _ in peaks]
    if score > STANDS_OUT and is_near[0]:
        return []
    own = max((each for (_, each), near in zip(peaks, is_near, strict=True) if near), default=0)
    named = [reach] * (score > max(STANDS_OUT, 1.5 * own))
    return named + [stated * ratio for ratio in _NEIGHBOURS if own < STANDS_OUT]


def better_distance(outcome: Outcome, session: Session) -> Finding | None:
    """A failure, if the first hologram comes into focus far better at another distance."""
    frame = outcome.frame
    optics = level_of(frame).found.optics
    is_predicted = outcome.score is None or outcome.score.is_beyond_doubt
    field = from_planes(frame.model.cropped(outcome.image), "complex")[0]
    # Several holograms check each other, and a stream's later frames start from a checked image.
    is_vouched_for = len(optics.fresnel_numbers) > 1 or frame.init is not None
    if outcome.predicts if is_vouched_for else is_predicted and likeness(field) > _IN_FOCUS:
        return None
    stated, focusing = 1 / optics.fresnel_numbers[0], Focusing(frame, 0, session)

    def gain(reach: float) -> float:
        factor = focusing.factor(max(reach / 2, stated))
        return focusing.merit(reach, factor) / (focusing.merit(stated, factor) + 1e-30)

    best = max(_rivals(focusing, stated), key=gain, default=None)
    if best is None or not gain(best) > _CLEARLY:
        return None
    evidence = (
        f"the first hologram comes into focus far better at about {best / stated:.2g} times its "
        "stated distance"
    )
    remedy = (
        "check the distances and their order, and any magnification or medium_index; or search a "
        "range with focus=(least, most) (--focus LEAST MOST)"
    )
    return Finding("wrong-distance", "failure", evidence, remedy)
