"""Memory, as a kernel sees it. Nothing checks an index: a kernel's caller checks the sizes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import torch

from ._text import allocate, call_intrinsic, do, emit
from ._values import LANES, Complex, Value, as_value, lane_numbers, select, shuffle, shuffled, splat


@dataclass(frozen=True)
class Lanes:
    """An index that stands for LANES neighbours, or for only the first `count` of them."""

    start: Value | int
    count: Value | None = None

    def __add__(self, offset: Value | int) -> Lanes:
        return Lanes(self.start + offset, self.count)

    def indices(self) -> Value:
        """Of each lane, as i32."""
        return lane_numbers() + as_value(self.start).to("i32")

    def mask(self) -> Value:
        assert self.count is not None
        return lane_numbers() < self.count.to("i32")

    def only(self, values: Value, otherwise: float = 0.0) -> Value:
        """With `otherwise` in the lanes beyond `count`."""
        return values if self.count is None else select(self.mask(), values, otherwise)

    def of_groups(self, size: int) -> list[Lanes]:
        """The vectors that these lanes take up, if each is a group of `size` numbers."""
        return [
            Lanes(self.start * size + at, None if self.count is None else self.count * size - at)
            for at in range(0, size * LANES, LANES)
        ]


def vector(start: Value | int = 0) -> Lanes:
    """The index of a whole vector."""
    return Lanes(start)


@dataclass(frozen=True)
class Pointer:
    text: str
    # An element's type in LLVM, and in the tensor that is passed for it.
    element: ClassVar[str]
    dtype: ClassVar[torch.dtype]

    def __str__(self) -> str:
        return f"ptr {self.text}"

    def __add__(self, offset: Value | int) -> Self:
        return type(self)(emit(f"getelementptr {self.element}, {self}, {as_value(offset)}"))

    @classmethod
    def at(cls, address: Value) -> Self:
        """`address` counts bytes."""
        return cls(emit(f"inttoptr {address} to ptr"))

    def address(self) -> Value:
        """The reverse."""
        return Value("i64", emit(f"ptrtoint {self} to i64"))

    def where(self, condition: Value, otherwise: Self) -> Self:
        """This pointer if `condition` holds, and else the other."""
        return type(self)(emit(f"select {condition}, {self}, {otherwise}"))

    def prefetch(self) -> None:
        """Begin to bring its line into the nearest cache. Any address will do."""
        call_intrinsic("llvm.prefetch.p0", "void", self, "i32 0", "i32 3", "i32 1")


class _Numbers(Pointer):
    """Indexed by an integer for one number, or by `Lanes` for a vector, whose other lanes are 0."""

    def __getitem__(self, index: Lanes | Value | int) -> Value:
        if not isinstance(index, Lanes):
            number = Value(self.element, emit(f"load {self.element}, {self + index}"))
            return number if self.element == "float" else number.to("i64")
        zeros = Value(self.element, "zeroinitializer", True)
        place = self + index.start
        if index.count is None:
            return Value(self.element, emit(f"load {zeros.type}, {place}, align 1"), True)
        name = f"llvm.masked.load.{zeros.suffix}.p0"
        loaded = call_intrinsic(name, zeros.type, place, "i32 1", index.mask(), zeros)
        return Value(self.element, loaded, True)

    def __setitem__(self, index: Lanes | Value | int, number: Value | float) -> None:
        value = as_value(number, self.element).to(self.element)
        if not isinstance(index, Lanes):
            do(f"store {value}, {self + index}")
            return
        value = splat(value)
        place = self + index.start
        if index.count is None:
            do(f"store {value}, {place}, align 1")
        else:
            name = f"llvm.masked.store.{value.suffix}.p0"
            call_intrinsic(name, "void", value, place, "i32 1", index.mask())


class Bytes(_Numbers):
    element = "i8"
    dtype = torch.uint8


class Ints(_Numbers):
    element = "i32"
    dtype = torch.int32


class Longs(_Numbers):
    """The first of them can be shared between threads."""

    element = "i64"
    dtype = torch.int64

    def acquire(self) -> Value:
        """Its value, with all that was written before it was set."""
        return Value("i64", emit(f"load atomic i64, {self} acquire, align 8"))

    def release(self, value: int) -> None:
        """Set it, after all that was written so far."""
        do(f"store atomic i64 {value}, {self} release, align 8")

    def increase(self, by: Value | int) -> None:
        emit(f"atomicrmw add {self}, {as_value(by)} seq_cst")

    def advance(self, expected: int) -> Value:
        """Add 1 to it if it is `expected`, and say whether it was."""
        pair = emit(f"cmpxchg {self}, i64 {expected}, i64 {expected + 1} seq_cst seq_cst")
        return Value("i1", emit(f"extractvalue {{i64, i1}} {pair}, 1"))


class Floats(_Numbers):
    element = "float"
    dtype = torch.float32

    def interleave(self, index: Lanes, values: Sequence[Value]) -> None:
        """Store groups that hold one number from each of the vectors."""
        size = len(values)
        for part, lanes in enumerate(index.of_groups(size)):
            sources = [divmod(part * LANES + lane, size) for lane in range(LANES)]
            mixed = shuffle(values[0], values[0], (lane for lane, _ in sources))
            for which in range(1, size):
                taken = (
                    LANES + lane if of == which else at for at, (lane, of) in enumerate(sources)
                )
                mixed = shuffle(mixed, values[which], taken)
            self[lanes] = mixed

    def fours(self, offsets: Value, shifts: Sequence[int]) -> list[list[Value]]:
        """For each shift, four vectors: the four floats that far from each of the i32 offsets.

        Plain loads and shuffles do this several times faster than gather instructions.
        """
        stored = Ints(allocate(offsets.type))
        stored[vector()] = offsets
        # In this order, the last shuffles stay within each 128 bits. Volatile, or LLVM would take
        # the lanes out of the register, which is slower.
        places = [
            self + Value("i32", emit(f"load volatile i32, {stored + (4 * group + part)}"))
            for part in range(4)
            for group in range(4)
        ]
        return [_columns([place + shift for place in places]) for shift in shifts]


def _columns(places: Sequence[Floats]) -> list[Value]:
    parts = [f"<4 x float> {emit(f'load <4 x float>, {place}, align 4')}" for place in places]
    for size in (8, 16):
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [f"<{size} x float> {shuffled(a, b, range(size))}" for a, b in pairs]
    values = [Value("float", part.split()[-1], True) for part in parts]
    for _ in range(2):
        values = [
            shuffle(values[pair], values[pair + 2], _alternating(half))
            for pair in range(2)
            for half in range(2)
        ]
    return values


def _alternating(half: int) -> list[int]:
    """Within each four lanes, one half of those of two vectors, in turns."""
    return [lane // 4 * 4 + 2 * half + lane % 4 // 2 + lane % 2 * LANES for lane in range(LANES)]


class Complexes(Pointer):
    element = "[2 x float]"
    dtype = torch.complex64

    def __getitem__(self, index: Lanes) -> Complex:
        first, second = (Floats(self.text)[lanes] for lanes in index.of_groups(2))
        return Complex(*(shuffle(first, second, range(part, 2 * LANES, 2)) for part in range(2)))

    def __setitem__(self, index: Lanes, value: Complex) -> None:
        Floats(self.text).interleave(index, (value.real, value.imag))


def local(count: int) -> Floats:
    """Floats on the stack."""
    return Floats(allocate(f"[{count} x float]"))
