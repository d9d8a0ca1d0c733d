"""Files of in-line holograms."""

from __future__ import annotations

from typing import Any

from fastecpr._experiments._holograms._operator import NearField
from fastecpr._files._setting import NEAR_FIELD_OPTIONS, Loader, Setting, numbers_or_word
from fastecpr._files._sources import mean_array


def _build(setting: Setting) -> NearField:
    options, frames = setting.options, setting.frames
    focus = numbers_or_word(options.get("focus"))
    optics, planes = setting.near_field(needs_distance=not isinstance(focus, list))
    name = "fresnel_numbers" if "fresnel_number" in options else "distances"
    optics[name] = planes[0] if planes and len(planes) == 1 else planes
    flat: Any = 1
    if str(options.get("flat")) != "1":
        own = len(planes or [0]), *frames.shape
        flat = mean_array(options.get("flat"), frames.first, own, frames.facts.channel)
        flat = frames.facts.flat if flat is None else flat
        flat = flat if flat is None else setting.corrections.as_amplitudes(flat, frames.facts)
    return NearField(
        setting.detector,
        **optics,
        focus=focus,
        flat=flat,
        register="no_register" not in options,
        sample=options.get("sample", "any"),
        delta_beta=options.get("delta_beta"),
        medium_index=options.get("medium_index", 1.0),
    )


HOLOGRAMS = Loader(
    "holograms",
    "--distance or --fresnel-number",
    ("flat", "focus", "sample", "delta_beta", "medium_index", "no_register"),
    lambda setting: bool(setting.flags((*NEAR_FIELD_OPTIONS, "focus"))),
    _build,
)
