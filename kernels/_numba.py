"""The kernel set for CPUs: compiled loops over NumPy views of the solver's tensors."""

from __future__ import annotations

from torch import Tensor

from . import _numba_loops as loops
from ._interface import State
from ._numba_loops import Array
from ._numba_math import f32


def _floats(tensor: Tensor, *shape: int) -> Array:
    """A float32 view, never a copy: `view` refuses where a write would be lost."""
    return (tensor.view(shape) if shape else tensor).numpy().view(f32)


def encode(image: Tensor, codes: Tensor, out: Tensor) -> None:
    count, pixels = len(codes), codes[0].numel()
    flat_codes = _floats(codes, count, pixels)
    loops.encode(_floats(image, -1, pixels), flat_codes, _floats(out, -1, count, pixels))


def decode(fields: Tensor, codes: Tensor, controls: Tensor, out: Tensor) -> None:
    planes = _floats(out, -1, *codes.shape[1:])
    loops.decode(_floats(fields, -1, *codes.shape), _floats(codes), controls.numpy(), planes)


def crop(field: Tensor, controls: Tensor, out: Tensor) -> None:
    planes = _floats(out, -1, *out.shape[2:])
    loops.crop(_floats(field, -1, *field.shape[2:]), controls.numpy(), planes)


def accept(denoised: Tensor, state: State) -> None:
    tensors = denoised, state.support, state.controls, state.image, state.average
    loops.accept(*(tensor.numpy() for tensor in tensors))


def measure(z: Tensor, state: State, laplace: bool) -> None:
    loops.measure(
        _floats(z),
        state.y.numpy(),
        _floats(state.z2),
        _floats(state.tables, *state.tables.shape[:2], -1),
        state.scalars.numpy(),
        state.controls.numpy(),
        laplace,
        _floats(state.z1),
        _floats(state.pull),
        state.partials.numpy(),
    )


def update_variances(state: State) -> None:
    tensors = state.partials, state.controls, state.scalars, state.sigma, state.random
    loops.update_variances(*(tensor.numpy() for tensor in tensors))


def perturb(state: State) -> None:
    loops.perturb(
        _floats(state.z1),
        _floats(state.pull),
        state.scalars.numpy(),
        state.controls.numpy(),
        state.random.numpy(),
        _floats(state.z2),
    )


def project_modulus(z: Tensor, y: Tensor) -> None:
    loops.project_modulus(_floats(z), y.numpy())


def project_support(
    projected: Tensor, support: Tensor, controls: Tensor, field: Tensor, average: Tensor
) -> None:
    tensors = projected, support, controls, field, average
    loops.project_support(*(tensor.view(-1).numpy() for tensor in tensors))
