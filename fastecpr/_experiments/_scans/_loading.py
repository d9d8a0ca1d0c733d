"""Files of ptychographic scans."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastecpr._base._errors import warn
from fastecpr._experiments._scans._focusing import (
    electron_wavelength,
    probe_from_optics,
    widest_angle,
)
from fastecpr._experiments._scans._operator import Ptychography
from fastecpr._files._frames import readable
from fastecpr._files._setting import NEAR_FIELD_OPTIONS, Loader, Setting
from fastecpr._files._sources import mean_array
from fastecpr._files._stored import Values
from fastecpr._physics._optics import one_number

_OPTICS = ("semi_angle", "outer_zone", "central_stop", "pinhole", "defocus")
# A step above this is in pixels, and one below it in metres.
_LONGEST_STEP = 0.01
_FRAMES_FOR_THE_DISC = 32


def _raster(setting: Setting, pixel: Sequence[float] | None) -> Values:
    step, stack = one_number(setting.options["step"], "step"), setting.frames.stack
    if "positions" in setting.options or len(stack) != 2:
        raise ValueError(
            f"--step is for one array (rows, columns, h, w), and these frames lie as {stack}; give "
            "--positions instead"
        )
    if step < _LONGEST_STEP and pixel is None:
        raise ValueError(
            "a step in metres needs the pixel size: give --voltage and --semi-angle, or "
            "--wavelength, --pixel-size and --detector-distance; or give the step in pixels"
        )
    steps = step / np.array(pixel if step < _LONGEST_STEP else 1.0)
    return np.asarray(np.indices(stack).reshape(2, -1).T * steps)


def _pixel_from_disc(setting: Setting, wavelength: float) -> list[float]:
    """The image's, from the size of the cone of light on the detector."""
    frames = itertools.islice(setting.frames, _FRAMES_FOR_THE_DISC)
    pattern = sum(setting.corrections(readable(shot)).y.astype(float) ** 2 for _, shot in frames)
    bright = np.sum(np.square(pattern)) / np.sum(pattern)
    area = np.count_nonzero(pattern > bright / 2) / (
        1 - setting.options.get("central_stop", 0) ** 2
    )
    angle = widest_angle(wavelength, *map(setting.options.get, ("semi_angle", "outer_zone")))
    return [wavelength * (area / np.pi) ** 0.5 / (side * angle) for side in setting.detector]


def _probe(setting: Setting, pixel: Sequence[float] | None) -> Values | None:
    if not (flags := setting.flags(_OPTICS)):
        return setting.array("probe")
    if "probe" in setting.options or pixel is None or setting.wavelength is None:
        raise ValueError(
            f"{flags[0]} makes the probe in place of --probe, and needs --voltage, --wavelength or "
            "--energy; a pinhole needs --pixel-size and --detector-distance too"
        )
    optics = {name: setting.options[name] for name in _OPTICS if name in setting.options}
    return probe_from_optics(
        setting.detector, pixel_size=pixel, wavelength=setting.wavelength, **optics
    )


def _positions(setting: Setting, pixel: Sequence[float] | None) -> Values:
    """In the image's pixels, whose axes are the detector's."""
    if "step" in setting.options:
        return _raster(setting, pixel)
    table = setting.places("positions")
    places = setting.frames.translations[0] if table is None else table.values
    if table and (table.unit or (table.unit is None and table.has_z)):
        places = places * (table.unit or 1)
        places = np.pad(places[:, ::-1], ((0, 0), (0, 1))) if places.shape[1] == 2 else places
    places = places.T if places.ndim == 2 and places.shape[1] not in (2, 3) else places
    return in_pixels(places, pixel, setting.frames.facts.basis)


def in_pixels(places: Values, pixel: Sequence[float] | None, basis: Values | None) -> Values:
    """Return rows and columns as they are, and the sample's translations in metres as those."""
    if places.shape[-1:] != (3,):
        return places.reshape(-1, 2) if places.shape[-1:] == (2,) else places
    if pixel is None:
        raise ValueError(
            "translations in metres need --wavelength (or --energy), --pixel-size and "
            "--detector-distance, where the file does not give them; or give --separate-frames"
        )
    axes = np.array([[0, -1], [-1, 0]]) if basis is None else basis[:, :2]
    steps = axes / np.linalg.norm(axes, axis=1, keepdims=True) * np.array(pixel)[:, None]
    # The sample moves, so the probe moves over it the other way.
    return np.asarray(-places.reshape(-1, 3)[:, :2] @ np.linalg.inv(steps))


def _build(setting: Setting) -> Ptychography:
    if "voltage" in setting.options:
        if setting.flags(("wavelength", "energy")):
            raise ValueError("--voltage replaces the wavelength and the energy; give only one")
        wavelength = electron_wavelength(setting.options["voltage"])
        setting = replace(setting, options={**setting.options, "wavelength": wavelength})
    options = setting.options
    if setting.flags(NEAR_FIELD_OPTIONS):
        optics, planes = setting.near_field()
        if planes is None or len(planes) != 1:
            raise ValueError("a scan has one distance; give one")
        optics["fresnel_number" if "fresnel_number" in options else "distance"] = planes[0]
        scale = optics["magnification"] or 1
        pixel = setting.pixel_size and [side / scale for side in setting.pixel_size]
    else:
        has_cone = bool(setting.flags(("semi_angle", "outer_zone")))
        if has_cone and setting.wavelength and not (setting.pixel_size and setting.distances):
            pixel = _pixel_from_disc(setting, setting.wavelength)
        else:
            pixel = setting.far_field_pixel()
        optics = {"pixel_size": pixel}
    positions, probe = _positions(setting, pixel), _probe(setting, pixel)
    frames = setting.frames
    flat = mean_array(options.get("flat"), frames.first, frames.shape, frames.facts.channel)
    try:
        return Ptychography(
            positions,
            probe,
            frame_shape=setting.detector,
            modes=options.get("modes"),
            refine_probe="fixed_probe" not in options,
            refine_positions="refine_positions" in options,
            frc="frc" in options,
            stage=options.get("stage"),
            flat=flat if flat is None else setting.corrections.as_amplitudes(flat, frames.facts),
            monitor=setting.monitor(len(positions)),
            calibrate="no_calibrate" not in options,
            **optics,
        )
    except ValueError as error:
        if setting.flags(("positions", "step")) or "positions" not in str(error):
            raise
        raise ValueError(
            f"the file's translations make no scan: {error}. For a cone beam's near field give "
            "--focus-distance, and for patterns that do not overlap --separate-frames"
        ) from error


def _is_scan(setting: Setting) -> bool:
    options, frames = setting.options, setting.frames
    if setting.flags(("positions", "step")):
        return True
    moves = frames.translations
    if (
        not moves
        or "separate_frames" in options
        or not np.nanmax(np.ptp(np.vstack(moves)[:, :2], axis=0))
    ):
        return False
    if flags := setting.flags(("codes", "shape", "support")):
        warn(f"the file has a scan's translations, but with {flags[0]} each frame is solved alone")
        return False
    if len(frames.paths) == 1 and len(moves[0]) == frames.count:
        return True
    raise ValueError(
        f"there are translations, but not one for each of the {frames.count} frames of one file; "
        "give one scan at a time, or --positions, or --separate-frames"
    )


SCANS = Loader(
    "scans",
    "--positions, --step, or a file with translations",
    (
        "positions",
        "probe",
        "modes",
        "fixed_probe",
        "refine_positions",
        "frc",
        "flat",
        "stage",
        "no_calibrate",
        "monitor",
        "step",
        "voltage",
        *_OPTICS,
    ),
    _is_scan,
    _build,
)
