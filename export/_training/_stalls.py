"""Training patches for the search network: images with the errors at which OSF's search stalls.

Those errors are stripes and ghosts of the twin image. A denoiser for white noise takes them for
detail and keeps them, so it gives the search no reason to move on.
"""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastecpr import OSF, PRESETS, Progress, Solver, align, simulate
from fastecpr.export._scenes import log_uniform
from fastecpr.export._training._patches import Patches, crop

Image = NDArray[np.float32]

_SIDE = 96
_SOLVES_FOR_A_SCENE = 2
# The search is cut short, so that more of it stalls. These iterations are kept.
_KEPT = (12, 60)
# An error above this share of the image's SD leaves too little to go by.
_LOST = 0.6
# Such images stall when moved by part of a pixel.
_DIM_EDGE_SHARE = 0.12
# The range of an error's SD, as shares of the white noise's; and the most that it is magnified.
_SHARES = 0.55, 1.6
_MOST_GAIN = 1.5


def _with_modulus(estimate: Image, truth: Image) -> Image:
    """Only its phases are then wrong, and what the denoiser smoothed away is back."""
    grid = (2 * _SIDE, 2 * _SIDE)
    z, wanted = (np.fft.rfft2(image, grid, (0, 1)) for image in (estimate, truth))
    field = np.fft.irfft2(abs(wanted) * np.exp(1j * np.angle(z)))
    return field[:_SIDE, :_SIDE].astype(np.float32)


class Stalls:
    """Solves its patches once, with a small `denoiser` for white noise."""

    def __init__(self, denoiser: Path, folder: Path, scenes: int, seed: int) -> None:
        rng = np.random.default_rng((seed, 3))
        self._patches = Patches(folder, 1, scenes, seed, scales=(0.6, 0.4, 0.3))
        fast = PRESETS["fast"]
        stage = fast.stages.osf[0].replace(iterations=_KEPT[-1], network="small")
        preset = fast.replace(osf_stages=[stage], hio_starts=12, hio_iterations=100)
        operator = OSF((_SIDE, _SIDE))
        self._solver = Solver(operator, preset=preset, denoiser=denoiser, device="cpu", threads=1)
        # Each is a truth and an error.
        self._pairs: list[Image] = []
        for _ in range(_SOLVES_FOR_A_SCENE * scenes):
            self._solve(rng)

    def _solve(self, rng: np.random.Generator) -> None:
        truth = self._patches.patch(rng, _SIDE)[0]
        if truth.std() < 5:
            return
        if rng.random() < _DIM_EDGE_SHARE:
            truth[0] *= rng.random()
        estimates = []

        def keep(progress: Progress) -> bool:
            if progress.iteration in _KEPT:
                estimates.append(progress.image)
            return progress.iteration == _KEPT[-1]

        alpha, seed = log_uniform(rng, 2, 9), int(rng.integers(1 << 31))
        y = simulate(truth, self._solver.operator, alpha=alpha, seed=seed)
        with warnings.catch_warnings(action="ignore"):
            start = self._solver(y, alpha=alpha, seed=seed, callback=keep).start
        for estimate in (start, *estimates):
            aligned = np.asarray(align(truth, estimate))
            error = _with_modulus(np.asarray(estimate), truth) - aligned
            if error.std() < _LOST * truth.std():
                self._pairs.append(np.stack([aligned, error]))

    def batch(self, rng: np.random.Generator, count: int, size: int) -> tuple[Tensor, Tensor]:
        """Clean patches (count, 1, size, size) in 0..255, and their errors."""
        pairs = np.stack([crop(rng, self._pairs, min(size, _SIDE)) for _ in range(count)])
        return torch.from_numpy(pairs[:, :1]), torch.from_numpy(pairs[:, 1:])


def in_proportion(errors: Tensor, sigma: Tensor, rng: np.random.Generator) -> Tensor:
    """Errors that shrink with sigma. A network that always expects them never lets texture back."""
    shares = torch.from_numpy(rng.uniform(*_SHARES, len(sigma))).float()
    gains = (shares * sigma / errors.std((1, 2, 3))).clamp(max=_MOST_GAIN)
    return errors * gains.view(-1, 1, 1, 1)
