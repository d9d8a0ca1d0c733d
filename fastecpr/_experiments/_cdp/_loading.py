"""Files of coded patterns."""

from __future__ import annotations

from fastecpr._experiments._cdp._operator import CDP
from fastecpr._files._setting import FAR_FIELD_OPTIONS, Loader, Setting


def _build(setting: Setting) -> CDP:
    codes, support = setting.known.codes, setting.support
    assert codes is not None
    if isinstance(support, str):
        raise ValueError("--support auto is for OSF; CDP needs no support")
    if setting.flags(FAR_FIELD_OPTIONS):
        raise ValueError("the geometry is for OSF; with --codes, leave it out")
    if codes.shape != setting.detector:
        raise ValueError(f"the codes have shape {codes.shape}, and a frame {setting.detector}")
    return CDP(codes, support, phases=setting.options.get("phases"), domain=setting.domain)


CODED = Loader(
    "far-field patterns",
    "no --distance and no --positions",
    ("codes", "shape", "support"),
    lambda setting: setting.known.codes is not None,
    _build,
)
