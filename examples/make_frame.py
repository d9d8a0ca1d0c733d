"""Write `frame.tif`: five slits, as a detector with a few flaws would record their pattern."""

import numpy as np
import tifffile

import fastecpr

rng = np.random.default_rng(0)
slits = np.zeros((48, 48), complex)
for top, left, height, width in ((2, 4, 18, 5), (4, 16, 5, 22), (18, 24, 20, 6), (28, 3, 5, 14)):
    slits[top : top + height, left : left + width] = rng.uniform(0.6, 1)
slits[40:46, 36:47] = 0.8
rows, columns = np.indices(slits.shape)
slits *= np.exp(1.5j * np.hypot(rows - 24, columns - 24) ** 2 / 24**2)

operator = fastecpr.OSF(slits.shape, (400, 400), domain="complex")
intensity = np.roll(fastecpr.simulate(slits, operator) ** 2, (211, 193), (0, 1))
counts = rng.poisson(2e7 * intensity / intensity.sum() + 0.5)
counts[[40, 300], [350, 90]] = 30_000
tifffile.imwrite("frame.tif", counts.astype(np.uint16))
