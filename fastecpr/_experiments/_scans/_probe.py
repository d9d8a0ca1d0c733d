"""A scan's probe: its modes, its defocus, its step in each sweep, and how a solve begins it."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._base._recording import Carried
from fastecpr._ec._sweep import Sweep
from fastecpr._ec._sweep_fit import Pace
from fastecpr._experiments._scans._model import LEVEL, ScanMap
from fastecpr._experiments._scans._parameters import ScanParameters
from fastecpr._experiments._scans._preconditioner import Coverage, fft_around, typical
from fastecpr._physics._fft import PlaneFFT, ToDetector
from fastecpr._physics._spectrum import blur_transfer, radii
from fastecpr.kernels import layout
from fastecpr.kernels._formulas import Pair, Term, Total, formula, plus_multiple
from fastecpr.kernels._interface import Kernels

# A new mode begins with this share of the power.
_NEW_MODE = 0.12
_STEP = 0.3
# Changes that leave the probe's own pattern as it is are multiplied by _HIDDEN_GAIN over the share
# of the light that the object scatters. That share is taken to be at least _LEAST_SCATTERED.
_HIDDEN_GAIN, _LEAST_SCATTERED = 4.0, 0.08
# A mode's local power is its mean over about this share of the window.
_LOCAL = 1 / 40


def orthogonal(probes: Tensor) -> Tensor:
    """The same incoherent sum as orthogonal modes, the strongest first."""
    rows = probes.flatten(1)
    mixing = torch.linalg.eigh((rows @ rows.mH).nan_to_num().cpu()).eigenvectors.flip(1).to(rows)
    return torch.matmul(mixing.mH, rows).view_as(probes)


def with_new_modes(probes: Tensor, count: int) -> Tensor:
    """So many more, as partial coherence and jitter give them: the first one's slopes, in turn."""
    down, across = (torch.fft.fftfreq(side, device=probes.device) for side in probes.shape[1:])
    spectrum = torch.fft.fft2(probes[0])
    total = power(probes).sum()
    modes = list(probes)
    for number in range(len(probes), len(probes) + count):
        # The orders (1, 0), (0, 1), (2, 0), (1, 1) and so on.
        degree = int(((8 * number + 1) ** 0.5 - 1) / 2)
        second = number - degree * (degree + 1) // 2
        new = torch.fft.ifft2(spectrum * down[:, None] ** (degree - second) * across**second)
        for mode in modes:
            new = new - mode * (mode.conj() * new).sum() / power(mode).sum().clamp(min=1e-30)
        modes.append(new * (_NEW_MODE * total / power(new).sum().clamp(min=1e-30)).sqrt())
    grown = torch.stack(modes)
    return grown * (total / power(grown).sum()).sqrt()


def defocus_across_window(probes: Tensor) -> float:
    """Return the defocus that spreads their focus over the whole window."""
    pattern = power(torch.fft.fft2(probes)).sum(0)
    # A disc's radius is the root of twice its mean square. The weights keep a halo from counting.
    weights = pattern * (pattern > 0.03 * typical(pattern))
    radius = float(2 * (weights * radii(pattern).square()).sum() / weights.sum()) ** 0.5
    side = min(pattern.shape)
    return torch.pi * side / (2 * max(radius, 1 / side))


def defocus_of(probes: Tensor) -> float:
    """Return the first mode's d, for which its spectrum has the phase -d f^2 at frequency f.

    Light of that frequency then falls d f / pi from the middle.
    """
    probe = probes[0].cpu().to(torch.complex128)
    axes = (torch.fft.fftfreq(n, dtype=torch.float64, device="cpu") for n in probe.shape)
    cycles = torch.stack(torch.meshgrid(*axes, indexing="ij"))
    places = torch.fft.fftshift(cycles, (1, 2)) * cycles.new_tensor(probe.shape).view(2, 1, 1)
    spectrum = torch.fft.fft2(probe)
    weights = power(spectrum)
    cycles -= (cycles * weights).sum((1, 2), keepdim=True) / weights.sum()
    mixed = (torch.fft.fft2(places * probe) * spectrum.conj()).real
    return torch.pi * float(((mixed * cycles).sum() / (weights * cycles**2).sum()).nan_to_num())


def is_in_corners(probes: Tensor) -> bool:
    """Whether its light lies about index (0, 0), as an FFT leaves it."""
    lines = (power(probes).sum((0, 2 - axis)) for axis in (0, 1))
    return all(torch.fft.fft(line)[1 % len(line)].real > 0.2 * line.sum() for line in lines)


@formula
def _projected(gradient: Pair, exposure: Term, most: Term) -> Pair:
    return gradient * (_STEP / exposure.at_least(0.3 * most))


@formula
def _on_detector(gradient: Pair, own: Pair) -> tuple[Term, Term]:
    return gradient.dot(own), own.power()


@formula
def _moments(pattern: Term) -> tuple[Total, Total]:
    return Total(pattern), Total(pattern * pattern)


@formula
def _raised(
    gradient: Pair,
    own: Pair,
    in_phase: Term,
    pattern: Term,
    total: Term,
    squares: Term,
    share: Term,
) -> Pair:
    hidden = gradient - own * (in_phase / (pattern + 1e-30))
    share = share.at_least(_LEAST_SCATTERED)
    # Where the probe's own pattern is dark, the scattered light is all there is.
    haze = share * squares / total.at_least(1e-30) / 4
    gain = (_HIDDEN_GAIN / (share + haze / (haze + pattern))).at_least(1)
    return gradient + hidden * (gain - 1)


@formula
def _stepped(probe: Pair, change: Pair, share: Term) -> tuple[Pair, Term, Total]:
    moved = probe + change * share
    return moved, moved.power(), Total(moved.power())


@formula
def _shrunk(probe: Pair, local: Term, noise: Term, most: Term) -> tuple[Pair, Total]:
    """By Wiener's rule, so that its dark parts do not fit the noise."""
    local = local.at_least(0)
    kept = probe * (local / (local + noise / most + 1e-30))
    return kept, Total(kept.power())


@formula
def _restored(kept: Pair, before: Pair, whole: Term, left: Term) -> tuple[Pair, Pair]:
    probe = kept * (whole / left).sqrt()
    return probe, probe - before


class Probes(Carried):
    """`modes` (modes, h, w) are for a unitary propagator."""

    def __init__(self, modes: Tensor, detector: ToDetector) -> None:
        self._detector, self._kernels = detector, detector.fft.kernels
        window = modes.shape[1:]
        self._blur = blur_transfer(window, _LOCAL * min(window), modes)
        self.restart(modes)

    def restart(self, modes: Tensor) -> None:
        """From these, at rest."""
        self.modes, self._speed = modes.contiguous(), torch.zeros_like(modes)
        self._pace = Pace(self._kernels)

    def ahead(self, momentum: float) -> Tensor:
        """Carried on in the direction in which they have been moving."""
        probes: Tensor = plus_multiple(self._kernels, self.modes, self._speed, momentum)
        return probes

    def _preconditioned(self, change: Tensor, probes: Tensor, scattered: Tensor) -> Tensor:
        """Made larger in all that leaves the probes' own pattern as it is.

        That part, such as a defocus, shows only in the share of the light that the object scatters.
        """
        kernels = self._kernels
        gradient, own = self._detector.forward(torch.stack([change, probes]))
        in_phase, pattern = (each.sum(0) for each in _on_detector(kernels, gradient, own))
        moments = _moments(kernels, pattern)
        raised = _raised(kernels, gradient, own, in_phase, pattern, *moments, scattered)
        return self._detector.backward(raised)

    def step(
        self, ahead: Tensor, gradient: Tensor, exposure: Tensor, scattered: Tensor, noise: Tensor
    ) -> None:
        """By the `gradient` on the probes `ahead`. `noise` is the variance of a reading."""
        kernels, most = self._kernels, exposure.max()
        change = self._preconditioned(
            _projected(kernels, gradient, exposure, most), ahead, scattered
        )
        moved, powers, whole = _stepped(kernels, ahead, change, self._pace.share(ahead, change))
        local = self._detector.fft.filtered(powers, self._blur)
        kept, left = _shrunk(kernels, moved, local, noise, most)
        self.modes, self._speed = _restored(kernels, kept, self.modes, whole.sum(), left.sum())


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
    step = _DEFOCUS_STEP * defocus_across_window(probes)
    own = round(defocus_of(probes) / step)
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
    low, high = sorted(map(defocus_of, (before, after)))
    return min(-low, high) > _DEFOCUS_STEP * defocus_across_window(after)
