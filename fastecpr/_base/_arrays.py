"""Users' arrays in and out, and arithmetic on readings, which are negative where missing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack

from fastecpr.kernels.layout import BOUND

# A NumPy array, a torch tensor, or anything else that NumPy or DLPack can read.
Array = Any


def to_tensor(array: Array, name: str) -> Tensor:
    """A tensor that may share the input's memory, so it must never be written to."""
    if isinstance(array, Tensor):
        return array.detach().resolve_conj()
    if isinstance(array, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array; pass its .data, and valid=~its .mask")
    if not isinstance(array, np.ndarray) and hasattr(array, "__dlpack__"):
        return from_dlpack(array)
    values = np.asarray(array)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, not of {values.dtype}")
    dtype = values.dtype.newbyteorder("=")
    if dtype.kind == "u" and dtype.itemsize > 1:
        # PyTorch has almost no operations on wide unsigned integers.
        dtype = np.dtype(np.int64 if dtype.itemsize < 8 else np.float64)
    elif dtype.kind == "f" and dtype.itemsize > 8:
        dtype = np.dtype(np.float64)
    return torch.from_numpy(np.require(values, dtype, ["C", "W"]))


def to_real(array: Array, name: str) -> Tensor:
    """As `to_tensor`, in floating point: float64 stays so, and all else becomes float32."""
    tensor = to_tensor(array, name)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex, but must be real; pass abs({name})")
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def to_mask(array: Array, name: str) -> Tensor:
    """Booleans, from booleans or from zeros and ones."""
    tensor = to_tensor(array, name)
    if tensor.dtype != torch.bool and not bool(((tensor == 0) | (tensor == 1)).all()):
        raise ValueError(f"{name} must hold booleans, or only 0 and 1; pass e.g. ({name} != 0)")
    return tensor != 0


def like(tensor: Tensor, example: Array) -> Array:
    """`tensor` as the array type of `example`, on its device."""
    if isinstance(example, Tensor):
        return tensor.to(example.device)
    if not isinstance(example, np.ndarray) and hasattr(example, "__array_namespace__"):
        namespace = example.__array_namespace__()
        return namespace.asarray(tensor.cpu().numpy(), device=example.device)
    return tensor.cpu().numpy()


def where_frames(chosen: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The frames of `first` for which `chosen` (frames,) is true, and the others of `second`."""
    return torch.where(chosen.view(-1, *[1] * (first.ndim - 1)), first, second)


def constants(values: Sequence[float], like: Tensor) -> Tensor:
    """As `like.new_tensor`, but with no copy from the host, which a graph cannot hold."""
    if len(set(values)) == 1:
        return like.new_full((len(values),), values[0])
    return torch.stack([like.new_full((), value) for value in values])


def mean_where_measured(values: Tensor, y: Tensor) -> Tensor:
    """For each row of `y`, the mean of `values` over the entries that hold a reading."""
    measured = measured_ones(y)
    return (values * measured).sum(-1) / measured.sum(-1)


def modulus(z: Tensor) -> Tensor:
    """|z|, several times faster than `abs`, whose guard against overflow is not needed here."""
    if not z.is_complex():
        return z.abs()
    squares = torch.view_as_real(z).square()
    return (squares[..., 0] + squares[..., 1]).sqrt_()


def is_dask(array: Array) -> bool:
    """Without importing Dask."""
    return hasattr(array, "__dask_graph__")


def median_along(values: Tensor, axis: int) -> Tensor:
    """The lower median, without NaN. A GPU in deterministic mode refuses PyTorch's own."""
    if not values.numel():
        return values.sum(axis) * torch.nan
    if values.device.type == "cpu":
        # NumPy sorts with vector instructions, several times as fast as PyTorch selects.
        ranked = np.sort(np.moveaxis(values.numpy(force=True), axis, -1))
        middle = (np.count_nonzero(ranked == ranked, axis=-1, keepdims=True) - 1).clip(0) // 2
        return torch.from_numpy(np.take_along_axis(ranked, middle, -1))[..., 0]
    return values.nanquantile(0.5, axis, interpolation="lower")


def quantile(values: Tensor, share: float) -> float:
    """Return that of all the values. PyTorch's own refuses more than 2^24 of them."""
    return float(np.quantile(values.numpy(force=True), share))


def power(fields: Tensor) -> Tensor:
    """|fields|^2."""
    return fields.real.square().addcmul_(fields.imag, fields.imag)


def sampled(values: Tensor, count: int = 4096) -> Tensor:
    """Return about so many of the values, evenly spread, as one row."""
    return values.flatten()[:: values.numel() // count | 1]


def some_frames(y: Tensor, count: int) -> Tensor:
    """Return at most so many of the frames (N, h, w), evenly spread."""
    return y[:: -(-len(y) // count)]


def least_positive(values: Tensor) -> float:
    """Infinite if there is none. NaN is passed over."""
    # Several times faster on a CPU than a comparison and a selection.
    parts = values.flatten().split(1 << 18)
    raised = (
        torch.nn.functional.threshold(x, 0, math.inf).nan_to_num_(math.inf, math.inf) for x in parts
    )
    return float(torch.stack([part.min() for part in raised]).min())


def measured_ones(y: Tensor) -> Tensor:
    """1 for each reading, and 0 for each gap or bound."""
    # On a CPU this is four times as fast as a comparison and a selection.
    return y.sign().add_(1).clamp_(max=1)


def blank_like(values: Tensor) -> Tensor:
    """Contiguous float32 that is not set. NumPy asks for huge pages, which fill far faster."""
    if values.device.type != "cpu":
        return values.new_empty(values.shape, dtype=torch.float32)
    return torch.from_numpy(np.empty(values.shape, np.float32))


def as_bounds(levels: Tensor) -> Tensor:
    """Entries of y that say only that |z| exceeds these levels. Like gaps, they are negative."""
    return -BOUND - levels


def is_bound(y: Tensor) -> Tensor:
    return y < -BOUND


def levels(y: Tensor) -> Tensor:
    """The readings and the bounds, and 0 in the gaps."""
    return torch.maximum(y, -BOUND - y).clamp_(min=0)


def rescaled(y: Tensor, factor: Tensor | float) -> Tensor:
    """Readings and bounds times a positive factor; gaps stay gaps."""
    scaled = levels(y) * factor
    return torch.where(y >= 0, scaled, torch.where(is_bound(y), as_bounds(scaled), -1))
