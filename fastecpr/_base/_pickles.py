"""Pickles that say their version, so that each release can load those of all before it."""

from __future__ import annotations

import functools
import importlib
import sys
import types
from typing import Any, ClassVar

PICKLE_VERSION = 4
# The modules in which pickles of earlier versions seek their classes, and where those are now.
_MOVED = {
    **dict.fromkeys(("_errors", "_metrics", "_operators", "_result", "_settings", "_solver"), ""),
    **{f"_physics._{name}": "" for name in ("cdp", "linear", "near_field", "osf", "ptychography")},
    **{
        f"{package}._{name}": "._experiments._holograms._operator"
        for package in ("_physics", "_experiments._holograms")
        for name in ("focus", "material")
    },
    "_experiments._osf._rocking": "",
    **{f"denoisers._{name}": ".denoisers._adapters" for name in ("ddpm", "skimage")},
    "denoisers._linear_solver": ".denoisers",
}


def _moved_class(home: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(importlib.import_module(f"fastecpr{home}"), name)


def answer_for_moved_modules() -> None:
    """Put a stand-in for each where `pickle` looks first."""
    for old, home in _MOVED.items():
        module = sys.modules[f"fastecpr.{old}"] = types.ModuleType(f"fastecpr.{old}")
        vars(module)["__getattr__"] = functools.partial(_moved_class, home)


def check_pickle_version(owner: object, version: int) -> None:
    """Refuse what a later release wrote."""
    if version > PICKLE_VERSION:
        name = type(owner).__name__
        raise ValueError(f"this {name} was pickled by a later fastecpr; upgrade to load it")


class Versioned:
    """Pickles its attributes and a version. Version 1 had no such field."""

    # The attributes that earlier releases stored, and that are dropped on loading.
    _retired: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = dict(state)
        version = attributes.pop("pickle_version", 1)
        check_pickle_version(self, version)
        if version == 1:
            self._load_version_1(attributes)
        else:
            vars(self).update({k: v for k, v in attributes.items() if k not in self._retired})

    def _load_version_1(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
