"""What the course of a solve asks of the frames' readings, whatever their kind."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import mean_where_measured
from fastecpr._data._frame import Frame
from fastecpr._ec._withheld import Withheld
from fastecpr._noise._estimation import Noise, prefer_counts
from fastecpr._noise._score import Sample
from fastecpr._options._settings import Settings
from fastecpr._physics._model import Model, Transform
from fastecpr.kernels._interface import State
from fastecpr.kernels.layout import TINY

# The residual that counts as the noise floor: a multiple of the noise SD, plus a share of y's RMS.
_FLOOR_MARGIN = 1.15
_FLOOR_SHARE = 2e-3


def noise_floor(noise_sd: Tensor, power: Tensor) -> Tensor:
    """The largest residual that the noise explains, for readings of this mean square."""
    return _FLOOR_MARGIN * noise_sd + _FLOOR_SHARE * power.sqrt()


def mean_power(y: Tensor) -> Tensor:
    """The mean square of each row's readings."""
    return mean_where_measured(y.square(), y).clamp(min=TINY)


class Readings:
    """The defaults are for noise that is known."""

    # In place of the kernels' `measure`, and before it; see `Iteration`.
    channel_step: Callable[[Tensor, State, int], None] | None = None
    share_out: Callable[[Tensor], None] | None = None
    # Gives an image that owes nothing to the prior, where the start is not one.
    plain_image: Callable[[], Tensor] | None = None
    # Each frame's `mean_power`.
    power: Tensor

    def __init__(self, transform: Transform, state: State, withheld: Withheld | None) -> None:
        self._withheld = withheld
        self._transform = transform
        self._state = state
        self._noises: list[Noise] = []

    @property
    def noises(self) -> list[Noise]:
        return self._noises

    @property
    def kinds(self) -> Hashable:
        """All that the host knows of the noise and that changes what the device does."""
        return None

    @property
    def need_pilots(self) -> bool:
        """Whether some frame's noise shows only against the iteration's prediction."""
        return False

    def begin(self, init: Tensor | None) -> Tensor:
        """The images from which a run starts: `init`, or else the transform's own."""
        return self._transform.first_image(self._state.y, init)

    def residual(self, image: Tensor) -> Tensor:
        """For each frame, the RMS difference between the readings and their prediction."""
        raise NotImplementedError

    def start_residual(self, start: Tensor) -> Tensor:
        return self.residual(start)

    def fit(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The residual, and the most by which a reading is too high, if outliers are sought."""
        residual = self.residual(image)
        return residual, torch.zeros_like(residual)

    def is_fitted(self, index: int) -> bool:
        """Whether a frame's noise was fitted to its residual, which it then cannot judge."""
        return False

    def fit_to_start(self, start: Tensor, residuals: Tensor, is_least_squares: bool) -> None:
        """Make a first estimate of noise that is not known."""

    def fit_to_prediction(self) -> None:
        """Estimate such noise anew, between two stages."""

    def iterations_to_choice(self) -> float:
        """After how many more the host has to `choose` something, which no graph can hold."""
        return math.inf

    def choose(self) -> None:
        """Such as the number of a scan's modes."""

    def carried(self) -> dict[str, Any] | None:
        """What iterations use beside the engine's buffers; None if they need the host."""
        return {}

    def resume(self, carried: dict[str, Any]) -> None:
        """Go on with that in place of its own."""

    def at_noise_floor(self, image: Tensor, residuals: Tensor) -> Tensor:
        """Whether each frame's residual is no more than its noise explains."""
        raise NotImplementedError

    def withhold(self) -> None:
        """Hide some readings from the start and from the iteration."""
        if self._withheld:
            self._withheld.withhold()

    def rejoin(self, image: Tensor) -> None:
        """Predict those from `image`, and show them again."""
        if self._withheld:
            self._withheld.rejoin(image)

    def prediction(self) -> Tensor:
        """A copy of those readings and their prediction, (frames, rows, readings)."""
        if self._withheld is None:
            return self.power.new_zeros(len(self.power), 2, 0)
        return torch.stack([self._withheld.readings, self._withheld.predicted], 1)

    def sample(self, frame: Frame, index: int, prediction: Tensor) -> Sample | None:
        """From one frame's part of a `prediction`."""
        if self._withheld is None:
            return None
        return self._withheld.sample(frame.y, self.noises[index], *prediction)

    def second_look(self, frame: Frame, index: int, sample: Sample) -> tuple[Sample, Noise]:
        """With a closer look at the noise, for a frame that would otherwise fail."""
        # Few photons are far from any Gaussian noise.
        return sample, prefer_counts(frame.source.y, self.noises[index])

    def finished(
        self, frame: Frame, image: Tensor, support: Tensor
    ) -> tuple[Frame, Tensor, Tensor]:
        """The frame with what was found, its image without ambiguities, and its support."""
        return frame, image, support


class Swept:
    """An experiment with so many readings that the iteration holds none, and sweeps over them."""

    # If not, its shapes are not set, and `sized_for` takes them from y.
    is_sized = True

    def sized_for(self, y_shape: Sequence[int]) -> Model:
        """A copy for readings of this shape."""
        raise NotImplementedError

    def readings(
        self, frame: Frame, transform: Transform, state: State, settings: Settings, threads: int
    ) -> Readings:
        """One frame's, as a channel on the image itself."""
        raise NotImplementedError
