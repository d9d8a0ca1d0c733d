"""The start for an oversampled pattern: a tournament of HIO runs, from large pixels to small."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._recording import Recorder
from fastecpr._options._settings import HIO as HIOOptions
from fastecpr._physics._interface import Operator
from fastecpr._physics._spectrum import merge_opposites
from fastecpr._starts._hio import HIO
from fastecpr._starts._shrinkwrap import MOST_STARTS, shrink_wrap
from fastecpr._starts._start import Start
from fastecpr.kernels._interface import Kernels, State

# One in this many goes on to the next round.
_CULL = 3
_LEAST_ROUNDS = 3
# The mean of this many finalists has weaker stripes than the best one alone.
_FINALISTS = 3


def _reduce_pattern(y: Tensor, detector: tuple[int, ...], reduced: tuple[int, ...]) -> Tensor:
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


def _round_sizes(operator: Operator, coarsest: int) -> list[tuple[int, int]]:
    """The detector's size in each round: doubling, or one round at full size."""
    rows, columns = operator.measurement_shape
    short = min(operator.shape)
    sizes = []
    side = coarsest
    while side <= 0.75 * short and not operator.finds_support:
        sizes.append((math.ceil(rows * side / short), math.ceil(columns * side / short)))
        side *= 2
    return sizes + [(rows, columns)] * (_LEAST_ROUNDS - len(sizes) if sizes else 1)


class HIOStart(Start):
    """Most stalls are errors of the lowest frequencies, which a small image finds cheaply.

    In colour only the brightest channel is searched, and all start from it, so that they agree
    on orientation and shift. Where the support is to be found, it is left in the state.
    """

    def __init__(
        self,
        operator: Operator,
        state: State,
        kernels: Kernels,
        recorder: Recorder,
        options: HIOOptions,
    ) -> None:
        self._operator = operator
        self._state = state
        self._options = options
        frames, channels = state.image.shape[:2]
        device = state.image.device
        starts = options.starts
        starts = min(starts, MOST_STARTS) if operator.finds_support else starts
        self._rounds = [
            HIO(frames, math.ceil(starts / _CULL**index), size, kernels, device).record(recorder)
            for index, size in enumerate(_round_sizes(operator, options.coarsest))
        ]
        self._full = HIO(frames * channels, 1, operator.measurement_shape, kernels, device)
        self._full.record(recorder)

    def __call__(self, generator: torch.Generator) -> Tensor:
        state = self._state
        y = self._half_spectra()
        frames, channels = state.image.shape[:2]
        strength = y.clamp(min=0).square().sum((2, 3)).sqrt()
        brightest = strength.argmax(1)
        image = self._search(y[torch.arange(frames, device=y.device), brightest], generator)
        image = image[:, None] * (strength / strength.amax(1, True))[..., None, None]
        # Shrink-wrap ends settled, and more HIO in its widened support would only stir that up.
        if channels > 1 or not self._operator.finds_support:
            image = self._polish(image, self._options.iterations)

        for frame, reference in zip(image, brightest.tolist(), strict=True):
            for channel in set(range(channels)) - {reference}:
                frame[channel] = self._operator.align(frame[channel, None], frame[reference, None])[
                    0
                ]
        return (image * state.support[:, None]).contiguous()

    def _polish(self, image: Tensor, iterations: int) -> Tensor:
        """Go on from `image` at full size, each channel by itself."""
        y = self._half_spectra().flatten(0, 1)
        planes = image.flatten(0, 1)[:, None]
        return self._continue(self._full, y, planes, iterations).reshape(self._state.image.shape)

    def exact_fit(self, image: Tensor) -> tuple[Tensor, Tensor] | None:
        if not self._options.finish:
            return None
        readings = (self._half_spectra() >= 0).sum((2, 3)).amin(1)
        spare = (1 - self._state.support.sum((1, 2)) / readings).clamp(min=0)
        return self._polish(image, self._options.finish), spare

    def _half_spectra(self) -> Tensor:
        rows, columns = self._operator.measurement_shape
        y = self._state.y.view(*self._state.image.shape[:2], rows, -1)
        return merge_opposites(y, 1)[0] if y.shape[-1] > columns // 2 + 1 else y

    def _load(self, hio: HIO, y: Tensor) -> tuple[int, int]:
        """Give `hio` the pattern and support at its size, and return the image's size there."""
        operator = self._operator
        support = self._state.support
        hio.y.copy_(_reduce_pattern(y, operator.measurement_shape, hio.detector))
        sides = zip(operator.shape, hio.detector, operator.measurement_shape, strict=True)
        height, width = (math.ceil(side * part / full) for side, part, full in sides)
        inside = functional.adaptive_max_pool2d(support[:, None], (height, width))
        by_frame = hio.support.zero_().view(len(support), -1, *hio.detector)
        by_frame[..., :height, :width] = inside > 0
        return height, width

    def _continue(self, hio: HIO, y: Tensor, images: Tensor, iterations: int) -> Tensor:
        """Run from the first of `images` (patterns, starts, H, W), enlarged."""
        height, width = self._load(hio, y)
        kept = functional.interpolate(
            images[:, : hio.field.shape[1]], (height, width), mode="bicubic"
        )
        hio.field.zero_()[..., :height, :width] = kept
        return hio.ranked(iterations)[..., :height, :width]

    def _search(self, y: Tensor, generator: torch.Generator) -> Tensor:
        first, *later = self._rounds
        height, width = self._load(first, y)
        shape = first.field.shape[1:]
        first.field.copy_(torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu"))
        if self._operator.finds_support:
            image, support = shrink_wrap(first, self._operator.shape)
            self._state.support.copy_(support)
            return image
        first.field.mul_(first.support)
        images = first.ranked(self._options.start_iterations)[..., :height, :width]
        for hio in later:
            images = self._continue(hio, y, images, self._options.iterations)
        finalists = images[:, : _FINALISTS if later else 1, None]
        aligned = (
            torch.cat([self._operator.align(image, frame[0]) for image in frame])
            for frame in finalists
        )
        return torch.stack([frame.mean(0) for frame in aligned])
