"""Write rocking/frame_N.tif: a strained crystal's Bragg peak, as a stack of 64 photon counts."""

from pathlib import Path

import numpy as np
import tifffile

places = np.indices((32, 32, 32)) - 15.5
# A cube with its corners cut off, in the sheared voxels that the frames sample.
depth = np.minimum(8 - abs(places).max(0), (15 - abs(places).sum(0)) / 3**0.5)
crystal = (depth + 0.5).clip(0, 1) * np.exp(0.02j * places[0] * (places[1] + 0.1 * places[2] ** 2))

power = abs(np.fft.fftshift(np.fft.fftn(crystal, (64, 64, 64), (0, 1, 2)))) ** 2
counts = np.random.default_rng(0).poisson(1e7 * power / power.sum())

Path("rocking").mkdir(exist_ok=True)
for number, frame in enumerate(np.roll(counts, (2, -3, 4), (0, 1, 2))):
    tifffile.imwrite(f"rocking/frame_{number}.tif", frame.astype(np.uint32))
