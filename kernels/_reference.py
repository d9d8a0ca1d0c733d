"""The kernel set in plain PyTorch: the definition that the compiled sets are tested against."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from . import _table, layout
from ._formulas import Program
from ._interface import State, as_planes

# A 32-bit integer hash (the "lowbias32" constants of Wellons' hash prospector). The CPU kernels
# use the same one, so the two CPU kernel sets draw the same noise.
HASH_FACTORS = (0x7FEB352D, 0x846CA68B)
_LOW_32 = 0xFFFFFFFF


def on_threads(count: int) -> Callable[[], AbstractContextManager[None]]:
    return nullcontext


def _root(squares: Tensor) -> Tensor:
    """Return the square root, with a gradient of 0 at 0 in place of one that is not a number."""
    if not squares.requires_grad:
        return squares.sqrt()
    return torch.where(squares == 0, 0, torch.where(squares == 0, 1, squares).sqrt())


def evaluate(
    program: Program,
    sizes: tuple[int, ...],
    arguments: Sequence[Tensor | float],
    arrays: Sequence[Tensor],
    sums: Tensor,
) -> None:
    def apply(operation: str, *operands: Any) -> Any:
        given = arguments[operands[0]] if operation == "input" else operands[0]
        if not isinstance(given, Tensor):
            return sums.new_full((), given)
        if operation == "input":
            return torch.view_as_real(given)[..., operands[1]] if given.is_complex() else given
        if operation == "sqrt":
            return _root(*operands)
        return (getattr(operator, operation, None) or getattr(torch, operation))(*operands)

    values = program.values(apply)
    shape = torch.broadcast_shapes(*(x.shape for x in arguments if isinstance(x, Tensor)))
    sums.zero_()
    for column, step in enumerate(program.totals):
        sums[..., 0, column] = values[step].expand(shape).reshape(*shape[:-2], -1).sum(-1)
    made = [[values[step] for step in steps] for steps in program.arrays]
    # All are made before any is written, since an array may be an argument too.
    whole = [torch.complex(*parts) if len(parts) == 2 else parts[0].clone() for parts in made]
    for array, result in zip(arrays, whole, strict=True):
        array.copy_(result)


def add_blocks(sums: Tensor) -> Tensor:
    return sums.sum(-2)


def _mirror(image: Tensor, turn: Tensor) -> Tensor:
    image = torch.where(turn & layout.FLIP_ROWS != 0, image.flip(-2), image)
    return torch.where(turn & layout.FLIP_COLUMNS != 0, image.flip(-1), image)


def _transpose(image: Tensor, turn: Tensor) -> Tensor:
    if image.shape[-1] != image.shape[-2]:
        return image
    return torch.where(turn & layout.TRANSPOSE != 0, image.mT, image)


def encode(image: Tensor, codes: Tensor, out: Tensor) -> None:
    image, codes, out = as_planes(image), as_planes(codes, 1), as_planes(out, 3)
    if image.shape[1] != out.shape[1]:
        image = torch.complex(image[:, ::2], image[:, 1::2])
    out[..., : codes.shape[1], : codes.shape[2]] = image[:, :, None] * codes


def decode(fields: Tensor, codes: Tensor, controls: Tensor, out: Tensor) -> None:
    fields, codes = as_planes(fields, 3), as_planes(codes, 1)
    products = fields[..., : codes.shape[1], : codes.shape[2]] * codes.conj()
    planes = products.real.sum(2)
    if out.shape[1] != fields.shape[1]:
        planes = torch.stack([planes, products.imag.sum(2)], 2).flatten(1, 2)
    crop(planes, controls, out)


def crop(field: Tensor, controls: Tensor, out: Tensor) -> None:
    turn, field, out = controls[layout.TURN].int(), as_planes(field), as_planes(out)
    out.copy_(_transpose(_mirror(field[..., : out.shape[-2], : out.shape[-1]], turn), turn))


def accept(denoised: Tensor, state: State) -> None:
    turn = state.controls[layout.TURN].int()
    upright = _mirror(_transpose(as_planes(denoised), turn), turn).view_as(denoised)
    feasible = upright.clamp(min=0) if state.nonnegative else upright
    state.image.copy_(feasible * state.support[:, None])
    state.average.addcmul_(state.image, state.controls[layout.WEIGHT])


def _damp(raw: Tensor, old: Tensor, mu: Tensor) -> Tensor:
    return (mu * raw.sqrt() + (1 - mu) * old.sqrt()).square().clamp(min=layout.MIN_VARIANCE)


def damped_v1(state: State) -> Tensor:
    """This iteration's v1, from v^2 = beta v2, but at most MAX_V1 before damping."""
    beta = state.controls[layout.BETA]
    v2 = state.scalars[:, layout.V2] * state.scalars[:, layout.RETUNED]
    raw = torch.minimum(v2 * beta / (1 - beta), state.scalars[:, layout.MAX_V1])
    return _damp(raw, state.scalars[:, layout.V1], state.controls[layout.MU1])


def beta_for(y: Tensor, state: State) -> Tensor:
    """This iteration's beta, for each of some readings (frames, n)."""
    beta, strong_snr = state.controls[layout.BETA], state.controls[layout.STRONG_SNR]
    y = y.clamp(min=0)
    knee = strong_snr * _root(state.scalars[:, layout.NOISE, None]) + layout.TINY
    way = torch.where(strong_snr > 0, 1 / state.controls[layout.MAX_STEP] - beta, 0)
    return beta + way * y / (y + knee)


def extrinsic_z1(z: Tensor, state: State) -> Tensor:
    """This iteration's z1, damped, from z = A image."""
    beta, mu = beta_for(state.y, state), state.controls[layout.MU1]
    z1: Tensor = mu * (z - beta * state.z2) / (1 - beta) + (1 - mu) * state.z1
    return z1


def _readings(y: Tensor, modulus: Tensor) -> Tensor:
    """With the lower bounds that `modulus` breaks as readings."""
    return torch.where(-y - layout.BOUND > modulus, -y - layout.BOUND, y)


def share_out(z: Tensor, state: State, readings: Tensor, stray: Tensor) -> None:
    power = torch.view_as_real(extrinsic_z1(z, state)).square().sum(-1)
    own = readings * (power / (power + stray + layout.TINY)).sqrt()
    torch.where((readings >= 0) & (state.y >= 0), own, state.y, out=state.y)


def measure(z: Tensor, state: State, laplace: bool) -> None:
    state.z1.copy_(extrinsic_z1(z, state))
    v1 = damped_v1(state)[:, None]
    total = v1 + 2 * state.scalars[:, layout.NOISE, None]
    share = v1 / total
    spread = total.sqrt()
    modulus = (state.z1.real.square() + state.z1.imag.square() + layout.TINY).sqrt()
    y = _readings(state.y, modulus)
    if laplace:
        shift = share * (y - modulus)
        information = share * (1 - y / (2 * modulus))
        # The variance blows up as |z1| -> 0, so only those below v1 enter the mean.
        counted = modulus > y / 2
    else:
        gap = (modulus - y) / spread
        correction, excess = _table.look_up(
            state.tables, share.sqrt(), y.clamp(min=0) / spread, gap
        )
        shift = share * spread * (correction - gap)
        information = share * (0.5 + excess)
        counted = torch.ones_like(y, dtype=torch.bool)
    state.correction.copy_(state.z1 * torch.where(y >= 0, shift / modulus, 0))
    state.partials.zero_()
    state.partials[:, 0, 0] = torch.where(counted & (y >= 0), information, 0).sum(1)
    state.partials[:, 0, 1] = counted.sum(1)
    state.partials[:, 0, 2] = torch.view_as_real(state.correction).square().sum((1, 2))


def update_variances(state: State) -> None:
    scalars = state.scalars
    controls = state.controls
    sums = state.partials.sum(1)
    v1 = damped_v1(state)
    shown = controls[layout.ADAPTIVE_STEP] * sums[:, 2] / v1
    mean = torch.maximum(sums[:, 0], shown) / sums[:, 1].clamp(min=1)
    least = v1 / (v1 + 2 * scalars[:, layout.NOISE]) / controls[layout.MAX_STEP]
    information = torch.maximum(mean, least).clamp(layout.MIN_INFORMATION, layout.MAX_INFORMATION)
    raw = v1 * (1 - information) / information
    v2 = _damp(raw, scalars[:, layout.V2], controls[layout.MU2])
    scalars[:, layout.V1], scalars[:, layout.V2], scalars[:, layout.STEP] = v1, v2, 1 / information
    scalars[:, layout.INJECTED] = controls[layout.INJECTION] * _root((v2 - raw).clamp(min=0))
    state.sigma.copy_(controls[layout.NEXT_SIGMA_GAIN] * v2.sqrt())
    state.random[:, 1] += 1


def _hash(value: Tensor) -> Tensor:
    value = (value ^ (value >> 16)) * HASH_FACTORS[0] & _LOW_32
    value = (value ^ (value >> 15)) * HASH_FACTORS[1] & _LOW_32
    return value ^ (value >> 16)


def _complex_normal(random: Tensor, count: int) -> Tensor:
    key, counter = (random.long() & _LOW_32).T[..., None]
    stream = _hash(_hash(key) + counter & _LOW_32)
    bits = _hash(_hash(torch.arange(count, device=random.device)) ^ stream)
    radius = (-(((bits >> 16).float() + 0.5) / 65536).log()).sqrt()
    return torch.polar(radius, ((bits & 0xFFFF).float() + 0.5) * (2 * math.pi / 65536) - math.pi)


def count_draw(state: State) -> None:
    state.random[:, 1] += 1


def perturb(state: State) -> None:
    keep = state.controls[layout.KEEP]
    raw = state.z1 + state.scalars[:, layout.STEP, None] * state.correction
    noise = state.scalars[:, layout.INJECTED, None] * _complex_normal(state.random, raw.shape[1])
    state.z2.copy_(keep * state.z2 + (1 - keep) * raw + noise)


def survey(rows: Tensor) -> Tensor:
    low, high = rows.amin(1), rows.amax(1)
    peak = torch.maximum(high, -low).clamp(min=torch.finfo(rows.dtype).tiny)
    least, ties = torch.where(rows > 0, rows, torch.inf).amin(1), (rows == high[:, None]).sum(1)
    energy = (rows / peak[:, None]).square_().sum(1)
    return torch.stack([low + (peak - peak), high, least, ties.to(rows), energy], 1)


def misfit(z: Tensor, y: Tensor, out: Tensor) -> None:
    errors = y - _root(z.real.square() + z.imag.square())
    measured = y >= 0
    out[0] = _root((errors.square() * measured).sum(1) / measured.sum(1))
    out[1] = errors.amax(1)


def fused_fourier(grid: Sequence[int]) -> None:
    return None


def project_modulus(z: Tensor, y: Tensor) -> None:
    modulus = (z.real.square() + z.imag.square() + layout.TINY).sqrt()
    readings = _readings(y[:, None], modulus)
    z.mul_(torch.where(readings >= 0, readings / modulus, 1))


def project_support(
    projected: Tensor,
    support: Tensor,
    controls: Tensor,
    field: Tensor,
    average: Tensor,
    nonnegative: bool = True,
) -> None:
    feasible = (support != 0) & (projected > 0) if nonnegative else support != 0
    field.copy_(torch.where(feasible, projected, field - controls[layout.BETA] * projected))
    average.addcmul_(torch.where(feasible, projected, 0), controls[layout.WEIGHT])


def lift(image: Tensor, ground: Tensor, field: Tensor, excess: Tensor) -> None:
    excess.copy_(field.copy_(torch.complex(image[:, :1], image[:, 1:])) - ground)


def add_ground(fields: Tensor, ground: Tensor, copy: Tensor) -> None:
    copy.copy_(fields.add_(ground))


def gather(fields: Tensor, field: Tensor, image: Tensor) -> None:
    image.copy_(torch.view_as_real(fields.sum(1) + field[:, 0]).permute(0, 3, 1, 2))


def limit(image: Tensor, ceilings: Tensor) -> None:
    image.div_((_root(image.square().sum(1, True)) / ceilings.view(-1, 1, 1, 1)).clamp(min=1))


def _window_places(corners: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor]:
    rows, columns = (
        corners[:, axis, None] + torch.arange(side, device=corners.device)
        for axis, side in enumerate(shape[-2:])
    )
    return rows[:, :, None], columns[:, None]


def illuminate(image: Tensor, corners: Tensor, probes: Tensor, out: Tensor) -> None:
    torch.mul(image[_window_places(corners, out.shape)][:, None], probes, out=out)


def correct(
    z: Tensor, y: Tensor, frames: Tensor, background: Tensor, levels: Tensor, sums: Tensor
) -> None:
    power = torch.view_as_real(z).square().sum((1, 4)).flatten(1)
    intensity = power + background + levels[layout.STRAY] + layout.TINY
    amplitude = intensity.sqrt()
    readings = _readings(y[frames], amplitude)
    counted = readings >= 0
    error = torch.where(counted, readings - amplitude, 0)
    excess = error * (readings + amplitude)
    spread = (
        2 * intensity
        + levels[layout.FLOOR]
        + amplitude * (error - levels[layout.REACH]).clamp(min=0)
    )
    gain = excess / spread
    z.mul_(gain.view(len(z), 1, *z.shape[2:]))
    share = counted * intensity / (intensity + levels[layout.KNEE])
    terms = error.square(), share * excess.square(), share * intensity, gain, counted / spread
    totals = sums.new_zeros(len(z), *sums.shape[1:])
    totals[:, 0] = torch.stack([term.sum(1) for term in terms], 1)
    sums[frames] = totals


def overlap_image(fields: Tensor, corners: Tensor, probes: Tensor, total: Tensor) -> None:
    products = (probes.conj() * fields).sum(1)
    # A frame at a time, since an accumulating write is not deterministic on a GPU.
    for product, *places in zip(products, *_window_places(corners, fields.shape), strict=True):
        total[tuple(places)] += product


def overlap_probe(fields: Tensor, corners: Tensor, image: Tensor, total: Tensor) -> None:
    total += (image[_window_places(corners, fields.shape)][:, None].conj() * fields).sum(0)
