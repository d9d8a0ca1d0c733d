"""A scan's probe: its modes, its defocus, and its step in each sweep."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._base._recording import Carried
from fastecpr._ec._sweep_fit import Pace
from fastecpr._experiments._scans._preconditioner import typical
from fastecpr._physics._fft import ToDetector
from fastecpr._physics._spectrum import blur_transfer, radii
from fastecpr.kernels._formulas import Pair, Term, Total, formula, plus_multiple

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
