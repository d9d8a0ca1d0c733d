"""Frames that a camera saved as pictures: in colour, and with a gamma."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from fastecpr._files._stored import Values

# The power law that is nearest to sRGB's curve, and to those of the other usual colour spaces.
_USUAL_GAMMA = 2.2
_EXIF, _COLOUR_SPACE, _SRGB = 0x8769, 0xA001, 1
# A laser's channel is at least this many times as bright as any other.
_DOMINANT = 1.25


def gamma_of(picture: Any) -> float | None:
    """What a Pillow image's file says. Instruments save linear readings, and say nothing."""
    info = picture.info
    if stated := info.get("gamma"):
        return None if abs(stated - 1) < 0.02 else 1 / stated
    is_srgb = picture.getexif().get_ifd(_EXIF).get(_COLOUR_SPACE) == _SRGB
    has_profile = bool(info.get("icc_profile")) and b"linear" not in info["icc_profile"].lower()
    return _USUAL_GAMMA if is_srgb or has_profile or "srgb" in info else None


def lit_channel(path: Path, frame: Values, has_one_colour: bool) -> int | None:
    """Of a frame with colour last, the channel that holds all there is; None if no one does.

    If the light `has_one_colour`, that is the brightest.
    """
    colours = frame[..., : 1 if frame.shape[-1] == 2 else 3]
    if (colours == colours[..., :1]).all():
        return 0
    if not has_one_colour:
        return None
    means = np.nanmean(colours, (0, 1))
    *_, second, first = np.sort(means)
    # Grey, but for noise or compression.
    is_grey = np.corrcoef(colours[::3, ::3].reshape(-1, colours.shape[-1]).T).min() > 0.98
    if first > _DOMINANT * second or is_grey:
        return int(means.argmax())
    raise ValueError(
        f"{path} has light in several colours, and each has a wavelength of its own; choose one "
        "with --channel (0 is red)"
    )
