"""`fastecpr reconstruct`: measurement files to an image file."""

from __future__ import annotations

import dataclasses
import sys
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fastecpr import CDP, OSF
from fastecpr._base._output import remove_leftovers
from fastecpr._cli._frames import Frames, expand
from fastecpr._cli._job import Job, blank_figures
from fastecpr._cli._provenance import identities, provenance
from fastecpr._cli._shared import progress_bar, solver_arguments
from fastecpr._cli._stack import solve_stack
from fastecpr._data import _center
from fastecpr._files._archive import Description, read_description
from fastecpr._files._journal import Journal
from fastecpr._files._reader import holds_named_arrays, read
from fastecpr._files._stored import Values
from fastecpr._files._writers import Output, Record, check_image_path, write_images
from fastecpr._physics._interface import Operator

_SOME_FRAMES_FAILED = 3
_ARRAY_FLAGS = ("bad", "codes", "dark", "support", "valid")


def _array(source: str | None, input_path: Path) -> Values | None:
    """A file of its own, FILE:NAME, or else an array in the input file."""
    if source is None:
        return None
    file, _, name = source.rpartition(":")
    if Path(file).is_file():
        return read(file, name)
    if Path(source).is_file() or not holds_named_arrays(input_path):
        return read(source)
    return read(input_path, source)


def _describe(args: Namespace, known: Description, first: Path) -> Description:
    """What the file says, with the flags taking precedence."""
    if args.alpha is not None or args.noise_std is not None:
        known = dataclasses.replace(known, alpha=args.alpha, noise_std=args.noise_std)
    codes = _array(args.codes, first)
    flags = {"codes": codes, "shape": args.shape, "channel_axis": args.channel_axis}
    return dataclasses.replace(known, **{k: v for k, v in flags.items() if v is not None})


def _operator(args: Namespace, known: Description, shape: Sequence[int], first: Path) -> Operator:
    support = "auto" if args.support == "auto" else _array(args.support, first)
    if known.codes is not None:
        if isinstance(support, str):
            raise ValueError("--support auto is for OSF; CDP needs no support")
        if known.codes.shape != tuple(shape):
            raise ValueError(
                f"the codes have shape {known.codes.shape}, and a frame {tuple(shape)}"
            )
        return CDP(known.codes, support, phases=args.phases)
    if isinstance(support, np.ndarray):
        return OSF(known.shape or support.shape, shape, support)
    if known.shape is None:
        return OSF((shape[0] // 2, shape[1] // 2), shape, "auto")
    return OSF(known.shape, shape, support)


def _valid(args: Namespace, first: Path) -> Values | None:
    valid = _array(args.valid, first)
    bad = _array(args.bad, first)
    if valid is not None and len(np.unique(valid[valid != 0])) > 1:
        raise ValueError("--valid must hold 0 and one other value; for a map of faults, give --bad")
    if bad is not None:
        return np.logical_not(bad)
    return None if valid is None else valid.astype(bool)


def _job(args: Namespace, known: Description, frames: Frames, first: Path) -> Job:
    colour = known.channel_axis is not None
    shape = frames.shape[:-1] if colour else frames.shape
    words = args.center or [None]
    center = words[0] if len(words) == 1 else [int(w) if w.isdigit() else w for w in words]
    _center.resolve(center, shape[-2:])
    dark = _array(args.dark, first)
    if dark is not None:
        # A stack of dark frames is averaged.
        stacked = dark.ndim > 2 and dark.shape != frames.shape
        dark = (dark.mean(0) if stacked else dark).astype(np.float32)
    return Job(
        operator=_operator(args, known, shape, first),
        channels=frames.shape[-1] if colour else None,
        solver_arguments=solver_arguments(args),
        call_arguments={"alpha": known.alpha, "noise_std": known.noise_std, "seed": args.seed},
        valid=_valid(args, first),
        dark=dark,
        intensity=args.intensity,
        saturation=args.saturation,
        beamstop=args.beamstop,
        center=center,
    )


def _solve_one(job: Job, frames: Frames, output: Output) -> int:
    ((_, _, raw),) = frames.pending(lambda _: False)
    if isinstance(raw, Exception):
        raise raw
    job.solver()
    began = time.perf_counter()
    with progress_bar() as callback:
        record = job.solve(raw, callback)
    seconds = time.perf_counter() - began
    write_images(output, [record])
    for note in str(record["notes"]).splitlines():
        print(f"fastecpr: warning: {note}", file=sys.stderr)
    print(
        f"{output.path}: {'x'.join(map(str, record['image'].shape))} in {seconds:.2f} s, residual "
        f"{record['residual']:.4g}, noise SD {record['noise_std']:.4g}, {record['missing']} pixels "
        f"missing, zero frequency at {tuple(record['center'].tolist())}"
    )
    return _SOME_FRAMES_FAILED if record["diverged"] else 0


def _solve_many(args: Namespace, job: Job, frames: Frames, output: Output, first: Path) -> int:
    named = (getattr(args, flag) for flag in _ARRAY_FLAGS)
    arrays = (_array(source, first) for source in named if source != "auto")
    run = identities(output.provenance, job, frames, arrays)
    journal = Journal(output.path, run, args.resume, args.overwrite)
    tally = Counter[str]()

    def records() -> Iterator[Record]:
        for number in range(frames.count):
            # A frame from an earlier release lacks the figures that came since.
            record = {**blank_figures(), **journal.load(number)}
            tally["failed"] += bool(record["error"] or record["diverged"])
            tally["converged"] += bool(record["converged"])
            yield record

    try:
        solve_stack(args, job, frames, journal)
        write_images(output, records())
    except BaseException:
        kept = f"finished frames are kept in {journal.folder}; add --resume to go on"
        print(f"fastecpr: {kept}", file=sys.stderr)
        raise
    journal.remove()
    remove_leftovers(output.path)
    print(
        f"{output.path}: {frames.count} frames, {tally['converged']} at the noise floor, "
        f"{tally['failed']} failed"
    )
    return _SOME_FRAMES_FAILED if tally["failed"] else 0


def run(args: Namespace) -> int:
    check_image_path(args.output, args.overwrite)
    if min(args.workers or 1, args.threads or 1) < 1 or 0 in (args.workers, args.threads):
        raise ValueError("--workers and --threads must be 1 or more")
    others = [args.output, *filter(None, (getattr(args, flag) for flag in _ARRAY_FLAGS))]
    paths = expand(args.inputs, leave_out={Path(other).resolve() for other in others})
    ours = read_description(paths[0])
    if ours and any(not _alike(ours, read_description(path)) for path in paths[1:]):
        raise ValueError("these measurement files differ in operator or noise; solve each alone")
    known = _describe(args, ours or Description(), paths[0])
    dataset = args.dataset or ("y" if ours else None)
    frames = Frames(paths, dataset, 2 if known.codes is None else 3, known.channel_axis)
    job = _job(args, known, frames, paths[0])
    output = Output(
        args.output,
        args.overwrite,
        frames.stack,
        job.channels,
        known.white,
        provenance(args, paths),
    )
    if frames.count == 1:
        return _solve_one(job, frames, output)
    return _solve_many(args, job, frames, output, paths[0])


def _alike(first: Description, other: Description | None) -> bool:
    """A file that is not one of ours fails later, as one frame."""
    pairs = zip(vars(first).values(), vars(other or first).values(), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)
