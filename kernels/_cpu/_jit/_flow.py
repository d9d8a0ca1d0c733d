"""Loops, branches, variables and calls."""

from __future__ import annotations

import contextlib
import functools
import inspect
import platform
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec

from . import _text
from ._pointers import Lanes, Pointer
from ._text import allocate, call_intrinsic, do, emit, new_name
from ._values import LANES, Value, as_value

_Arguments = ParamSpec("_Arguments")


class Variable:
    """A value that a loop or a branch may change. It ends up in a register."""

    def __init__(self, first: Value | float) -> None:
        self._like = as_value(first)
        self._slot = allocate(self._like.type)
        self.value = self._like

    @property
    def value(self) -> Value:
        loaded = emit(f"load {self._like.type}, ptr {self._slot}")
        return Value(self._like.kind, loaded, self._like.is_vector)

    @value.setter
    def value(self, new: Value) -> None:
        do(f"store {new}, ptr {self._slot}")


def _go_on_at(label: str) -> None:
    do(f"br label %{label}\n{label}:")


@contextlib.contextmanager
def when(condition: Value) -> Iterator[None]:
    """A block that runs only if `condition` holds."""
    then, after = new_name(), new_name()
    do(f"br {condition}, label %{then}, label %{after}\n{then}:")
    yield
    _go_on_at(after)


def loop(stop: Value | int, start: Value | int = 0, step: Value | int = 1) -> Iterator[Value]:
    """As `range`, for a positive step. Its body must be run to the end, with no `break`."""
    index = Variable(start)
    with when(index.value < stop):
        body, after = new_name(), new_name()
        _go_on_at(body)
        yield index.value
        index.value += step
        do(f"br {index.value < stop}, label %{body}, label %{after}\n{after}:")


def vectors(stop: Value | int, start: Value | int = 0) -> Iterator[Lanes]:
    """The indices up to `stop`, a vector at a time. The body is compiled again for the rest."""
    rest = (as_value(stop) - start) % LANES
    for first in loop(stop - rest, start, LANES):
        yield Lanes(first)
    with when(rest > 0):
        yield Lanes(stop - rest, rest)


@contextlib.contextmanager
def until(condition: Callable[[], Value]) -> Iterator[None]:
    """A block that is repeated while `condition()` is false."""
    _go_on_at(test := new_name())
    with when(~condition()):
        yield
        do(f"br label %{test}\n{new_name()}:")


def pause() -> None:
    """Leave the core to its other thread for a moment."""
    if platform.machine().lower() in ("x86_64", "amd64"):
        call_intrinsic("llvm.x86.sse2.pause", "void")


def give_way() -> None:
    """Let the system run another thread on this core, if one is waiting."""
    call_intrinsic("SwitchToThread" if sys.platform == "win32" else "sched_yield", "i32")


def parameter_types(function: Callable[..., None]) -> list[Any]:
    """Of those that get their values at run time: the positional ones."""
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    return [each.annotation for each in parameters if each.kind is not each.KEYWORD_ONLY]


def variant_name(function: Callable[..., None], fixed: Mapping[str, Any]) -> str:
    name = f"{function.__module__}.{function.__name__}"
    return name + "".join(f" {key}={value}" for key, value in sorted(fixed.items()))


def define(
    name: str, function: Callable[..., None], fixed: Mapping[str, Any], linkage: str = ""
) -> None:
    """Write the function into the module, unless it is there."""
    if name in _text.definitions:
        return
    arguments = [
        kind(f"%a{at}")
        if isinstance(kind, type) and issubclass(kind, Pointer)
        else Value("i64", f"%a{at}")
        for at, kind in enumerate(parameter_types(function))
    ]
    with _text.function(name, arguments, linkage):
        function(*arguments, **fixed)


def call_at(address: Value, *arguments: Pointer | Value) -> None:
    """Call the compiled kernel that lies there."""
    do(f"call void {Pointer.at(address).text}({', '.join(map(str, arguments))})")


def routine(function: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """Compile it once for all its callers in a kernel. Its arguments are as a kernel's."""

    @functools.wraps(function)
    def call(*arguments: Any, **fixed: Any) -> None:
        given = (each if isinstance(each, Pointer) else as_value(each) for each in arguments)
        define(name := variant_name(function, fixed), function, fixed, "internal")
        do(f'call void @"{name}"({", ".join(map(str, given))})')

    return call
