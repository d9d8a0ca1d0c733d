"""OME-TIFF, which Fiji and napari open to scale and with the names of its channels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from fastecpr._files._guarded import CheckedFile
from fastecpr._files._stored import Values


def is_ome(path: Path) -> bool:
    return path.name.lower().endswith((".ome.tif", ".ome.tiff"))


def write_ome(
    path: Path,
    frames: Iterable[Mapping[str, Values]],
    count: int,
    pixel_size: Sequence[float] | None,
) -> None:
    """Write `count` frames as times. Each has its channels by name, as images or as volumes."""
    frames = iter(frames)
    first = next(frames)
    *depth, height, width = next(iter(first.values())).shape
    shape = count, len(first), *(depth or [1]), height, width
    described: dict[str, Any] = {"axes": "TCZYX", "Channel": {"Name": list(first)}}
    # OME's lengths are in micrometres unless it is told otherwise, and some readers assume that.
    for axis, side in zip("XYZ", reversed(pixel_size or ()), strict=False):
        described[f"PhysicalSize{axis}"] = 1e6 * side
    pages = (
        page
        for channels in itertools.chain([first], frames)
        for values in channels.values()
        for page in np.asarray(values, np.float32).reshape(-1, height, width)
    )
    with CheckedFile(path) as file:
        tifffile.imwrite(
            file,
            pages,
            shape=shape,
            dtype=np.float32,
            photometric="minisblack",
            ome=True,
            metadata=described,
            bigtiff=4 * math.prod(shape) > 4e9,
        )
