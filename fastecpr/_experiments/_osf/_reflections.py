"""Douglas-Rachford between a pattern's modulus and a prior for isolated objects.

The prior is the small shipped denoiser, then a soft threshold that empties the ground. That
threshold is shrink-wrap's (Marchesini et al. 2003), but it follows the denoiser's noise level and
not the brightest pixel, and acts anew in each iteration. So no dim part is cut off for good.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastecpr._base._recording import Recorder
from fastecpr._data._parameters import Regression
from fastecpr._ec._budget import Budget
from fastecpr._experiments._osf._hio import HIO
from fastecpr._physics._model import Model
from fastecpr._physics._spectrum import corner, smeared
from fastecpr.denoisers._contract import Denoiser, bind_any

_AVERAGED = 10
# Where the prediction is under this share of a reading, it says little of that reading's fringe.
_UNEXPLAINED = 0.1
# In speckles: the largest SD, and the largest of one step.
_MOST, _MOST_STEP = 0.3, 0.1
# A prior rounds an object's edges, and that passes for a blur of up to this many speckles.
_PRIORS_OWN = 0.06


class Schedule(NamedTuple):
    """The constants of a search. Levels are shares of the unit that `Reflections.run` is given."""

    network: str
    # The short side of the first round's images.
    coarsest: int
    # The iterations in a leg of the first round, and of a later one. Between legs, the image is
    # centred.
    first_leg: int
    later_leg: int
    # A later round keeps as many starts as have so many readings together, and at least two.
    later_readings: int
    # The denoiser's first and last noise SD in those rounds.
    first_sigmas: tuple[float, float]
    later_sigmas: tuple[float, float]
    # The threshold is that SD, but at most this.
    most_threshold: float
    # The share of its past misfit that each iteration forgets. It settles sooner, and tries less.
    forgetting: float
    # An inexact model's ghosts reach this multiple of its misfit, as a share of the peak.
    ghosts: float
    # Whether the unit is the level within the object, and not the RMS of the whole image.
    follows_body: bool
    # Whether shrink-wrap by area joins in where the starts disagree.
    tries_areas: bool
    # Starts that differ by less than this have found the same object, if not its detail.
    alike: float
    # Whether the start is the mean of those that fit equally well, and not the best alone.
    averages: bool


# By the number of axes. A volume has more readings to an unknown, and so fewer false solutions;
# but each iteration costs more, and its object fills less of the image.
SCHEDULES = {
    2: Schedule(
        network="small",
        coarsest=36,
        first_leg=25,
        later_leg=25,
        later_readings=0,
        first_sigmas=(0.45, 0.045),
        later_sigmas=(0.4, 0.05),
        most_threshold=0.25,
        forgetting=0,
        ghosts=0,
        follows_body=False,
        tries_areas=True,
        alike=0.2,
        averages=False,
    ),
    3: Schedule(
        network="crystal",
        coarsest=16,
        first_leg=12,
        later_leg=5,
        later_readings=1 << 23,
        first_sigmas=(0.3, 0.12),
        later_sigmas=(0.2, 0.1),
        most_threshold=0.17,
        forgetting=0.1,
        ghosts=4,
        follows_body=True,
        tries_areas=False,
        alike=0.45,
        averages=True,
    ),
}


class Reflections:
    """Works on the fields and patterns of `hio`, with the image in their top left corner."""

    def __init__(
        self,
        hio: HIO,
        size: tuple[int, ...],
        operator: Model,
        denoiser: Denoiser,
        threads: int,
        recorder: Recorder,
    ) -> None:
        self.hio = hio
        self.size = size
        self._schedule = SCHEDULES[len(size)]
        self._operator = operator
        count = hio.field.shape[0] * hio.field.shape[1]
        self._noisy = hio.y.new_zeros(count, operator.parts, *size)
        self._sigma = hio.y.new_ones(count)
        self._threshold = hio.y.new_ones(count, 1, *[1] * len(size))
        self._image = hio.y.new_zeros(self._noisy.shape)
        # 1 where the image may be for now.
        self.allowed = hio.y.new_ones(count, 1, *size)
        self._denoiser = bind_any(denoiser, self._noisy, self._sigma, threads, recorder)
        self._recorder = recorder
        self._iterate()

    def _iterate(self) -> None:
        self._recorder.run((self.hio.key, "reflect"), self._reflect)
        self._denoiser.run()
        self._recorder.run((self.hio.key, "update"), self._update)

    def _corner(self, fields: Tensor) -> Tensor:
        return fields.flatten(0, 1)[:, None][corner(self.size)]

    def _reflect(self) -> None:
        field = self.hio.field
        projected = self.hio.projected(field)
        field.sub_(projected)
        reflected = self._corner(projected) - self._corner(field)
        self._noisy.copy_(self._operator.to_planes(reflected))
        if self._schedule.forgetting:
            field.mul_(1 - self._schedule.forgetting)

    def _update(self) -> None:
        denoised = self._denoiser.output
        denoised = denoised if self._operator.domain == "complex" else denoised.clamp(min=0)
        # The non-negative garrote, which leaves bright pixels almost as they are.
        power = denoised.square().sum(1, keepdim=True).add_(1e-30)
        kept = (1 - self._threshold.square() / power).clamp_(min=0).mul_(self.allowed)
        torch.mul(denoised, kept, out=self._image)
        self._corner(self.hio.field).add_(self._operator.from_planes(self._image))

    def run(self, sigmas: Tensor, unit: Tensor, budget: Budget) -> Tensor:
        """An iteration for each row of `sigmas` (iterations, patterns), as shares of `unit`.

        Returns the mean of the last images, (patterns, starts, ...).
        """
        starts = self.hio.field.shape[1]
        levels = (sigmas * unit).repeat_interleave(starts, 1)
        thresholds = (sigmas.clamp(max=self._schedule.most_threshold) * unit).repeat_interleave(
            starts, 1
        )
        total, averaged = torch.zeros_like(self._image), min(budget.shorter(_AVERAGED), len(sigmas))
        self._denoiser.rewind()
        for index, (level, threshold) in enumerate(zip(levels, thresholds, strict=True)):
            self._sigma.copy_(level)
            self._threshold.view(-1).copy_(threshold)
            self._iterate()
            budget.calls += starts
            if budget.is_over:
                total, averaged = self._image, 1
                break
            if index >= len(sigmas) - averaged:
                total += self._image
        budget.report("search")
        return self._operator.from_planes(total / averaged).view(-1, starts, *self.size)


class Deblurring:
    """Holds the blur's SD along each axis, in pixels of a pattern with speckles of these sides.

    A blur that is left until after the search may never show: an image fills the dark fringes just
    as well with ghosts around the object, and each start does so in another way.
    """

    def __init__(self, speckle: list[float]) -> None:
        self._speckle = np.array(speckle)
        self.sds = np.zeros(len(speckle))

    @property
    def is_real(self) -> bool:
        return bool((self.sds > _PRIORS_OWN * self._speckle).any())

    def refit(self, y: Tensor, intensity: Tensor) -> None:
        """One Gauss-Newton step. `y` may be half of the pattern that `intensity` predicts."""
        expected = smeared(intensity, self.sds.tolist())
        regression = Regression(y, expected[..., : y.shape[-1]], None, None)
        step = regression.blur_step(expected, len(self.sds), y.shape[-1]).values.cpu().numpy()
        variances = self.sds**2 + step.clip(None, (_MOST_STEP * self._speckle) ** 2)
        self.sds = np.sqrt(variances.clip(0)).clip(None, _MOST * self._speckle)

    def sharpened(self, y: Tensor, intensity: Tensor) -> Tensor:
        """The readings that coherent light would have given."""
        sharp, expected = (
            each[..., : y.shape[-1]] + (_UNEXPLAINED * y.square() + 1e-30)
            for each in (intensity, smeared(intensity, self.sds.tolist()))
        )
        return torch.where(y >= 0, y * (sharp / expected).sqrt_(), y)
