"""A scan as a map: shifted probes that light windows of the image, and then a propagator."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._base._findings import Finding
from fastecpr._experiments._scans._coverage import Coverage, fft_around
from fastecpr._physics._domain import from_planes
from fastecpr._physics._model import Model
from fastecpr._physics._operator import as_operand
from fastecpr._physics._propagators import AngularSpectrum, FarField, Propagator
from fastecpr._physics._spectrum import Place, shift_ramps
from fastecpr.kernels import _reference

# The modulus at which the solver holds the object.
LEVEL = 0.5
FRAMES_AT_ONCE = 32
# Pixels on each side of the image, beyond the windows, into which the positions may move.
_SLACK = 4
# One frame in so many is withheld, up to the second number; and none of a scan under the third.
_WITHHELD_ONE_IN, _MOST_WITHHELD, _LEAST_FRAMES = 9, 24, 18


class Review(NamedTuple):
    """What a solve's misfit calls for."""

    # Kinds of `Drifts`, the most promising first.
    kinds: tuple[str, ...] = ()
    # The numbers of frames that fit hardly better than the mean frame would.
    frames: tuple[int, ...] = ()
    # The places, in all the frames, of single readings far above their prediction.
    readings: tuple[int, ...] = ()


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
    # The rest are set only where they differ, since unfinished stacks know an operator by its
    # attributes. Whether anything may be found that was not asked for.
    calibrates = True
    # As they were given.
    stage: Tensor | None = None
    flat: Tensor | None = None
    # The matrix from the stated positions to those that are held here.
    found_stage: Tensor | None = None
    # From a step of the positions to the move of a shadow on the detector.
    parallax: Tensor | None = None
    # For each frame: its light over the mean, and how far its pattern has moved, in pixels.
    flux: Tensor | None = None
    tilts: Tensor | None = None
    # The kinds of `Drifts` that are learnt from the start, and what a solve calls for.
    learnt: frozenset[str] = frozenset()
    review = Review()
    # Whether the probes are a solve's, and so need no search for their defocus.
    is_focused = False
    # The step at which that search ended in a solve of nearly the same model.
    defocus: int | None = None
    # False once a guess that was given has been dropped.
    has_guess = True
    # The counts' variance over Poisson's, and the sum of their correlations with their neighbours.
    excess = coherence = 1.0
    findings: tuple[Finding, ...] = ()
    _withheld: Tensor | None = None
    _times: Tensor | None = None

    @property
    def positions(self) -> Tensor:
        return self._positions

    @property
    def times(self) -> Tensor:
        """From -1 for the scan's first frame to 1 for its last."""
        if self._times is not None:
            return self._times
        return torch.linspace(-1, 1, len(self._positions), device="cpu")

    @property
    def withheld(self) -> Tensor:
        """Frames that are far apart, and away from the rim, so that others light all of them."""
        in_use = self.frames_in_use
        if self._withheld is not None or len(in_use) < _LEAST_FRAMES:
            return in_use[:0] if self._withheld is None else self._withheld
        places = self._positions[in_use]
        from_middle = (places - places.mean(0)).norm(dim=1)
        inner = from_middle.argsort(stable=True)[: len(places) * 3 // 5]
        chosen, apart = [0], torch.full_like(from_middle[inner], math.inf)
        while len(chosen) < min(len(places) // _WITHHELD_ONE_IN, _MOST_WITHHELD):
            apart = apart.minimum((places[inner] - places[inner[chosen[-1]]]).norm(dim=1))
            chosen.append(int(apart.argmax()))
        return in_use[inner[chosen]]

    def every_other(self, frames: Tensor) -> Tensor:
        """Half of them, evenly spread: they are counted along a Z-order curve."""
        places = self._positions[frames] - self._positions[frames].amin(0)
        cells = (places * (1023 / places.max())).long()
        bits = torch.arange(10, device="cpu")
        spread = ((cells[..., None] >> bits & 1) << 2 * bits).sum(-1)
        return frames[(2 * spread[:, 0] + spread[:, 1]).argsort(stable=True)[::2]].sort().values

    def _set_window(self, height: int, width: int) -> None:
        """The image covers all the windows."""
        low, high = self._positions.aminmax(dim=0)
        self._middle = (low + high) / 2
        rows, columns = (
            2 * math.ceil((span + side) / 2 + _SLACK)
            for span, side in zip((high - low).tolist(), (height, width), strict=True)
        )
        self.shape = rows, columns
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
        _, _, probes, propagator = next(self._chunks(self.mean_pattern.cpu().to(torch.complex64)))
        corners, fft = self.positions_in_image().round().long(), fft_around(_reference, self.shape)
        return Coverage(corners, self.shape, fft).light(probes[0])[0].double() * propagator.power

    def check(self, *, orthogonal: bool = True) -> None:
        super().check(orthogonal=False)

    def image_unit(self, scale: float) -> float:
        # The image is a transmission. The units of y go to the probe.
        return 1 / LEVEL

    def with_global_phase(self, image: Tensor) -> Tensor:
        return image

    def of_frames(self, frames: Tensor) -> Self:
        """The smaller scan of only these frames."""
        each = {name: vars(self).get(name) for name in ("_positions", "flux", "tilts")}
        own = {name: values[frames] for name, values in each.items() if values is not None}
        small = self._with(**own, _times=self.times[frames])
        small._set_window(*self.measurement_shape[1:])
        return small.using(torch.arange(len(frames), device="cpu"))

    def using(self, frames: Tensor) -> Self:
        """With only these frames in use. Later moves do not change which are withheld."""
        used = self._with(frames_in_use=frames, _withheld=None)
        return used._with(_withheld=used.withheld)

    def at(self, positions: Tensor) -> Self:
        """With other positions over the same image."""
        return self._with(_positions=positions)

    def restaged(self, matrix: Tensor) -> Self:
        """With its positions times this matrix, over an image that fits them."""
        other = self._with(
            _positions=self._positions @ matrix.T,
            found_stage=matrix if self.found_stage is None else matrix @ self.found_stage,
            parallax=None if self.parallax is None else self.parallax @ torch.linalg.inv(matrix),
        )
        other._middle = self._middle @ matrix.T
        reach = (other._positions - other._middle).abs().amax(0).tolist()
        sides = zip(reach, self.measurement_shape[1:], strict=True)
        rows, columns = (2 * math.ceil(far + side / 2 + _SLACK) for far, side in sides)
        other.shape = rows, columns
        return other

    def noting(self, finding: Finding) -> Self:
        return self._with(findings=(*self.findings, finding))

    def bare(self) -> Self:
        """One that serves an engine for any scan of these shapes."""
        bare = object.__new__(type(self))
        bare.shape, bare.measurement_shape = self.shape, self.measurement_shape
        return bare

    def fitted(self, probes: Tensor, corners: Tensor) -> Self:
        """A copy that holds what a solve has found. `probes` are for a unitary propagator."""
        scaled = (probes / math.sqrt(self._propagator_power)).cpu()
        return self._with(probes=scaled, _positions=corners - self._first_corner())
