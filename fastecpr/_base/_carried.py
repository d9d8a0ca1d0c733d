"""Take nested state apart into its GPU tensors and the rest, so that a graph can be fed with it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor


class Carried:
    """An object that is nothing but its attributes, so that it may be rebuilt from them."""


class _OnDevice(NamedTuple):
    number: int
    shape: Hashable
    dtype: Hashable


@dataclass(frozen=True)
class _OnHost:
    """A graph has built in what the host read of it, so it is told apart by its values."""

    tensor: Tensor = field(compare=False)
    values: Hashable


class _Group(NamedTuple):
    kind: type
    names: tuple[Hashable, ...] | None
    parts: tuple[Hashable, ...]


def taken_apart(state: Any, tensors: list[Tensor]) -> Hashable:
    """Its layout, which holds all but the GPU's tensors. Each of those is added to `tensors`."""
    if isinstance(state, Tensor):
        if state.device.type == "cpu":
            return _OnHost(state, (state.shape, state.dtype, state.numpy().tobytes()))
        number = next((at for at, each in enumerate(tensors) if each is state), len(tensors))
        tensors += [state] * (number == len(tensors))
        return _OnDevice(number, state.shape, state.dtype)
    named = vars(state) if isinstance(state, Carried) else state
    if isinstance(named, dict):
        parts = tuple(taken_apart(each, tensors) for each in named.values())
        return _Group(type(state), tuple(named), parts)
    if isinstance(state, tuple | list):
        return _Group(type(state), None, tuple(taken_apart(each, tensors) for each in state))
    hashable: Hashable = state
    return hashable


def put_together(layout: Hashable, tensors: Sequence[Tensor]) -> Any:
    """The reverse of `taken_apart`, with these tensors."""
    if isinstance(layout, _OnDevice):
        return tensors[layout.number]
    if not isinstance(layout, _Group):
        return layout.tensor if isinstance(layout, _OnHost) else layout
    parts = [put_together(each, tensors) for each in layout.parts]
    if layout.names is None:
        return getattr(layout.kind, "_make", layout.kind)(parts)
    named = dict(zip(layout.names, parts, strict=True))
    if not issubclass(layout.kind, Carried):
        return named
    vars(rebuilt := object.__new__(layout.kind)).update(named)  # type: ignore[arg-type]
    return rebuilt
