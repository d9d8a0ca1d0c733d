"""Readings that the iteration does not see until its last steps, so that they can judge it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._data._frame import Frame
from fastecpr._noise._estimation import Noise
from fastecpr._noise._score import LEAST_EXPLAINED, Sample
from fastecpr._physics._model import Model, Transform
from fastecpr.kernels._formulas import Term, formula
from fastecpr.kernels._interface import State

# The share that is withheld of a small frame, and of a large one; and the count in between.
_MOST_SHARE, _LEAST_SHARE, _ENOUGH = 1 / 32, 1 / 128, 1024
_GROUPS = 24


def pieces(shape: Sequence[int], side: Sequence[int] = (1, 1), least: int = 0) -> Tensor:
    """Scattered blocks of `side` on the last axes, each with its group's number from 1; else 0.

    There are at `least` so many, unless that would be several times the usual share.
    """
    sides = [*[1] * len(shape), *side][-len(shape) :]
    cells = [-(-full // each) for full, each in zip(shape, sides, strict=True)]
    total = math.prod(cells)
    count = int(min(max(_ENOUGH, _LEAST_SHARE * total), _MOST_SHARE * total))
    count = max(count, min(least, int(3 * _MOST_SHARE * total)))
    numbers = torch.zeros(total, device="cpu")
    chosen = np.random.default_rng(0).choice(total, count, replace=False)
    numbers[chosen] = (torch.arange(count, device="cpu") % _GROUPS + 1).to(numbers)
    numbers = numbers.view(cells)
    for axis, (full, each) in enumerate(zip(shape, sides, strict=True)):
        numbers = numbers.repeat_interleave(each, axis).narrow(axis, 0, full)
    return numbers


@formula
def _hypot(real: Term, imag: Term) -> Term:
    return (real * real + imag * imag).sqrt()


class Holdout(NamedTuple):
    """Which readings an experiment withholds, and what they are held against."""

    # As the function `pieces` gives them, for the measurements.
    pieces: Tensor
    # The share of the withheld readings' signal that a right image explains at least.
    least: float = LEAST_EXPLAINED
    # Gives the amplitudes of no object, and their weights. By default they are a constant image's.
    featureless: Callable[[Tensor, Noise], tuple[Tensor, Tensor]] | None = None


class Withheld:
    """The places in an engine's rows that are withheld, and buffers that never move."""

    def __init__(
        self, holdout: Holdout, operator: Model, transform: Transform, state: State, varies: bool
    ) -> None:
        """The transform `varies` if each frame brings its own centre or codes."""
        self._varies = varies
        self._kept: NDArray[Any] | None = None
        self._holdout, self._transform, self._state = holdout, transform, state
        numbers, shape = holdout.pieces, operator.measurement_shape
        channels = state.image.shape[1] // operator.parts
        row = transform.as_row(numbers.expand(channels, *shape), 1)[0]
        self._host_places = places = (row > 0).nonzero()[:, 0]
        self._groups = row[places].long().numpy() - 1
        self.places = places.to(state.y.device)
        self.readings, self.predicted = (
            state.y.new_zeros(len(state.y), len(places)) for _ in range(2)
        )
        # The images that made that prediction, which have never seen the withheld readings.
        self.unseen = torch.zeros_like(state.image)
        self._support = operator.support_mask

    def _constant(self) -> NDArray[Any]:
        """Return the amplitudes of a constant image."""
        if self._kept is None or self._varies:
            image = torch.ones_like(self._state.image)
            if self._support is not None:
                image *= self._support.to(image)
            self._kept = modulus(self._transform.forward(image)[0, self.places]).numpy(force=True)
        return self._kept

    def withhold(self) -> None:
        torch.index_select(self._state.y, 1, self.places, out=self.readings)
        self._state.y.index_fill_(1, self.places, -1)

    def rejoin(self, image: Tensor) -> None:
        """Predict the withheld readings from `image`, and then show them to the iteration."""
        self.unseen.copy_(image)
        z = torch.view_as_real(self._transform.forward(image))
        parts = (z[..., part].index_select(1, self.places) for part in range(2))
        _hypot(self._transform.kernels, *parts, out=[self.predicted])
        self._state.y.index_copy_(1, self.places, self.readings)

    def _withheld_of(self, values: Tensor) -> NDArray[Any]:
        return self._transform.as_row(values, 1)[0].cpu()[self._host_places].numpy()

    def sample(self, frame: Frame, noise: Noise, readings: Tensor, predicted: Tensor) -> Sample:
        """Return one frame's sample, from copies of its rows of the two buffers."""
        seen, expected = readings.numpy(force=True), predicted.numpy(force=True)
        if self._holdout.featureless is None:
            featureless, weights = self._constant(), np.ones(())
        else:
            featureless, weights = map(self._withheld_of, self._holdout.featureless(frame.y, noise))
        if frame.stray is not None:
            # Under stray light the noise is even only in the readings as they were made.
            seen, light = map(self._withheld_of, frame.stray)
            expected, featureless = (np.sqrt(x**2 + light.clip(0)) for x in (expected, featureless))
        return Sample(seen, expected, featureless, self._groups, weights, self._holdout.least)
