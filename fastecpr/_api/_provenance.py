"""What an output records of its run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastecpr import __version__
from fastecpr._files._measurement import Measurement
from fastecpr._files._setting import numbers_or_word
from fastecpr._files._writers import Origin
from fastecpr._options._presets import PRESETS, resolve_preset
from fastecpr._options._settings import Settings
from fastecpr._physics._model import Model

# The arguments of a Solver and of its call that change the image.
_OF_SOLVER = ("denoiser", "channel", "device", "kernels", "runtime")
_OF_CALL = ("seed", "alpha", "noise_std", "center", "detector", "data_range")


def _parsed(value: Any) -> Any:
    """So that a command's words and Python's numbers are recorded alike."""
    found = (
        numbers_or_word(value) if np.size(value) <= 64 and not isinstance(value, bool) else value
    )
    return found[0] if isinstance(found, list) and len(found) == 1 else found


def preset_name(preset: str | Settings) -> str:
    """Empty for settings that are no preset's."""
    settings = resolve_preset(preset)
    return next((name for name, each in PRESETS.items() if each is settings), "")


def origin_of(operator: Model, arguments: Mapping[str, Any], files: Measurement | None) -> Origin:
    """`arguments` are those of the Solver and of its call."""
    given = {name: arguments.get(name) for name in _OF_SOLVER + _OF_CALL}
    options = {name: value for name, value in given.items() if value is not None}
    options["preset"] = preset_name(arguments["preset"])
    loaded = dict(files._options if files else {})
    words = loaded.pop("arguments", [])
    options |= {name: _parsed(value) for name, value in loaded.items()}
    provenance = {
        "program": "fastecpr",
        "version": __version__,
        "arguments": words,
        "options": dict(sorted(options.items())),
        "settings": resolve_preset(arguments["preset"]),
        "inputs": list(map(str, files.paths)) if files else [],
        "from_file": files.from_file if files else [],
    }
    return Origin(
        pixel_size=operator.pixel_size,
        channel_axis=arguments.get("channel_axis"),
        is_volume=operator.axes > 2 or None,
        white=files._setup.known.white if files else None,
        provenance=provenance,
    )
