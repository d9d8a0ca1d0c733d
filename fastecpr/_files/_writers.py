"""Images to files, a frame at a time."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from PIL import Image

from fastecpr._base._output import check_writable, replacing
from fastecpr._files._hdf5 import CXI_DATA
from fastecpr._files._stored import Values

_SUFFIXES = (".npy", ".tif", ".tiff", ".png", ".h5", ".hdf5", ".cxi")
_HDF5_VERSION = 1
_CXI_VERSION = 160

# One frame's `image` and `support`, and its figures, by name.
Record = Mapping[str, Values]


@dataclass(frozen=True)
class Output:
    """Where the images go, and how they are laid out: (*stack, H, W), with colour last."""

    path: Path
    overwrite: bool
    stack: tuple[int, ...]
    channels: int | None
    # The value that is white in a PNG; by default the image's maximum.
    white: float | None
    # What HDF5 and CXI files keep, to repeat the run.
    provenance: Mapping[str, Any]
    # Height and width, in metres.
    pixel_size: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        one_picture = math.prod(self.stack) == 1 and self.channels in (None, 3)
        if self.path.suffix.lower() == ".png" and not one_picture:
            raise ValueError("a PNG holds one gray or RGB image; write .npy, .tif or .h5")


def check_image_path(path: Path, overwrite: bool) -> None:
    """Fail before the solve, and not after it."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{path} must end in one of {', '.join(_SUFFIXES)}")
    check_writable(path, overwrite)


def _write_hdf5(path: Path, output: Output, records: Iterable[Record]) -> None:
    """In CXI's layout, which any reader of HDF5 can also use."""
    with h5py.File(path, "w") as file:
        file["cxi_version"] = _CXI_VERSION
        file.attrs["fastecpr_format_version"] = _HDF5_VERSION
        group = file.create_group("entry_1/image_1")
        group["data_space"], group["data_type"] = "real", "amplitude"
        if output.pixel_size is not None:
            group["pixel_size"] = output.pixel_size
        file[CXI_DATA] = h5py.SoftLink(f"{group.name}/data")
        process = group.create_group("process_1")
        for name, value in output.provenance.items():
            process[name] = value if isinstance(value, str) else json.dumps(value, indent=1)
        for place, record in zip(np.ndindex(output.stack), records, strict=True):
            for name, values in record.items():
                home, key = (group, "data") if name == "image" else (process, name)
                text = values.dtype.kind == "U"
                if key not in home:
                    dtype = h5py.string_dtype() if text else values.dtype
                    home.create_dataset(key, output.stack + values.shape, dtype)
                home[key][place] = str(values) if text else values


def _picture(image: Values, white: float | None) -> Values:
    """In 0..1. A complex image is its modulus in gray, beside its phase as hue."""
    levels: Values = np.clip(np.abs(image) / (white or np.abs(image).max() or 1), 0, 1)
    if not np.iscomplexobj(image):
        return levels
    from matplotlib.colors import hsv_to_rgb

    hue = np.angle(image) / (2 * np.pi) % 1
    phase = hsv_to_rgb(np.stack([hue, np.ones_like(hue), np.sqrt(levels)], -1))
    return np.hstack([np.repeat(levels[..., None], 3, -1), phase])


def write_images(output: Output, records: Iterable[Record]) -> None:
    """All formats but PNG keep the image's units, as float32 or complex64."""
    suffix = output.path.suffix.lower()
    records = iter(records)
    first = next(records)
    records = chain([first], records)
    shape = output.stack + first["image"].shape
    images = (record["image"] for record in records)
    kind = np.dtype("<c8" if np.iscomplexobj(first["image"]) else "<f4")
    with replacing(output.path, output.overwrite) as partial:
        if suffix == ".npy":
            with partial.open("wb") as file:
                header = {"descr": kind.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
                file.writelines(image.astype(kind).tobytes() for image in images)
        elif suffix == ".png":
            levels = _picture(first["image"], output.white)
            Image.fromarray((255 * levels).round().astype(np.uint8)).save(partial)
        elif suffix in (".tif", ".tiff"):
            tifffile.imwrite(
                partial,
                images,
                shape=shape,
                dtype=kind,
                photometric="rgb" if output.channels == 3 else "minisblack",
                planarconfig="contig" if output.channels else None,
                bigtiff=math.prod(shape) > 1e9,
            )
        else:
            _write_hdf5(partial, output, records)
