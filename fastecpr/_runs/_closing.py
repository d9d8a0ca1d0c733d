"""Whether a writer has finished with a file."""

from __future__ import annotations

import functools
import os
import signal
import sys
from pathlib import Path

# On other file systems, a writer may be on another machine.
_LOCAL = ("ext", "xfs", "btrfs", "tmpfs", "overlay", "zfs", "f2fs")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SWMR_WRITE = 0b100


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
