"""Files, or an array, to a `Measurement`."""

from __future__ import annotations

import difflib
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastecpr._base._arrays import to_tensor
from fastecpr._base._errors import warn
from fastecpr._base._units import converted
from fastecpr._data._cleaning import resolve
from fastecpr._experiments._catalogue import LOADERS
from fastecpr._files._archive import Description, read_description
from fastecpr._files._corrections import Corrections
from fastecpr._files._facts import KINDS
from fastecpr._files._frames import Frames, Layout
from fastecpr._files._measurement import Measurement, Setup
from fastecpr._files._setting import (
    FAR_FIELD_OPTIONS,
    NEAR_FIELD_OPTIONS,
    Loader,
    Setting,
    numbers_or_word,
)
from fastecpr._files._sources import Options, Sources, array, is_name, mean_array, names_in
from fastecpr._files._stored import Held, StackAxis, Values
from fastecpr._options._detector import Detector
from fastecpr._physics._model import Model
from fastecpr._physics._optics import one_number

_log = logging.getLogger("fastecpr")
# Messages call an array in memory by this name.
ARRAY = Path("the array")
# The options for every experiment. Each loader names its own.
_COMMON = (
    *(
        "dataset",
        "stack_axis",
        "channel_axis",
        "channel",
        "gamma",
        "ignore",
        "arguments",
        "domain",
        "phases",
    ),
    *("intensity", "valid", "bad", "dark", "saturation", "alpha", "noise_std"),
    *("center", "beamstop", "background", "keep_hot_pixels", "full_size", "separate_frames"),
    "coherent",
    *FAR_FIELD_OPTIONS,
    *NEAR_FIELD_OPTIONS,
)
OPTIONS = (*_COMMON, *dict.fromkeys(name for loader in LOADERS for name in loader.options))
_EXCLUSIVE = (
    ("valid", "bad"),
    ("depths", "depth_step"),
    ("positions", "separate_frames"),
    ("focus_distance", "magnification"),
)


def given_options(options: Options) -> dict[str, Any]:
    """Checked, and without those that were left at None or False."""
    options = dict(options)
    if options.pop("amplitude", False):
        options["intensity"] = False
    if unknown := sorted(options.keys() - set(OPTIONS)):
        near = difflib.get_close_matches(unknown[0], OPTIONS, 1)
        remedy = f"did you mean {near[0]}?" if near else "the solver's go to reconstruct"
        raise TypeError(f"load has no option {unknown[0]!r}; {remedy}")
    given = {
        name: converted(name, value)
        for name, value in options.items()
        if value is not None and (value is not False or name in ("intensity", "phases"))
    }
    for first, second in _EXCLUSIVE:
        if first in given and second in given:
            raise ValueError(f"give {first} or {second}, not both")
    return given


def _alike(first: Description, other: Description | None) -> bool:
    """A file that is not one of ours fails later, as one frame."""
    pairs = zip(vars(first).values(), vars(other or first).values(), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)


def describe(paths: Sequence[Path], options: Options) -> tuple[Description, Layout]:
    """What a file from `simulate` says, unless an option says otherwise; and where frames are."""
    ours = read_description(paths[0])
    if ours and any(not _alike(ours, read_description(path)) for path in paths[1:]):
        raise ValueError("these measurement files differ in operator or noise; solve each alone")
    known = ours or Description()
    if options.keys() & {"alpha", "noise_std"}:
        known = replace(known, alpha=options.get("alpha"), noise_std=options.get("noise_std"))
    given = {name: options.get(name) for name in ("shape", "channel_axis")}
    given["codes"] = array(options.get("codes"), paths[0])
    known = replace(known, **{name: value for name, value in given.items() if value is not None})
    detector = None if known.shape is None else tuple(2 * side for side in known.shape)
    detector = detector if known.codes is None else known.codes.shape[-2:]
    if not set(ignored := tuple(np.ravel(options.get("ignore", ())))) <= KINDS.keys():
        raise ValueError(f"ignore takes some of {list(KINDS)}, not {options['ignore']!r}")
    has_one_colour = bool(options.keys() & {*NEAR_FIELD_OPTIONS, "focus"})
    layout = Layout(
        dataset=options.get("dataset", "y" if ours else None),
        axes=2 if known.codes is None else 3,
        channel_axis=known.channel_axis,
        stack_axis=StackAxis(0 if ours else options.get("stack_axis"), detector),
        ignored=ignored,
        channel=options.get("channel"),
        has_one_colour=has_one_colour,
    )
    is_grey = has_one_colour or "channel" in options
    return replace(known, channel_axis=None) if is_grey else known, layout


def _background(source: Any, first: Path) -> Values | float | None:
    try:
        return float(source) if is_name(source) else source
    except (ValueError, TypeError):
        return array(source, first)


def _valid(options: Options, first: Path) -> Values | None:
    if (bad := array(options.get("bad"), first)) is not None:
        return np.logical_not(bad)
    valid = array(options.get("valid"), first)
    if valid is not None and len(np.unique(valid[valid != 0])) > 1:
        raise ValueError("--valid must hold 0 and one other value; for a map of faults, give --bad")
    return None if valid is None else valid.astype(bool)


def _operator(setting: Setting, chosen: Loader) -> Model:
    for name in sorted(setting.options.keys() - {*_COMMON, *chosen.options}):
        users = {f"{x.kind}, which need {x.needs}": 0 for x in LOADERS[::-1] if name in x.options}
        raise ValueError(f"{setting.flags([name])[0]} is for {'; or for '.join(users)}")
    operator = chosen.build(setting)
    is_complex, domain = operator.domain == "complex", setting.options.get("domain")
    if is_complex and (domain == "nonnegative" or setting.corrections.colour):
        raise ValueError(
            f"{chosen.kind} give one complex image; leave out --domain and --channel-axis"
        )
    return operator


def set_up(frames: Frames, known: Description, options: Options) -> Setup:
    """It also logs what the first file says."""
    first, colour = frames.first, known.channel_axis is not None
    corrections = Corrections(
        colour=colour,
        valid=_valid(options, first),
        dark=mean_array(options.get("dark"), first, frames.shape, frames.facts.channel),
        intensity=options.get("intensity"),
        saturation=options.get("saturation"),
        gamma=one_number(options["gamma"], "gamma") if "gamma" in options else None,
    )
    setting = Setting(options, known, frames, corrections)
    if facts := frames.facts.in_words():
        _log.info("%s gives %s", first, ", ".join(facts))
    for note in frames.facts.notes:
        warn(f"{first}: {note}")
    loader = next(each for each in LOADERS if each.claims(setting))
    if loader.has_intensities and corrections.intensity is None:
        corrections = replace(corrections, intensity=True)
    operator = _operator(setting, loader)
    resolve(center := numbers_or_word(options.get("center")), operator.pattern_shape)
    return Setup(
        operator=operator,
        wavelength=setting.wavelength,
        channels=frames.shape[-1] if colour else None,
        corrections=corrections,
        detector=Detector(
            background=_background(options.get("background"), first),
            hot_pixels="keep_hot_pixels" not in options,
            beamstop=options.get("beamstop"),
            reduce="full_size" not in options,
            blur="coherent" not in options,
        ),
        center=center,
        known=known,
    )


def frames_in_a_shot(setup: Setup, frames: Frames) -> int:
    """One, or one for each distance, position, LED or angle."""
    readings = math.prod(setup.operator.measurement_shape) * (setup.channels or 1)
    return readings // math.prod(frames.shape)


def as_frames(array: Any) -> Values:
    """Return any kind of array as NumPy's, in its own type, since that shows a detector's range."""
    is_foreign = hasattr(array, "__dlpack__") and not isinstance(array, np.ndarray)
    if is_foreign or np.ma.isMaskedArray(array):
        array = to_tensor(array, "a frame").numpy(force=True)
    return np.asarray(array)


def load(inputs: Any, *, exclude: Iterable[Any] = (), **options: Any) -> Measurement:
    """Open readings, with the masks, dark frames, geometry and positions that their files hold.

    Args:
        inputs: a file, a folder or a glob, or a list of them. Or else an array of one frame or of
            a stack, which is treated as a file's would be, and is not copied.
        exclude: files among them that are not frames, such as an earlier output.
        options: the flags of `fastecpr reconstruct` that describe the data, as keywords:
            `intensity=True` for `--intensity`, `focus_distance=3.65e-3` for `--focus-distance`.
            Where a flag names an array, a keyword may also be the array itself.
            docs/command-line.md lists them. Each comes before what the file says.
    """
    given = given_options(options)
    if isinstance(inputs, Iterator):
        inputs = list(inputs)
    if names := names_in(inputs):
        paths, held = Sources(names, given, exclude).paths(), None
    else:
        paths, held = [ARRAY], Held(as_frames(inputs))
    known, layout = describe(paths, given)
    frames = Frames(paths, layout, held)
    setup = set_up(frames, known, given)
    frames.take_together(frames_in_a_shot(setup, frames), has_places=setup.operator.is_swept)
    return Measurement(setup, frames, names, given)
