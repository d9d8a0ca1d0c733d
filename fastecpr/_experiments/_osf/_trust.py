"""The last word on a frame, from its fit and from the agreement of independent runs."""

from __future__ import annotations

from dataclasses import replace

import torch

from fastecpr._base._findings import Finding
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._verdict import doubt_about_readings, failure
from fastecpr._ec._readings import mean_power, noise_floor
from fastecpr._experiments._osf._evidence import Consensus, consensus, hidden_error
from fastecpr._experiments._osf._local_misfit import LocalMisfit
from fastecpr._experiments._osf._outline import shadows
from fastecpr._physics._domain import TRY_COMPLEX

# A region of the spectrum whose misfit is this many times the noise floor marks a stall.
_STALL = 1.4
# Where the model is the limit, a region may also misfit by this many times the usual share.
_MODEL_STALL = 2.5
# A fit that is above the noise floor counts if the runs agree this well, and differ by no more than
# this multiple of its relative residual, and if that is at most the last of these.
_AGREED = 0.6
_DISAGREEMENT_TO_RESIDUAL = 3.5
_MOST_MODEL_ERROR = 0.3
# Even at the noise floor, a support that was found needs this much agreement. A loose one lets a
# wrong image predict a blurred pattern, or one whose centre is hidden. By the number of axes.
_LEAST_AGREEMENT = {2: 0.45, 3: 0.7}
# A residual of less than this share of that RMS leaves no doubt.
_EXACT = 2e-3
# A support has collapsed if it spans less than this share of the room that the pattern calls for.
_COLLAPSED = 0.25
# An image is undetermined if the gaps leave an error of this share of its energy.
_UNDETERMINED = 0.01
STALLED = Finding(
    "stalled", "doubt", "part of the pattern fits badly", "look for stripes, and try another --seed"
)
_HIDDEN_CENTER = Finding(
    "undetermined",
    "doubt",
    "the gaps around the beam hide so much that the image's slow variations are undetermined",
    "trust only its edges, or add a shorter exposure without a beamstop",
)


def _consensus(outcome: Outcome) -> Consensus:
    frame, rivals = outcome.frame, outcome.rivals
    if rivals is None or len(rivals.images) < 2:
        return Consensus()
    images = frame.stated.from_planes(rivals.images.nan_to_num(0, 0, 0))
    spectra = torch.fft.fftn(images, rivals.detector)
    periods = frame.reduction.period if frame.reduction else frame.stated.measurement_shape
    # Shells are round in metres, and counted in the longer side of a pixel.
    pixel = frame.stated.pixel_size or (1,) * frame.stated.axes
    found = consensus(
        spectra, frame.y, [n * p / max(pixel) for n, p in zip(periods, pixel, strict=True)]
    )
    return found._replace(resolution=found.resolution * max(pixel))


def _failure(outcome: Outcome) -> Finding:
    remedy = "check the mask and the centre, and that the object is isolated and oversampled"
    remedy += f", or {TRY_COMPLEX}" * (outcome.frame.stated.domain != "complex")
    if not outcome.predicts:
        return failure(outcome, remedy)
    if all(shadow.float().mean() < _COLLAPSED for shadow in shadows(outcome.support)):
        return Finding("support-collapsed", "failure", "the support collapsed", remedy)
    evidence = "no image was found that fits to the noise and that independent runs agree on"
    return Finding(
        "no-agreement", "failure", evidence, doubt_about_readings(outcome.frame) or remedy
    )


def _stalled(outcome: Outcome, model_error: float) -> bool:
    frame = outcome.frame
    y = frame.ideal_readings(outcome.image)
    misfit = LocalMisfit(frame.operator, y, outcome.noise, frame.offset)
    noise_sd = outcome.residual if model_error else (outcome.noise.variance / misfit.repeats) ** 0.5
    floor = noise_floor(y.new_tensor(noise_sd), mean_power(y.flatten()))
    return not misfit.worst(outcome.image, _MODEL_STALL * model_error) <= _STALL * floor


def weigh_evidence(outcome: Outcome, finds_support: bool, noise_is_given: bool) -> Outcome:
    """With all of its flags. So far `converged` says only that it reached the noise floor."""
    frame, share, found = outcome.frame, outcome.relative_residual, _consensus(outcome)
    least = _LEAST_AGREEMENT[frame.stated.axes]
    # The runs knew a blur roughly at best, so the residual under it says nothing of theirs.
    needed = max(_AGREED, least, 0 if frame.source.blur else 1 - _DISAGREEMENT_TO_RESIDUAL * share)
    agreed = found.agreement >= needed and share <= _MOST_MODEL_ERROR
    at_floor = outcome.converged
    if finds_support and share > _EXACT:
        # Noise that was fitted to the residual explains any residual.
        at_floor &= not outcome.noise_is_fitted and not found.agreement < least
    converged = at_floor or (agreed and outcome.predicts and (finds_support or not noise_is_given))
    model_limited = converged and not (at_floor and not outcome.noise_is_fitted)
    is_real = frame.stated.domain != "complex"
    error = hidden_error(frame.y, outcome.support, is_real, outcome.residual)
    figures = found._asdict() | {
        "stalled": _stalled(outcome, share if model_limited else 0),
        "undetermined": error > _UNDETERMINED * float(outcome.image.square().sum()),
    }
    failed = not outcome.predicts or (finds_support and not converged)
    findings = [_HIDDEN_CENTER] * figures["undetermined"]
    findings += [_failure(outcome)] if failed else []
    if converged and figures["stalled"]:
        is_harmless = model_limited and outcome.score is not None and outcome.score.is_beyond_doubt
        # Where the model is the limit, some region of a measured pattern always fits worst.
        findings.append(STALLED._replace(kind="found", remedy="") if is_harmless else STALLED)
    return replace(outcome, converged=converged, figures=figures).with_findings(findings)
