"""The frames of files that are still being written, each as soon as it is whole."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
import signal
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastecpr._base._errors import warn
from fastecpr._files._formats import OPENERS
from fastecpr._files._frames import FrameFile, Layout, RawFrame
from fastecpr._files._reader import kind_of
from fastecpr._files._sets import natural_order
from fastecpr._files._sources import (
    Sources,
    fixed_folder,
    is_named_as_no_frame,
    matches,
)
from fastecpr._files._stored import NotWrittenError

# On other file systems, a writer may be on another machine.
_LOCAL = ("ext", "xfs", "btrfs", "tmpfs", "overlay", "zfs", "f2fs")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SWMR_WRITE = 0b100
# In seconds: how long a file must rest if the system does not say that it is closed, and how long
# until a folder is listed, or a file tried, that seems not to have changed.
_SETTLE, _RETRY = 1.0, 0.25
# A folder's time stamp is no finer than this.
_TICK = 0.02
# The last few files that were read are watched for more frames.
_RECENT = 4
# A blank frame of a growing file counts once one of so many after it has arrived.
_LOOK_AHEAD = 32


@functools.lru_cache(64)
def _is_local(folder: Path) -> bool:
    import psutil

    mounts = (m for m in psutil.disk_partitions(all=True) if folder.is_relative_to(m.mountpoint))
    deepest = max(reversed(list(mounts)), key=lambda mount: len(mount.mountpoint), default=None)
    return deepest is not None and deepest.fstype.startswith(_LOCAL)


def is_closed(path: Path) -> bool | None:
    """None where the system does not say. Linux grants a lease only while no writer is there."""
    if sys.platform != "linux" or not _is_local(path.resolve().parent):
        return None
    import fcntl

    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        # A writer that comes just now sends a signal, and by default that one would kill us.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return False
    except OSError:  # It is another user's file.
        return None
    finally:
        os.close(descriptor)
    return True


def is_in_swmr_mode(path: Path) -> bool:
    """Whether it is an HDF5 file that may be read while it grows, by its superblock's flags."""
    with path.open("rb") as file:
        head = file.read(12).ljust(12, b"\0")
    return head[:8] == _HDF5_SIGNATURE and head[8] >= 3 and bool(head[11] & _SWMR_WRITE)


class Arrival(NamedTuple):
    path: Path
    # Its place in the file.
    number: int
    content: RawFrame | Exception


@dataclass(slots=True)
class _File:
    name: str
    # Its inode, size and time stamp when it was last seen.
    stamp: tuple[int, int, int] | None = None
    changed_at: float = 0
    tried_at: float = -math.inf
    taken: int = 0
    was_growing: bool = False
    trouble: Exception | None = None


class Arrivals:
    """A file that cannot be read yet holds up no other."""

    def __init__(self, sources: Sources, newest: bool, layout_of: Callable[[Path], Layout]) -> None:
        self._names = sources.names
        self._sources = sources
        self._newest = newest
        self._layout_of = layout_of
        self._files: dict[str, _File | None] = {}
        self._by_stamp: dict[tuple[int, int, int], str] = {}
        self._waiting: dict[str, _File] = {}
        self._recent: deque[_File] = deque(maxlen=_RECENT)
        self._folders = [0] * len(self._names)
        self._listed_at = -math.inf
        self._left_in_file = 0
        self.active_at = time.monotonic()
        self.dropped = 0

    @property
    def backlog(self) -> int:
        """The files, and the frames of this one, that are still to be read."""
        return max(len(self._waiting) - 1, 0) + self._left_in_file

    def counts(self) -> dict[Path, int | None]:
        """Return each known file, in order, with the frames read so far; None if there are none."""
        files = sorted(filter(None, self._files.values()), key=lambda x: natural_order(x.name))
        return {Path(file.name): file.taken or None for file in files}

    def _list(self, anyway: bool = False) -> None:
        stamps = [fixed_folder(name).stat().st_mtime_ns for name in self._names]
        if not anyway and stamps == self._folders and time.monotonic() < self._listed_at + _RETRY:
            return
        is_fresh = abs(time.time() - max(stamps) / 1e9) < _TICK
        self._folders, self._listed_at = [] if is_fresh else stamps, time.monotonic()
        new = {each for name in self._names for each in matches(name) if each not in self._files}
        for name in sorted(filter(os.path.isfile, new), key=natural_order):
            path = Path(name)
            self._files[name] = None
            if name not in self._names:
                if kind_of(path) not in OPENERS or not self._sources.holds_frames(path):
                    continue
                if is_named_as_no_frame(path):
                    warn(f"by its name {path} is not a frame, so it is left out")
                    continue
            self._files[name] = self._waiting[name] = _File(name)

    def _notice(self, file: _File) -> None:
        """Take note of any change."""
        status = os.stat(file.name)
        if (stamp := (status.st_ino, status.st_size, status.st_mtime_ns)) != file.stamp:
            file.stamp, file.tried_at = stamp, -math.inf
            self.active_at = file.changed_at = time.monotonic()
            self._waiting[file.name] = file

    def look(self, at_all_files: bool = False) -> bool:
        """Find new files, and changes to the last few. Returns whether there were any."""
        before = self.active_at
        self._list(at_all_files)
        for file in filter(None, self._files.values() if at_all_files else self._recent):
            with contextlib.suppress(OSError):
                self._notice(file)
        return self.active_at > before

    def _is_whole(self, source: FrameFile, places: list[tuple[int, ...]]) -> bool:
        """For the first of these frames of a growing file, whose room may come before it."""
        if not source.is_written(places[0]):
            return False
        later = (source.read(place) for place in places if source.is_written(place))
        return any(values.min() != values.max() for values in later)

    def _frames(self, file: _File, is_growing: bool) -> Iterator[Arrival]:
        path = Path(file.name)
        with FrameFile(path, self._layout_of(path)) as source:
            count = math.prod(source.stack)

            def place(number: int) -> tuple[int, ...]:
                return tuple(map(int, np.unravel_index(number, source.stack)))

            was_growing, file.was_growing = file.was_growing, is_growing
            if not is_growing and not was_growing and count <= file.taken:
                # It was written anew, and the caller can tell whether its frames differ.
                file.taken = 0
            if self._newest:
                written = itertools.takewhile(
                    lambda n: not is_growing or source.is_written(place(n)),
                    range(file.taken, count),
                )
                last = max(written, default=file.taken)
                self.dropped += last - file.taken
                file.taken = last
            for number in range(file.taken, count):
                ahead = [place(n) for n in range(number, min(number + _LOOK_AHEAD, count))]
                if is_growing and not self._is_whole(source, ahead):
                    break
                content: RawFrame | Exception
                try:
                    content = source.raw(place(number))
                except NotWrittenError as error:
                    if not any(source.is_written(place(n)) for n in range(number, count)):
                        warn(f"{path} has room for {count} frames, but only {number} were written")
                        break
                    content = error
                except ValueError as error:
                    if is_growing or number == count - 1:
                        raise
                    content = error
                file.taken, self._left_in_file = number + 1, count - number - 1
                yield Arrival(path, number, content)

    def _read(self, file: _File) -> Iterator[Arrival]:
        self._notice(file)
        path, now = Path(file.name), time.monotonic()
        assert file.stamp is not None
        if now < file.tried_at + _RETRY:
            return
        closed = is_closed(path)
        is_growing = is_in_swmr_mode(path)
        if not is_growing and not (now > file.changed_at + _SETTLE if closed is None else closed):
            file.trouble = ValueError("its writer has not closed it")
            return
        self._notice(file)
        file.tried_at = now
        earlier = self._by_stamp.get(file.stamp, file.name)
        # A file that was only renamed has been solved.
        if earlier == file.name or os.path.exists(earlier):
            yield from self._frames(file, is_growing)
        file.trouble = None
        if not is_growing:
            self._by_stamp[file.stamp] = file.name
            self._recent.append(file)
            del self._waiting[file.name]

    def ready(self) -> Iterator[Arrival]:
        """Those that are whole now; or only the newest, whose elders are dropped."""
        files = list(self._waiting.values())
        for place, file in enumerate(reversed(files) if self._newest else files):
            arrived = False
            try:
                for arrival in self._read(file):
                    arrived = True
                    yield arrival
                    self.active_at = time.monotonic()
                    if self.active_at > self._listed_at + _RETRY:
                        self._list()
            except FileNotFoundError:
                # It was a temporary name, or someone has moved it.
                del self._waiting[file.name], self._files[file.name]
            except (ValueError, OSError) as error:
                file.trouble = error.with_traceback(None)
            self._left_in_file = 0
            if arrived and self._newest:
                self._drop(files[: len(files) - place - 1])
                return

    def _drop(self, files: list[_File]) -> None:
        for file in files:
            self.dropped += not file.taken
            self._files[file.name] = None
            del self._waiting[file.name]

    @property
    def is_settling(self) -> bool:
        """Whether a file may yet count as closed because it has rested."""
        now = time.monotonic()
        return any(now < file.changed_at + 2 * _SETTLE for file in self._waiting.values())

    def unread(self) -> Iterator[Arrival]:
        """At the end: each file that never became whole, and why."""
        for file in self._waiting.values():
            if file.trouble is not None:
                yield Arrival(Path(file.name), file.taken, file.trouble)
