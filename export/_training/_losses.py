"""What a training step minimises: the mean log error, as PSNR is.

Each loss has a floor, so that empty patches do not take over. A step depends only on its number
and the seed, except with holograms, whose replayed solves are not kept.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from fastecpr.export._training._replays import Replays
from fastecpr.export._training._stalls import Stalls, in_proportion

Loss = Callable[[nn.Module, int], Tensor]

_PIXELS_PER_STEP = 3 * 128 * 128
# A teacher costs more than its pupil, so each of its answers is used this often, turned each time.
_USES_OF_A_LESSON = 4
_LESSONS_IN_A_ROUND = 250


class Source(Protocol):
    def batch(
        self, rng: np.random.Generator, count: int, size: int
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Return so many clean patches of that side, perhaps with errors to add for a unit SD."""


@dataclass(frozen=True)
class NoisyPatches:
    """Batches with white noise. `knots` are its least, low, high and greatest SD."""

    patches: Source
    knots: Sequence[float]
    side: int | None
    steps: int
    seed: int

    def batch(self, step: int) -> tuple[Tensor, Tensor, Tensor]:
        """Noisy patches, their SDs, and the clean ones."""
        rng, progress = np.random.default_rng((self.seed, step)), step / self.steps
        # Small patches are more varied; large ones teach what lies far from a border.
        side = self.side or (64 if progress < 0.7 else 96 if progress < 0.92 else 128)
        drawn = self.patches.batch(rng, _PIXELS_PER_STEP // side**2, side)
        clean, errors = drawn if isinstance(drawn, tuple) else (drawn, None)
        # One SD from each stratum, most of them between the two middle knots.
        quantiles = (np.arange(len(clean)) + rng.random(len(clean))) / len(clean)
        logs = np.interp(quantiles, (0, 0.06, 0.9, 1), np.log(self.knots))
        sigma = torch.from_numpy(np.exp(logs)).float()
        noise = torch.from_numpy(rng.standard_normal(clean.shape, dtype=np.float32))
        noisy = clean + sigma.view(-1, 1, 1, 1) * noise
        if errors is not None and isinstance(self.patches, Stalls):
            noisy += in_proportion(errors, sigma, rng)
        elif errors is not None:
            noisy += sigma.view(-1, 1, 1, 1) * errors
        return noisy, sigma, clean


def _error(images: Tensor, wanted: Tensor) -> Tensor:
    return (images - wanted).square().mean((1, 2, 3))


def _floor(sigma: Tensor) -> Tensor:
    return 0.15 * sigma**1.4


def _turned(images: Tensor, turn: int) -> Tensor:
    """One of the square's eight symmetries."""
    return (images.mT if turn & 4 else images).rot90(turn & 3, (2, 3)).contiguous()


def log_error(network: nn.Module, noisy: Tensor, sigma: Tensor, clean: Tensor) -> Tensor:
    """Return the loss on one batch."""
    return (_error(network(noisy, sigma), clean) + _floor(sigma)).log().mean()


def against_truth(batches: NoisyPatches) -> Loss:
    return lambda network, step: log_error(network, *batches.batch(step))


def against_teacher(batches: NoisyPatches, teacher: nn.Module) -> Loss:
    """The teacher's answer lacks the detail that no denoiser can know, so gradients are quieter."""
    lessons: dict[int, tuple[Tensor, Tensor, Tensor, Tensor]] = {}

    def loss(network: nn.Module, step: int) -> Tensor:
        use, place = divmod(step % (_USES_OF_A_LESSON * _LESSONS_IN_A_ROUND), _LESSONS_IN_A_ROUND)
        if use == 0 or place not in lessons:
            noisy, sigma, clean = batches.batch(step - use * _LESSONS_IN_A_ROUND)
            with torch.no_grad():
                answer = teacher(noisy, sigma)
            lessons[place] = noisy, sigma, answer, _error(answer, clean) + _floor(sigma)
        noisy, sigma, answer, floor = lessons[place]
        turn = (place + 3 * use) % 8
        denoised = network(_turned(noisy, turn), sigma)
        return (_error(denoised, _turned(answer, turn)) + floor).log().mean()

    return loss


def on_holograms(replays: Replays, seed: int) -> Loss:
    def loss(network: nn.Module, step: int) -> Tensor:
        noisy, sigma, clean = replays.batch(np.random.default_rng((seed, step)), _PIXELS_PER_STEP)
        return (_error(network(noisy, sigma), clean) + 0.02 * sigma.square()).log().mean()

    return loss
