"""Files of coded patterns, and of a bead through focus."""

from __future__ import annotations

import numpy as np

from fastecpr._experiments._cdp._operator import CDP
from fastecpr._experiments._cdp._through_focus import ThroughFocus
from fastecpr._files._setting import DISTANCES, FAR_FIELD_OPTIONS, Loader, Setting
from fastecpr._physics._optics import one_number

_DEPTHS = ("depths", "depth_step")


def _build(setting: Setting) -> CDP:
    codes, support = setting.known.codes, setting.support
    assert codes is not None
    if isinstance(support, str):
        raise ValueError("--support auto is for OSF; CDP needs no support")
    if setting.flags(FAR_FIELD_OPTIONS):
        raise ValueError("the geometry is for OSF; with --codes, leave it out")
    options, (count, *seen) = setting.options, setting.detector
    is_told = bool(setting.flags(("shape", "oversampling")))
    if len(codes) != count or not (is_told or codes.shape == setting.detector):
        remedy = (
            "; give the image's --shape if the codes are coarser, or --oversampling (1 if the "
            "camera only crops the pattern)"
        )
        raise ValueError(
            f"the codes have shape {codes.shape}, and a frame {setting.detector}"
            + remedy * (len(codes) == count)
        )
    return CDP(
        codes,
        support,
        phases=options.get("phases"),
        domain=setting.domain,
        shape=options.get("shape"),
        oversampling=options.get("oversampling", 1),
        detector_shape=seen,
    )


def _build_bead(setting: Setting) -> ThroughFocus:
    options, stack = setting.options, setting.frames.stack
    if setting.wavelength is None or setting.pixel_size is None or "aperture" not in options:
        raise ValueError("a bead through focus needs --wavelength, --pixel-size and --aperture")
    if flags := setting.flags(DISTANCES):
        raise ValueError(f"{flags[0]} is not for a bead through focus; leave it out")
    if "depth_step" in options:
        count = stack[-1] if stack else 1
        depths = (options["depth_step"] * (np.arange(count) - (count - 1) / 2)).tolist()
    else:
        depths = setting.lengths("depths")
    scale = one_number(options.get("magnification", 1), "magnification")
    return ThroughFocus(
        setting.detector,
        depths=depths,
        wavelength=setting.wavelength,
        pixel_size=[side / scale for side in setting.pixel_size],
        aperture=options["aperture"],
        medium_index=options.get("medium_index", 1),
    )


CODED = Loader(
    "far-field patterns",
    "no --distance and no --positions",
    ("codes", "shape", "support", "oversampling"),
    lambda setting: setting.known.codes is not None,
    _build,
)
BEAD_STACKS = Loader(
    "images of a bead through focus",
    "--depths or --depth-step",
    (*_DEPTHS, "aperture", "medium_index"),
    lambda setting: bool(setting.flags(_DEPTHS)),
    _build_bead,
    has_intensities=True,
)
