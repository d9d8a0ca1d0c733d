"""The geometry and a scan's translations, as CXI, NeXus, PtyLab and ptypy have them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from fastecpr._files._facts import Facts, Values
from fastecpr._files._links import (
    ENERGIES,
    LENGTHS,
    first_dataset,
    in_si,
    member,
    numbers,
    nx_class,
    one_number,
    text,
    unit_of,
)
from fastecpr._files._stored import FileError
from fastecpr._physics._optics import ELECTRONVOLT, HC

Groups = Sequence[h5py.Group]

# A photon's energy without a unit is in joules if it is below this, and else in electronvolts.
_MOST_JOULES = 1e-9
# Below this it is likelier to be in keV.
_LEAST_VOLTS = 200
PTYLAB_DATA = "/ptychogram"


def _has_photons(source: h5py.Group) -> bool:
    """Whether its energy is far too low for a ring's. With no unit, it is in joules or in GeV."""
    energy = one_number(in_si(first_dataset([source], "energy"), ENERGIES, []))
    return energy is not None and 0 < energy < 1e6 * ELECTRONVOLT


class Geometry:
    """`homes` hold the data, and `others` are the rest of its entry's groups, by path."""

    def __init__(self, homes: Groups, others: dict[str, h5py.Group], notes: list[str]) -> None:
        self._homes = homes
        self._others = others
        self._notes = notes

    def _named(self, kind: str) -> list[h5py.Group]:
        """Such as NeXus's class NXbeam, or CXI's name beam_1."""
        return [
            group
            for path, group in self._others.items()
            if nx_class(group) == f"NX{kind}" or path.rpartition("/")[2] in (kind, f"{kind}_1")
        ]

    def _lengths(self, groups: Groups, *names: str) -> Values | None:
        return in_si(first_dataset(groups, *names), LENGTHS, self._notes)

    def _length(self, groups: Groups, *names: str) -> float | None:
        length = one_number(self._lengths(groups, *names))
        return length if length is not None and length > 0 else None

    def wavelength(self) -> float | None:
        # In NeXus, a source's energy is that of the ring's electrons, as a rule.
        sources = [
            each for each in self._named("source") if not nx_class(each) or _has_photons(each)
        ]
        for group in (*self._named("beam"), *self._named("monochromator"), *sources):
            if length := self._length([group], "incident_wavelength", "wavelength"):
                return length
            dataset = first_dataset([group], "incident_energy", "incident_beam_energy", "energy")
            energy = one_number(in_si(dataset, ENERGIES, self._notes))
            if energy is not None and energy > 0:
                if _MOST_JOULES < energy < _LEAST_VOLTS and not unit_of(dataset):
                    self._notes.append(
                        f"the energy {energy:g} has no unit, and is taken to be in electronvolts; "
                        f"if it is in keV, give --energy {1e3 * energy:g}"
                    )
                return HC / (energy if energy > _MOST_JOULES else energy / ELECTRONVOLT)
        return self._length(self._named("source"), "wavelength")

    def basis(self) -> Values | None:
        vectors = self._lengths(self._homes, "basis_vectors")
        # The specification has a row for each axis, and many files have a column.
        if vectors is not None and vectors.shape in ((2, 3), (3, 2)) and np.isfinite(vectors).all():
            vectors = vectors if vectors.shape == (2, 3) else vectors.T
            if np.linalg.matrix_rank(vectors[:, :2]) == 2:
                return vectors
        height, width = (self._length(self._homes, f"{axis}_pixel_size") for axis in "yx")
        if not (either := height or width):
            return None
        return np.array([[0, -(height or either), 0], [-(width or either), 0, 0]])

    def _corner(self) -> Values | None:
        corner = self._lengths(self._homes, "corner_position")
        usable = corner is not None and corner.shape == (3,) and np.isfinite(corner).all()
        return corner if usable else None

    def distance(self) -> float | None:
        if (stated := self._length(self._homes, "distance", "detector_distance")) is not None:
            return stated
        corner = self._corner()
        return None if corner is None else abs(float(corner[2])) or None

    def beam(self, basis: Values | None) -> tuple[float, float] | None:
        """Both formats count from the outer corner of the first pixel."""
        place: Any = [self._beam_along(axis, basis) for axis in range(2)]
        stated = numbers(first_dataset(self._homes, "image_center"))
        if stated is not None and stated.shape in ((2,), (3,)):
            place = stated[1], stated[0]
        elif None in place and basis is not None and (corner := self._corner()) is not None:
            place = np.linalg.solve(basis[:, :2].T, -corner[:2])
        # Zeros are what software writes when it was not told.
        if None in list(place) or not np.isfinite(place).all() or not any(place):
            return None
        return float(place[0]) - 0.5, float(place[1]) - 0.5

    def _beam_along(self, axis: int, basis: Values | None) -> float | None:
        if (dataset := first_dataset(self._homes, f"beam_center_{'yx'[axis]}")) is None:
            return None
        if unit_of(dataset) not in LENGTHS:
            return one_number(numbers(dataset))
        length = one_number(in_si(dataset, LENGTHS, self._notes))
        return None if length is None or basis is None else length / math.hypot(*basis[axis])

    def translations(self) -> Values | None:
        """Of the sample, (frames, 3)."""
        samples = self._named("sample")
        stages = [each for sample in samples if (each := member(sample, "geometry_1"))]
        groups = [each for each in (*stages, *self._homes) if isinstance(each, h5py.Group)]
        for group in groups:
            moves = self._lengths([group], "translation")
            if moves is None or moves.ndim < 1 or not {2, 3} & {moves.shape[0], moves.shape[-1]}:
                continue
            moves = moves if moves.shape[-1] in (2, 3) else np.moveaxis(moves, 0, -1)
            moves = moves.reshape(-1, moves.shape[-1])
            # One translation beside a detector's data is the detector's own.
            if len(moves) > 1 or group in stages:
                return np.pad(moves, ((0, 0), (0, 3 - moves.shape[1])))
        return self._motors(samples)

    def _motors(self, samples: Groups) -> Values | None:
        """The sum of a NeXus sample's translation axes that move."""
        moves = []
        holders = (member(sample, name) for sample in samples for name in sample)
        for holder in (each for each in holders if nx_class(each) == "NXtransformations"):
            for name in holder:
                if (axis := first_dataset([holder], name)) is None or axis.size < 2:
                    continue
                usual = {"x": (1, 0, 0), "y": (0, 1, 0)}.get(name)
                vector = np.ravel(axis.attrs.get("vector", usual))
                is_move = text(axis.attrs.get("transformation_type")) in ("translation", "")
                is_move &= vector.shape == (3,) and vector.dtype.kind in "iuf"
                if is_move and (steps := in_si(axis, LENGTHS, self._notes)) is not None:
                    moves.append(np.outer(steps, vector))
        return sum(moves[1:], moves[0]) if len({len(each) for each in moves}) == 1 else None


def _number(groups: list[h5py.Group], name: str) -> float | None:
    return one_number(numbers(first_dataset(groups, name))) or None


def _as_translations(positions: Values | None) -> Values | None:
    """From a probe's rows and columns in metres, which is what CXI's default axes make of them."""
    if positions is None or 2 not in positions.shape or positions.ndim > 2:
        return None
    rows = positions.reshape(-1, 2) if positions.shape[-1] == 2 else positions.T
    return np.pad(rows[:, ::-1], ((0, 0), (0, 1)))


def ptylab_facts(file: h5py.File) -> Facts:
    """Its `encoder` holds a scan's positions, or with `zled` the places of LEDs."""
    pixel, code = _number([file], "dxd"), int(_number([file], "orientation") or 0)
    # The bits ask for a transposition, and then for the rows and the columns to be reversed.
    axes = np.array([[0, -1, 0], [-1, 0, 0]]) * [[-1 if code & bit else 1] for bit in (2, 1)]
    axes, moves = axes[::-1] if code & 4 else axes, numbers(first_dataset([file], "encoder"))
    facts = Facts(
        intensity=True,
        wavelength=_number([file], "wavelength"),
        pixel_size=None if pixel is None else (pixel, pixel),
        basis=(pixel or 1) * axes,
    )
    if "zled" not in file:
        return replace(facts, distance=_number([file], "zo"), translations=_as_translations(moves))
    if (places := _as_translations(moves)) is None or not _number([file], "zled"):
        raise FileError(f"{file.filename} has no usable encoder and zled for its LEDs; mend them")
    return replace(
        facts,
        leds=-places @ axes.T,
        led_height=_number([file], "zled"),
        magnification=_number([file], "magnification"),
        aperture=_number([file], "NA"),
    )


def ptypy_chunks(file: h5py.File) -> list[str]:
    """The names of the frames' parts, in order; none if it is not such a file."""
    if "meta" not in file or not isinstance(chunks := member(file, "chunks"), h5py.Group):
        return []
    return [f"/chunks/{name}/data" for name in sorted(filter(str.isdigit, chunks), key=int)]


def ptypy_facts(file: h5py.File) -> Facts:
    """Its energy is in keV, and its weights are 0 for a pixel that is masked."""
    found = (member(file, name) for name in ("meta", "common", "info"))
    groups = [each for each in found if isinstance(each, h5py.Group)]
    chunks = [file[name].parent for name in ptypy_chunks(file)]
    parts = [_as_translations(numbers(first_dataset([chunk], "positions"))) for chunk in chunks]
    known = [part for part in parts if part is not None]
    energy, pixel = _number(groups, "energy"), numbers(first_dataset(groups, "psize"))
    weights = numbers(first_dataset(groups, "weight2d"))
    # The group `info` has the centre before the frames were cropped, and `meta` that after it.
    stated = first_dataset(groups[:1], "center")
    center: Any = "corner" if text(stated) == "fft" else numbers(stated)
    if isinstance(center, np.ndarray):
        center = tuple(center.tolist()) if center.shape == (2,) else None
    return Facts(
        intensity=True,
        center=center,
        valid=None if weights is None else weights > 0,
        wavelength=energy and HC / (1e3 * energy),
        distance=_number(groups, "distance"),
        pixel_size=None if pixel is None else tuple(np.broadcast_to(pixel, 2).tolist()),
        translations=np.vstack(known) if len(known) == len(parts) else None,
    )
