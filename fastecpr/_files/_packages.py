"""What the data files of PtyLab and of ptypy say of their scans."""

from __future__ import annotations

import h5py
import numpy as np

from fastecpr._base._constants import HC
from fastecpr._files._facts import Facts, Values
from fastecpr._files._fields import first_dataset, numbers, one_number
from fastecpr._files._links import member

PTYLAB_DATA = "/ptychogram"


def _number(groups: list[h5py.Group], name: str) -> float | None:
    return one_number(numbers(first_dataset(groups, name))) or None


def _as_translations(positions: Values | None) -> Values | None:
    """From a probe's rows and columns in metres, which is what CXI's default axes make of them."""
    if positions is None or 2 not in positions.shape or positions.ndim > 2:
        return None
    rows = positions.reshape(-1, 2) if positions.shape[-1] == 2 else positions.T
    return np.pad(rows[:, ::-1], ((0, 0), (0, 1)))


def ptylab_facts(file: h5py.File) -> Facts:
    """A file of Fourier ptychography has LEDs in its `encoder`, and so makes no scan."""
    pixel, code = _number([file], "dxd"), int(_number([file], "orientation") or 0)
    # The bits ask for a transposition, and then for the rows and the columns to be reversed.
    axes = np.array([[0, -1, 0], [-1, 0, 0]]) * [[-1 if code & bit else 1] for bit in (2, 1)]
    encoder = None if "zled" in file else numbers(first_dataset([file], "encoder"))
    return Facts(
        intensity=True,
        wavelength=_number([file], "wavelength"),
        distance=_number([file], "zo"),
        pixel_size=None if pixel is None else (pixel, pixel),
        basis=(pixel or 1) * (axes[::-1] if code & 4 else axes),
        translations=_as_translations(encoder),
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
    return Facts(
        intensity=True,
        valid=None if weights is None else weights > 0,
        wavelength=energy and HC / (1e3 * energy),
        distance=_number(groups, "distance"),
        pixel_size=None if pixel is None else tuple(np.broadcast_to(pixel, 2).tolist()),
        translations=np.vstack(known) if len(known) == len(parts) else None,
    )
