"""What CXI, NeXus and Data Exchange say about a dataset, wherever each of them keeps it."""

from __future__ import annotations

import functools
import posixpath
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastecpr._files._facts import Facts, Values
from fastecpr._files._geometry import Geometry
from fastecpr._files._links import (
    Whole,
    first_dataset,
    member,
    numbers,
    nx_class,
    one_number,
    require_links,
    text,
    walk,
)
from fastecpr._files._stored import FileError, Place, Stored, check_size
from fastecpr._physics._optics import ELECTRONVOLT, HC

# CXI's bits for invalid, saturated, hot, dead, shadowed, missing, and so on. Others only describe.
_CXI_BAD = 0x69F
# NeXus reserves the low 16 bits of a pixel mask for faults.
NEXUS_BAD = 0xFFFF
_PIXEL_MASK = re.compile(r"pixel_mask(_\d+)?")
# Beyond these, counts_per_joule is a placeholder.
_COUNTS_PER_PHOTON = 1e-2, 1e5


def _name(path: str) -> str:
    return path.rpartition("/")[2]


def _is_detector(path: str, group: Any) -> bool:
    return nx_class(group) == "NXdetector" or "detector" in _name(path).split("_")


def _is_image(path: str) -> bool:
    return re.fullmatch(r"image_\d+", _name(path)) is not None


def mean_frame(frames: Iterable[Values]) -> Values:
    """One frame at a time, since there may be many."""
    total: Any = 0.0
    count = 0
    for frame in frames:
        total = total + frame.astype(float)
        count += 1
    return np.asarray(total / count, np.float32)


class Conventions:
    """For the dataset under `name` in an open file."""

    def __init__(self, path: Path, file: h5py.File, name: str, is_signal: bool) -> None:
        """`is_signal` says that the file's layout, and not the user, points to it."""
        self._path = path
        self._dataset = dataset = file[name]
        self._notes: list[str] = []
        self._homes: list[h5py.Group] = []
        self._others: dict[str, h5py.Group] = {}
        self._from_detector = self._is_cxi = False
        # What the file that was opened says comes before what a file that it links to says.
        self._look_in(file, name, is_signal)
        if dataset.file != file:
            self._look_in(dataset.file, dataset.name, is_signal)

    def _look_in(self, file: h5py.File, name: str, is_signal: bool) -> None:
        top = "/" + name.strip("/").split("/")[0]
        entry = member(file, top)
        is_cxi = "cxi_version" in file or self._path.suffix.lower() == ".cxi"
        is_cxi |= re.fullmatch(r"/entry_\d+", top) is not None
        self._is_cxi |= is_cxi
        parent = file[posixpath.dirname("/" + name.strip("/"))]
        known = is_cxi or nx_class(entry) or nx_class(parent) or top == "/exchange"
        if not known:
            return
        top = top if isinstance(entry, h5py.Group) else ""
        tree = {top + path: item for path, item in walk(file[top or "/"]).items()}
        groups = {path: item for path, item in tree.items() if isinstance(item, h5py.Group)}
        holders = [
            posixpath.dirname(path)
            for path, item in tree.items()
            if isinstance(item, h5py.Dataset) and item == self._dataset
        ]
        owners = [p for p, group in groups.items() if _is_detector(p, group) or _is_image(p)]
        linked = [path for path in owners if path in holders]
        in_data = nx_class(parent) == "NXdata" or re.fullmatch(r"data(_\d+)?", _name(parent.name))
        if not linked and (is_signal or in_data):
            linked = self._only_owner({path: groups[path] for path in owners})
        self._from_detector |= any(not _is_image(path) for path in linked)
        homes = [parent, *(groups.get(path) for path in (*holders, *linked))]
        homes += [groups.get(f"{path}/detectorSpecific") for path in linked]
        self._homes += [each for each in dict.fromkeys(homes) if each is not None]
        self._others = groups | self._others

    def _only_owner(self, owners: dict[str, h5py.Group]) -> list[str]:
        """The detector of data that no detector links to, as in an Eiger's master file."""
        frame = [side for side in self._dataset.shape if side != 1][-2:]
        fitting = [
            path
            for path, group in owners.items()
            if (own := first_dataset([group], "data")) is None or list(own.shape[-2:]) == frame
        ]
        fitting = [path for path in fitting if not _is_image(path)] or fitting
        if len(fitting) > 1:
            self._notes.append(
                f"the data may be from any of {', '.join(fitting)}, so no mask or geometry is "
                "taken from them; give --dataset, or flags"
            )
        return fitting if len(fitting) == 1 else []

    def _stored(self, group: h5py.Group, name: str) -> Stored | None:
        require_links(self._path, group, name)
        dataset = first_dataset([group], name)
        if dataset is None or dataset == self._dataset or dataset.dtype.kind not in "biuf":
            return None
        stored = Stored.of(Whole(self._path, dataset))
        check_size(self._path, stored.squeezed[-2:])
        return stored

    def _map(self, *names: str) -> Values | None:
        """One number or one frame, from as many of them as are stored."""
        found = (self._stored(group, name) for group in self._homes for name in names)
        if (stored := next(filter(None, found), None)) is None:
            return None
        if len(stored.squeezed) == 1:
            raise FileError(f"{self._path} has a {names[0]} of shape {stored.shape}, not a frame's")
        return mean_frame(map(stored.read, np.ndindex(stored.squeezed[:-2])))

    @functools.cached_property
    def _masks(self) -> list[tuple[Stored, int]]:
        return [
            (stored, _CXI_BAD if name == "mask" else NEXUS_BAD)
            for group in self._homes
            for name in group
            if _PIXEL_MASK.fullmatch(name) or (name == "mask" and self._is_cxi)
            if (stored := self._stored(group, name))
        ]

    def _good_pixels(self, place: Place, for_each_frame: bool) -> list[Values]:
        shape = tuple(side for side in self._dataset.shape if side != 1)
        found = []
        for mask, bad_bits in self._masks:
            if (len(mask.squeezed) > 2) != for_each_frame:
                continue
            if mask.squeezed != shape and (for_each_frame or not set(mask.squeezed) <= set(shape)):
                raise FileError(
                    f"{self._path} has a mask of shape {mask.shape} for data of "
                    f"{self._dataset.shape}; mend it"
                )
            flags = np.nan_to_num(mask.read(place), nan=1, posinf=1, neginf=1).astype(np.int64)
            found.append(flags & bad_bits == 0)
        return found

    def _number(self, *names: str) -> float | None:
        return one_number(numbers(first_dataset(self._homes, *names)))

    def _gain(self) -> Values | None:
        gain = self._map("data_scale_factor", "data_scaling_factor", "scaling_factor")
        applied = self._number("flatfield_applied", "flatfield_correction_applied")
        if applied != 0 or (flatfield := self._map("flatfield")) is None:
            return gain
        if gain is not None and gain.ndim and flatfield.ndim and gain.shape != flatfield.shape:
            raise FileError(f"{self._path} has gains of two shapes; mend them")
        return flatfield if gain is None else gain * flatfield

    def _saturation(self) -> float | None:
        # NeXus names the last good value, and an Eiger the first bad one.
        if (last := self._number("saturation_value")) is not None and last > 0:
            return last + 1 if self._dataset.dtype.kind in "iu" else last * (1 + 1e-6)
        first = self._number("countrate_correction_count_cutoff")
        return first if first is not None and first > 0 else None

    @functools.cached_property
    def _common(self) -> Facts:
        geometry = Geometry(self._homes, self._others, self._notes)
        basis, wavelength = geometry.basis(), geometry.wavelength()
        kind = text(first_dataset(self._homes, "data_type")).lower()
        shifted = text(first_dataset(self._homes, "is_fft_shifted")) in ("1", "True")
        per_photon = (self._number("counts_per_joule") or 0) * ELECTRONVOLT * HC / (wavelength or 1)
        return Facts(
            # By the specifications, what a detector records is counts.
            intensity=kind == "intensity" if kind else self._from_detector or None,
            valid=all_of(self._path, self._good_pixels((), for_each_frame=False)),
            offset=self._map("data_offset"),
            dark=self._map("data_dark", "dark"),
            flat=self._map("data_white"),
            gain=self._gain(),
            counts_per_photon=per_photon
            if _COUNTS_PER_PHOTON[0] < per_photon < _COUNTS_PER_PHOTON[1]
            else None,
            saturation=self._saturation(),
            least=self._number("underload_value"),
            center="corner" if shifted else None,
            beam=None if shifted else geometry.beam(basis),
            wavelength=wavelength,
            distance=geometry.distance(),
            pixel_size=None if basis is None else tuple(np.linalg.norm(basis, axis=1).tolist()),
            basis=basis,
            translations=geometry.translations(),
            monitor=numbers(first_dataset(self._homes, "monitor")),
            notes=tuple(dict.fromkeys(self._notes)),
        )

    def facts(self, place: Place, mapped: Values | None) -> Facts:
        """For the frame at `place`, of which only the `mapped` pixels have a source."""
        if not self._homes:
            return Facts(valid=mapped)
        masks = [self._common.valid, mapped, *self._good_pixels(place, for_each_frame=True)]
        return replace(self._common, valid=all_of(self._path, masks))

    def image_keys(self) -> Values | None:
        """NeXus's role for each frame: 0 for data, 1 for a flat field, 2 for dark, 3 for none."""
        keys = numbers(first_dataset(self._homes, "image_key"))
        return keys if keys is not None and (keys.size,) == self._dataset.shape[:-2] else None


def all_of(path: Path, masks: Iterable[Values | None]) -> Values | None:
    """The pixels that are good by every mask."""
    given = [mask for mask in masks if mask is not None]
    try:
        return functools.reduce(np.logical_and, given) if given else None
    except ValueError:
        shapes = " and ".join(str(mask.shape) for mask in given)
        raise FileError(f"{path} has masks of shapes {shapes}; mend them") from None
