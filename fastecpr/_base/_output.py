"""Write a file whole or not at all, over another only if asked, and never over an input."""

from __future__ import annotations

import contextlib
import errno
import glob
import itertools
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def printable(text: object) -> str:
    """Return text that encodes as UTF-8. A file's name may hold bytes that do not."""
    return str(text).encode(errors="surrogateescape").decode(errors="backslashreplace")


def protect_inputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse an output that is one of the inputs, by whatever path or link."""
    existing = [path for path in outputs if path and path.exists()]
    for source in filter(Path.exists, inputs) if existing else ():
        for path in filter(source.samefile, existing):
            raise ValueError(
                f"the output {path} is the input {source}, which it would destroy; choose "
                "another name"
            )


def check_writable(path: Path, overwrite: bool) -> None:
    """Fail before any work is done, and not after it."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or ask to --overwrite it")
    folder = _target(path).parent if path.is_symlink() else path.parent
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no folder {folder}; create it first")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} cannot be written to; choose another folder")


def free_name(path: Path) -> Path:
    """Itself, or else the first of NAME-2, NAME-3 and so on that does not exist."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not each.exists())


def _target(path: Path) -> Path:
    """Return the file that a write reaches, so that a symbolic link stays one."""
    return Path(os.path.realpath(path))


def _partial_name(path: Path, mark: str) -> str:
    return f".{path.stem}.{mark}.partial{path.suffix.lower()}"


def remove_leftovers(path: Path) -> None:
    """Delete what a process that was killed while writing `path` left behind."""
    pattern = _partial_name(Path(glob.escape(path.name)), "[0-9a-f]" * 8)
    for leftover in _target(path).parent.glob(pattern):
        leftover.unlink()


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary name with the same suffix, which becomes `path` if the block succeeds."""
    check_writable(path, overwrite)
    target = _target(path)
    partial = target.with_name(_partial_name(path, uuid.uuid4().hex[:8]))
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        reason = (
            f"{os.strerror(error.errno)}, so {path} is as it was; make room, or write elsewhere"
        )
        raise OSError(error.errno, reason) from error
    finally:
        partial.unlink(missing_ok=True)
