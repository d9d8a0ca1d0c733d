"""From the solver's outcomes to a result in the user's units and layout."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._api._result import FIGURES, Callback, Progress, Result
from fastecpr._base._arrays import Array, like
from fastecpr._data._cleaning import Cleaned
from fastecpr._data._measurement import Measurement
from fastecpr._driver._verdict import Outcome


def report(
    callback: Callback,
    measurement: Measurement,
    frames: Sequence[int],
    y: Array,
    done: int,
    total: int,
    images: Tensor,
) -> bool:
    """Show `callback` the solver's `images` of `frames`, and return whether it says stop."""

    def current() -> Array:
        finite = images.nan_to_num(0, 0, 0)
        return like(measurement.restore(dict(zip(frames, finite, strict=True))), y)

    return bool(callback(Progress(done, total, current)))


def _figures(frame: Cleaned, outcome: Outcome | None) -> dict[str, Any]:
    """Those that are not blank. A frame with no outcome was all zero, and so is its image."""
    known = {"missing": frame.missing, "center": frame.center}
    if outcome is None:
        return known | {"noise_model": "gaussian", "converged": True}
    return (
        known
        | {name: value for name, value in vars(outcome).items() if name in FIGURES}
        | {
            "residual": outcome.residual * frame.scale,
            "noise_std": outcome.noise.variance**0.5 * frame.scale,
            "noise_model": outcome.noise.model,
        }
    )


def assemble(
    measurement: Measurement, outcomes: Mapping[int, Outcome], y: Array, spread: bool
) -> Result:
    """The result for the whole batch."""
    operator = measurement.operator
    shape = measurement.batch_shape
    rows = [_figures(frame, outcomes.get(i)) for i, frame in enumerate(measurement.cleaned)]

    def figure(name: str) -> Any:
        values = [row.get(name, FIGURES[name].blank) for row in rows]
        return np.array(values).reshape(*shape, *np.shape(values[0])) if shape else values[0]

    def images(name: str) -> Tensor:
        return measurement.restore({i: getattr(outcome, name) for i, outcome in outcomes.items()})

    image = images("image")
    support = image.new_ones(len(rows), *operator.shape, dtype=torch.bool)
    if operator.support_mask is not None:
        support[:] = operator.support_mask
    for index, outcome in outcomes.items():
        support[index] = outcome.support
    return Result(
        image=like(image, y),
        start=like(images("start"), y),
        support=like(support.view(*shape, *operator.shape), y),
        spread=like(images("spread"), y) if spread else None,
        **{name: figure(name) for name in FIGURES},
    )
