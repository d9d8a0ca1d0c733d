"""Files for libraries that mishandle a full disk or a Ctrl-C.

HDF5 cannot close a file to which a write has failed, and may crash the process in trying. h5py
also drops any exception that arrives while it frees an object. NumPy's `tofile` ignores a failure
to write its last block.
"""

from __future__ import annotations

import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import h5py


class CheckedFile(io.BufferedWriter):
    """It hides its descriptor, so that a library writes through Python, which reports failures."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path, "w"))

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


class _GuardedFile(io.FileIO):
    """After its first error it keeps what is written in memory, where HDF5 can read it back."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.error: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, whole = self.tell(), memoryview(data).cast("B")
        rest = whole
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        if rest:
            self._unwritten.append((start, bytes(whole)))
            self.seek(start + len(whole))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, target = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(target) or 0
        target[count:] = bytes(len(target) - count)
        for place, data in self._unwritten:
            first, end = max(place, start), min(place + len(data), start + len(target))
            if first < end:
                target[first - start : end - start] = data[first - place : end - place]
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def check(self) -> None:
        if self.error is not None:
            raise self.error


def write_guarded(path: Path, fill: Callable[[h5py.File, Callable[[], None]], None]) -> None:
    """Create the file and call `fill`, which should often call the check that it is given.

    That runs on a thread of its own, since Python raises a signal only in the main one.
    """

    def write() -> None:
        with h5py.File(raw, "w") as file:
            fill(file, raw.check)
        raw.check()

    with _GuardedFile(path) as raw, ThreadPoolExecutor(1) as writer:
        try:
            # A signal that another thread receives does not wake this one, so it waits in turns.
            future = writer.submit(write)
            while not wait([future], 0.05).done:
                pass
            future.result()
        except BaseException as error:
            raw.error = error
            raise
