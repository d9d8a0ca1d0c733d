"""The measurement file that `fastecpr simulate` writes; docs/files.md has its fields."""

from __future__ import annotations

import dataclasses
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastecpr._base._output import replacing
from fastecpr._files._reader import read
from fastecpr._files._stored import Values

_VERSION_FIELD = "fastecpr_format_version"
# Version 2 added `is_complex`, which a reader must not ignore. Only such a file says 2.
_VERSION = 2


@dataclass(frozen=True)
class Description:
    """What is known of the amplitudes `y`. With `codes` the operator is CDP, and else OSF."""

    codes: Values | None = None
    shape: list[int] | None = None
    alpha: float | None = None
    noise_std: float | None = None
    channel_axis: int | None = None
    white: float | None = None
    is_complex: bool | None = None


def write_archive(path: Path, y: Values, description: Description, overwrite: bool) -> None:
    """Fields that are None are left out."""
    fields = {name: value for name, value in vars(description).items() if value is not None}
    version = _VERSION if description.is_complex else 1
    with replacing(path, overwrite) as partial:
        np.savez(partial, y=y, **fields, **{_VERSION_FIELD: version})  # type: ignore[arg-type]


def read_description(path: Path) -> Description | None:
    """None if the file is not one of ours."""
    if path.suffix.lower() != ".npz" or not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        stored = {name.removesuffix(".npy") for name in archive.namelist()}
    if _VERSION_FIELD not in stored:
        return None
    if (version := int(read(path, _VERSION_FIELD))) > _VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade fastecpr to read it")
    names = stored & {field.name for field in dataclasses.fields(Description)}
    fields: dict[str, Any] = {name: read(path, name) for name in names}
    return Description(**{k: v if k == "codes" else v.tolist() for k, v in fields.items()})
