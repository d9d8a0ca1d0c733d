"""FFTs along a strip: a sequence whose entries are vectors, so that each lane is a transform.

An entry is a vector of real parts and then one of imaginary parts. The forward transform is
Cooley and Tukey's by decimation in frequency, in place, and leaves frequency k at `places[k]`. The
inverse takes it from there, by the same passes backwards. Neither is scaled.
"""

from __future__ import annotations

import cmath
import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ._jit import LANES, Complex, Floats, Ints, Value, loop, routine, shuffle, vector, when

# Floats in an entry.
ENTRY = 2 * LANES
ODD_RADICES = (3, 5, 7)


def radices_for(length: int) -> list[int] | None:
    """None unless the length is a power of two, from LANES up, times 1, 3, 5 or 7."""
    power = length & -length
    odd = length // power
    if power < LANES or odd not in (1, *ODD_RADICES):
        return None
    bits = power.bit_length() - 1
    fours = -bits % 3
    return [odd] * (odd > 1) + [8] * ((bits - 2 * fours) // 3) + [4] * fours


class Axis:
    """A length's tables, as a kernel sees them.

    They are the length, the number of passes, each pass's radix and span, the place of each
    frequency counted in floats, and the bits of the roots of unity.
    """

    _MOST_PASSES = 15
    _HEAD = 2 + 2 * _MOST_PASSES

    def __init__(self, tables: Ints) -> None:
        self.tables = tables
        self.length = tables[0]
        self.places = tables + self._HEAD

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def tables_for(length: int) -> Tensor:
        """Shared, so not to be written to."""
        radices = radices_for(length)
        assert radices is not None
        spans = length // np.cumprod(radices)
        head = np.zeros(Axis._HEAD)
        head[: 2 + 2 * len(radices)] = length, len(radices), *np.ravel([radices, spans], "F")
        places = ENTRY * np.arange(length).reshape(radices).T.ravel()
        roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
        parts = head.astype(np.int32), places.astype(np.int32), roots.view(np.int32)
        return torch.from_numpy(np.concatenate(parts))

    def root(self, power: Value, sign: int) -> Complex:
        roots = Floats((self.places + self.length).text)
        root = Complex(roots[2 * power], roots[2 * power + 1])
        return root if sign < 0 else root.conjugate()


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


def _even_dft(x: Sequence[Complex], sign: int) -> list[Complex]:
    """Of 1, 2, 4 or 8 points."""
    if len(x) == 1:
        return list(x)
    pairs = []
    halves = zip(_even_dft(x[::2], sign), _even_dft(x[1::2], sign), strict=True)
    for k, (even, odd) in enumerate(halves):
        eighths = 8 * k // len(x)
        if eighths % 2:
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


def _butterfly(first: Floats, step: Value, radix: int, sign: int, roots: Sequence[Complex]) -> None:
    """`roots` turn all points but the first: after a forward DFT, and before an inverse one."""

    def turned(points: list[Complex]) -> list[Complex]:
        return [points[0], *map(operator.mul, points[1:], roots)] if roots else points

    dft = _odd_dft if radix % 2 else _even_dft
    places = [first + step * n for n in range(radix)]
    points = [entry(place, 0) for place in places]
    points = turned(dft(points, sign)) if sign < 0 else dft(turned(points), sign)
    for place, point in zip(places, points, strict=True):
        set_entry(place, 0, point)


@routine
def transform(strip: Floats, tables: Ints, *, sign: int, odd: tuple[int, ...]) -> None:
    """Forward for a `sign` of -1. `odd` are the odd radices that may occur."""
    axis = Axis(tables)
    passes = tables[1]
    for count in loop(passes):
        index = count if sign < 0 else passes - 1 - count
        span = tables[3 + 2 * index]
        for radix in (8, 4, *odd):
            with when(tables[2 + 2 * index].equals(radix)):
                blocks = axis.length // (span * radix)
                for block in loop(blocks):
                    first = strip + block * span * (radix * ENTRY)
                    _butterfly(first, span * ENTRY, radix, sign, ())
                    for point in loop(span, 1):
                        roots = [axis.root(point * blocks * n, sign) for n in range(1, radix)]
                        _butterfly(first + point * ENTRY, span * ENTRY, radix, sign, roots)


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
