"""Images to files."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from fastecpr._output import check_writable, replacing
from fastecpr._readers import Values

_SUFFIXES = (".npy", ".tif", ".tiff", ".png")


def check_image_path(path: Path, overwrite: bool) -> None:
    """Fail before the solve, and not after it."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{path} must end in one of {', '.join(_SUFFIXES)}")
    check_writable(path, overwrite)


def check_image_fits(path: Path, frames: int, channels: int) -> None:
    """Fail before the solve, and not after it."""
    if path.suffix.lower() == ".png" and (frames != 1 or channels not in (1, 3)):
        raise ValueError(f"a PNG holds one gray or RGB image, not {frames}; write .npy or .tif")


def write_image(
    path: Path, image: Values, channel_axis: int | None, white: float | None, overwrite: bool
) -> None:
    """npy and TIFF keep the units. PNG is 8-bit, from 0 to `white`, or else to the maximum."""
    suffix = path.suffix.lower()
    if suffix != ".npy" and channel_axis is not None:
        image = np.moveaxis(image, min(channel_axis, image.ndim - 1), -1)
    with replacing(path, overwrite) as partial:
        if suffix == ".npy":
            np.save(partial, image)
        elif suffix == ".png":
            levels = np.clip(image.squeeze() / (white or image.max() or 1), 0, 1) * 255
            Image.fromarray(levels.round().astype(np.uint8)).save(partial)
        else:
            colour = channel_axis is not None and image.shape[-1] == 3
            tifffile.imwrite(partial, image, photometric="rgb" if colour else "minisblack")
