"""Your own denoiser: any function (image, sigma) -> image of torch tensors."""

import numpy as np
import torch
from skimage import data, restoration, transform

import fastecpr


def total_variation(images: torch.Tensor, sigmas: torch.Tensor) -> np.ndarray:
    """Images are (frames, channels, H, W), at an RMS near 0.5; each has its own noise SD."""
    return np.stack(
        [
            restoration.denoise_tv_chambolle(image, weight=0.6 * sigma, channel_axis=0)
            for image, sigma in zip(images.cpu().numpy(), sigmas.tolist(), strict=True)
        ]
    )


truth = 255 * transform.resize(data.camera(), (96, 96))
operator = fastecpr.CDP.random(truth.shape)
y = fastecpr.simulate(truth, operator, alpha=25)

for name, denoiser in (("total variation", total_variation), ("shipped network", None)):
    result = fastecpr.reconstruct(y, operator, denoiser=denoiser, alpha=25)
    print(f"{name}: {fastecpr.quality(result.image, truth, data_range=255).psnr:.1f} dB")
