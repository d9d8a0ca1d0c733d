"""Training pairs for the hologram network: its own inputs while it solves generated holograms.

One hologram's errors are not white noise. They are the twin image, and the slow changes of phase
that it hardly shows, and the network learns to undo those only by meeting them.
"""

from __future__ import annotations

import warnings
from collections import deque
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import fft
from torch import Tensor

from fastecpr import PRESETS, NearField, Solver
from fastecpr._experiments._holograms._model import middle
from fastecpr._options._settings import NEAR_FIELD_STAGE
from fastecpr.denoisers._network import Network
from fastecpr.export._scenes import SCENE_SIZE, beads, cells, etched, filaments
from fastecpr.export._training._fields import Fields, log_uniform
from fastecpr.export._training._patches import crop

Field = NDArray[np.complex64]

_WORLD, _DETECTOR, _PATCH = 192, 128, 96
_BARE_GROUND_SHARE = 0.68
# The phase's changes over more than this many pixels are not asked of the network.
_UNKNOWABLE = 16
_KEPT_PAIRS = 1500
_STEPS_FOR_A_SOLVE = 2
_FIRST_SOLVES = 25
_SQUARES = np.add.outer(*[fft.fftfreq(_WORLD).astype(np.float32) ** 2] * 2)


def _blurred(field: NDArray[np.inexact], sd: float) -> Field:
    return np.asarray(fft.ifft2(fft.fft2(field) * np.exp(-2 * (np.pi * sd) ** 2 * _SQUARES)))


def _mottle(rng: np.random.Generator, sd: float) -> Field:
    noise = rng.standard_normal((_WORLD, 2 * _WORLD), dtype=np.float32).view(np.complex64)
    smooth = _blurred(noise, sd)
    return np.asarray(smooth / smooth.real.std())


class Replays:
    """Solves a new hologram every few steps, and keeps what the network was shown."""

    def __init__(self, network: Network, folder: Path, scenes: int, seed: int) -> None:
        rng = np.random.default_rng((seed, 2))
        self._network = network
        self._fields = Fields(folder, scenes, seed, scales=(1, 1, 0.7))
        kinds = (beads, beads, beads, etched, etched, etched, cells, filaments)
        drawn = (kinds[n % len(kinds)](rng, SCENE_SIZE) for n in range(scenes))
        self._thicknesses = [((x - x.min()) / (np.ptp(x) + 1e-9))[None].astype("f4") for x in drawn]
        self._pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_KEPT_PAIRS)
        self._steps = 0

    def _specimen(self, rng: np.random.Generator) -> Field:
        if rng.random() > _BARE_GROUND_SHARE:
            real, imag = self._fields.batch(rng, 1, _WORLD)[0].numpy() / 255
            return np.asarray(real + 1j * imag)
        thickness = crop(rng, self._thicknesses, _WORLD)[0]
        thickness = (thickness / max(np.quantile(thickness, 0.995), 0.2)).clip(max=1.5)
        if (kind := rng.random()) < 0.25:  # Opaque, or holes in what is nearly so.
            opacity = rng.uniform(0.6, 1) * thickness.clip(max=1)
            opacity = opacity if kind < 0.19 else opacity.max() - opacity
            return np.asarray((1 - opacity) * np.exp(1j * rng.normal(0, 0.5) * opacity))
        delay = rng.choice([-1, 1]) * log_uniform(rng, 0.4, 3.8)
        absorption = rng.choice([0, log_uniform(rng, 0.03, 1)], p=[0.3, 0.7])
        return np.asarray(np.exp((1j * delay - absorption) * thickness))

    def _record(self, rng: np.random.Generator) -> tuple[Field, list[float], NDArray[np.float32]]:
        """The field as the detector could know it, the Fresnel numbers, and the amplitudes."""
        field = self._specimen(rng).astype(np.complex64)
        flaws = rng.choice([0, log_uniform(rng, 0.3, 2.5)], p=[0.25, 0.75])
        field = field * (1 + 0.012 * flaws * (_mottle(rng, 0.8) + _mottle(rng, rng.uniform(2, 5))))
        field = _blurred(field, rng.uniform(0, 1.1) * (flaws > 0))
        nearest = log_uniform(rng, 0.005, 0.06)
        planes = rng.choice([1, 2, 4], p=[0.7, 0.2, 0.1])
        numbers = [nearest * rng.uniform(1, 2.4) ** (plane > 0) for plane in range(planes)]
        blur = rng.uniform(0, 0.6) * (flaws > 0)
        photons = log_uniform(rng, 60, 6e4) / np.mean(abs(field) ** 2)
        amplitudes = []
        for number in numbers:
            wrong = number * (1 + 0.008 * flaws * rng.standard_normal())
            z = fft.ifft2(fft.fft2(field) * np.exp(-1j * np.pi * _SQUARES / np.float32(wrong)))
            intensity = abs(z) ** 2 * (1 + 0.015 * flaws * _mottle(rng, 1.5).real)
            intensity = middle(torch.from_numpy(_blurred(intensity, blur).real), [_DETECTOR] * 2)
            amplitudes.append(np.sqrt(rng.poisson(photons * intensity.numpy().clip(0)) / photons))
        return field, numbers, np.array(amplitudes, np.float32)

    def _solve(self, rng: np.random.Generator) -> None:
        field, numbers, y = self._record(rng)
        shown = []

        def denoiser(image: Tensor, sigma: Tensor) -> Tensor:
            shown.append((image[0].clone(), sigma.clone()))
            return self._network(image, sigma)  # type: ignore[no-any-return]

        stage = NEAR_FIELD_STAGE.replace(sigma_scale=1)
        counts = (12, 12) if rng.random() < 0.2 else (6, 4)
        stages = [stage.replace(iterations=count) for count in counts]
        preset = PRESETS["fast"].replace(near_field_stages=stages, turns=False)
        operator = NearField(y.shape[1:], fresnel_numbers=numbers, flat=1, register=False)
        solver = Solver(operator, preset=preset, denoiser=denoiser, device="cpu", threads=1)
        shown.clear()
        with warnings.catch_warnings(action="ignore"):
            solver(y, data_range=1)
        if not all(image.abs().max() < 20 for image, _ in shown):
            return
        inside = np.zeros(field.shape, np.float32)
        middle(torch.from_numpy(inside), [_DETECTOR] * 2).fill_(1)
        for place in rng.permutation(len(shown))[:12]:
            image, sigma = shown[place]
            estimate = np.zeros_like(field)
            middle(torch.from_numpy(estimate), image.shape[1:]).copy_(torch.complex(*image))
            turn = _blurred(estimate * field.conj() * (inside + 0.02), _UNKNOWABLE)
            truth = torch.from_numpy(field * turn / (abs(turn) + 1e-12))
            near = [_DETECTOR + 16] * 2
            planes = torch.stack([truth.real, truth.imag])
            self._pairs.append((middle(image, near).clone(), sigma, middle(planes, near).clone()))

    def batch(self, rng: np.random.Generator, pixels: int) -> tuple[Tensor, Tensor, Tensor]:
        """Inputs, their sigmas, and the truths."""
        while len(self._pairs) < 10 * _FIRST_SOLVES:
            self._solve(rng)
        if self._steps % _STEPS_FOR_A_SOLVE == 0:
            self._solve(rng)
        self._steps += 1
        inputs, sigmas, truths = [], [], []
        for place in rng.integers(len(self._pairs), size=pixels // _PATCH**2):
            image, sigma, truth = self._pairs[place]
            top, left = rng.integers(image.shape[-1] - _PATCH + 1, size=2)
            box = np.s_[:, top : top + _PATCH, left : left + _PATCH]
            inputs.append(image[box])
            sigmas.append(sigma)
            truths.append(truth[box])
        return torch.stack(inputs), torch.cat(sigmas), torch.stack(truths)
