"""The kernel set for CPUs: the sizes of the solver's tensors, handed to the compiled loops."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from .._interface import State, as_planes

# Scans are swept by the fused FFTs, so their separate steps need no code of their own.
from .._reference import correct as correct
from .._reference import illuminate as illuminate
from .._reference import overlap_image as overlap_image
from .._reference import overlap_probe as overlap_probe
from . import _channel, _holograms, _images
from ._fourier import FusedPlanes
from ._jit import Crew
from ._pointwise import add_blocks as add_blocks
from ._pointwise import evaluate as evaluate
from ._volumes import FusedVolumes

# Fewer are not worth handing to another.
_READINGS_FOR_A_THREAD = 4096


def on_threads(count: int) -> Callable[[], AbstractContextManager[None]]:
    return Crew(count).active


def fused_fourier(grid: Sequence[int]) -> FusedPlanes | FusedVolumes:
    return FusedPlanes(grid) if len(grid) == 2 else FusedVolumes(grid)


def encode(image: Tensor, codes: Tensor, out: Tensor) -> None:
    sizes, parts = _images.coded_sizes(image, codes, out)
    _images.encode(image.contiguous(), codes, out, *sizes, parts=parts)


def decode(fields: Tensor, codes: Tensor, controls: Tensor, out: Tensor) -> None:
    sizes, parts = _images.coded_sizes(out, codes, fields)
    _images.decode(fields, codes, upright := torch.empty_like(out), *sizes, parts=parts)
    crop(upright, controls, out)


def crop(field: Tensor, controls: Tensor, out: Tensor) -> None:
    frames, planes, *size = as_planes(out).shape
    _images.crop(field, controls, out, frames * planes, *size, *as_planes(field).shape[-2:])


def accept(denoised: Tensor, state: State) -> None:
    tensors = denoised, state.support, state.controls, state.image, state.average
    _images.accept(*tensors, state.nonnegative, *as_planes(state.image).shape)


def _parts(state: State) -> int:
    return state.y.shape[1] // _READINGS_FOR_A_THREAD


def share_out(z: Tensor, state: State, readings: Tensor, stray: Tensor) -> None:
    given = z, state.z1, state.z2, state.scalars, state.controls, readings, stray
    _channel.share_out(_parts(state), *given, state.y, state.y.shape[1])


def measure(z: Tensor, state: State, laplace: bool) -> None:
    given = z, state.y, state.z2, state.tables, state.scalars, state.controls
    made = state.z1, state.correction, state.partials
    _channel.measure(_parts(state), *given, *made, *state.y.shape, laplace=laplace)


def update_variances(state: State) -> None:
    tensors = state.partials, state.controls, state.scalars, state.sigma, state.random
    _channel.update_variances(*tensors, *state.partials.shape[:2])


def count_draw(state: State) -> None:
    _channel.count_draw(state.random, len(state.random))


def perturb(state: State) -> None:
    given = state.z1, state.correction, state.scalars, state.controls, state.random
    _channel.perturb(_parts(state), *given, state.z2, *state.z2.shape)


def survey(rows: Tensor) -> Tensor:
    _images.survey(rows, out := rows.new_empty(len(rows), 5), *rows.shape)
    return out


def misfit(z: Tensor, y: Tensor, out: Tensor) -> None:
    _channel.misfit(z, y, out, *y.shape)


def project_modulus(z: Tensor, y: Tensor) -> None:
    _channel.project_modulus(z, y, *z.shape)


def project_support(
    projected: Tensor,
    support: Tensor,
    controls: Tensor,
    field: Tensor,
    average: Tensor,
    nonnegative: bool = True,
) -> None:
    _images.project_support(
        projected, support, controls, field, average, nonnegative, field.numel()
    )


def lift(image: Tensor, ground: Tensor, field: Tensor, excess: Tensor) -> None:
    sizes, is_even = (len(field), field[0].numel()), ground.numel() == len(field)
    _holograms.lift(image, ground, field, excess, *sizes, is_even=is_even)


def add_ground(fields: Tensor, ground: Tensor, copy: Tensor) -> None:
    sizes, is_even = (len(fields), fields[0].numel()), ground.numel() == len(fields)
    _holograms.add_ground(fields, ground, copy, *sizes, is_even=is_even)


def gather(fields: Tensor, field: Tensor, image: Tensor) -> None:
    _holograms.gather(fields, field, image, *fields.shape[:2], field[0].numel())


def limit(image: Tensor, ceilings: Tensor) -> None:
    _holograms.limit(image, ceilings, len(image), image[0, 0].numel())
