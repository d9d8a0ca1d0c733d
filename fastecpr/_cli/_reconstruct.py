"""`fastecpr reconstruct`: a measurement file to an image file."""

from __future__ import annotations

import math
import sys
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastecpr import CDP, OSF
from fastecpr._archive import Archive, read_archive
from fastecpr._cli._shared import build_solver, progress_bar
from fastecpr._operators import Operator
from fastecpr._readers import Values, holds_named_arrays, read_array
from fastecpr._writers import check_image_fits, check_image_path, write_image


def _array(source: str | None, input_path: Path) -> Values | None:
    """A file of its own, or else an array in the input file."""
    if source is None:
        return None
    if Path(source).is_file() or not holds_named_arrays(input_path):
        return read_array(Path(source))
    return read_array(input_path, source)


def _read(args: Namespace) -> Archive:
    """What the file says, with the flags taking precedence."""
    known = read_archive(args.input) or Archive(read_array(args.input, args.dataset))
    if args.intensity:
        if np.iscomplexobj(known.y):
            raise ValueError(
                f"{args.input} is complex, so it holds no intensities; check --dataset"
            )
        intensity = known.y.astype(np.result_type(known.y, np.float32))
        # The sign is kept, so that data that is largely negative is still refused.
        known = replace(known, y=np.sign(intensity) * np.sqrt(np.abs(intensity)))
    if args.alpha is not None or args.noise_std is not None:
        known = replace(known, alpha=args.alpha, noise_std=args.noise_std)
    codes = _array(args.codes, args.input)
    flags = {"codes": codes, "shape": args.shape, "channel_axis": args.channel_axis}
    return replace(known, **{name: value for name, value in flags.items() if value is not None})


def _plain_shape(known: Archive) -> tuple[tuple[int, ...], int]:
    """The shape of y without its colour axis, and the length of that axis."""
    shape, axis = list(known.y.shape), known.channel_axis
    if axis is not None and not -len(shape) <= axis < len(shape):
        raise ValueError(f"the input has shape {known.y.shape}, with no axis {axis} for colour")
    channels = 1 if axis is None else shape.pop(axis)
    if len(shape) < 2:
        raise ValueError(f"the input has shape {known.y.shape}; a pattern has two axes")
    if axis is None and len(shape) > 2 and shape[-1] == 3:
        raise ValueError(f"the input has shape {known.y.shape}; for colour, give --channel-axis -1")
    return tuple(shape), channels


def _operator(args: Namespace, known: Archive, detector: tuple[int, ...]) -> Operator:
    support = "auto" if args.support == "auto" else _array(args.support, args.input)
    if known.codes is not None:
        if isinstance(support, str):
            raise ValueError("--support auto is for OSF; CDP needs no support")
        return CDP(known.codes, support)
    if isinstance(support, np.ndarray):
        return OSF(known.shape or support.shape, detector, support)
    if known.shape is None:
        return OSF((detector[0] // 2, detector[1] // 2), detector, "auto")
    return OSF(known.shape, detector, support)


def run(args: Namespace) -> int:
    check_image_path(args.output, args.overwrite)
    known = _read(args)
    shape, channels = _plain_shape(known)
    operator = _operator(args, known, shape[-2:])
    frames = math.prod(shape[: -len(operator.measurement_shape)])
    check_image_fits(args.output, frames, channels)
    valid = _array(args.valid, args.input)

    solver = build_solver(args, operator, known.channel_axis)
    began = time.perf_counter()
    with progress_bar() as callback:
        result = solver(
            known.y,
            alpha=known.alpha,
            noise_std=known.noise_std,
            valid=valid,
            seed=args.seed,
            callback=callback,
        )
    seconds = time.perf_counter() - began
    write_image(args.output, result.image, known.channel_axis, known.white, args.overwrite)

    print(
        f"{args.output}: {'x'.join(map(str, result.image.shape))} in {seconds:.2f} s, "
        f"residual {np.mean(result.residual):.4g}, noise SD {np.mean(result.noise_std):.4g}"
    )
    if missed := frames - int(np.sum(result.converged)):
        print(
            f"fastecpr: warning: the fit stayed above the noise floor in {missed} of {frames} "
            "frames; the data may hold errors other than noise, or the operator, support or noise "
            "level may be wrong",
            file=sys.stderr,
        )
    return int(np.any(result.diverged))
