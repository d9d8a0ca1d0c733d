"""A user's batch of measurements in the solver's layout, and images back in theirs."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from fastecpr._base._arrays import Array, to_mask, to_real, to_tensor
from fastecpr._base._devices import free_on_gpu
from fastecpr._base._errors import FrameError
from fastecpr._data._cleaning import Center, Learnt, Raw, clean, clean_signed, resolve
from fastecpr._data._frame import Frame, first_frame
from fastecpr._data._glance import Glances
from fastecpr._data._outliers import type_ceiling
from fastecpr._data._readout import Readout
from fastecpr._options._detector import Detector
from fastecpr._physics._domain import to_image
from fastecpr._physics._model import Model
from fastecpr.channels import Channel

# The host checks a frame of up to so many readings sooner than a GPU, with its many launches, does.
_MOST_ON_THE_HOST = 1 << 18
# A batch and its copies take up to so many times its own size.
_COPIES = 16


def _is_worth_moving(readings: Tensor, operator: Model, device: torch.device) -> bool:
    if device.type != "cuda" or math.prod(operator.measurement_shape) <= _MOST_ON_THE_HOST:
        return False
    return _COPIES * readings.nbytes < free_on_gpu(device)


def _signed_readings(y: Array, operator: Model) -> Tensor:
    readings = to_tensor(y, "y")
    if readings.is_complex() == operator.keeps_real:
        kind = "real" if operator.keeps_real else "complex"
        raise TypeError(
            f"this channel keeps the phase of A x, which is {kind}, so y must be {kind}"
        )
    return readings if readings.is_complex() else to_real(readings, "y")


class Inputs:
    """A checked batch."""

    def __init__(
        self,
        y: Array,
        readout: Readout,
        channel_axis: int | None,
        channel: Channel | None = None,
        device: torch.device | None = None,
        glances: Glances | None = None,
        *,
        alpha: Array | None = None,
        noise_std: Array | None = None,
        valid: Array | None = None,
        init: Array | None = None,
        center: Center = None,
        data_range: float | None = None,
        detector: Detector | None = None,
        learnt: Learnt | None = None,
    ) -> None:
        """Large frames are checked on the solver's `device`, and others where they are."""
        self.operator = operator = readout.operator
        self._channel_axis = channel_axis
        signed = channel is not None and not channel.phaseless
        readings = _signed_readings(y, operator) if signed else to_real(y, "y")
        if readings.numel() == 0:
            raise FrameError(f"y is empty, with shape {tuple(readings.shape)}; pass a frame")
        if device is not None and _is_worth_moving(readings, operator, device):
            readings = readings.to(device)
        self._user_shape = readings.shape
        self._y = self._arrange(readings, "y", operator.measurement_shape)
        self.batch_shape = self._y.shape[: -1 - len(operator.measurement_shape)]
        self.channels = self._y.shape[len(self.batch_shape)]
        self._valid = None if valid is None else self._arrange_mask(to_mask(valid, "valid"))
        self._init = None if init is None else self._arrange_init(init)
        if alpha is not None and noise_std is not None:
            raise ValueError("give alpha or noise_std, not both; with neither, noise is estimated")
        given = {"alpha": alpha, "noise_std": noise_std}
        self._noise_levels = {k: self._levels(v, k) for k, v in given.items() if v is not None}
        if channel is not None and self._noise_levels:
            raise ValueError("the Solver's channel sets the noise; leave out alpha and noise_std")
        if data_range is not None and not 0 < data_range < math.inf:
            raise ValueError(f"data_range must be positive and finite, not {data_range!r}")
        if detector is not None and not isinstance(detector, Detector):
            raise TypeError(f"detector must be a fastecpr.Detector, not {detector!r}")
        flaws = detector or Detector()
        if signed or not operator.has_center:
            if center is not None:
                raise ValueError("only far-field amplitudes have a center; leave it out")
            if flaws.beamstop is not None:
                raise ValueError("only far-field amplitudes have a beamstop; give valid")
        if channel is not None and flaws.background is not None:
            raise ValueError("the Solver's channel says what a reading is; leave out background")
        self._common = Raw(
            readings,
            "y",
            ceiling=type_ceiling(y),
            center=resolve(center, operator.pattern_shape),
            background=self._detector_map(flaws.background, "background"),
            saturation=self._detector_map(flaws.saturation, "saturation"),
            beamstop=flaws.beamstop,
            # A user's channel describes the readings as they are.
            finds_outliers=flaws.hot_pixels and channel is None,
            finds_blur=flaws.blur and channel is None and not (learnt and learnt.blur is None),
            may_reduce=flaws.reduce and channel is None,
            scale=data_range and data_range * operator.gain,
            learnt=learnt,
        )
        cleaner = clean_signed if signed else functools.partial(clean, glances=glances)
        self.cleaned = [cleaner(self._raw(index), readout) for index in range(len(self))]

    def _raw(self, index: int) -> Raw:
        return replace(
            self._common,
            readings=self._pick(self._y, index),
            name=f"frame {index} of y" if self.batch_shape else "y",
            valid=None if self._valid is None else self._pick(self._valid, index),
            noise=next(((name, each[index]) for name, each in self._noise_levels.items()), None),
        )

    def _detector_map(self, given: Array | None, name: str) -> Tensor | None:
        if given is None:
            return None
        values = to_real(given, name).to(self._y.device)
        shape = self.operator.measurement_shape
        if values.shape not in ((), shape, shape[-2:]):
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}; give one number, or an array of the "
                f"detector's shape, {shape[-2:]}"
            )
        usable = values > 0 if name == "saturation" else (values >= 0) & values.isfinite()
        if not usable.all():
            rule = "positive" if name == "saturation" else "finite and not negative"
            raise ValueError(f"{name} must be {rule}; leave it out to have it found")
        return values

    def __len__(self) -> int:
        return math.prod(self.batch_shape)

    def _arrange(self, array: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
        """As (*batch, channels, *shape)."""
        axis = self._channel_axis
        given = tuple(array.shape)
        if axis is None and given[-len(shape) :] == shape:
            return array.unsqueeze(-1 - len(shape))
        if axis is not None and array.ndim > len(shape) and -array.ndim <= axis < array.ndim:
            array = array.movedim(axis, -1 - len(shape))
            if array.shape[-len(shape) :] == shape:
                return array
        colour = "; for colour, give channel_axis" if axis is None else f" and a colour axis {axis}"
        raise (FrameError if name == "y" else ValueError)(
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

    def _arrange_init(self, init: Array) -> Tensor:
        init = to_image(init, "init", self.operator.domain)
        images = self._arrange(init, "init", self.operator.shape)
        own = images.shape[-1 - self.operator.axes :]
        if images.shape[: -len(own)] not in ((), self.batch_shape) or own[0] != self.channels:
            raise ValueError(f"init has shape {tuple(init.shape)}; give it that of the result")
        if not images.isfinite().all():
            raise ValueError("init holds NaN or infinity; replace them, or leave init out")
        return images.expand(*self.batch_shape, *own)

    def _levels(self, level: Array, name: str) -> list[float]:
        if isinstance(level, int | float) and 0 <= level < math.inf:
            return [float(level)] * len(self)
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

    def frame(self, index: int, device: torch.device | None) -> Frame:
        """Return one frame of the flattened batch, on this device or else where y is."""
        cleaned = self.cleaned[index]
        device = device or cleaned.y.device
        init = None
        if self._init is not None:
            init = self.operator.to_planes(self._pick(self._init, index)).double()
            init = init / self.operator.image_unit(cleaned.scale)
            init = (init if self._init.is_complex() else init.clamp_(min=0)).to(
                device, torch.float32
            )
        return first_frame(cleaned, self.operator, init, device)

    def restore(self, images: Mapping[int, Tensor], is_complex: bool) -> Tensor:
        """Images (channels, H, W) by frame, in the type and layout of y. The rest are zero."""
        kind = self._y.dtype.to_real()
        shape = len(self), self.channels, *self.operator.shape
        kind = kind.to_complex() if is_complex else kind
        if len(images) == len(self) == 1:
            stack = images[0].to(self._y.device, kind).contiguous()
        else:
            stack = self._y.new_zeros(shape, dtype=kind)
            for index, image in images.items():
                stack[index] = image
        stack = stack.view(*self.batch_shape, *shape[1:])
        if self._channel_axis is None:
            return stack.squeeze(-1 - self.operator.axes)
        return stack.movedim(-3, colour_axis(self._channel_axis, stack.ndim)).contiguous()


def colour_axis(channel_axis: int, axes: int) -> int:
    """Where colour is in images with so many axes. y may have more, as CDP's does."""
    return min(max(channel_axis, -axes), axes - 1)
