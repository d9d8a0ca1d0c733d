"""Folders of images as test cases, with the paper's operators and noise."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import fastecpr
from fastecpr._noise._estimation import Noise, add_noise

ALPHAS = {"cdp": (5, 15, 45), "osf": (4, 6, 8)}


@dataclass(frozen=True)
class Case:
    """Colour is on the last axis of `truth` and `y`."""

    name: str
    truth: Any
    y: Any
    alpha: float
    operator: fastecpr.CDP | fastecpr.OSF

    @property
    def channel_axis(self) -> int | None:
        return -1 if self.truth.ndim == 3 else None

    def score(self, image: Any) -> fastecpr.Quality:
        """PSNR and SSIM, after undoing what OSF cannot see."""
        image, axis = np.nan_to_num(np.asarray(image, float)).clip(0, 255), self.channel_axis
        if isinstance(self.operator, fastecpr.OSF):
            image = fastecpr.align(image, self.truth, channel_axis=axis)
        return fastecpr.quality(image, self.truth, data_range=255, channel_axis=axis)


def read_images(folder: Path, side: int, colour: bool, limit: int | None = None) -> dict[str, Any]:
    """Each image's central square, area-resized to `side`, by name."""
    paths = sorted(p for p in folder.glob("*") if p.suffix.lower() in (".png", ".jpg", ".jpeg"))
    if not paths:
        raise SystemExit(f"{folder} holds no PNG or JPEG file")
    images = {}
    for path in paths[:limit]:
        with Image.open(path) as picture:
            short = min(picture.size)
            left, top = (picture.width - short) // 2, (picture.height - short) // 2
            box = left, top, left + short, top + short
            square = picture.convert("RGB" if colour else "L").crop(box)
        images[path.stem] = np.asarray(square.resize((side, side), Image.Resampling.BOX), float)
    return images


def measure(images: dict[str, Any], kind: str, alpha: float) -> list[Case]:
    """The images share one operator, and each one's noise is seeded by its name."""
    shape = next(iter(images.values())).shape[:2]
    codes = np.exp(2j * np.pi * np.random.default_rng(0).random((4, *shape)))
    operator, cases = fastecpr.CDP(codes) if kind == "cdp" else fastecpr.OSF(shape), []
    for name, truth in images.items():
        exact = fastecpr.simulate(truth, operator, channel_axis=-1 if truth.ndim == 3 else None)
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        y = add_noise(exact, Noise("shot", alpha**2 / 4), rng).astype(np.float32)
        cases.append(Case(name, truth, y, alpha, operator))
    return cases


def print_table(columns: list[str], rows: list[list[str]] | None = None) -> None:
    """The head of a Markdown table, and any rows."""
    print_row(columns)
    print("|---" * len(columns) + "|")
    for row in rows or []:
        print_row(row)


def print_row(cells: list[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)
