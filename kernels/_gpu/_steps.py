"""The kernel set for NVIDIA GPUs: one Triton launch for each step of an iteration."""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._formulas import Program
from .._interface import State, as_planes
from .._reference import add_blocks as add_blocks
from .._reference import count_draw as count_draw
from .._reference import fused_fourier as fused_fourier
from .._reference import misfit as misfit
from .._reference import on_threads as on_threads
from .._reference import survey as survey
from ..layout import BLOCK
from . import _programs as programs
from ._pointwise import triton_program

_log = logging.getLogger("fastecpr.compiler")
# Triton tells of a compilation only through a global hook, which a library must leave alone. A
# program's first launch takes longer than this unless Triton has it in its cache.
_COMPILING_SECONDS = 0.1
_launched: set[object] = set()


def _launch(program: Any, rows: int, size: int, *arguments: Tensor | float) -> None:
    """Run `program` once for each block of `rows` rows of `size`."""
    launch(program, (rows * -(-size // BLOCK),), *arguments)


def launch(program: Any, grid: tuple[int, ...], *arguments: object) -> None:
    """Run `program` on the current stream."""
    floats = [
        torch.view_as_real(value) if isinstance(value, Tensor) and value.is_complex() else value
        for value in arguments
    ]
    # A program sees only a pointer, so any other layout would give a wrong image in silence.
    assert all(value.is_contiguous() for value in floats if isinstance(value, Tensor))
    began = time.perf_counter()
    program[grid](*floats, enable_fp_fusion=True)
    if program not in _launched:
        _launched.add(program)
        if (seconds := time.perf_counter() - began) > _COMPILING_SECONDS:
            _log.info("compiled %s in %.1f s", program.fn.__name__, seconds)


def evaluate(
    program: Program,
    sizes: tuple[int, ...],
    arguments: Sequence[Tensor | float],
    arrays: Sequence[Tensor],
    sums: Tensor,
) -> None:
    given = [each if isinstance(each, Tensor) else float(each) for each in arguments]
    tensors = *arrays, *[sums] * bool(program.totals)
    function, varies = triton_program(program)
    _launch(function, sizes[0] * sizes[1], sizes[2], *given, *tensors, *sizes[1:], varies)


def _coded_sizes(image: Tensor, fields: Tensor) -> tuple[int, ...]:
    """The image's height and width, a field's pixels and width, the codes, and the parts."""
    channels, count, rows, columns = as_planes(fields, 3).shape[1:]
    return *as_planes(image).shape[2:], rows * columns, columns, count, image.shape[1] // channels


def encode(image: Tensor, codes: Tensor, out: Tensor) -> None:
    sizes = _coded_sizes(image, out)
    _launch(programs.encode, len(out) * out.shape[1], codes[0].numel(), image, codes, out, *sizes)


def decode(fields: Tensor, codes: Tensor, controls: Tensor, out: Tensor) -> None:
    channels = len(fields) * fields.shape[1]
    sizes = _coded_sizes(out, fields)
    _launch(programs.decode, channels, codes[0].numel(), fields, codes, controls, out, *sizes)


def crop(field: Tensor, controls: Tensor, out: Tensor) -> None:
    field = as_planes(field)
    frames, channels, height, width = as_planes(out).shape
    sizes = height, width, field.shape[2] * field.shape[3], field.shape[3]
    _launch(programs.crop, frames * channels, height * width, field, controls, out, *sizes)


def accept(denoised: Tensor, state: State) -> None:
    frames, channels, height, width = as_planes(denoised).shape
    tensors = denoised, state.support, state.controls, state.image, state.average
    _launch(
        programs.accept,
        frames * channels,
        height * width,
        *tensors,
        channels,
        height,
        width,
        state.nonnegative,
    )


def share_out(z: Tensor, state: State, readings: Tensor, stray: Tensor) -> None:
    given = z, state.z1, state.z2, state.scalars, state.controls, readings, stray
    _launch(programs.share_out, 1, len(readings), *given, state.y, len(readings))


def measure(z: Tensor, state: State, laplace: bool) -> None:
    frames, size = state.y.shape
    inputs = z, state.y, state.z2, state.tables, state.scalars, state.controls
    outputs = state.z1, state.correction, state.partials
    _launch(programs.measure, frames, size, *inputs, *outputs, size, laplace)


def update_variances(state: State) -> None:
    frames, blocks, _ = state.partials.shape
    tensors = state.partials, state.controls, state.scalars, state.sigma, state.random
    _launch(programs.update_variances, frames, 1, *tensors, blocks)


def perturb(state: State) -> None:
    frames, size = state.y.shape
    tensors = state.z1, state.correction, state.scalars, state.controls, state.random, state.z2
    _launch(programs.perturb, frames, size, *tensors, size)


def project_modulus(z: Tensor, y: Tensor) -> None:
    frames, starts, size = z.shape
    _launch(programs.project_modulus, frames * starts, size, z, y, starts, size)


def project_support(
    projected: Tensor,
    support: Tensor,
    controls: Tensor,
    field: Tensor,
    average: Tensor,
    nonnegative: bool = True,
) -> None:
    size = field.shape[-2] * field.shape[-1]
    tensors = projected, support, controls, field, average
    _launch(programs.project_support, field.numel() // size, size, *tensors, size, nonnegative)


def lift(image: Tensor, ground: Tensor, field: Tensor, excess: Tensor) -> None:
    area, is_even = field[0].numel(), ground.numel() == len(field)
    _launch(programs.lift, len(field), area, image, ground, field, excess, area, is_even)


def add_ground(fields: Tensor, ground: Tensor, copy: Tensor) -> None:
    size, is_even = fields[0].numel(), ground.numel() == len(fields)
    _launch(programs.add_ground, len(fields), size, fields, ground, copy, size, is_even)


def gather(fields: Tensor, field: Tensor, image: Tensor) -> None:
    area = field[0].numel()
    _launch(programs.gather, len(field), area, fields, field, image, area, fields.shape[1])


def limit(image: Tensor, ceilings: Tensor) -> None:
    area = image[0, 0].numel()
    _launch(programs.limit, len(image), area, image, ceilings, area)


def illuminate(image: Tensor, corners: Tensor, probes: Tensor, out: Tensor) -> None:
    sizes = *probes.shape[1:], image.shape[1], len(probes)
    _launch(programs.illuminate, len(out), probes[0].numel(), image, corners, probes, out, *sizes)


def correct(
    z: Tensor, y: Tensor, frames: Tensor, background: Tensor, levels: Tensor, sums: Tensor
) -> None:
    size = y.shape[1]
    _launch(
        programs.correct, len(z), size, z, y, frames, background, levels, sums, size, z.shape[1]
    )


def _tiles(size: int) -> int:
    return -(-size // int(programs.TILE))


def overlap_image(fields: Tensor, corners: Tensor, probes: Tensor, total: Tensor) -> None:
    sizes = len(fields), *probes.shape[1:], *total.shape, len(probes)
    tiles = _tiles(total.shape[0]) * _tiles(total.shape[1])
    _launch(programs.overlap_image, tiles, 1, fields, corners, probes, total, *sizes)


def overlap_probe(fields: Tensor, corners: Tensor, image: Tensor, total: Tensor) -> None:
    sizes = len(fields), *total.shape[1:], image.shape[1], len(total)
    strips = len(total) * _tiles(total[0].numel())
    _launch(programs.overlap_probe, strips, 1, fields, corners, image, total, *sizes)
