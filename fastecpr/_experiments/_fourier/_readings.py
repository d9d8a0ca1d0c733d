"""The frames, as the course of a solve asks for them."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from fastecpr._base._arrays import mean_where_measured
from fastecpr._data._frame import Frame
from fastecpr._ec._swept_readings import SweptReadings
from fastecpr._experiments._fourier._fit import FourierFit
from fastecpr._noise._estimation import Noise, pixel_noise
from fastecpr._noise._score import Sample

# With few frames, the others hold only part of what a withheld one shows.
_LEAST_EXPLAINED = 0.5


class FourierReadings(SweptReadings):
    _fit: FourierFit

    def _withheld_frames(self) -> Tensor:
        return self._y[self._hidden.to(self._y.device)]

    def sample(self, frame: Frame, index: int, prediction: Tensor) -> Sample | None:
        """Against even frames. Each counts alike, however dark it is."""
        rows = self._withheld_frames().flatten(1)
        means = mean_where_measured(rows, rows).view(-1, 1, 1).nan_to_num(1).clamp(min=1e-12)
        predicted = prediction[0]
        if predicted.numel():
            # How bright its LED is, no other frame can tell.
            predicted = predicted.view(rows.shape)
            own = mean_where_measured(predicted, rows).view(-1, 1).nan_to_num(1).clamp(min=1e-12)
            predicted = predicted * (means.view(-1, 1) / own)
        sample = self._sample(predicted, featureless=means, weights=1 / means)
        return sample and sample._replace(least=_LEAST_EXPLAINED)

    @property
    def noises(self) -> list[Noise]:
        """The misfit of the bright frames says nothing of the noise in the dark ones."""
        if self._known or not len(self._hidden):
            return super().noises
        return [
            Noise("gaussian", min(self._fit.frame_noise, pixel_noise(self._withheld_frames()) ** 2))
        ]

    def finished(
        self, frame: Frame, image: Tensor, support: Tensor
    ) -> tuple[Frame, Tensor, Tensor]:
        return replace(frame, fitted=self._fit.found()), image, support
