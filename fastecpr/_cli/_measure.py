"""`fastecpr measure`: a saved result's quantities, as the named channels of an OME-TIFF."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

from fastecpr._api._result import Result, load_result
from fastecpr._base._errors import warn
from fastecpr._base._output import check_writable, printable, protect_inputs, replacing
from fastecpr._files._ome import is_ome, write_ome
from fastecpr._files._reader import read
from fastecpr._files._stored import Values

_OF_IMAGES = "ground", "index", "dry_mass", "refocus"


def _ground(words: list[str] | None) -> tuple[slice, ...] | Values | None:
    if words is None:
        return None
    if len(words) == 1:
        return np.asarray(read(words[0]))
    if len(words) != 4 or not all(word.isdecimal() for word in words):
        raise ValueError("--ground takes a file with a mask, or four pixels: TOP BOTTOM LEFT RIGHT")
    return slice(*map(int, words[:2])), slice(*map(int, words[2:]))


def _of_image(result: Result, args: Namespace) -> dict[str, Values]:
    found, light = result.quantities(_ground(args.ground)), {"wavelength": args.wavelength}
    print(found)
    channels = {
        "phase (rad)": found.phase,
        "transmission": found.transmission,
        "phase error (rad)": found.phase_error,
        "transmission error": found.transmission_error,
    }
    if args.index is not None:
        metres = found.thickness(args.index, medium_index=args.medium_index, **light)
        channels["thickness (um)"] = 1e6 * metres
    if args.dry_mass is not None:
        channels["dry mass (pg/um^2)"] = 1e3 * found.dry_mass(1e-3 * args.dry_mass, **light)
    channels |= {"ground": found.ground, "jumps": found.jumps}
    return {name: values for name, values in channels.items() if values is not None}


def run(args: Namespace) -> int:
    if not is_ome(args.output):
        raise ValueError(f"{args.output} must end in .ome.tif")
    if args.medium_index is not None and args.index is None:
        raise ValueError("--medium-index is for a thickness; give the sample's --index too")
    steps = np.diff(depths := args.refocus or ())
    if len(steps) and not (steps[0] > 0 and np.allclose(steps, steps[0], atol=0)):
        raise ValueError("the planes of an OME-TIFF are evenly spaced; give rising, even depths")
    check_writable(args.output, args.overwrite)
    protect_inputs([args.output], [args.result.resolve()])
    result = load_result(args.result)
    pixel, count = result.pixel_size, np.size(result.residual)
    if result._origin.is_volume:
        if given := [name for name in _OF_IMAGES if getattr(args, name) is not None]:
            raise ValueError(f"--{given[0].replace('_', '-')} is not for a volume; leave it out")
        if not (crystal := result.crystal()).support.any():
            raise ValueError("the crystal is empty; check the geometry that it was solved with")
        if result.failed:
            warn("the volume failed the verdict, so distrust its quantities")
        channels = {
            "modulus": abs(crystal.image).T,
            "displacement (nm)": 1e9 * crystal.displacement.T,
            "strain": result.strain().T,
        }
        frames, pixel = [channels], (crystal.voxel_size,) * 3
    else:
        planes = [result.refocused(depth, wavelength=args.wavelength) for depth in depths]
        found = [_of_image(each, args) for each in planes or [result]]
        channels = {name: np.stack([each[name] for each in found], -3) for name in found[0]}
        places = np.ndindex(np.shape(result.residual))
        frames = [{name: values[at] for name, values in channels.items()} for at in places]
        pixel = pixel and (*steps[:1].tolist(), *pixel)
    with replacing(args.output, args.overwrite) as partial:
        write_ome(partial, frames, count, pixel)
    print(f"{printable(args.output)}: {', '.join(channels)}")
    return 0
