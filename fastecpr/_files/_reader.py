"""Read any supported file, with every failure put into one line. No pickle is ever loaded."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import logging
import lzma
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fastecpr._base._errors import BackendError
from fastecpr._files._facts import Facts
from fastecpr._files._formats import CONTAINERS, OPENERS
from fastecpr._files._stored import FileError, Held, Place, Stored, Values, as_usual, check_size

_UNPACKERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


class _Complaints(logging.Handler):
    """Some libraries only log that a file is cut short, and go on with what there is."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    complaints = _Complaints()
    loggers = [logging.getLogger(name) for name in ("tifffile", "fabio")]
    for logger in loggers:
        logger.addHandler(complaints)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
        if complaints.messages:
            raise ValueError(complaints.messages[0])
    except (FileError, BackendError, PermissionError, MemoryError):
        raise
    except Exception as error:  # A dozen libraries have a dozen ways to fail on a bad file.
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        if "imagecodecs" in reason or "compression method" in reason:
            raise BackendError(f"{path} needs a codec that is not installed: {reason}") from error
        kind = kind_of(path)
        raise FileError(f"{path} is damaged, or is not a {kind} file ({reason})") from error
    finally:
        for logger in loggers:
            logger.removeHandler(complaints)


def kind_of(path: Path) -> str:
    """The suffix that says what a file holds, even if it is compressed."""
    is_packed = path.suffix.lower() in _UNPACKERS
    return (Path(path.stem) if is_packed else path).suffix.lower()


def holds_named_arrays(path: Path) -> bool:
    """Whether the format is one of several arrays to a file."""
    return kind_of(path) in CONTAINERS


def _open(path: Path, name: str | None, resources: contextlib.ExitStack) -> Stored:
    """A compressed file is unpacked to disk, where every library can seek in it."""
    opener = OPENERS[kind_of(path)]
    if (unpack := _UNPACKERS.get(path.suffix.lower())) is None:
        return opener(path, name, resources)
    folder = resources.enter_context(tempfile.TemporaryDirectory(prefix="fastecpr-"))
    plain = Path(folder, path.stem)
    room = shutil.disk_usage(folder).free // 2
    with unpack(path) as source, plain.open("wb") as target:
        while block := source.read(1 << 22):
            if (room := room - target.write(block)) < 0:
                raise FileError(f"{path} is too large to unpack in {folder}; set TMPDIR")
    try:
        return opener(plain, name, resources)
    except FileError as error:
        raise FileError(str(error).replace(str(plain), str(path))) from error


class Reader(contextlib.ExitStack):
    """One array of an open file, without its axes of length one."""

    def __init__(
        self,
        path: Path,
        name: str | None = None,
        arrange: Callable[[Path, Stored], Stored] = as_usual,
        held: Held | None = None,
    ) -> None:
        """`arrange` puts a stack's frames first. With `held`, the path is only a name for it."""
        super().__init__()
        if not (held or path.is_file()):
            raise FileNotFoundError(f"there is no file {path}; check the path")
        if not held and kind_of(path) not in OPENERS:
            raise FileError(f"{path} is not of a known type; use one of {' '.join(OPENERS)}")
        if name is not None and not holds_named_arrays(path):
            raise FileError(f"{path} holds one unnamed array, so there is no {name} to choose")
        # An array may be read on any thread, and the filters of warnings belong to all threads.
        self._explained = contextlib.nullcontext if held else _explained
        with contextlib.ExitStack() as resources, self._explained(path):
            self.stored = arrange(path, held.stored() if held else _open(path, name, resources))
            self.path = path
            self.shape = self.stored.squeezed
            if 0 in self.shape:
                raise FileError(f"{path} holds an empty array, of shape {self.stored.shape}")
            check_size(path, self.shape[-2:])
            self.push(resources.pop_all())

    def read(self, place: Place = ()) -> Values:
        """The part at `place` on the first axes."""
        check_size(self.path, self.shape[len(place) :])
        with self._explained(self.path):
            values = self.stored.read(place)
        if values.dtype.kind not in "biufc":
            raise FileError(f"{self.path} holds {values.dtype}, not numbers; check the file")
        return values

    def facts(self, place: Place = ()) -> Facts:
        """What the file says of that part."""
        with self._explained(self.path):
            return self.stored.describe(place)

    def is_written(self, place: Place) -> bool:
        """Whether a file that is still growing has all of that part."""
        with self._explained(self.path):
            return self.stored.is_written(place)


def read(path: str | os.PathLike[str], dataset: str | None = None) -> Values:
    """The array in a file, as it is stored but without axes of length one.

    `dataset` names one where the file holds several. docs/files.md lists the formats.
    """
    with Reader(Path(path), dataset) as reader:
        return reader.read()
