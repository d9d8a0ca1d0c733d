"""HDF5 files as writers leave them: their links, and the texts, numbers and quantities in them."""

from __future__ import annotations

import contextlib
import itertools
import os
import posixpath
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from fastecpr._base._errors import BackendError, need
from fastecpr._files._stored import FileError, Index, NotWrittenError, Values, check_size
from fastecpr._physics._optics import ELECTRONVOLT

_MOST_DEPTH = 8
_PREFIXES = {"": 1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_WORDS = {"": 1, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
# In lower case, and without a plural's s.
LENGTHS: Mapping[str, float] = (
    {f"{prefix}m": size for prefix, size in _PREFIXES.items()}
    | {prefix + word: size for prefix, size in _WORDS.items() for word in ("metre", "meter")}
    | {"micron": 1e-6, "angstrom": 1e-10, "a": 1e-10, "å": 1e-10}
)
ENERGIES: Mapping[str, float] = {"j": 1, "joule": 1, "ev": ELECTRONVOLT, "kev": 1e3 * ELECTRONVOLT}
_MOST_NUMBERS = 1 << 25


def open_file(path: Path) -> h5py.File:
    """Also one that a writer has open in SWMR mode, or left so when it was killed."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not any(word in str(error) for word in ("already open for write", "unable to lock")):
            raise
        with contextlib.suppress(OSError):
            return h5py.File(path, "r", swmr=True)
        raise FileError(
            f"{path} is open for writing, or its writer was killed; wait, or run h5clear -s on it"
        ) from error


def member(group: h5py.Group, name: str) -> Any:
    """What is under that name, or None for nothing and for a link that leads nowhere."""
    try:
        return group.get(name)
    except (KeyError, OSError, RuntimeError):
        return None


def walk(root: h5py.Group) -> dict[str, Any]:
    """Each path, the shallowest first, and its `member`. Links are followed, but not in circles."""
    found: dict[str, Any] = {}
    seen = {root.id}
    waiting = deque([("", root)])
    while waiting:
        prefix, group = waiting.popleft()
        for name in group:
            item = found[f"{prefix}/{name}"] = member(group, name)
            if isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                waiting.append((f"{prefix}/{name}", item))
    return found


def require_links(path: Path, group: h5py.Group, name: str, depth: int = 0) -> None:
    """Name the missing file, if a link on the way to `name` leads to one."""
    group = group["/"] if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        link = group.get(part, getlink=True)
        if (item := member(group, part)) is None and link is not None:
            if isinstance(link, h5py.SoftLink) and depth < _MOST_DEPTH:
                require_links(path, group, link.path, depth + 1)
            target = f"{getattr(link, 'filename', '')}:{getattr(link, 'path', '')}".lstrip(":")
            raise FileError(
                f"{path} links {posixpath.join(group.name, part)} to {target}, which is missing "
                "or cannot be opened; put it beside this file"
            )
        if not isinstance(group := item, h5py.Group):
            return


def _require_codecs(path: Path, dataset: h5py.Dataset) -> None:
    plist = dataset.id.get_create_plist()
    for number in range(plist.get_nfilters()):
        code, _, _, name = plist.get_filter(number)
        codec = f"HDF5 filter {code} {name.decode(errors='replace').split(';')[0]}".strip()
        if not h5py.h5z.filter_avail(code):
            need("hdf5plugin", "formats", f"{codec} in {path}")
        if not h5py.h5z.filter_avail(code):
            raise BackendError(
                f"{path} needs the codec {codec}; put its plugin in HDF5_PLUGIN_PATH"
            )


def _located(home: Path, name: str) -> Path | None:
    """Return where HDF5 finds a file that the one at `home` names."""
    if name == ".":
        return home
    given = Path(name)
    relative = Path(given.name) if given.is_absolute() else given
    prefixes = filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep))
    folders = [Path(each.replace("${ORIGIN}", str(home.parent))) for each in prefixes]
    folders += [home.parent, Path()]
    places = [given] * given.is_absolute() + [folder / relative for folder in folders]
    return next((place for place in places if place.is_file()), None)


def with_linked_files(paths: Iterable[Path]) -> Iterator[Path]:
    """Yield the paths, and the files in which those that are HDF5 keep some of their data."""
    for path in paths:
        yield path
        with contextlib.suppress(OSError, FileError):
            if not h5py.is_hdf5(path):
                continue
            with open_file(path) as file:
                # The walk follows external links, and each item knows the file that holds it.
                for item in (each for each in walk(file).values() if each is not None):
                    yield (home := Path(item.file.filename))
                    if isinstance(item, h5py.Dataset):
                        sources = item.virtual_sources() if item.is_virtual else []
                        names = [x.file_name for x in sources] + [x[0] for x in item.external or ()]
                        yield from filter(None, (_located(home, name) for name in set(names)))


class _Mapping(NamedTuple):
    """One source of a virtual dataset, and for each axis the indices that it fills."""

    source: Any
    covers: list[Values | slice]

    def touches(self, index: Index) -> bool:
        return all(
            isinstance(at, slice)
            or (along.start <= at < along.stop if isinstance(along, slice) else at in along)
            for at, along in zip(index, self.covers, strict=True)
        )


def _covered(space: Any, shape: tuple[int, ...]) -> list[Values | slice]:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return [slice(0, side) for side in shape]
    if not space.is_regular_hyperslab():
        return [slice(low, high + 1) for low, high in zip(*space.get_select_bounds(), strict=True)]
    covers: list[Values | slice] = []
    for start, stride, count, block, side in zip(
        *space.get_regular_hyperslab(), shape, strict=True
    ):
        # An unlimited selection has an enormous count or block.
        count, block = min(count, side), min(block, side)
        if count == 1 or stride == block:
            covers.append(slice(start, min(start + count * block, side)))
        else:
            indices = np.add.outer(start + stride * np.arange(count), np.arange(block)).ravel()
            covers.append(indices[indices < side])
    return covers


class Whole:
    """A dataset that gives what was written to it, or an error."""

    def __init__(self, path: Path, dataset: h5py.Dataset, depth: int = 0) -> None:
        self._path = path
        self._dataset = dataset
        self._depth = depth
        self.shape = tuple(dataset.shape or ())
        check_size(path, dataset.chunks or ())
        _require_codecs(path, dataset)
        for name, *_ in dataset.external or ():
            if not Path(name).is_file() and not (path.parent / name).is_file():
                raise FileError(f"{path} keeps its data in {name}, which is missing")
        sources = dataset.virtual_sources() if dataset.is_virtual else []
        self._mappings = [_Mapping(each, _covered(each.vspace, self.shape)) for each in sources]
        self._sound: set[int] = set()

    def _require_source(self, source: Any) -> None:
        told = f"{self._path} takes these frames from {source.file_name}:{source.dset_name}"
        # Names with a pattern are the library's to find, and the dataset ends where they do.
        if "%b" in source.file_name + source.dset_name:
            return
        if (
            place := _located(
                Path(self._dataset.file.filename), source.file_name.replace("%%", "%")
            )
        ) is None:
            raise FileError(f"{told}, which is missing; put it beside this file")
        try:
            with contextlib.ExitStack() as files:
                own = source.file_name == "."
                file = self._dataset.file if own else files.enter_context(open_file(place))
                require_links(place, file, source.dset_name)
                dataset = member(file, source.dset_name)
                if not isinstance(dataset, h5py.Dataset) or self._depth > _MOST_DEPTH:
                    raise FileError(f"{told}, but that file has no such dataset")
                inner = Whole(place, dataset, self._depth + 1)
                inner.require((slice(None),) * len(inner.shape))
                if _is_short(source, inner.shape):
                    raise FileError(f"{told}, which holds only {inner.shape}; it was cut short")
        except OSError as error:
            raise FileError(f"{told}, which is damaged") from error

    def _touched(self, index: Index) -> Iterator[tuple[int, _Mapping]]:
        return ((n, each) for n, each in enumerate(self._mappings) if each.touches(index))

    def require(self, index: Index) -> None:
        """Check all that a part is made of."""
        for number, mapping in self._touched(index):
            if number not in self._sound:
                self._require_source(mapping.source)
                self._sound.add(number)

    def __getitem__(self, index: Index) -> Values:
        self.require(index)
        if not any(self.stored_chunks(index)):
            raise NotWrittenError(f"nothing was ever written to this part of {self._path}")
        values: Values = self._dataset[index]
        return values

    def stored_chunks(self, index: Index) -> Iterator[bool]:
        """For each of the part's chunks, whether the file has it."""
        dataset = self._dataset
        if dataset.is_virtual:
            yield any(self._touched(index))
        elif dataset.chunks is None or not dataset.size:
            yield True
        else:
            starts = [
                range(0, side, chunk) if isinstance(at, slice) else [at - at % chunk]
                for at, side, chunk in zip(index, self.shape, dataset.chunks, strict=True)
            ]
            for corner in itertools.product(*starts):
                yield dataset.id.get_chunk_info_by_coord(corner).byte_offset is not None

    def mapped(self, index: Index) -> Values | None:
        """Which pixels of a virtual part have a source, if not all do, as between modules."""
        if not self._mappings:
            return None
        free = [axis for axis, at in enumerate(index) if isinstance(at, slice)]
        filled = np.zeros([self.shape[axis] for axis in free], bool)
        for _, mapping in self._touched(index):
            filled[np.ix_(*(np.r_[mapping.covers[axis]] for axis in free))] = True
        return None if filled.all() else filled


def _is_short(source: Any, shape: tuple[int, ...]) -> bool:
    """Whether a source holds less than its mapping takes."""
    space = source.src_space
    try:
        if space.get_select_type() == h5py.h5s.SEL_ALL:
            return bool(np.prod(shape) < source.vspace.get_select_npoints())
        last = space.get_select_bounds()[1]
    except (OSError, RuntimeError, ValueError):  # An unlimited mapping takes what there is.
        return False
    return any(side <= end < 1 << 62 for side, end in zip(shape, last, strict=False))


def text(value: Any) -> str:
    """Of an attribute or a small dataset; empty for None."""
    if isinstance(value, h5py.Dataset):
        value = value[()] if value.size == 1 else None
    if value is None or isinstance(value, h5py.Empty | h5py.Group) or not np.size(value):
        return ""
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def nx_class(item: Any) -> str:
    """The NeXus class of a group."""
    return text(item.attrs.get("NX_class")) if isinstance(item, h5py.Group) else ""


def first_dataset(groups: Sequence[h5py.Group], *names: str) -> h5py.Dataset | None:
    """In the first group that has one of these names."""
    found = (member(group, name) for group in groups for name in names)
    return next((each for each in found if isinstance(each, h5py.Dataset) and each.size), None)


def numbers(dataset: h5py.Dataset | None) -> Values | None:
    """As float64, without axes of length one; None if they are not numbers."""
    if dataset is None or dataset.dtype.kind not in "biuf" or dataset.size > _MOST_NUMBERS:
        return None
    return np.squeeze(np.asarray(dataset[()], float))


def one_number(values: Values | None) -> float | None:
    """Their value, if they all have about the same finite one."""
    if values is None or not np.isfinite(values).all():
        return None
    middle = float(np.median(values))
    return middle if np.ptp(values) <= 0.01 * abs(middle) else None


def unit_of(dataset: h5py.Dataset) -> str:
    """As the tables above spell it."""
    return text(dataset.attrs.get("units", dataset.attrs.get("unit"))).lower().removesuffix("s")


def in_si(
    dataset: h5py.Dataset | None, units: Mapping[str, float], notes: list[str]
) -> Values | None:
    """SI is taken for granted where no unit is stated, and a note is added for an unknown one."""
    if dataset is None or (values := numbers(dataset)) is None:
        return None
    if (unit := unit_of(dataset)) and unit not in units:
        notes.append(f"{dataset.name} is left unused, since its unit {unit!r} is unknown")
        return None
    return values * units.get(unit, 1)
