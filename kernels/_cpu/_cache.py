"""Load compiled kernels from disk without setting up Numba's compiler."""

from __future__ import annotations

from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Numba's own first imports all that a compilation might need, which takes most of a second.

    Our kernels need only its allocator. If one has to be compiled, Numba sets the rest up then.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def load_quickly(kernel: Any) -> None:
    """For a kernel made with `cache=True`. A Numba with other internals keeps its own cache."""
    needed = "_load_overload", "_guard_against_spurious_io_errors"
    if all(hasattr(FunctionCache, name) for name in needed):
        kernel._cache = _QuickCache(kernel.py_func)
