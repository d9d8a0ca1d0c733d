"""The files that `load` is given: which hold frames, and the arrays in the others."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastecpr._base._errors import warn
from fastecpr._files._conventions import mean_frame
from fastecpr._files._formats import OPENERS
from fastecpr._files._reader import Reader, holds_named_arrays, kind_of, read
from fastecpr._files._stored import Values

# The keywords of `load` that were given, as they were given.
Options = Mapping[str, Any]

_WILDCARD = re.compile(r"[*?[]")
# A file of such a name, among others, is not a frame.
_NOT_A_FRAME = re.compile(
    r"(pixel_?|bad_?)?(mask|dark|flat|code|support|position|probe)s?(_?(field|frame))?([_-]?\d+)?"
)


def natural_order(name: Path | str) -> list[str | int]:
    """A key by which frame_2 comes before frame_10."""
    parts = re.split(r"(\d+)", str(name))
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)]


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
        self._dataset = options.get("dataset")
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


def is_named_as_no_frame(path: Path) -> bool:
    """Such as mask.npy or dark_01.tif."""
    return _NOT_A_FRAME.fullmatch(path.name.partition(".")[0].lower()) is not None
