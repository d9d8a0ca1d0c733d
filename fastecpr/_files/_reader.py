"""Read any supported file, with every failure put into one line. No pickle is ever loaded."""

from __future__ import annotations

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from fastecpr._base._errors import BackendError
from fastecpr._files._formats import CONTAINERS, OPENERS
from fastecpr._files._stored import FileError, Values, check_size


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
    except (FileError, BackendError, PermissionError):
        raise
    except Exception as error:  # A dozen libraries have a dozen ways to fail on a bad file.
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        kind = path.suffix.lower()
        raise FileError(f"{path} is damaged, or is not a {kind} file ({reason})") from error
    finally:
        for logger in loggers:
            logger.removeHandler(complaints)


def holds_named_arrays(path: Path) -> bool:
    """Whether the format is one of several arrays to a file."""
    return path.suffix.lower() in CONTAINERS


class Reader(contextlib.ExitStack):
    """One array of an open file, without its axes of length one."""

    def __init__(self, path: Path, name: str | None = None) -> None:
        super().__init__()
        if not path.is_file():
            raise FileNotFoundError(f"there is no file {path}; check the path")
        if (suffix := path.suffix.lower()) not in OPENERS:
            raise FileError(f"{path} is not of a known type; use one of {' '.join(OPENERS)}")
        if name is not None and not holds_named_arrays(path):
            raise FileError(f"{path} holds one unnamed array, so there is no {name} to choose")
        with contextlib.ExitStack() as resources, _explained(path):
            self.stored = OPENERS[suffix](path, name, resources)
            self.path = path
            self.shape = self.stored.squeezed
            if 0 in self.shape:
                raise FileError(f"{path} holds an empty array, of shape {self.stored.shape}")
            check_size(path, self.shape[-2:])
            self.push(resources.pop_all())

    def read(self, place: tuple[int, ...] = ()) -> Values:
        """The part at `place` on the first axes."""
        check_size(self.path, self.shape[len(place) :])
        with _explained(self.path):
            values = self.stored.read(place)
        if values.dtype.kind not in "biufc":
            raise FileError(f"{self.path} holds {values.dtype}, not numbers; check the file")
        return values

    def valid(self, place: tuple[int, ...]) -> Values | None:
        """The good pixels of that part, if the file says which they are."""
        with _explained(self.path):
            return None if self.stored.valid is None else self.stored.valid(place)


def read(path: str | os.PathLike[str], dataset: str | None = None) -> Values:
    """The array in a file, as it is stored but without axes of length one.

    `dataset` names one where the file holds several. docs/files.md lists the formats.
    """
    with Reader(Path(path), dataset) as reader:
        return reader.read()
