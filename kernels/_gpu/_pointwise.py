"""The Triton program of a formula."""

from __future__ import annotations

import functools
import hashlib
import linecache
from typing import Any

import triton

from .._formulas import Kind, Program
from . import _programs

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "lt": "<", "gt": ">"}


def _load(number: int, kind: Kind) -> str:
    """A line that gives the argument's parts, for a whole block."""
    if not kind.parts:
        return f"x{number}_0 = zeros + a{number}"
    own = f"_own_plane(plane, second, varies >> {2 * number})"
    place = f"{own} * area + index" if kind.varies[2] else f"{own} + 0 * index"
    if kind.parts == 1:
        return f"x{number}_0 = tl.load(a{number} + ({place}), mask=mask, other=0.0)"
    return f"x{number}_0, x{number}_1 = _load_complex(a{number}, {place}, mask)"


def _source(program: Program) -> str:
    """Return the function's text after its name."""
    lines = ["plane, index, mask = _place(area)", "zeros = tl.full((BLOCK,), 0, tl.float32)"]
    lines += [_load(number, kind) for number, kind in enumerate(program.kinds)]

    def apply(operation: str, *operands: Any) -> str:
        if operation == "input":
            return f"x{operands[0]}_{operands[1]}"
        if operation == "constant":
            text = f"tl.full((BLOCK,), {operands[0]!r}, tl.float32)"
        elif operation in _SIGNS:
            text = f" {_SIGNS[operation]} ".join(operands)
        else:
            text = f"tl.{operation}({', '.join(operands)})"
        lines.append(f"{(name := f'v{len(lines)}')} = {text}")
        return name

    values = program.values(apply)
    # An array may be an argument too, whose loads must all be done before it is overwritten.
    lines.append("tl.debug_barrier()")
    for number, steps in enumerate(program.arrays):
        parts, place = ", ".join(values[step] for step in steps), "plane * area + index"
        if len(steps) == 2:
            lines.append(f"_store_complex(out{number}, {place}, mask, {parts})")
        else:
            lines.append(f"tl.store(out{number} + ({place}), {parts}, mask=mask)")
    for column, step in enumerate(program.totals):
        place = f"sums + tl.program_id(0) * {len(program.totals)} + {column}"
        lines.append(f"tl.store({place}, tl.sum(tl.where(mask, {values[step]}, 0.0)))")
    names = [f"a{n}" for n in range(len(program.kinds))]
    names += [f"out{n}" for n in range(len(program.arrays))] + ["sums"] * bool(program.totals)
    return f"({', '.join(names)}, second, area, varies):\n    " + "\n    ".join(lines) + "\n"


@functools.cache
def _jitted(name: str, rest: str) -> Any:
    source, file = f"def {name}{rest}", f"<fastecpr formula {name}>"
    # Triton compiles a function from its source, which `inspect` then finds here.
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    names = dict(vars(_programs))
    exec(compile(source, file, "exec"), names)
    return triton.jit(names[name], do_not_specialize=["second", "varies"])


@functools.cache
def triton_program(program: Program) -> tuple[Any, int]:
    """Return the Triton function, and the bits that tell it which leading axes each argument has.

    It takes the arguments, the arrays, any sums, the sizes of the last two of three axes, and those
    bits. So one compilation serves however the arguments are broadcast along the leading axes.
    """
    rest = _source(program)
    name = f"{str(program).rpartition('_')[0]}_{hashlib.sha256(rest.encode()).hexdigest()[:24]}"
    axes = [varies for kind in program.kinds for varies in (*kind.varies, False, False)[:2]]
    return _jitted(name, rest), sum(varies << bit for bit, varies in enumerate(axes))
