"""A pretrained diffusion model as the prior. It needs diffusers, and downloads about 140 MB."""

import numpy as np
from diffusers import DDPMScheduler, UNet2DModel
from skimage import data, transform

import fastecpr

NAME = "google/ddpm-cifar10-32"
model = UNet2DModel.from_pretrained(NAME, use_safetensors=True).eval().requires_grad_(False)
diffusion = fastecpr.denoisers.from_ddpm(model, DDPMScheduler.from_pretrained(NAME))

# The model knows only 32x32 colour photographs.
photographs = data.astronaut(), data.chelsea(), data.coffee()
truths = np.stack([255 * transform.resize(each, (32, 32)) for each in photographs])
operator = fastecpr.CDP.random((32, 32))
y = fastecpr.simulate(truths, operator, alpha=30, channel_axis=-1)

psnr = {}
for name, denoiser in {"shipped": None, "diffusion": diffusion}.items():
    # A diffusion model knows brightness, so it is told the value of white.
    options = {"alpha": 30, "channel_axis": -1, "data_range": 255}
    images = fastecpr.reconstruct(y, operator, denoiser=denoiser, **options).image
    pairs = zip(images, truths, strict=True)
    scores = [fastecpr.quality(*pair, data_range=255, channel_axis=-1).psnr for pair in pairs]
    psnr[name] = np.mean(scores)
    print(f"{name}: {psnr[name]:.1f} dB")
