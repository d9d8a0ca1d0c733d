"""Open each kind of file through its field's library, reading no more than its header."""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from fastecpr._base._extras import need
from fastecpr._files._hdf5 import open_hdf5
from fastecpr._files._stored import FileError, Index, Stored, Values, check_size, choose
from fastecpr._files._text import read_table

Opener = Callable[[Path, str | None, ExitStack], Stored]

_CBF_SIZES = re.compile(rb"X-Binary-(Size-\w+-Dimension|Number-of-Elements):\s*(\d+)")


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
    file = resources.enter_context(archive.open(f"{choose(path, name, shapes)}.npy"))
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

    return _in_pieces(shape, axes, piece)


def _tiff(path: Path, name: str | None, resources: ExitStack) -> Stored:
    import tifffile

    file = resources.enter_context(tifffile.TiffFile(path))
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
    # Many programs save gray pictures as three equal channels.
    gray = values.ndim == 3 and (values == values[..., :1]).all()
    return Stored.of(values[..., 0] if gray else values)


def _matlab(path: Path, name: str | None, resources: ExitStack) -> Stored:
    from scipy import io

    if io.matlab.matfile_version(path)[0] == 2:
        # Version 7.3 is HDF5, with the axes reversed.
        backwards = open_hdf5(path, name, resources)
        stored = Stored(backwards.shape[::-1], lambda index: backwards.fetch(index[::-1]).T)
    else:
        shapes = {variable: shape for variable, shape, _ in io.whosmat(path)}
        name = choose(path, name, shapes)
        check_size(path, shapes[name])
        stored = Stored.of(io.loadmat(path, variable_names=[name])[name])
    shape = stored.shape
    if len(shape) != 3 or not (shape[0] == shape[1] or shape[2] < min(shape[:2])):
        return stored

    # MATLAB stacks images along the last axis.
    def fetch(index: Index) -> Values:
        values: Values = stored.fetch((*index[1:], index[0]))
        return np.moveaxis(values, -1, 0) if isinstance(index[0], slice) else values

    return Stored((shape[2], *shape[:2]), fetch)


def _mrc(path: Path, _: str | None, resources: ExitStack) -> Stored:
    mrcfile = need("mrcfile", "formats", "MRC files")
    with mrcfile.open(path, header_only=True) as file:
        check_size(path, (int(file.header.ny), int(file.header.nx)))
    return Stored.of(resources.enter_context(mrcfile.mmap(path)).data)


def _fits(path: Path, name: str | None, resources: ExitStack) -> Stored:
    fits = need("astropy.io.fits", "formats", "FITS files")
    units = resources.enter_context(fits.open(path, memmap=False))
    images = {}
    for number, unit in enumerate(units):
        if unit.is_image:
            images[unit.name if unit.name and unit.name not in images else str(number)] = unit
    shapes = {key: unit.shape for key, unit in images.items()}
    unit = images[choose(path, name and name.upper(), shapes)]
    return Stored(unit.shape, unit.section.__getitem__)


def _edf(path: Path, _: str | None, resources: ExitStack) -> Stored:
    edf = need("fabio.edfimage", "formats", "EDF files")
    file = resources.enter_context(edf.EdfImage().read(str(path)))
    check_size(path, file.shape)
    if file.incomplete_file:
        raise EOFError("it ends within a frame")
    shape = (file.nframes, *file.shape)
    return _in_pieces(shape, len(file.shape), lambda number: file.get_frame(number).data)


def _cbf(path: Path, *_: object) -> Stored:
    cbf = need("fabio.cbfimage", "formats", "CBF files")
    with path.open("rb") as file:
        sizes = {key: int(size) for key, size in _CBF_SIZES.findall(file.read(1 << 20))}
    if not sizes:
        raise ValueError("its header gives no size")
    check_size(path, [sizes.pop(b"Number-of-Elements", 0)])
    check_size(path, list(sizes.values()))
    with cbf.CbfImage().read(str(path)) as image:
        return Stored.of(image.data)


def _text(path: Path, *_: object) -> Stored:
    return Stored.of(read_table(path))


def _each(suffixes: str, opener: Opener) -> dict[str, Opener]:
    return dict.fromkeys(suffixes.split(), opener)


# Formats that hold several arrays, from which a name picks one.
CONTAINERS = (
    _each(".npz", _npz)
    | _each(".h5 .hdf5 .hdf .nxs .nx .cxi", open_hdf5)
    | _each(".mat", _matlab)
    | _each(".fits .fit .fts", _fits)
    | _each(".tif .tiff", _tiff)
)
OPENERS = (
    CONTAINERS
    | _each(".npy", _npy)
    | _each(".png .jpg .jpeg", _picture)
    | _each(".mrc .mrcs", _mrc)
    | _each(".edf", _edf)
    | _each(".cbf", _cbf)
    | _each(".csv .tsv .txt .dat", _text)
)
