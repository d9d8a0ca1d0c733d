"""Write bead.tif: a fluorescent bead at 15 depths, through an objective with coma."""

import numpy as np
import tifffile
from scipy import fft, ndimage

wavelength, pixel, aperture, depths = 520e-9, 130e-9, 0.85, 400e-9 * np.arange(-7, 8)
down, across = np.meshgrid(*[fft.fftfreq(96, pixel) * wavelength / aperture] * 2, indexing="ij")
squares = down**2 + across**2
# Noll's eighth polynomial, with 0.4 radians RMS.
pupil = (squares < 1) * np.exp(0.4j * 8**0.5 * (3 * squares - 2) * across)
along = np.sqrt((1 - aperture**2 * squares).clip(0)) / wavelength
light = abs(fft.fft2(pupil * np.exp(2j * np.pi * np.multiply.outer(depths, along)))) ** 2

# The bead's own size blurs each frame, and the camera adds an offset.
light = ndimage.gaussian_filter(fft.fftshift(light, (1, 2)), (0, 0.5, 0.5))
counts = np.random.default_rng(0).poisson(1e5 * light / light[0].sum()) + 100
tifffile.imwrite("bead.tif", counts.astype(np.uint16))
