"""PSNR and SSIM against a known image, through scikit-image."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from fastecpr._base._arrays import Array, like, to_real
from fastecpr._physics._registration import align_real


class Quality(NamedTuple):
    """PSNR in dB, and SSIM."""

    psnr: float
    ssim: float


def _planes(
    image: Array, truth: Array, channel_axis: int | None
) -> tuple[torch.Tensor, torch.Tensor]:
    first, second = to_real(image, "image").cpu(), to_real(truth, "truth").cpu()
    if first.shape != second.shape or first.ndim != (2 if channel_axis is None else 3):
        raise ValueError(
            f"image {tuple(first.shape)} and truth {tuple(second.shape)} must be single images "
            "of one shape; for colour, give channel_axis"
        )
    if channel_axis is None:
        return first[None], second[None]
    return first.movedim(channel_axis, 0), second.movedim(channel_axis, 0)


def align(image: Array, truth: Array, *, channel_axis: int | None = None) -> Array:
    """`image` half turned and shifted to match `truth`: OSF measurements hide both."""
    planes, target = _planes(image, truth, channel_axis)
    aligned = align_real(planes, target.to(planes))
    return like(aligned[0] if channel_axis is None else aligned.movedim(0, channel_axis), image)


def quality(
    image: Array, truth: Array, *, data_range: float, channel_axis: int | None = None
) -> Quality:
    """Score `image`, clipped to 0..data_range. For OSF, `align` it first."""
    planes, target = (p.double().numpy() for p in _planes(image, truth, channel_axis))
    planes = planes.clip(0, data_range)
    with np.errstate(divide="ignore"):
        psnr = peak_signal_noise_ratio(target, planes, data_range=data_range)
    ssim = structural_similarity(target, planes, data_range=data_range, channel_axis=0)
    return Quality(float(psnr), float(ssim))
