"""What tells one run from another, so that a journal is resumed only by its own."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from fastecpr._api._records import preset_name
from fastecpr._files._measurement import Measurement
from fastecpr._files._sources import array, is_name, names_several
from fastecpr._files._stored import Values
from fastecpr._files._writers import plain
from fastecpr._physics._identity import fingerprint, version_1_fingerprint
from fastecpr._physics._model import Model

# A journal knows a run by the arguments that differ from these.
_DEFAULTS = {
    "command": "reconstruct",
    "preset": "accurate",
    "kernels": "auto",
    "runtime": "auto",
    "seed": 0,
}
# These change how a run is recorded or how fast it goes, and not its images.
_INCIDENTAL = ("arguments", "threads")


def _digest(facts: object, arrays: Iterable[Values | None], last: bytes = b"") -> str:
    digest = hashlib.sha256(json.dumps(facts).encode())
    for values in arrays:
        digest.update(b"none" if values is None else values.tobytes())
    digest.update(last)
    return digest.hexdigest()


def _named_arrays(measurement: Measurement) -> Iterator[Values | None]:
    """A folder or a glob of dark frames counts by its mean."""
    options, setup = measurement._anchored, measurement._setup
    files, paths = measurement._frames.files, measurement._frames.paths
    for name in ("bad", "codes", "dark", "support", "valid"):
        if names_several(source := options.get(name)):
            yield setup.corrections.dark
        elif source is not None and str(source) != "auto":
            yield array(source, files[paths.index(measurement._frames.first)])
    if "background" in options:
        yield np.asarray(setup.detector.background)


def _given(named: Mapping[str, Any]) -> dict[str, Any]:
    """Return those arguments that can change an image and are not at their default, as JSON's."""
    named = {name: value for name, value in named.items() if name not in _INCIDENTAL}
    options = json.loads(json.dumps(named, default=plain))
    return {name: value for name, value in options.items() if value != _DEFAULTS.get(name)}


def stream_identities(arguments: Mapping[str, Any]) -> dict[int, str]:
    """As `identities`, for a run that knows nothing of its frames before they come."""
    return {2: _digest(["stream", sorted(_given(arguments).items())], ())}


def identities(
    measurement: Measurement, arguments: Mapping[str, Any], is_live: bool
) -> dict[int, str]:
    """What must be the same for a run to be resumed, for each version of the journal.

    Version 2 leaves out the release and the options that were not given, so that a later release
    can finish the run.
    """
    named = {
        **measurement._options,
        **arguments,
        "inputs": measurement._names,
        "follow": is_live or None,
    }
    given = _given(named)
    frames, setup = measurement._frames, measurement._setup
    inputs = list(map(str, frames.paths))
    facts = [sorted(given.items()), *([] if is_live else [inputs, frames.stack]), frames.shape]
    found = {2: _digest(facts, _named_arrays(measurement))}

    old = json.loads((resources.files(__package__) / "_version_1.json").read_text())
    preset = preset_name(arguments["preset"])
    if given.keys() <= set(old["options"]) and preset in old["settings"]:
        old_run = {
            "program": "fastecpr",
            "version": "0.1.0",
            "options": {name: (_DEFAULTS | given).get(name) for name in old["options"]},
            "settings": old["settings"][preset],
            "inputs": inputs,
        }
        maps = setup.corrections.valid, setup.corrections.dark
        operator = version_1_fingerprint(setup.operator)
        found[1] = _digest([old_run, frames.stack, frames.shape], maps, operator)
    return found


def setting_digest(operator: Model, denoiser: object) -> bytes:
    """Of what other files decide for every frame: the operator's arrays, and the denoiser."""
    total = hashlib.sha256(fingerprint(operator))
    if is_name(denoiser):
        place = Path(str(denoiser))
        for path in sorted(place.rglob("*")) if place.is_dir() else [place]:
            total.update(path.read_bytes() if path.is_file() else b"")
    return total.digest()
