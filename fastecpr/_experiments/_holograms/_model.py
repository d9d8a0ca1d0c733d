"""In-line holograms as a map, the grid on which they are solved, and the sample's material."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from fastecpr._data._frame import Parameters
from fastecpr._options._settings import Settings
from fastecpr._options._stage import Stage
from fastecpr._physics._domain import with_phase_of
from fastecpr._physics._model import Model
from fastecpr._physics._optics import Optics
from fastecpr._physics._propagators import transfer_functions
from fastecpr._physics._spectrum import fused_side, quick_side

Sample = Literal["any", "absorbing", "phase"]

_DARKEST = 1e-3
# The margins that are solved for take, together, between these many pixels.
_LEAST_MARGIN, _MOST_MARGIN = 16, 64


@dataclass(frozen=True)
class Material:
    """`delta_beta` is of the index 1 - delta + i beta, so the phase is delta_beta ln|x|."""

    sample: Sample = "any"
    delta_beta: float | None = None

    def __post_init__(self) -> None:
        if self.sample not in ("any", "absorbing", "phase"):
            raise ValueError(f'sample must be "any", "absorbing" or "phase", not {self.sample!r}')
        if self.delta_beta is None:
            return
        if not isinstance(self.delta_beta, Real) or not math.isfinite(self.delta_beta):
            raise ValueError(f"delta_beta must be a finite number, not {self.delta_beta!r}")
        if self.sample == "phase":
            raise ValueError('a pure phase object has no beta; give delta_beta or sample="phase"')

    @property
    def direction(self) -> complex | None:
        """The unit number of which ln x is a real multiple, if there is one."""
        if self.delta_beta is None:
            return 1j if self.sample == "phase" else None
        return complex(1, self.delta_beta) / math.hypot(1, self.delta_beta)

    def field(self, depth: Tensor, levels: Tensor) -> Tensor:
        """The planes of levels * exp(direction * depth), for depths (frames, 1, H, W)."""
        direction = self.direction
        assert direction is not None
        size = (direction.real * depth).exp_().mul_(levels)
        angle = direction.imag * depth
        return torch.cat([angle.cos().mul_(size), angle.sin().mul_(size)], 1)

    def impose(self, image: Tensor, levels: Tensor, depth: Tensor) -> None:
        """Move planes (frames, 2, H, W) to the nearest such field, under light of `levels`.

        It needs a `direction`. One material's `depth` is updated too. It remembers how often the
        phase has wrapped, which the modulus alone shows too faintly.
        """
        real, imag = image.split(1, 1)
        size = real.square().addcmul_(imag, imag).sqrt_()
        direction = self.direction
        assert direction is not None
        transmission = size.div_(levels).clamp_(min=_DARKEST)
        if self.delta_beta is None:
            image.div_(transmission)
            return
        turn = (torch.atan2(imag, real) - direction.imag * depth + math.pi) % (
            2 * math.pi
        ) - math.pi
        depth += direction.real * (transmission.log_() - direction.real * depth)
        depth += direction.imag * turn
        if self.sample == "absorbing":
            depth.clamp_(max=0)
        image.copy_(self.field(depth, levels))


class Guide(NamedTuple):
    """What a coarser level has found, on the grid that is solved."""

    # Complex: the field (1, H, W), and what reaches each plane of it and of all around it.
    field: Tensor
    z: Tensor


def middle(fields: Tensor, shape: Sequence[int]) -> Tensor:
    """A view of the part that lies over the detector."""
    top, left = ((full - side) // 2 for full, side in zip(fields.shape[-2:], shape, strict=True))
    return fields[..., top : top + shape[0], left : left + shape[1]]


def extended(fields: Tensor, grid: Sequence[int], fill: Tensor | float | None = None) -> Tensor:
    """On the grid, with `fill` or else their own mean in the margins."""
    wide = fields.new_empty(*fields.shape[:-2], *grid)
    wide[:] = fields.mean((-2, -1), keepdim=True) if fill is None else fill
    middle(wide, fields.shape[-2:]).copy_(fields)
    return wide


class Holograms(Model):
    """The linear map, at any level. `NearField` adds the constructor."""

    domain = "complex"
    optics: Optics
    material: Material
    # The optics at the far end of a search for the focus.
    _furthest: Optics
    # The shape of the distances, as they were given.
    _plane_axes: tuple[int, ...]
    # How far each hologram lies from the first, (planes, 2) in pixels.
    shifts: Tensor
    sets_global_phase: bool
    # The width of a pixel in the stated ones, and whether a coarser level stands in for its margin.
    factor = 1
    is_guided = False
    # In radians. The field is the image times its exponential, so that the prior never sees it.
    slow_phase: Tensor | None = None
    # Whether an engine for this operator takes one.
    has_slow_phase = False

    def stages(self, settings: Settings) -> tuple[Stage, ...]:
        # The image fills a smaller share of the readings, the more there are.
        return tuple(
            stage.with_beta_times(1 / len(self.shifts)) for stage in settings.stages.near_field
        )

    def shifted(self, shifts: Tensor) -> Self:
        """Return a copy for other shifts."""
        return self._with(shifts=shifts)

    def with_slow_phase(self, phase: Tensor) -> Self:
        """Return a copy whose images lack this phase, and so are no longer of one material."""
        material = Material(self.material.sample)
        return self._with(slow_phase=phase, has_slow_phase=True, material=material)

    def carrier(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """Return the slow phase's factor, mirrored into any margins of that shape."""
        assert self.slow_phase is not None
        more = (full - side for full, side in zip(shape, self.shape, strict=True))
        phase = np.pad(self.slow_phase.numpy(), [(n // 2, n - n // 2) for n in more], "symmetric")
        return torch.exp(1j * torch.from_numpy(phase)).to(like.device, like.dtype.to_complex())

    def at(self, fresnel_numbers: Sequence[float]) -> Self:
        """Return a copy for other distances, on the same grids."""
        return self._with(optics=self.optics.at(fresnel_numbers))

    def for_optics(self, optics: Optics) -> Self:
        """A copy for other distances."""
        return self._with(optics=optics, _furthest=optics)

    def for_part(self, shape: Sequence[int]) -> Self:
        """A copy for the first holograms, or a part of them, of this shape."""
        planes, height, width = shape
        return self._with(
            shape=(height, width),
            measurement_shape=(planes, height, width),
            _plane_axes=(planes,),
            gain=planes**0.5,
            shifts=self.shifts[:planes],
        )

    def binned(self, factor: int, is_guided: bool = False) -> Self:
        """A copy for pixels so many times as wide."""
        if factor == 1 and not is_guided:
            return self
        shape = (-(-self.shape[0] // factor), -(-self.shape[1] // factor))
        return self._with(
            shape=shape,
            measurement_shape=(*self._plane_axes, *shape),
            optics=self.optics.binned(factor),
            _furthest=self._furthest.binned(factor),
            shifts=self.shifts / factor,
            is_guided=is_guided,
            factor=factor,
            slow_phase=None if self.slow_phase is None else self.slow_phase[::factor, ::factor],
        )

    def _transfers(self, like: Tensor) -> Tensor:
        """On a grid so wide that no light comes round to the detector."""
        sides = enumerate(self.shape)
        grid = [quick_side(n + min(2 * self.optics.reach(axis) + 32, n)) for axis, n in sides]
        exact = like.dtype == torch.complex128
        return transfer_functions(self.optics, grid, self.shifts, exact).to(like)

    def apply(self, image: Tensor) -> Tensor:
        image = image if self.slow_phase is None else image * self.carrier(self.shape, image)
        transfers = self._transfers(image)
        mean = image.mean((-2, -1), keepdim=True)
        spectra = torch.fft.fft2(image - mean, s=transfers.shape[1:])[..., None, :, :]
        z: Tensor = torch.fft.ifft2(spectra * transfers)[..., : self.shape[0], : self.shape[1]]
        return (z + mean[..., None]).reshape(*image.shape[:-2], *self.measurement_shape)

    def apply_adjoint(self, z: Tensor) -> Tensor:
        transfers = self._transfers(z)
        z = z if self._plane_axes else z[..., None, :, :]
        spectra = (torch.fft.fft2(z, s=transfers.shape[1:]) * transfers.conj()).sum(-3)
        field: Tensor = torch.fft.ifft2(spectra)[..., : self.shape[0], : self.shape[1]]
        field = field + (z.sum(-3) - field).mean((-2, -1), keepdim=True)
        return field if self.slow_phase is None else field * self.carrier(self.shape, z).conj()

    @property
    def solved_shape(self) -> tuple[int, int]:
        """With a margin, since what lies beside the detector casts fringes on it too."""
        # A guide stands in for most of the margin.
        most = 0 if self.is_guided else _MOST_MARGIN
        reaches = [min(self._furthest.reach(axis), most) for axis in (0, 1)]
        height, width = (
            8 * math.ceil((side + max(min(reach, side), _LEAST_MARGIN)) / 8)
            for side, reach in zip(self.shape, reaches, strict=True)
        )
        return height, width

    @property
    def wide_shape(self) -> tuple[int, int]:
        """That of the FFTs. Light may cross the whole detector, and none comes round onto it."""
        height, width = (
            fused_side(max(solved, (solved + side) / 2 + min(self._furthest.reach(axis), side)))
            for axis, (side, solved) in enumerate(zip(self.shape, self.solved_shape, strict=True))
        )
        return height, width

    def cropped(self, image: Tensor) -> Tensor:
        return middle(image, self.shape)

    def check(self, *, orthogonal: bool = True) -> None:
        super().check(orthogonal=False)

    def with_global_phase(self, image: Tensor) -> Tensor:
        return image if self.sets_global_phase else with_phase_of(image)


@dataclass(frozen=True)
class HologramParameters(Parameters):
    """The operator holds the distances and the shifts, at the level that is solved."""

    operator: Holograms
    # The light's amplitude.
    level: float
    # The model's error, as a share of the fringes' SD. It sets the prior's strength.
    model_error: float = 0.25
    # Whether the sample is taken never to amplify, though that was not stated.
    absorbs: bool = True
    # How far the sample is of one material, and which; see `Rings`.
    leaning: complex = 0j
    guide: Guide | None = None
    # The `SlowPhase` of a focal series, once it has been looked for.
    slow: Any = None
    # With a slow phase: the longest period of it that is held, and the RMS that its own fit left.
    reach: float = 0
    misfit: float = math.inf
    # The image of the coarsest level, once that is solved.
    coarsest: Tensor | None = None
