"""FFTs of any length along a strip.

The forward transform is Cooley and Tukey's by decimation in frequency, in place, and leaves
frequency k at `places[k]`. The inverse takes it from there, by the same passes backwards. Neither
is scaled. Each kind of pass is a kernel of its own, whose address is in the length's tables, so no
kernel that holds an FFT is compiled anew for another length.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ._butterflies import ENTRY, butterfly, entry, set_entry
from ._jit import LANES, Complex, Floats, Longs, Value, call_at, callee, loop, routine, vector

# A butterfly's work grows as the square of its radix. Beyond this one, Rader's way is faster.
_LARGEST_BUTTERFLY = 19
_MOST_PASSES = 20
# A pass is the addresses of its forward and its inverse kernel, its span, and where the tables of a
# large prime begin.
_PASS = 4
_HEAD = 2 + _PASS * _MOST_PASSES


def _radices(length: int) -> list[int]:
    bits = (length & -length).bit_length() - 1
    rest, odd = length >> bits, []
    for radix in (9, *range(3, rest + 1, 2)):
        while rest % radix == 0:
            rest //= radix
            odd.append(radix)
    small, large = sorted(r for r in odd if r <= 9), [r for r in odd if r > 9]
    if bits == 1:
        return [2 * small[0], *small[1:], *large] if small else [2, *large]
    fours = -bits % 3
    # The last pass needs no roots of unity, which spares the largest butterfly some registers.
    return [*small, *[8] * ((bits - 2 * fours) // 3), *[4] * fours, *large]


def _convolution_length(prime: int) -> int:
    """One less than the prime, unless that has a large factor too and so has to be padded."""
    if max(_radices(prime - 1)) <= _LARGEST_BUTTERFLY:
        return prime - 1
    sides = (odd << bits for odd in (1, 3, 5, 7, 9, 15, 25, 35) for bits in range(2, 30))
    fitting = sorted(side for side in sides if side >= 2 * prime - 3)[:4]
    return min(fitting, key=lambda side: side * len(_radices(side)))


def work_size(length: int) -> int:
    """The floats that `transform` needs beside the strip."""
    primes = (radix for radix in _radices(length) if radix > _LARGEST_BUTTERFLY)
    return ENTRY * max(map(_convolution_length, primes), default=0)


def _complex(numbers: Longs, index: Value) -> Complex:
    parts = Floats(numbers.text)
    return Complex(parts[2 * index], parts[2 * index + 1])


class Axis:
    """A length's tables, as a kernel sees them.

    They are the length, the number of passes, the passes, the place of each frequency counted in
    floats, the roots of unity, and the tables of any large primes.
    """

    def __init__(self, tables: Longs) -> None:
        self.tables = tables
        self.length = tables[0]
        self.places = tables + _HEAD

    def root(self, power: Value, sign: int) -> Complex:
        root = _complex(self.places + self.length, power)
        return root if sign < 0 else root.conjugate()


@routine
def transform(strip: Floats, tables: Longs, work: Floats, *, sign: int) -> None:
    """Forward for a `sign` of -1."""
    passes = tables[1]
    for count in loop(passes):
        own = tables + (2 + _PASS * (count if sign < 0 else passes - 1 - count))
        call_at(own[int(sign > 0)], strip, tables, own[2], tables + own[3], work)


@callee
def _butterflies(
    strip: Floats,
    tables: Longs,
    span: Value,
    _prime: Longs,
    _work: Floats,
    *,
    sign: int,
    radix: int,
    is_last: bool,
) -> None:
    axis, step = Axis(tables), ENTRY if is_last else span * ENTRY
    blocks = axis.length // (radix if is_last else span * radix)
    for block in loop(blocks):
        first = strip + block * step * radix
        butterfly(first, step, radix, sign, ())
        for point in () if is_last else loop(span, 1):
            roots = [axis.root(point * blocks * n, sign) for n in range(1, radix)]
            butterfly(first + point * ENTRY, step, radix, sign, roots)


@callee
def _convolutions(
    strip: Floats, tables: Longs, span: Value, prime: Longs, work: Floats, *, sign: int
) -> None:
    """Rader's way: in the order of a generator's powers, a prime's DFT is a convolution."""
    axis, radix, powers = Axis(tables), prime[0], prime + 2
    spectrum, inner = powers + radix, Axis(prime + prime[1])
    blocks, step = axis.length // (span * radix), span * ENTRY
    for block in loop(blocks):
        for point in loop(span):
            first = strip + (block * step * radix + point * ENTRY)
            for index in loop(radix - 1):
                n = powers[index]
                value = entry(first, n * step)
                turned = value if sign < 0 else value * axis.root(point * blocks * n, sign)
                set_entry(work, index * ENTRY, turned)
            for at in loop(inner.length * ENTRY, (radix - 1) * ENTRY, LANES):
                work[vector(at)] = 0
            transform(work, inner.tables, work, sign=-1)
            zeroth = entry(first, 0)
            set_entry(first, 0, zeroth + entry(work, 0))
            for k in loop(inner.length):
                set_entry(work, k * ENTRY, entry(work, k * ENTRY) * _complex(spectrum, k))
            set_entry(work, 0, entry(work, 0) + zeroth)
            transform(work, inner.tables, work, sign=1)
            for index in loop(radix - 1):
                n, value = powers[radix - 1 - index], entry(work, index * ENTRY)
                if sign < 0:
                    set_entry(first, n * step, value * axis.root(point * blocks * n, sign))
                else:
                    set_entry(first, (radix - n) * step, value)


def _packed(numbers: NDArray[np.complex128]) -> NDArray[np.int64]:
    return numbers.astype(np.complex64).view(np.int64)


def _prime_tables(prime: int) -> NDArray[np.int64]:
    """The prime, where the convolution's tables begin, the powers, the spectrum, those tables."""
    tried = ([pow(base, n, prime) for n in range(prime)] for base in itertools.count(2))
    powers = np.array(next(each for each in tried if len(set(each)) == prime - 1))
    inner = tables_for(length := _convolution_length(prime)).numpy()
    lags, taps = np.arange(2 - prime, prime - 1), np.zeros(length, complex)
    taps[lags] = np.exp(-2j * np.pi * powers[-lags % (prime - 1)] / prime)
    spectrum = np.empty_like(taps)
    spectrum[inner[_HEAD : _HEAD + length] // ENTRY] = np.fft.fft(taps, norm="forward")
    return np.concatenate([[prime, 2 + prime + length], powers, _packed(spectrum), inner])


@functools.lru_cache(maxsize=64)
def tables_for(length: int) -> Tensor:
    """Shared, so not to be written to."""
    radices, steps, span = _radices(length), np.arange(length), length
    head = np.zeros(_HEAD, np.int64)
    head[:2] = length, len(radices)
    places, roots = ENTRY * steps.reshape(radices).T.ravel(), np.exp(-2j * np.pi * steps / length)
    parts = [head, places, _packed(roots)]
    for row, radix in zip(head[2:].reshape(-1, _PASS), radices, strict=False):
        span //= radix
        is_large = radix > _LARGEST_BUTTERFLY
        code = _convolutions if is_large else _butterflies
        kind = {} if is_large else {"radix": radix, "is_last": span == 1}
        addresses = (code.variant({**kind, "sign": sign}).address for sign in (-1, 1))
        row[:] = *addresses, span, sum(map(len, parts))
        parts += [_prime_tables(radix)] if is_large else []
    return torch.from_numpy(np.concatenate(parts))
