"""Users' arrays in and out, and arithmetic on readings, which are negative where missing."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack

from fastecpr.kernels import _reference
from fastecpr.kernels._formulas import Pair, Term, formula, squared_modulus
from fastecpr.kernels._interface import Kernels
from fastecpr.kernels.layout import BOUND

# A NumPy array, a torch tensor, or anything else that NumPy or DLPack can read.
Array = Any

# A step that would copy a large array works on this many of its values at a time.
AT_ONCE = 1 << 22
_thread = threading.local()


class Compiled(NamedTuple):
    """The CPU's kernels, and what a thread keeps for them during one solve."""

    kernels: Kernels
    scratch: dict[Any, Any]


@contextlib.contextmanager
def compiled_by(kernels: Kernels | None) -> Iterator[None]:
    """Within the block, this thread's arithmetic on CPU tensors may use these kernels."""
    before = getattr(_thread, "compiled", None)
    _thread.compiled = kernels and Compiled(kernels, {})
    try:
        yield
    finally:
        _thread.compiled = before


def compiled_for(values: Tensor) -> Compiled | None:
    """Return the thread's compiled kernels, if it has any and they can take this tensor."""
    compiled: Compiled | None = getattr(_thread, "compiled", None)
    if compiled is None or values.dtype not in (torch.float32, torch.complex64):
        return None
    is_plain = values.numel() and not (values.requires_grad or values.is_conj() or values.is_neg())
    return compiled if is_plain and values.device.type == "cpu" else None


def kernels_for(values: Tensor) -> Kernels:
    """Return those for a formula on this tensor, which are PyTorch's unless others are in use."""
    compiled = compiled_for(values)
    return compiled.kernels if compiled else _reference


@formula
def _modulus(z: Pair) -> Term:
    return z.power().sqrt()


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
    if compiled := compiled_for(z):
        return cast(Tensor, _modulus(compiled.kernels, z))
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
    if compiled := compiled_for(fields):
        return cast(Tensor, squared_modulus(compiled.kernels, fields))
    return fields.real.square().addcmul_(fields.imag, fields.imag)


def sampled(values: Tensor, count: int = 4096) -> Tensor:
    """Return about so many of the values, evenly spread, as one row."""
    return values.flatten()[:: values.numel() // count | 1]


def some_values(values: Tensor, count: int = 4096) -> Array:
    """As `sampled`, but in NumPy, whose many small steps cost less and never wait for a GPU."""
    if values.device.type == "cpu" and values.is_contiguous():
        return values.numpy().ravel()[:: values.numel() // count | 1].copy()
    return sampled(values, count).numpy(force=True)


class Survey(NamedTuple):
    """What one compiled pass shows of some readings. `low` is NaN unless all are finite."""

    low: float
    high: float
    least_positive: float
    # How many equal the greatest, and the root of the sum of all their squares.
    ties: int
    norm: float


def survey(values: Tensor) -> Survey:
    """Return that of a real tensor."""
    rows = values.reshape(-1, math.prod(values.shape[-2:]))
    if compiled := compiled_for(rows):
        return survey_of(compiled.kernels.survey(rows.contiguous()).T.tolist())
    parts = rows.split(max(AT_ONCE // rows.shape[1], 1))
    return survey_of(torch.cat([_reference.survey(part) for part in parts]).T.tolist())


def survey_of(columns: Sequence[Sequence[float]]) -> Survey:
    """Return the survey of the whole, from the columns that the kernel gives for its rows."""
    lows, highs, least, ties, energies, *_ = columns
    high, low = max(highs), math.nan if any(map(math.isnan, lows)) else min(lows)
    count = sum(each for each, own in zip(ties, highs, strict=True) if own == high)
    norms = (max(h, -x) * energy**0.5 for x, h, energy in zip(lows, highs, energies, strict=True))
    return Survey(low, high, min(least), int(count), math.hypot(*norms))


def some_frames(y: Tensor, count: int) -> Tensor:
    """Return at most so many of the frames (N, h, w), evenly spread."""
    return y[:: -(-len(y) // count)]


def least_positive(values: Tensor) -> float:
    """Infinite if there is none. NaN is passed over."""
    return survey(values).least_positive if values.numel() else math.inf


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
