"""A Dask array in, and a `Result` of lazy arrays out."""

from __future__ import annotations

import dataclasses
import functools
import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastecpr._api._records import ERRORS, by_frame, columns_for, padded
from fastecpr._api._result import Result, result_of
from fastecpr._base._arrays import Array
from fastecpr._base._memory import kept
from fastecpr._course._course import Experiment
from fastecpr._data._inputs import colour_axis
from fastecpr._files._writers import Origin
from fastecpr._physics._operator import Operator


class _SolveChunk:
    """Travels to the workers, each of which builds the solver once."""

    def __init__(self, build: Callable[[], Any], arguments: Mapping[str, Any]) -> None:
        self._key = uuid.uuid4().hex
        self._build = build
        self._arguments = arguments

    def __dask_tokenize__(self) -> str:
        return self._key

    def __call__(self, frames: Array) -> Array:
        solver = kept(self._key, self._build)
        results = np.empty(len(frames), object)
        # One at a time, so that not even rounding depends on the chunking.
        results[:] = [solver(frame, **self._arguments) for frame in frames]
        return results


def _gather(results: Array, name: str, kind: Any, shape: tuple[int, ...]) -> Array:
    if kind is object:
        return by_frame([getattr(each, name) for each in results], results.shape)
    return np.array([padded(np.asarray(getattr(each, name)), shape) for each in results], kind)


def _fields(result: Result) -> dict[str, Any]:
    return vars(result) | dict(result.extras or {})


def _by_tiles(
    y: Array, experiment: Experiment, build: Callable[..., Any], arguments: Mapping[str, Any]
) -> Array:
    """One lazy result. Each task reads only its own part of y."""
    import dask
    import dask.array as da

    def solve(readings: Array, box: tuple[slice, ...], first: Result | None) -> Result:
        solver = build(experiment.tile_operator(box, None if first is None else _fields(first)))
        valid = None if arguments["valid"] is None else arguments["valid"][(..., *box)]
        result: Result = solver(readings, **{**arguments, "valid": valid})
        return dataclasses.replace(result, start=None)

    def join(*parts: Result) -> Array:
        whole = _fields(parts[0]) | dict(experiment.joined(list(map(_fields, parts))))
        del whole["extras"]
        return np.fromiter([result_of(whole)], object)

    middle, *others = experiment.tile_boxes()
    first = dask.delayed(solve)(y[(..., *middle)], middle, None)
    rest = [dask.delayed(solve)(y[(..., *box)], box, first) for box in others]
    return da.from_delayed(dask.delayed(join)(first, *rest), (1,), object)


def solve_lazily(
    y: Array,
    stated: Operator,
    experiment: Experiment,
    channel_axis: int | None,
    build: Callable[..., Any],
    arguments: Mapping[str, Any],
    estimates: Mapping[str, Array],
    origin: Origin,
) -> Result:
    """`build(stated, channel_axis=...)` makes the solver. `arguments` are those of every frame.

    `estimates` are arrays of the type and the largest shape of the operator's.
    """
    import dask.array as da

    operator = experiment.operator
    shape = operator.measurement_shape
    if channel_axis is not None:
        y = da.moveaxis(y, channel_axis, -1)
    colour = () if channel_axis is None else y.shape[-1:]
    batch = y.shape[: y.ndim - len(shape + colour)]
    if y.shape != batch + shape + colour or not math.prod(y.shape) > 0:
        raise ValueError(f"y has shape {y.shape}, but {operator!r} needs frames of shape {shape}")
    per_frame = any(np.ndim(arguments[name]) for name in ("alpha", "noise_std"))
    if per_frame or arguments["callback"] or np.ndim(arguments["valid"]) > len(shape + colour):
        raise ValueError(
            "with a Dask array, alpha, noise_std and valid are the same for every frame, and "
            "there is no callback; mark a frame's own gaps as NaN"
        )

    frames = y.reshape(-1, *shape, *colour)
    frames = frames.rechunk(dict.fromkeys(range(1, frames.ndim), -1))
    solve = _SolveChunk(
        functools.partial(build, stated, channel_axis=-1 if colour else None), arguments
    )
    is_plain = (
        not (batch or arguments["spread"] or arguments["detector"]) and arguments["init"] is None
    )
    if is_plain and len(experiment.tile_boxes()) > 1:
        results = _by_tiles(y, experiment, build, arguments)
    else:
        results = frames.map_blocks(
            solve, drop_axis=range(1, frames.ndim), meta=np.empty(0, object)
        )

    def field(name: str, kind: Any, inner: tuple[int, ...] = ()) -> Array:
        values = results.map_blocks(
            _gather,
            name,
            kind,
            inner,
            new_axis=range(1, 1 + len(inner)),
            chunks=(*results.chunks, *inner),
            meta=np.empty((0,) * (1 + len(inner)), kind),
        )
        return values.reshape(batch + inner)

    def image(name: str) -> Array:
        kind = np.dtype(float if y.dtype == np.float64 else np.float32)
        if operator.domain == "complex" and name not in ERRORS:
            kind = np.promote_types(kind, np.complex64)
        values = field(name, kind, operator.shape + colour)
        if channel_axis is None:
            return values
        return da.moveaxis(values, -1, colour_axis(channel_axis, values.ndim))

    values = dict(
        **{name: field(name, blank.dtype, blank.shape) for name, blank in estimates.items()},
        diagnosis=field("diagnosis", object),
        _origin=origin,
        image=image("image"),
        start=image("start"),
        support=field("support", bool, operator.shape),
        **{name: image(name) for name in ERRORS if arguments["spread"]},
        **{
            name: field(name, kind, np.shape(blank))
            for name, (kind, blank) in columns_for(operator.axes).items()
        },
    )
    return result_of(values)
