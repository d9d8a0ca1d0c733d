"""Check a user's measurements, and put them in the solver's layout and units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from fastecpr import _noise
from fastecpr._arrays import Array, to_mask, to_real
from fastecpr._noise import Noise
from fastecpr._operators import OSF, Operator
from fastecpr._transforms import opposite

# Images are solved at this RMS, so that a denoiser made for 0..1 sees what it expects.
_IMAGE_RMS = 0.5
# Background subtraction leaves small negative values. More energy than this in them is not that.
_MOST_NEGATIVE_ENERGY = 0.1
# Noise would itself give readings larger than a level over this.
_MOST_NOISE = 100.0


@dataclass(frozen=True)
class Frame:
    """One image's measurements, in the solver's units."""

    y: Tensor  # (channels, *measurement_shape) float32; negative where missing
    noise: Noise | None
    init: Tensor | None  # (channels, H, W)


class Measurement:
    """A checked batch. Frames are converted as they are asked for, which bounds memory."""

    def __init__(
        self,
        y: Array,
        operator: Operator,
        channel_axis: int | None,
        *,
        alpha: Array | None = None,
        noise_std: Array | None = None,
        valid: Array | None = None,
        init: Array | None = None,
    ) -> None:
        self.operator, self._channel_axis = operator, channel_axis
        readings = to_real(y, "y")
        if readings.numel() == 0:
            raise ValueError(f"y is empty, with shape {tuple(readings.shape)}; pass a frame")
        self._user_shape = readings.shape
        self._y = self._arrange(readings, "y", operator.measurement_shape)
        self.batch_shape = self._y.shape[: -1 - len(operator.measurement_shape)]
        self.channels = self._y.shape[len(self.batch_shape)]
        self._valid = None if valid is None else self._arrange_mask(to_mask(valid, "valid"))
        self._init = None if init is None else self._arrange_init(to_real(init, "init"))
        if alpha is not None and noise_std is not None:
            raise ValueError("give alpha or noise_std, not both; with neither, noise is estimated")
        self._alpha, self._noise_std = (
            self._levels(alpha, "alpha"),
            self._levels(noise_std, "noise_std"),
        )
        # The user's units over the solver's, or 0 for an all-zero frame.
        self.scales = [self._check(index) for index in range(len(self))]

    def __len__(self) -> int:
        return math.prod(self.batch_shape)

    def _arrange(self, array: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
        """As (*batch, channels, *shape)."""
        axis, given = self._channel_axis, tuple(array.shape)
        if axis is None and given[-len(shape) :] == shape:
            return array.unsqueeze(-1 - len(shape))
        if axis is not None and array.ndim > len(shape) and -array.ndim <= axis < array.ndim:
            array = array.movedim(axis, -1 - len(shape))
            if array.shape[-len(shape) :] == shape:
                return array
        colour = "; for colour, give channel_axis" if axis is None else f" and a colour axis {axis}"
        raise ValueError(
            f"{name} has shape {given}, but {self.operator!r} needs (..., "
            f"{', '.join(map(str, shape))}){colour}"
        )

    def _arrange_mask(self, valid: Tensor) -> Tensor:
        shape = self.operator.measurement_shape
        if valid.shape in (shape, shape[-2:]):
            return valid.to(self._y.device).expand_as(self._y)
        try:
            expanded = valid.to(self._y.device).expand(self._user_shape)
        except RuntimeError:
            raise ValueError(
                f"valid has shape {tuple(valid.shape)}; give it that of the detector, "
                f"{shape[-2:]}, or that of y, {tuple(self._user_shape)}"
            ) from None
        return self._arrange(expanded, "valid", shape)

    def _arrange_init(self, init: Tensor) -> Tensor:
        images = self._arrange(init, "init", self.operator.shape)
        if images.shape[:-3] not in ((), self.batch_shape) or images.shape[-3] != self.channels:
            raise ValueError(f"init has shape {tuple(init.shape)}; give it that of the result")
        if not images.isfinite().all():
            raise ValueError("init holds NaN or infinity; replace them, or leave init out")
        return images.expand(*self.batch_shape, *images.shape[-3:])

    def _levels(self, level: Array | None, name: str) -> list[float] | None:
        if level is None:
            return None
        values = to_real(level, name).double()
        if values.shape not in ((), self.batch_shape):
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}; give one number, or one for each frame, "
                f"{tuple(self.batch_shape)}"
            )
        if not (values.isfinite() & (values >= 0)).all():
            raise ValueError(f"{name} must be finite and not negative; leave it out to estimate it")
        return values.expand(self.batch_shape).flatten().tolist()

    def _pick(self, array: Tensor, index: int) -> Tensor:
        place: list[int] = []
        for size in reversed(self.batch_shape):
            index, within = divmod(index, size)
            place.insert(0, within)
        return array[tuple(place)]

    def _check(self, index: int) -> float:
        """Refuse a frame that cannot be solved, or return its scale."""
        name = f"frame {index} of y" if self.batch_shape else "y"
        y, count = self._pick(self._y, index), math.prod(self.operator.measurement_shape)
        valid = None if self._valid is None else self._pick(self._valid, index)
        if valid is not None:
            y, count = torch.where(valid, y, 0), int(valid.flatten(1).sum(1).min())
        if count == 0:
            raise ValueError(f"nothing is valid in {name}; valid must be true where measured")
        self._check_enough(name, count, valid)
        low, high = (float(extreme) for extreme in y.aminmax())
        if not math.isfinite(low + high):
            raise ValueError(f"{name} holds NaN or infinity; leave them out with valid=isfinite(y)")
        if low == high == 0:
            return 0.0
        peak = max(high, -low)
        energy = float((y / peak).square().sum())
        if (
            low < 0
            and float((y / peak).clamp(max=0).square().sum()) > _MOST_NEGATIVE_ENERGY * energy
        ):
            raise ValueError(f"{name} is largely negative; pass amplitudes, and mark gaps in valid")
        for levels in filter(None, (self._alpha, self._noise_std)):
            if levels[index] > _MOST_NOISE * peak:
                raise ValueError(
                    f"the noise level {levels[index]:g} dwarfs {name}, whose largest value is "
                    f"{peak:g}; give it in the units of y"
                )
        whole = energy * math.prod(self.operator.measurement_shape) / count
        return peak * math.sqrt(whole / (self.channels * self.operator._unknowns)) / _IMAGE_RMS

    def _check_enough(self, name: str, count: int, valid: Tensor | None) -> None:
        operator = self.operator
        if isinstance(operator, OSF):
            if valid is not None:
                count = int((valid | opposite(valid)).flatten(1).sum(1).min())
            # y(-k) repeats y(k).
            count = (count + 1) // 2
        # An object whose outline is still to be found may be much smaller than the image.
        unknown_size = isinstance(operator, OSF) and operator._finds_support
        if count <= operator._unknowns // (4 if unknown_size else 1):
            raise ValueError(
                f"too few measurements: {name} has {count} independent ones for "
                f"{operator._unknowns} pixels; measure more, or give a support"
            )

    def frame(self, index: int, device: torch.device) -> Frame:
        """Frame `index` of the flattened batch."""
        scale = self.scales[index]
        y = (self._pick(self._y, index) / (scale or 1)).clamp_(min=0)
        if self._valid is not None:
            y = torch.where(self._pick(self._valid, index), y, -1)
        y = y.to(device, torch.float32).contiguous()
        noise = init = None
        if self._alpha is not None:
            noise = _noise.from_alpha(y, self._alpha[index] / (scale or 1))
        if self._noise_std is not None:
            noise = Noise("gaussian", (self._noise_std[index] / (scale or 1)) ** 2)
        if self._init is not None:
            init = (self._pick(self._init, index).double() / (scale or 1)).clamp_(min=0)
            init = init.to(device, torch.float32)
        return Frame(y, noise, init)

    def restore(self, images: Mapping[int, Tensor]) -> Tensor:
        """Images (channels, H, W) by frame, in the units and layout of y. The rest are zero."""
        stack = self._y.new_zeros(len(self), self.channels, *self.operator.shape)
        for index, image in images.items():
            stack[index] = image.to(stack) * self.scales[index]
        stack = stack.view(*self.batch_shape, *stack.shape[1:])
        if self._channel_axis is None:
            return stack.squeeze(-3)
        # CDP's y has one axis more than its image, so the number of its last may not fit both.
        axis = min(max(self._channel_axis, -stack.ndim), stack.ndim - 1)
        return stack.movedim(-3, axis).contiguous()
