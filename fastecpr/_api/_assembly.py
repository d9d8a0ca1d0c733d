"""From the solver's fits to a result or a callback's progress, in the user's units and layout."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._api._records import FIGURES, by_frame, stacked
from fastecpr._api._result import Evidence, Result, result_of
from fastecpr._base._arrays import Array, like
from fastecpr._base._findings import Finding
from fastecpr._data._center import split
from fastecpr._data._checks import has_center
from fastecpr._data._cleaning import Cleaned
from fastecpr._data._frame import Frame
from fastecpr._data._inputs import Inputs
from fastecpr._driver._outcome import Outcome
from fastecpr._ec._readings import Swept
from fastecpr._files._writers import Origin
from fastecpr._options._settings import Settings
from fastecpr._physics._model import Estimating, Model

# A blur of less, in pixels, is not worth a word.
_NOTABLE_BLUR = 0.2


@dataclass(frozen=True)
class Progress:
    """Given to the callback after each iteration. A callback that returns true stops the solve."""

    iteration: int
    total: int
    _image: Callable[[], Array] = field(repr=False)

    @property
    def image(self) -> Array:
        """A copy of the current image. Read it inside the callback; on a GPU that waits for it."""
        return self._image()


Callback = Callable[[Progress], object]


def _restored(inputs: Inputs, images: Mapping[int, tuple[Frame, Tensor]]) -> Tensor:
    by_frame = {index: frame.in_user_units(image) for index, (frame, image) in images.items()}
    return inputs.restore(by_frame, inputs.operator.domain == "complex")


def report(
    callback: Callback,
    inputs: Inputs,
    y: Array,
    done: int,
    total: int,
    images: Mapping[int, tuple[Frame, Tensor]],
) -> bool:
    """Show `callback` the solver's `images`, and return whether it says stop."""

    def current() -> Array:
        finite = {i: (frame, image.nan_to_num(0, 0, 0)) for i, (frame, image) in images.items()}
        return like(_restored(inputs, finite), y)

    return bool(callback(Progress(done, total, current)))


def _figures(frame: Cleaned, outcome: Outcome | None) -> dict[str, Any]:
    """Those that are not blank. A frame with no outcome was all zero, and so is its image."""
    frame = outcome.frame.source if outcome else frame
    known = {name: value for name, value in vars(frame).items() if name in FIGURES}
    light = 0.0 if frame.background is None else float(frame.background.mean())
    known["background"] = light * frame.scale * frame.scale
    known["beam_center"] = tuple(
        float(a + b) for a, b in zip(frame.center, frame.offset, strict=True)
    )
    if any(frame.offset):
        known["center"] = split(known["beam_center"], frame.y.shape[-len(frame.offset) :])[0]
    if outcome is None:
        return known | {"noise_model": "gaussian", "converged": True}
    found = outcome.score
    return (
        known
        | dict(outcome.figures)
        | {name: value for name, value in vars(outcome).items() if name in FIGURES}
        | {
            "residual": outcome.residual * frame.scale,
            "noise_std": outcome.noise.variance**0.5 * frame.scale,
            "noise_model": outcome.noise.model,
            "failed": outcome.failed,
        }
        | ({"explained": found.explained, "explained_error": found.error} if found else {})
    )


def _diagnosis(cleaned: Cleaned, outcome: Outcome | None) -> tuple[Finding, ...]:
    if outcome is None:
        return tuple(cleaned.notes)
    source = outcome.frame.source
    hot = Finding(
        "hot-pixels",
        "mended",
        f"{source.hot_pixels} hot pixels or cosmic rays are left out"
        + ", over all frames" * (source.y.ndim > 3),
    )
    widths = " x ".join(f"{sd:.2g}" for sd in source.blur or ())
    blur = Finding("blur", "found", f"the pattern is blurred, with an SD of {widths} pixels")
    return (
        *source.notes,
        *[hot] * bool(source.hot_pixels),
        *[blur] * (max(source.blur or [0]) > _NOTABLE_BLUR),
        *outcome.findings,
    )


def estimates_of(operator: Model, scale: float = 0) -> Mapping[str, Any]:
    """What it has found beside the image."""
    return operator.estimates(scale) if isinstance(operator, Estimating) else {}


def blank_estimates(operator: Model, settings: Settings) -> Mapping[str, Any]:
    """The same for a frame with no image, in the largest shapes."""
    return operator.blank_estimates(settings) if isinstance(operator, Estimating) else {}


def assemble(
    inputs: Inputs, outcomes: Mapping[int, Outcome], y: Array, spread: bool, origin: Origin
) -> Result:
    """The result for the whole batch."""
    operator = inputs.operator
    shape = inputs.batch_shape
    rows = [_figures(frame, outcomes.get(i)) for i, frame in enumerate(inputs.cleaned)]

    def figure(name: str) -> Any:
        values = [row.get(name, FIGURES[name].blank) for row in rows]
        if shape or name == "prtf":
            return np.array(values).reshape(*shape, *np.shape(values[0]))
        return values[0]

    def images(name: str) -> Tensor:
        return _restored(inputs, {i: (o.frame, getattr(o, name)) for i, o in outcomes.items()})

    image = images("image")
    support = image.new_ones(len(rows), *operator.shape, dtype=torch.bool)
    if operator.support_mask is not None:
        support[:] = operator.support_mask
    for index, outcome in outcomes.items():
        support[index] = outcome.frame.enlarged_support(outcome.support)
    spreads = {
        index: outcome.spread.double() * operator.image_unit(outcome.frame.source.scale)
        for index, outcome in outcomes.items()
        if outcome.spread is not None
    }
    found = [estimates_of(operator)] * len(rows)
    for index, outcome in outcomes.items():
        found[index] = estimates_of(outcome.frame.model, outcome.frame.source.scale)
    estimates = {name: stacked([each[name] for each in found]) for name in found[0]}
    diagnoses = [_diagnosis(frame, outcomes.get(i)) for i, frame in enumerate(inputs.cleaned)]
    plain = None
    if not shape and outcomes and (plain_image := (only := outcomes[0]).plain_image):

        def plain() -> Tensor:
            return only.frame.in_user_units(plain_image())[0]

    is_pattern = has_center(operator) and not isinstance(operator, Swept)
    learnt = outcomes[0].frame.learnt() if is_pattern and outcomes and not shape else None
    values = dict(
        **{name: each.reshape(shape + each.shape[1:])[()] for name, each in estimates.items()},
        diagnosis=by_frame(diagnoses, shape),
        _origin=origin,
        _evidence=Evidence(operator, inputs.first_pattern(), plain, learnt),
        image=like(image, y),
        start=like(images("start"), y),
        support=like(support.view(*shape, *operator.shape), y),
        spread=like(inputs.restore(spreads, is_complex=False), y) if spread else None,
        **{name: figure(name) for name in FIGURES},
    )
    return result_of(values)
