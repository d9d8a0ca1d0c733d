"""The arithmetic of FFTs along a strip: a sequence of vectors, so that each lane is a transform.

An entry of a strip is a vector of real parts and then one of imaginary parts.
"""

from __future__ import annotations

import cmath
import functools
import math
import operator
from collections.abc import Sequence

from ._jit import LANES, Complex, Floats, Value, as_value, loop, routine, shuffle, vector

# Floats in an entry.
ENTRY = 2 * LANES


def entry(strip: Floats, place: Value | int) -> Complex:
    """`place` counts floats."""
    return Complex(strip[vector(place)], strip[vector(place + LANES)])


def set_entry(strip: Floats, place: Value | int, value: Complex) -> None:
    strip[vector(place)] = value.real
    strip[vector(place + LANES)] = value.imag


def _plus_and_minus_i(first: Complex, second: Complex, sign: int) -> tuple[Complex, Complex]:
    """first + sign i second, and first - sign i second."""
    plus = Complex(first.real - second.imag, first.imag + second.real)
    minus = Complex(first.real + second.imag, first.imag - second.real)
    return (plus, minus) if sign > 0 else (minus, plus)


def _dft(x: Sequence[Complex], sign: int) -> list[Complex]:
    if len(x) % 2:
        return _odd_dft(x, sign)
    pairs = []
    halves = zip(_dft(x[::2], sign), _dft(x[1::2], sign), strict=True)
    for k, (even, odd) in enumerate(halves):
        eighths, is_between = divmod(8 * k, len(x))
        if is_between:
            root = cmath.exp(sign * 2j * math.pi * k / len(x))
            odd, eighths = odd * Complex(as_value(root.real), as_value(root.imag)), 0
        elif eighths % 2:
            odd = _plus_and_minus_i(odd, odd, sign)[0] * math.sqrt(0.5)
        pairs.append(
            _plus_and_minus_i(even, odd, sign) if eighths > 1 else (even + odd, even - odd)
        )
    return [pair[half] for half in range(2) for pair in pairs]


def _odd_dft(x: Sequence[Complex], sign: int) -> list[Complex]:
    others = range(1, len(x) // 2 + 1)
    sums = [x[n] + x[-n] for n in others]
    differences = [x[n] - x[-n] for n in others]
    result = [sum(sums, x[0])] * len(x)
    for k in others:
        roots = [cmath.exp(2j * math.pi * k * n / len(x)) for n in others]
        cosines = sum((each * root.real for each, root in zip(sums, roots, strict=True)), x[0])
        sines = (each * root.imag for each, root in zip(differences, roots, strict=True))
        result[k], result[-k] = _plus_and_minus_i(
            cosines, functools.reduce(operator.add, sines), sign
        )
    return result


def butterfly(
    first: Floats, step: Value | int, radix: int, sign: int, roots: Sequence[Complex]
) -> None:
    """`roots` turn all points but the first: after a forward DFT, and before an inverse one."""

    def turned(points: list[Complex]) -> list[Complex]:
        return [points[0], *map(operator.mul, points[1:], roots)] if roots else points

    places = [first + step * n for n in range(radix)]
    points = [entry(place, 0) for place in places]
    points = turned(_dft(points, sign)) if sign < 0 else _dft(turned(points), sign)
    for place, point in zip(places, points, strict=True):
        set_entry(place, 0, point)


def _transposed(rows: list[Value]) -> list[Value]:
    for size in (8, 4, 2, 1):
        for first in (row for row in range(LANES) if not row & size):
            pair = rows[first], rows[first + size]
            low = [LANES + lane - size if lane & size else lane for lane in range(LANES)]
            rows[first] = shuffle(*pair, low)
            rows[first + size] = shuffle(*pair, (lane + size for lane in low))
    return rows


@routine
def transpose(source: Floats, target: Floats) -> None:
    """LANES entries in a row: lane j of entry i becomes lane i of entry j."""
    for part in loop(ENTRY, step=LANES):
        rows = [(source + part)[vector(row * ENTRY)] for row in range(LANES)]
        for index, row in enumerate(_transposed(rows)):
            (target + part)[vector(index * ENTRY)] = row
