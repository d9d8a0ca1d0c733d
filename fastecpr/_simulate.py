"""Draw noisy amplitudes of a known image."""

from __future__ import annotations

import numpy as np
import torch

from fastecpr._arrays import Array, like, to_real
from fastecpr._operators import Operator


def simulate(
    image: Array,
    operator: Operator,
    *,
    alpha: float | None = None,
    noise_std: float | None = None,
    poisson: bool = False,
    channel_axis: int | None = None,
    seed: int = 0,
) -> Array:
    """Amplitudes y of z = A image, noise-free unless a level is given.

    Args:
        alpha: the paper's shot noise, y^2 = | |z|^2 + alpha |z| n | for standard normal n.
        noise_std: Gaussian noise on the amplitudes instead, y = | |z| + noise_std n |.
        poisson: with `alpha`, true counts: (y / alpha)^2 ~ Poisson((|z| / alpha)^2).
        channel_axis: where colour is, in the image and in y.
    """
    if alpha is not None and noise_std is not None:
        raise ValueError("give alpha or noise_std, not both")
    if not 0 <= (alpha or noise_std or 0) < np.inf:
        raise ValueError("alpha and noise_std must be finite and not negative")
    if poisson and not alpha:
        raise ValueError("poisson=True needs alpha, the amplitude of one photon")
    pixels = to_real(image, "image")
    if not bool((pixels.isfinite() & (pixels >= 0)).all()):
        raise ValueError("image has negative or non-finite pixels; clip or replace them")
    if channel_axis is not None:
        pixels = pixels.movedim(channel_axis, -3)

    amplitude = operator.forward(pixels.cpu().double()).abs().numpy()
    rng = np.random.default_rng(seed)
    if alpha and poisson:
        y = alpha * np.sqrt(rng.poisson((amplitude / alpha) ** 2))
    elif alpha:
        y = np.sqrt(np.abs(amplitude * (amplitude + alpha * rng.standard_normal(amplitude.shape))))
    else:
        y = np.abs(amplitude + (noise_std or 0) * rng.standard_normal(amplitude.shape))

    result = torch.from_numpy(y).to(pixels.dtype)
    if channel_axis is not None:
        result = result.movedim(-1 - len(operator.measurement_shape), channel_axis)
    return like(result.contiguous(), image)
