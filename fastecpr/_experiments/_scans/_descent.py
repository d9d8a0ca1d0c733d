"""What one sweep does to a scan's image, its probes and its noise, with no word from the host."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._base._recording import Carried
from fastecpr._ec._sweep import Gradients, Placement, Sweep
from fastecpr._ec._sweep_fit import Pace
from fastecpr._experiments._scans._parameters import ScanParameters
from fastecpr._experiments._scans._preconditioner import Coverage, SlowPhase, fft_around, typical
from fastecpr._experiments._scans._probe import Probes
from fastecpr._physics._fft import PlaneFFT, ToDetector
from fastecpr.kernels import layout
from fastecpr.kernels._formulas import Pair, Term, Total, formula, where
from fastecpr.kernels._interface import Kernels

# Pixels with at least this share of the typical light get the full step towards the data.
WELL_LIT = 0.7
# Those with this share are trusted for the slow phase.
_TRUSTED = 0.3
# Those with less than this are drawn to the object's mean, and so cannot drift.
_UNLIT = 2e-3
# The kernels' FLOOR in photons, and their REACH in amplitudes of a photon.
_FLOOR, _REACH = 0.05, 2.0
_SLOW_PHASE_SWEEPS = 12
# The model's error is alike in the frames that light a pixel, and does not average out as noise
# does. So it counts again in this share of them. An early misfit is the unfinished image's and not
# the model's, so the noise is raised by at most the second share of itself for each sweep done.
_COHERENCE, _RAISED_BY_A_SWEEP = 0.45, 0.125
_LARGEST_FLOAT = 3e38


def _trust(light: Term, usual: Term) -> Term:
    return (light / (_TRUSTED * usual)).at_most(1)


@formula
def _moments(image: Pair, light: Term, usual: Term) -> tuple[Term | Total, ...]:
    size, trust = image.power(), _trust(light, usual)
    terms = light, light * image.real, light * image.imag, light * size, trust, trust * size
    return size, *map(Total, terms)


@formula
def _means(
    light: Term, real: Term, imag: Term, size: Term, trust: Term, trusted_size: Term, hidden: Term
) -> tuple[Pair, Term, Term]:
    """The image's mean, its mean power, and the share of the light that it scatters."""
    mean = Pair(real, imag) / light
    return mean, trusted_size / trust, 1 - mean.power() * light / size + hidden


@formula
def _plain_step(
    gradient: Pair, image: Pair, light: Term, usual: Term, size: Term
) -> tuple[Pair, Term]:
    """And the turn of the phase that it makes."""
    step = gradient / light.at_least(WELL_LIT * usual)
    return step, (step * image.conj()).imag * _trust(light, usual) / image.power().at_least(size)


@formula
def _turned(step: Pair, image: Pair, turn: Term, light: Term, usual: Term) -> Pair:
    return step + image.times_i() * (turn * _trust(light, usual))


@formula
def _paced(step: Pair, share: Term, image: Pair, mean: Pair, light: Term, usual: Term) -> Pair:
    unlit = _UNLIT * usual / (light + _UNLIT * usual)
    return step * share + (mean - image) * (0.1 * unlit)


@formula
def _noise_and_stray(
    scatter: Term,
    weight: Term,
    gradient: Term,
    curvature: Term,
    noise: Term,
    stray: Term,
    power: Term,
    most_stray: Term,
) -> tuple[Term, Term]:
    """They stay as they are after a sweep that has diverged."""
    found = scatter / (4 * weight + layout.TINY)
    is_finite = found < _LARGEST_FLOAT
    moved = (stray + 0.5 * gradient / (curvature + layout.TINY)).at_least(0.5 * stray)
    return (
        where(is_finite, found.at_least(1e-8 * power).at_most(power), noise),
        where(is_finite, moved.at_most(most_stray), stray),
    )


@formula
def _floor_and_reach(noise: Term) -> tuple[Term, Term]:
    return _FLOOR * 4 * noise, _REACH * (4 * noise).sqrt()


@formula
def _image_noise(noise: Term, known: Term, overlap: Term, most: Term, light: Term) -> Term:
    raised = (_COHERENCE * overlap * (noise - known).at_least(0)).at_most(most * known)
    return (noise + raised) / light


class Known(NamedTuple):
    """Figures of the readings that no sweep changes, each as a tensor of no axes."""

    power: Tensor
    # Infinite if it is neither given nor counted.
    noise: Tensor
    most_stray: Tensor
    coherence: Tensor


class Frames(NamedTuple):
    """Those that a sweep takes."""

    placement: Placement
    coverage: Coverage


class Descent(Carried):
    """Its figures stay on the device, so that a GPU can replay any number of its steps."""

    def __init__(
        self,
        scan: ScanParameters,
        sweep: Sweep,
        probes: Tensor,
        known: Sequence[float],
        kernels: Kernels,
    ) -> None:
        """It has no frames until it has been told to `take` some."""
        self.sweep, self.kernels, self._shape = sweep, kernels, scan.operator.shape
        self.known = Known(*probes.real.new_tensor(known))
        # The variance of a strong reading, with the model's error so far; and an even background.
        self.noise, self.stray = self.known.power, self.known.most_stray
        self._fft = fft_around(kernels, scan.operator.shape)
        detector = ToDetector(PlaneFFT(kernels, probes.shape[1:]), sweep.transfer)
        self.probes = Probes(probes, detector)
        self._slow_phase = SlowPhase(self._fft, detector, probes.device)
        self._pace = Pace(kernels)
        # Patterns that lie between each other's pixels show much of what is otherwise hidden.
        self._shown = float(scan.tilts is not None)

    def frames(self, corners: Tensor, frames: Tensor, watched: Tensor | None) -> Frames:
        """As `Sweep.placed`."""
        placement = self.sweep.placed(corners, frames, watched)
        return Frames(placement, Coverage(placement.corners, self._shape, self._fft))

    def take(self, frames: Frames) -> None:
        self.sweep.placement, self.coverage = frames
        self._relight()

    def restart(self, probes: Tensor) -> None:
        """From these probes and another image."""
        self._pace = Pace(self.kernels)
        self.use(probes)

    def use(self, probes: Tensor) -> None:
        self.probes.restart(probes)
        self._relight()

    def _relight(self) -> None:
        # The diagonal of A^H A, and its typical entry.
        self.light, self.usual = self.coverage.light(self.probes.modes)

    def levels(self) -> Tensor:
        """As the kernels take them."""
        floor, reach = _floor_and_reach(self.kernels, self.noise)
        levels = {layout.FLOOR: floor, layout.REACH: reach, layout.STRAY: self.stray}
        levels[layout.KNEE] = self.known.power
        return torch.stack([levels[at] for at in range(layout.LEVEL_COUNT)])

    def overlap(self) -> Tensor:
        """Return how many frames light the usual pixel."""
        return self.usual / typical(power(self.probes.modes).sum(0))

    def image_noise(self, done: int) -> Tensor:
        """The variance that the readings leave in a pixel of the image."""
        light, most = self.usual / self.known.coherence, _RAISED_BY_A_SWEEP * max(done, 1)
        figures = self.noise, self.known.noise, self.overlap(), most, light
        noise: Tensor = _image_noise(self.kernels, *figures)
        return noise

    def _some_waves(self, image: Tensor) -> Tensor:
        """The exit waves of two frames that are far apart in the scan's order."""
        corners, probes = self.sweep.placement.corners, self.probes.modes
        corners = corners[:: len(corners) // 2 + 1].contiguous()
        self.kernels.illuminate(
            image, corners, probes, waves := probes.new_empty(len(corners), *probes.shape)
        )
        return waves

    def step(
        self, image: Tensor, done: int, momentum: float, refines_probe: bool, moves: bool
    ) -> tuple[Tensor, Gradients, Tensor]:
        """Return the image's correction, the gradients, and the image's power over the windows."""
        kernels, lit, known = self.kernels, (self.light, self.usual), self.known
        probes = self.probes.ahead(momentum)
        gradients = self.sweep(image, probes, self.levels(), moves)
        if done % _SLOW_PHASE_SWEEPS == 0:
            self._slow_phase.measure(self._some_waves(image))
        powers, *moments = _moments(kernels, image, *lit)
        mean, size, scattered = _means(kernels, *moments, self._shown)
        step, turn = _plain_step(kernels, gradients.image, image, *lit, size)
        _turned(kernels, step, image, self._slow_phase(turn), *lit, out=[step])
        correction = _paced(kernels, step, self._pace.share(image, step), image, mean, *lit)
        columns = (
            layout.SCATTER,
            layout.SCATTER_WEIGHT,
            layout.STRAY_GRADIENT,
            layout.STRAY_CURVATURE,
        )
        sums, before = (gradients.sums[column] for column in columns), (self.noise, self.stray)
        self.noise, self.stray = _noise_and_stray(
            kernels, *sums, *before, known.power, known.most_stray
        )
        exposure = self.coverage.exposure(powers, probes.shape[1:])
        if refines_probe:
            noise = self.noise.minimum(known.noise)
            self.probes.step(probes, gradients.probe, exposure, scattered, noise)
            self._relight()
        return correction, gradients, exposure
