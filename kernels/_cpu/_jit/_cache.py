"""Compiled kernels on disk. A file that is stale, cut short or unreadable is compiled anew."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import uuid
from pathlib import Path

import platformdirs

_KERNELS = Path(__file__).parents[2]
# A file holds this, a digest of the kernels' source and of the rest, and then the object code.
_HEADER = b"fastecpr kernel, version 1\n"


def _folder() -> Path:
    """NUMBA_CACHE_DIR is the variable's earlier name. The temporary folder is never used, since
    another user could put code there."""
    chosen = os.environ.get("FASTECPR_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen, "fastecpr") if chosen else platformdirs.user_cache_path("fastecpr")


@functools.cache
def _source() -> bytes:
    """Empty where only bytecode is installed."""
    return b"".join(path.read_bytes() for path in sorted(_KERNELS.rglob("*.py")))


def _content(code: bytes) -> bytes:
    return _HEADER + hashlib.sha256(_source() + code).digest() + code


def _file_name(key: str) -> str:
    return hashlib.sha256(os.fsencode(f"{_KERNELS} {key}")).hexdigest()[:32] + ".kernel"


def load(key: str) -> bytes | None:
    """The object code that was stored for `key` by this very source."""
    with contextlib.suppress(OSError):
        stored = (_folder() / _file_name(key)).read_bytes()
        if _source() and stored == _content(code := stored[len(_content(b"")) :]):
            return code
    return None


def store(key: str, code: bytes) -> None:
    """If the folder takes it. Any number of processes may do so at once."""
    partial = _folder() / f"{uuid.uuid4().hex}.partial"
    with contextlib.suppress(OSError):
        try:
            partial.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(_content(code))
            partial.replace(partial.with_name(_file_name(key)))
        finally:
            partial.unlink(missing_ok=True)
