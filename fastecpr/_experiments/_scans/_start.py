"""The probe from which a solve begins."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._ec._sweep import Sweep
from fastecpr._experiments._scans import _probe
from fastecpr._experiments._scans._model import LEVEL, ScanModel
from fastecpr._experiments._scans._probe import Coverage, typical
from fastecpr.kernels import layout

# The search for the defocus: its step, as a share of the window; how many it takes each way from
# the focus; and how many frames it looks at.
_DEFOCUS_STEP, _REACH = 0.08, 10
_DEFOCUS_FRAMES = 64
# Each step away from a guess must be better by this factor.
_TRUST = 1.03


def first_probes(scan: ScanModel, pattern: Tensor) -> Tensor:
    """The guess, or else the probe that gives the mean pattern and has the least phase.

    With either, a blank object gives the readings' power.
    """
    if scan.probes is not None:
        probes = scan.probes.to(pattern.device, torch.complex64)
    else:
        amplitude = pattern.sqrt()[None].to(torch.complex64)
        probes = scan.propagator(amplitude).inverse(amplitude)
        probes = torch.fft.fftshift(probes) if scan.transfer is None else probes
    return probes * (pattern.sum() / power(probes).sum()).sqrt() / LEVEL


def _agreements(scan: ScanModel, sweep: Sweep, candidates: list[Tensor]) -> list[float]:
    """For each probe, how well two halves of the middle frames agree on a first image."""
    corners, frames = scan.positions_in_image().round(), sweep.frames
    places = corners[frames]
    central = frames[(places - places.mean(0)).norm(dim=1).argsort()[:_DEFOCUS_FRAMES]]
    halves = [sweep.over(corners, half) for half in (central[::2], central[1::2])]
    coverage = Coverage(torch.cat([half.corners for half in halves]), scan.shape)
    blank = candidates[0].new_full(scan.shape, LEVEL)
    levels = [0.0] * layout.LEVEL_COUNT
    levels[layout.KNEE] = float(scan.mean_pattern.mean())
    levels[layout.FLOOR] = 0.1 * levels[layout.KNEE]
    scores = []
    for probes in candidates:
        first, second = (
            half(blank, probes, blank.real.new_tensor(levels)).image for half in halves
        )
        light = coverage.light(probes)
        scores.append(((first * second.conj()).real / (light + 0.1 * typical(light))).sum())
    return torch.stack(scores).nan_to_num().tolist()


def _peak(scores: list[float]) -> float:
    """Its place, between whole numbers."""
    best = scores.index(max(scores))
    if not 0 < best < len(scores) - 1:
        return best
    below, here, above = scores[best - 1 : best + 2]
    return best + (above - below) / (2 * (2 * here - above - below) + layout.TINY)


def refocused(scan: ScanModel, sweep: Sweep, probes: Tensor) -> Tensor:
    """A far-field pattern does not show the probe's defocus, and sweeps mend that slowly."""
    step = _DEFOCUS_STEP * _probe.bend_across_window(probes)
    own = round(float(_probe.bend_of(probes).trace() / step.trace()))
    steps = range(min(-_REACH - own, -1), max(_REACH - own, 1) + 1)
    # Any other pattern than the mean one would leave the same error in both halves.
    alike = (
        torch.fft.ifft2(
            torch.fft.fft2(probes[:1]).sgn() * scan.mean_pattern.to(probes).sqrt(), norm="ortho"
        )
        / LEVEL
    )
    scores = _agreements(scan, sweep, [_probe.bent(alike, n * step) for n in steps])
    if scan.probes is not None:
        scores = [score * _TRUST ** -abs(n) for score, n in zip(scores, steps, strict=True)]
    best = steps[0] + _peak(scores)
    # A guess that is this near is likely to be better than the search.
    return _probe.bent(probes, best * step) if abs(best) > 0.25 else probes
