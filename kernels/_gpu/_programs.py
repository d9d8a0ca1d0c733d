"""The GPU programs. Complex tensors arrive as interleaved float32 pairs.

Grids have one axis, the only one whose length CUDA does not cap at 65,535. Offsets within a frame
are 32-bit and those of frames are 64-bit. No program uses atomics, so sums are deterministic.
"""

from __future__ import annotations

import triton
import triton.language as tl

from .. import _table, layout

# A program can read a global only if it is a constexpr.
BLOCK = tl.constexpr(layout.BLOCK)
# The overlap programs work on squares of this side, so that a small scan still fills a GPU.
TILE = tl.constexpr(16)
V1, V2, NOISE, STEP, INJECTED = map(
    tl.constexpr, (layout.V1, layout.V2, layout.NOISE, layout.STEP, layout.INJECTED)
)
BETA, MU1, MU2, INJECTION = map(
    tl.constexpr, (layout.BETA, layout.MU1, layout.MU2, layout.INJECTION)
)
KEEP, WEIGHT, TURN = map(tl.constexpr, (layout.KEEP, layout.WEIGHT, layout.TURN))
NEXT_SIGMA_GAIN = tl.constexpr(layout.NEXT_SIGMA_GAIN)
MAX_STEP = tl.constexpr(layout.MAX_STEP)
STRONG_SNR, ADAPTIVE_STEP, MAX_V1 = map(
    tl.constexpr, (layout.STRONG_SNR, layout.ADAPTIVE_STEP, layout.MAX_V1)
)
RETUNED = tl.constexpr(layout.RETUNED)
SCALAR_COUNT = tl.constexpr(layout.SCALAR_COUNT)
FLIP_ROWS = tl.constexpr(layout.FLIP_ROWS)
FLIP_COLUMNS = tl.constexpr(layout.FLIP_COLUMNS)
TRANSPOSE = tl.constexpr(layout.TRANSPOSE)
MIN_INFORMATION, MAX_INFORMATION = map(
    tl.constexpr, (layout.MIN_INFORMATION, layout.MAX_INFORMATION)
)
MIN_VARIANCE = tl.constexpr(layout.MIN_VARIANCE)
TINY = tl.constexpr(layout.TINY)
BOUND = tl.constexpr(layout.BOUND)
FLOOR, SCAN_REACH, STRAY, SCAN_KNEE = map(
    tl.constexpr, (layout.FLOOR, layout.REACH, layout.STRAY, layout.KNEE)
)
MISFIT, SCATTER, SCATTER_WEIGHT = map(
    tl.constexpr, (layout.MISFIT, layout.SCATTER, layout.SCATTER_WEIGHT)
)
STRAY_GRADIENT, STRAY_CURVATURE = map(tl.constexpr, (layout.STRAY_GRADIENT, layout.STRAY_CURVATURE))
SUM_COUNT = tl.constexpr(layout.SUM_COUNT)
SHARES, LEVELS, GAPS = map(tl.constexpr, (_table.SHARES, _table.LEVELS, _table.GAPS))
KNEE = tl.constexpr(_table.KNEE)
REACH = tl.constexpr(_table.REACH)
GAP_STEPS = tl.constexpr(_table.GAP_STEPS)
EDGE = tl.constexpr(_table.EDGE)


@triton.jit
def _place(size: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Which row of `size` elements this program works on, its indices there, and their mask."""
    blocks = (size + BLOCK - 1) // BLOCK
    index = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    return (tl.program_id(0) // blocks).to(tl.int64), index, index < size


@triton.jit
def _own_plane(plane: tl.tensor, second: tl.tensor, varies: tl.tensor) -> tl.tensor:
    """Return a broadcast argument's plane. The low two bits say which leading axes it has."""
    has_first, has_second = varies & 1, varies >> 1 & 1
    stride = has_first * (1 + has_second * (second - 1))
    return plane // second * stride + plane % second * has_second


@triton.jit
def _load_complex(base: tl.tensor, index: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, ...]:
    pairs = 2 * index[:, None] + tl.arange(0, 2)[None, :]
    real, imag = tl.split(tl.load(base + pairs, mask=mask[:, None], other=0.0))
    return real, imag


@triton.jit
def _store_complex(
    base: tl.tensor, index: tl.tensor, mask: tl.tensor, real: tl.tensor, imag: tl.tensor
) -> None:
    pairs = 2 * index[:, None] + tl.arange(0, 2)[None, :]
    tl.store(base + pairs, tl.join(real, imag), mask=mask[:, None])


@triton.jit
def _turned(
    index: tl.tensor, controls: tl.tensor, height: tl.tensor, width: tl.tensor
) -> tl.tensor:
    """Where a pixel of the upright image lies in the turned one."""
    turn = tl.load(controls + TURN).to(tl.int32)
    row = tl.where((turn & FLIP_ROWS) != 0, height - 1 - index // width, index // width)
    column = tl.where((turn & FLIP_COLUMNS) != 0, width - 1 - index % width, index % width)
    transposed = ((turn & TRANSPOSE) != 0) & (height == width)
    return tl.where(transposed, column * width + row, row * width + column)


@triton.jit
def encode(
    image: tl.tensor,
    codes: tl.tensor,
    out: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    field_pixels: tl.tensor,
    field_width: tl.tensor,
    count: tl.constexpr,
    parts: tl.constexpr,
) -> None:
    pixels = height * width
    channel, index, mask = _place(pixels)
    in_field = index // width * field_width + index % width
    planes = image + channel * parts * pixels
    real = tl.load(planes + index, mask=mask, other=0.0)
    imag = tl.full((BLOCK,), 0, tl.float32)
    if parts == 2:
        imag = tl.load(planes + pixels + index, mask=mask, other=0.0)
    for k in range(count):
        code_real, code_imag = _load_complex(codes, k * pixels + index, mask)
        lit_real = code_real * real - code_imag * imag
        lit_imag = code_imag * real + code_real * imag
        _store_complex(
            out, (channel * count + k) * field_pixels + in_field, mask, lit_real, lit_imag
        )


@triton.jit
def decode(
    fields: tl.tensor,
    codes: tl.tensor,
    controls: tl.tensor,
    out: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    field_pixels: tl.tensor,
    field_width: tl.tensor,
    count: tl.constexpr,
    parts: tl.constexpr,
) -> None:
    pixels = height * width
    channel, index, mask = _place(pixels)
    in_field = index // width * field_width + index % width
    total_real = tl.full((BLOCK,), 0, tl.float32)
    total_imag = tl.full((BLOCK,), 0, tl.float32)
    for k in range(count):
        code_real, code_imag = _load_complex(codes, k * pixels + index, mask)
        real, imag = _load_complex(fields, (channel * count + k) * field_pixels + in_field, mask)
        total_real += real * code_real + imag * code_imag
        total_imag += imag * code_real - real * code_imag
    target = out + channel * parts * pixels + _turned(index, controls, height, width)
    tl.store(target, total_real, mask=mask)
    if parts == 2:
        tl.store(target + pixels, total_imag, mask=mask)


@triton.jit
def crop(
    field: tl.tensor,
    controls: tl.tensor,
    out: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    field_pixels: tl.tensor,
    field_width: tl.tensor,
) -> None:
    pixels = height * width
    plane, index, mask = _place(pixels)
    source = plane * field_pixels + index // width * field_width + index % width
    value = tl.load(field + source, mask=mask, other=0.0)
    tl.store(out + plane * pixels + _turned(index, controls, height, width), value, mask=mask)


@triton.jit
def accept(
    denoised: tl.tensor,
    support: tl.tensor,
    controls: tl.tensor,
    image: tl.tensor,
    average: tl.tensor,
    channels: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    nonnegative: tl.constexpr,
) -> None:
    pixels = height * width
    plane, index, mask = _place(pixels)
    source = plane * pixels + _turned(index, controls, height, width)
    value = tl.load(denoised + source, mask=mask, other=0.0)
    inside = tl.load(support + plane // channels * pixels + index, mask=mask, other=0.0)
    if nonnegative:
        # Not tl.maximum, which would turn the NaN of a diverged run into 0.
        value = tl.where(value < 0, 0.0, value)
    value = value * inside
    here = plane * pixels + index
    tl.store(image + here, value, mask=mask)
    so_far = tl.load(average + here, mask=mask, other=0.0)
    tl.store(average + here, so_far + tl.load(controls + WEIGHT) * value, mask=mask)


@triton.jit
def _clamp(value: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """NaN becomes `low`, so the result is always safe to use as an index."""
    value = tl.where(value > low, value, low)
    return tl.where(value < high, value, high)


@triton.jit
def _damp(raw: tl.tensor, old: tl.tensor, mu: tl.tensor) -> tl.tensor:
    root = mu * tl.sqrt(raw) + (1 - mu) * tl.sqrt(old)
    return tl.where(root * root < MIN_VARIANCE, MIN_VARIANCE, root * root)


@triton.jit
def _damped_v1(row: tl.tensor, controls: tl.tensor) -> tl.tensor:
    beta = tl.load(controls + BETA)
    v2 = tl.load(row + V2) * tl.load(row + RETUNED)
    raw = tl.minimum(v2 * beta / (1 - beta), tl.load(row + MAX_V1))
    return _damp(raw, tl.load(row + V1), tl.load(controls + MU1))


@triton.jit
def _reading(y: tl.tensor, modulus: tl.tensor) -> tl.tensor:
    """A lower bound becomes a reading if `modulus` breaks it."""
    return tl.where(-y - BOUND > modulus, -y - BOUND, y)


@triton.jit
def _look_up(
    table: tl.tensor, share: tl.tensor, y: tl.tensor, gap: tl.tensor, mask: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    depth = _clamp(share * SHARES - 0.5, 0.0, SHARES - EDGE)
    row = _clamp(y * LEVELS / (tl.abs(y) + KNEE), 0.0, LEVELS - EDGE)
    column = _clamp((gap + REACH) * GAP_STEPS, 0.0, GAPS - EDGE)
    cell = (depth.to(tl.int32) * LEVELS + row.to(tl.int32)) * GAPS + column.to(tl.int32)
    depth = depth - tl.floor(depth)
    row = row - tl.floor(row)
    column = column - tl.floor(column)
    correction = tl.full((BLOCK,), 0, tl.float32)
    excess = tl.full((BLOCK,), 0, tl.float32)
    for i in tl.static_range(2):
        for j in tl.static_range(2):
            for k in tl.static_range(2):
                weight = tl.abs(1 - i - depth) * tl.abs(1 - j - row) * tl.abs(1 - k - column)
                first, second = _load_complex(table, cell + (i * LEVELS + j) * GAPS + k, mask)
                correction += weight * first
                excess += weight * second
    return correction, excess


@triton.jit
def _extrinsic(
    z: tl.tensor,
    z1: tl.tensor,
    z2: tl.tensor,
    here: tl.tensor,
    mask: tl.tensor,
    reading: tl.tensor,
    noise: tl.tensor,
    controls: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """This iteration's z1, damped."""
    beta = tl.load(controls + BETA)
    mu = tl.load(controls + MU1)
    strong_snr = tl.load(controls + STRONG_SNR)
    strength = tl.where(reading >= 0, reading, 0.0)
    strength = strength / (strength + strong_snr * tl.sqrt(noise) + TINY)
    beta = beta + tl.where(
        strength * strong_snr > 0, strength * (1 / tl.load(controls + MAX_STEP) - beta), 0.0
    )
    z_real, z_imag = _load_complex(z, here, mask)
    z2_real, z2_imag = _load_complex(z2, here, mask)
    real, imag = _load_complex(z1, here, mask)
    real = mu / (1 - beta) * (z_real - beta * z2_real) + (1 - mu) * real
    imag = mu / (1 - beta) * (z_imag - beta * z2_imag) + (1 - mu) * imag
    return real, imag


@triton.jit
def share_out(
    z: tl.tensor,
    z1: tl.tensor,
    z2: tl.tensor,
    scalars: tl.tensor,
    controls: tl.tensor,
    readings: tl.tensor,
    stray: tl.tensor,
    y: tl.tensor,
    size: tl.tensor,
) -> None:
    _, index, mask = _place(size)
    before = tl.load(y + index, mask=mask, other=-1.0)
    seen = tl.load(readings + index, mask=mask, other=-1.0)
    real, imag = _extrinsic(z, z1, z2, index, mask, before, tl.load(scalars + NOISE), controls)
    power = real * real + imag * imag
    share = tl.sqrt(power / (power + tl.load(stray + index, mask=mask, other=0.0) + TINY))
    # All of a block's loads must be done before any thread overwrites them.
    tl.debug_barrier()
    tl.store(y + index, seen * share, mask=(seen >= 0) & (before >= 0))


@triton.jit
def measure(
    z: tl.tensor,
    y: tl.tensor,
    z2: tl.tensor,
    tables: tl.tensor,
    scalars: tl.tensor,
    controls: tl.tensor,
    z1: tl.tensor,
    correction: tl.tensor,
    partials: tl.tensor,
    size: tl.tensor,
    laplace: tl.constexpr,
) -> None:
    frame, index, mask = _place(size)
    here = frame * size + index
    reading = tl.load(y + here, mask=mask, other=-1.0)
    noise = tl.load(scalars + frame * SCALAR_COUNT + NOISE)
    real, imag = _extrinsic(z, z1, z2, here, mask, reading, noise, controls)
    _store_complex(z1, here, mask, real, imag)

    v1 = _damped_v1(scalars + frame * SCALAR_COUNT, controls)
    total = v1 + 2 * noise
    share = v1 / total
    spread = tl.sqrt(total)
    modulus = tl.sqrt(real * real + imag * imag + TINY)
    reading = _reading(reading, modulus)
    measured = reading >= 0
    if laplace:
        shift = share * (reading - modulus)
        information = share * (1 - reading / (2 * modulus))
        counted = mask & (modulus > reading / 2)
    else:
        gap = (modulus - reading) / spread
        table = tables + frame * (2 * SHARES * LEVELS * GAPS)
        extra, excess = _look_up(table, tl.sqrt(share), reading / spread, gap, measured)
        shift = share * spread * (extra - gap)
        information = share * (0.5 + excess)
        counted = mask
    gain = tl.where(measured, shift / modulus, 0.0)
    _store_complex(correction, here, mask, gain * real, gain * imag)
    sums = partials + 3 * tl.program_id(0)
    tl.store(sums, tl.sum(tl.where(counted & measured, information, 0.0), axis=0))
    tl.store(sums + 1, tl.sum(counted.to(tl.float32), axis=0))
    tl.store(sums + 2, tl.sum(tl.where(measured, shift * shift, 0.0), axis=0))


@triton.jit
def update_variances(
    partials: tl.tensor,
    controls: tl.tensor,
    scalars: tl.tensor,
    sigma: tl.tensor,
    random: tl.tensor,
    blocks: tl.constexpr,
) -> None:
    frame = tl.program_id(0).to(tl.int64)
    totals = tl.full((BLOCK,), 0, tl.float32)
    counts = tl.full((BLOCK,), 0, tl.float32)
    energies = tl.full((BLOCK,), 0, tl.float32)
    for first in range(0, blocks, BLOCK):
        index = first + tl.arange(0, BLOCK)
        sums = partials + 3 * (frame * blocks + index)
        totals += tl.load(sums, mask=index < blocks, other=0.0)
        counts += tl.load(sums + 1, mask=index < blocks, other=0.0)
        energies += tl.load(sums + 2, mask=index < blocks, other=0.0)
    row = scalars + frame * SCALAR_COUNT
    v1 = _damped_v1(row, controls)
    shown = tl.load(controls + ADAPTIVE_STEP) * tl.sum(energies, axis=0) / v1
    mean = tl.maximum(tl.sum(totals, axis=0), shown) / tl.maximum(tl.sum(counts, axis=0), 1.0)
    least = v1 / (v1 + 2 * tl.load(row + NOISE)) / tl.load(controls + MAX_STEP)
    information = _clamp(tl.maximum(mean, least), MIN_INFORMATION, MAX_INFORMATION)
    raw = v1 * (1 - information) / information
    v2 = _damp(raw, tl.load(row + V2), tl.load(controls + MU2))
    counter = tl.load(random + 2 * frame + 1)
    # Every thread reads these scalars and one writes them, so all must have read them first.
    tl.debug_barrier()
    tl.store(row + V1, v1)
    tl.store(row + V2, v2)
    tl.store(row + STEP, 1 / information)
    tl.store(row + INJECTED, tl.load(controls + INJECTION) * tl.sqrt(tl.maximum(v2 - raw, 0.0)))
    tl.store(sigma + frame, tl.load(controls + NEXT_SIGMA_GAIN) * tl.sqrt(v2))
    tl.store(random + 2 * frame + 1, counter + 1)


@triton.jit
def _complex_normal(random: tl.tensor, index: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Draws from CN(0, 1) by Philox and Box-Muller. tl.sin and tl.cos would bring in float64."""
    zero = tl.full((BLOCK,), 0, tl.int32)
    first, second, _, _ = tl.philox(tl.load(random), index, zero + tl.load(random + 1), zero, zero)
    radius = tl.sqrt(tl.abs(tl.log(tl.maximum(tl.uint_to_uniform_float(first), 1e-9))))
    half_angle = (tl.uint_to_uniform_float(second) - 0.5) * 3.141592653589793
    t = half_angle * half_angle
    sine = half_angle * (1 - t / 6 * (1 - t / 20 * (1 - t / 42 * (1 - t / 72))))
    cosine = 1 - t / 2 * (1 - t / 12 * (1 - t / 30 * (1 - t / 56 * (1 - t / 90))))
    return radius * (1 - 2 * sine * sine), radius * 2 * sine * cosine


@triton.jit
def perturb(
    z1: tl.tensor,
    correction: tl.tensor,
    scalars: tl.tensor,
    controls: tl.tensor,
    random: tl.tensor,
    z2: tl.tensor,
    size: tl.tensor,
) -> None:
    frame, index, mask = _place(size)
    here = frame * size + index
    keep = tl.full((BLOCK,), 0, tl.float32) + tl.load(controls + KEEP)
    step = tl.load(scalars + frame * SCALAR_COUNT + STEP)
    real, imag = _load_complex(z1, here, mask)
    correction_real, correction_imag = _load_complex(correction, here, mask)
    old_real, old_imag = _load_complex(z2, here, mask & (keep != 0))

    noise_real, noise_imag = _complex_normal(random + 2 * frame, index)
    injected = tl.load(scalars + frame * SCALAR_COUNT + INJECTED)
    real = keep * old_real + (1 - keep) * (real + step * correction_real) + injected * noise_real
    imag = keep * old_imag + (1 - keep) * (imag + step * correction_imag) + injected * noise_imag
    _store_complex(z2, here, mask, real, imag)


@triton.jit
def project_modulus(z: tl.tensor, y: tl.tensor, starts: tl.tensor, size: tl.tensor) -> None:
    row, index, mask = _place(size)
    reading = tl.load(y + row // starts * size + index, mask=mask, other=-1.0)
    real, imag = _load_complex(z, row * size + index, mask)
    modulus = tl.sqrt(real * real + imag * imag + TINY)
    reading = _reading(reading, modulus)
    gain = tl.where(reading >= 0, reading / modulus, 1.0)
    _store_complex(z, row * size + index, mask, gain * real, gain * imag)


@triton.jit
def project_support(
    projected: tl.tensor,
    support: tl.tensor,
    controls: tl.tensor,
    field: tl.tensor,
    average: tl.tensor,
    size: tl.tensor,
    nonnegative: tl.constexpr,
) -> None:
    row, index, mask = _place(size)
    here = row * size + index
    value = tl.load(projected + here, mask=mask, other=0.0)
    feasible = tl.load(support + here, mask=mask, other=0) != 0
    if nonnegative:
        feasible = feasible & (value > 0)
    fed_back = tl.load(field + here, mask=mask, other=0.0) - tl.load(controls + BETA) * value
    tl.store(field + here, tl.where(feasible, value, fed_back), mask=mask)
    weight = tl.full((BLOCK,), 0, tl.float32) + tl.load(controls + WEIGHT)
    adds = mask & feasible & (weight != 0)
    tl.store(average + here, tl.load(average + here, mask=adds, other=0.0) + weight * value, adds)


@triton.jit
def _ground(
    ground: tl.tensor, frame: tl.tensor, here: tl.tensor, mask: tl.tensor, is_even: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    if is_even:
        here = here * 0 + frame
    real, imag = _load_complex(ground, here, mask)
    return real, imag


@triton.jit
def lift(
    image: tl.tensor,
    ground: tl.tensor,
    field: tl.tensor,
    excess: tl.tensor,
    area: tl.tensor,
    is_even: tl.constexpr,
) -> None:
    frame, index, mask = _place(area)
    here = frame * area + index
    real = tl.load(image + 2 * frame * area + index, mask=mask, other=0.0)
    imag = tl.load(image + (2 * frame + 1) * area + index, mask=mask, other=0.0)
    ground_real, ground_imag = _ground(ground, frame, here, mask, is_even)
    _store_complex(field, here, mask, real, imag)
    _store_complex(excess, here, mask, real - ground_real, imag - ground_imag)


@triton.jit
def add_ground(
    fields: tl.tensor, ground: tl.tensor, copy: tl.tensor, size: tl.tensor, is_even: tl.constexpr
) -> None:
    frame, index, mask = _place(size)
    here = frame * size + index
    real, imag = _load_complex(fields, here, mask)
    ground_real, ground_imag = _ground(ground, frame, here, mask, is_even)
    _store_complex(fields, here, mask, real + ground_real, imag + ground_imag)
    _store_complex(copy, here, mask, real + ground_real, imag + ground_imag)


@triton.jit
def gather(
    fields: tl.tensor, field: tl.tensor, image: tl.tensor, area: tl.tensor, planes: tl.constexpr
) -> None:
    frame, index, mask = _place(area)
    total_real, total_imag = _load_complex(field, frame * area + index, mask)
    for plane in range(planes):
        real, imag = _load_complex(fields, (frame * planes + plane) * area + index, mask)
        total_real += real
        total_imag += imag
    tl.store(image + 2 * frame * area + index, total_real, mask=mask)
    tl.store(image + (2 * frame + 1) * area + index, total_imag, mask=mask)


@triton.jit
def limit(image: tl.tensor, ceilings: tl.tensor, area: tl.tensor) -> None:
    frame, index, mask = _place(area)
    here = image + 2 * frame * area + index
    real, imag = tl.load(here, mask=mask, other=0.0), tl.load(here + area, mask=mask, other=0.0)
    excess = tl.sqrt(real * real + imag * imag) / tl.load(ceilings + frame)
    excess = tl.where(excess < 1, 1.0, excess)
    tl.store(here, real / excess, mask=mask)
    tl.store(here + area, imag / excess, mask=mask)


# These change within one scan's solve, which Triton should not answer by compiling anew.
_OF_A_SCAN = ["corners", "frames", "count", "modes", "image_height", "image_width"]


@triton.jit
def _in_image(
    corners: tl.tensor, frame: tl.tensor, index: tl.tensor, width: tl.tensor, image_width: tl.tensor
) -> tl.tensor:
    """Where the pixels of a frame's window lie in the image."""
    row = tl.load(corners + 2 * frame) + index // width
    return row * image_width + tl.load(corners + 2 * frame + 1) + index % width


@triton.jit(do_not_specialize=_OF_A_SCAN)
def illuminate(
    image: tl.tensor,
    corners: tl.tensor,
    probes: tl.tensor,
    out: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    image_width: tl.tensor,
    modes: tl.tensor,
) -> None:
    pixels = height * width
    frame, index, mask = _place(pixels)
    real, imag = _load_complex(image, _in_image(corners, frame, index, width, image_width), mask)
    for mode in range(modes):
        probe_real, probe_imag = _load_complex(probes, mode * pixels + index, mask)
        lit_real = probe_real * real - probe_imag * imag
        lit_imag = probe_imag * real + probe_real * imag
        _store_complex(out, (frame * modes + mode) * pixels + index, mask, lit_real, lit_imag)


@triton.jit(do_not_specialize=_OF_A_SCAN)
def correct(
    z: tl.tensor,
    y: tl.tensor,
    frames: tl.tensor,
    background: tl.tensor,
    levels: tl.tensor,
    sums: tl.tensor,
    size: tl.tensor,
    modes: tl.tensor,
) -> None:
    place, index, mask = _place(size)
    frame = tl.load(frames + place).to(tl.int64)
    intensity = tl.load(background + index, mask=mask, other=0.0) + tl.load(levels + STRAY) + TINY
    for mode in range(modes):
        real, imag = _load_complex(z, (place * modes + mode) * size + index, mask)
        intensity += real * real + imag * imag
    amplitude = tl.sqrt(intensity)
    reading = _reading(tl.load(y + frame * size + index, mask=mask, other=-1.0), amplitude)
    counted = tl.where(reading >= 0, 1.0, 0.0)
    error = counted * (reading - amplitude)
    excess = error * (reading + amplitude)
    beyond = tl.maximum(error - tl.load(levels + SCAN_REACH), 0.0)
    spread = 2 * intensity + tl.load(levels + FLOOR) + amplitude * beyond
    gain = excess / spread
    share = counted * intensity / (intensity + tl.load(levels + SCAN_KNEE))
    # All of a block's loads must be done before any thread overwrites them.
    tl.debug_barrier()
    for mode in range(modes):
        real, imag = _load_complex(z, (place * modes + mode) * size + index, mask)
        _store_complex(z, (place * modes + mode) * size + index, mask, gain * real, gain * imag)
    blocks = (size + BLOCK - 1) // BLOCK
    out = sums + (frame * blocks + tl.program_id(0) % blocks) * SUM_COUNT
    tl.store(out + MISFIT, tl.sum(error * error))
    tl.store(out + SCATTER, tl.sum(share * excess * excess))
    tl.store(out + SCATTER_WEIGHT, tl.sum(share * intensity))
    tl.store(out + STRAY_GRADIENT, tl.sum(gain))
    tl.store(out + STRAY_CURVATURE, tl.sum(counted / spread))


@triton.jit(do_not_specialize=_OF_A_SCAN)
def overlap_image(
    fields: tl.tensor,
    corners: tl.tensor,
    probes: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    image_height: tl.tensor,
    image_width: tl.tensor,
    modes: tl.tensor,
) -> None:
    """A program owns one tile of the image, and adds the frames that reach it in their order."""
    across, lane = (image_width + TILE - 1) // TILE, tl.arange(0, TILE * TILE)
    top, left = tl.program_id(0) // across * TILE, tl.program_id(0) % across * TILE
    rows, columns = top + lane // TILE, left + lane % TILE
    pixels, place = height * width, rows * image_width + columns
    is_in_image = (rows < image_height) & (columns < image_width)
    total_real, total_imag = _load_complex(total, place, is_in_image)
    frame = tl.full((), 0, tl.int64)
    while frame < count:
        down, right = tl.load(corners + 2 * frame) - top, tl.load(corners + 2 * frame + 1) - left
        if (down < TILE) & (down + height > 0) & (right < TILE) & (right + width > 0):
            row, column = lane // TILE - down, lane % TILE - right
            mask = (row >= 0) & (row < height) & (column >= 0) & (column < width)
            index = row * width + column
            for mode in range(modes):
                probe_real, probe_imag = _load_complex(probes, mode * pixels + index, mask)
                real, imag = _load_complex(fields, (frame * modes + mode) * pixels + index, mask)
                total_real += probe_real * real + probe_imag * imag
                total_imag += probe_real * imag - probe_imag * real
        frame += 1
    _store_complex(total, place, is_in_image, total_real, total_imag)


@triton.jit(do_not_specialize=_OF_A_SCAN)
def overlap_probe(
    fields: tl.tensor,
    corners: tl.tensor,
    image: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    image_width: tl.tensor,
    modes: tl.tensor,
) -> None:
    """A program owns TILE pixels of one mode, and sums them over TILE frames at a time."""
    pixels, lane = height * width, tl.arange(0, TILE * TILE)
    strips = (pixels + TILE - 1) // TILE
    mode, first = tl.program_id(0) // strips, tl.program_id(0) % strips * TILE
    index = first + lane % TILE
    sum_real = tl.full((TILE * TILE,), 0, tl.float32)
    sum_imag = tl.full((TILE * TILE,), 0, tl.float32)
    done = tl.full((), 0, tl.int64)
    while done < count:
        mask = (done + lane // TILE < count) & (index < pixels)
        frame = tl.minimum(done + lane // TILE, count - 1)
        place = _in_image(corners, frame, index, width, image_width)
        image_real, image_imag = _load_complex(image, place, mask)
        real, imag = _load_complex(fields, (frame * modes + mode) * pixels + index, mask)
        sum_real += image_real * real + image_imag * imag
        sum_imag += image_real * imag - image_imag * real
        done += TILE
    own = first + tl.arange(0, TILE)
    total_real, total_imag = _load_complex(total, mode * pixels + own, own < pixels)
    total_real += tl.sum(tl.reshape(sum_real, (TILE, TILE)), axis=0)
    total_imag += tl.sum(tl.reshape(sum_imag, (TILE, TILE)), axis=0)
    _store_complex(total, mode * pixels + own, own < pixels, total_real, total_imag)
