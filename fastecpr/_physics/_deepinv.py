"""The phase-retrieval physics of deepinv, known by its attributes so that it is never imported."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from fastecpr.kernels.layout import TINY


def is_physics(candidate: object) -> bool:
    """Return whether it measures |B x|^2, as `deepinv.physics.PhaseRetrieval` does."""
    return hasattr(candidate, "B_adjoint") and hasattr(getattr(candidate, "B", None), "A")


def _photon(physics: Any) -> Tensor | None:
    noise = getattr(physics, "noise_model", None)
    return noise.gain.detach() if type(noise).__name__ == "PoissonNoise" else None  # type: ignore[union-attr]


def amplitudes_of(intensities: Tensor, physics: Any) -> Tensor:
    """Return |B x| from what the physics gives, which may be counts of photons."""
    if (photon := _photon(physics)) is not None and not physics.noise_model.normalize:
        intensities = intensities * photon.to(intensities).view(-1, *[1] * (intensities.ndim - 1))
    return torch.where(intensities < TINY, 0, intensities.clamp(min=TINY).sqrt())


def alpha_of(physics: Any) -> Tensor | None:
    """Return the amplitude of one photon, if the physics has Poisson noise."""
    return None if (photon := _photon(physics)) is None else photon.sqrt()
