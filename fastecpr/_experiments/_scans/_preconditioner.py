"""The preconditioner of a sweep: the light that the windows lay, and a gain for slow phase."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._recording import Carried
from fastecpr._physics._fft import PlaneFFT, ToDetector
from fastecpr._physics._spectrum import quick_side, radii
from fastecpr.kernels._formulas import Pair, Term, Total, formula, squared_modulus
from fastecpr.kernels._interface import Kernels

# The ripples of the phase that are tried, in cycles a window.
_FREQUENCIES = (0.5, 1.0, 1.5, 2.0, 3.0, 4.5, 7.0, 11.0)
_MOST_GAIN = 16.0
# What is measured on a few frames is taken to be this much too low.
_CAUTION = 1.3


@formula
def _nonnegative(light: Term) -> tuple[Term, Total, Total]:
    light = light.at_least(0)
    return light, Total(light), Total(light * light)


def typical(light: Tensor) -> Tensor:
    """The level at which the usual photon falls."""
    return light.square().sum() / light.sum().clamp(min=1e-30)


def fft_around(kernels: Kernels, shape: Sequence[int]) -> PlaneFFT:
    """On a quick grid that holds images of this shape."""
    return PlaneFFT(kernels, [quick_side(side) for side in shape])


class Coverage(Carried):
    """Sums over a scan's windows, as convolutions with the map of their corners."""

    def __init__(self, corners: Tensor, shape: Sequence[int], fft: PlaneFFT) -> None:
        self._shape, self._fft = tuple(shape), fft
        places = (corners[:, 0] * fft.grid[1] + corners[:, 1]).cpu()
        counts = places.bincount(minlength=fft.area).view(fft.grid)
        self._spectrum = fft.forward(counts.to(corners.device, torch.float32).mul_(fft.area**0.5))

    def light(self, probes: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonal of A^H A, and its `typical` entry."""
        own = squared_modulus(self._fft.kernels, probes).sum(0)
        spread = self._fft.filtered(own, self._spectrum, self._shape)
        light, total, squares = _nonnegative(self._fft.kernels, spread)
        return light, squares / total.clamp(min=1e-30)

    def exposure(self, powers: Tensor, window: Sequence[int]) -> Tensor:
        """The same diagonal for the probe: the sum over the windows of the image's `powers`."""
        return self._fft.filtered(powers, self._spectrum, window, conjugate=True).clamp_(min=0)


@formula
def _rippled(wave: Pair, ripple: Term) -> Pair:
    return wave.times_i() * ripple


@formula
def _in_phase(change: Pair, z: Pair) -> tuple[Term, Total]:
    return change.dot(z), Total(change.power())


@formula
def _visible(in_phase: Term, intensity: Term) -> Total:
    return Total(in_phase * in_phase / (intensity + 1e-30))


@formula
def _extra_gain(below: Term, above: Term, place: Term) -> Term:
    share = below + (above - below) * place
    return 1 / (_CAUTION * share + 1 / _MOST_GAIN).at_most(1) - 1


@functools.lru_cache(maxsize=8)
def _among_frequencies(grid: tuple[int, ...], side: int) -> tuple[Tensor, Tensor]:
    """For a half spectrum: the last tried frequency below each entry, and the way to the next."""
    radius = radii(torch.empty(grid, dtype=torch.float32, device="cpu"))[:, : grid[1] // 2 + 1]
    knots = [0, *_FREQUENCIES, 2 * _FREQUENCIES[-1]]
    places = np.interp(radius.numpy() * side, knots, range(len(knots)))
    below = places.astype(np.int32).clip(max=len(knots) - 2)
    return torch.from_numpy(below.ravel()), torch.from_numpy((places - below).astype(np.float32))


class SlowPhase(Carried):
    """A scan hardly shows the phase's slow changes, so this filter makes their steps larger."""

    def __init__(self, fft: PlaneFFT, detector: ToDetector, device: torch.device) -> None:
        """`fft` is for the image."""
        self._fft, self._detector = fft, detector
        places = _among_frequencies(fft.grid, min(detector.fft.grid))
        self._below, self._between = (each.to(device) for each in places)
        self._extra = torch.zeros_like(self._between)

    def _visible_share(self, waves: Tensor, z: Tensor, intensity: Tensor, cycles: float) -> Tensor:
        """The most that is shown of a ripple along either axis."""
        kernels, (frames, modes, *window) = self._fft.kernels, waves.shape
        down, across = (
            torch.arange(side, device=waves.device) * (2 * math.pi * cycles) for side in window
        )
        lines = (x for angle in (down[:, None], across) for x in (angle.cos(), angle.sin()))
        ripples = torch.stack([line.expand(window) for line in lines])[:, None]
        changes = self._detector.forward(_rippled(kernels, waves.flatten(0, 1), ripples))
        in_phase, sizes = _in_phase(kernels, changes, z.flatten(0, 1))
        shown = _visible(kernels, in_phase.unflatten(1, (frames, modes)).sum(2), intensity)
        share: Tensor = (shown.view(2, -1).sum(1) / sizes.view(2, -1).sum(1)).max()
        return share

    def measure(self, waves: Tensor) -> None:
        """Set the filter from some exit waves (frames, modes, h, w)."""
        z, side = self._detector.forward(waves), min(waves.shape[-2:])
        intensity = squared_modulus(self._fft.kernels, z).sum(1)
        shares = [self._visible_share(waves, z, intensity, each / side) for each in _FREQUENCIES]
        ends = intensity.new_zeros(()), intensity.new_ones(())
        # Past its first peak the share oscillates, and a gain there would be too large beside it.
        rising = torch.stack([ends[0], *shares]).nan_to_num(1).cummax(0).values
        knots = torch.cat([rising, ends[1][None]])
        around = (each.index_select(0, self._below) for each in (knots, knots[1:]))
        below, above = (each.view_as(self._between) for each in around)
        self._extra = _extra_gain(self._fft.kernels, below, above, self._between)

    def __call__(self, turns: Tensor) -> Tensor:
        """What is to be added to these changes of the phase."""
        return self._fft.filtered(turns, self._extra)
