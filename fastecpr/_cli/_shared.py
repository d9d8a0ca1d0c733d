"""What the subcommands that solve have in common."""

from __future__ import annotations

import contextlib
import sys
from argparse import Namespace
from collections.abc import Iterator

from tqdm import tqdm

from fastecpr._operators import Operator
from fastecpr._result import Callback, Progress
from fastecpr._solver import Solver


def build_solver(args: Namespace, operator: Operator, channel_axis: int | None = None) -> Solver:
    """From the flags of the `solver` group."""
    return Solver(
        operator,
        preset=args.preset,
        denoiser=args.denoiser,
        channel_axis=channel_axis,
        device=args.device,
        threads=args.threads,
        kernels=args.kernels,
        runtime=args.runtime,
    )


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
