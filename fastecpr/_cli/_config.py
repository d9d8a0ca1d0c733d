"""`--config`: flags from a TOML file, or from the options that an earlier output has stored."""

from __future__ import annotations

import json
import tomllib
from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path
from typing import Any


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"there is no file {path}; check --config")
    if path.suffix.lower() in (".h5", ".hdf5", ".cxi"):
        # Imported here, since --help must not wait for it.
        from fastecpr._files._writers import read_output

        stored = read_output(path)[1].provenance
        return {
            **json.loads(stored.get("options", "{}")),
            "inputs": json.loads(stored.get("inputs", "[]")),
        }
    try:
        return tomllib.loads(path.read_text("utf-8"))
    except ValueError as error:
        raise ValueError(
            f"{path} is not TOML ({error}); write lines such as energy = '9keV'"
        ) from None


def _words(parser: ArgumentParser, name: str, value: Any, path: Path) -> list[str]:
    if (name, value) == ("intensity", False):
        return ["--amplitude"]
    action = parser._option_string_actions.get(flag := "--" + name.replace("_", "-"))
    if action is None or name in ("config", "help"):
        raise ValueError(f"{path} has {name}, which is no flag of this command; take it out")
    if isinstance(value, bool) and not value and isinstance(action, BooleanOptionalAction):
        return ["--no-" + flag[2:]]
    if isinstance(value, bool):
        return [flag] * value
    values = value if isinstance(value, list) else [value]
    if any(isinstance(x, list | dict) or str(x).startswith("array (") for x in values):
        raise ValueError(f"{name} in {path} is an array, which only Python can give; name a file")
    return [flag, *map(str, values)] if action.nargs else [f"{flag}={each}" for each in values]


def take_defaults(parser: ArgumentParser, path: Path) -> None:
    """Make the file's entries the parser's defaults, which the command's own flags override."""
    entries = _read(path)
    inputs = entries.pop("inputs", [])
    required = {action.dest: action for action in parser._actions if action.required}
    for action in required.values():
        action.required = False
    words = [word for entry in entries.items() for word in _words(parser, *entry, path)]
    found = vars(parser.parse_args(words))
    found["inputs"] = list(map(str, inputs)) if isinstance(inputs, list) else [str(inputs)]
    parser.set_defaults(**found)
    for name, action in required.items():
        action.required = not found[name]
