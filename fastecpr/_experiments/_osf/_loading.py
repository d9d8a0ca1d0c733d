"""Files of plain far-field patterns."""

from __future__ import annotations

import numpy as np

from fastecpr._experiments._osf._operator import OSF
from fastecpr._files._setting import Loader, Setting


def _build(setting: Setting) -> OSF:
    shape, support = setting.known.shape, setting.support
    if shape is None and isinstance(support, np.ndarray):
        shape = list(support.shape)
    elif shape is None:
        shape, support = [side // 2 for side in setting.detector], "auto"
    pixel_size = setting.far_field_pixel()
    return OSF(shape, setting.detector, support, domain=setting.domain, pixel_size=pixel_size)


PATTERNS = Loader(
    "far-field patterns",
    "no --distance and no --positions",
    ("shape", "support"),
    lambda setting: True,
    _build,
)
