"""`fastecpr reconstruct`: its flags as calls of `load`, and of a Solver, a stack or a live run."""

from __future__ import annotations

import contextlib
import re
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fastecpr._api._load import OPTIONS, load
from fastecpr._api._records import ERROR
from fastecpr._api._result import Result, in_words
from fastecpr._api._solver import Solver
from fastecpr._base._findings import SHOWN_BY_FLAGS
from fastecpr._base._output import check_writable, printable, replacing
from fastecpr._cli._experiments import check_operator
from fastecpr._cli._messages import progress_bar, say, stopping
from fastecpr._cli._parser import solver_arguments
from fastecpr._files._measurement import Measurement
from fastecpr._files._sources import Sources
from fastecpr._files._writers import Output
from fastecpr._runs._follow import address_in, follow
from fastecpr._runs._stack import reconstruct_stack

_SOME_FRAMES_FAILED = 3
_LIVE = "idle", "newest", "publish", "view", "position_keys", "position_unit"


class _Reporter(contextlib.AbstractContextManager["_Reporter"]):
    """Every frame's error, but each kind of warning once, and at the end how often it came."""

    def __init__(self, count: int | None) -> None:
        """A live run has no `count`, and prints a line for each frame in place of a bar."""
        self._said: Counter[str] = Counter()
        self._is_live = count is None
        self._bar = tqdm(total=count, unit="frame", leave=False, disable=self._is_live or None)

    def __call__(self, result: Result) -> None:
        if self._is_live:
            print(printable(f"{result.source}: {result.kept_in}"), flush=True)
        self._bar.update(max((result.index or 0) + 1 - self._bar.n, 0))
        for finding in result.diagnosis:
            if finding.code == ERROR:
                say(f"error: {result.source}: {finding}")
            elif finding.kind != "found":
                # Findings that differ only in their numbers are one.
                self._said[kind := re.sub(r"^\d+ |\d[\d.]*", "", str(finding))] += 1
                if self._said[kind] == 1:
                    say(f"warning: {result.source}: {finding}")

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        for kind, count in self._said.items():
            if count > 1:
                say(f"warning: in {count} frames: {kind}")


def _chosen(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _outputs(args: Namespace) -> list[Output]:
    main = Output.of(args.output, args.overwrite, args.save_modulus, args.save_phase)
    return (
        [main] if args.save_crystal is None else [main, Output(args.save_crystal, args.overwrite)]
    )


def _solve_one(args: Namespace, measurement: Measurement, files: dict[str, Any]) -> bool:
    channels = measurement._setup.channels
    for output in _outputs(args):
        output.check_holds((), channels, measurement._setup.operator.axes)
    solver = Solver(measurement.operator, channel_axis=channels and -1, **solver_arguments(args))
    began = time.perf_counter()
    with progress_bar() as callback:
        result = solver(
            measurement, seed=args.seed, callback=callback, timeout=args.timeout, spread=args.spread
        )
    seconds = time.perf_counter() - began
    for finding in result.diagnosis:
        if finding.kind != "found" and finding.code in SHOWN_BY_FLAGS:
            say(f"warning: {finding}")
    result.save(args.output, **files)
    if args.save_crystal is not None:
        result.save(args.save_crystal, overwrite=args.overwrite)
    if args.plot is not None:
        with replacing(args.plot, args.overwrite) as partial:
            result.plot().savefig(partial, dpi=90)
    size = "x".join(map(str, result.image.shape))
    print(f"{printable(args.output)}: {size} in {seconds:.2f} s, {in_words(result)}")
    return bool(result.failed)


def _check_flags(args: Namespace) -> list[Path]:
    """Returns the files that will be written."""
    if args.save_crystal is not None and (args.save_crystal.suffix != ".vti" or args.follow):
        raise ValueError("--save-crystal writes one volume to a .vti file, and takes no --follow")
    paths = [path for output in _outputs(args) for path in output.paths]
    if args.plot is not None:
        if args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"{args.plot} must end in .png, .pdf or .svg")
        if args.plot.resolve() in map(Path.resolve, paths):
            raise ValueError("two outputs name the same file; choose two names")
        check_writable(args.plot, args.overwrite)
    if args.follow and (args.plot or args.workers or args.scheduler or args.spread):
        raise ValueError(
            "--follow takes no --plot, --spread, --workers or --scheduler; leave them out"
        )
    given = [name for name in _LIVE if (x := getattr(args, name)) is not None and x is not False]
    if given and not args.follow:
        raise ValueError(f"--{given[0].replace('_', '-')} is for a live run; add --follow")
    return [*paths, args.plot]


def _loaded(args: Namespace, outputs: list[Path], options: dict[str, Any]) -> Measurement:
    measurement = load(args.inputs, exclude=outputs, **options)
    check_operator(args.command, measurement.operator)
    return measurement


def run(args: Namespace) -> int:
    args.follow |= address_in(list(map(str, args.inputs))) is not None
    if args.follow and args.command != "reconstruct":
        raise ValueError("a detector's stream is followed by `fastecpr reconstruct`; use that")
    outputs = _check_flags(args)
    options = _chosen(args, OPTIONS)
    Sources(args.inputs, options, outputs).protect()
    files = _chosen(args, ("overwrite", "save_modulus", "save_phase"))
    common = files | solver_arguments(args) | _chosen(args, ("resume", "seed", "timeout"))
    if args.follow:
        with stopping() as stop, _Reporter(None) as reporter:
            live: dict[str, Any] = _chosen(args, _LIVE) | {"stop": stop, "on_frame": reporter}
            summary = follow(args.inputs, args.output, **live, **common, **options)
    elif len(measurement := _loaded(args, outputs, options)) == 1:
        return _SOME_FRAMES_FAILED * _solve_one(args, measurement, files)
    elif args.plot is not None:
        raise ValueError(f"--plot draws one frame, and there are {len(measurement)}; name one")
    elif args.save_crystal is not None:
        raise ValueError(f"--save-crystal writes one volume, and there are {len(measurement)}")
    else:
        with _Reporter(len(measurement)) as reporter:
            cluster = _chosen(args, ("workers", "scheduler", "spread"))
            summary = reconstruct_stack(
                measurement, args.output, on_frame=reporter, **cluster, **common
            )
    print(summary)
    return _SOME_FRAMES_FAILED * bool(summary.failed)
