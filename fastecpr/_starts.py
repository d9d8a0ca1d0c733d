"""The image from which the iteration starts."""

from __future__ import annotations

import math
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._align import align
from fastecpr._graphs import Recorder
from fastecpr._hio import HIO
from fastecpr._operators import OSF
from fastecpr._settings import Settings
from fastecpr._shrinkwrap import shrink_wrap
from fastecpr._transforms import Transform, residual
from fastecpr.kernels._interface import Kernels, State

_PROJECTIONS_PER_CHECK = 4
# Projections stop once a round of them leaves more than this share of the residual.
_STALLED = 0.9


class Start(Protocol):
    """Makes images (frames, channels, H, W) from the measurements in the state."""

    def __call__(self, generator: torch.Generator) -> Tensor: ...


class ProjectionStart:
    """For CDP: alternating projections from a constant image."""

    def __init__(
        self, state: State, transform: Transform, kernels: Kernels, recorder: Recorder, most: int
    ) -> None:
        self._state, self._transform, self._kernels, self._most = state, transform, kernels, most
        self._advance = recorder.record(self.step)

    def step(self) -> None:
        """x = Re A^H (y * phase(A x)), made feasible."""
        state = self._state
        z = self._transform.forward(state.image)
        self._kernels.project_modulus(z[:, None], state.y)
        self._transform.adjoint(z, state.controls, state.noisy)
        self._kernels.accept(state.noisy, state)

    def __call__(self, generator: torch.Generator) -> Tensor:
        state = self._state
        state.controls.zero_()
        state.image.copy_(state.support[:, None] / 2)
        image, before = state.image.clone(), torch.full_like(state.sigma, math.inf)
        moving = torch.ones_like(state.sigma, dtype=torch.bool)
        for done in range(0, self._most, _PROJECTIONS_PER_CHECK):
            for _ in range(min(_PROJECTIONS_PER_CHECK, self._most - done)):
                self._advance()
            # A frame keeps the image at which it stalled, whatever its neighbours still need.
            image = torch.where(moving.view(-1, 1, 1, 1), state.image, image)
            now = residual(self._transform, image, state.y)
            moving, before = moving & (now < _STALLED * before), now
            if not moving.any():
                break
        return image


def _reduce_pattern(y: Tensor, detector: tuple[int, int], reduced: tuple[int, int]) -> Tensor:
    """The half spectrum of the same image in larger pixels: the centre of `y`, less their blur."""
    if reduced == detector:
        return y
    rows = (torch.arange(reduced[0], device=y.device) + reduced[0] // 2) % reduced[0]
    rows, columns = rows - reduced[0] // 2, torch.arange(reduced[1] // 2 + 1, device=y.device)
    down, across = (
        torch.sinc(k.to(y) / full) / torch.sinc(k.to(y) / part) * math.sqrt(part / full)
        for k, full, part in zip((rows, columns), detector, reduced, strict=True)
    )
    return y[:, rows][:, :, columns] * down[:, None] * across


class HIOStart:
    """For OSF: the best of several HIO runs at a reduced size, carried up to the full one.

    In colour only the brightest channel is searched, and all start from it, so that they agree
    on orientation and shift. Where the support is to be found, it is left in the state.
    """

    def __init__(
        self, operator: OSF, state: State, kernels: Kernels, recorder: Recorder, settings: Settings
    ) -> None:
        self._operator, self._state, self._settings = operator, state, settings
        frames, channels = state.image.shape[:2]
        sizes, side = [operator.detector_shape], min(operator.shape)
        while not operator._finds_support and (side := side // 2) >= settings.hio_coarsest:
            sizes.insert(0, (-(-sizes[0][0] // 2), -(-sizes[0][1] // 2)))
        device = state.image.device
        self._search = HIO(frames, settings.hio_starts, sizes[0], kernels, device).record(recorder)
        # Shrink-wrap ends settled, and more HIO in its widened support would only stir that up.
        finer = [] if operator._finds_support and channels == 1 else sizes[1:] or sizes
        self._levels = [
            HIO(frames * channels, 1, size, kernels, device).record(recorder) for size in finer
        ]

    def __call__(self, generator: torch.Generator) -> Tensor:
        state, detector = self._state, self._operator.detector_shape
        frames, channels = state.image.shape[:2]
        y = state.y.view(frames, channels, detector[0], -1)
        strength = y.clamp(min=0).square().sum((2, 3)).sqrt()
        brightest = strength.argmax(1)
        image = self._best_start(y[torch.arange(frames, device=y.device), brightest], generator)
        image = image[:, None] * (strength / strength.amax(1, True))[..., None, None]

        iterations = self._settings.hio_iterations
        for level in self._levels:
            height, width = self._load(level, y.flatten(0, 1))
            image = functional.interpolate(image, (height, width), mode="bicubic")
            level.field.zero_()[:, 0, :height, :width] = image.flatten(0, 1)
            found = level.run(iterations, averaged=min(iterations // 3, 100))
            image = found[:, 0, :height, :width].unflatten(0, (frames, channels))

        for frame, reference in zip(image, brightest.tolist(), strict=True):
            for channel in set(range(channels)) - {reference}:
                frame[channel] = align(frame[channel, None], frame[reference, None])[0]
        return (image * state.support[:, None]).contiguous()

    def _load(self, level: HIO, y: Tensor) -> tuple[int, int]:
        """Give `level` the pattern and support at its size, and return the image's size there."""
        operator, support = self._operator, self._state.support
        level.y.copy_(_reduce_pattern(y, operator.detector_shape, level.detector))
        sides = zip(operator.shape, level.detector, operator.detector_shape, strict=True)
        height, width = (math.ceil(side * part / full) for side, part, full in sides)
        inside = functional.adaptive_max_pool2d(support[:, None], (height, width))
        by_frame = level.support.zero_().view(len(support), -1, *level.detector)
        by_frame[..., :height, :width] = inside > 0
        return height, width

    def _best_start(self, y: Tensor, generator: torch.Generator) -> Tensor:
        search, iterations = self._search, self._settings.hio_start_iterations
        height, width = self._load(search, y)
        draws = torch.rand(
            search.field.shape[1:], generator=generator, dtype=torch.float32, device="cpu"
        )
        search.field.copy_(draws)
        if self._operator._finds_support:
            image, support = shrink_wrap(search, self._operator.shape)
            self._state.support.copy_(support)
            return image
        search.field.mul_(search.support)
        images = search.run(iterations, averaged=iterations // 10)
        best = search.misfit(images).argmin(1)
        return images[torch.arange(len(best), device=best.device), best, :height, :width]
