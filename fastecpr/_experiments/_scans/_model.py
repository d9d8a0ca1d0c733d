"""A scan as a map: shifted probes that light windows of the image, and then a propagator."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from fastecpr._experiments._scans._probe import Coverage, power
from fastecpr._physics._domain import from_planes
from fastecpr._physics._model import Model
from fastecpr._physics._operator import as_operand
from fastecpr._physics._propagators import AngularSpectrum, FarField, Propagator
from fastecpr._physics._spectrum import Place

# The modulus at which the solver holds the object.
LEVEL = 0.5
FRAMES_AT_ONCE = 32


def shift_ramps(shifts: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The two factors, (n, 1, h, 1) and (n, 1, 1, w), of spectra moved by (n, 2) pixels."""
    down, across = (
        torch.exp(
            -2j * math.pi * by[:, None] * torch.fft.fftfreq(side, dtype=by.dtype, device=by.device)
        )
        for by, side in zip(shifts.T, shape, strict=True)
    )
    return down[:, None, :, None], across[:, None, None]


class ScanModel(Model):
    """`Ptychography` adds the constructor, and the protocols by which it is solved."""

    domain = "complex"
    _positions: Tensor
    _middle: Tensor
    probes: Tensor | None
    modes: int | None
    refines_probe: bool
    refines_positions: bool
    # (1, h, w), in the near field.
    transfer: Tensor | None
    # What a solve's own copy of the operator holds, in the solver's units.
    frames_in_use: Tensor
    background: Tensor | None
    mean_pattern: Tensor

    def _first_corner(self) -> Tensor:
        """From a position to its window's corner in the image."""
        pairs = zip(self.shape, self.measurement_shape[1:], strict=True)
        corner = self._middle.new_tensor([full // 2 - side // 2 for full, side in pairs])
        return corner - self._middle

    def positions_in_image(self) -> Tensor:
        """The top left corner of each window, (N, 2), with fractions."""
        return self._positions + self._first_corner()

    def propagator(self, like: Tensor, ramp: Tensor | None = None) -> Propagator:
        """For exit waves like those of probes whose spectra were multiplied by `ramp`."""
        if self.transfer is None:
            return FarField(self.measurement_shape[1:])
        transfer = self.transfer.to(like)
        # The probe was moved in place of the window, and the near field shows that.
        return AngularSpectrum(transfer if ramp is None else transfer * ramp.conj())

    @property
    def _propagator_power(self) -> int:
        """By the definition of A, whose Fourier transform is not scaled."""
        return math.prod(self.measurement_shape[1:]) if self.transfer is None else 1

    def _chunks(self, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, Propagator]]:
        """Frames, their windows' pixels in the flat image, their probes and their propagator.

        Positions are exact here. A solve rounds them, and sweeps on the kernels.
        """
        if self.probes is None:
            raise ValueError("this Ptychography has no probe, so no forward model; give it one")
        scale = math.sqrt(self._propagator_power / self.propagator(like).power)
        spectra = torch.fft.fft2(scale * self.probes.to(like))
        _, height, width = self.measurement_shape
        rows, columns = (torch.arange(side, device=like.device) for side in (height, width))
        all_corners = self.positions_in_image().to(like.device)
        for first in range(0, len(all_corners), FRAMES_AT_ONCE):
            frames = slice(first, first + FRAMES_AT_ONCE)
            whole = all_corners[frames].round()
            down, across = shift_ramps((all_corners[frames] - whole).to(like.real), (height, width))
            top, left = whole.long().T[:, :, None, None]
            places = (top + rows[:, None]) * self.shape[1] + left + columns
            ramps = down * across
            yield frames, places, torch.fft.ifft2(spectra * ramps), self.propagator(like, ramps)

    def _waves(self, image: Tensor) -> Iterator[Tensor]:
        """(..., frames, modes, h, w), a chunk at a time."""
        for _, places, probes, propagator in self._chunks(image):
            yield propagator.forward(image.flatten(-2)[..., places[:, None]] * probes)

    def apply(self, image: Tensor) -> Tensor:
        return torch.cat(list(self._waves(image)), -4).transpose(-3, -4).squeeze(-4)

    def apply_adjoint(self, z: Tensor) -> Tensor:
        z = z if self.probes is not None and len(self.probes) > 1 else z.unsqueeze(-4)
        image = z.new_zeros(*z.shape[:-4], math.prod(self.shape))
        for frames, places, probes, propagator in self._chunks(z):
            fields = propagator.backward(z[..., frames, :, :].transpose(-3, -4))
            image.index_add_(-1, places.flatten(), (probes.conj() * fields).sum(-3).flatten(-3))
        return image.view(*image.shape[:-1], *self.shape)

    def amplitudes(self, image: Tensor) -> Tensor:
        waves = self._waves(as_operand(image, "image", self.shape))
        return torch.cat([power(z).sum(-3).sqrt() for z in waves], -3)

    def predict(self, image: Tensor, offset: Place = (0, 0)) -> Tensor:
        field = from_planes(image, self.domain)
        return self.amplitudes(field).to(field)

    def gram_diagonal(self) -> Tensor:
        _, _, probes, propagator = next(self._chunks(self.mean_pattern.cpu().to(torch.complex64)))
        coverage = Coverage(self.positions_in_image().round().long(), self.shape)
        return coverage.light(probes[0]).double() * propagator.power

    def check(self, *, orthogonal: bool = True) -> None:
        super().check(orthogonal=False)

    def image_unit(self, scale: float) -> float:
        # The image is a transmission. The units of y go to the probe.
        return 1 / LEVEL

    def with_global_phase(self, image: Tensor) -> Tensor:
        return image

    def of_frames(self, frames: Tensor) -> Self:
        """The scan of only these frames, over the same image."""
        shape = len(frames), *self.measurement_shape[1:]
        numbers = torch.arange(len(frames), device="cpu")
        return self._with(
            _positions=self._positions[frames], measurement_shape=shape, frames_in_use=numbers
        )

    def fitted(self, probes: Tensor, corners: Tensor) -> Self:
        """A copy that holds what a solve has found. `probes` are for a unitary propagator."""
        scaled = (probes / math.sqrt(self._propagator_power)).cpu()
        return self._with(probes=scaled, _positions=corners - self._first_corner())
