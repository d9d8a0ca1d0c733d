"""Explicit vectors and atomics for Numba, whose own vectoriser cannot keep a tile in registers.

An `emitted` function runs once, while its caller compiles, and its arithmetic on `Value`s writes
LLVM instructions. Its Python loops are therefore unrolled. LLVM splits a vector into as many
registers as the CPU needs.
"""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

LANES = 16
# Whether a vector is one register, of which there are then 32.
WIDE = "+avx512f" in (
    codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
)

_FLOAT = ir.FloatType()
_INTEGER = ir.IntType(64)
_VECTOR = ir.VectorType(_FLOAT, LANES)


def _interleaved(half: int) -> list[int]:
    """Within each four lanes, one half of those of two vectors, alternately."""
    return [lane // 4 * 4 + 2 * half + lane % 4 // 2 + lane % 2 * LANES for lane in range(LANES)]


class Value:
    """An integer or a vector of floats. An integer may be an address, counted in floats."""

    def __init__(self, builder: Any, value: Any) -> None:
        self._builder = builder
        self._value = value

    def _new(self, value: Any) -> Value:
        return Value(self._builder, value)

    def _operand(self, other: Value | float) -> Any:
        return other._value if isinstance(other, Value) else ir.Constant(self._value.type, other)

    def _combine(self, name: str, other: Value | float) -> Value:
        operands = self._value, self._operand(other)
        if self._value.type == _INTEGER:
            return self._new(getattr(self._builder, name)(*operands))
        return self._new(getattr(self._builder, "f" + name)(*operands, flags=("contract",)))

    def __add__(self, other: Value | float) -> Value:
        return self._combine("add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._combine("sub", other)

    def __mul__(self, other: Value | float) -> Value:
        return self._combine("mul", other)

    def _exceeds(self, bound: float) -> Any:
        integer = self._value.type == _INTEGER
        compare = self._builder.icmp_signed if integer else self._builder.fcmp_ordered
        return compare(">", self._value, self._operand(bound))

    def if_positive(self, then: Value, otherwise: Value) -> Value:
        """A choice for each lane, or for all if this is an integer."""
        return self._new(self._builder.select(self._exceeds(0), then._value, otherwise._value))

    def only_above(self, bound: int) -> contextlib.AbstractContextManager[None]:
        """A block that runs if this integer is above `bound`."""
        block: contextlib.AbstractContextManager[None] = self._builder.if_then(self._exceeds(bound))
        return block

    def _pointer(self, offset: Value | int, element: Any) -> Any:
        base = self._builder.inttoptr((self * 4)._value, _FLOAT.as_pointer())
        place = self._builder.gep(base, [self._operand(offset)], inbounds=True)
        return self._builder.bitcast(place, element.as_pointer())

    def __getitem__(self, offset: Value | int) -> Value:
        return self._new(self._builder.load(self._pointer(offset, _VECTOR), align=4))

    def __setitem__(self, offset: Value | int, vector: Value) -> None:
        self._builder.store(vector._value, self._pointer(offset, _VECTOR), align=4)

    def spread(self, offset: Value | int) -> Value:
        """The one float at this address plus `offset`, in every lane."""
        builder = self._builder
        blank = ir.Constant(_VECTOR, None)
        number = builder.load(self._pointer(offset, _FLOAT))
        first = builder.insert_element(blank, number, _INTEGER(0))
        return self._new(self._shuffle(first, blank, [0] * LANES))

    def _shuffle(self, first: Any, second: Any, lanes: Iterable[int]) -> Any:
        chosen = list(lanes)
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen)
        return self._builder.shuffle_vector(first, second, mask)

    def fours(self, offsets: Value) -> list[Value]:
        """Four vectors: the four floats at each of the LANES int32 offsets stored at `offsets`.

        Plain loads and shuffles do this several times faster than gather instructions.
        """
        builder = self._builder
        parts = []
        # In this order, the last shuffles stay within each 128 bits.
        for lane in (4 * group + part for part in range(4) for group in range(4)):
            offset = builder.zext(builder.load(offsets._pointer(lane, ir.IntType(32))), _INTEGER)
            four = self._pointer(self._new(offset), ir.VectorType(_FLOAT, 4))
            parts.append(builder.load(four, align=4))
        for size in (8, 16):
            parts = [
                self._shuffle(a, b, range(size))
                for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        for _ in range(2):
            parts = [
                self._shuffle(parts[pair], parts[pair + 2], _interleaved(half))
                for pair in range(2)
                for half in range(2)
            ]
        return [self._new(part) for part in parts]

    def sums(self, count: int, step: Callable[[Value, list[Value]], list[Value]]) -> list[Value]:
        """`count` vectors that start at zero and pass through `step(index, sums)`, self times."""
        builder = self._builder
        slots = [cgutils.alloca_once(builder, _VECTOR, zfill=True) for _ in range(count)]

        def current() -> list[Value]:
            return [self._new(builder.load(slot)) for slot in slots]

        with self._loop() as index:
            for slot, total in zip(slots, step(index, current()), strict=True):
                builder.store(total._value, slot)
        return current()

    @contextlib.contextmanager
    def _loop(self) -> Iterator[Value]:
        with cgutils.for_range(self._builder, self._value) as loop:
            yield self._new(loop.index)


def emitted(function: Callable[..., None]) -> Any:
    """Make `function` callable from compiled code, with integers for its `Value`s."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, arguments[0]), signature.args[0], strict=True)
        function(*(Value(builder, context.cast(builder, *pair, types.int64)) for pair in pairs))
        return context.get_dummy_value()

    def declare(_: Any, *arguments: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(declare)


def _read(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = builder.inttoptr(arguments[0], _INTEGER.as_pointer())
        return builder.load_atomic(counter, "acquire", 8)

    return types.int64(types.int64), generate


def _advance(_: Any, address: Any, expected: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = builder.inttoptr(arguments[0], _INTEGER.as_pointer())
        old = arguments[1]
        swap = builder.cmpxchg(counter, old, builder.add(old, _INTEGER(1)), "seq_cst")
        return builder.extract_value(swap, 1)

    return types.boolean(types.int64, types.int64), generate


def _pause(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if platform.machine().lower() in ("x86_64", "amd64"):
            kind = ir.FunctionType(ir.VoidType(), [])
            hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause")
            builder.call(hint, [])
        return context.get_dummy_value()

    return types.void(), generate


def _widen(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own `add` knows no attribute that has a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), generate


# widen(): let the caller's loops use all of AVX-512's width, which LLVM otherwise halves.
widen: Any = intrinsic(_widen)
# read(address): the int64 at a byte address, with all that was written before it was set.
read: Any = intrinsic(_read)
# advance(address, expected): add 1 to it if it is `expected`, and say whether it was.
advance: Any = intrinsic(_advance)
# pause(): leave the core to its other thread for a moment.
pause: Any = intrinsic(_pause)
