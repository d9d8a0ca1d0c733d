"""Functions of vectors that the CPU has no instruction for."""

from __future__ import annotations

import math

from .._reference import HASH_FACTORS
from ._jit import Complex, Value, clamp, sqrt


def tanh(value: Value) -> Value:
    """Lambert's continued fraction for half the argument, doubled."""
    half = clamp(0.5 * value, -4.5, 4.5)
    t = half * half
    top = half * (135135 + t * (17325 + t * (378 + t)))
    bottom = 135135 + t * (62370 + t * (3150 + t * 28))
    return 2 * top * bottom / (top * top + bottom * bottom)


def hash32(value: Value) -> Value:
    """Of an i32."""
    value = (value ^ (value >> 16)) * HASH_FACTORS[0]
    value = (value ^ (value >> 15)) * HASH_FACTORS[1]
    return value ^ (value >> 16)


def _log(value: Value) -> Value:
    """Split off the power of two nearest `value`, and sum the series of atanh for the rest."""
    bits = value.bits_as("i32")
    power = (bits - 0x3F3504F3) & 0xFF800000
    mantissa = (bits - power).bits_as("float")
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7)))
    return power.to("float") * (math.log(2) / (1 << 23)) + ratio * series


def complex_normal(index: Value, stream: Value) -> Complex:
    """A draw from CN(0, 1) by Box-Muller, with 16 bits each for the radius and the angle."""
    bits = hash32(hash32(index) ^ stream)
    radius = sqrt(-_log(((bits >> 16).to("float") + 0.5) * (1 / 65536)))
    half_angle = ((bits & 0xFFFF).to("float") - 32767.5) * (math.pi / 65536)
    t = half_angle * half_angle
    sine = 1 / 120 + t * (-1 / 5040 + t * (1 / 362880))
    sine = half_angle * (1 + t * (-1 / 6 + t * sine))
    cosine = -1 / 720 + t * (1 / 40320 + t * (-1 / 3628800))
    cosine = 1 + t * (-0.5 + t * (1 / 24 + t * cosine))
    return Complex(1 - 2 * sine * sine, 2 * sine * cosine) * radius
