"""`fastecpr reconstruct`: measurement files to an image file."""

from __future__ import annotations

import dataclasses
import sys
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastecpr import CDP, OSF, Detector
from fastecpr._base._output import check_writable, remove_leftovers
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
from fastecpr._physics._domain import Domain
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


def _pixel_size(args: Namespace, detector: Sequence[int]) -> list[float] | None:
    """The image's, in the far field."""
    lengths = args.wavelength, args.pixel_size, args.detector_distance
    if all(length is None for length in lengths):
        return None
    if not all(length is not None and 0 < length < np.inf for length in lengths):
        raise ValueError(
            "give --wavelength, --pixel-size and --detector-distance together, as positive lengths "
            "in metres"
        )
    return [args.wavelength * args.detector_distance / (args.pixel_size * n) for n in detector]


def _operator(args: Namespace, known: Description, shape: Sequence[int], first: Path) -> Operator:
    support = "auto" if args.support == "auto" else _array(args.support, first)
    domain: Domain = args.domain or ("complex" if known.is_complex else "nonnegative")
    pixel_size = _pixel_size(args, shape)
    if known.codes is not None:
        if isinstance(support, str):
            raise ValueError("--support auto is for OSF; CDP needs no support")
        if pixel_size is not None:
            raise ValueError("the geometry is for OSF; with --codes, leave it out")
        if known.codes.shape != tuple(shape):
            raise ValueError(
                f"the codes have shape {known.codes.shape}, and a frame {tuple(shape)}"
            )
        return CDP(known.codes, support, phases=args.phases, domain=domain)
    image_shape: Sequence[int] | None = known.shape
    if isinstance(support, np.ndarray):
        image_shape = image_shape or support.shape
    if image_shape is None:
        image_shape = [side // 2 for side in shape]
        support = "auto"
    return OSF(image_shape, shape, support, domain=domain, pixel_size=pixel_size)


def _background(args: Namespace, first: Path) -> Values | float | None:
    try:
        return None if args.background is None else float(args.background)
    except ValueError:
        return _array(args.background, first)


def _center_argument(words: Sequence[str] | None) -> Any:
    if words is None or len(words) == 1:
        return words and words[0]
    try:
        return [float(word) for word in words]
    except ValueError:
        return words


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
    center = _center_argument(args.center)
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
        detector=Detector(
            background=_background(args, first),
            hot_pixels=not args.keep_hot_pixels,
            beamstop=args.beamstop,
            reduce=not args.full_size,
        ),
        center=center,
    )


def _solve_one(job: Job, frames: Frames, output: Output, plot: Path | None) -> int:
    ((_, _, raw),) = frames.pending(lambda _: False)
    if isinstance(raw, Exception):
        raise raw
    job.solver()
    began = time.perf_counter()
    with progress_bar() as callback:
        record, amplitudes = job.solve(raw, callback)
    seconds = time.perf_counter() - began
    write_images(output, [record])
    if plot is not None:
        # Imported here, so that only those who ask for a plot wait for matplotlib.
        from fastecpr._cli._plot import draw_page

        draw_page(plot, output.overwrite, job.operator, amplitudes, record)
    for note in str(record["notes"]).splitlines():
        print(f"fastecpr: warning: {note}", file=sys.stderr)
    row, column = record["beam_center"].round(2)
    unit = "m" if job.operator.pixel_size else "pixels"
    evidence = (
        f", agreement {record['agreement']:.2f}, resolution {record['resolution']:.3g} {unit}"
    )
    evidence = evidence * bool(np.isfinite(record["agreement"])) + ": FAILED" * bool(
        record["failed"]
    )
    print(
        f"{output.path}: {'x'.join(map(str, record['image'].shape))} in {seconds:.2f} s, residual "
        f"{record['residual']:.4g}, noise SD {record['noise_std']:.4g}, {record['missing']} pixels "
        f"missing, zero frequency at ({row:.5g}, {column:.5g}){evidence}"
    )
    return _SOME_FRAMES_FAILED if record["failed"] else 0


def _solve_many(args: Namespace, job: Job, frames: Frames, output: Output, first: Path) -> int:
    named = (getattr(args, flag) for flag in _ARRAY_FLAGS)
    arrays = [_array(source, first) for source in named if source != "auto"]
    arrays += [np.asarray(job.detector.background)] * (args.background is not None)
    run = identities(output.provenance, job, frames, arrays)
    journal = Journal(output.path, run, args.resume, args.overwrite)
    tally = Counter[str]()

    def records() -> Iterator[Record]:
        for number in range(frames.count):
            stored = journal.load(number)
            # A frame from an earlier release lacks the figures that came since.
            implied = {"failed": stored["diverged"], "beam_center": stored["center"].astype(float)}
            record = {**blank_figures(), **implied, **stored}
            tally["failed"] += bool(record["failed"])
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


def _check_plot_path(plot: Path, output: Path, overwrite: bool) -> None:
    if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{plot} must end in .png, .pdf or .svg")
    if plot.resolve() == output.resolve():
        raise ValueError("--plot and --output name the same file; choose two names")
    check_writable(plot, overwrite)


def run(args: Namespace) -> int:
    check_image_path(args.output, args.overwrite)
    if args.plot is not None:
        _check_plot_path(args.plot, args.output, args.overwrite)
    if min(args.workers or 1, args.threads or 1) < 1 or 0 in (args.workers, args.threads):
        raise ValueError("--workers and --threads must be 1 or more")
    others = filter(
        None, (getattr(args, flag) for flag in ("output", "plot", "background", *_ARRAY_FLAGS))
    )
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
        job.operator.pixel_size,
    )
    if frames.count == 1:
        return _solve_one(job, frames, output, args.plot)
    if args.plot is not None:
        raise ValueError(f"--plot draws one frame, and there are {frames.count}; name one")
    return _solve_many(args, job, frames, output, paths[0])


def _alike(first: Description, other: Description | None) -> bool:
    """A file that is not one of ours fails later, as one frame."""
    pairs = zip(vars(first).values(), vars(other or first).values(), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)
