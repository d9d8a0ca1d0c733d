"""`fastecpr simulate`: an image file to a measurement file."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np

from fastecpr import CDP, OSF, simulate
from fastecpr._base._output import check_writable, printable, protect_inputs
from fastecpr._files._archive import Description, write_archive
from fastecpr._files._reader import read
from fastecpr._physics._domain import Domain

_LUMA = (0.299, 0.587, 0.114)


def run(args: Namespace) -> int:
    if args.output.suffix.lower() != ".npz":
        raise ValueError(f"{args.output} must end in .npz")
    check_writable(args.output, args.overwrite)
    protect_inputs([args.output], [Path(args.image)])
    image = read(args.image)
    white = float(np.iinfo(image.dtype).max) if image.dtype in (np.uint8, np.uint16) else None
    if image.ndim != 2 and image.shape[2:] != (3,):
        raise ValueError(f"{args.image} has shape {image.shape}; give one gray or RGB image")
    if image.ndim == 3 and args.gray:
        image = image @ np.array(_LUMA, np.float32)
    if args.operator == "cdp" and (args.patterns < 2 or args.detector_shape):
        raise ValueError("cdp takes --patterns 2 or more, and no --detector-shape")

    shape = image.shape[:2]
    channel_axis = -1 if image.ndim == 3 else None
    domain: Domain = args.domain or ("complex" if np.iscomplexobj(image) else "nonnegative")
    coded = (
        CDP.random(shape, args.patterns, args.seed, domain=domain)
        if args.operator == "cdp"
        else None
    )
    operator = coded or OSF(shape, args.detector_shape, domain=domain)
    y = simulate(
        image,
        operator,
        alpha=args.alpha,
        noise_std=args.noise_std,
        poisson=args.poisson,
        channel_axis=channel_axis,
        seed=args.seed,
    )
    codes = None if coded is None else coded.codes.astype(np.complex64)
    description = Description(
        codes,
        list(shape),
        args.alpha,
        args.noise_std,
        channel_axis,
        white,
        domain == "complex" or None,
    )
    write_archive(args.output, y, description, args.overwrite)
    print(f"{printable(args.output)}: {args.operator.upper()} amplitudes of shape {y.shape}")
    return 0
