"""Files of plain far-field patterns."""

from __future__ import annotations

import numpy as np

from fastecpr._base._errors import warn
from fastecpr._experiments._osf._operator import OSF, Rocking
from fastecpr._files._frames import Frames
from fastecpr._files._setting import FAR_FIELD_OPTIONS, Loader, Setting

_ANGLES = ("detector_angles", "rocking_step", "rocking_axis")
# So many frames of a stack show whether its light rises and falls, to this share at both ends.
_LOOKED_AT, _DIM_ENDS = 9, 0.1


def _looks_rocked(frames: Frames) -> bool:
    if len(frames.stack) != 1 or frames.count < 2 * _LOOKED_AT:
        return False
    totals = []
    for number in np.linspace(0, frames.count - 1, _LOOKED_AT).round().astype(int).tolist():
        ((_, shot),) = frames.only(number)
        if isinstance(shot, Exception):
            return False
        totals.append(np.nansum(shot[0].values, dtype=float))
    # Above a background, and with the fringes of the tails taken for level.
    light = np.subtract(totals, min(totals))
    rises = np.sign(np.diff(light.clip(_DIM_ENDS * light.max())))
    rises = rises[rises != 0]
    has_one_peak = len(rises) > 1 and rises[0] > 0 > rises[-1] and (np.diff(rises) <= 0).all()
    is_clear = min(totals) < max(totals) / 2 and max(light[[0, -1]]) < _DIM_ENDS * light.max()
    return bool(has_one_peak and is_clear)


def _build(setting: Setting) -> OSF:
    shape, support = setting.known.shape, setting.support
    if shape is None and isinstance(support, np.ndarray):
        shape = list(support.shape)
    elif shape is None:
        shape, support = [side // 2 for side in setting.detector], "auto"
    if "separate_frames" not in setting.options and _looks_rocked(setting.frames):
        warn(
            "the light of these frames rises and falls as a rocking curve's does, but each is "
            "solved alone; give --rocking-curve for one volume, or --separate-frames"
        )
    pixel_size = setting.far_field_pixel()
    return OSF(shape, setting.detector, support, domain=setting.domain, pixel_size=pixel_size)


def _rocking(setting: Setting) -> Rocking | None:
    if not setting.flags((*_ANGLES, *FAR_FIELD_OPTIONS)):
        return None
    options, pixel, distances = setting.options, setting.pixel_size, setting.distances
    if len(setting.flags(_ANGLES)) < len(_ANGLES) or not (
        setting.wavelength and pixel and distances
    ):
        raise ValueError(
            "a crystal in metres needs --detector-angles, --rocking-step, --rocking-axis, "
            "--wavelength (or --energy), --pixel-size and --detector-distance; give all, or none"
        )
    return Rocking(
        detector_angles=options["detector_angles"],
        step=options["rocking_step"],
        axis=options["rocking_axis"],
        distance=distances[0],
        pixel_size=pixel,
        wavelength=setting.wavelength,
    )


def _build_volume(setting: Setting) -> OSF:
    if (
        setting.corrections.colour
        or not setting.frames.stack
        or "separate_frames" in setting.options
    ):
        raise ValueError(
            "--rocking-curve takes a whole stack or folder of grey frames, as one volume"
        )
    detector = setting.frames.stack[-1], *setting.detector
    support = "auto" if setting.support is None else setting.support
    shape = [side // 2 for side in detector] if isinstance(support, str) else support.shape
    domain = setting.domain if "domain" in setting.options else "complex"
    rocking, monitor = _rocking(setting), setting.monitor(detector[0])
    return OSF(shape, detector, support, domain=domain, rocking=rocking, monitor=monitor)


PATTERNS = Loader(
    "far-field patterns",
    "no --distance and no --positions",
    ("shape", "support"),
    lambda setting: True,
    _build,
)
ROCKING_CURVES = Loader(
    "rocking curves",
    "--rocking-curve",
    ("rocking_curve", "support", "monitor", *_ANGLES),
    lambda setting: "rocking_curve" in setting.options,
    _build_volume,
)
