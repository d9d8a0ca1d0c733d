"""The command line's arguments."""

from __future__ import annotations

from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path

from fastecpr import PRESETS, __version__
from fastecpr._options._settings import RUNTIMES


def _add_output(parser: ArgumentParser, what: str, default: Path | None = None) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=default is None, default=default, help=what
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def _add_noise(parser: ArgumentParser, without: str) -> None:
    levels = parser.add_argument_group(f"noise ({without})").add_mutually_exclusive_group()
    levels.add_argument("--alpha", type=float, help="shot noise: the amplitude of one photon")
    levels.add_argument("--noise-std", type=float, help="the SD of Gaussian noise on amplitudes")


def _add_solver(parser: ArgumentParser, preset: str) -> None:
    group = parser.add_argument_group("solver")
    group.add_argument("--preset", choices=list(PRESETS), default=preset, help="default: " + preset)
    group.add_argument(
        "--denoiser",
        type=Path,
        metavar="PATH",
        help="an ONNX file, or DnCNN checkpoints (default: the shipped ones)",
    )
    group.add_argument("--device", help="cpu or cuda (default: a GPU where one is usable)")
    group.add_argument("--threads", type=int, help="CPU threads")
    group.add_argument("--kernels", choices=("auto", "numba", "triton", "torch"), default="auto")
    group.add_argument(
        "--runtime",
        choices=RUNTIMES,
        default="auto",
        help="what runs the denoiser",
    )
    group.add_argument("--seed", type=int, default=0)


def _add_shape(parser: ArgumentParser, flag: str, what: str) -> None:
    parser.add_argument(flag, type=int, nargs=2, metavar=("HEIGHT", "WIDTH"), help=what)


def _add_domain(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--domain", choices=("nonnegative", "complex"), help=f"the image's (default: {default})"
    )


def _demo(parser: ArgumentParser) -> None:
    _add_output(parser, "the picture (default: demo.png, or the next free demo-N.png)", Path())
    parser.add_argument("--operator", choices=("cdp", "osf"), default="cdp")
    parser.add_argument("--alpha", type=float, help="shot noise (default: 15 for cdp, 4 for osf)")
    _add_solver(parser, "fast")


def _simulate(parser: ArgumentParser) -> None:
    parser.add_argument("image", type=Path)
    _add_output(parser, "an .npz file, which `fastecpr reconstruct` needs no options to solve")
    parser.add_argument("--operator", choices=("cdp", "osf"), default="cdp")
    parser.add_argument("--patterns", type=int, default=4, metavar="K", help="for cdp (default: 4)")
    _add_shape(parser, "--detector-shape", "for osf (default: twice the image)")
    _add_domain(parser, "complex for a complex image")
    parser.add_argument("--gray", action="store_true", help="convert a colour image first")
    _add_noise(parser, "default: none")
    parser.add_argument("--poisson", action="store_true", help="with --alpha, draw true counts")
    parser.add_argument("--seed", type=int, default=0)


def _reconstruct(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or globs")
    _add_output(parser, "an .npy, .tif, .png, .h5 or .cxi file")
    parser.add_argument("--dataset", metavar="NAME", help="which array, where a file has several")
    _add_shape(parser, "--shape", "the image's, for OSF (default: half the detector's)")
    _add_domain(parser, "nonnegative")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw one frame's fit and image")

    optics = parser.add_argument_group("geometry, in metres: all three give OSF's pixel size")
    optics.add_argument("--wavelength", type=float)
    optics.add_argument("--pixel-size", type=float, help="the detector's")
    optics.add_argument("--detector-distance", type=float, help="from the sample, in the far field")

    data = parser.add_argument_group("the data")
    power = data.add_mutually_exclusive_group()
    power.add_argument("--intensity", action="store_const", const=True, help="it holds |z|^2")
    power.add_argument(
        "--amplitude",
        dest="intensity",
        action="store_const",
        const=False,
        help="it holds |z| (the default, unless the file says otherwise)",
    )
    data.add_argument(
        "--center",
        nargs="+",
        metavar="WHERE",
        help="zero frequency: corner, middle, or ROW COLUMN (default: found from the pattern)",
    )
    data.add_argument("--beamstop", type=float, metavar="RADIUS", help="leave out the centre")
    data.add_argument(
        "--saturation",
        type=float,
        metavar="LEVEL",
        help="this and more are only lower bounds; inf for none (default: found)",
    )
    data.add_argument(
        "--background",
        metavar="LEVEL",
        help="stray intensity: a number or an ARRAY; 0 for none (default: found)",
    )
    data.add_argument("--keep-hot-pixels", action="store_true", help="do not look for outliers")
    data.add_argument("--full-size", action="store_true", help="do not bin or crop the pattern")
    data.add_argument("--channel-axis", type=int, metavar="AXIS", help="where colour is")

    arrays = parser.add_argument_group("arrays (each FILE, FILE:NAME, or a NAME in the input)")
    masks = arrays.add_mutually_exclusive_group()
    masks.add_argument("--valid", metavar="ARRAY", help="0 where a pixel was not measured")
    masks.add_argument("--bad", metavar="ARRAY", help="0 where a pixel was measured")
    arrays.add_argument("--dark", metavar="ARRAY", help="subtracted first; a stack is averaged")
    arrays.add_argument("--codes", metavar="ARRAY", help="CDP's codes; without them, it is OSF")
    arrays.add_argument("--phases", action=BooleanOptionalAction, help="real codes are radians")
    arrays.add_argument(
        "--support",
        metavar="ARRAY",
        help="1 where the object may be, or `auto` to find it (the default without --shape)",
    )
    _add_noise(parser, "in units of amplitude; default: estimated")
    _add_solver(parser, "accurate")

    stacks = parser.add_argument_group("stacks")
    stacks.add_argument("--resume", action="store_true", help="go on with an unfinished run")
    cluster = stacks.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="use N local Dask processes")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")


def _export(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model",
        help="a shipped name such as gray, a checkpoint, an ONNX file, or package.module:name",
    )
    _add_output(parser, "an .onnx file; where TensorRT is present, an .engine is put beside it")
    parser.add_argument("--precision", choices=("fp32", "fp16", "int8"), default="fp32")
    parser.add_argument(
        "--channels", type=int, default=1, help="where the model does not say; 2 is complex"
    )
    parser.add_argument("--tolerance", type=float, help="the largest error, as a share of sigma")
    _add_shape(parser, "--engine-shape", "insist on an engine, for this size (default: 128 128)")
    parser.add_argument("--max-batch", type=int, default=1, help="of the engine")


def _info(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--check", action="store_true", help="solve on every usable back end, and compare them"
    )


def build_parser() -> ArgumentParser:
    """Abbreviated flags are refused, since a later flag could make one ambiguous."""
    parser = ArgumentParser(
        prog="fastecpr",
        description="Recover an image from phaseless measurements y = |Ax| + noise.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fastecpr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add_arguments, summary in (
        ("demo", _demo, "recover a photograph, and draw the result"),
        ("simulate", _simulate, "measure an image"),
        ("reconstruct", _reconstruct, "recover images from files of measurements"),
        ("export", _export, "turn a denoiser into ONNX and TensorRT"),
        ("info", _info, "show the back ends in use, and why not the others"),
    ):
        add_arguments(
            commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    return parser
