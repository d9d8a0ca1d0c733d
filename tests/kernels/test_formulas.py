"""Formulas, against NumPy in float64."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kernel_checks import every_operation

from fastecpr.kernels import _reference
from fastecpr.kernels._cpu import _steps
from fastecpr.kernels._formulas import formula, product


@pytest.mark.parametrize("kernels", [_reference, _steps])
@given(planes=st.integers(2, 4), rows=st.integers(2, 90), columns=st.integers(1, 90))
def test_every_operation(kernels, planes, rows, columns):
    rng = np.random.default_rng(rows)
    field = rng.normal(size=(2, planes, rows, columns, 2)) @ [1, 1j]
    weight, each = rng.integers(-8, 8, (rows, columns)) / 4, rng.normal(size=(2, 1, 1, 1)) + 1j
    clipped = np.where(weight > 0.1, (abs(field) ** 2 + 1) ** 0.5, -weight).clip(-0.2, 1.5)
    expected = (
        field * (each.conj() - 1j) / (2 + weight**2),
        (field * each.conj()).real.sum((2, 3)),
        0.7 / (3 - clipped),
        clipped.sum((2, 3)),
    )
    field, each = (torch.tensor(x, dtype=torch.complex64) for x in (field, each))
    with kernels.on_threads(2)():
        found = every_operation(kernels, field, torch.tensor(weight).float(), each, 0.7)
    for actual, exact in zip(found, expected, strict=True):
        np.testing.assert_allclose(actual, exact, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("kernels", [_reference, _steps])
def test_it_may_write_to_an_argument_and_keeps_nan(kernels):
    values = torch.tensor([[2 + 1j, torch.nan]])
    product(kernels, values, torch.tensor(1j), out=[values])
    assert values[0, 0] == -1 + 2j
    assert formula(lambda x: x.real.at_least(0).at_most(1))(kernels, values)[0, 1].isnan()


def test_what_a_kernel_would_misread_is_refused():
    field = torch.ones(4, 6, dtype=torch.complex64)
    for other in (torch.ones(4, 1), torch.ones(4, 6).double(), field.conj()):
        with pytest.raises(TypeError):
            product(_steps, field, other)
    with pytest.raises(TypeError, match="to write to"):
        product(_steps, field, 2.0, out=[field[:2]])
    with pytest.raises(TypeError, match="use `where`"):
        formula(lambda x: x if x.real > 0 else x.conj())(_steps, field)
