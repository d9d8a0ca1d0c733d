"""Images to files, a frame at a time, and back from those that keep their figures."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import math
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from PIL import Image

from fastecpr._base._arrays import to_tensor
from fastecpr._base._output import check_writable, printable, protect_inputs, replacing
from fastecpr._files._guarded import CheckedFile, write_guarded
from fastecpr._files._hdf5 import CXI_DATA
from fastecpr._files._links import with_linked_files
from fastecpr._files._ome import is_ome, write_ome
from fastecpr._files._stored import Values
from fastecpr._physics._lattice import Crystal, crystal_of, strain_of
from fastecpr._physics._phase import phase_error_in, phase_in, unwrapped, warn_of_jumps

_SUFFIXES = (".npy", ".tif", ".tiff", ".png", ".h5", ".hdf5", ".cxi", ".vti")
# Version 2 added volumes, and is written only for them.
_HDF5_VERSION = 2
_IMAGE, _PROCESS = "entry_1/image_1", "entry_1/image_1/process_1"
_CXI_VERSION = 160
# The bit of CXI's mask for a pixel inside the support.
_CXI_SUPPORT = 0x10000
_MOST_LISTED = 16
# The entries of `process_1` that are not for each frame, and the image group's attributes.
_PROVENANCE = ("program", "version", "arguments", "options", "settings", "inputs", "from_file")
_ATTRIBUTES = ("channel_axis", "white", "is_volume", "wavelength", "medium_index")

# One frame's `image` and `support`, and its figures, by name.
Record = Mapping[str, Values]


def crystal_in(record: Mapping[str, Values]) -> Crystal | None:
    """None unless its geometry is known."""
    if "voxel_vectors" not in record:
        return None
    names = "image", "support", "voxel_vectors", "bragg_vector"
    return crystal_of(*(record[name] for name in names))


def add_crystal(entry: h5py.Group, crystal: Crystal) -> None:
    """As the next of the entry's images."""
    count = sum(name.startswith("image_") for name in entry)
    group = entry.create_group(f"image_{count + 1}")
    group["data_space"], group["data_type"] = "real", "amplitude"
    # CXI's slowest axis is z.
    group["data"], group["displacement"] = crystal.image.T, crystal.displacement.T
    group["data"].attrs["axes"] = "z:y:x"
    group["displacement"].attrs["units"] = "m"
    group["image_size"] = np.multiply(crystal.image.shape, crystal.voxel_size)


def write_vti(path: Path, record: Mapping[str, Values]) -> None:
    """VTK's image data: in nanometres if the geometry is known, and else in voxels."""
    # Imported here, since few runs need it.
    from pyevtk.hl import imageToVTK

    if (crystal := crystal_in(record)) is None:
        image, size = record["image"].T, 1.0
        fields = {"phase": unwrapped(image, record["support"].T)}
    else:
        image, size = crystal.image, 1e9 * crystal.voxel_size
        fields = {"phase": np.angle(image), "displacement_nm": 1e9 * crystal.displacement}
        fields["strain"] = strain_of(crystal, record["bragg_vector"])
    arrays = {"modulus": abs(image), **fields}
    points = {
        name: np.ascontiguousarray(np.nan_to_num(x), np.float32) for name, x in arrays.items()
    }
    imageToVTK(str(path.with_suffix("")), spacing=(size,) * 3, pointData=points)


@dataclass(frozen=True, kw_only=True)
class Origin:
    """What an output keeps of where its images came from."""

    # Along each axis, in metres.
    pixel_size: tuple[float, ...] | None = None
    # True or None. Otherwise, a third axis is colour.
    is_volume: bool | None = None
    # Where colour is in a result's images. In a file it is last.
    channel_axis: int | None = None
    # The value that is white in a PNG; by default the image's maximum.
    white: float | None = None
    # In vacuum, and the refractive index around the sample.
    wavelength: float | None = None
    medium_index: float | None = None
    # What HDF5 and CXI files keep, to repeat the run.
    provenance: Mapping[str, Any] = field(default_factory=dict)
    # The files that were read, by their absolute paths. No output may replace one.
    inputs: Sequence[Path] = ()

    def as_text(self) -> dict[str, str]:
        """The provenance, in which all that is not text becomes JSON."""
        return {
            name: value if isinstance(value, str) else json.dumps(value, indent=1, default=plain)
            for name, value in self.provenance.items()
        }


def plain(value: Any) -> Any:
    """For JSON. A large array is known by its shape and its digest."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    if not hasattr(value, "shape"):
        return str(value)
    values = to_tensor(value, "an option").cpu().numpy()
    digest = hashlib.sha256(values.tobytes()).hexdigest()[:16]
    return values.tolist() if values.size <= _MOST_LISTED else f"array {values.shape} {digest}"


def _modulus(record: Record) -> Values:
    return np.asarray(np.abs(record["image"]))


def _phase(jumps: list[int], record: Record) -> Values:
    """Return it unwrapped, and add the count of its jumps to the list."""
    if record["image"].ndim > record["support"].ndim:
        return np.zeros_like(record["image"].real)
    phase, found = phase_in(record, record["support"] if record["support"].ndim > 2 else None)
    jumps.append(int(found.sum()))
    return phase


def _channels(jumps: list[int], record: Record) -> dict[str, Values]:
    """Return an image as real channels by name, since no viewer of OME-TIFF shows complex ones."""
    image = record["image"]
    if image.ndim > record["support"].ndim:
        count = image.shape[-1]
        names = ["red", "green", "blue"] if count == 3 else [f"channel {n}" for n in range(count)]
        return dict(zip(names, np.moveaxis(image, -1, 0), strict=True))
    if not np.iscomplexobj(image):
        return {"image": image} | ({"error": record["spread"]} if "spread" in record else {})
    phase = _phase(jumps, record)
    channels = {
        "modulus": abs(image),
        "phase (rad)": np.where(np.isnan(phase), np.angle(image), phase),
    }
    if "modulus_error" in record:
        channels["modulus error"] = record["modulus_error"]
        channels["phase error (rad)"] = phase_error_in(record)
    return channels


@dataclass(frozen=True)
class Output:
    """Where images go. It is checked at once, so as to fail before a solve and not after it."""

    path: Path
    overwrite: bool = False
    # Further files, for the images' modulus and their unwrapped phase.
    modulus: Path | None = None
    phase: Path | None = None

    def __post_init__(self) -> None:
        for path in self.paths:
            if path.suffix.lower() not in _SUFFIXES:
                raise ValueError(f"{path} must end in one of {', '.join(_SUFFIXES)}")
            check_writable(path, self.overwrite)
        if len({path.resolve() for path in self.paths}) < len(self.paths):
            raise ValueError("two outputs name the same file; choose two names")

    @classmethod
    def of(cls, path: Any, overwrite: bool, modulus: Any, phase: Any) -> Output:
        """From a user's names."""
        return cls(Path(path), overwrite, modulus and Path(modulus), phase and Path(phase))

    @property
    def paths(self) -> list[Path]:
        return list(filter(None, (self.path, self.modulus, self.phase)))

    def check_holds(self, stack: Sequence[int], channels: int | None, axes: int) -> None:
        """Refuse a format that cannot hold such images."""
        is_one_volume = math.prod(stack) == 1 and axes == 3
        if any(
            p.suffix.lower() == ".vti" and not (is_one_volume and p == self.path)
            for p in self.paths
        ):
            raise ValueError("a .vti file holds one whole volume; write .npy, .tif or .h5")
        one_picture = math.prod(stack) == 1 and channels in (None, 3) and axes == 2
        if not one_picture and any(path.suffix.lower() == ".png" for path in self.paths):
            raise ValueError("a PNG holds one gray or RGB image; write .npy, .tif or .h5")

    def write(
        self, stack: tuple[int, ...], origin: Origin, records: Callable[[], Iterable[Record]]
    ) -> None:
        """The images (*stack, H, W), with colour last, after their modulus and their phase."""
        protect_inputs(self.paths, with_linked_files(origin.inputs))
        jumps: dict[Path | None, list[int]] = {self.phase: [], self.path: []}
        parts: list[tuple[Path | None, Callable[[Record], Record]]] = [
            (self.modulus, lambda record: {"modulus": _modulus(record)}),
            (self.phase, lambda record: {"phase (rad)": _phase(jumps[self.phase], record)}),
            (self.path, lambda record: _channels(jumps[self.path], record)),
        ]
        for path, part in parts:
            if path is not None and is_ome(path):
                with replacing(path, self.overwrite) as partial:
                    frames = map(_in_range, map(part, records()))
                    write_ome(partial, frames, math.prod(stack), origin.pixel_size)
            elif path == self.path:
                _write_images(self.path, self.overwrite, stack, origin, records())
            elif path is not None:
                images = ({"image": x} for record in records() for x in part(record).values())
                _write_images(path, self.overwrite, stack, origin, images)
        # The files are whole by now, even for a caller who turns warnings into errors.
        warn_of_jumps(max(map(sum, jumps.values())))


def _write_hdf5(
    path: Path, stack: tuple[int, ...], origin: Origin, records: Iterable[Record]
) -> None:
    """In CXI's layout, which any reader of HDF5 can also use."""

    def fill(file: h5py.File, check: Callable[[], None]) -> None:
        file["cxi_version"] = _CXI_VERSION
        file.attrs["fastecpr_format_version"] = _HDF5_VERSION if origin.is_volume else 1
        group = file.create_group(_IMAGE)
        group["data_space"], group["data_type"] = "real", "amplitude"
        if origin.pixel_size is not None:
            group["pixel_size"] = origin.pixel_size
        file[CXI_DATA] = h5py.SoftLink(f"{group.name}/data")
        process = file.create_group(_PROCESS)
        texts = origin.as_text()
        texts["command"] = shlex.join(["fastecpr", *json.loads(texts.get("arguments", "[]"))])
        process.update({name: printable(text) for name, text in texts.items()})
        process["date"] = datetime.now(UTC).isoformat(timespec="seconds")
        kept = {name: value for name, value in vars(origin).items() if name in _ATTRIBUTES}
        group.attrs.update({name: value for name, value in kept.items() if value is not None})
        datasets = {}
        for place, record in zip(np.ndindex(stack), records, strict=True):
            check()
            for name, values in record.items():
                text = values.dtype.kind == "U"
                if name not in datasets:
                    home, key = (group, "data") if name == "image" else (process, name)
                    dtype = h5py.string_dtype() if text else values.dtype
                    datasets[name] = home.create_dataset(key, stack + values.shape, dtype)
                datasets[name][place] = printable(values) if text else values
            if "support" in record:
                flags = record["support"] * np.uint32(_CXI_SUPPORT)
                group.require_dataset("mask", stack + flags.shape, flags.dtype)[place] = flags
            if (crystal := crystal_in(record)) is not None:
                add_crystal(file["entry_1"], crystal)
        if origin.pixel_size is not None:
            sides = group["data"].shape[len(stack) :][: len(origin.pixel_size)]
            group["image_size"] = [*np.multiply(origin.pixel_size, sides)[::-1], 0.0][:3]
        _label_axes(file, stack, ["z", "y", "x"] if origin.is_volume else ["y", "x"])

    write_guarded(path, fill)


def _label_axes(file: h5py.File, counts: tuple[int, ...], sides: Sequence[str]) -> None:
    """As CXI and as NeXus name them, so that a viewer opens the images at once."""
    entry, shown, data = file["entry_1"], file["entry_1/data_1"], file[CXI_DATA]
    channels = data.shape[len(counts) + len(sides) :]
    stack = [f"stack_{axis}" for axis in range(len(counts))]
    stack = ["experiment_identifier"] if len(stack) == 1 else stack
    for name, count in zip(stack, counts, strict=True):
        shown[name] = entry["image_1"].create_dataset(name, data=np.arange(count))
    data.attrs["axes"] = ":".join([*stack, *sides, *["channel"] * len(channels)])
    data.attrs["interpretation"] = "rgba-image" if channels == (3,) else "image"
    file.attrs["default"] = "entry_1"
    entry.attrs.update(NX_class="NXentry", default="data_1")
    axes = [*stack, *["."] * (data.ndim - len(stack))]
    shown.attrs.update(NX_class="NXdata", signal="data", axes=np.array(axes, h5py.string_dtype()))


def _picture(image: Values, white: float | None) -> Values:
    """In 0..1. A complex image is its modulus in gray, beside its phase as hue."""
    if not np.iscomplexobj(image) and image.min() < 0:
        image, white = image - image.min(), None
    levels: Values = np.clip(np.abs(image) / (white or np.abs(image).max() or 1), 0, 1)
    if not np.iscomplexobj(image):
        return levels
    from matplotlib.colors import hsv_to_rgb

    hue = np.angle(image) / (2 * np.pi) % 1
    phase = hsv_to_rgb(np.stack([hue, np.ones_like(hue), np.sqrt(levels)], -1))
    return np.hstack([np.repeat(levels[..., None], 3, -1), phase])


def _tiff_scale(pixel_size: tuple[float, ...] | None) -> dict[str, Any]:
    """Pixels to a centimetre, across and down, which TIFF holds in 32 bits."""
    if pixel_size is None or min(pixel_size) < 1e-11:
        return {}
    return {
        "resolution": [0.01 / side for side in pixel_size[:-3:-1]],
        "resolutionunit": "CENTIMETER",
    }


def _in_single_precision(image: Values, kind: np.dtype[Any]) -> Values:
    limits = np.finfo(kind)
    top = float(np.abs(image).max()) if image.itemsize > kind.itemsize else 0
    if top > float(limits.max) or 0 < top < float(limits.tiny / limits.eps):
        raise ValueError(f"values of {top:.2g} do not fit single precision; write .h5 or .cxi")
    return image.astype(kind, copy=False)


def _in_range(channels: Record) -> Record:
    return {name: _in_single_precision(x, np.dtype("<f4")) for name, x in channels.items()}


def _write_images(
    path: Path, overwrite: bool, stack: tuple[int, ...], origin: Origin, records: Iterable[Record]
) -> None:
    """All formats but PNG keep the image's units, as float32 or complex64."""
    suffix = path.suffix.lower()
    records = iter(records)
    first = next(records)
    records = chain([first], records)
    shape = stack + first["image"].shape
    channels = () if origin.is_volume else first["image"].shape[2:]
    kind = np.dtype("<c8" if np.iscomplexobj(first["image"]) else "<f4")
    images = (_in_single_precision(record["image"], kind) for record in records)
    with replacing(path, overwrite) as partial:
        if suffix == ".npy":
            with CheckedFile(partial) as file:
                header = {"descr": kind.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
                file.writelines(image.tobytes() for image in images)
        elif suffix == ".vti":
            write_vti(partial, first)
        elif suffix == ".png":
            levels = _picture(first["image"], origin.white)
            Image.fromarray((255 * levels).round().astype(np.uint8)).save(partial)
        elif suffix in (".tif", ".tiff"):
            with CheckedFile(partial) as file:
                tifffile.imwrite(
                    file,
                    chain.from_iterable(images) if origin.is_volume else images,
                    shape=shape,
                    dtype=kind,
                    photometric="rgb" if channels == (3,) else "minisblack",
                    planarconfig="contig" if channels else None,
                    bigtiff=math.prod(shape) * kind.itemsize > 4e9,
                    **_tiff_scale(origin.pixel_size),
                )
        else:
            _write_hdf5(partial, stack, origin, records)


def _is_column(item: Any, stack: tuple[int, ...]) -> bool:
    """Return whether it holds numbers or text for each frame."""
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return False
    is_text = item.dtype.kind == "O" and h5py.check_string_dtype(item.dtype)
    return item.shape[: len(stack)] == stack and bool(is_text or item.dtype.kind in "biufc")


def read_output(path: Path) -> tuple[dict[str, Values], Origin]:
    """All the records of one of our HDF5 or CXI files, stacked."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}; check the path")
    with h5py.File(path) if h5py.is_hdf5(path) else contextlib.nullcontext() as file:
        version = file.attrs.get("fastecpr_format_version") if file else None
        if file is None or version is None or f"{_PROCESS}/residual" not in file:
            raise ValueError(
                f"{path} is not a result that fastecpr saved as .h5 or .cxi; for the array in any "
                "file, use fastecpr.read"
            )
        if version > _HDF5_VERSION:
            raise ValueError(f"{path} has format version {version}; upgrade fastecpr to read it")
        group = file[_IMAGE]
        stack = file[_PROCESS]["residual"].shape
        # Whatever else a user has added is left in the file.
        arrays = {
            name: np.asarray(each.asstr()[()], str) if each.dtype.kind == "O" else each[...]
            for name, each in [("image", group["data"]), *file[_PROCESS].items()]
            if name in _PROVENANCE or (name not in ("command", "date") and _is_column(each, stack))
        }
        known = {name: group.attrs[name].item() for name in _ATTRIBUTES if name in group.attrs}
        if arrays["image"].ndim > arrays["residual"].ndim + 2 and "is_volume" not in known:
            known.setdefault("channel_axis", -1)
        if "pixel_size" in group:
            known["pixel_size"] = tuple(group["pixel_size"][()].tolist())
    provenance = {name: str(arrays.pop(name)) for name in _PROVENANCE if name in arrays}
    return arrays, Origin(**known, provenance=provenance)
