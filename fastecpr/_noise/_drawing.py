"""Draw noisy readings."""

from __future__ import annotations

import numpy as np
import torch

from fastecpr._base._arrays import Array
from fastecpr._noise._estimation import Noise
from fastecpr.channels import Channel


def add_noise(amplitude: Array, noise: Noise, rng: np.random.Generator) -> Array:
    """Readings of NumPy amplitudes."""
    alpha = 2 * noise.variance**0.5
    if noise.model == "poisson":
        return alpha * np.sqrt(rng.poisson((amplitude / alpha) ** 2))
    normal = rng.standard_normal(amplitude.shape)
    if noise.model == "shot":
        return np.sqrt(np.abs(amplitude * (amplitude + alpha * normal)))
    return np.abs(amplitude + alpha / 2 * normal)


def sample(channel: Channel, z: torch.Tensor, seed: int) -> torch.Tensor:
    """The channel's readings of z, on the CPU."""
    kind = torch.complex128 if channel.phaseless or z.is_complex() else torch.float64
    return channel.sample(z.to(kind), torch.Generator().manual_seed(seed))
