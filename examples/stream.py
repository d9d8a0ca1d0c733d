"""A live loop: build the solver once, and start each frame from the last image."""

import numpy as np
from skimage import data, transform

import fastecpr

scene = 255 * transform.resize(data.camera(), (64, 80))
operator = fastecpr.OSF((64, 64))
solver = fastecpr.Solver(operator, preset="fast")

previous = None
for frame in range(4):
    # The view drifts by a quarter of a pixel a frame.
    truth = transform.warp(scene, transform.AffineTransform(translation=(frame / 4, 0)))[:, :64]
    y = fastecpr.simulate(truth.astype(np.float32), operator, alpha=3, seed=frame)

    result = solver(y, alpha=3, init=previous)
    previous = result.image

    psnr = fastecpr.quality(fastecpr.align(result.image, truth), truth, data_range=255).psnr
    print(f"frame {frame}: {psnr:.1f} dB in {result.denoiser_calls} denoiser calls")
