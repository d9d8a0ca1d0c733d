"""Numbers and vectors of them. LLVM splits a vector into as many registers as the CPU needs."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ._text import call_intrinsic, emit

LANES = 16
# Most of fast math, but not its promise that nothing is NaN: a diverged run has to show.
_FAST = "contract arcp nsz afn"
_SHORT_NAMES = {"float": "f32"}


def _operator(
    on_floats: str, on_integers: str, reflected: bool = False
) -> Callable[[Value, Value | float], Value]:
    def apply(self: Value, other: Value | float) -> Value:
        first, second = _alike(other, self) if reflected else _alike(self, other)
        name = on_floats if first.kind == "float" else on_integers
        name += f" {_FAST}" * (first.kind == "float" and "cmp" not in name)
        kind = "i1" if "cmp" in name else first.kind
        return Value(kind, emit(f"{name} {first}, {second.text}"), first.is_vector)

    return apply


@dataclass(frozen=True, eq=False)
class Value:
    """A float32, an integer or a truth value, or a vector of them. Indices are i64."""

    kind: str
    text: str
    is_vector: bool = False

    @property
    def type(self) -> str:
        return f"<{LANES} x {self.kind}>" if self.is_vector else self.kind

    @property
    def suffix(self) -> str:
        """Its type, as in the names of intrinsics."""
        return f"v{LANES}" * self.is_vector + _SHORT_NAMES.get(self.kind, self.kind)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    def __bool__(self) -> bool:
        raise TypeError("a Value is not known while compiling; use `when` or `select`")

    __add__ = _operator("fadd", "add")
    __radd__ = _operator("fadd", "add", reflected=True)
    __sub__ = _operator("fsub", "sub")
    __rsub__ = _operator("fsub", "sub", reflected=True)
    __mul__ = _operator("fmul", "mul")
    __rmul__ = _operator("fmul", "mul", reflected=True)
    __truediv__ = _operator("fdiv", "")
    __rtruediv__ = _operator("fdiv", "", reflected=True)
    # These three are for integers that are not negative.
    __floordiv__ = _operator("", "udiv")
    __mod__ = _operator("", "urem")
    __rshift__ = _operator("", "lshr")
    __and__ = _operator("", "and")
    __or__ = _operator("", "or")
    __xor__ = _operator("", "xor")
    __lt__ = _operator("fcmp olt", "icmp slt")
    __le__ = _operator("fcmp ole", "icmp sle")
    __gt__ = _operator("fcmp ogt", "icmp sgt")
    __ge__ = _operator("fcmp oge", "icmp sge")
    equals = _operator("fcmp oeq", "icmp eq")
    differs = _operator("fcmp une", "icmp ne")

    def __neg__(self) -> Value:
        return self._like(emit(f"fneg {_FAST} {self}")) if self.kind == "float" else 0 - self

    def __invert__(self) -> Value:
        return self ^ -1

    def __abs__(self) -> Value:
        return self._like(call_intrinsic(f"llvm.fabs.{self.suffix}", self.type, self))

    def _like(self, text: str) -> Value:
        return Value(self.kind, text, self.is_vector)

    def _cast(self, instruction: str, kind: str) -> Value:
        target = Value(kind, "", self.is_vector)
        return target._like(emit(f"{instruction} {self} to {target.type}"))

    def to(self, kind: str) -> Value:
        """The same number; a float loses its fraction."""
        if kind == self.kind:
            return self
        if "float" in (kind, self.kind):
            return self._cast("sitofp" if kind == "float" else "fptosi", kind)
        return self._cast("sext" if int(kind[1:]) > int(self.kind[1:]) else "trunc", kind)

    def bits_as(self, kind: str) -> Value:
        return self._cast("bitcast", kind)

    def _reduced(self, combine: Callable[[Value, Value], Value]) -> Value:
        folded = self
        for step in (8, 4, 2, 1):
            folded = combine(
                folded, shuffle(folded, folded, (lane ^ step for lane in range(LANES)))
            )
        return Value(self.kind, emit(f"extractelement {folded}, i32 0"))

    def sum(self) -> Value:
        """Over the lanes."""
        return self._reduced(lambda first, second: first + second)

    def max(self) -> Value:
        """Over the lanes."""
        return self._reduced(maximum)


def as_value(number: Value | float, kind: str | None = None) -> Value:
    """A Python number becomes a constant of that kind, or else of its own."""
    if isinstance(number, Value):
        return number
    kind = kind or ("i64" if isinstance(number, int) else "float")
    if kind == "float":
        (rounded,) = struct.unpack("f", struct.pack("f", number))
        return Value(kind, "0x" + struct.pack(">d", rounded).hex())
    half = 1 << int(kind[1:]) - 1
    return Value(kind, str((int(number) + half) % (2 * half) - half))


def splat(number: Value | float) -> Value:
    """The number in every lane."""
    value = as_value(number)
    if value.is_vector:
        return value
    if not value.text.startswith("%"):
        return Value(value.kind, f"splat ({value})", True)
    blank = Value(value.kind, "poison", True)
    first = blank._like(emit(f"insertelement {blank}, {value}, i32 0"))
    return blank._like(emit(f"shufflevector {first}, {blank}, <{LANES} x i32> zeroinitializer"))


def lane_numbers() -> Value:
    return Value("i32", f"<{', '.join(f'i32 {lane}' for lane in range(LANES))}>", True)


def _alike(first: Value | float, second: Value | float) -> tuple[Value, Value]:
    kind = next((each.kind for each in (first, second) if isinstance(each, Value)), None)
    one = as_value(first, kind)
    other = as_value(second, one.kind)
    return (splat(one), splat(other)) if one.is_vector or other.is_vector else (one, other)


def shuffled(first: object, second: object, lanes: Iterable[int]) -> str:
    """As `shuffle`, for vectors of any length."""
    chosen = [f"i32 {lane}" for lane in lanes]
    return emit(f"shufflevector {first}, {second}, <{len(chosen)} x i32> <{', '.join(chosen)}>")


def shuffle(first: Value, second: Value, lanes: Iterable[int]) -> Value:
    """Those lanes of the two vectors, where the second's are numbered after the first's."""
    return first._like(shuffled(first, second, lanes))


def select(condition: Value, then: Value | float, otherwise: Value | float) -> Value:
    """A choice for each lane, or for all."""
    one, other = _alike(then, otherwise)
    if condition.is_vector:
        one, other = splat(one), splat(other)
    return one._like(emit(f"select {condition}, {one}, {other}"))


def maximum(value: Value, other: Value | float) -> Value:
    """A `value` that is NaN stays so."""
    return select(value < other, other, value)


def minimum(value: Value, other: Value | float) -> Value:
    """A `value` that is NaN stays so."""
    return select(value > other, other, value)


def clamp(value: Value, low: Value | float, high: Value | float) -> Value:
    """NaN becomes `low`, so the result is always safe to use as an index."""
    value = select(value > low, value, low)
    return select(value < high, value, high)


def sqrt(value: Value) -> Value:
    return value._like(call_intrinsic(f"llvm.sqrt.{value.suffix}", value.type, value))


def inverse_sqrt(value: Value) -> Value:
    """To within rounding, from the CPU's estimate where that is quicker."""
    root = call_intrinsic(f"llvm.sqrt.{value.suffix}", value.type, value, flags=_FAST)
    return 1 / value._like(root)


@dataclass(frozen=True)
class Complex:
    """Complex numbers, with a vector for each part."""

    real: Value
    imag: Value

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Complex | Value | float) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def conjugate(self) -> Complex:
        return Complex(self.real, -self.imag)

    def times_i(self) -> Complex:
        return Complex(-self.imag, self.real)

    def power(self) -> Value:
        """The squared modulus."""
        return self.real * self.real + self.imag * self.imag
