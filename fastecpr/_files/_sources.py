"""The files that `load` is given: which hold frames, and the arrays in the others."""

from __future__ import annotations

import contextlib
import glob
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastecpr._base._errors import warn
from fastecpr._base._output import protect_inputs
from fastecpr._files._conventions import mean_frame
from fastecpr._files._formats import OPENERS
from fastecpr._files._links import with_linked_files
from fastecpr._files._reader import Reader, holds_named_arrays, kind_of, read
from fastecpr._files._sets import natural_order
from fastecpr._files._stored import Values

# The keywords of `load` that were given, as they were given.
Options = Mapping[str, Any]

# The options whose text is never a file's name.
_WORDS = ("dataset", "domain", "sample", "led_order", "rocking_axis")
_WILDCARD = re.compile(r"[*?[]")
# A file of such a name, among others, is not a frame.
_NOT_A_FRAME = re.compile(
    r"(pixel_?|bad_?)?(mask|dark|flat|code|support|position|probe)s?(_?(field|frame))?([_-]?\d+)?"
)


def fixed_folder(pattern: str) -> Path:
    """The deepest folder that exists on the way to a name or a glob."""
    return next((each for each in (Path(pattern), *Path(pattern).parents) if each.is_dir()), Path())


def matches(name: str) -> list[str]:
    """What a folder holds or a glob finds, or else the name itself."""
    if os.path.isdir(name):
        # Joined once, since a live run lists a large folder often.
        prefix = os.path.join(name, "")
        return [prefix + each for each in os.listdir(name) if each[0] != "."]
    if os.path.exists(name) or not _WILDCARD.search(name):
        return [name]
    # Brackets are part of a name wherever there is such a name.
    folder = fixed_folder(name)
    rest = str(Path(name).relative_to(folder))
    for pattern in (rest.replace("[", "[[]"), rest):
        if found := glob.glob(os.path.join(glob.escape(str(folder)), pattern), recursive=True):
            return found
    return []


def is_name(source: object) -> bool:
    """Whether an option names a file or an array in one, and is not the array itself."""
    return isinstance(source, str | os.PathLike)


def names_in(inputs: Any) -> list[str]:
    """Return the names that `inputs` is or holds, or none if it holds frames in their place."""
    if is_name(inputs):
        return [os.fspath(inputs)]
    if (
        hasattr(inputs, "shape")
        and getattr(getattr(inputs, "dtype", None), "kind", "f") not in "OU"
    ):
        return []
    if not isinstance(inputs, Collection):
        return []
    if not len(inputs):
        raise ValueError("there are no inputs; name a file, a folder or a glob")
    return list(map(os.fspath, inputs)) if is_name(next(iter(inputs))) else []


def names_several(source: object) -> bool:
    """Whether it is a folder or a glob."""
    if not is_name(source):
        return False
    name = str(source)
    return os.path.isdir(name) or bool(
        _WILDCARD.search(name) and not Path(_split(name)[0]).exists()
    )


def _split(source: str) -> tuple[str, str | None]:
    file, _, name = source.rpartition(":")
    return (file, name) if Path(file).is_file() else (source, None)


def anchored(options: Options) -> dict[str, str]:
    """Return the options that name files, as they read from any working folder."""
    names = {key: str(x) for key, x in options.items() if is_name(x) and key not in _WORDS}
    return {
        key: os.path.join(os.getcwd(), name)
        for key, name in names.items()
        if names_several(name) or os.path.isfile(_split(name)[0])
    }


def files_named(options: Options) -> list[Path]:
    """Return the absolute paths of the masks, dark frames and other files that options name."""
    return [Path(file) for name in anchored(options).values() for file in matches(_split(name)[0])]


def array(source: Any, input_path: Path) -> Values | None:
    """An array itself, a file of its own, FILE:NAME, or else an array in the input file."""
    if not is_name(source):
        return None if source is None else np.asarray(source)
    file, name = _split(str(source))
    if Path(file).is_file() or not holds_named_arrays(input_path):
        return read(file, name)
    return read(input_path, source)


def mean_array(
    source: Any, input_path: Path, own: Sequence[int], channel: int | None = None
) -> Values | None:
    """As `array`, or from a folder or a glob, with a stack averaged down to `own` or one frame.

    Of frames in colour, that `channel` is taken.
    """
    if names_several(source):
        if not (files := [name for name in matches(str(source)) if kind_of(Path(name)) in OPENERS]):
            raise FileNotFoundError(f"there is no file of a known type in {source}; check the path")
        return mean_frame(_averaged(read(file), own, channel) for file in sorted(files))
    values = array(source, input_path)
    return None if values is None else _averaged(values, own, channel)


def _averaged(values: Values, own: Sequence[int], channel: int | None) -> Values:
    if values.shape[-3:-1] == tuple(own[-2:]) != values.shape[-2:] and values.shape[-1] <= 4:
        values = values[..., channel or 0]
    if values.ndim > 2 and values.shape != tuple(own):
        # Several exposures at each of the distances, or else several of everything.
        by_plane = values.ndim == 4 and values.shape[1:] != tuple(own) and len(values) == own[0]
        values = values.mean(int(by_plane))
    return values.astype(np.float32)


class Sources:
    """Tells frames from the other files that lie among them."""

    def __init__(self, inputs: Any, options: Options, outputs: Iterable[Any]) -> None:
        self.names = [os.fspath(name) for name in ([inputs] if is_name(inputs) else inputs)]
        if not self.names:
            raise ValueError("there are no inputs; name a file, a folder or a glob")
        self._dataset, self._options = options.get("dataset"), options
        self._outputs = {Path(path).resolve() for path in outputs if path}
        self._journals = tuple(f"{path.name}.frames" for path in self._outputs)
        # For each file that an option names, the arrays in it that are named.
        self._flagged: dict[Path, set[str | None]] = {}
        for file, name in (_split(str(each)) for each in options.values() if is_name(each)):
            for match in matches(file):
                self._flagged.setdefault(Path(match).resolve(), set()).add(name)

    def _has_frames_too(self, path: Path, names: set[str | None]) -> bool:
        if None in names:
            return False
        try:
            with Reader(path, self._dataset) as reader:
                own = (reader.stored.name or "").strip("/")
        except (ValueError, OSError):
            return False
        return own not in {str(name).strip("/") for name in names}

    def holds_frames(self, path: Path) -> bool:
        """For a file among others."""
        place = path.resolve()
        if place in self._outputs or place.parent.name.startswith(self._journals):
            return False
        return place not in self._flagged or self._has_frames_too(path, self._flagged[place])

    def protect(self) -> None:
        """Refuse an output that would replace an input. An earlier output may lie among those."""
        if not any(map(Path.exists, self._outputs)):
            return
        found = [Path(each) for name in self.names for each in matches(name)]
        others = [path for path in found if path.resolve() not in self._outputs]
        frames = [path for path in others if kind_of(path) in OPENERS]
        raw = [
            path
            for path in set(found) - set(others)
            if not _may_be_an_output(path, frames)
            or not (frames or any(map(names_several, self.names)))
        ]
        inputs = [*others, *raw, *files_named(self._options)]
        protect_inputs(self._outputs, with_linked_files(inputs))

    def _found(self) -> Iterator[Path]:
        for name in self.names:
            if (found := matches(name)) == [name]:
                yield Path(name)
                continue
            known = (p for p in map(Path, found) if kind_of(p) in OPENERS and p.is_file())
            if not (paths := sorted(filter(self.holds_frames, known), key=natural_order)):
                raise FileNotFoundError(
                    f"there is no file of a known type in {name}; check the path"
                )
            yield from paths

    def paths(self) -> list[Path]:
        """Folders and globs are in natural order."""
        paths = list(self._found())
        paths = list(filter(self.holds_frames, paths)) or paths
        frames = [path for path in paths if not is_named_as_no_frame(path)] or paths
        if others := sorted(map(str, set(paths) - set(frames))):
            warn(
                f"by their names these are not frames, so they are left out: {', '.join(others)}; "
                "give a mask, dark or flat by its flag"
            )
        return frames


def _shape_and_type(path: Path) -> tuple[tuple[int, ...], Any] | None:
    with contextlib.suppress(OSError, ValueError), Reader(path) as reader:
        return reader.shape, reader.read((0,) * len(reader.shape[:-2])).dtype
    return None


def _may_be_an_output(path: Path, frames: Sequence[Path]) -> bool:
    """Return whether fastecpr could have written it. Only HDF5 says so for certain."""
    with contextlib.suppress(OSError):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                return "fastecpr_format_version" in file.attrs
    if natural_order(path.name)[::2] in (natural_order(each.name)[::2] for each in frames):
        return False
    if (own := _shape_and_type(path)) is None:
        return True
    is_our_type = own[1] in (np.float32, np.complex64) or kind_of(path) == ".png"
    return is_our_type and own not in map(_shape_and_type, frames)


def is_named_as_no_frame(path: Path) -> bool:
    """Such as mask.npy or dark_01.tif."""
    return _NOT_A_FRAME.fullmatch(path.name.partition(".")[0].lower()) is not None
