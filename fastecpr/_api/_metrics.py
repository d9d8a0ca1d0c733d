"""PSNR and SSIM against a known image, through scikit-image."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from fastecpr._base._arrays import Array, like, to_tensor
from fastecpr._physics._domain import Domain, to_image, with_phase_of
from fastecpr._physics._registration import align_finely, align_real


class Quality(NamedTuple):
    """PSNR in dB, and SSIM."""

    psnr: float
    ssim: float


def _planes(
    image: Array, truth: Array, channel_axis: int | None, volumes: bool = False
) -> tuple[torch.Tensor, torch.Tensor]:
    is_complex = to_tensor(image, "image").is_complex() or to_tensor(truth, "truth").is_complex()
    domain: Domain = "complex" if is_complex else "nonnegative"
    first, second = to_image(image, "image", domain).cpu(), to_image(truth, "truth", domain).cpu()
    if first.shape != second.shape or first.ndim not in (
        (2, 2 + volumes) if channel_axis is None else (3,)
    ):
        raise ValueError(
            f"image {tuple(first.shape)} and truth {tuple(second.shape)} must be single images "
            "of one shape; for colour, give channel_axis"
        )
    if channel_axis is None:
        return first[None], second[None]
    return first.movedim(channel_axis, 0), second.movedim(channel_axis, 0)


def align(image: Array, truth: Array, *, channel_axis: int | None = None) -> Array:
    """`image` half turned and shifted to match `truth`: OSF measurements hide both.

    A complex image is conjugated as it turns, and also given the global phase of `truth`. Without a
    `channel_axis`, three axes are a volume.
    """
    planes, target = _planes(image, truth, channel_axis, volumes=np.shape(image)[-1:] != (3,))
    aligner = (
        functools.partial(align_finely, whole_pixels=True) if planes.is_complex() else align_real
    )
    aligned = aligner(planes, target.to(planes))
    return like(aligned[0] if channel_axis is None else aligned.movedim(0, channel_axis), image)


def quality(
    image: Array, truth: Array, *, data_range: float, channel_axis: int | None = None
) -> Quality:
    """Score `image`, clipped to 0..data_range. For OSF, `align` it first.

    A complex image is given the global phase of `truth`, and is not clipped. Its PSNR is of the
    complex error, and its SSIM the mean over the real and the imaginary part.
    """
    given, wanted = _planes(image, truth, channel_axis)
    if given.is_complex():
        given = with_phase_of(given.to(torch.complex128), wanted)
        planes, target = (torch.cat([x.real, x.imag]).double().numpy() for x in (given, wanted))
        with np.errstate(divide="ignore"):
            psnr = 10 * np.log10(data_range**2 / (2 * np.mean((planes - target) ** 2)))
        ssim = structural_similarity(target, planes, data_range=2 * data_range, channel_axis=0)
        return Quality(float(psnr), float(ssim))
    planes, target = (p.double().numpy() for p in (given, wanted))
    planes = planes.clip(0, data_range)
    with np.errstate(divide="ignore"):
        psnr = peak_signal_noise_ratio(target, planes, data_range=data_range)
    ssim = structural_similarity(target, planes, data_range=data_range, channel_axis=0)
    return Quality(float(psnr), float(ssim))
