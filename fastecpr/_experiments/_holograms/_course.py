"""A frame's way through the levels, from the coarsest to the finest."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from fastecpr._base._arrays import mean_where_measured, modulus
from fastecpr._data._frame import Frame
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Session
from fastecpr._experiments._holograms._levels import (
    Binned,
    Level,
    Pyramid,
    coarsest_factor,
    finer,
    margins,
)
from fastecpr._experiments._holograms._model import Guide, Holograms, extended
from fastecpr._experiments._holograms._rings import Rings
from fastecpr._noise._estimation import Noise, pixel_noise
from fastecpr._physics._domain import to_planes

# An `init` is of another scene if it leaves this share of the fringes' SD unexplained.
_STALE = 0.8


def _sd(values: Tensor, y: Tensor) -> float:
    """Over the places at which `y` was measured."""
    values, y = values.flatten(), y.flatten()
    return float(mean_where_measured((values - mean_where_measured(values, y)).square(), y).sqrt())


def noise_of(y: Tensor, predicted: Tensor | float, model_error: float) -> Noise:
    """The pixels' own, and a share of the fringes that are still to be explained."""
    return Noise("gaussian", pixel_noise(y) ** 2 + (model_error * _sd(y - predicted, y)) ** 2)


def level_of(frame: Frame) -> Level:
    return cast(Level, frame.resizing)


def _at(frame: Frame, found: Holograms, binned: Binned, factor: int, is_guided: bool) -> Frame:
    stated = cast(Holograms, frame.stated)
    # An engine's grids must hold the distances that were found, whatever was stated.
    sized = stated if stated.optics == found.optics else stated.for_optics(found.optics)
    operator = sized.binned(factor, is_guided)
    return replace(
        frame,
        resizing=Level(stated, operator, factor, binned, found),
        fitted=found.binned(factor, is_guided),
        y=binned.level(factor).reshape(1, *operator.measurement_shape),
    )


def first_level(frame: Frame, found: Holograms, holograms: Tensor) -> Frame:
    """For evenly lit `holograms`. The frame's `init` and `noise` are in the stated pixels."""
    factor = coarsest_factor(found.optics, found.shape)
    frame = _at(frame, found, Binned(holograms, factor), factor, is_guided=False)
    y, init, model = frame.y, frame.init, cast(Holograms, frame.model)
    if init is not None:
        init = init if factor == 1 else Pyramid(init, factor).level(factor)
        # One hologram fits any start in the end, so the fit would not show a stale one.
        is_stale = _sd(modulus(model.predict(init)) - y, y) > _STALE * _sd(y, y)
        init = None if is_stale else extended(init, model.solved_shape)
    if init is None:
        model = model._with(leaning=Rings(y.view(-1, *model.shape)[0], model.optics).leaning())
    noise = _given_noise(frame, factor) or noise_of(y, 0, found.model_error)
    return replace(frame, fitted=model, noise=noise, init=init)


def again(frame: Frame, found: Holograms, session: Session) -> Frame:
    """A first level's frame, for other findings and without an `init`."""
    level = level_of(frame)
    noise = _given_noise(frame, 1 / level.factor) if session.noise_is_given else None
    return first_level(replace(frame, noise=noise, init=None), found, level.binned.y)


def _given_noise(frame: Frame, factor: float) -> Noise | None:
    """In pixels so many times as wide."""
    return frame.noise and frame.noise._replace(variance=frame.noise.variance / factor**2)


def _guide(outcome: Outcome, model: Holograms, session: Session) -> Guide:
    """An outcome in pixels of half the size, for that `model`."""
    frame, image = outcome.frame, outcome.image
    with session.lend(frame) as engine:
        engine.transform.load([frame.model])
        z = engine.transform.forward(image[None].to(engine.state.image))
        z = z.view(-1, *image.shape[1:]).to(image.device, copy=True)
    outer, inner = (margins(each.solved_shape, each.shape) for each in (frame.model, model))
    corner = [2 * far - near for far, near in zip(outer, inner, strict=True)]
    planes = finer(torch.cat([image[:1], z.real, image[1:], z.imag]), 2, corner, model.solved_shape)
    return Guide(*torch.complex(*planes.chunk(2)).tensor_split([1]))


def _propagated_back(frame: Frame) -> Tensor:
    """An image that owes nothing to the prior."""
    model = frame.model
    y = torch.where(frame.y >= 0, frame.y, mean_where_measured(*[frame.y.flatten()] * 2))
    return extended(to_planes(model.apply_adjoint(y + 0j) / model.gain), model.solved_shape)


def refined(outcome: Outcome, session: Session) -> Outcome:
    """Go on in ever smaller pixels, while the holograms hold finer fringes."""
    level = level_of(outcome.frame)
    found, binned, factor, finest = level.found, level.binned, level.factor, level.finest_factor
    while factor > finest and not (session.tally.stopped or outcome.diverged):
        factor //= 2
        frame = _at(outcome.frame, found, binned, factor, is_guided=True)
        model = cast(Holograms, frame.model)
        guide = _guide(outcome, model, session)
        noise = _given_noise(frame, 0.5) if session.noise_is_given else None
        predicted = model.cropped(modulus(guide.z)).reshape(frame.y.shape)
        noise = noise or noise_of(frame.y, predicted, found.model_error)
        frame = replace(frame, fitted=model._with(guide=guide), noise=noise)
        start = to_planes(guide.field)
        outcome = session.resume(frame, replace(outcome, image=start, start=start))
        outcome = replace(outcome, plain_image=functools.partial(_propagated_back, frame))
    return outcome
