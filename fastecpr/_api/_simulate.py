"""Draw noisy amplitudes of a known image."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch

from fastecpr._base._arrays import Array, like
from fastecpr._noise._estimation import Noise, add_noise, sample
from fastecpr._physics._domain import to_image
from fastecpr._physics._operator import Operator
from fastecpr.channels import Channel


def simulate(
    image: Array,
    operator: Operator,
    *,
    alpha: float | None = None,
    noise_std: float | None = None,
    poisson: bool = False,
    channel: Channel | None = None,
    channel_axis: int | None = None,
    seed: int = 0,
) -> Array:
    """Amplitudes y of z = A image, noise-free unless a level is given.

    Args:
        alpha: the paper's shot noise, y^2 = | |z|^2 + alpha |z| n | for standard normal n.
        noise_std: Gaussian noise on the amplitudes instead, y = | |z| + noise_std n |.
        poisson: with `alpha`, true counts: (y / alpha)^2 ~ Poisson((|z| / alpha)^2).
        channel: instead of these, one of `fastecpr.channels`, which says what y is.
        channel_axis: where colour is, in the image and in y.
    """
    if alpha is not None and noise_std is not None:
        raise ValueError("give alpha or noise_std, not both")
    if channel is not None and (alpha is not None or noise_std is not None):
        raise ValueError("a channel sets the noise; leave out alpha and noise_std")
    if not 0 <= (alpha or noise_std or 0) < np.inf:
        raise ValueError("alpha and noise_std must be finite and not negative")
    if poisson and not alpha:
        raise ValueError("poisson=True needs alpha, the amplitude of one photon")
    pixels = to_image(image, "image", operator.domain)
    if not pixels.isfinite().all() or (not pixels.is_complex() and (pixels < 0).any()):
        raise ValueError("image has negative or non-finite pixels; clip or replace them")
    if channel_axis is not None:
        pixels = pixels.movedim(channel_axis, -3)

    exact = pixels.cpu().to(torch.promote_types(pixels.dtype, torch.float64))
    noise = Noise("gaussian", (noise_std or 0) ** 2)
    if alpha:
        noise = Noise("poisson" if poisson else "shot", alpha**2 / 4)
    if channel is None:
        y = torch.from_numpy(
            add_noise(operator.amplitudes(exact).numpy(), noise, np.random.default_rng(seed))
        )
    else:
        y = sample(channel, operator.forward(exact), seed)
    result = y.to(pixels.dtype.to_complex() if y.is_complex() else pixels.dtype.to_real())
    if channel_axis is not None:
        result = result.movedim(-1 - len(operator.measurement_shape), channel_axis)
    return like(result.contiguous(), image)


def typical_frames(
    operator: Operator, channel: Channel | None, channel_axis: int | None
) -> list[tuple[Array, dict[str, Any]]]:
    """Return readings of a smooth scene with each kind of noise, and what a solve is told."""
    places = np.indices(operator.shape).sum(0) / sum(operator.shape)
    scene = 2 + np.sin(9 * places**2)
    scene = scene * np.exp(0.2j * scene) if operator.domain == "complex" else scene
    if (inside := getattr(operator, "support_mask", None)) is not None:
        scene = scene * inside.numpy(force=True)
    if channel_axis is not None:
        scene = np.stack([scene] * 3, channel_axis)
    scene = scene.astype(np.complex64 if operator.domain == "complex" else np.float32)
    measure = functools.partial(simulate, scene, operator, channel_axis=channel_axis)
    y = measure(channel=channel)
    if channel is not None:
        return [(y, {})]
    alpha = float(np.sqrt(np.mean(y**2))) / 4
    shot = measure(alpha=alpha)
    unsaid = shot, measure(noise_std=alpha / 2), measure(alpha=alpha, poisson=True)
    return [(shot, {"alpha": alpha}), *((each, {}) for each in unsaid)]
