"""Holograms in larger pixels, by powers of two.

The prior removes a twin image only if it can see across its first fringe. So a solve begins with
pixels so large that this fringe is a few of them wide, and halves them while the data hold more.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import as_bounds, is_bound, levels, mean_where_measured, modulus
from fastecpr._course._course import Course
from fastecpr._course._fit import Fit
from fastecpr._data._frame import Frame
from fastecpr._data._reduction import Resizing
from fastecpr._driver._unrolled import Unrolled
from fastecpr._experiments._holograms._calibration import Rings
from fastecpr._experiments._holograms._model import Guide, HologramParameters, Holograms, extended
from fastecpr._noise._estimation import Noise, pixel_noise
from fastecpr._physics._domain import from_planes, to_planes
from fastecpr._physics._model import Model
from fastecpr._physics._optics import Optics
from fastecpr._physics._spectrum import frequencies, quick_side
from fastecpr.kernels.layout import TINY

# The coarsest level has at least this Fresnel number: a first fringe of at most 13 pixels.
_LEAST_NUMBER = 0.006
_LEAST_SIDE = 24
# A level is the last if finer fringes hold less than this share of the fringes' variance.
_NEGLIGIBLE = 0.004
# Pixels over which one edge is faded into the opposite one, in the larger pixels.
_FADE = 6
# An `init` is of another scene if it leaves this share of the fringes' SD unexplained.
_STALE = 0.8


def coarsest_factor(optics: Optics, shape: Sequence[int]) -> int:
    """How many pixels a side the first level's pixel is."""
    wanted = math.ceil(math.log(_LEAST_NUMBER / optics.least_number, 4))
    return 1 << max(min(wanted, math.floor(math.log2(min(shape) / _LEAST_SIDE))), 0)


def _periodic(planes: Tensor, grid: Sequence[int]) -> Tensor:
    """On a larger grid, on which the last row and column fade into the first."""
    for axis, side in zip((-2, -1), grid, strict=True):
        more = side - planes.shape[axis]
        share = (torch.arange(more, device=planes.device) + 0.5) * (math.pi / 2 / more)
        share = share.sin().square().view(-1, *[1] * (-1 - axis)).to(planes)
        fade = torch.lerp(planes.narrow(axis, -1, 1), planes.narrow(axis, 0, 1), share)
        planes = torch.cat([planes, fade], axis)
    return planes


def _from_spectra(spectra: Tensor, grid: Sequence[int]) -> Tensor:
    """Real planes on that grid, from half spectra of the same extent on another."""
    rows, columns = min(grid[0], spectra.shape[-2]) // 2, min(grid[1] // 2, spectra.shape[-1] - 1)
    kept = spectra.new_zeros(*spectra.shape[:-2], grid[0], columns)
    kept[..., :rows, :] = spectra[..., :rows, :columns]
    kept[..., 1 - rows :, :] = spectra[..., 1 - rows :, :columns]
    lines = torch.fft.ifft(kept, dim=-2, norm="forward")
    planes: Tensor = torch.fft.irfft(lines, n=grid[1], norm="forward")
    return planes


def finer(planes: Tensor, factor: int, corner: Sequence[int], shape: Sequence[int]) -> Tensor:
    """The part from `corner` of real planes in smaller pixels. The first pixel does not move."""
    grid = [quick_side(side + _FADE) for side in planes.shape[-2:]]
    if factor > 1:
        spectra = torch.fft.rfft2(_periodic(planes, grid), norm="forward")
        planes = _from_spectra(spectra, [side * factor for side in grid])
    top, left = corner
    return planes[..., top : top + shape[0], left : left + shape[1]].contiguous()


class Pyramid:
    """Real planes (count, H, W), from which any level down to `coarsest` is cut."""

    def __init__(self, planes: Tensor, coarsest: int) -> None:
        self._shape = planes.shape[-2:]
        self._grid = [coarsest * quick_side(side / coarsest + _FADE) for side in self._shape]
        self.spectra = torch.fft.rfft2(_periodic(planes, self._grid), norm="forward")

    def level(self, factor: int) -> Tensor:
        planes = _from_spectra(self.spectra, [side // factor for side in self._grid])
        return planes[..., : -(-self._shape[0] // factor), : -(-self._shape[1] // factor)]

    def finest_factor(self, optics: Optics, coarsest: int) -> int:
        """That of the last level which the fringes, above the noise, call for."""
        power = torch.view_as_real(self.spectra).square().sum((0, 3))
        power[0, 0] = 0
        down = frequencies(self._grid[0], power).abs() / self._grid[0]
        across = torch.arange(power.shape[1], device=power.device) / self._grid[1]
        reach = torch.maximum(down[:, None], across)
        power -= power[reach > 0.45].mean()
        # Finer fringes than these would come from beyond the detector's width, or from no wave.
        sideways = max(self._shape) * max(
            abs(n) for n in optics.fresnel_numbers if math.isfinite(n)
        )
        power *= reach < sideways / math.hypot(1, optics.tilt * sideways)
        factor, total = coarsest, power.sum()
        while factor > 1 and (power * (reach > 0.5 / factor)).sum() > _NEGLIGIBLE * total > 0:
            factor //= 2
        return factor


class Binned:
    """Holograms (planes, H, W) at each level. Gaps and lower bounds stay what they are."""

    def __init__(self, y: Tensor, coarsest: int, may_read: bool = True) -> None:
        """Unless it `may_read` a value, it allows for gaps without looking for them."""
        self.y = y
        self._coarsest = coarsest
        self._is_whole = coarsest == 1 or (may_read and not bool((y < 0).any()))

    @functools.cached_property
    def pyramid(self) -> Pyramid:
        intensity = levels(self.y).pow_(2)
        if not self._is_whole:
            known = self.y != -1
            intensity = torch.where(known, intensity, _local_mean(intensity, known, self._coarsest))
        return Pyramid(intensity, self._coarsest)

    def level(self, factor: int) -> Tensor:
        if factor == 1:
            return self.y
        y = self.pyramid.level(factor).clamp(min=TINY).sqrt_()
        if self._is_whole:
            return y
        marks = torch.stack([self.y == -1, is_bound(self.y)]).float()
        around = functional.avg_pool2d(marks, factor, padding=factor // 2, ceil_mode=True)
        gaps, bounds = around[..., : y.shape[-2], : y.shape[-1]] >= 0.5
        return torch.where(gaps, -1, torch.where(bounds, as_bounds(y), y))


def _local_mean(values: Tensor, known: Tensor, side: int) -> Tensor:
    """Of the known values in blocks of that side, or of all where a block has none."""
    sums, counts = functional.avg_pool2d(torch.stack([values, known]), side, ceil_mode=True)
    means = torch.where(counts > 0, sums / counts.clamp(min=TINY), sums.sum() / counts.sum())
    wide = means.repeat_interleave(side, -2).repeat_interleave(side, -1)
    return wide[..., : values.shape[-2], : values.shape[-1]]


def margins(solved_shape: Sequence[int], shape: Sequence[int]) -> list[int]:
    """Where the detector's first pixel lies in a solved image."""
    return [(full - side) // 2 for full, side in zip(solved_shape, shape, strict=True)]


@dataclass(frozen=True)
class Level(Resizing):
    """One size of pixel, and what the others are made from."""

    factor: int
    binned: Binned
    # The stated operator, with what was found for the frame.
    found: Holograms

    @property
    def finest_factor(self) -> int:
        """That of the last level."""
        return (
            self.binned.pyramid.finest_factor(self.found.optics, self.factor)
            if self.factor > 1
            else 1
        )

    def enlarge(self, planes: Tensor) -> Tensor:
        corner = [at * self.factor for at in margins(planes.shape[-2:], self.operator.shape)]
        planes = finer(planes, self.factor, corner, self.stated.shape)
        if self.found.slow_phase is None:
            return planes
        return to_planes(
            from_planes(planes, "complex") * self.found.carrier(self.found.shape, planes)
        )


def _sd(values: Tensor, y: Tensor) -> float:
    """Over the places at which `y` was measured."""
    values, y = values.flatten(), y.flatten()
    return float(mean_where_measured((values - mean_where_measured(values, y)).square(), y).sqrt())


def noise_of(y: Tensor, predicted: Tensor | float, model_error: float) -> Noise:
    """The pixels' own, and a share of the fringes that are still to be explained."""
    return Noise("gaussian", pixel_noise(y) ** 2 + (model_error * _sd(y - predicted, y)) ** 2)


def level_of(frame: Frame) -> Level:
    return cast(Level, frame.resizing)


def _at(frame: Frame, found: Holograms, binned: Binned, factor: int, is_guided: bool) -> Frame:
    stated = cast(Holograms, frame.stated)
    # An engine's grids must hold the distances that were found, whatever was stated.
    sized = stated if stated.optics == found.optics else stated.for_optics(found.optics)
    sized = (
        sized._with(has_slow_phase=True, material=found.material) if found.has_slow_phase else sized
    )
    operator = sized.binned(factor, is_guided)
    return replace(
        frame.with_parameters(operator=found.binned(factor, is_guided)),
        resizing=Level(stated, operator, factor, binned, found),
        y=binned.level(factor).reshape(1, *operator.measurement_shape),
    )


def first_level(frame: Frame, found: Holograms, holograms: Tensor) -> Frame:
    """For evenly lit `holograms`. The frame's `init` is in the stated pixels."""
    factor = coarsest_factor(found.optics, found.shape)
    frame = _at(frame, found, Binned(holograms, factor), factor, is_guided=False)
    y, init, model = frame.y, frame.init, cast(Holograms, frame.model)
    if init is not None:
        init = init if factor == 1 else Pyramid(init, factor).level(factor)
        # One hologram fits any start in the end, so the fit would not show a stale one.
        is_stale = _sd(modulus(model.predict(init)) - y, y) > _STALE * _sd(y, y)
        # What lies beside the detector casts fringes on it, so a stream would drift without that.
        around = frame.source.raw.learnt and frame.source.raw.learnt.surroundings
        is_known = isinstance(around, Tensor) and around.shape[1:] == model.solved_shape
        fill = cast(Tensor, around).to(init) / frame.source.scale if is_known else None
        init = None if is_stale else extended(init, model.solved_shape, fill)
    if init is None:
        # The rings are read in the first plane that is out of focus.
        plane, number = next(
            x for x in enumerate(model.optics.fresnel_numbers) if math.isfinite(x[1])
        )
        rings = Rings(
            y.view(-1, *model.shape)[plane], model.optics.at([abs(number)]), is_inner=True
        )
        leaning = rings.leaning()
        frame = frame.with_parameters(leaning=leaning if number > 0 else leaning.conjugate())
    return replace(frame, noise=_noise_at(frame, 0), init=init)


def again(frame: Frame, found: Holograms) -> Frame:
    """Return a first level's frame for another map or other parameters, without an `init`."""
    return first_level(replace(frame, init=None), found, level_of(frame).binned.y)


def _noise_at(frame: Frame, predicted: Tensor | float) -> Noise:
    """Return the noise at a frame's level. Binning averages that which was given."""
    if given := frame.source.given_noise():
        return given._replace(variance=given.variance / level_of(frame).factor ** 2)
    return noise_of(frame.y, predicted, frame.parameters.model_error)


def _guide(fit: Fit, model: Holograms, course: Course) -> Guide:
    """Return a fit in pixels of half the size, for that `model`."""
    frame, image = fit.frame, fit.image
    with course.engine(frame) as engine:
        engine.transform.load([frame.parameters])
        z = engine.transform.forward(image[None].to(engine.state.image))
        z = z.to(image.device, copy=True)
    return _guide_from(image, z, frame.model, model)


def _guide_from(image: Tensor, z: Tensor, coarse: Model, model: Model) -> Guide:
    z = z.view(-1, *image.shape[1:])
    outer, inner = (margins(each.solved_shape, each.shape) for each in (coarse, model))
    corner = [2 * far - near for far, near in zip(outer, inner, strict=True)]
    planes = finer(torch.cat([image[:1], z.real, image[1:], z.imag]), 2, corner, model.solved_shape)
    return Guide(*torch.complex(*planes.chunk(2)).tensor_split([1]))


def _propagated_back(frame: Frame) -> Tensor:
    """An image that owes nothing to the prior."""
    model = frame.model
    y = torch.where(frame.y >= 0, frame.y, mean_where_measured(*[frame.y.flatten()] * 2))
    return extended(to_planes(model.apply_adjoint(y + 0j) / model.gain), model.solved_shape)


def refined(fit: Fit, course: Course) -> Fit:
    """Go on in ever smaller pixels, while the holograms hold finer fringes."""
    level = level_of(fit.frame)
    factor = level.factor
    finest = factor if course.budget.is_over else level.finest_factor
    while factor > finest and not (fit.diverged or course.budget.is_over):
        factor //= 2
        frame = _at(fit.frame, level.found, level.binned, factor, is_guided=True)
        guide = _guide(fit, model := cast(Holograms, frame.model), course)
        noise = _noise_at(frame, model.cropped(modulus(guide.z)).reshape(frame.y.shape))
        frame = replace(
            frame.with_parameters(guide=guide), noise=noise, init=to_planes(guide.field)
        )
        solved = course.solve(frame).with_findings(fit.findings).judged_after(fit)
        fit = replace(solved, plain_image=functools.partial(_propagated_back, frame))
    return fit


def through_all_levels(
    solve: Unrolled, found: Holograms, y: Tensor, variance: Tensor, init: Tensor | None
) -> Tensor:
    """Return the planes for holograms (frames, planes, H, W) in which the bare ground is 1."""
    factor = coarsest_factor(found.optics, found.shape)
    binned = Binned(y.flatten(0, 1), factor, may_read=False)
    known = [HologramParameters(model := found.binned(factor), 1.0)] * len(y)
    if init is not None:
        planes = init if factor == 1 else Pyramid(init, factor).level(factor)
        init = extended(planes, model.solved_shape)
    while True:
        readings = binned.level(factor).reshape(len(y), 1, *model.measurement_shape)
        image, z = solve(model, readings, variance / factor**2, init, known)
        if factor == 1:
            return model.cropped(image)
        coarse, model = model, found.binned(factor := factor // 2, is_guided=True)
        guides = [_guide_from(*pair, coarse, model) for pair in zip(image, z(), strict=True)]
        known = [HologramParameters(model, 1.0, guide=guide) for guide in guides]
        init = torch.stack([to_planes(guide.field) for guide in guides])
