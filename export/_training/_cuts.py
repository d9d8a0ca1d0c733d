"""Training patches for volumes: cuts through generated crystals, and the errors of their searches.

Where a Bragg peak is not quite coherent, an image fills its dark fringes with ghosts around the
crystal, or with a slope in its modulus. Both are smooth, so a network for white noise keeps them.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from fastecpr.export._crystals import crystal
from fastecpr.export._scenes import gaussian_field, log_uniform
from fastecpr.export._training._fields import Fields

# Not every volume is a crystal.
_OTHER_SHARE = 0.12


class Cuts:
    """Clean fields with a modulus near 255, as `Fields` has them; and errors for a unit SD."""

    def __init__(self, folder: Path, scenes: int, seed: int) -> None:
        self._others = Fields(folder, scenes, seed, scales=[0.4])
        self._cuts: dict[int, list[Any]] = {}
        self._count, self._seed = 60 * scenes, seed

    def _cut(self, rng: np.random.Generator, size: int) -> Any:
        radius = log_uniform(rng, 5, 0.55 * size)
        plane = np.indices((size, size)) - size / 2 + rng.normal(size=(2, 1, 1)) * size / 12
        height = np.full((1, size, size), rng.uniform(-0.7, 0.7) * radius)
        field = crystal(rng, radius, defects=0.7)(np.concatenate([height, plane]))
        # A search begins on the middle of the pattern, where edges are soft.
        return ndimage.gaussian_filter(field, rng.choice([0, 0, rng.uniform(0.3, 1)]))

    def _errors(self, rng: np.random.Generator, field: Any) -> Any:
        size, heights = len(field), abs(field)
        places = (
            np.indices(field.shape)
            - np.argwhere(heights >= heights.max() / 2).mean(0)[:, None, None]
        )
        slope = np.tensordot(rng.normal(size=2), places, 1)
        slope = slope * field / (np.sqrt(np.mean(slope[heights >= heights.max() / 2] ** 2)) + 1)
        swells = [gaussian_field(rng, size, rng.uniform(3, 5)) for _ in range(4)]
        ghosts = (swells[0] + 1j * swells[1]) * (swells[2] > rng.uniform(-1.5, 1))
        weights = rng.random(3) ** 2 * (0.9, 0.7, 0.4)
        return (
            weights[0] * slope
            + weights[1] * ghosts * (1 - heights).clip(0)
            + weights[2] * swells[3] * field
        )

    def batch(
        self, rng: np.random.Generator, count: int, size: int
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """`count` fields, `size` pixels a side, and their errors."""
        if size not in self._cuts:
            own = np.random.default_rng((self._seed, 2))
            fields = [self._cut(own, size) for _ in range(self._count)]
            self._cuts[size] = [
                np.stack([255 * each, self._errors(own, each)]).astype(np.complex64)
                for each in fields
            ]
        pairs = []
        for index in rng.integers(self._count, size=count):
            pair = np.rot90(self._cuts[size][index], int(rng.integers(4)), (1, 2))
            pair = pair.conj() if rng.random() < 0.5 else pair
            # Its errors are added or taken away, and the whole is tilted as by an unknown centre.
            tilt = np.tensordot(rng.normal(size=2) * 0.05, np.indices((size, size)), 1)
            signs = np.array([1, rng.choice([-1, 1])])[:, None, None]
            pairs.append(pair * signs * np.exp(1j * (tilt + rng.uniform(0, 2 * np.pi))))
        both = torch.view_as_real(torch.from_numpy(np.stack(pairs))).float().movedim(-1, 2)
        clean, errors = both[:, 0].contiguous(), both[:, 1].contiguous()
        if others := int(rng.binomial(count, _OTHER_SHARE)):
            places = rng.choice(count, others, replace=False)
            clean[places], errors[places] = self._others.batch(rng, others, size), 0
        return clean, errors
