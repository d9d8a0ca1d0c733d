"""What the subcommands that solve have in common."""

from __future__ import annotations

import contextlib
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from fastecpr._api._assembly import Callback, Progress


def solver_arguments(args: Namespace) -> dict[str, Any]:
    """For `Solver`, from the flags of the same names."""
    names = "preset", "denoiser", "device", "threads", "kernels", "runtime"
    return {name: getattr(args, name) for name in names}


@contextlib.contextmanager
def progress_bar() -> Iterator[Callback | None]:
    """A callback that draws a bar on a terminal, or None where there is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    with tqdm(desc="solving", leave=False) as bar:

        def show(progress: Progress) -> None:
            bar.total = progress.total
            bar.update(progress.iteration - bar.n)

        yield show
