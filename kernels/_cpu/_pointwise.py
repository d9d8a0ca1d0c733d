"""The CPU kernel of a formula."""

from __future__ import annotations

import math
import operator
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import layout
from .._formulas import Kind, Program
from ._channel import block_count
from ._images import add_up
from ._jit import (
    Complex,
    Complexes,
    Floats,
    Lanes,
    Longs,
    Share,
    Value,
    Variable,
    loop,
    minimum,
    select,
    shared_kernel,
    splat,
    sqrt,
    vectors,
)

# Fewer are not worth handing to another thread.
_PLACES_FOR_A_THREAD = 16384
_FUNCTIONS = {"constant": splat, "sqrt": sqrt, "where": select}


class _Argument:
    """As one plane of the result sees it."""

    def __init__(self, kind: Kind, given: Value, plane: Value, sizes: tuple[Value, Value]) -> None:
        self._kind, (second, area) = kind, sizes
        if not kind.parts:
            self._everywhere = [splat(given.to("i32").bits_as("float"))]
            return
        first = plane // second if kind.varies[0] else 0
        own = first * second + plane % second if kind.varies[1] else first
        self._floats = Floats.at(given) + own * (area if kind.varies[2] else 1) * kind.parts
        is_even = not kind.varies[2]
        self._everywhere = [splat(self._floats[part]) for part in range(kind.parts * is_even)]

    def at(self, lanes: Lanes) -> list[Value]:
        if self._everywhere or self._kind.parts == 1:
            return self._everywhere or [self._floats[lanes]]
        value = Complexes(self._floats.text)[lanes]
        return [value.real, value.imag]


def _values(program: Program, inputs: Sequence[list[Value]]) -> list[Value]:
    def apply(operation: str, *operands: Any) -> Any:
        if operation == "input":
            return inputs[operands[0]][operands[1]]
        function: Any = _FUNCTIONS.get(operation) or getattr(operator, operation)
        return function(*operands)

    return program.values(apply)


@shared_kernel
def _evaluate(
    share: Share,
    table: Longs,
    sums: Floats,
    first: Value,
    second: Value,
    area: Value,
    *,
    program: Program,
) -> None:
    """`table` has each argument's address or bits, and then the arrays' addresses."""
    blocks, count = block_count(area), len(program.kinds)
    addresses = [table[at] for at in range(count + len(program.arrays))]
    for index in loop(*share.bounds(first * second * blocks)):
        plane, start = index // blocks, index % blocks * layout.BLOCK
        arguments = [
            _Argument(kind, given, plane, (second, area))
            for kind, given in zip(program.kinds, addresses, strict=False)
        ]
        totals = [Variable(splat(0.0)) for _ in program.totals]
        for lanes in vectors(minimum(start + layout.BLOCK, area), start):
            values = _values(program, [each.at(lanes) for each in arguments])
            for address, parts in zip(addresses[count:], program.arrays, strict=True):
                place = lanes + plane * area
                if len(parts) == 2:
                    Complexes.at(address)[place] = Complex(*(values[part] for part in parts))
                else:
                    Floats.at(address)[place] = values[parts[0]]
            for total, step in zip(totals, program.totals, strict=True):
                total.value += lanes.only(values[step])
        for column, total in enumerate(totals):
            sums[index * len(totals) + column] = total.value.sum()


def _entry(given: Tensor | float) -> int:
    if not isinstance(given, Tensor):
        return int.from_bytes(struct.pack("<f", given), "little")
    if (
        not given.is_cpu
        or given.is_conj()
        or given.is_neg()
        or given.dtype.to_real() != torch.float32
    ):
        raise TypeError("a kernel needs a plain CPU tensor of single precision here")
    return given.data_ptr()


def evaluate(
    program: Program,
    sizes: tuple[int, ...],
    arguments: Sequence[Tensor | float],
    arrays: Sequence[Tensor],
    sums: Tensor,
) -> None:
    table = torch.from_numpy(np.array([*map(_entry, (*arguments, *arrays))], np.int64))
    parts = sizes[0] * sizes[1] * sizes[2] // _PLACES_FOR_A_THREAD
    _evaluate(parts, table, sums, *sizes, program=program, holding=(arguments, arrays))


def add_blocks(sums: Tensor) -> Tensor:
    *leading, blocks, count = sums.shape
    add_up(sums, totals := sums.new_empty((*leading, count)), math.prod(leading), blocks, count)
    return totals
