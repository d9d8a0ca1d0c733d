"""The frames' readings and their noise, loaded into the state and kept up to date in a solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from fastecpr._base._arrays import mean_where_measured, modulus
from fastecpr._base._devices import Portable
from fastecpr._base._recording import Recorder
from fastecpr._data._frame import Frame
from fastecpr._ec._withheld import Withheld
from fastecpr._noise import _estimation
from fastecpr._noise._estimation import Noise, from_speckle, prefer_counts
from fastecpr._noise._likelihoods import MERGE_POWERS, moment_table
from fastecpr._noise._score import Sample, Score, score
from fastecpr._physics._model import Transform
from fastecpr.channels import Channel
from fastecpr.kernels import _reference, layout
from fastecpr.kernels._formulas import Term, Total, as_rows, formula, total, where
from fastecpr.kernels._interface import State
from fastecpr.kernels.layout import TINY

# The residual that counts as the noise floor: a multiple of the noise SD, plus a share of y's RMS.
_FLOOR_MARGIN = 1.15
_FLOOR_SHARE = 2e-3
# Below this share of the RMS of y, the noise leaves the start's fit nearly linear.
_LIGHT_NOISE = 0.2


Level = TypeVar("Level", Tensor, Term)


def noise_floor(noise_sd: Level, power: Level) -> Level:
    """The largest residual that the noise explains, for readings of this mean square."""
    return _FLOOR_MARGIN * noise_sd + _FLOOR_SHARE * power.sqrt()


@formula
def energy_and_count(y: Term) -> tuple[Total, Total]:
    return Total(where(y < 0, 0, y * y)), Total(where(y < 0, 0, 1))


@formula
def _mean(total: Term, count: Term) -> Term:
    return (total / count).at_least(TINY)


@formula
def left_by_a_fit(residual: Term, power: Term, unknowns: Term, count: Term) -> tuple[Term, ...]:
    """Return the share of the noise that a fit leaves, its variance, and its SD over y's RMS."""
    spare = (1 - unknowns / count).at_least(0.1)
    variance = residual * residual / spare
    return spare, variance, (variance / power).sqrt()


@formula
def _lit_pixels(image: Term) -> Total:
    return Total(where(image * image > 0, 1, 0))


@formula
def _is_at_floor(residual: Term, variance: Term, power: Term, lit_pixels: Term) -> Term:
    """Far below a photon a reading, even a black image has a residual within the noise."""
    return where(residual < noise_floor(variance.sqrt(), power), lit_pixels.at_most(1), 0)


class Readings:
    """The defaults are for noise that is known."""

    # The share of its length that a timeout leaves the stage, to which any ramp is shortened too.
    share = 1.0
    # In place of the kernels' `measure`, and before it; see `Iteration`.
    channel_step: Callable[[Tensor, State, int], None] | None = None
    # Whether that step follows a run's last denoising too, for what the readings learn from it.
    takes_last_step = True
    share_out: Callable[[Tensor], None] | None = None
    # Gives an image that owes nothing to the prior, where the start is not one.
    plain_image: Callable[[], Tensor] | None = None

    def __init__(self, transform: Transform, state: State, withheld: Withheld | None) -> None:
        self._withheld = withheld
        self._transform = transform
        self._state = state
        self._noises: list[Noise] = []
        self.power = state.power

    def _find_power(self) -> None:
        kernels, y = self._transform.kernels, as_rows(self._state.y)
        _mean(kernels, *energy_and_count(kernels, y), out=[self.power])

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

    def inspect(self, image: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return what the transform shows of the model's flaws, if fitted noise could hide them."""
        return None

    def is_fitted(self, index: int) -> bool:
        """Whether a frame's noise was fitted to its residual, which it then cannot judge."""
        return False

    def floor(self, index: int) -> float:
        """Return the squared residual that a frame's noise alone would leave."""
        return self.noises[index].variance

    def fit_to_start(self, start: Tensor, residuals: Tensor, is_least_squares: bool) -> None:
        """Make a first estimate of noise that is not known."""

    def fit_to_prediction(self) -> None:
        """Estimate such noise anew, between two stages."""

    def iterations_to_choice(self) -> float:
        """Return the iterations until the host must `choose` something, which no graph can do."""
        return math.inf

    def choose(self) -> None:
        """Make the discrete choices between iterations, such as adding a probe mode."""

    def carried(self) -> dict[str, Any] | None:
        """Return what iterations use beside the engine's buffers; None if they need the host."""
        return {}

    def resume(self, carried: dict[str, Any]) -> None:
        """Replace that state with the one that a recorded stage has returned."""

    def at_noise_floor(self, image: Tensor, residuals: Tensor) -> Tensor:
        """Return 1 for each frame whose residual is no more than its noise explains, else 0."""
        raise NotImplementedError

    def withhold(self) -> None:
        """Hide some readings from the start and from the iteration."""
        if self._withheld:
            self._withheld.withhold()

    def rejoin(self, image: Tensor) -> None:
        """Predict the withheld readings from `image`, and show them to the iteration again."""
        if self._withheld:
            self._withheld.rejoin(image)

    def prediction(self) -> Tensor:
        """A copy of those readings and their prediction, (frames, rows, readings)."""
        if self._withheld is None:
            return self.power.new_zeros(len(self.power), 2, 0)
        return torch.stack([self._withheld.readings, self._withheld.predicted], 1)

    def take_noises(self, recorder: Recorder) -> None:
        """Put the frames' noise where the recorded `sums` find it."""
        if self._withheld and self._withheld.has_sums:
            self._withheld.take_noises(self.noises, recorder)

    def sums(self) -> Tensor:
        """Return each frame's sums for its score; none if the score needs the host's arrays."""
        if self._withheld and self._withheld.has_sums and not self.share_out:
            return self._withheld.sums()
        return self.power.new_empty(len(self.power), 0)

    def score(self, frame: Frame, index: int, prediction: Tensor, sums: Tensor) -> Score | None:
        """Return one frame's score, from its parts of a `prediction` and of the `sums`."""
        noise = self.noises[index]
        if self._withheld and len(sums):
            found = self._withheld.score(sums, noise)
            if found is None or found.passes:
                return found
        sample = self.sample(frame, index, prediction)
        if sample and (found := score(sample, noise)) and not found.passes:
            return score(*self.second_look(frame, index, sample))
        return sample and found

    def unseen(self, image: Tensor) -> Tensor:
        """Return the images that made that prediction; `image` if none are kept."""
        return image if self._withheld is None else self._withheld.unseen.clone()

    def sample(self, frame: Frame, index: int, prediction: Tensor) -> Sample | None:
        """Return what is scored, from one frame's part of a `prediction`."""
        if self._withheld is None:
            return None
        return self._withheld.sample(frame, self.noises[index], *prediction)

    def second_look(self, frame: Frame, index: int, sample: Sample) -> tuple[Sample, Noise]:
        """Return the sample with a closer look at its noise, for a frame that would else fail."""
        # Few photons are far from any Gaussian noise.
        return sample, prefer_counts(frame.source.y, self.noises[index])

    def finished(
        self, frame: Frame, image: Tensor, support: Tensor
    ) -> tuple[Frame, Tensor, Tensor]:
        """The frame with what was found, its image without ambiguities, and its support."""
        return frame, image, support


def _shown_by_repeats(frame: Frame) -> Noise | None:
    # Off centre, two readings differ by more than their noise.
    repeated = None if any(frame.source.offset) else frame.operator.repeated(frame.y)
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
            self._repeats.append(1 if index in self._unsettled else int(repeats))
            if index in self._unsettled:
                state.scalars[index, layout.FLOOR_NOISE].fill_(math.inf)
            else:
                self._set(index, noise)

        recorder.run("power", self._find_power)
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

    def inspect(self, image: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.share_out or not self._unsettled:
            return None
        variance = self._state.scalars[:, layout.FLOOR_NOISE].contiguous()
        return self._transform.inspect(image, self._state.y, variance)

    def is_fitted(self, index: int) -> bool:
        return index in self._unsettled

    def floor(self, index: int) -> float:
        return self.noises[index].variance / self._repeats[index]

    def fit_to_start(self, start: Tensor, residuals: Tensor, is_least_squares: bool) -> None:
        """A first estimate of the noise; the last too, for light noise in a least-squares fit."""
        if not self._unsettled:
            return
        state = self._state

        def evidence(start: Tensor, residuals: Tensor, power: Tensor) -> list[Tensor]:
            kernels = self._transform.kernels
            unknowns = total(kernels, as_rows(state.support), state.image.shape[1])
            count = energy_and_count(kernels, as_rows(state.y))[1]
            figures = torch.stack(left_by_a_fit(kernels, residuals, power, unknowns, count), 1)
            return [state.y, modulus(self._transform.forward(start)), figures]

        y, fit, figures = self._recorder.download(
            self._recorder.run("start's fit", evidence, start, residuals, self.power)
        )
        for index in sorted(self._unsettled):
            spare, variance, share = figures[index].tolist()
            noise = Noise("gaussian", variance)
            if is_least_squares and share < _LIGHT_NOISE:
                noise = _estimation.from_fit(y[index], fit[index], spare, variance)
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
        if self.share_out:
            # The iteration's own readings have lost their stray light, and its noise with it.
            self.fit_to_start(state.image, self.residual(state.image), is_least_squares=False)
            return
        parts = self._recorder.run(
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
        kernels, variance = self._transform.kernels, self._state.scalars[:, layout.FLOOR_NOISE]
        lit = _lit_pixels(kernels, as_rows(image))
        flags: Tensor = _is_at_floor(kernels, residuals, variance, self.power, lit)
        return flags


def _doubled(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


class ChannelReadings(Readings):
    """The channel knows its noise, whose size is found by drawing from it."""

    def __init__(
        self,
        frames: Sequence[Frame],
        channel: Channel,
        transform: Transform,
        state: State,
        with_phase: Tensor | None,
        withheld: Withheld | None,
    ) -> None:
        """`with_phase` is a buffer like z1, for the readings of a channel that keeps the phase."""
        super().__init__(transform, state, withheld)
        state.scalars[:, layout.FLOOR_NOISE] = math.inf
        self._channel = channel
        self._posterior = Portable(channel.posterior, "channel")
        self.channel_step = self._measure
        self._scales = [frame.source.scale for frame in frames]
        self._state.y.copy_(torch.stack([frame.y.flatten() for frame in frames]))
        self._y = self._state.y.clamp(min=0)
        if with_phase is not None:
            signed = [
                frame.source.signed.flatten() for frame in frames if frame.source.signed is not None
            ]
            self._y = self._as_seen(with_phase.copy_(torch.stack(signed)))
        self._find_power()
        self._find_noise(self._y.to(self._state.z1.dtype))

    def _as_seen(self, z: Tensor) -> Tensor:
        return z.real if self._transform.real else z

    def _distance(self, y: Tensor, z: Tensor) -> Tensor:
        errors = y - (z.abs() if self._channel.phaseless else self._as_seen(z))
        return mean_where_measured(errors.abs().square(), self._state.y).sqrt()

    def _find_noise(self, z: Tensor) -> Tensor:
        """The residual that fresh readings of z would have."""
        drawn = [
            self._channel.sample(_doubled(row).cpu() * scale, torch.Generator().manual_seed(0))
            / scale
            for row, scale in zip(self._as_seen(z), self._scales, strict=True)
        ]
        spread = self._distance(torch.stack(drawn).to(self._y), z)
        self._noises = [Noise("channel", variance) for variance in spread.square().tolist()]
        self._state.scalars[:, layout.NOISE] = spread.square()
        return spread

    def residual(self, image: Tensor) -> Tensor:
        """The RMS difference from A image, or from its modulus, for each frame."""
        return self._distance(self._y, self._transform.forward(image))

    def start_residual(self, start: Tensor) -> Tensor:
        """No less than the noise, since a start may copy the readings, noise and all."""
        z = self._transform.forward(start)
        return torch.maximum(self._distance(self._y, z), self._find_noise(z))

    def at_noise_floor(self, image: Tensor, residuals: Tensor) -> Tensor:
        spread = self._find_noise(self._transform.forward(image))
        return (residuals <= noise_floor(spread, self.power)).float()

    def _measure(self, z: Tensor, state: State, index: int) -> None:
        """As the kernels' `measure`, for one frame."""
        state.z1.copy_(_reference.extrinsic_z1(z, state))
        variance = _reference.damped_v1(state)[0].double()
        scale = self._scales[index]
        if self._transform.real:
            # The buffers are complex, and hold a real z as one of their two parts.
            state.z1.imag.zero_()
            variance = variance / 2
        mean = _doubled(self._as_seen(state.z1[0])) * scale
        y = _doubled(self._y[index]) * scale
        moved, remaining = self._posterior(y, mean, variance * scale**2)
        measured = state.y[0] >= 0
        state.correction[0] = torch.where(measured, moved - mean, 0) / scale
        state.partials.zero_()
        state.partials[0, 0, 0] = torch.where(
            measured, 1 - remaining / (variance * scale**2), 0
        ).sum()
        state.partials[0, 0, 1].fill_(len(measured))
        # A real z has only half of v1.
        state.partials[0, 0, 2] = state.correction.abs().square().sum() * (1 + self._transform.real)
