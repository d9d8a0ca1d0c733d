"""The start for an oversampled pattern: a tournament of HIO runs, from large pixels to small."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._data._frame import Frame
from fastecpr._driver._engine import Engine
from fastecpr._ec._budget import Budget
from fastecpr._ec._starts import Rivals, Start, Started
from fastecpr._experiments._osf._hio import HIO, hio_for
from fastecpr._experiments._osf._operator import OSF
from fastecpr._physics._spectrum import corner, interpolated, merge_opposites, padded_to, pooled

# One in this many goes on to the next round.
_CULL = 3
_LEAST_ROUNDS = 3
# The mean of this many finalists has weaker stripes than the best one alone.
_FINALISTS = 3
# The search for an exact fit goes on, up to so many legs, while each leaves under this share.
_FINISH_LEGS, _FALLING = 10, 0.95


def doubling_sizes(operator: OSF, coarsest: int) -> list[tuple[int, ...]]:
    """Detectors for images whose short side doubles from `coarsest`, while that is a reduction."""
    short = min(operator.shape)
    sizes = []
    side = coarsest
    while side <= 0.75 * short:
        sizes.append(tuple(math.ceil(full * side / short) for full in operator.measurement_shape))
        side *= 2
    return sizes


def _allowed(iterations: int, budget: Budget) -> int:
    """Return how many of a round's iterations the budget allows, and tell its watcher."""
    budget.report("search")
    return min(iterations, 1) if budget.is_over else budget.shorter(iterations)


class HIOStart(Start):
    """Most stalls are errors of the lowest frequencies, which a small image finds cheaply.

    In colour only the brightest channel is searched, and all start from it, so that they agree
    on orientation and shift.
    """

    # The engine for pixels of twice the size, where the search that follows had better begin.
    coarser: Engine | None = None

    def __init__(self, operator: OSF, engine: Engine) -> None:
        self._operator = operator
        self._state = state = engine.state
        self._options = engine.problem.settings.hio
        kernels, recorder = engine.kernels, engine.recorder
        self._frames = len(state.image)
        self._channels = state.image.shape[1] // operator.parts
        kind = hio_for(operator.domain, engine.problem.off_center)
        self._rounds = [
            kind(self._frames, starts, size, kernels, recorder)
            for starts, size in self._plan_rounds()
        ]
        self._full = kind(
            self._frames * self._channels, 1, operator.measurement_shape, kernels, recorder
        )

    def _plan_rounds(self) -> list[tuple[int, tuple[int, ...]]]:
        """The number of starts and the detector's size in each round."""
        sizes = doubling_sizes(self._operator, self._options.coarsest)
        sizes += [self._operator.measurement_shape] * (_LEAST_ROUNDS - len(sizes) if sizes else 1)
        return [(math.ceil(self._options.starts / _CULL**i), size) for i, size in enumerate(sizes)]

    def __call__(self, frame: Frame, generator: torch.Generator, budget: Budget) -> Started:
        y, self._offset = self._patterns(), frame.offset
        strength = y.clamp(min=0).square().flatten(2).sum(2).sqrt()
        brightest = strength.argmax(1)
        lead = y[torch.arange(self._frames, device=y.device), brightest]
        found = self._search(lead, frame, generator, budget)
        shares = (strength / strength.amax(1, True)).view(*y.shape[:2], *[1] * (y.ndim - 2))
        image = self._operator.to_planes(found.images[:, None] * shares)
        if not found.blur or self._channels > 1:
            with budget.shortening("iterations"):
                image = self._after_search(image, budget)
        for planes, reference in zip(image, brightest.tolist(), strict=True):
            for channel in set(range(self._channels)) - {reference}:
                aligned = self._operator.align(planes[channel, None], planes[reference, None])
                planes[channel] = aligned[0]
        return found._replace(images=(image * self._state.support[:, None]).contiguous())

    def exact_fit(self, frame: Frame, image: Tensor) -> tuple[Tensor, Tensor] | None:
        self._offset = frame.offset
        if not self._options.finish:
            return None
        # On a whole spectrum, both a complex pixel and a reading count twice.
        readings = (self._patterns() >= 0).flatten(2).sum(2).amin(1)
        unknowns = self._state.support.flatten(1).sum(1) * (1 + self._full.field.is_complex())
        hio, leg = self._full, math.ceil(self._options.finish / _FINISH_LEGS)
        size = self._begin(hio, self._patterns().flatten(0, 1), self._by_channel(image))
        best = hio.ranked(leg)
        for _ in range(_FINISH_LEGS - 1):
            # Noise, or an error of the model, soon stops the misfit from falling.
            if not (hio.misfit(later := hio.ranked(leg)) < _FALLING * hio.misfit(best)).any():
                break
            best = later
        return self._by_frame(best[corner(size)]), (1 - unknowns / readings).clamp(min=0)

    def _after_search(self, image: Tensor, budget: Budget) -> Tensor:
        """Go on from `image` at full size, each channel by itself."""
        y, iterations = self._patterns().flatten(0, 1), _allowed(self._options.iterations, budget)
        return self._by_frame(self._continue(self._full, y, self._by_channel(image), iterations))

    def _by_channel(self, image: Tensor) -> Tensor:
        """The frames' planes, as HIO's images with one start for each channel."""
        return self._operator.from_planes(image).flatten(0, 1)[:, None]

    def _by_frame(self, images: Tensor) -> Tensor:
        """The reverse."""
        channels = images.unflatten(0, (self._frames, -1))[:, :, 0]
        return self._operator.to_planes(channels).contiguous()

    def _patterns(self) -> Tensor:
        """(frames, channels, ...), as HIO holds them."""
        count = self._frames * self._channels
        y = self._state.y.view(count, *self._operator.measurement_shape[:-1], -1)
        y = merge_opposites(y, 1)[0] if y.shape[-1] > self._full.y.shape[-1] else y
        return y.reshape(self._frames, self._channels, *y.shape[1:])

    def _image_size(self, hio: HIO) -> tuple[int, ...]:
        operator = self._operator
        sides = zip(operator.shape, hio.detector, operator.measurement_shape, strict=True)
        return tuple(math.ceil(side * part / full) for side, part, full in sides)

    def _load(self, hio: HIO, y: Tensor) -> tuple[int, ...]:
        """Give `hio` the pattern and support at its size, and return the image's size there."""
        hio.load(y, self._operator.measurement_shape, self._offset)
        size = self._image_size(hio)
        inside = pooled(self._state.support[:, None], size) > 0
        hio.set_support(padded_to(inside, hio.detector).repeat_interleave(len(y) // len(inside), 0))
        return size

    def _begin(self, hio: HIO, y: Tensor, images: Tensor) -> tuple[int, ...]:
        """As `_load`; its fields become the first of `images` (patterns, starts, ...), enlarged."""
        size = self._load(hio, y)
        kept = interpolated(images[:, : hio.field.shape[1]], size)
        hio.field.copy_(padded_to(kept, hio.detector))
        return size

    def _continue(self, hio: HIO, y: Tensor, images: Tensor, iterations: int) -> Tensor:
        size = self._begin(hio, y, images)
        return hio.ranked(iterations)[corner(size)]

    def _randomise(self, hio: HIO, generator: torch.Generator) -> None:
        """The same fields for every frame, within the image."""
        kind = torch.complex64 if self._operator.domain == "complex" else torch.float32
        hio.field.copy_(
            torch.rand(hio.field.shape[1:], generator=generator, dtype=kind, device="cpu")
        )
        hio.field.mul_(hio.support[..., 0] if hio.field.is_complex() else hio.support)

    def _search(
        self, y: Tensor, frame: Frame, generator: torch.Generator, budget: Budget
    ) -> Started:
        """Return one image for each pattern, of any size that will do for `_after_search`."""
        first, *later = self._rounds
        size = self._load(first, y)
        self._randomise(first, generator)
        with budget.shortening("search"):
            images = first.ranked(_allowed(self._options.start_iterations, budget))[corner(size)]
            for hio in later:
                images = self._continue(hio, y, images, _allowed(self._options.iterations, budget))
        planes = self._operator.to_planes(images[:, :_FINALISTS, None])
        rivals = [Rivals(each, self._rounds[-1].detector) for each in planes]
        means = [
            torch.stack([self._operator.align(image, each[0]) for image in each]).mean(0)
            for each in (planes if later else planes[:, :1])
        ]
        return Started(self._operator.from_planes(torch.stack(means))[:, 0], rivals)
