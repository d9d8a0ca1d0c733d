"""The command line's arguments."""

from __future__ import annotations

import difflib
import functools
import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn

from fastecpr import PRESETS, __version__
from fastecpr._base._units import UNITS, converted
from fastecpr._cli._config import take_defaults
from fastecpr._cli._experiments import SUBCOMMANDS, add_subcommand
from fastecpr._options._settings import KERNELS, RENAMED, RUNTIMES

# The keys of `_files._facts.KINDS`, which is not imported so that --help need not wait for NumPy.
IGNORABLE = ("mask", "dark", "flat", "gain", "saturation", "dummy", "center", "geometry", "monitor")


def _add_output(parser: ArgumentParser, what: str, default: Path | None = None) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=default is None, default=default, help=what
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def _add_noise(parser: ArgumentParser, without: str) -> None:
    levels = parser.add_argument_group(f"noise ({without})").add_mutually_exclusive_group()
    levels.add_argument("--alpha", type=float, help="shot noise: the amplitude of one photon")
    levels.add_argument("--noise-std", type=float, help="the SD of Gaussian noise on amplitudes")


def solver_arguments(args: Namespace) -> dict[str, Any]:
    """For `Solver`, from the flags of the same names."""
    names = "preset", "denoiser", "device", "threads", "kernels", "runtime"
    return {name: getattr(args, name) for name in names}


def _add_solver(parser: ArgumentParser, preset: str) -> None:
    group = parser.add_argument_group("solver")
    group.add_argument("--preset", choices=list(PRESETS), default=preset, help="default: " + preset)
    group.add_argument(
        "--denoiser",
        type=Path,
        metavar="PATH",
        help="a prior from `fastecpr train`, another ONNX file, or DnCNN checkpoints",
    )
    group.add_argument("--device", help="cpu or cuda (default: a GPU where one is usable)")
    group.add_argument("--threads", type=int, help="CPU threads")
    group.add_argument("--kernels", choices=[*KERNELS, *RENAMED], default="auto")
    group.add_argument(
        "--runtime",
        choices=[*RUNTIMES, *RENAMED],
        default="auto",
        help="what runs the denoiser",
    )
    group.add_argument("--seed", type=int, default=0)


def _add_shape(parser: Any, flag: str, what: str) -> None:
    parser.add_argument(flag, type=int, nargs=2, metavar=("HEIGHT", "WIDTH"), help=what)


def _add_domain(parser: Any, default: str) -> None:
    parser.add_argument(
        "--domain", choices=("nonnegative", "complex"), help=f"the image's (default: {default})"
    )


def _add_view(group: Any) -> None:
    group.add_argument(
        "--view",
        metavar="[ADDRESS:]PORT",
        help="serve the live page, by default on the loopback address; port 0 is any that is free",
    )


def _demo(parser: ArgumentParser) -> None:
    _add_output(parser, "the picture (default: demo.png, or the next free demo-N.png)", Path())
    operators = "cdp", "osf", "nearfield", "ptychography", "fourier", "bragg"
    parser.add_argument("--operator", choices=operators, default="cdp")
    parser.add_argument(
        "--alpha",
        type=float,
        help="shot noise (default: 15 for cdp, 2 for a scan, 8 for bragg, else 4)",
    )
    live = parser.add_argument_group("live (for cdp and ptychography; -o keeps the results)")
    live.add_argument(
        "--live", action="store_true", help="follow a simulated detector, and serve the live page"
    )
    live.add_argument("--seconds", type=float, default=120, help="how long (default: 120)")
    _add_view(live)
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


def _add_holograms(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("holograms")
    group.add_argument(
        "--flat",
        metavar="ARRAY",
        help="frames without the sample; 1 for even light. For a scan, the detector's gain",
    )
    group.add_argument(
        "--focus",
        nargs="+",
        metavar="HOW",
        help="search for the distance from the sample to the hologram: `refine` if --distance "
        "may be 10%% off, or the LEAST and the MOST that it may be",
    )
    group.add_argument("--sample", choices=("any", "absorbing", "phase"), help="default: any")
    group.add_argument("--delta-beta", type=float, metavar="RATIO", help="for one material")
    group.add_argument("--medium-index", type=float, metavar="N", help="1.33 for water")
    group.add_argument("--no-register", action="store_true", help="the holograms are not shifted")


def _add_scans(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("scans")
    kinds = group.add_mutually_exclusive_group()
    kinds.add_argument(
        "--positions",
        metavar="ARRAY",
        help="(N, 2) rows and columns in the image's pixels, or (N, 3) translations in metres",
    )
    kinds.add_argument("--step", type=float, help="of a 4-D stack, in metres or in pixels")
    kinds.add_argument(
        "--separate-frames", action="store_true", help="ignore the file's translations"
    )
    group.add_argument("--probe", metavar="ARRAY", help="a guess (default: from the data)")
    group.add_argument("--modes", type=int, metavar="N", help="default: as many as help")
    group.add_argument("--fixed-probe", action="store_true", help="do not refine the probe")
    group.add_argument(
        "--refine-positions", action="store_true", help="correct errors of a few pixels"
    )
    group.add_argument("--frc", action="store_true", help="find the resolution from two halves")
    group.add_argument(
        "--stage",
        type=float,
        nargs=4,
        metavar="M",
        help="the matrix that a solve has found for the stage",
    )
    group.add_argument("--no-calibrate", action="store_true", help="look for no mishaps")
    optics = parser.add_argument_group("a scan's probe from its optics, in metres")
    optics.add_argument("--voltage", type=float, help="for electrons, such as 300kV")
    optics.add_argument("--semi-angle", type=float, help="of the probe's cone, such as 20mrad")
    optics.add_argument("--outer-zone", type=float, metavar="WIDTH", help="of a zone plate")
    optics.add_argument("--central-stop", type=float, metavar="SHARE", help="of the diameter")
    optics.add_argument("--pinhole", type=float, metavar="DIAMETER", help="that makes the probe")
    optics.add_argument(
        "--defocus",
        type=float,
        help="from the probe's focus or pinhole to the sample; for electrons C10, "
        "which is minus abTEM's and py4DSTEM's defocus",
    )


def _add_leds(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("Fourier ptychography, in metres")
    group.add_argument(
        "--aperture", type=float, metavar="NA", help="the objective's numerical aperture"
    )
    group.add_argument(
        "--led-grid",
        type=int,
        nargs=2,
        metavar=("ROWS", "COLUMNS"),
        help="of the LEDs that were lit",
    )
    group.add_argument("--led-pitch", type=float, help="from one LED to the next, such as 4mm")
    group.add_argument("--led-height", type=float, help="from the LEDs to the sample")
    group.add_argument(
        "--led-offset",
        type=float,
        nargs=2,
        metavar=("DOWN", "ACROSS"),
        help="from the axis to the grid's middle",
    )
    group.add_argument("--led-order", choices=("rows", "snake", "spiral"), help="default: rows")
    group.add_argument("--leds", metavar="ARRAY", help="(N, 2) sines, or places with --led-height")
    group.add_argument("--exposures", metavar="ARRAY", help="each frame's, if they differ")
    group.add_argument("--upsample", type=int, metavar="N", help="default: as the LEDs call for")


def _add_bead(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("a bead through focus, in metres, with --aperture")
    depths = group.add_mutually_exclusive_group()
    depths.add_argument("--depth-step", type=float, help="from one frame's focal plane to the next")
    depths.add_argument("--depths", nargs="+", metavar="Z", help="each frame's, or an ARRAY")


def _add_rocking(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("Bragg peaks, in degrees")
    group.add_argument("--rocking-curve", action="store_true", help="the frames are one volume")
    group.add_argument(
        "--rocking-step", type=float, help="the sample's turn between two frames, in degrees"
    )
    group.add_argument("--rocking-axis", choices=("x", "y"), help="y is up, and z the beam")
    group.add_argument(
        "--detector-angles",
        type=float,
        nargs=2,
        metavar=("UP", "TOWARDS_X"),
        help="from the beam, in degrees",
    )
    group.add_argument(
        "--save-crystal", type=Path, metavar="FILE.vti", help="write the crystal for ParaView"
    )


def _add_geometry(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("geometry, in metres or as in 532nm (default: the file's)")
    light = group.add_mutually_exclusive_group()
    light.add_argument("--wavelength", type=float, help="in vacuum, such as 532nm")
    light.add_argument("--energy", type=float, help="a photon's, such as 9keV")
    group.add_argument("--pixel-size", type=float, help="the detector's, such as 6.5um")
    group.add_argument(
        "--detector-distance", type=float, help="from the sample to a detector in the far field"
    )
    group.add_argument(
        "--distance",
        nargs="+",
        metavar="Z",
        help="from the sample to the recorded plane in the near field: one for each hologram, "
        "or an ARRAY of them",
    )
    group.add_argument(
        "--fresnel-number", type=float, nargs="+", metavar="F", help="of a pixel; replaces lengths"
    )
    cone = group.add_mutually_exclusive_group()
    cone.add_argument("--focus-distance", type=float, help="from a cone beam's focus to the sample")
    cone.add_argument("--magnification", type=float, help="a cone beam's, or a microscope's")


def _reconstruct(parser: ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="files, folders or globs; `reconstruct` also takes eiger://HOST:PORT or pva://NAME",
    )
    _add_output(parser, "an .npy, .tif, .ome.tif, .png, .h5, .cxi or .vti file")
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="flags from TOML, or those of an earlier .h5 or .cxi output",
    )
    parser.add_argument("--dataset", metavar="NAME", help="which array, where a file has several")
    _add_shape(parser, "--shape", "the image's (default: the codes', or half the detector's)")
    _add_domain(parser, "nonnegative")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw one frame's fit and image")

    parser.add_argument("--save-modulus", type=Path, metavar="FILE", help="write |image| too")
    parser.add_argument(
        "--save-phase", type=Path, metavar="FILE", help="write the unwrapped phase too"
    )
    _add_geometry(parser)

    data = parser.add_argument_group("the data")
    power = data.add_mutually_exclusive_group()
    power.add_argument(
        "--intensity", action="store_const", const=True, help="the files hold intensities or counts"
    )
    power.add_argument(
        "--amplitude",
        dest="intensity",
        action="store_const",
        const=False,
        help="they hold the roots of those (the default, unless the file says otherwise)",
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
    data.add_argument("--coherent", action="store_true", help="look for no partial coherence")
    data.add_argument("--full-size", action="store_true", help="do not bin or crop the pattern")
    data.add_argument("--channel-axis", type=int, metavar="AXIS", help="where colour is")
    data.add_argument("--channel", type=int, metavar="N", help="the one colour to use; 0 is red")
    data.add_argument(
        "--gamma",
        type=float,
        help="the light is the stored value to this power (default: what a hologram's file says)",
    )
    data.add_argument("--stack-axis", type=int, metavar="AXIS", help="where the frames are")
    data.add_argument(
        "--ignore",
        nargs="+",
        choices=list(IGNORABLE),
        metavar="WHAT",
        help=f"of what the file says: {', '.join(IGNORABLE)}",
    )

    arrays = parser.add_argument_group("arrays (each FILE, FILE:NAME, or a NAME in the input)")
    masks = arrays.add_mutually_exclusive_group()
    masks.add_argument("--valid", metavar="ARRAY", help="0 where a pixel was not measured")
    masks.add_argument("--bad", metavar="ARRAY", help="0 where a pixel was measured")
    arrays.add_argument("--dark", metavar="ARRAY", help="subtracted first; a stack is averaged")
    arrays.add_argument("--monitor", metavar="ARRAY", help="each frame's light, of a scan or peak")
    arrays.add_argument("--codes", metavar="ARRAY", help="CDP's codes; without them, it is OSF")
    arrays.add_argument(
        "--oversampling", type=float, metavar="FACTOR", help="a coded pattern's side over --shape"
    )
    arrays.add_argument("--phases", action=BooleanOptionalAction, help="real codes are radians")
    arrays.add_argument(
        "--support",
        metavar="ARRAY",
        help="1 where the object may be, or `auto` to find it (the default without --shape)",
    )
    _add_holograms(parser)
    _add_scans(parser)
    _add_leds(parser)
    _add_bead(parser)
    _add_rocking(parser)
    _add_noise(parser, "in units of amplitude; default: estimated")
    _add_solver(parser, "accurate")
    parser.add_argument("--timeout", type=float, metavar="SECONDS", help="for each frame's solve")
    parser.add_argument(
        "--spread",
        type=int,
        default=0,
        metavar="N",
        help="error bars, from N more solves; 8 will do",
    )

    stacks = parser.add_argument_group("stacks")
    stacks.add_argument("--resume", action="store_true", help="go on with an unfinished run")
    cluster = stacks.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="use N local Dask processes")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")

    live = parser.add_argument_group("live runs")
    live.add_argument(
        "--follow",
        action="store_true",
        help="a growing folder, or an HDF5 file in SWMR mode. A network stream needs no --follow",
    )
    live.add_argument("--idle", type=float, metavar="SECONDS", help="end when nothing new comes")
    live.add_argument("--newest", action="store_true", help="drop frames, to keep up")
    live.add_argument(
        "--publish",
        action="append",
        metavar="ADDRESS",
        help="send each result to tcp://ADDRESS:PORT in CBOR, or serve it as pva://NAME",
    )
    _add_view(live)
    live.add_argument(
        "--position-keys",
        nargs=2,
        metavar=("X", "Y"),
        help="the attributes of a stream's frames that hold the sample's place in a scan",
    )
    live.add_argument("--position-unit", type=float, metavar="METRES", help="theirs (default: 1)")


def _measure(parser: ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="an .h5 or .cxi file from `fastecpr reconstruct`")
    _add_output(parser, "an .ome.tif file, with a named channel for each quantity")
    parser.add_argument(
        "--ground",
        nargs="+",
        metavar="WHERE",
        help="a bare region: TOP BOTTOM LEFT RIGHT in pixels, or a mask's file (default: found)",
    )
    parser.add_argument("--index", type=float, metavar="N", help="the sample's, for its thickness")
    parser.add_argument(
        "--medium-index", type=float, metavar="N", help="default: the solve's, or 1"
    )
    parser.add_argument(
        "--dry-mass",
        type=float,
        nargs="?",
        const=0.18,
        metavar="ML_PER_G",
        help="add the dry mass, for this refractive increment (default: 0.18)",
    )
    parser.add_argument(
        "--refocus",
        type=float,
        nargs="+",
        metavar="DEPTH",
        help="planes so many metres from the image's, towards the detector",
    )
    parser.add_argument("--wavelength", type=float, help="in vacuum, if the result lacks it")


def _train(parser: ArgumentParser) -> None:
    parser.add_argument(
        "images",
        nargs="+",
        metavar="IMAGES",
        help="folders, globs or files: clean images of your samples, or results in .h5 or .cxi",
    )
    _add_output(
        parser, "an .onnx file, for --denoiser. The same command resumes an interrupted run"
    )
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--minutes", type=float, default=5, help="how long to train (default: 5)")
    length.add_argument("--steps", type=int, help="a count of steps instead, which a seed repeats")
    parser.add_argument("--colour", action="store_true", help="for RGB images (default: gray)")
    parser.add_argument("--dataset", metavar="NAME", help="which array, where a file has several")
    parser.add_argument("--device", help="cpu or cuda (default: a GPU where one is usable)")
    parser.add_argument("--seed", type=int, default=0)


def _export(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model",
        help="a shipped name such as gray, a checkpoint, an ONNX file, or package.module:name of a "
        "denoiser or a Solver; with --solve, a file of measurements",
    )
    _add_output(parser, "an .onnx file; where TensorRT is present, an .engine is put beside it")
    parser.add_argument("--precision", choices=("fp32", "fp16", "int8"), default="fp32")
    parser.add_argument(
        "--channels", type=int, default=1, help="where the model does not say; 2 is complex"
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        help="the largest error, as a share of sigma or of the solver's own",
    )
    _add_shape(parser, "--engine-shape", "insist on an engine, for this size (default: 128 128)")
    parser.add_argument("--max-batch", type=int, default=1, help="of the engine")
    whole = parser.add_argument_group("a whole solve")
    whole.add_argument("--solve", action="store_true", help="export one for frames like MODEL's")
    whole.add_argument("--batch", type=int, default=1, help="the frames that it takes at a time")
    whole.add_argument("--preset", choices=list(PRESETS), default="fast", help="default: fast")
    whole.add_argument(
        "--denoiser", type=Path, metavar="PATH", help="a prior from `fastecpr train`"
    )
    whole.add_argument("--codes", metavar="ARRAY", help="those of coded patterns")
    _add_shape(whole, "--shape", "the image's")
    _add_domain(whole, "nonnegative")
    _add_geometry(parser)


def _info(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--check", action="store_true", help="solve on every usable back end, and compare them"
    )
    parser.add_argument(
        "-o", "--output", type=Path, help="the check's report (default: fastecpr-check.txt)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the report if it exists")


class _Parser(ArgumentParser):
    """It refuses abbreviated flags, since a later flag could make one ambiguous."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(allow_abbrev=False, **arguments)
        # Older Pythons take a number such as -3e-6 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fastecpr: error: {message}; see `{self.prog} --help`\n")


def _with_unit(name: str, kind: Any, word: str) -> Any:
    """Return a flag's value in its bare unit. A flag that also takes words keeps it as text."""
    try:
        return (kind or str)(converted(name, word))
    except ValueError as error:
        example = f"1.5{next(iter(UNITS[name]))}"
        is_ours = str(error).startswith(name)
        raise ArgumentTypeError(
            error if is_ours else f"{word} is no number such as {example}"
        ) from None


def _flags(
    add_arguments: Callable[[ArgumentParser], None], parser: ArgumentParser
) -> ArgumentParser:
    add_arguments(parser)
    for action in parser._actions:
        if action.dest in UNITS:
            action.type = functools.partial(_with_unit, action.dest, action.type)
    return parser


def _parsers() -> tuple[ArgumentParser, Mapping[str, ArgumentParser]]:
    parser = _Parser(
        prog="fastecpr",
        description="Recover an image from phaseless measurements y = |Ax| + noise.",
    )
    parser.add_argument("--version", action="version", version=f"fastecpr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    whole = _flags(_reconstruct, _Parser())
    for name, own in SUBCOMMANDS.items():
        summary = f"recover {own.summary}"
        add_subcommand(commands.add_parser(name, help=summary, description=summary), name, whole)
    for name, add_arguments, summary in (
        ("reconstruct", _reconstruct, "any of those, by its flags, and also from a live detector"),
        ("measure", _measure, "read phase, thickness, dry mass or strain off a result"),
        ("demo", _demo, "recover a photograph, and draw the result"),
        ("simulate", _simulate, "measure an image"),
        ("train", _train, "adapt the prior to your own kind of sample"),
        ("export", _export, "turn a denoiser or a whole solve into ONNX"),
        ("info", _info, "show the back ends in use, and why not the others"),
    ):
        _flags(add_arguments, commands.add_parser(name, help=summary, description=summary))
    return parser, commands.choices


def build_parser() -> ArgumentParser:
    return _parsers()[0]


def parse(words: list[str]) -> Namespace:
    """Return the command's arguments, or exit with one line that names the mistake."""
    parser, commands = _parsers()
    command = commands.get(words[0], parser) if words else parser
    if "--config" in command._option_string_actions:
        (first := _Parser(prog=command.prog, add_help=False)).add_argument("--config", type=Path)
        if path := first.parse_known_args(words[1:])[0].config:
            take_defaults(command, path)
    args, unknown = parser.parse_known_args(words)
    if unknown:
        flag = unknown[0].partition("=")[0]
        near = difflib.get_close_matches(flag, command._option_string_actions, 1, 0.8)
        command.error(
            f"{flag} is no flag of this command" + "".join(f" (did you mean {x}?)" for x in near)
        )
    args.arguments = words
    return args
