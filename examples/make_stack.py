"""Write frames.tif: a sample under each of 9 x 9 LEDs, 30 microns out of focus."""

import numpy as np
import tifffile
from scipy import fft
from skimage import color, data

import fastecpr

wavelength, pixel, aperture, defocus = 630e-9, 1.845e-6, 0.1, 30e-6
density = 1 - color.rgb2gray(data.immunohistochemistry())[:384, :384]
sample = np.exp((1.5j - 0.5) * density)

# The sample has three pixels a side for each of the camera's.
places = np.arange(384) * pixel / 3
sines = np.hypot(*np.meshgrid(*[fft.fftfreq(384, pixel / 3) * wavelength] * 2))
pupil = (sines < aperture) * np.exp(-1j * np.pi * defocus * sines**2 / wavelength)
frames = []
for led in fastecpr.led_grid((9, 9), pitch=4e-3, height=0.09):
    light = np.outer(*np.exp(2j * np.pi * np.outer(led, places) / wavelength))
    # The camera sees only the middle.
    frames.append(abs(fft.ifft2(fft.fft2(sample * light) * pupil))[48:-48:3, 48:-48:3] ** 2)

counts = np.random.default_rng(0).poisson(2e4 * np.array(frames))
tifffile.imwrite("frames.tif", counts.astype(np.uint16))
