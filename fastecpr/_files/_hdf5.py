"""HDF5, and the conventions of NeXus and CXI on top of it."""

from __future__ import annotations

import posixpath
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastecpr._base._extras import need
from fastecpr._files._stored import FileError, Stored, Values, check_size, choose

CXI_DATA = "/entry_1/data_1/data"
# CXI's bits for invalid, saturated, hot, dead, shadowed, missing, and so on. Others only describe.
_CXI_BAD = 0x69F
# NeXus reserves the low 16 bits of a pixel mask for faults.
_NEXUS_BAD = 0xFFFF


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _shapes(file: h5py.File) -> dict[str, tuple[int, ...]]:
    shapes = {}

    def note(key: str, item: object) -> None:
        if isinstance(item, h5py.Dataset):
            shapes[f"/{key}"] = item.shape or ()

    file.visititems(note)
    return shapes


def _conventional(file: h5py.File) -> str | None:
    """The dataset that CXI's layout, or NeXus's `default` and `signal` attributes, point to."""
    if "cxi_version" in file and file.get(CXI_DATA) and "entry_2" not in file:
        return CXI_DATA
    group = file
    for attribute in ("default", "default", "signal"):
        if attribute in group.attrs and _text(group.attrs[attribute]) in group:
            group = group[_text(group.attrs[attribute])]
    return str(group.name) if isinstance(group, h5py.Dataset) else None


def _dataset(path: Path, file: h5py.File, name: str | None) -> h5py.Dataset:
    name = name or _conventional(file)
    # A walk does not list links, which a user may well name.
    if name is None or not isinstance(file.get(name), h5py.Dataset):
        name = choose(path, name, _shapes(file))
    dataset = file[name]
    check_size(path, dataset.chunks or ())
    plist = dataset.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(plist.get_filter(i)[0]) for i in range(plist.get_nfilters())):
        need("hdf5plugin", "formats", f"the compression in {path}")
    return dataset


def _neighbours(file: h5py.File, dataset: h5py.Dataset) -> list[h5py.Group]:
    """The groups that hold the dataset: its own, and those of whatever a link leads to."""
    groups = [dataset.parent]

    def note(key: str, item: object) -> None:
        if isinstance(item, h5py.Group) and isinstance(item.get("data"), h5py.Dataset):
            groups.extend([item] if item["data"] == dataset else [])

    if isinstance(link := file.get(dataset.name, getlink=True), h5py.SoftLink):
        groups.append(file[posixpath.dirname(posixpath.join(dataset.parent.name, link.path))])
    file.visititems(note)
    return groups


def _good_pixels(mask: Values, bad_bits: int) -> Values:
    flags = mask.astype(np.int64)
    # Against the specification, some writers store 1 for a valid pixel. Most pixels are good.
    if flags.min() >= 0 and flags.max() == 1 and flags.mean() > 0.5:
        return np.asarray(flags == 1)
    return np.asarray(flags & bad_bits == 0)


def _with_conventions(path: Path, file: h5py.File, dataset: h5py.Dataset) -> Stored:
    stored = Stored.of(dataset)
    is_cxi = "cxi_version" in file or path.suffix.lower() == ".cxi"
    if not is_cxi and "NX_class" not in dataset.parent.attrs:
        return stored
    groups = _neighbours(file, dataset)

    def beside(name: str) -> Any:
        return next((g[name] for g in groups if isinstance(g.get(name), h5py.Dataset)), None)

    if (mask := beside("mask" if is_cxi else "pixel_mask")) is not None and mask != dataset:
        masks = Stored.of(mask)
        bits = _CXI_BAD if is_cxi else _NEXUS_BAD
        check_size(path, masks.squeezed[-2:])
        if masks.squeezed not in (stored.squeezed, stored.squeezed[-2:]):
            raise FileError(f"{path} has a mask of shape {mask.shape} for data of {dataset.shape}")
        each = len(masks.squeezed) > 2
        stored = replace(stored, valid=lambda at: _good_pixels(masks.read(at * each), bits))
    if (kind := beside("data_type")) is not None:
        stored = replace(stored, intensity=_text(kind[()]).strip().lower() == "intensity")
    elif any("detector" in group.name for group in groups):
        # By both specifications, what a detector records is counts.
        stored = replace(stored, intensity=True)
    if (shifted := beside("is_fft_shifted")) is not None and _text(shifted[()]) in ("1", "True"):
        stored = replace(stored, center="corner")
    return stored


def open_hdf5(path: Path, name: str | None, resources: ExitStack) -> Stored:
    """The named dataset, or the one that the file's conventions point to, or its only image."""
    file = resources.enter_context(h5py.File(path, "r"))
    return _with_conventions(path, file, _dataset(path, file, name))
