"""Fienup's hybrid input-output algorithm."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus, power
from fastecpr._base._recording import Recorder
from fastecpr._physics._domain import Domain
from fastecpr._physics._fft import fields_of, spectra_of
from fastecpr._physics._spectrum import Place, central_readings, last_axes, ramp
from fastecpr.kernels import layout
from fastecpr.kernels._interface import Kernels

_FEEDBACK = 0.9
_MOST_AVERAGED = 100


def in_order(values: Tensor, order: Tensor) -> Tensor:
    """Those of `values` (patterns, starts, ...) whose starts `order` (patterns, count) names."""
    return values[torch.arange(len(values), device=values.device)[:, None], order]


class HIO:
    """`starts` real, non-negative fields of the detector's size for each of `patterns`.

    Fill `y`, `support` and `field`, then `run`. The patterns are held as half spectra.
    """

    _nonnegative = True
    # The phases that move a pattern off centre.
    _ramp: Tensor | None = None

    def __init__(
        self,
        patterns: int,
        starts: int,
        detector: tuple[int, ...],
        kernels: Kernels,
        recorder: Recorder,
    ) -> None:
        self._kernels, self._recorder, device = kernels, recorder, recorder.device
        self.detector = detector
        self._axes = last_axes(len(detector))
        self._allocate(torch.zeros(patterns, starts, *detector, dtype=torch.float32, device=device))
        self._average = torch.zeros_like(self.field)
        self._fused = kernels.fused_fourier(detector)
        self._projected = torch.empty_like(self.field if self._fused else self.field[:0])
        self._controls = self.y.new_zeros(layout.CONTROL_COUNT)
        self._controls[layout.BETA] = _FEEDBACK
        # Its recordings are kept under this key.
        self.key = object()
        self._advance()

    def _allocate(self, zeros: Tensor) -> None:
        self.field = zeros
        self.y = zeros.new_zeros(len(zeros), *self.detector[:-1], self.detector[-1] // 2 + 1)
        self.support = torch.zeros_like(zeros, dtype=torch.uint8)

    def _advance(self) -> None:
        self._recorder.run(self.key, self.step)

    def load(self, y: Tensor, detector: Sequence[int], offset: Place) -> None:
        """Take patterns from a `detector` that may be larger."""
        self.y.copy_(central_readings(y, detector, self.detector))

    def set_support(self, inside: Tensor) -> None:
        """From booleans that broadcast to the fields."""
        self.support.copy_(inside)

    def _lit(self, fields: Tensor) -> Tensor:
        """Those whose spectra the detector has, which may be off centre."""
        return fields if self._ramp is None else fields * self._ramp

    def intensity(self, fields: Tensor) -> Tensor:
        """The whole pattern that the starts predict on average."""
        return power(torch.fft.fftn(self._lit(fields), self.detector, norm="ortho")).mean(1)

    def _transformed(self, fields: Tensor) -> Tensor:
        return spectra_of(fields.to(self.field.dtype), self.detector).contiguous()

    def projected(self, fields: Tensor) -> Tensor:
        """The nearest fields that fit the patterns. The next call may overwrite them."""
        if self._fused:
            self._fused.project(fields.contiguous(), (), self.y, self._projected)
            return self._projected
        z = self._transformed(fields)
        self._kernels.project_modulus(z.flatten(2), self.y.flatten(1))
        return self._fields(z).contiguous()

    def _fields(self, z: Tensor) -> Tensor:
        return fields_of(z, self.detector, is_real=not self.field.is_complex())

    def step(self) -> None:
        """One iteration."""
        tensors = self.support, self._controls, self.field, self._average
        self._kernels.project_support(self.projected(self.field), *tensors)

    def run(self, iterations: int, averaged: int) -> Tensor:
        """The mean of the last `averaged` feasible images: on noisy data HIO never settles."""
        averaged = max(1, min(averaged, iterations))
        self._average.zero_()
        for count, weight in ((iterations - averaged, 0), (averaged, 1 / averaged)):
            self._controls[layout.WEIGHT].fill_(weight)
            self._iterate(count)
        return self._average.clone()

    def _iterate(self, count: int) -> None:
        if self._fused and len(self.detector) == 2:
            tensors = self.y, self.support, self._controls, self.field, self._average
            self._fused.hio(*tensors, count, self._nonnegative, self._ramp)
            return
        for _ in range(count):
            self._advance()

    def settled(self, images: Tensor, iterations: int) -> Tensor:
        """`images` after error reduction, which only ever lowers their misfit."""
        for _ in range(iterations):
            self.field.copy_(images)
            images = self.run(1, averaged=1)
        return images

    def ranked(self, iterations: int) -> Tensor:
        """The images after a run, with each pattern's best fit first."""
        images = self.run(iterations, averaged=min(iterations // 5, _MOST_AVERAGED))
        return in_order(images, self.misfit(images).argsort(1))

    def misfit(self, images: Tensor) -> Tensor:
        """The squared distance of each of `images` (patterns, starts, ...) from the data."""
        y = self.y[:, None]
        return (
            torch.where(y >= 0, modulus(self._transformed(self._lit(images))) - y, 0)
            .square_()
            .sum(self._axes)
        )


class ComplexHIO(HIO):
    """For complex images, on whole spectra."""

    _nonnegative = False

    def _allocate(self, zeros: Tensor) -> None:
        self.field = zeros.to(torch.complex64)
        self.y = zeros.new_zeros(len(zeros), *self.detector)
        # One entry for each part.
        self.support = zeros.new_zeros(*zeros.shape, 2, dtype=torch.uint8)

    def set_support(self, inside: Tensor) -> None:
        # Both parts' bytes at once, which is many times faster than a copy that broadcasts.
        self.support.view(torch.int16)[..., 0].copy_(inside).mul_(0x0101)

    def step(self) -> None:
        projected, field, average = (
            torch.view_as_real(tensor).flatten(-2)
            for tensor in (self.projected(self.field), self.field, self._average)
        )
        tensors = self.support.flatten(-2), self._controls, field, average
        self._kernels.project_support(projected, *tensors, self._nonnegative)


class OffCenterHIO(ComplexHIO):
    """For complex images whose pattern lies between pixels."""

    _ramp: Tensor

    def _allocate(self, zeros: Tensor) -> None:
        super()._allocate(zeros)
        self._ramp = torch.ones_like(self.field[0, 0])
        self._inverse_ramp = torch.ones_like(self._ramp)

    def load(self, y: Tensor, detector: Sequence[int], offset: Place) -> None:
        super().load(y, detector, offset)
        self._ramp.copy_(ramp(offset, self.detector, self.detector, y))
        self._inverse_ramp.copy_(self._ramp.conj())

    def projected(self, fields: Tensor) -> Tensor:
        return super().projected(self._lit(fields)).mul_(self._inverse_ramp)


class RealOffCenterHIO(OffCenterHIO):
    """The same for real images: their imaginary part has no support."""

    _nonnegative = True

    def set_support(self, inside: Tensor) -> None:
        self.support[..., 0] = inside


def hio_for(domain: Domain, off_center: bool) -> type[HIO]:
    """The form of HIO for such images and patterns."""
    if domain == "complex":
        return OffCenterHIO if off_center else ComplexHIO
    return RealOffCenterHIO if off_center else HIO
