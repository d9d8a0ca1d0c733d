"""From the solver's fits to a result or a callback's progress, in the user's units and layout."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastecpr._api._records import ERRORS, FIGURES, by_frame, stacked
from fastecpr._api._result import Evidence, Result, result_of
from fastecpr._base._arrays import Array, like
from fastecpr._base._findings import Finding
from fastecpr._course._course import Experiment
from fastecpr._course._fit import Fit
from fastecpr._data._cleaning import Cleaned, split
from fastecpr._data._frame import Frame
from fastecpr._data._inputs import Inputs
from fastecpr._data._parameters import flux_finding
from fastecpr._ec._budget import Activity, Budget
from fastecpr._files._writers import Origin

# A blur of less, in pixels, is not worth a word, and nor is a flux that varies by less.
_NOTABLE_BLUR, _NOTABLE_FLUX = 0.2, 0.01


@dataclass(frozen=True)
class Progress:
    """Given to the callback after each step. A callback that returns true stops the solve.

    Attributes:
        iteration: how many are done. A search or a trial leaves this as it is.
        total: how many are planned so far.
        activity: "iteration"; "search" for a start; or "trial" of another model, on a small part.
    """

    iteration: int
    total: int
    _image: Callable[[], Array] = field(repr=False)
    activity: Activity = "iteration"

    @property
    def image(self) -> Array:
        """A copy of the last iteration's image, or zeros. Read it inside the callback."""
        return self._image()


Callback = Callable[[Progress], object]


def _restored(inputs: Inputs, images: Mapping[int, tuple[Frame, Tensor]]) -> Tensor:
    by_frame = {index: frame.in_user_units(image) for index, (frame, image) in images.items()}
    return inputs.restore(by_frame, inputs.operator.domain == "complex")


def report(
    callback: Callback,
    inputs: Inputs,
    y: Array,
    usual: int,
    budget: Budget,
    activity: Activity,
    images: Mapping[int, tuple[Frame, Tensor]],
) -> bool:
    """Show `callback` the solver's `images`, and return whether it says stop.

    Until iterations are planned, their total is the `usual` one.
    """

    def current() -> Array:
        finite = {i: (frame, image.nan_to_num(0, 0, 0)) for i, (frame, image) in images.items()}
        return like(_restored(inputs, finite), y)

    return bool(callback(Progress(budget.done, budget.planned or usual, current, activity)))


def _figures(frame: Cleaned, fit: Fit | None) -> dict[str, Any]:
    """Those that are not blank. A frame with no fit was refused, and its image is zero."""
    frame = fit.frame.source if fit else frame
    known = {name: value for name, value in vars(frame).items() if name in FIGURES}
    light = 0.0 if frame.background is None else float(frame.background.mean())
    known["background"] = light * frame.scale * frame.scale
    known["beam_center"] = tuple(
        float(a + b) for a, b in zip(frame.center, frame.offset, strict=True)
    )
    if any(frame.offset):
        known["center"] = split(known["beam_center"], frame.y.shape[-len(frame.offset) :])[0]
    if fit is None:
        failed = any(note.kind == "failure" for note in frame.notes)
        return known | {"noise_model": "gaussian", "converged": not failed, "failed": failed}
    found = fit.score
    return (
        known
        | dict(fit.figures)
        | {name: value for name, value in vars(fit).items() if name in FIGURES}
        | {
            "residual": fit.residual * frame.scale,
            "noise_std": fit.noise_std * frame.scale,
            "model_error": fit.model_error * frame.scale,
            "noise_model": fit.noise.model,
            "failed": fit.failed,
        }
        | ({"explained": found.explained, "explained_error": found.error} if found else {})
    )


def _diagnosis(cleaned: Cleaned, fit: Fit | None) -> tuple[Finding, ...]:
    if fit is None:
        return tuple(cleaned.notes)
    source = fit.frame.source
    hot = Finding(
        "hot-pixels",
        "mended",
        f"{source.hot_pixels} hot pixels or cosmic rays are left out"
        + ", over all frames" * (source.y.ndim > 3),
    )
    widths = " x ".join(f"{sd:.2g}" for sd in source.blur or ())
    blur = Finding("blur", "found", f"the pattern is blurred, with an SD of {widths} pixels")
    fluxes = [x for x in [source.flux] if x is not None and x.std() > _NOTABLE_FLUX]
    return (
        *source.notes,
        *[hot] * bool(source.hot_pixels),
        *[blur] * (max(source.blur or [0]) > _NOTABLE_BLUR),
        *map(flux_finding, fluxes),
        *fit.findings,
    )


def _estimates(experiment: Experiment, fit: Fit | None) -> Mapping[str, Any]:
    frame, image = (fit.frame, fit.image) if fit else (None, None)
    arrays = {**experiment.estimates(frame), **experiment.quantities(image)}
    # The experiment has declared these too, though it is the fit that has them.
    return arrays | {
        k: np.asarray(x) for k, x in (fit.figures if fit else {}).items() if k in arrays
    }


def assemble(
    experiment: Experiment,
    inputs: Inputs,
    fits: Mapping[int, Fit],
    y: Array,
    spread: bool,
    origin: Origin,
) -> Result:
    """The result for the whole batch."""
    operator = inputs.operator
    shape = inputs.batch_shape
    rows = [_figures(frame, fits.get(i)) for i, frame in enumerate(inputs.cleaned)]

    def figure(name: str) -> Any:
        values = [row.get(name, FIGURES[name].blank) for row in rows]
        if shape or name == "prtf":
            return np.array(values).reshape(*shape, *np.shape(values[0]))
        return values[0]

    def images(name: str) -> Tensor:
        return _restored(inputs, {i: (o.frame, getattr(o, name)) for i, o in fits.items()})

    image = images("image")
    supports = {i: fit.frame.enlarged_support(fit.support) for i, fit in fits.items()}
    if len(supports) < len(rows):
        given = operator.support_mask
        given = (
            torch.ones(operator.shape, dtype=torch.bool, device="cpu") if given is None else given
        )
        supports = dict.fromkeys(range(len(rows)), given) | supports
    support = torch.stack([supports[i].to(image.device) for i in range(len(rows))])

    def error(part: int) -> Array:
        spreads = {
            index: fit.spread[part].double() * operator.image_unit(fit.frame.source.scale)
            for index, fit in fits.items()
            if fit.spread is not None
        }
        return like(inputs.restore(spreads, is_complex=False), y)

    found = [_estimates(experiment, fits.get(index)) for index in range(len(rows))]
    estimates = {name: stacked([each[name] for each in found]) for name in found[0]}
    diagnoses = [_diagnosis(frame, fits.get(i)) for i, frame in enumerate(inputs.cleaned)]
    plain = None
    if not shape and fits and (plain_image := (only := fits[0]).plain_image):

        def plain() -> Tensor:
            return only.frame.in_user_units(plain_image())[0]

    learnt = experiment.learnt(fits[0].frame) if fits and not shape else None
    # The course may have turned the readings, or undone a gamma.
    shown = fits[0].frame.source if 0 in fits else inputs.cleaned[0]
    # A result that is kept should hold no memory on a GPU that y was not on.
    pattern = experiment.shown(fits[0].frame) if 0 in fits else None
    pattern = shown.raw.first_pattern(operator.axes) if pattern is None else pattern
    pattern = pattern.to(y.device if isinstance(y, Tensor) else "cpu")
    reduction = fits[0].frame.reduction if 0 in fits else None
    values = dict(
        **{name: each.reshape(shape + each.shape[1:])[()] for name, each in estimates.items()},
        diagnosis=by_frame(diagnoses, shape),
        _origin=origin,
        _evidence=Evidence(
            experiment, pattern, plain, learnt, reduction.pixel_ratio if reduction else None
        ),
        image=like(image, y),
        start=like(images("start"), y),
        support=like(support.view(*shape, *operator.shape), y),
        **{name: error(part) for part, name in enumerate(ERRORS) if spread},
        **{name: figure(name) for name in FIGURES},
    )
    return result_of(values)
