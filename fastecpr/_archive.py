"""The measurement file that `fastecpr simulate` writes; docs/command-line.md has its fields."""

from __future__ import annotations

import dataclasses
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastecpr._output import replacing
from fastecpr._readers import Values

_VERSION_FIELD, _VERSION = "fastecpr_format_version", 1


@dataclass(frozen=True)
class Archive:
    """Amplitudes, and what is known of them. With `codes` the operator is CDP, and else OSF."""

    y: Values
    codes: Values | None = None
    shape: list[int] | None = None
    alpha: float | None = None
    noise_std: float | None = None
    channel_axis: int | None = None
    white: float | None = None


def write_archive(path: Path, archive: Archive, overwrite: bool) -> None:
    """Fields that are None are left out."""
    fields = {name: value for name, value in vars(archive).items() if value is not None}
    with replacing(path, overwrite) as partial:
        np.savez(partial, **fields, **{_VERSION_FIELD: _VERSION})  # type: ignore[arg-type]


def read_archive(path: Path) -> Archive | None:
    """None if the file is not one of ours."""
    if path.suffix.lower() != ".npz" or not zipfile.is_zipfile(path):
        return None
    try:
        with np.lib.npyio.NpzFile(path, allow_pickle=False) as stored:
            if _VERSION_FIELD not in stored:
                return None
            version = int(stored[_VERSION_FIELD])
            names = [field.name for field in dataclasses.fields(Archive) if field.name in stored]
            fields = {name: stored[name] for name in names}
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged ({error}); write it again") from error
    if version > _VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade fastecpr to read it")
    if "y" not in fields:
        raise ValueError(f"{path} has no array y; write it again")
    return Archive(**{k: v if k in ("y", "codes") else v.tolist() for k, v in fields.items()})
