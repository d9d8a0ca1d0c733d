"""The kernel set for NVIDIA GPUs: one Triton launch for each step."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from . import _triton_programs as programs
from ._interface import BLOCK, State


def _launch(program: Any, rows: int, size: int, *arguments: Tensor | int) -> None:
    """Run `program` on the current stream, once for each block of `rows` rows of `size`."""
    floats = [
        torch.view_as_real(value) if isinstance(value, Tensor) and value.is_complex() else value
        for value in arguments
    ]
    # A program sees only a pointer, so any other layout would give a wrong image in silence.
    assert all(value.is_contiguous() for value in floats if isinstance(value, Tensor))
    program[(rows * -(-size // BLOCK),)](*floats, enable_fp_fusion=True)


def encode(image: Tensor, codes: Tensor, out: Tensor) -> None:
    frames, channels, height, width = image.shape
    pixels = height * width
    _launch(programs.encode, frames * channels, pixels, image, codes, out, pixels, len(codes))


def decode(fields: Tensor, codes: Tensor, controls: Tensor, out: Tensor) -> None:
    frames, channels, height, width = out.shape
    arguments = fields, codes, controls, out, height, width, len(codes)
    _launch(programs.decode, frames * channels, height * width, *arguments)


def crop(field: Tensor, controls: Tensor, out: Tensor) -> None:
    frames, channels, height, width = out.shape
    sizes = height, width, field.shape[2] * field.shape[3], field.shape[3]
    _launch(programs.crop, frames * channels, height * width, field, controls, out, *sizes)


def accept(denoised: Tensor, state: State) -> None:
    frames, channels, height, width = denoised.shape
    tensors = denoised, state.support, state.controls, state.image, state.average
    _launch(programs.accept, frames * channels, height * width, *tensors, channels, height, width)


def measure(z: Tensor, state: State, laplace: bool) -> None:
    frames, size = state.y.shape
    inputs = z, state.y, state.z2, state.tables, state.scalars, state.controls
    outputs = state.z1, state.pull, state.partials
    _launch(programs.measure, frames, size, *inputs, *outputs, size, laplace)


def update_variances(state: State) -> None:
    frames, blocks, _ = state.partials.shape
    tensors = state.partials, state.controls, state.scalars, state.sigma, state.random
    _launch(programs.update_variances, frames, 1, *tensors, blocks)


def perturb(state: State) -> None:
    frames, size = state.y.shape
    tensors = state.z1, state.pull, state.scalars, state.controls, state.random, state.z2
    _launch(programs.perturb, frames, size, *tensors, size)


def project_modulus(z: Tensor, y: Tensor) -> None:
    frames, starts, size = z.shape
    _launch(programs.project_modulus, frames * starts, size, z, y, starts, size)


def project_support(
    projected: Tensor, support: Tensor, controls: Tensor, field: Tensor, average: Tensor
) -> None:
    size = field.shape[-2] * field.shape[-1]
    tensors = projected, support, controls, field, average
    _launch(programs.project_support, field.numel() // size, size, *tensors, size)
