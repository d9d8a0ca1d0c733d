"""Readings that the iteration does not see until its last steps, so that they can judge it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastecpr._base._recording import Recorder
from fastecpr._data._frame import Frame
from fastecpr._noise._estimation import Noise
from fastecpr._noise._score import (
    LEAST_EXPLAINED,
    Sample,
    Score,
    from_sums,
    noise_rows,
    numbers_for,
    sums_of,
)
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
        inside = (
            torch.ones((), device="cpu") if operator.support_mask is None else operator.support_mask
        )
        self._constant = torch.ones_like(state.image[:1]) * inside.to(state.image)
        # Those of a constant image, and the further arrays of `sums_of`.
        self._featureless, self._noises = (
            torch.zeros_like(self.readings),
            noise_rows([Noise("shot", 0)] * len(state.y)).to(state.y),
        )
        self._fixed = [
            state.y.new_tensor(x)
            for x in (self._groups[None], [[1]], numbers_for(_GROUPS).tolist())
        ]
        self._predict_featureless()
        # Whether `sums` can score a prediction, or the host must.
        self.has_sums = holdout.featureless is None and len(places) > 0

    def _predict_featureless(self) -> None:
        self._predict(self._constant.expand_as(self.unseen).contiguous(), self._featureless)

    def _predict(self, image: Tensor, out: Tensor) -> None:
        z = torch.view_as_real(self._transform.forward(image))
        parts = (z[..., part].index_select(1, self.places) for part in range(2))
        _hypot(self._transform.kernels, *parts, out=[out])

    def withhold(self) -> None:
        torch.index_select(self._state.y, 1, self.places, out=self.readings)
        self._state.y.index_fill_(1, self.places, -1)

    def rejoin(self, image: Tensor) -> None:
        """Predict the withheld readings from `image`, and then show them to the iteration."""
        self.unseen.copy_(image)
        if self._varies:
            self._predict_featureless()
        self._predict(image, self.predicted)
        self._state.y.index_copy_(1, self.places, self.readings)

    def take_noises(self, noises: Sequence[Noise], recorder: Recorder) -> None:
        """Tell `sums` each frame's noise."""
        recorder.upload(self._noises, noise_rows(noises))

    def sums(self) -> Tensor:
        """Return the sums from which each frame's prediction is scored."""
        *fixed, numbers = self._fixed
        arrays = self.readings, self.predicted, self._featureless, *fixed
        return sums_of(self._transform.kernels, arrays, self._noises, numbers)

    def score(self, sums: Tensor, noise: Noise) -> Score | None:
        """Return one frame's score, from its row of `sums`."""
        return from_sums(sums, noise, self._holdout.least)

    def _withheld_of(self, values: Tensor) -> NDArray[Any]:
        return self._transform.as_row(values, 1)[0].cpu()[self._host_places].numpy()

    def sample(self, frame: Frame, noise: Noise, readings: Tensor, predicted: Tensor) -> Sample:
        """Return one frame's sample, from copies of its rows of the two buffers."""
        seen, expected = readings.numpy(force=True), predicted.numpy(force=True)
        if self._holdout.featureless is None:
            featureless, weights = self._featureless[0].numpy(force=True), np.ones(())
        else:
            featureless, weights = map(self._withheld_of, self._holdout.featureless(frame.y, noise))
        if frame.stray is not None:
            # Under stray light the noise is even only in the readings as they were made.
            seen, light = map(self._withheld_of, frame.stray)
            expected, featureless = (np.sqrt(x**2 + light.clip(0)) for x in (expected, featureless))
        return Sample(seen, expected, featureless, self._groups, weights, self._holdout.least)
