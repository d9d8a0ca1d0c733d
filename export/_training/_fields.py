"""Complex training patches: a modulus and a phase made from photographs and generated scenes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from fastecpr.export._scenes import (
    SCENE_SIZE,
    beads,
    etched,
    gaussian_field,
    log_uniform,
    silhouette,
)
from fastecpr.export._training._patches import SCALES, Patches, crop

Plane = NDArray[np.float32]

_MADE_OBJECT_SHARE = 0.15
_DARK_GROUND_SHARE = 0.22
_WRAPPED_SHARE = 0.25


class Fields:
    """Clean fields with a modulus in 0..255, as two channels: the real and the imaginary part."""

    def __init__(
        self, folder: Path, scenes: int, seed: int, scales: Sequence[float] = SCALES
    ) -> None:
        rng = np.random.default_rng((seed, 1))
        count = scenes // 4 + 1
        self._patches = Patches(folder, 1, scenes, seed, scales)
        self._made_objects = [
            kind(rng, SCENE_SIZE)[None].astype(np.float32)
            for kind in (etched, beads)
            for _ in range(count)
        ]
        self._outlines = [silhouette(rng, SCENE_SIZE)[None] for _ in range(count)]
        self._swells = [gaussian_field(rng, SCENE_SIZE, 3.5)[None] for _ in range(count)]

    def batch(self, rng: np.random.Generator, count: int, size: int) -> torch.Tensor:
        """`count` fields, `size` pixels a side."""
        fields = np.stack([self._field(rng, size) for _ in range(count)])
        return torch.from_numpy(np.concatenate([fields.real, fields.imag], 1).astype(np.float32))

    def _picture(self, rng: np.random.Generator, size: int) -> Plane:
        """In 0..1."""
        if rng.random() < _MADE_OBJECT_SHARE:
            return crop(rng, self._made_objects, size)
        return self._patches.patch(rng, size) / np.float32(255)

    def _modulus_and_phase(self, rng: np.random.Generator, size: int) -> tuple[Plane, Plane]:
        picture = self._picture(rng, size)
        kind = rng.random()
        if kind < 0.5:  # Modulus and phase show unrelated things.
            floor = rng.uniform(0, 0.6)
            phase = log_uniform(rng, 0.8, 7) * self._picture(rng, size)
            return floor + (1 - floor) * picture, phase
        if kind < 0.62:  # Only the modulus varies.
            return picture if rng.random() < 0.7 else 1 - picture, 0 * picture
        # The picture is the thickness of one material, which may leave the bright ground bare.
        if rng.random() < 0.4:
            picture = picture * crop(rng, self._outlines, size)
        absorption = 0 if rng.random() < 0.3 else log_uniform(rng, 0.05, 3)
        return np.exp(-absorption * picture), log_uniform(rng, 0.2, 9) * picture

    def _field(self, rng: np.random.Generator, size: int) -> NDArray[np.complex64]:
        modulus, phase = self._modulus_and_phase(rng, size)
        if rng.random() < _WRAPPED_SHARE:
            tilt = np.tensordot(rng.normal(0, 0.12, 2), np.indices((size, size)), 1)
            phase = phase + tilt + log_uniform(rng, 0.5, 8) * crop(rng, self._swells, size)
        if rng.random() < _DARK_GROUND_SHARE:
            outline = crop(rng, self._outlines, size)
            modulus = modulus * (outline if rng.random() < 0.5 else outline > 0.5)
        angle = rng.choice([-1, 1]) * phase + rng.uniform(0, 2 * np.pi)
        return np.asarray(255 * modulus * np.exp(1j * angle), np.complex64)
