"""Files of ptychographic scans."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fastecpr._base._errors import warn
from fastecpr._experiments._scans._operator import Ptychography
from fastecpr._files._setting import NEAR_FIELD_OPTIONS, Loader, Setting
from fastecpr._files._stored import Values


def _positions(setting: Setting, pixel: Sequence[float] | None) -> Values:
    """In the image's pixels, whose axes are the detector's."""
    places = setting.array("positions")
    if places is None:
        places = setting.frames.translations[0]
    places = places.T if places.ndim == 2 and places.shape[1] not in (2, 3) else places
    if places.shape[-1:] != (3,):
        return places.reshape(-1, 2) if places.shape[-1:] == (2,) else places
    if pixel is None:
        raise ValueError(
            "translations in metres need --wavelength (or --energy), --pixel-size and "
            "--detector-distance, where the file does not give them; or give --separate-frames"
        )
    basis = setting.frames.facts.basis
    axes = np.array([[0, -1], [-1, 0]]) if basis is None else basis[:, :2]
    steps = axes / np.linalg.norm(axes, axis=1, keepdims=True) * np.array(pixel)[:, None]
    # The sample moves, so the probe moves over it the other way.
    return np.asarray(-places.reshape(-1, 3)[:, :2] @ np.linalg.inv(steps))


def _build(setting: Setting) -> Ptychography:
    options = setting.options
    if setting.flags(NEAR_FIELD_OPTIONS):
        optics, planes = setting.near_field()
        if planes is None or len(planes) != 1:
            raise ValueError("a scan has one distance; give one")
        optics["fresnel_number" if "fresnel_number" in options else "distance"] = planes[0]
        scale = optics["magnification"] or 1
        pixel = setting.pixel_size and [side / scale for side in setting.pixel_size]
    else:
        pixel = setting.far_field_pixel()
        optics = {"pixel_size": pixel}
    positions, probe = _positions(setting, pixel), setting.array("probe")
    try:
        return Ptychography(
            positions,
            probe,
            frame_shape=setting.detector,
            modes=options.get("modes"),
            refine_probe="fixed_probe" not in options,
            refine_positions="refine_positions" in options,
            frc="frc" in options,
            **optics,
        )
    except ValueError as error:
        if "positions" in options or "positions" not in str(error):
            raise
        raise ValueError(
            f"the file's translations make no scan: {error}. For a cone beam's near field give "
            "--focus-distance, and for patterns that do not overlap --separate-frames"
        ) from error


def _is_scan(setting: Setting) -> bool:
    options, frames = setting.options, setting.frames
    if "positions" in options:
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
    "--positions, or a file with translations",
    ("positions", "probe", "modes", "fixed_probe", "refine_positions", "frc"),
    _is_scan,
    _build,
)
