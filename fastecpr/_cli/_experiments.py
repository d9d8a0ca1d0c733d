"""A subcommand for each experiment: `reconstruct`, with only the flags that it can use."""

from __future__ import annotations

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any, NamedTuple


class Subcommand(NamedTuple):
    summary: str
    # The class of the operator, and the flags without which the frames would be another's.
    operators: tuple[str, ...]
    needs: str
    # The names of its own flags, beside those that all have.
    usual: str
    advanced: str
    examples: tuple[str, str]


_USUAL = "inputs output overwrite config dataset intensity valid dark preset plot"
_ADVANCED = (
    "bad ignore stack_axis saturation background keep_hot_pixels alpha noise_std save_modulus "
    "save_phase spread denoiser device threads kernels runtime seed timeout resume workers "
    "scheduler "
)
_FAR = "wavelength energy pixel_size detector_distance "
_CONE = " fresnel_number focus_distance magnification "

SUBCOMMANDS = {
    "pattern": Subcommand(
        "an isolated object from one far-field diffraction pattern",
        ("OSF",),
        "frames without a scan's positions; add --separate-frames",
        _FAR + "domain shape support beamstop",
        "center coherent full_size channel_axis channel gamma separate_frames",
        (
            "frame.tif --intensity --domain complex --plot page.png -o image.cxi",
            "'run7/*.cbf' --intensity --beamstop 6 --energy 9keV --pixel-size 75um "
            "--detector-distance 2m -o run7.cxi",
        ),
    ),
    "coded": Subcommand(
        "an image from patterns behind known masks, or a pupil from a bead through focus",
        ("CDP", "ThroughFocus"),
        "--codes, or for a bead --depth-step or --depths",
        "codes domain shape depth_step wavelength pixel_size aperture",
        "phases oversampling support center beamstop coherent channel_axis channel gamma depths "
        "medium_index magnification energy detector_distance",
        (
            "patterns.tif --intensity --codes codes.npy -o image.h5",
            "bead.tif --depth-step 400nm --wavelength 520nm --pixel-size 130nm --aperture 0.85 "
            "-o pupil.h5",
        ),
    ),
    "hologram": Subcommand(
        "a thin sample from in-line holograms, or from a focal series",
        ("NearField",),
        "--distance or --fresnel-number",
        "wavelength energy pixel_size distance flat focus medium_index",
        _CONE + "sample delta_beta no_register channel gamma separate_frames",
        (
            "hologram.tif --intensity --wavelength 532nm --pixel-size 6.5um --distance 11mm "
            "--focus refine -o field.h5",
            "series.tif --intensity --wavelength 550nm --pixel-size 230nm --distance -1um 0 1um "
            "-o field.ome.tif",
        ),
    ),
    "scan": Subcommand(
        "a sample and its probe from a ptychographic scan",
        ("Ptychography",),
        "--positions or --step, unless the file has translations",
        _FAR + "positions step probe frc",
        _CONE + "distance modes fixed_probe refine_positions stage no_calibrate voltage semi_angle "
        "outer_zone central_stop pinhole defocus flat monitor center beamstop full_size",
        (
            "scan.cxi --frc --plot page.png -o object.cxi",
            "stem.npy --intensity --step 50pm --voltage 300kV --semi-angle 20mrad -o object.h5",
        ),
    ),
    "leds": Subcommand(
        "a sharp, wide image from a microscope's frames under an LED array",
        ("FourierPtychography",),
        "--led-grid or --leds",
        "wavelength pixel_size magnification aperture led_grid led_pitch led_height",
        "led_offset led_order leds exposures upsample no_calibrate channel gamma",
        (
            "frames.tif --intensity --wavelength 630nm --pixel-size 3.69um --magnification 2 "
            "--aperture 0.1 --led-grid 15 15 --led-pitch 4mm --led-height 90mm -o field.h5",
            "frames.tif --intensity --wavelength 630nm --pixel-size 1.8um --aperture 0.1 "
            "--leds sines.csv -o field.h5",
        ),
    ),
    "crystal": Subcommand(
        "a crystal's shape and strain from a rocking curve around a Bragg peak",
        ("OSF",),
        "the frames of one rocking curve",
        _FAR + "rocking_step rocking_axis detector_angles save_crystal",
        "monitor center beamstop coherent full_size",
        (
            "peak.tif --intensity --plot page.png -o crystal.cxi",
            "scan54/ --intensity --energy 9keV --pixel-size 55um --detector-distance 0.5m "
            "--rocking-axis y --rocking-step 0.01 --detector-angles 10 30 -o crystal.cxi",
        ),
    ),
}


def add_subcommand(parser: ArgumentParser, name: str, whole: ArgumentParser) -> None:
    """Give a parser its experiment's share of the `whole` of `reconstruct`'s flags."""
    own = SUBCOMMANDS[name]
    parser.formatter_class = RawDescriptionHelpFormatter
    parser.usage = f"fastecpr {name} INPUT... -o OUTPUT [flags]"
    parser.epilog = "examples:" + "".join(f"\n  fastecpr {name} {each}" for each in own.examples)
    parser.set_defaults(**{x.dest: x.default for x in whole._actions if x.dest != "help"})
    parser.set_defaults(rocking_curve=name == "crystal")
    rivals = {
        id(x): group for group in whole._mutually_exclusive_groups for x in group._group_actions
    }
    for title, names in (
        ("usual", f"{_USUAL} {own.usual}"),
        ("advanced", _ADVANCED + own.advanced),
    ):
        group = parser.add_argument_group(title)
        exclusive: dict[object, Any] = {}
        for action in (x for dest in names.split() for x in whole._actions if x.dest == dest):
            if (among := rivals.get(id(action))) and among not in exclusive:
                exclusive[among] = group.add_mutually_exclusive_group()
            (exclusive[among] if among else group)._add_action(action)


def check_operator(command: str, operator: object) -> None:
    """Refuse frames that a subcommand would solve as another experiment's."""
    if command in SUBCOMMANDS and type(operator).__name__ not in SUBCOMMANDS[command].operators:
        raise ValueError(f"`fastecpr {command}` needs {SUBCOMMANDS[command].needs}")
