"""The probe from which a solve begins."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._ec._sweep import Sweep
from fastecpr._experiments._scans import _probe
from fastecpr._experiments._scans._model import LEVEL, ScanMap
from fastecpr._experiments._scans._parameters import ScanParameters
from fastecpr._experiments._scans._preconditioner import Coverage, fft_around
from fastecpr._physics._fft import PlaneFFT
from fastecpr._physics._spectrum import radii
from fastecpr.kernels import layout
from fastecpr.kernels._formulas import Pair, Term, Total, formula
from fastecpr.kernels._interface import Kernels

# The search for the defocus: its step, as a share of the window; how many it takes each way from
# the focus; and how many frames it looks at.
_DEFOCUS_STEP, _REACH = 0.08, 10
_DEFOCUS_FRAMES = 64
# Each step away from a guess must be better by this factor.
_TRUST = 1.03


def first_probes(scan: ScanMap, pattern: Tensor) -> Tensor:
    """The guess, or else the probe that gives the mean pattern and has the least phase.

    With either, a blank object gives the readings' power.
    """
    if scan.probes is not None:
        # A guess may have any scale, even one that single precision lacks.
        probes = (scan.probes / scan.probes.abs().max()).to(pattern.device, torch.complex64)
    else:
        amplitude = pattern.sqrt()[None].to(torch.complex64)
        probes = scan.propagator(amplitude).inverse(amplitude)
        probes = torch.fft.fftshift(probes) if scan.transfer is None else probes
    return probes * (pattern.sum() / power(probes).sum()).sqrt() / LEVEL


@formula
def _agreement(first: Pair, second: Pair, light: Term, usual: Term) -> Total:
    return Total(first.dot(second) / (light + 0.1 * usual))


def _judge(
    scan: ScanMap, pattern: Tensor, sweep: Sweep, kernels: Kernels
) -> Callable[[Tensor], Tensor]:
    """Says for a probe how well two halves of the middle frames agree on a first image."""
    corners, frames = scan.positions_in_image().round(), sweep.frames
    places = corners[frames]
    central = frames[(places - places.mean(0)).norm(dim=1).argsort()[:_DEFOCUS_FRAMES]]
    corners = corners - corners[central].amin(0)
    far = zip(corners[central].amax(0).tolist(), scan.measurement_shape[1:], strict=True)
    shape = [int(corner) + side for corner, side in far]
    halves = [sweep.over(corners, half) for half in (central[::2], central[1::2])]
    both = torch.cat([half.placement.corners for half in halves])
    coverage = Coverage(both, shape, fft_around(kernels, shape))
    blank = sweep.background.new_full(shape, LEVEL, dtype=torch.complex64)
    levels = [0.0] * layout.LEVEL_COUNT
    levels[layout.KNEE] = float(pattern.mean())
    levels[layout.FLOOR] = 0.1 * levels[layout.KNEE]
    known = sweep.background.new_tensor(levels)

    def agreement(probes: Tensor) -> Tensor:
        images = (half(blank, probes, known).image for half in halves)
        found: Tensor = _agreement(kernels, *images, *coverage.light(probes))
        return found

    return agreement


def _peak(scores: dict[int, float]) -> float:
    """Its place, between whole numbers."""
    best = max(scores, key=scores.__getitem__)
    if not {best - 1, best + 1} <= scores.keys():
        return best
    below, here, above = (scores[best + by] for by in (-1, 0, 1))
    return best + (above - below) / (2 * (2 * here - above - below) + layout.TINY)


def refocused(
    scan: ScanParameters, sweep: Sweep, probes: Tensor, kernels: Kernels
) -> tuple[Tensor, int]:
    """The probes at their likeliest defocus, and that in steps.

    A far-field pattern does not show it, and sweeps mend it slowly.
    """
    step = _DEFOCUS_STEP * _probe.defocus_across_window(probes)
    own = round(_probe.defocus_of(probes) / step)
    steps = range(min(-_REACH - own, -1), max(_REACH - own, 1) + 1)
    # Any other pattern than the mean one would leave the same error in both halves.
    fft, phases = PlaneFFT(kernels, probes.shape[1:]), -step * radii(probes[0].real).square()
    alike = fft.forward(probes[:1]).sgn() * (scan.mean_pattern.to(phases).sqrt() / LEVEL)

    def defocused(count: float) -> Tensor:
        return torch.complex((count * phases).cos(), (count * phases).sin())

    agreement, trust = (
        _judge(scan.operator, scan.mean_pattern, sweep, kernels),
        1 if scan.operator.probes is None else _TRUST,
    )
    scores: dict[int, float] = {}
    # From a defocus that is about known, it only climbs to the nearest peak.
    wanted = list(steps) if scan.defocus is None else [scan.defocus]
    while wanted:
        found = torch.stack([agreement(fft.backward(alike * defocused(n))) for n in wanted])
        for n, score in zip(wanted, found.nan_to_num().tolist(), strict=True):
            scores[n] = score * trust ** -abs(n)
        top = max(scores, key=scores.__getitem__)
        wanted = [n for n in (top - 1, top + 1) if n in steps and n not in scores]
    best = _peak(scores)
    # A guess that is this near is likely to be better than the search.
    return fft.filtered(probes, defocused(best)) if abs(best) > 0.25 else probes, round(best)


def has_other_defocus(guessed: ScanParameters, found: ScanParameters) -> bool:
    """Return whether the two probes lie on opposite sides of the focus, by a step of the search."""
    before, after = guessed.operator.probes, found.operator.probes
    if before is None or after is None:
        return False
    low, high = sorted(map(_probe.defocus_of, (before, after)))
    return min(-low, high) > _DEFOCUS_STEP * _probe.defocus_across_window(after)
