"""The frames in an HDF5 file: which dataset they are, or which numbered parts."""

from __future__ import annotations

import bisect
import functools
import itertools
import posixpath
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastecpr._files._conventions import Conventions, mean_frame
from fastecpr._files._facts import Facts
from fastecpr._files._geometry import PTYLAB_DATA, ptylab_facts, ptypy_chunks, ptypy_facts
from fastecpr._files._links import (
    Whole,
    first_dataset,
    member,
    nx_class,
    open_file,
    require_links,
    text,
    walk,
)
from fastecpr._files._stored import FileError, Index, Place, Stored, Values, choose

CXI_DATA = "/entry_1/data_1/data"
_PART = re.compile(r"data_(\d{4,})")
_DATA_NAME = re.compile(r"(data|frame|image|count)[^/]*$", re.IGNORECASE)
# Arrays that the standards put beside the frames.
_NOT_FRAMES = re.compile(
    r".*/((pixel_)?mask(_\d+)?|data_(dark|white|error)|dark|flatfield|translation|basis_vectors)"
)


def _signal(file: h5py.File, path: str) -> str | None:
    """The dataset that a NeXus group names, in the present way or in an earlier one."""
    group = member(file, path or "/")
    if not isinstance(group, h5py.Group):
        return None
    names = [text(group.attrs.get("signal"))]
    if nx_class(group) == "NXdata":
        datasets = ((name, member(group, name)) for name in group)
        names += [name for name, each in datasets if each and text(each.attrs.get("signal")) == "1"]
        names += ["data"]
    names += sorted(filter(_PART.fullmatch, group))
    return next((f"{path}/{name}" for name in names if name in list(group)), None)


def _conventional(file: h5py.File, tree: Callable[[], dict[str, Any]]) -> str | None:
    """Where the layout of CXI, of NeXus or of Data Exchange puts the frames."""
    if "entry_2" not in file and CXI_DATA in tree():
        return CXI_DATA
    path = ""
    while isinstance(group := member(file, path or "/"), h5py.Group) and path.count("/") < 4:
        if (default := text(group.attrs.get("default"))) not in list(group):
            break
        path += f"/{default}"
    if named := _signal(file, path):
        return named
    signals = {
        getattr(tree().get(name), "id", name): name
        for path, item in tree().items()
        if isinstance(item, h5py.Group) and (name := _signal(file, path))
        if tree().get(name) is None or len(getattr(tree()[name], "shape", None) or ()) > 1
    }
    if len(signals) == 1:
        return next(iter(signals.values()))
    return "/exchange/data" if "/exchange/data" in tree() else None


def _only_image(path: Path, file: h5py.File, tree: dict[str, Any], wanted: str | None) -> str:
    names = {
        item.id: name for name, item in reversed(tree.items()) if isinstance(item, h5py.Dataset)
    }
    shapes = {name: tree[name].shape or () for name in sorted(names.values())}
    frames = {name: shape for name, shape in shapes.items() if not _NOT_FRAMES.fullmatch(name)}
    has_frames = any(sum(side > 1 for side in shape) > 1 for shape in frames.values())
    for name, item in tree.items():
        # A link that leads nowhere may have been the data.
        if item is None and wanted is None and (not has_frames or _DATA_NAME.search(name)):
            require_links(path, file, name)
    is_standard = any(map(nx_class, tree.values())) or "/entry_1" in tree
    return choose(path, wanted, frames if is_standard and has_frames else shapes)


def _part_names(path: Path, file: h5py.File, name: str) -> list[str]:
    """All the numbered parts beside this one, as an Eiger writes them."""
    folder = posixpath.dirname(name)
    parts = {int(found[1]): found[0] for found in map(_PART.fullmatch, file[folder]) if found}
    for number in range(min(min(parts), 1), max(parts)):
        if number not in parts:
            raise FileError(f"{path} has no link to the part data_{number:06}; frames are missing")
    return [posixpath.join(folder, parts[number]) for number in sorted(parts)]


def _one(path: Path, file: h5py.File, name: str, is_signal: bool) -> Stored:
    require_links(path, file, name)
    if not isinstance(dataset := member(file, name), h5py.Dataset) or dataset.shape is None:
        raise FileError(f"{path} has no array at {name}; give --dataset")
    whole = Whole(path, dataset)
    stored = Stored.of(whole, name=name)
    conventions = Conventions(path, file, name, is_signal)
    axes = text(dataset.attrs.get("axes")).split(":")

    def describe(place: Place) -> Facts:
        if "module_identifier" in axes:
            raise FileError(f"{path} holds a detector's modules apart; assemble them into frames")
        return conventions.facts(place, whole.mapped(stored.index(place)))

    is_standard = is_signal and axes[:2] != ["y", "x"]
    stored = replace(
        stored,
        describe=describe,
        stacks="first" if is_standard else "any",
        is_written=lambda place: all(whole.stored_chunks(stored.index(place))),
    )
    keys = conventions.image_keys()
    if keys is not None and keys.all():
        raise FileError(f"by its image_key, {path} holds only dark frames and flat fields")
    return stored if keys is None or not keys.any() else _by_role(stored, keys)


def _by_role(stored: Stored, keys: Values) -> Stored:
    """Without the dark frames and flat fields that lie among the others."""
    kept = np.flatnonzero(keys == 0).tolist()

    @functools.cache
    def mean_of(key: int) -> Values | None:
        places = np.flatnonzero(keys == key).tolist()
        return mean_frame(stored.read((at,)) for at in places) if places else None

    def describe(place: Place) -> Facts:
        facts = stored.describe((kept[place[0] if place else 0],))
        moves, monitor = (
            each[kept] if each is not None and each.shape[:1] == keys.shape else each
            for each in (facts.translations, facts.monitor)
        )
        return replace(facts, flat=mean_of(1), dark=mean_of(2), translations=moves, monitor=monitor)

    def fetch(index: Index) -> Values:
        first, *rest = index
        if isinstance(first, slice):
            return np.stack([stored.fetch((at, *rest)) for at in kept[first]])
        return np.asarray(stored.fetch((kept[first], *rest)))

    return Stored((len(kept), *stored.shape[1:]), fetch, describe, stored.name, "first")


def _joined(path: Path, parts: list[Stored]) -> Stored:
    frame = parts[0].shape[-2:]
    for part in parts:
        if part.shape[-2:] != frame or len(part.shape) not in (2, 3):
            raise FileError(f"in {path}, {part.name} has shape {part.shape}, and a frame {frame}")
    counts = [part.shape[0] if len(part.shape) == 3 else 1 for part in parts]
    starts = [0, *itertools.accumulate(counts)]

    def locate(frame: int) -> tuple[Stored, Place]:
        number = bisect.bisect_right(starts, frame) - 1
        return parts[number], (frame - starts[number],) * (counts[number] > 1)

    def fetch(index: Index) -> Values:
        first, *rest = index
        if isinstance(first, slice):
            return np.stack([fetch((at, *rest)) for at in range(starts[-1])[first]])
        part, place = locate(first)
        return part.read(place).reshape(frame)[tuple(rest)]

    def describe(place: Place) -> Facts:
        part, within = locate(place[0] if place else 0)
        return part.describe(within)

    return Stored((starts[-1], *frame), fetch, describe, parts[0].name, "first")


def _ptypy(path: Path, file: h5py.File, names: list[str]) -> Stored:
    common = functools.cache(lambda: ptypy_facts(file))

    def part(name: str) -> Stored:
        stored = _one(path, file, name, is_signal=False)
        weights = first_dataset([file[name].parent], "weights")

        def describe(place: Place) -> Facts:
            if weights is None or weights.shape != stored.shape:
                return common()
            return replace(common(), valid=Stored.of(weights).read(place) > 0)

        return replace(stored, describe=describe)

    return _joined(path, list(map(part, names)))


def open_hdf5(path: Path, name: str | None, resources: ExitStack) -> Stored:
    """The named dataset, or the one that the file's conventions point to, or its only image."""
    file = resources.enter_context(open_file(path))
    tree = functools.cache(lambda: walk(file))
    if name is None and (chunks := ptypy_chunks(file)):
        return _ptypy(path, file, chunks)
    if (name or PTYLAB_DATA).strip("/") == PTYLAB_DATA[1:] and PTYLAB_DATA in file:
        facts = ptylab_facts(file)
        stored = _one(path, file, PTYLAB_DATA, is_signal=False)
        return replace(stored, describe=lambda _: facts, stacks="first")
    if name is not None:
        name = "/" + name.strip("/")
        require_links(path, file, name)
        if isinstance(member(file, name), h5py.Dataset):
            return _one(path, file, name, is_signal=False)
    signal = _conventional(file, tree) if name is None else _signal(file, name)
    if signal is None:
        return _one(path, file, _only_image(path, file, tree(), name), is_signal=False)
    if not _PART.fullmatch(posixpath.basename(signal)):
        return _one(path, file, signal, is_signal=True)
    parts = _part_names(path, file, signal)
    return _joined(path, [_one(path, file, part, is_signal=True) for part in parts])
