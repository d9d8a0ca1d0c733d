"""A scan as a map: shifted probes that light windows of the image, and then a propagator."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import power
from fastecpr._data._reduction import Resizing
from fastecpr._ec._sweep_fit import FRAMES_AT_ONCE, SweptModel
from fastecpr._experiments._scans._preconditioner import Coverage, fft_around
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import from_planes
from fastecpr._physics._operator import as_operand
from fastecpr._physics._propagators import AngularSpectrum, FarField, Propagator
from fastecpr._physics._spectrum import Place, resampled, shift_ramps
from fastecpr.kernels import _reference

# The modulus at which the solver holds the object.
LEVEL = 0.5
# Pixels on each side of the image, beyond the windows, into which the positions may move.
_SLACK = 4
SAME = torch.eye(2, dtype=torch.float64, device="cpu")


class ScanMap(SweptModel):
    """A scan's linear map, on the detector's axes."""

    _positions: Tensor
    # The position that lies in the middle of the image.
    _middle: Tensor
    probes: Tensor | None
    # (1, h, w), in the near field.
    transfer: Tensor | None

    @property
    def positions(self) -> Tensor:
        return self._positions

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        return settings.stages.ptychography

    def _cover(self, height: int, width: int) -> None:
        """Size the image so that it covers all the windows."""
        reach = (self._positions - self._middle).abs().amax(0).tolist()
        sides = zip(reach, (height, width), strict=True)
        self.shape = tuple(2 * math.ceil(far + side / 2 + _SLACK) for far, side in sides)
        self.measurement_shape = len(self._positions), height, width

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
        _, _, probes, propagator = next(self._chunks(self._middle.to(torch.complex64)))
        corners, fft = self.positions_in_image().round().long(), fft_around(_reference, self.shape)
        return Coverage(corners, self.shape, fft).light(probes[0])[0].double() * propagator.power

    def image_unit(self, scale: float) -> float:
        # The image is a transmission. The units of y go to the probe.
        return 1 / LEVEL

    def with_global_phase(self, image: Tensor) -> Tensor:
        return image

    def _copied(self, *names: str) -> ScanMap:
        other = ScanMap()
        vars(other).update({n: getattr(self, n) for n in ("shape", "measurement_shape", *names)})
        return other

    def bare(self) -> ScanMap:
        """Return one that serves an engine for any scan of these shapes."""
        return self._copied()

    def at(self, positions: Tensor) -> ScanMap:
        """Return the map for other positions over the same image."""
        shape = len(positions), *self.measurement_shape[1:]
        other = self._copied("_middle", "probes", "transfer")
        return other._with(_positions=positions, measurement_shape=shape)

    def lit_by(self, probes: Tensor | None) -> ScanMap:
        """Return the map for other probes, or for one that is still to be found."""
        return self.at(self._positions)._with(probes=probes)

    def of_frames(self, frames: Tensor) -> ScanMap:
        """Return the smaller scan of only these frames."""
        small = self.at(places := self._positions[frames])
        small._middle = (places.amin(0) + places.amax(0)) / 2
        small._cover(*self.measurement_shape[1:])
        return small

    def restaged(self, matrix: Tensor) -> ScanMap:
        """Return the map for the positions times this matrix, over an image that fits them."""
        other = self.at(self._positions @ matrix.T)
        other._middle = self._middle @ matrix.T
        other._cover(*self.measurement_shape[1:])
        return other

    def fitted(self, probes: Tensor, corners: Tensor) -> ScanMap:
        """Return the map that a solve has found. `probes` are for a unitary propagator."""
        scaled = (probes / math.sqrt(self._propagator_power)).cpu()
        return self.at(corners - self._first_corner()).lit_by(scaled)


def remapped(planes: Tensor, matrix: Tensor, shape: Sequence[int]) -> Tensor:
    """Real planes (..., H, W) of `shape`, in which a step from the middle is `matrix` times it."""
    sides = matrix.new_tensor(planes.shape[-2:])
    steps = torch.cartesian_prod(*(torch.arange(n, device="cpu") - n // 2 for n in shape))
    places = steps.to(matrix) @ matrix.T + sides // 2
    grid = ((2 * places + 1) / sides - 1).flip(-1).view(1, *shape, 2).to(planes)
    if not torch.equal(matrix, matrix.round()):
        # Cubic interpolation blurs fine detail, unless that is first made coarse.
        planes = 2 * resampled(planes, [2 * side for side in planes.shape[-2:]])
    flat = planes.reshape(1, -1, *planes.shape[-2:])
    moved = functional.grid_sample(flat, grid, "bicubic", "border", align_corners=False)
    return moved.view(*planes.shape[:-2], *shape)


@dataclass(frozen=True)
class Restaged(Resizing):
    """The true positions are `stage` times the stated ones."""

    stage: Tensor

    def enlarge(self, planes: Tensor) -> Tensor:
        return remapped(planes, self.stage, self.stated.shape)

    def enlarge_support(self, support: Tensor) -> Tensor:
        return self.enlarge(support.float()) > 0.5
