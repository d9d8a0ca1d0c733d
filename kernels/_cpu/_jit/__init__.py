"""Vector code for the CPU, written in Python and compiled by LLVM through llvmlite.

A kernel's function runs once, when it is compiled. Its arithmetic on `Value`s writes LLVM
instructions, so a Python loop is unrolled, and `loop` and `when` stand for `for` and `if`. Numba's
own front end compiles such kernels far more slowly, and cannot keep a tile in registers.
"""

from ._compiler import WIDE, callee
from ._crew import Call, Crew, Share, joined, kernel, listener, listening, shared_kernel, wait_for
from ._flow import Variable, call_at, loop, routine, vectors, when
from ._pointers import Bytes, Complexes, Floats, Ints, Lanes, Longs, local, vector
from ._values import (
    LANES,
    Complex,
    Value,
    as_value,
    clamp,
    inverse_sqrt,
    maximum,
    minimum,
    select,
    shuffle,
    splat,
    sqrt,
)

__all__ = [
    "LANES",
    "WIDE",
    "Bytes",
    "Call",
    "Complex",
    "Complexes",
    "Crew",
    "Floats",
    "Ints",
    "Lanes",
    "Longs",
    "Share",
    "Value",
    "Variable",
    "as_value",
    "call_at",
    "callee",
    "clamp",
    "inverse_sqrt",
    "joined",
    "kernel",
    "listener",
    "listening",
    "local",
    "loop",
    "maximum",
    "minimum",
    "routine",
    "select",
    "shared_kernel",
    "shuffle",
    "splat",
    "sqrt",
    "vector",
    "vectors",
    "wait_for",
    "when",
]
