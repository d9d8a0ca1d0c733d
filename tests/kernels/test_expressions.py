"""Random expressions through the vector compiler, against NumPy."""

import itertools
import operator

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from fastecpr.kernels._cpu import _jit as jit
from fastecpr.kernels._cpu._jit import Floats, Ints, Value

ARITHMETIC = [operator.add, operator.sub, operator.mul]
ORDERS = [operator.lt, operator.le, operator.gt, operator.ge]
# Each takes the module that has sqrt, select, minimum and maximum, and then two operands.
FLOAT_STEPS = [
    *(lambda _, a, b, step=step: step(a, b) for step in ARITHMETIC),
    lambda _, a, b: a / (abs(b) + 1),
    lambda _, a, b: 3 / (1 + a * a) - -b,
    lambda on, a, b: on.sqrt(abs(a) + 1) * b,
    lambda on, a, b: on.minimum(a, b),
    lambda on, a, b: 0.5 - on.maximum(a, b),
    # Continuous where the order changes, so that rounding cannot pick a distant branch.
    *(lambda on, a, b, order=order: on.select(order(a, b), a - b, 2 * (b - a)) for order in ORDERS),
]
INTEGER_STEPS = [
    *(lambda _, a, b, step=step: step(a, b) for step in ARITHMETIC),
    *(
        lambda _, a, b, step=step: step(a, b)
        for step in (operator.and_, operator.or_, operator.xor)
    ),
    lambda _, a, b: (a & 0xFFFF) // ((b & 0xFF) + 1),
    lambda _, a, b: (a & 0xFFFF) % ((b & 0xFF) + 1),
    lambda _, a, b: ((a & 0xFFFFFF) >> 3) - ~b,
    lambda on, a, b: 7 - on.maximum(a, -b),
    *(lambda on, a, b, order=order: on.select(order(a, b), a, 5) for order in ORDERS),
]
_numbers = itertools.count()


class InNumPy:
    sqrt, select, minimum, maximum = map(staticmethod, (np.sqrt, np.where, np.minimum, np.maximum))


def trees(steps):
    """A leaf is the number of an input."""
    return st.recursive(
        st.integers(0, 2),
        lambda below: st.tuples(st.sampled_from(steps), below, below),
        max_leaves=8,
    )


def evaluate(tree, on, inputs):
    if isinstance(tree, int):
        return inputs[tree]
    step, *operands = tree
    return step(on, *(evaluate(operand, on, inputs) for operand in operands))


def on_floats(inputs: Floats, out: Floats, count: Value, *, number: int) -> None:
    write_both_ways(inputs, out, count, number)


def on_integers(inputs: Ints, out: Ints, count: Value, *, number: int) -> None:
    write_both_ways(inputs, out, count, number)


def write_both_ways(inputs, out, count, number):
    """A vector at a time, with a masked rest; and after that a number at a time."""
    for lanes in jit.vectors(count):
        out[lanes] = evaluate(TREES[number], jit, [inputs[lanes + count * n] for n in range(3)])
    for index in jit.loop(count):
        numbers = [inputs[index + count * n].to(inputs.element) for n in range(3)]
        out[index + count + 1] = evaluate(TREES[number], jit, numbers)


TREES = {}


def compiled(function, tree, inputs, monkeypatch):
    """Both results. The entry between them must stay as it was."""
    monkeypatch.setattr(jit._cache, "load", lambda key: None)
    monkeypatch.setattr(jit._cache, "store", lambda key, code: None)
    TREES[number := next(_numbers)] = tree
    count = inputs.shape[1]
    out = torch.from_numpy(np.full(2 * count + 1, 77, inputs.dtype))
    jit.kernel(function)(torch.from_numpy(inputs), out, count, number=number)
    assert out[count] == 77
    return np.stack([out[:count], out[count + 1 :]])


@settings(max_examples=60)
@given(tree=trees(FLOAT_STEPS), count=st.integers(1, 50), seed=st.integers(0, 99))
def test_floats(tree, count, seed):
    inputs = np.random.default_rng(seed).uniform(-2, 2, (3, count)).astype(np.float32)
    expected = evaluate(tree, InNumPy, inputs.astype(float))
    with pytest.MonkeyPatch.context() as patch:
        for found in compiled(on_floats, tree, inputs, patch):
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@settings(max_examples=60)
@given(tree=trees(INTEGER_STEPS), count=st.integers(1, 50), seed=st.integers(0, 99))
def test_integers_exactly(tree, count, seed):
    inputs = np.random.default_rng(seed).integers(-(2**31), 2**31, (3, count), np.int32)
    # Small numbers too, so that equal operands occur.
    inputs[:, ::2] %= 3
    with pytest.MonkeyPatch.context() as patch:
        for found in compiled(on_integers, tree, inputs, patch):
            np.testing.assert_array_equal(found, evaluate(tree, InNumPy, inputs))
