"""Open each kind of file through its field's library, reading no more than its header."""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from fastecpr._base._errors import need
from fastecpr._files import _headers
from fastecpr._files._facts import Facts
from fastecpr._files._hdf5 import open_hdf5
from fastecpr._files._stored import FileError, Index, Stored, Values, check_size, choose
from fastecpr._files._text import read_table

# The power law that is nearest to sRGB's curve, and to those of the other usual colour spaces.
_USUAL_GAMMA = 2.2
_EXIF, _COLOUR_SPACE, _SRGB = 0x8769, 0xA001, 1
# A laser's channel is at least this many times as bright as any other.
_DOMINANT = 1.25
Opener = Callable[[Path, str | None, ExitStack], Stored]

_CBF_SIZES = re.compile(rb"X-Binary-(Size-\w+-Dimension|Number-of-Elements):\s*(\d+)")
# IMOD marks its MRC files so, and sets the lowest bit after it where bytes are signed.
_IMOD_STAMP = 1146047817


def gamma_of(picture: Any) -> float | None:
    """What a Pillow image's file says. Instruments save linear readings, and say nothing."""
    info = picture.info
    if stated := info.get("gamma"):
        return None if abs(stated - 1) < 0.02 else 1 / stated
    is_srgb = picture.getexif().get_ifd(_EXIF).get(_COLOUR_SPACE) == _SRGB
    has_profile = bool(info.get("icc_profile")) and b"linear" not in info["icc_profile"].lower()
    return _USUAL_GAMMA if is_srgb or has_profile or "srgb" in info else None


def lit_channel(path: Path, frame: Values, has_one_colour: bool) -> int | None:
    """Of a frame with colour last, the channel that holds all there is; None if no one does.

    If the light `has_one_colour`, that is the brightest.
    """
    colours = frame[..., : 1 if frame.shape[-1] == 2 else 3]
    if (colours == colours[..., :1]).all():
        return 0
    if not has_one_colour:
        return None
    means = np.nanmean(colours, (0, 1))
    *_, second, first = np.sort(means)
    # Grey, but for noise or compression.
    is_grey = np.corrcoef(colours[::3, ::3].reshape(-1, colours.shape[-1]).T).min() > 0.98
    if first > _DOMINANT * second or is_grey:
        return int(means.argmax())
    raise ValueError(
        f"{path} has light in several colours, and each has a wavelength of its own; choose one "
        "with --channel (0 is red)"
    )


def _in_pieces(shape: tuple[int, ...], axes: int, piece: Callable[[int], Values]) -> Stored:
    """For a file that is read in numbered pieces, each holding the last `axes` axes."""

    def fetch(index: Index) -> Values:
        split = len(shape) - axes
        spans = [np.arange(side)[at] for side, at in zip(shape[:split], index, strict=False)]
        numbers = np.zeros((), int)
        for side, span in zip(shape, spans, strict=False):
            numbers = np.add.outer(numbers * side, span)
        parts = [piece(int(n)).reshape(shape[split:])[index[split:]] for n in np.ravel(numbers)]
        return np.reshape(parts, (*np.shape(numbers), *np.shape(parts[0])))

    return Stored(shape, fetch)


def _npy(path: Path, *_: object) -> Stored:
    with path.open("rb") as file:
        check_size(path, _npy_header(file)[0][-2:])
    shape = npy.open_memmap(path, "r").shape
    # Mapped anew for each frame, so that pages once read do not stay with the process.
    return Stored(shape, lambda index: np.array(npy.open_memmap(path, "r")[index]))


def _npy_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)


def _npz(path: Path, name: str | None, resources: ExitStack) -> Stored:
    archive = resources.enter_context(zipfile.ZipFile(path))
    shapes = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                shapes[member.removesuffix(".npy")] = _npy_header(file)[0]
    name = choose(path, name, shapes)
    file = resources.enter_context(archive.open(f"{name}.npy"))
    shape, fortran, dtype = _npy_header(file)
    if dtype.kind not in "biufc":
        raise FileError(f"{path} holds {dtype}, not numbers; check the file")
    axes = len(shape) if fortran else min(2, len(shape))
    start = file.tell()
    inner = shape[len(shape) - axes :]
    check_size(path, inner)

    def piece(number: int) -> Values:
        size = math.prod(inner) * dtype.itemsize
        file.seek(start + number * size)
        return np.frombuffer(file.read(size), dtype).reshape(inner, order="F" if fortran else "C")

    return replace(_in_pieces(shape, axes, piece), name=name)


def _tiff(path: Path, name: str | None, resources: ExitStack) -> Stored:
    import tifffile

    file = resources.enter_context(tifffile.TiffFile(path))
    if (codec := file.pages.first.compression) not in tifffile.TIFF.DECOMPRESSORS:
        need("imagecodecs", "formats", f"the {getattr(codec, 'name', codec)} codec in {path}")
    stored = _tiff_series(path, file, name)
    page = file.pages.first
    return replace(
        stored,
        describe=lambda _: _headers.from_tiff(file),
        stacks="first",
        has_colour=page.axes.endswith("S") and page.samplesperpixel == stored.shape[-1] <= 4,
    )


def _tiff_series(path: Path, file: Any, name: str | None) -> Stored:
    if len({series.shape for series in file.series}) == 1 < len(file.series) and name is None:
        # Frames that were appended one by one each start a series.
        first = file.series[0].shape
        check_size(path, first)
        return _in_pieces(
            (len(file.series), *first), len(first), lambda n: file.series[n].asarray()
        )
    shapes = {str(number): series.shape for number, series in enumerate(file.series)}
    series = file.series[int(choose(path, name, shapes))]
    page = series.keyframe.shape
    check_size(path, page)
    if None in list(series.pages):
        raise FileError(f"{path} is one of a set of TIFF files, and others of them are missing")
    if len(series.pages) * math.prod(page) != series.size or series.shape[-len(page) :] != page:
        check_size(path, series.shape)
        return Stored.of(series.asarray())
    return _in_pieces(series.shape, len(page), lambda number: series.asarray(key=number))


def _picture(path: Path, *_: object) -> Stored:
    from PIL import Image, JpegImagePlugin, PngImagePlugin

    # Opened by class: Image.open would apply a size limit of its own, lower than ours.
    is_png = path.suffix.lower() == ".png"
    picture: Image.Image
    with (PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile)(
        path
    ) as picture:
        check_size(path, picture.size)
        plain = picture.mode in ("1", "L", "RGB", "F") or picture.mode.startswith("I")
        values = np.asarray(picture if plain else picture.convert("RGB"))
        facts = Facts(gamma=gamma_of(picture))
    # Many programs save gray pictures as three equal channels.
    gray = values.ndim == 3 and (values == values[..., :1]).all()
    values = values[..., 0] if gray else values
    return Stored.of(values, describe=lambda _: facts, has_colour=values.ndim == 3)


def _matlab(path: Path, name: str | None, resources: ExitStack) -> Stored:
    from scipy import io

    if io.matlab.matfile_version(path)[0] == 2:
        # Version 7.3 is HDF5, with the axes reversed.
        backwards = open_hdf5(path, name, resources)
        return Stored(
            backwards.shape[::-1],
            lambda index: backwards.fetch(index[::-1]).T,
            name=backwards.name,
            stacks="last",
        )
    shapes = {variable: shape for variable, shape, _ in io.whosmat(path)}
    name = choose(path, name, shapes)
    check_size(path, shapes[name])
    return Stored.of(io.loadmat(path, variable_names=[name])[name], name=name, stacks="last")


def _mrc(path: Path, _: str | None, resources: ExitStack) -> Stored:
    mrcfile = need("mrcfile", "formats", "MRC files")
    with mrcfile.open(path, header_only=True) as file:
        check_size(path, (int(file.header.ny), int(file.header.nx)))
        order = file.header.mode.dtype.byteorder
        stamp, flags = np.frombuffer(file.header.tobytes()[152:160], f"{order}i4")
        are_unsigned = file.header.dmax > 127 or (stamp == _IMOD_STAMP and not flags & 1)
    data = resources.enter_context(mrcfile.mmap(path)).data
    unsigned = data.dtype == np.int8 and are_unsigned
    return Stored.of(data.view(np.uint8) if unsigned else data, stacks="first")


def _fits(path: Path, name: str | None, resources: ExitStack) -> Stored:
    fits = need("astropy.io.fits", "formats", "FITS files")
    units = resources.enter_context(fits.open(path, memmap=False))
    images = {}
    for number, unit in enumerate(units):
        if unit.is_image:
            images[unit.name if unit.name and unit.name not in images else str(number)] = unit
    shapes = {key: unit.shape for key, unit in images.items()}
    name = choose(path, name and name.upper(), shapes)
    unit = images[name]
    facts = _headers.from_fits(unit.header)
    return Stored(unit.shape, unit.section.__getitem__, lambda _: facts, name, "first")


def _edf(path: Path, _: str | None, resources: ExitStack) -> Stored:
    edf = need("fabio.edfimage", "formats", "EDF files")
    file = resources.enter_context(edf.EdfImage().read(str(path)))
    check_size(path, file.shape)
    if file.incomplete_file:
        raise EOFError("it ends within a frame")
    shape = (file.nframes, *file.shape)
    return replace(
        _in_pieces(shape, len(file.shape), lambda number: file.get_frame(number).data),
        describe=lambda at: _headers.from_edf(
            file.get_frame(at[0] if at and file.nframes > 1 else 0).header
        ),
        stacks="first",
    )


def _cbf(path: Path, *_: object) -> Stored:
    cbf = need("fabio.cbfimage", "formats", "CBF files")
    with path.open("rb") as file:
        sizes = {key: int(size) for key, size in _CBF_SIZES.findall(file.read(1 << 20))}
    if not sizes:
        raise ValueError("its header gives no size")
    check_size(path, [sizes.pop(b"Number-of-Elements", 0)])
    check_size(path, list(sizes.values()))
    with cbf.CbfImage().read(str(path)) as image:
        facts = _headers.from_pilatus(str(image.header.get("_array_data.header_contents", "")))
        return Stored.of(image.data, describe=lambda _: facts)


def _text(path: Path, *_: object) -> Stored:
    values, notes = read_table(path)
    return Stored.of(values, describe=lambda _: Facts(notes=notes))


def _each(suffixes: str, opener: Opener) -> dict[str, Opener]:
    return dict.fromkeys(suffixes.split(), opener)


# Formats that hold several arrays, from which a name picks one.
CONTAINERS = (
    _each(".npz", _npz)
    | _each(".h5 .hdf5 .hdf .nxs .nx .cxi .ptyd", open_hdf5)
    | _each(".mat", _matlab)
    | _each(".fits .fit .fts", _fits)
    | _each(".tif .tiff", _tiff)
)
TEXTS = _each(".csv .tsv .txt .dat", _text)
OPENERS = (
    CONTAINERS
    | _each(".npy", _npy)
    | _each(".png .jpg .jpeg", _picture)
    | _each(".mrc .mrcs", _mrc)
    | _each(".edf", _edf)
    | _each(".cbf", _cbf)
    | TEXTS
)
