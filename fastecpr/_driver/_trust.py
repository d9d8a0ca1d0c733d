"""The last word on a frame, from its fit and from the agreement of independent runs."""

from __future__ import annotations

from dataclasses import replace

import torch

from fastecpr._driver._verdict import Outcome
from fastecpr._ec._readings import mean_power, noise_floor
from fastecpr._noise._likelihoods import MERGE_POWERS
from fastecpr._physics._domain import from_planes
from fastecpr._physics._evidence import Consensus, consensus, hidden_error

# A region of the spectrum whose misfit is this many times the noise floor marks a stall.
_STALL = 1.4
# Where the model is the limit, a region may also misfit by this many times the usual share.
_MODEL_STALL = 2.5
# A fit that is above the noise floor counts if the runs agree this well, and differ by no more than
# this multiple of its relative residual, and if that is at most the last of these.
_AGREED = 0.6
_DISAGREEMENT_TO_RESIDUAL = 3.5
_MOST_MODEL_ERROR = 0.3
# Even at the noise floor, a support that was found needs this much agreement.
_LEAST_AGREEMENT = 0.55
# A residual of less than this share of that RMS leaves no doubt.
_EXACT = 2e-3
# A fit has failed if it is this many noise SDs off, and this share of that RMS.
_FAILED_SDS = 2
_FAILED_SHARE = 0.15
# A support has collapsed if it spans less than this share of the room that the pattern calls for.
_COLLAPSED = 0.25
# An image is undetermined if the gaps leave an error of this share of its energy.
_UNDETERMINED = 0.01


def _consensus(outcome: Outcome) -> Consensus:
    frame, rivals = outcome.frame, outcome.rivals
    if rivals is None or len(rivals.images) < 2:
        return Consensus()
    images = from_planes(rivals.images.nan_to_num(0, 0, 0), frame.stated.domain)
    spectra = torch.fft.fft2(images, s=rivals.detector)
    periods = frame.reduction.period if frame.reduction else frame.stated.measurement_shape
    # Shells are round in metres, and counted in the longer side of a pixel.
    pixel = frame.stated.pixel_size or (1, 1)
    found = consensus(
        spectra, frame.y, [n * p / max(pixel) for n, p in zip(periods, pixel, strict=True)]
    )
    return found._replace(resolution=found.resolution * max(pixel))


def _collapsed(outcome: Outcome) -> bool:
    spans = (outcome.support.any(axis).float().mean() for axis in (0, 1))
    return outcome.frame.stated.finds_support and all(span < _COLLAPSED for span in spans)


def _stalled(outcome: Outcome, model_error: float) -> bool:
    frame = outcome.frame
    y = frame.ideal_readings(outcome.image)
    misfit = frame.operator.local_misfit(y, MERGE_POWERS[outcome.noise.model], frame.offset)
    if misfit is None:
        return False
    repeats = 1 if any(frame.offset) or frame.operator.repeated(y) is None else 2
    noise_sd = outcome.residual if model_error else (outcome.noise.variance / repeats) ** 0.5
    floor = noise_floor(y.new_tensor(noise_sd), mean_power(y.flatten()))
    return not misfit.worst(outcome.image, _MODEL_STALL * model_error) <= _STALL * floor


def weigh_evidence(outcome: Outcome, searched: bool, noise_is_given: bool) -> Outcome:
    """With all of its flags. So far `converged` says only that it reached the noise floor."""
    frame = outcome.frame
    if outcome.converged and not searched:
        return outcome
    share = outcome.relative_residual
    far_off = outcome.residual > _FAILED_SDS * outcome.noise.variance**0.5 and share > _FAILED_SHARE
    if outcome.diverged or not searched:
        return replace(outcome, failed=outcome.diverged or far_off or outcome.noise_is_fitted)

    found = _consensus(outcome)
    finds_support = frame.stated.finds_support
    needed = max(_AGREED, 1 - _DISAGREEMENT_TO_RESIDUAL * share)
    agreed = found.agreement >= needed and share <= _MOST_MODEL_ERROR
    at_floor = outcome.converged
    if finds_support and share > _EXACT:
        # Noise that was fitted to the residual explains any residual.
        at_floor &= not outcome.noise_is_fitted and not found.agreement < _LEAST_AGREEMENT
    converged = at_floor or (agreed and (finds_support or not noise_is_given))
    model_limited = converged and not (at_floor and not outcome.noise_is_fitted)
    is_real = frame.stated.domain != "complex"
    error = hidden_error(frame.y, outcome.support, is_real, outcome.residual)
    return replace(
        outcome,
        consensus=found,
        converged=converged,
        stalled=_stalled(outcome, share if model_limited else 0),
        collapsed=not converged and _collapsed(outcome),
        failed=not converged and (finds_support or far_off),
        undetermined=error > _UNDETERMINED * float(outcome.image.square().sum()),
    )
