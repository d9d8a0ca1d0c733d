"""What a pattern's solutions say of themselves: their agreement, their stalls and their gaps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._base._findings import Finding
from fastecpr._course._fit import Fit, doubt_about_readings
from fastecpr._data._frame import Frame
from fastecpr._ec._readings import noise_floor
from fastecpr._ec._starts import Rivals
from fastecpr._experiments._osf._outline import shadows
from fastecpr._noise._estimation import Noise
from fastecpr._noise._likelihoods import MERGE_POWERS
from fastecpr._physics._model import Model
from fastecpr._physics._registration import registered
from fastecpr._physics._resolution import of_speckles
from fastecpr._physics._spectrum import (
    SHELLS,
    Place,
    blur,
    corner,
    frequencies,
    merge_opposites,
    opposite,
    outer_sum,
    padded_to,
    radii,
    ramp,
    resized,
)

# The SD of a region, in speckles.
_REGION = 1.25
# A run whose misfit is higher by this share of the usual one gets 1/e of the weight.
_LENIENCY = 0.25


class LocalMisfit:
    """The local mean square of y - |A image|, for one frame (channels, ...)."""

    def __init__(self, operator: Model, y: Tensor, noise: Noise, offset: Place) -> None:
        # How many readings each entry stands for.
        self.repeats = 1 if operator.domain == "complex" or any(offset) else 2
        if self.repeats == 2:
            y = merge_opposites(y, MERGE_POWERS[noise.model], half=False)[0]
        self._y = y
        shape = operator.shape
        self._operator = operator
        self._detector = y.shape[1:]
        self._ramp = ramp(offset, shape, self._detector, y) if any(offset) else y.new_ones(())
        # A speckle is detector / shape pixels wide.
        self._speckle = [full / side for full, side in zip(self._detector, shape, strict=True)]
        self._coverage = blur((y >= 0).to(y).sum(0), _REGION, self._speckle).clamp(min=0.5)

    def _local_mean(self, values: Tensor) -> Tensor:
        total = torch.where(self._y >= 0, values, 0).sum(-self._y.ndim)
        return blur(total, _REGION, self._speckle) / self._coverage

    def _of(self, images: Tensor) -> tuple[Tensor, Tensor]:
        lit = self._operator.from_planes(images) * self._ramp
        z = torch.fft.fftn(lit, self._detector, norm="ortho")
        return z, self._local_mean((modulus(z) - self._y).square())

    def worst(self, image: Tensor, model_error: float = 0) -> Tensor:
        """The RMS misfit of the region that fits worst, beyond that share of its readings."""
        excess = self._of(image)[1] - model_error**2 * self._local_mean(self._y.square())
        return excess.max().clamp(min=0).sqrt()

    def vote(self, images: list[Tensor]) -> Tensor:
        """One image, each region of whose spectrum comes from the runs that fit it best.

        They must be aligned with each other.
        """
        z, misfits = self._of(torch.stack(images))
        usual = misfits[0].median().clamp(min=1e-30)
        weights = (-misfits / (_LENIENCY * usual)).softmax(0)[:, None]
        field = torch.fft.ifftn((weights * z).sum(0), self._detector, norm="ortho")
        planes = self._operator.to_planes(field[corner(self._operator.shape)] * self._ramp.conj())
        return planes if self._operator.domain == "complex" else planes.clamp(min=0)


# Only this many gaps, those nearest the beam, are examined for what they hide.
_MOST_GAPS = 600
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
# Runs that agree this well are not searched for again, however badly some region fits.
_SURE = 0.7
_STALLED = Finding(
    "stalled", "doubt", "part of the pattern fits badly", "look for stripes, and try another --seed"
)
_HIDDEN_CENTER = Finding(
    "undetermined",
    "doubt",
    "the gaps around the beam hide so much that the image's slow variations are undetermined",
    "trust only its edges, or add a shorter exposure without a beamstop",
)


class Consensus(NamedTuple):
    """How well independent runs agree on the phases of a pattern."""

    # The mean cosine between the best run's phases and its nearest rival's, weighted by amplitude.
    agreement: float = math.nan
    # The phase-retrieval transfer function in each shell; NaN where nothing was measured.
    prtf: tuple[float, ...] = (math.nan,) * SHELLS
    # Half the period, in pixels, at which that falls to 1/e.
    resolution: float = math.nan


def consensus(spectra: Tensor, y: Tensor, periods: Sequence[float]) -> Consensus:
    """For spectra (runs, channels, ...), the best first, of the middle of the pattern y.

    A frequency is an entry's number over `periods`. The transfer function is the modulus of the
    mean phase factor over many runs. From a few, that is the root of the mean cosine between two.
    """
    best, *others = spectra
    # A volume has far more of its readings in the faint outer shells, hence the higher power.
    weights = resized(y.clamp(min=0), best.shape[1:]) ** ((y.ndim - 1) / 2)
    products = torch.stack([registered(other, best) * best.conj() for other in others])
    cosines = (weights * products.real / (modulus(products) + 1e-30)).sum(1)
    agreement = float(cosines.flatten(1).sum(1).max() / weights.sum())

    lines = [frequencies(n, y) / full for n, full in zip(best.shape[1:], periods, strict=True)]
    radius = outer_sum(line.square() for line in lines).sqrt()
    reach = min(float(line.abs().max()) for line in lines)
    shell = torch.where(radius <= reach, radius * 2 * SHELLS, SHELLS).long().flatten().cpu()
    sums, totals = (
        shell.bincount(values.flatten().cpu(), SHELLS + 1)[:SHELLS]
        for values in (cosines.mean(0), weights.sum(0))
    )
    prtf = (sums / totals).clamp(0, 1).sqrt()
    below, known = (prtf < 1 / math.e).nonzero(), prtf.isfinite().nonzero()
    shells = int(below[0]) if len(below) else int(known[-1]) + 1 if len(known) else 0
    return Consensus(agreement, tuple(prtf.tolist()), SHELLS / shells if shells else math.inf)


def hidden_error(y: Tensor, support: Tensor, is_real: bool, noise_sd: float) -> float:
    """The squared error that the gaps near the beam leave in an image with this support.

    Some patterns lie almost wholly in the gaps, with images almost wholly within the support
    (Thibault et al. 2006). Only the little that is left of them then fixes their weights.
    """
    gaps = (y < 0).any(0)
    gaps = gaps & opposite(gaps, gaps.ndim) if is_real else gaps
    gaps &= (radius := radii(y, gaps.ndim)) < 0.25
    if not gaps.any():
        return 0.0
    places = gaps.nonzero()[radius[gaps].argsort()[:_MOST_GAPS]]
    overlap = torch.fft.fftn(support.double(), gaps.shape, norm="forward")
    shares = torch.linalg.eigvalsh(overlap[(places[:, None] - places).unbind(-1)].cpu())
    return noise_sd**2 * float((shares / (1 - shares).clamp(min=1e-12)).sum())


def _consensus(frame: Frame, rivals: Rivals | None) -> Consensus:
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


def _pixel_ratio(frame: Frame) -> Sequence[float]:
    return tuple(frame.reduction.pixel_ratio) if frame.reduction else (1,) * frame.stated.axes


def _is_stalled(fit: Fit, model_error: float) -> bool:
    frame = fit.frame
    y = frame.ideal_readings(fit.image)
    misfit = LocalMisfit(frame.operator, y, fit.noise, frame.offset)
    noise_sd = fit.residual if model_error else (fit.noise.variance / misfit.repeats) ** 0.5
    floor = noise_floor(y.new_tensor(noise_sd), y[y >= 0].square().mean())
    return not misfit.worst(fit.image, _MODEL_STALL * model_error) <= _STALL * floor


def with_consensus(fit: Fit, rival: Fit | None, finds_support: bool) -> Fit:
    """Return a fit whose `converged` and figures also weigh how well independent runs agree."""
    frame, share = fit.frame, fit.relative_residual
    known = [fit.figures[name] for name in Consensus._fields if name in fit.figures]
    found = Consensus(*known) if known else _consensus(frame, fit.rivals)
    if rival and not rival.diverged and _pixel_ratio(rival.frame) == _pixel_ratio(frame):
        size = list(map(max, fit.image.shape[1:], rival.image.shape[1:]))
        images = torch.stack([padded_to(each.image, size) for each in (fit, rival)])
        pair = _consensus(frame, Rivals(images, frame.operator.measurement_shape))
        found = found if pair.agreement <= found.agreement else pair
    least = _LEAST_AGREEMENT[frame.stated.axes]
    needed = max(_AGREED, least, 1 - _DISAGREEMENT_TO_RESIDUAL * share)
    agreed = found.agreement >= needed and share <= _MOST_MODEL_ERROR
    at_floor = fit.at_noise_floor and (fit.score is None or fit.score.passes)
    if finds_support and share > _EXACT:
        # Noise that was fitted to the residual explains any residual.
        at_floor &= not fit.noise_is_fitted and not found.agreement < least
        # Such a support has room to fit some of the noise, so a right image needs little margin.
        at_floor &= fit.model_error < fit.noise_std / 2
    converged = at_floor or (
        agreed and (finds_support or frame.source.raw.noise is None) and fit.predicts
    )
    model_limited = converged and not (at_floor and not fit.noise_is_fitted)
    # Some region of a measured pattern always fits worst, so that counts only if the runs differ.
    is_sure = finds_support and not found.agreement < _SURE
    is_doubtful = not is_sure and _is_stalled(fit, share * model_limited)
    stalled = is_doubtful and not (finds_support and found.agreement >= _AGREED)
    figures = found._asdict() | {"stalled": stalled, "is_doubtful": is_doubtful}
    return replace(fit, converged=converged, figures=figures)


def _resolution(fit: Fit) -> dict[str, Any]:
    """Return what the light allows, unless independent runs agree on less."""
    frame, pixel = fit.frame, fit.frame.stated.pixel_size
    # A speckle has the detector's area over the support's, and its shape from the support's too.
    places = fit.support.nonzero().numpy(force=True) if fit.support.any() else np.zeros((1, 1))
    sides = (places.std(0) + 1) * np.ones(frame.stated.axes)
    sides *= (len(places) / sides.prod()) ** (1 / len(sides)) * np.array(_pixel_ratio(frame))
    # Binning and sharpening would share the noise between the halves, so y is taken as it came.
    y, stray = frame.source.y[0], frame.source.background
    light = 0 if stray is None else float(stray.mean())
    found = of_speckles(y, np.minimum(y.shape / sides, y.shape), light, pixel).figures(pixel)
    return found | {"resolution": float(np.fmax(found["resolution"], fit.figures["resolution"]))}


def with_findings(fit: Fit, finds_support: bool, remedy: str) -> Fit:
    """Return the chosen fit with what its consensus and its gaps say of it."""
    frame = fit.frame
    error = hidden_error(frame.y, fit.support, frame.stated.domain != "complex", fit.residual)
    undetermined = error > _UNDETERMINED * float(fit.image.square().sum())
    findings = [_HIDDEN_CENTER] * undetermined + [_STALLED] * (
        fit.converged and fit.figures["stalled"]
    )
    if finds_support and fit.predicts and not fit.converged:
        evidence = "no image was found that fits to the noise and that independent runs agree on"
        findings.append(
            Finding("no-agreement", "failure", evidence, doubt_about_readings(frame) or remedy)
        )
        if all(shadow.float().mean() < _COLLAPSED for shadow in shadows(fit.support)):
            findings[-1] = Finding("support-collapsed", "failure", "the support collapsed", remedy)
    # Smooth readings look like roots of amplitudes, but no isolated object would fit those.
    notes = [
        n for n in frame.source.notes if not (n.code == "roots" and finds_support and fit.converged)
    ]
    frame = replace(frame, source=replace(frame.source, notes=notes))
    figures = {**fit.figures, **_resolution(fit), "undetermined": undetermined}
    return replace(fit, frame=frame, figures=figures).with_findings(findings)
