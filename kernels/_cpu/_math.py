"""Scalar functions for the Numba kernels, written so that loops over them vectorise.

Calls to libm do not vectorise, and a Python literal would widen float32 arithmetic to float64.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .._reference import HASH_FACTORS
from ._cache import load_quickly

Function = TypeVar("Function", bound=Callable[..., Any])

f32, u32 = np.float32, np.uint32
ZERO, HALF, ONE, TWO = f32(0), f32(0.5), f32(1), f32(2)

# All of fast math but its promise that nothing is NaN: a diverged run has to show.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}


def compiled(function: Function) -> Function:
    """Compile at the first call, cached on disk wherever there is a place to write."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        load_quickly(kernel := numba.njit(cache=True, **options)(function))
    except RuntimeError:
        kernel = numba.njit(**options)(function)
    return cast(Function, kernel)


def inlined(function: Function) -> Function:
    """Compile into each caller.

    Every helper must be. One that is called is optimised twice, alone and in its caller's cached
    code, and the run that compiles would then round differently from those that load the cache.
    """
    options: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy"}
    return cast(Function, numba.njit(forceinline=True, **options)(function))


@inlined
def clamp(value: Any, low: Any, high: Any) -> Any:
    """NaN becomes `low`, so the result is always safe to use as an index."""
    value = value if value > low else low
    return value if value < high else high


@inlined
def address(array: Any) -> Any:
    """Of an array of 32-bit numbers, counted in those."""
    return np.int64(array.ctypes.data) >> 2


@inlined
def tanh(value: Any) -> Any:
    """Lambert's continued fraction for half the argument, doubled."""
    half = clamp(HALF * value, f32(-4.5), f32(4.5))
    t = half * half
    top = half * (f32(135135) + t * (f32(17325) + t * (f32(378) + t)))
    bottom = f32(135135) + t * (f32(62370) + t * (f32(3150) + t * f32(28)))
    return TWO * top * bottom / (top * top + bottom * bottom)


@inlined
def hash32(value: Any) -> Any:
    value = u32(u32(value ^ u32(value >> u32(16))) * u32(HASH_FACTORS[0]))
    value = u32(u32(value ^ u32(value >> u32(15))) * u32(HASH_FACTORS[1]))
    return u32(value ^ u32(value >> u32(16)))


@inlined
def _log(value: Any) -> Any:
    """Split off the power of two nearest `value`, and sum the series of atanh for the rest."""
    bits = f32(value).view(np.int32)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = np.int32(bits - np.int32(exponent << np.int32(23))).view(f32)
    ratio = (mantissa - ONE) / (mantissa + ONE)
    square = ratio * ratio
    series = TWO + square * (f32(2 / 3) + square * (f32(2 / 5) + square * f32(2 / 7)))
    return f32(exponent) * f32(math.log(2)) + ratio * series


@inlined
def complex_normal(index: Any, stream: Any) -> tuple[Any, Any]:
    """A draw from CN(0, 1) by Box-Muller, with 16 bits each for the radius and the angle."""
    bits = hash32(u32(hash32(u32(index)) ^ stream))
    radius = np.sqrt(-_log((f32(np.int32(bits >> u32(16))) + HALF) * f32(1 / 65536)))
    half_angle = (f32(np.int32(bits & u32(0xFFFF))) - f32(32767.5)) * f32(math.pi / 65536)
    t = half_angle * half_angle
    sine = f32(1 / 120) + t * (f32(-1 / 5040) + t * f32(1 / 362880))
    sine = half_angle * (ONE + t * (f32(-1 / 6) + t * sine))
    cosine = f32(-1 / 720) + t * (f32(1 / 40320) + t * f32(-1 / 3628800))
    cosine = ONE + t * (-HALF + t * (f32(1 / 24) + t * cosine))
    return radius * (ONE - TWO * sine * sine), radius * TWO * sine * cosine
