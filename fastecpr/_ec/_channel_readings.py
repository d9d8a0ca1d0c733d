"""Each frame's readings under a user's channel, which takes the fused kernel's place."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._base._arrays import mean_where_measured
from fastecpr._base._portable import Portable
from fastecpr._data._frame import Frame
from fastecpr._ec._readings import Readings, mean_power, noise_floor
from fastecpr._ec._withheld import Withheld
from fastecpr._noise._estimation import Noise
from fastecpr._physics._model import Transform
from fastecpr.channels import Channel
from fastecpr.kernels import _reference, layout
from fastecpr.kernels._interface import State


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
        self.power = mean_power(state.y)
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
        """Whether each frame's residual is no more than the channel explains."""
        spread = self._find_noise(self._transform.forward(image))
        return residuals <= noise_floor(spread, self.power)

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
        state.partials[0, 0, 1] = len(measured)
        # A real z has only half of v1.
        state.partials[0, 0, 2] = state.correction.abs().square().sum() * (1 + self._transform.real)
