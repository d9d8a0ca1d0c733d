"""Each frame's readings and noise, loaded into the state and kept up to date during a solve."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from fastecpr._base._arrays import mean_where_measured, modulus
from fastecpr._base._recording import Recorder
from fastecpr._data._checks import checks_of
from fastecpr._data._frame import Frame
from fastecpr._ec._readings import Readings, mean_power, noise_floor
from fastecpr._ec._withheld import Withheld
from fastecpr._noise import _estimation
from fastecpr._noise._estimation import Noise
from fastecpr._noise._likelihoods import MERGE_POWERS, moment_table
from fastecpr._noise._speckle import from_speckle
from fastecpr._physics._model import Transform
from fastecpr.kernels import layout
from fastecpr.kernels._interface import State

# Below this share of the RMS of y, the noise leaves the start's fit nearly linear.
_LIGHT_NOISE = 0.2


def _shown_by_repeats(frame: Frame) -> Noise | None:
    # Off centre, two readings differ by more than their noise.
    repeated = None if any(frame.source.offset) else checks_of(frame.operator).repeated(frame.y)
    fitted = None if repeated is None else _estimation.from_repeats(frame.y, repeated)
    return fitted and _estimation.prefer_counts(frame.source.y, fitted)


class AmplitudeReadings(Readings):
    """Noise that is neither given nor shown by repeats is fitted as the image improves."""

    def __init__(
        self,
        frames: Sequence[Frame],
        transform: Transform,
        state: State,
        exact_posterior: bool,
        recorder: Recorder,
        table_names: list[object],
        withheld: Withheld | None,
    ) -> None:
        """`table_names` say which table the state holds for each frame, and are kept so."""
        super().__init__(transform, state, withheld)
        self._recorder = recorder
        self._table_names = table_names
        self._frames = frames
        self._exact_posterior = exact_posterior
        self._repeats: list[int] = []
        # The frames whose noise is still to be fitted.
        self._unsettled: set[int] = set()
        # Those of them for which the start's fit will do.
        self._light: set[int] = set()
        for index, frame in enumerate(frames):
            noise = frame.noise or _shown_by_repeats(frame)
            if noise is None:
                noise = Noise("gaussian", 0.0)
                self._unsettled.add(index)
            row, repeats = transform.as_row(frame.y, MERGE_POWERS[noise.model])
            recorder.upload(state.y[index], row)
            self.noises.append(noise)
            self._repeats.append(1 if index in self._unsettled else repeats)
            if index in self._unsettled:
                state.scalars[index, layout.FLOOR_NOISE].fill_(math.inf)
            else:
                self._set(index, noise)

        self.power = recorder.call("power", lambda: mean_power(state.y))
        if (stray := frames[0].stray) is not None:
            # A frame with stray light is solved alone.
            self._with_stray = transform.as_row(
                stray.readings.to(state.y), MERGE_POWERS["poisson"]
            )[0]
            self._stray = transform.as_row(stray.intensity.to(state.y), 1)[0].clamp(min=0)
            self.share_out = self._share_out

    def _share_out(self, z: Tensor) -> None:
        self._transform.kernels.share_out(z, self._state, self._with_stray, self._stray)

    def _set(self, index: int, noise: Noise) -> None:
        self.noises[index] = noise
        repeats = self._repeats[index]
        scalars = self._state.scalars[index]
        scalars[layout.NOISE :: layout.FLOOR_NOISE - layout.NOISE].fill_(noise.variance / repeats)
        if not self._exact_posterior:
            scalars[layout.NOISE] *= self._weak_signal_share(index)
        elif self._table_names[index] != (name := (noise.model, repeats)):
            self._recorder.upload(self._state.tables[index], moment_table(*name))
            self._table_names[index] = name

    @property
    def kinds(self) -> Hashable:
        return tuple(noise.model for noise in self.noises), frozenset(self._unsettled)

    def _weak_signal_share(self, index: int) -> float:
        """Laplace's channel has one variance for all, and shot noise has less where |z| < alpha."""
        noise = self.noises[index]
        y = self._state.y[index]
        if noise.model != "shot" or noise.variance == 0:
            return 1.0
        return float(mean_where_measured(_estimation.shot_variance_share(y, noise.variance), y))

    def residual(self, image: Tensor) -> Tensor:
        return self.fit(image)[0]

    def fit(self, image: Tensor) -> tuple[Tensor, Tensor]:
        if not self.share_out:
            residual, excess = self._transform.misfit(image, self._state.y)
            return residual, excess
        intensity = modulus(self._transform.forward(image)).square_().add_(self._stray)
        errors = torch.where(self._with_stray >= 0, self._with_stray - intensity.sqrt_(), 0)
        return mean_where_measured(errors.square(), self._state.y).sqrt(), errors.amax(1)

    def is_fitted(self, index: int) -> bool:
        return index in self._unsettled

    def fit_to_start(self, start: Tensor, residuals: Tensor, is_least_squares: bool) -> None:
        """A first estimate of the noise; the last too, for light noise in a least-squares fit."""
        if not self._unsettled:
            return
        state = self._state

        def evidence(start: Tensor, residuals: Tensor, power: Tensor) -> list[Tensor]:
            unknowns = state.support.flatten(1).sum(1) * state.image.shape[1]
            spare = (1 - unknowns / (state.y >= 0).sum(1)).clamp(min=0.1)
            fit = modulus(self._transform.forward(start))
            return [state.y, fit, spare, residuals, power.sqrt()]

        parts = self._recorder.download(
            self._recorder.call("start's fit", evidence, start, residuals, self.power)
        )
        for index in sorted(self._unsettled):
            y, fit, spare, residual, rms = (part[index] for part in parts)
            noise = Noise("gaussian", float(residual**2 / spare))
            if is_least_squares and residual < _LIGHT_NOISE * rms * spare.sqrt():
                noise = _estimation.from_fit(y, fit, float(spare), noise.variance)
                self._light.add(index)
            self._adopt(index, noise)

    @property
    def need_pilots(self) -> bool:
        return bool(self._unsettled - self._light)

    def fit_to_prediction(self) -> None:
        """Estimate such noise anew, from the prediction z1 of each reading."""
        if not self.need_pilots:
            return
        state = self._state
        parts = self._recorder.call(
            "prediction", lambda: [state.y, modulus(state.z1), state.scalars]
        )
        y, predicted, scalars = self._recorder.download(parts)
        for index in sorted(self._unsettled - self._light):
            fitted = _estimation.from_prediction(
                y[index], predicted[index], scalars[index, layout.V1]
            )
            shown = from_speckle(self._frames[index].y, fitted)
            self._adopt(index, shown or fitted)
            if shown:
                self._unsettled.discard(index)

    def _adopt(self, index: int, fitted: Noise) -> None:
        if math.isfinite(fitted.variance):
            noise = _estimation.prefer_counts(self._frames[index].source.y, fitted)
            self._set(index, noise)
            if noise.model == "poisson":
                self._unsettled.remove(index)

    def at_noise_floor(self, image: Tensor, residuals: Tensor) -> Tensor:
        noise_sd = self._state.scalars[:, layout.FLOOR_NOISE].sqrt()
        # Far below a photon a reading, even a black image has a residual within the noise.
        is_lit = image.flatten(1).any(1)
        return is_lit & (residuals <= noise_floor(noise_sd, self.power))
