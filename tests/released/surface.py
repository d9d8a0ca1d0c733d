"""The public names, signatures and flags of the installed fastecpr, as plain data."""

import argparse
import dataclasses
import importlib
import inspect

import fastecpr
from fastecpr._cli._parser import build_parser

MODULES = ["fastecpr"]
MODULES += [f"fastecpr.{name}" for name in ("channels", "denoisers", "export", "options")]
# What docs/reference.md lists of the operators. Their other members may change.
OPERATOR_MEMBERS = {"forward", "adjoint", "check", "random", "codes", "domain", "pixel_size"}
SUBCLASS_MEMBERS = {"apply", "apply_adjoint", "gram_diagonal", "stages"}


def _is_listed(owner, member):
    if not issubclass(owner, fastecpr.Operator):
        return member[0] != "_"
    return member in OPERATOR_MEMBERS or (owner is fastecpr.Operator and member in SUBCLASS_MEMBERS)


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else _plain(p.default)]
        for p in parameters
        if p.name != "self"
    ]


def _plain(default):
    """Defaults that are objects of ours have no stable text."""
    simple = isinstance(default, int | float | str | None)
    return repr(default) if simple else "object"


def names():
    """Each public name's parameters, or None where it cannot be called."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _parameters(value) if callable(value) else None
            if not inspect.isclass(value) or issubclass(value, BaseException):
                continue
            if dataclasses.is_dataclass(value):
                fields = (f.name for f in dataclasses.fields(value) if f.name[0] != "_")
                found |= {f"{path}.{field}": None for field in fields}
            for member, content in inspect.getmembers(value):
                is_call = member == "__call__" and inspect.isfunction(content)
                if is_call or _is_listed(value, member):
                    function = inspect.isfunction(content) or inspect.ismethod(content)
                    found[f"{path}.{member}"] = _parameters(content) if function else None
    return found


def flags():
    """For each command and flag: how many values it takes, its choices, and if it is required."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [action.nargs, list(action.choices or ()), action.required]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }
