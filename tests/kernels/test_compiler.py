"""The CPU kernels' compiler, its cache and its threads."""

import os
import subprocess
import sys

import numpy as np
import platformdirs
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fastecpr
from fastecpr.kernels._cpu._jit import (
    Floats,
    Value,
    Variable,
    _cache,
    kernel,
    loop,
    select,
    splat,
    vectors,
)
from fastecpr.kernels._cpu._math import tanh


@kernel
def _row_sums(values: Floats, sums: Floats, rows: Value, columns: Value, *, least: float) -> None:
    for row in loop(rows):
        total = Variable(splat(0.0))
        for lanes in vectors((row + 1) * columns, row * columns):
            values[lanes] = tanh(values[lanes])
            total.value += lanes.only(select(values[lanes] > least, values[lanes], 1))
        sums[row] = total.value.sum()


@given(st.integers(0, 3), st.integers(0, 50))
def test_a_kernel_keeps_to_its_bounds_at_any_length(rows, columns):
    values = 3 * torch.randn(200, generator=torch.Generator().manual_seed(columns))
    given, sums = values.double().numpy(), torch.zeros(rows)
    _row_sums(values, sums, rows, columns, least=-0.5)
    used = np.tanh(given[: rows * columns])
    np.testing.assert_allclose(values, [*used, *given[len(used) :]], atol=1e-5)
    expected = np.where(used > -0.5, used, 1).reshape(rows, columns).sum(1)
    np.testing.assert_allclose(sums, expected, atol=1e-4)


@pytest.mark.parametrize(
    "wrong", [torch.ones(4).double(), torch.ones(8)[::2], torch.ones(4, device="meta")]
)
def test_a_tensor_that_it_would_misread_is_refused(wrong):
    with pytest.raises(TypeError, match="contiguous CPU tensor"):
        _row_sums(wrong, torch.zeros(1), 1, 4, least=-0.5)


@pytest.mark.parametrize(
    "damage", [lambda old: old[:-1], lambda old: old[:-1] + b"?", lambda old: b""]
)
def test_a_damaged_file_is_not_loaded(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("FASTECPR_CACHE_DIR", str(tmp_path))
    _cache.store("key", b"code")
    assert (_cache.load("key"), _cache.load("another")) == (b"code", None)
    (file,) = (tmp_path / "fastecpr").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert _cache.load("key") is None


def test_a_file_of_other_source_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("FASTECPR_CACHE_DIR", str(tmp_path))
    _cache.store("key", b"code")
    monkeypatch.setattr(_cache, "_source", lambda: b"a later release")
    assert _cache.load("key") is None


def test_the_cache_is_in_the_users_folder_unless_either_variable_names_one(tmp_path, monkeypatch):
    monkeypatch.delenv("FASTECPR_CACHE_DIR", raising=False)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    assert _cache._folder() == platformdirs.user_cache_path("fastecpr")
    for name in ("NUMBA_CACHE_DIR", "FASTECPR_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
        assert _cache._folder() == tmp_path / name / "fastecpr"


def test_a_folder_that_takes_nothing_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FASTECPR_CACHE_DIR", str(tmp_path / "file"))
    _cache.store("key", b"code")
    assert _cache.load("key") is None


def test_the_command_says_once_that_it_compiles_and_only_with_an_empty_cache(tmp_path, cdp, cdp_y):
    np.save(tmp_path / "codes.npy", cdp.codes)
    np.save(tmp_path / "y.npy", cdp_y)
    command = [sys.executable, "-m", "fastecpr", "reconstruct", "y.npy", "--codes", "codes.npy"]
    command += ["--preset", "fast", "--alpha", "10", "-o"]
    options = {"cwd": tmp_path, "env": os.environ | {"FASTECPR_CACHE_DIR": str(tmp_path)}}
    said = [
        subprocess.run([*command, name], capture_output=True, check=True, **options).stderr
        for name in ("cold.npy", "warm.npy")
    ]
    assert [each.count(b"compiling") for each in said] == [1, 0]
    np.testing.assert_array_equal(np.load(tmp_path / "cold.npy"), np.load(tmp_path / "warm.npy"))


@pytest.mark.parametrize("operator", [fastecpr.CDP.random((64, 64)), fastecpr.OSF((64, 64))])
def test_a_solve_is_the_same_on_any_number_of_threads(truth, operator):
    y = fastecpr.simulate(truth, operator, alpha=6)
    one, three = (
        fastecpr.reconstruct(y, operator, alpha=6, preset="fast", threads=threads).image
        for threads in (1, 3)
    )
    np.testing.assert_array_equal(one, three)
