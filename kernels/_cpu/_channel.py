"""The CPU kernels that work on readings: the channel's step, projections and misfits."""

from __future__ import annotations

import math
from collections.abc import Callable

from .. import layout
from .._table import EDGE, GAP_STEPS, GAPS, KNEE, LEVELS, REACH, SHARES
from ._jit import (
    Complex,
    Complexes,
    Floats,
    Ints,
    Share,
    Value,
    Variable,
    clamp,
    inverse_sqrt,
    kernel,
    local,
    loop,
    maximum,
    minimum,
    select,
    shared_kernel,
    splat,
    sqrt,
    vectors,
    when,
)
from ._math import complex_normal, hash32

# Floats in the table for one share.
_PLANE = LEVELS * GAPS * 2
_PARTIALS = 3
_SUMMED = 1 << 13


def block_count(count: Value) -> Value:
    return (count + (layout.BLOCK - 1)) // layout.BLOCK


def _damp(raw: Value, old: Value, mu: Value) -> Value:
    root = mu * sqrt(raw) + (1 - mu) * sqrt(old)
    return maximum(root * root, layout.MIN_VARIANCE)


def _damped_v1(scalars: Floats, controls: Floats) -> Value:
    beta = controls[layout.BETA]
    raw = minimum(
        scalars[layout.V2] * scalars[layout.RETUNED] * beta / (1 - beta), scalars[layout.MAX_V1]
    )
    return _damp(raw, scalars[layout.V1], controls[layout.MU1])


def reading(y: Value, modulus: Value) -> Value:
    """A lower bound becomes a reading if the modulus breaks it."""
    bound = -layout.BOUND - y
    return select(bound > modulus, bound, y)


def _moduli(z: Complex) -> tuple[Value, Value]:
    """|z| and its inverse."""
    square = z.power() + layout.TINY
    inverse = inverse_sqrt(square)
    return square * inverse, inverse


def _table_for(tables: Floats, share: Value) -> Floats:
    position = clamp(sqrt(share) * SHARES - 0.5, 0, SHARES - EDGE)
    index = position.to("i64")
    fraction = position - index.to("float")
    lower = tables + index * _PLANE
    table = local(_PLANE)
    for lanes in vectors(_PLANE):
        table[lanes] = lower[lanes] + fraction * (lower[lanes + _PLANE] - lower[lanes])
    return table


def _look_up(table: Floats, y: Value, gap: Value, spread: Value) -> list[Value]:
    """G and H, by bilinear interpolation."""
    level = clamp(LEVELS * y / (abs(y) + KNEE * spread), 0, LEVELS - EDGE)
    place = clamp((gap + REACH) * GAP_STEPS, 0, GAPS - EDGE)
    row, column = level.to("i32"), place.to("i32")
    up, right = level - row.to("float"), place - column.to("float")
    lines = []
    for g, h, next_g, next_h in table.fours(2 * (row * GAPS + column), (0, 2 * GAPS)):
        lines.append((g + (next_g - g) * right, h + (next_h - h) * right))
    return [below + (above - below) * up for below, above in zip(*lines, strict=True)]


def _extrinsic(row: Floats, controls: Floats) -> Callable[..., Complex]:
    """A function from z, z1, z2 and y to the damped z1, for the frame with these scalars."""
    beta, mu, strong_snr = (
        controls[place] for place in (layout.BETA, layout.MU1, layout.STRONG_SNR)
    )
    rise = select(strong_snr > 0, 1 / controls[layout.MAX_STEP] - beta, 0)
    knee = select(strong_snr > 0, strong_snr * sqrt(row[layout.NOISE]) + layout.TINY, 1)

    def damped(z: Complex, z1: Complex, z2: Complex, y: Value) -> Complex:
        strength = maximum(y, 0)
        gain = mu * (strength + knee) / ((1 - beta) * (strength + knee) - rise * strength)
        return (z - z2) * gain + z2 * mu + z1 * (1 - mu)

    return damped


@shared_kernel
def share_out(
    own: Share,
    z: Complexes,
    z1: Complexes,
    z2: Complexes,
    scalars: Floats,
    controls: Floats,
    readings: Floats,
    stray: Floats,
    y: Floats,
    count: Value,
) -> None:
    extrinsic = _extrinsic(scalars, controls)
    stop, start = own.bounds(block_count(count))
    for lanes in vectors(minimum(stop * layout.BLOCK, count), start * layout.BLOCK):
        before, seen = y[lanes], readings[lanes]
        power = extrinsic(z[lanes], z1[lanes], z2[lanes], before).power()
        share = sqrt(power / (power + stray[lanes] + layout.TINY))
        y[lanes] = select((seen >= 0) & (before >= 0), seen * share, before)


@shared_kernel
def measure(
    own: Share,
    z: Complexes,
    y: Floats,
    z2: Complexes,
    tables: Floats,
    scalars: Floats,
    controls: Floats,
    z1: Complexes,
    correction: Complexes,
    partials: Floats,
    frames: Value,
    count: Value,
    *,
    laplace: bool,
) -> None:
    blocks = block_count(count)
    for frame in loop(frames):
        row = scalars + frame * layout.SCALAR_COUNT
        v1 = _damped_v1(row, controls)
        total = v1 + 2 * row[layout.NOISE]
        share = v1 / total
        spread = sqrt(total)
        per_spread = 1 / spread
        extrinsic = _extrinsic(row, controls)
        if not laplace:
            table = _table_for(tables + frame * (SHARES * _PLANE), share)
        for block in loop(*own.bounds(blocks)):
            information, terms, energy = sums = [Variable(splat(0.0)) for _ in range(_PARTIALS)]
            first = frame * count + block * layout.BLOCK
            for lanes in vectors(minimum(first + layout.BLOCK, (frame + 1) * count), first):
                given = y[lanes]
                mean = extrinsic(z[lanes], z1[lanes], z2[lanes], given)
                z1[lanes] = mean
                modulus, inverse = _moduli(mean)
                seen = reading(given, modulus)
                if laplace:
                    ratio = seen * inverse
                    counted = select(ratio < 2, 1.0, 0.0)
                    shift, shown = ratio - 1, counted * (1 - 0.5 * ratio)
                else:
                    gap = (modulus - seen) * per_spread
                    g, h = _look_up(table, seen, gap, spread)
                    counted = splat(1.0)
                    shift, shown = spread * (g - gap) * inverse, 0.5 + h
                pull = mean * select(seen >= 0, share * shift, 0)
                correction[lanes] = pull
                information.value += lanes.only(select(seen >= 0, share * shown, 0))
                terms.value += lanes.only(counted)
                energy.value += lanes.only(pull.power())
            for column, each in enumerate(sums):
                partials[(frame * blocks + block) * _PARTIALS + column] = each.value.sum()


@kernel
def update_variances(
    partials: Floats,
    controls: Floats,
    scalars: Floats,
    sigma: Floats,
    random: Ints,
    frames: Value,
    blocks: Value,
) -> None:
    for frame in loop(frames):
        sums = [Variable(0.0) for _ in range(_PARTIALS)]
        for block in loop((frame + 1) * blocks, frame * blocks):
            for column, each in enumerate(sums):
                each.value += partials[block * _PARTIALS + column]
        total, count, energy = (each.value for each in sums)
        row = scalars + frame * layout.SCALAR_COUNT
        v1 = _damped_v1(row, controls)
        least = v1 / (v1 + 2 * row[layout.NOISE]) / controls[layout.MAX_STEP]
        mean = maximum(total, controls[layout.ADAPTIVE_STEP] * energy / v1) / maximum(count, 1)
        information = clamp(maximum(mean, least), layout.MIN_INFORMATION, layout.MAX_INFORMATION)
        raw = v1 * (1 - information) / information
        v2 = _damp(raw, row[layout.V2], controls[layout.MU2])
        row[layout.V1], row[layout.V2], row[layout.STEP] = v1, v2, 1 / information
        row[layout.INJECTED] = controls[layout.INJECTION] * sqrt(maximum(v2 - raw, 0))
        sigma[frame] = controls[layout.NEXT_SIGMA_GAIN] * sqrt(v2)
        random[2 * frame + 1] += 1


@shared_kernel
def perturb(
    own: Share,
    z1: Complexes,
    correction: Complexes,
    scalars: Floats,
    controls: Floats,
    random: Ints,
    z2: Complexes,
    frames: Value,
    count: Value,
) -> None:
    keep = controls[layout.KEEP]
    stop, start = own.bounds(block_count(count))
    for frame in loop(frames):
        row = scalars + frame * layout.SCALAR_COUNT
        step, injected = row[layout.STEP], row[layout.INJECTED]
        key, counter = (random[2 * frame + column].to("i32") for column in range(2))
        stream = hash32(hash32(key) + counter)
        for lanes in vectors(minimum(stop * layout.BLOCK, count), start * layout.BLOCK):
            place = lanes + frame * count
            damped = z2[place] * keep + (z1[place] + correction[place] * step) * (1 - keep)
            z2[place] = damped
            with when(injected > 0):
                z2[place] = damped + complex_normal(lanes.indices(), stream) * injected


def modulus_gain(z: Complex, y: Value) -> Value:
    """What gives z the modulus y."""
    gain = select(y >= 0, y, -layout.BOUND - y) * _moduli(z)[1]
    # A bound only ever raises the modulus, and a gap is a bound below 0.
    return select((y >= 0) | (gain > 1), gain, 1)


@kernel
def project_modulus(z: Complexes, y: Floats, frames: Value, starts: Value, count: Value) -> None:
    for index in loop(frames * starts):
        spectrum = z + index * count
        readings = y + index // starts * count
        for lanes in vectors(count):
            value = spectrum[lanes]
            spectrum[lanes] = value * modulus_gain(value, readings[lanes])


@kernel
def count_draw(random: Ints, frames: Value) -> None:
    for frame in loop(frames):
        random[2 * frame + 1] += 1


@kernel
def misfit(z: Complexes, y: Floats, out: Floats, frames: Value, count: Value) -> None:
    for frame in loop(frames):
        squares, terms = Variable(0.0), Variable(0.0)
        most = Variable(splat(-math.inf))
        stop = (frame + 1) * count
        # Float32 sums lose less in blocks.
        for first in loop(stop, frame * count, _SUMMED):
            part, counted = Variable(splat(0.0)), Variable(splat(0.0))
            for lanes in vectors(minimum(first + _SUMMED, stop), first):
                error = y[lanes] - _moduli(z[lanes])[0]
                measured = lanes.only(select(y[lanes] >= 0, 1.0, 0.0))
                part.value += measured * error * error
                counted.value += measured
                most.value = maximum(lanes.only(error, -math.inf), most.value)
            squares.value += part.value.sum()
            terms.value += counted.value.sum()
        out[frame] = sqrt(squares.value / terms.value)
        out[frames + frame] = most.value.max()
