"""Arrays from files. No pickle is ever loaded."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

Values = NDArray[Any]


class _ChoiceError(ValueError):
    """The file is sound, but the array wanted from it is not clear."""


def _choose(path: Path, wanted: str | None, shapes: dict[str, Sequence[int]]) -> str:
    """The named array, or else the only one that could be an image."""
    images = [name for name, shape in shapes.items() if sum(side > 1 for side in shape) >= 2]
    if wanted is None and len(images) == 1:
        return images[0]
    for name in shapes:
        if wanted is not None and name.strip("/") == wanted.strip("/"):
            return name
    if not images:
        raise _ChoiceError(f"{path} holds no array of two or more axes; check the file")
    listed = ", ".join(f"{name} {tuple(shapes[name])}" for name in images)
    problem = "holds several arrays" if wanted is None else f"has no array {wanted}"
    raise _ChoiceError(f"{path} {problem}; name one of: {listed}")


def _npy(path: Path, _: str | None) -> Values:
    with path.open("rb") as file:
        return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def _npz(path: Path, name: str | None) -> Values:
    with np.lib.npyio.NpzFile(path, allow_pickle=False) as archive:
        shapes = {key: np.shape(archive[key]) for key in ([name] if name in archive else archive)}
        return np.asarray(archive[_choose(path, name, dict(shapes))])


def _hdf5(path: Path, name: str | None) -> Values:
    shapes: dict[str, Sequence[int]] = {}

    def note(key: str, item: object) -> None:
        if isinstance(item, h5py.Dataset):
            shapes[f"/{key}"] = item.shape or ()

    with h5py.File(path, "r") as file:
        # A walk does not list links, which a user may well name.
        if name is None or not isinstance(file.get(name), h5py.Dataset):
            file.visititems(note)
            name = _choose(path, name, shapes)
        return np.asarray(file[name][()])


def _tiff(path: Path, _: str | None) -> Values:
    return np.asarray(tifffile.imread(path))


def _picture(path: Path, _: str | None) -> Values:
    with Image.open(path) as picture:
        if picture.mode == "LA":
            return np.asarray(picture.convert("L"))
        plain = picture.mode in ("1", "L", "RGB", "F") or picture.mode.startswith("I")
        return np.asarray(picture if plain else picture.convert("RGB"))


_Reader = Callable[[Path, str | None], Values]
_CONTAINERS: dict[str, _Reader] = {".npz": _npz} | dict.fromkeys((".h5", ".hdf5", ".cxi"), _hdf5)
_READERS: dict[str, _Reader] = (
    _CONTAINERS
    | {".npy": _npy}
    | dict.fromkeys((".tif", ".tiff"), _tiff)
    | dict.fromkeys((".png", ".jpg", ".jpeg"), _picture)
)


def holds_named_arrays(path: Path) -> bool:
    """Whether the format is one of several arrays to a file."""
    return path.suffix.lower() in _CONTAINERS


def read_array(path: Path, name: str | None = None) -> Values:
    """The array in the file, or the one called `name`, without its axes of length one."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}; check the path")
    if (suffix := path.suffix.lower()) not in _READERS:
        raise ValueError(f"{path} is not of a known type; use one of {', '.join(_READERS)}")
    if name is not None and not holds_named_arrays(path):
        raise ValueError(f"{path} holds one unnamed array, so there is no {name} in it to choose")
    try:
        values = _READERS[suffix](path, name)
    except _ChoiceError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"{path} is damaged, or is not a {suffix} file ({reason})") from error
    if values.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {values.dtype}, not numbers; check the file")
    return values.squeeze()
