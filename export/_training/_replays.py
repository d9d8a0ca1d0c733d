"""Training pairs for the hologram network: its own inputs while it solves generated holograms.

One hologram's errors are not white noise. They are the twin image, and the slow changes of phase
that it hardly shows, and the network learns to undo those only by meeting them.
"""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn
from torch.nn import functional

from fastecpr import PRESETS, NearField, Solver
from fastecpr._course._course import Candidate, Course
from fastecpr._course._fit import Fit
from fastecpr._data._frame import Frame
from fastecpr._experiments._holograms._experiment import InlineHolograms
from fastecpr._experiments._holograms._levels import (
    again,
    coarsest_factor,
    level_of,
    margins,
    refined,
)
from fastecpr._experiments._holograms._model import middle
from fastecpr._options._settings import NEAR_FIELD_STAGE
from fastecpr.export._scenes import log_uniform
from fastecpr.export._training._holograms import Field, Holograms, blurred
from fastecpr.export._training._winograd import PATCH_STEP

_PATCH = 96
# The phase's changes over more than this many of the coarsest pixels are not asked of the network.
_UNKNOWABLE = 16
_KEPT_PAIRS, _PAIRS_OF_A_SOLVE = 2500, 12
_STEPS_FOR_A_SOLVE = 3
_FIRST_SOLVES = 25


class _WithoutTrials(InlineHolograms):
    """Its constraint and its prior's strength are drawn, and not chosen."""

    def __init__(self, operator: NearField, absorbs: bool, model_error: float) -> None:
        super().__init__(operator)
        self._drawn = {"absorbs": absorbs, "model_error": model_error}

    def calibrated(self, frame: Frame, course: Course) -> Frame:
        return again(frame.with_parameters(**self._drawn), level_of(frame).found)

    def candidates(self, fit: Fit, course: Course) -> Iterator[Candidate]:
        return iter(())

    def finished(self, fit: Fit, course: Course) -> Fit:
        return refined(fit, course)


def _in_larger_pixels(field: Field, factor: int) -> Field:
    kept = np.round(fft.fftfreq(side := len(field) // factor) * side).astype(int)
    return np.asarray(fft.ifft2(fft.fft2(field)[np.ix_(kept, kept)]) / factor**2)


class Replays:
    """Solves a new hologram every few steps, and keeps what the network was shown."""

    def __init__(self, network: nn.Module, folder: Path, scenes: int, seed: int) -> None:
        self._network = network
        self._holograms = Holograms(folder, scenes, seed)
        self._pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_KEPT_PAIRS)
        self._steps = 0

    def _solve(self, rng: np.random.Generator) -> None:
        field, numbers, y, is_bright = self._holograms.record(rng)
        shown = []

        def denoiser(image: Tensor, sigma: Tensor) -> Tensor:
            # An engine warms up on zeros.
            if not image.any():
                return image
            shown.append((image[0].clone(), sigma.clone()))
            side = image.shape[-1]
            padded = functional.pad(image, (0, -side % PATCH_STEP) * 2, mode="replicate")
            return self._network(padded, sigma)[..., :side, :side]  # type: ignore[no-any-return]

        stage = NEAR_FIELD_STAGE.replace(sigma_scale=1)
        counts = (14, 6) if rng.random() < 0.15 else (7, 3)
        stages = [stage.replace(iterations=count) for count in counts]
        preset = PRESETS["fast"].replace(near_field_stages=stages, turns=False)
        operator = NearField(y.shape[1:], fresnel_numbers=numbers, flat=1, register=False)
        drawn = is_bright and rng.random() < 0.6, log_uniform(rng, 0.12, 0.35)
        solver = Solver(operator, preset=preset, denoiser=denoiser, device="cpu", threads=1)
        solver._experiment = _WithoutTrials(operator, *drawn)
        with warnings.catch_warnings(action="ignore"):
            solver(y, data_range=1)
        if not all(image.abs().max() < 20 for image, _ in shown):
            return
        # Each change of size in what was shown is the next level.
        sides = list(dict.fromkeys(image.shape[-1] for image, _ in shown))
        coarsest = coarsest_factor(operator.optics, operator.shape)
        truths = [_in_larger_pixels(field, coarsest >> level) for level in range(len(sides))]
        for place in rng.permutation(len(shown))[:_PAIRS_OF_A_SOLVE]:
            image, sigma = shown[place]
            level = sides.index(image.shape[-1])
            detector = [len(y[0]) // (coarsest >> level)] * 2
            if image.shape[-1] < _PATCH:
                continue
            image = middle(image, [max(detector[0] + 8, _PATCH)] * 2)
            known = np.roll(truths[level], margins(image.shape[1:], detector), (0, 1))
            overlap = np.zeros_like(known)
            window = np.s_[: image.shape[1], : image.shape[2]]
            overlap[window] = torch.complex(*image).numpy() * known[window].conj()
            turn = blurred(overlap, _UNKNOWABLE << level)[window]
            truth = torch.from_numpy(known[window] * turn / (abs(turn) + 1e-12))
            self._pairs.append((image.clone(), sigma, torch.stack([truth.real, truth.imag])))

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
