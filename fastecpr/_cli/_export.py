"""`fastecpr export`: a denoiser or a whole solve to ONNX, and a denoiser to TensorRT."""

from __future__ import annotations

import importlib.util
import pkgutil
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from fastecpr._api._load import OPTIONS, load
from fastecpr._api._module import SolverModule
from fastecpr._api._solver import Solver
from fastecpr._base._output import check_writable
from fastecpr.export import build_engine, to_onnx

_DEFAULT_ENGINE_SHAPE = (128, 128)


def _model(name: str) -> Any:
    """An importable `package.module:name` gives that object; anything else is a name or a path."""
    if Path(name).exists() or not re.fullmatch(r"[\w.]+:[\w.]+", name):
        return name
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"{name} cannot be imported ({error}); check PYTHONPATH") from error


def _solver(args: Namespace) -> Solver:
    options = {name: value for name, value in vars(args).items() if name in OPTIONS}
    measurement = load(args.model, **options)
    colour = measurement._setup.channels and -1
    choices = {"preset": args.preset, "denoiser": args.denoiser, "device": "cpu"}
    return Solver(measurement.operator, channel_axis=colour, **choices)


def run(args: Namespace) -> int:
    model = _solver(args) if args.solve else _model(args.model)
    names = "precision", "channels", "tolerance", "overwrite", "batch"
    options = {name: getattr(args, name) for name in names}
    if isinstance(model, Solver | SolverModule):
        if args.engine_shape:
            raise ValueError("no engine is built of a whole solve; leave out --engine-shape")
        report = to_onnx(model, args.output, **options)
        print(f"{report.path}: a whole solve, with at most {report.error:.1%} more error than ours")
        return 0
    if args.denoiser or args.codes:
        raise ValueError("--denoiser and --codes are for a whole solve; add --solve")
    engine = args.output.with_suffix(".engine")
    wants_engine = args.engine_shape or importlib.util.find_spec("tensorrt")
    if wants_engine:
        check_writable(engine, args.overwrite)
    report = to_onnx(model, args.output, **options)
    print(f"{report.path}: {report.precision}, within {report.error:.2g} of sigma of its source")
    if not wants_engine:
        print("no engine was built: TensorRT is not installed")
        return 0
    shape = args.engine_shape or _DEFAULT_ENGINE_SHAPE
    build_engine(
        report.path, engine, shape=shape, max_batch=args.max_batch, overwrite=args.overwrite
    )
    print(f"{engine}: for {shape[0]}x{shape[1]} images, in batches of up to {args.max_batch}")
    return 0
