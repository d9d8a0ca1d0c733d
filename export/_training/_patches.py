"""Training patches from a folder of photographs and from generated scenes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image

from fastecpr.export._scenes import SCENE_SIZE, dead_leaves, scene, silhouette
from fastecpr.export._training._samples import pictures_in

Pixels = NDArray[np.uint8]

# Reduced copies have the dense detail of small images, and none of JPEG's blocks.
SCALES = (1.0, 0.7, 0.5, 0.4)
_SCENE_SHARE = 0.2
_LEAVES_SHARE = 0.08
_CUTOUT_SHARE = 0.08


def _in_eight_bits(values: NDArray[Any]) -> Image.Image:
    """Return a picture of any depth with its brightest pixel as white, unless it has 8 bits."""
    if np.iscomplexobj(values):
        raise ValueError(
            "these recipes take real photographs; for complex images use `fastecpr train`"
        )
    if values.dtype != np.uint8:
        values = (values.clip(0) * (255 / (float(values.max()) or 1))).round().astype(np.uint8)
    return Image.fromarray(values)


def read_photographs(folder: Path, channels: int, scales: Sequence[float] = (1.0,)) -> list[Pixels]:
    """Return every image in the folder as (channels, H, W), area-resized by each scale in turn."""
    mode = "L" if channels == 1 else "RGB"
    pictures = [_in_eight_bits(values).convert(mode) for _, values in pictures_in(folder)]
    resized = (
        each.resize((round(each.width * scale), round(each.height * scale)), Image.Resampling.BOX)
        for scale in scales
        for each in pictures
    )
    return [np.atleast_3d(np.asarray(each)).transpose(2, 0, 1) for each in resized]


class Patches:
    """Clean patches in 0..255. A batch depends only on the generator that draws it."""

    def __init__(
        self, folder: Path, channels: int, scenes: int, seed: int, scales: Sequence[float] = SCALES
    ) -> None:
        rng = np.random.default_rng(seed)
        self._photographs = read_photographs(folder, channels, scales)
        self._scenes = [
            scene(rng, SCENE_SIZE, channels).round().astype(np.uint8) for _ in range(scenes)
        ]
        self._leaves = [
            dead_leaves(rng, SCENE_SIZE, channels).round().astype(np.uint8)
            for _ in range(scenes // 3 + 1)
        ]
        self._outlines = [
            (255 * silhouette(rng, SCENE_SIZE)[None]).astype(np.uint8)
            for _ in range(scenes // 8 + 1)
        ]

    def batch(self, rng: np.random.Generator, count: int, size: int) -> torch.Tensor:
        """`count` patches, `size` pixels a side."""
        return torch.from_numpy(np.stack([self.patch(rng, size) for _ in range(count)]))

    def patch(self, rng: np.random.Generator, size: int) -> NDArray[np.float32]:
        """One patch, (channels, size, size)."""
        if (kind := rng.random()) < _SCENE_SHARE + _LEAVES_SHARE and self._scenes:
            return crop(rng, self._scenes if kind < _SCENE_SHARE else self._leaves, size)
        patch: NDArray[Any] = crop(rng, self._photographs, size)
        if rng.random() < 0.3:
            patch = 255 * (patch / 255) ** float(np.exp(rng.uniform(-0.4, 0.7)))
        if rng.random() < _CUTOUT_SHARE:
            patch = patch * crop(rng, self._outlines, size) / 255
        return patch.astype(np.float32)


def crop(rng: np.random.Generator, images: list[NDArray[Any]], size: int) -> NDArray[np.float32]:
    """A square from one of the images, turned and mirrored at random."""
    image = images[rng.integers(len(images))]
    if min(image.shape[1:]) < size:
        image = np.pad(image, ((0, 0), (0, size), (0, size)), mode="symmetric")
    top, left = (rng.integers(side - size + 1) for side in image.shape[1:])
    patch = np.rot90(image[:, top : top + size, left : left + size], int(rng.integers(4)), (1, 2))
    return (patch[:, ::-1] if rng.random() < 0.5 else patch).astype(np.float32)
