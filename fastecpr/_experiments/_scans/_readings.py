"""A scan's readings, as the course of a solve asks for them."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from torch import Tensor

from fastecpr._data._frame import Frame
from fastecpr._ec._swept_readings import SweptReadings, as_image
from fastecpr._experiments._scans._fit import ScanFit
from fastecpr._experiments._scans._model import ScanModel
from fastecpr._noise._estimation import Noise
from fastecpr._noise._score import Sample
from fastecpr._physics._domain import to_planes
from fastecpr._physics._model import Transform
from fastecpr.kernels._interface import State

# If the counts' variance is not Poisson's, their law is known only roughly, and this share of their
# variance may be noise too. It was set with one measured electron scan in view.
_UNKNOWN_NOISE = 0.25


class ScanReadings(SweptReadings):
    _fit: ScanFit

    def __init__(self, frame: Frame, fit: ScanFit, transform: Transform, state: State) -> None:
        self._scan = cast(ScanModel, frame.model)
        super().__init__(frame, fit, self._scan.withheld, transform, state)
        self.plain_image = lambda: to_planes(fit.without_prior()[None])

    def sample(self, frame: Frame, index: int, prediction: Tensor) -> Sample | None:
        """Against the mean frame."""
        scan = self._scan
        pattern = scan.mean_pattern + (0 if scan.background is None else scan.background)
        return self._sample(prediction[0], featureless=pattern.sqrt())

    def second_look(self, frame: Frame, index: int, sample: Sample) -> tuple[Sample, Noise]:
        return sample._replace(unknown_noise=_UNKNOWN_NOISE * (self._scan.excess > 1)), self.noises[
            0
        ]

    def finished(
        self, frame: Frame, image: Tensor, support: Tensor
    ) -> tuple[Frame, Tensor, Tensor]:
        """Its support is where it is lit."""
        operator, tidy, support = self._fit.finish(as_image(image[None]))
        operator = operator._with(review=self._fit.review(as_image(image[None])))
        source = frame.source
        if (background := self._fit.background).any():
            source = replace(source, background=background.expand_as(frame.y))
        return replace(frame, source=source, fitted=operator), to_planes(tidy[None]), support
