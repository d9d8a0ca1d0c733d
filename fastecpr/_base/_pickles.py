"""Pickles that say their version, so that each release can load those of all before it."""

from __future__ import annotations

from typing import Any

PICKLE_VERSION = 2
# Version 1 names its classes by these modules. `fastecpr/__init__.py` answers for them.
VERSION_1_MODULES = ("_errors", "_metrics", "_operators", "_result", "_settings", "_solver")


def check_pickle_version(owner: object, version: int) -> None:
    """Refuse what a later release wrote."""
    if version > PICKLE_VERSION:
        name = type(owner).__name__
        raise ValueError(f"this {name} was pickled by a later fastecpr; upgrade to load it")


class Versioned:
    """Pickles its attributes and a version. Version 1 had no such field."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = dict(state)
        version = attributes.pop("pickle_version", 1)
        check_pickle_version(self, version)
        if version == 1:
            self._load_version_1(attributes)
        else:
            vars(self).update(attributes)

    def _load_version_1(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
