"""What the groups of options share: checks, copies, and a flat name for each field."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar

from fastecpr._base._pickles import Versioned


class Group(Versioned):
    """The base of a frozen dataclass of options that act on one thing."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def _require(self, name: str, holds: bool, rule: str) -> None:
        if not holds:
            flat = _FLAT_NAMES.get((type(self), name), name)
            called = name if flat == name else f"{name} ({flat})"
            raise ValueError(f"{called} must be {rule}, not {getattr(self, name)!r}")

    def _require_counts(self, least: int, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            self._require(name, isinstance(value, int) and value >= least, f"an integer >= {least}")


# Filled by `with_flat_names`, so that an error can give both names of a field.
_FLAT_NAMES: dict[tuple[type, str], str] = {}


class Grouped(Group):
    """Options in groups, each of whose fields can also be given and read by a flat name."""

    # For each flat name, its group and its field there.
    _flat: ClassVar[Mapping[str, tuple[str, str]]]
    _groups: ClassVar[Mapping[str, type[Group]]]

    def _set_groups(self, groups: Mapping[str, Group | None], flat: Mapping[str, Any]) -> None:
        """A group that is not given is built from the flat names."""
        if unknown := sorted(flat.keys() - self._flat.keys()):
            raise TypeError(f"{type(self).__name__} has no option {unknown[0]!r}; see its help")
        for name, kind in self._groups.items():
            group = groups[name]
            if group is None:
                group = kind(**self._fields_of(name, flat))
            elif not isinstance(group, kind):
                raise TypeError(f"{name} must be a fastecpr.options.{kind.__name__}, not {group!r}")
            else:
                group = self._merged(name, group, flat)
            object.__setattr__(self, name, group)

    def _fields_of(self, group: str, flat: Mapping[str, Any]) -> dict[str, Any]:
        homes = self._flat.items()
        return {
            field: flat[name] for name, (home, field) in homes if home == group and name in flat
        }

    def _merged(self, name: str, group: Group, flat: Mapping[str, Any]) -> Group:
        fields = self._fields_of(name, flat)
        # `dataclasses.replace` passes every flat name, so a group beside all of its own is new.
        return group if len(fields) == len(vars(group)) else group.replace(**fields)

    def replace(self, **changes: Any) -> Self:
        """A copy with some groups, or some fields by their flat names, changed."""
        arguments = vars(self) | changes
        for name in self._groups:
            arguments[name] = arguments[name].replace(**self._fields_of(name, changes))
        return type(self)(**{k: v for k, v in arguments.items() if k not in self._flat})

    def _load_version_1(self, attributes: dict[str, Any]) -> None:
        vars(self).update(vars(type(self)(**attributes)))


Owner = TypeVar("Owner", bound=Grouped)


def _reader(group: str, field: str) -> property:
    return property(lambda owner: getattr(getattr(owner, group), field))


def with_flat_names(
    groups: Mapping[str, type[Group]], renamed: Mapping[str, str]
) -> Callable[[type[Owner]], type[Owner]]:
    """Give each field of the groups a flat name: its own, or the one for "group.field".

    Programs and stored settings know these options as dataclasses of flat fields, so that is
    what `dataclasses.fields`, `asdict` and `replace` see.
    """

    def decorate(owner: type[Owner]) -> type[Owner]:
        fields = {name: f for name, f in owner.__dataclass_fields__.items() if name not in groups}
        flat = {}
        for group, kind in groups.items():
            for field in dataclasses.fields(kind):
                name = renamed.get(f"{group}.{field.name}", field.name)
                flat[name] = group, field.name
                _FLAT_NAMES[kind, field.name] = name
                setattr(owner, name, _reader(group, field.name))
                fields[name] = copy.copy(field)
                fields[name].name = name
        owner._flat = flat
        owner._groups = groups
        owner.__dataclass_fields__ = fields
        return owner

    return decorate
