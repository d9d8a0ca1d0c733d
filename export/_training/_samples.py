"""A user's images, from files of any format, arrays or results, as planes in the solver's units."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fastecpr._api._result import Result, load_result, to_arrays
from fastecpr._base._arrays import to_tensor
from fastecpr._base._errors import warn
from fastecpr._data._cleaning import IMAGE_RMS
from fastecpr._files._formats import OPENERS
from fastecpr._files._reader import Reader, kind_of
from fastecpr._files._sources import is_name, matches

Planes = NDArray[np.float32]

# The networks were trained on images in 0..255, and their losses have floors in those units.
WHITE = 255
_LEAST_SIDE = 16
_LUMINANCE = 0.299, 0.587, 0.114
# An image is refused if more than this share of its energy is in negative pixels.
_MOST_NEGATIVE = 0.01


class Picture(NamedTuple):
    """One image (H, W), or (H, W, 3) in colour."""

    name: str
    values: NDArray[Any]


def _well_lit(image: NDArray[Any], support: NDArray[Any]) -> NDArray[Any]:
    """Return the box within which a scan's object is known. An isolated object keeps its ground."""
    if support.all() or not support.any() or not image[~support].any():
        return image
    # The largest square that the support holds.
    depth = ndimage.distance_transform_cdt(np.pad(support, 1), "chessboard")[1:-1, 1:-1]
    reach, middle = int(depth.max()), np.unravel_index(depth.argmax(), depth.shape)
    return image[tuple(slice(at - reach + 1, at + reach) for at in middle)]


def _of_result(name: str, result: Result) -> Iterator[Picture]:
    arrays = to_arrays(result)
    for place in np.ndindex(arrays["failed"].shape):
        image, support = arrays["image"][place], arrays["support"][place]
        if arrays["failed"][place]:
            warn(f"a frame of {name} has failed, so it is not trained on")
        elif support.ndim > 2:
            yield from _of_array(name, image[support.any((1, 2))], has_colour=False)
        else:
            yield Picture(name, _well_lit(image, support))


def _of_array(name: str, values: NDArray[Any], has_colour: bool) -> Iterator[Picture]:
    if values.ndim < 2 + has_colour:
        raise ValueError(f"{name} has shape {values.shape}, and is no image; give (..., H, W)")
    values = values[..., :3] if has_colour else values
    for place in np.ndindex(values.shape[: -2 - has_colour]):
        yield Picture(name, values[place])


def _of_file(path: Path, dataset: str | None) -> Iterator[Picture]:
    if dataset is None and h5py.is_hdf5(path):
        with h5py.File(path) as file:
            is_ours = (
                "fastecpr_format_version" in file.attrs
                and "entry_1/image_1/process_1/residual" in file
            )
        if is_ours:
            yield from _of_result(str(path), load_result(path))
            return
    with Reader(path, dataset) as reader:
        values = reader.read()
    yield from _of_array(str(path), values, _has_colour(values))


def _has_colour(values: NDArray[Any]) -> bool:
    return values.ndim > 2 and values.shape[-1] in (3, 4)


def files_in(source: Any) -> list[Path]:
    """Return the files of known formats that a name, or any of a list of names, stands for."""
    if not is_name(source):
        names = filter(is_name, source) if isinstance(source, list | tuple) else ()
        return [path for name in names for path in files_in(name)]
    paths = sorted(map(Path, matches(name := os.fspath(source))))
    if paths == [Path(name)]:
        return paths
    if not (paths := [path for path in paths if path.is_file() and kind_of(path) in OPENERS]):
        raise ValueError(f"{name} holds no image file; use some of {' '.join(OPENERS)}")
    return paths


def pictures_in(
    source: Any, dataset: str | None = None, name: str = "the array"
) -> Iterator[Picture]:
    """Yield the images of a folder, a glob, a file, an array, a `Result`, or a list of those."""
    if is_name(source):
        for path in files_in(source):
            yield from _of_file(path, dataset)
    elif isinstance(source, Result):
        yield from _of_result("the result", source)
    elif hasattr(source, "shape") or not isinstance(source, Iterable):
        values = to_tensor(source, "images").cpu().numpy()
        yield from _of_array(name, values, _has_colour(values))
    else:
        for number, each in enumerate(source):
            yield from pictures_in(each, dataset, f"image {number}")


def as_planes(picture: Picture, colour: bool, is_complex: bool) -> Planes | None:
    """Return it at the RMS at which the solver shows it to a denoiser, or None if it is blank."""
    name, values = picture
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity; replace them, or leave it out")
    if min(values.shape[:2]) < _LEAST_SIDE:
        raise ValueError(f"{name} has shape {values.shape}; each side needs {_LEAST_SIDE} pixels")
    if colour and (is_complex or values.ndim < 3):
        raise ValueError(f"{name} is not an RGB image; leave it out, or do not ask for colour")
    if np.iscomplexobj(values) != is_complex:
        raise ValueError(f"{name} and the images before it mix real and complex; train on one kind")
    values = values @ _LUMINANCE if values.ndim > 2 and not colour else values
    if not (top := float(abs(values.astype(np.result_type(values, float))).max())):
        return None
    planes = (
        np.stack([values.real, values.imag])
        if is_complex
        else np.moveaxis(np.atleast_3d(values), -1, 0)
    )
    planes = planes / top
    energy = float(np.square(planes).sum())
    if not is_complex and np.square(planes.clip(max=0)).sum() > _MOST_NEGATIVE * energy:
        raise ValueError(
            f"{name} is partly negative, and no real image is; for a map of the phase, pass "
            "exp(1j * phase)"
        )
    pixels = planes.size / (1 + is_complex)
    return np.asarray(planes * (WHITE * IMAGE_RMS * (pixels / energy) ** 0.5), np.float32)


def read_samples(source: Any, dataset: str | None, colour: bool) -> list[Planes]:
    """Return all the images, as one, three or, if they are complex, two planes each."""
    samples: list[Planes] = []
    is_complex = None
    for picture in pictures_in(source, dataset):
        is_complex = np.iscomplexobj(picture.values) if is_complex is None else is_complex
        if (planes := as_planes(picture, colour, is_complex)) is not None:
            samples.append(planes)
    if not samples:
        raise ValueError("there is no image to train on, or all are blank or have failed")
    return samples
