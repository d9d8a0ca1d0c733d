"""The LLVM text that is being written. The compiler's lock lets one thread write at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

# Without the second and third, LLVM splits each AVX-512 vector in two.
_ATTRIBUTES = 'nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512"'


@dataclass
class _Function:
    allocations: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    names: int = 0


_open: list[_Function] = []
# The module's finished functions and declarations, by name.
definitions: dict[str, str] = {}


def new_name() -> str:
    _open[-1].names += 1
    return f"v{_open[-1].names}"


def do(instruction: str) -> None:
    _open[-1].lines.append(instruction)


def emit(instruction: str) -> str:
    """Returns the name of its result."""
    do(f"%{(name := new_name())} = {instruction}")
    return f"%{name}"


def allocate(kind: str) -> str:
    """On the stack, once for the function."""
    _open[-1].allocations.append(f"%{(name := new_name())} = alloca {kind}, align 64")
    return f"%{name}"


def call_intrinsic(name: str, returns: str, *arguments: object, flags: str = "") -> str:
    """Each argument is written as its type and its value."""
    written = list(map(str, arguments))
    types = ", ".join(
        each.partition(">")[0] + ">" if each[0] == "<" else each.split()[0] for each in written
    )
    definitions[name] = f"declare {returns} @{name}({types})"
    instruction = f"call {flags} {returns} @{name}({', '.join(written)})"
    if returns != "void":
        return emit(instruction)
    do(instruction)
    return ""


@contextlib.contextmanager
def function(name: str, parameters: Sequence[object], linkage: str = "") -> Iterator[None]:
    """Write a function that returns nothing."""
    _open.append(body := _Function())
    try:
        yield
    finally:
        _open.pop()
    head = f'define {linkage} void @"{name}"({", ".join(map(str, parameters))}) {_ATTRIBUTES} {{'
    definitions[name] = "\n".join([head, *body.allocations, *body.lines, "ret void", "}"])
