"""What is suspect about a frame's data or its result, in words."""

from __future__ import annotations

from fastecpr._data._cleaning import Cleaned
from fastecpr._driver._verdict import Outcome
from fastecpr._physics._domain import TRY_COMPLEX


def _failure(outcome: Outcome) -> str:
    operator = outcome.frame.stated
    cause = "the support collapsed" if outcome.collapsed else "no image was found that fits"
    remedy = "check the mask and the centre, and that the object is isolated and oversampled"
    return f"{cause}; {remedy}" + f", or {TRY_COMPLEX}" * (operator.domain != "complex")


def doubts(cleaned: Cleaned, outcome: Outcome | None, plain_amplitudes: bool) -> list[str]:
    """`outcome` is None for a frame that is all zero."""
    if outcome is None:
        return cleaned.notes
    frame = outcome.frame
    source = frame.source
    notes = list(source.notes)
    if source.hot_pixels:
        notes.append(f"{source.hot_pixels} hot pixels or cosmic rays are left out")
    if outcome.undetermined:
        notes.append(
            "the gaps around the beam hide so much that the image's slow variations are "
            "undetermined; trust only its edges, or add a shorter exposure without a beamstop"
        )
    if outcome.failed and frame.stated.finds_support and not outcome.diverged:
        notes.append(_failure(outcome))
    # Noise that was fitted would absorb the misfit, so `converged` then shows little.
    if plain_amplitudes and (outcome.noise_is_fitted or not outcome.converged):
        image = frame.enlarged(outcome.image)
        notes += frame.stated.doubts_about_fit(source.y, image, outcome.residual)
    return notes
