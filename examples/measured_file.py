# %% [markdown]
# # From a measured file to an image
#
# Run as `python measured_file.py FILE AMPLITUDES MASK`, or cell by cell in an editor. Without
# arguments it makes a file of its own: a ring behind a beamstop. It draws `measured_file.png`.

# %%
import sys

import h5py
import numpy as np
from matplotlib.figure import Figure

import fastecpr

if len(sys.argv) == 4:
    path, amplitudes, mask = sys.argv[1:]
else:
    path, amplitudes, mask = "made_up_ring.h5", "amplitudes", "valid"
    radius = np.hypot(*(np.mgrid[:32, :32] - 15.5))
    ring = 200.0 * ((radius > 4) & (radius < 9))
    with h5py.File(path, "w") as file:
        file[amplitudes] = np.fft.fftshift(
            fastecpr.simulate(ring, fastecpr.OSF((32, 32)), alpha=10)
        )
        file[mask] = np.hypot(*(np.mgrid[:64, :64] - 32)) > 2

y, valid = fastecpr.read(path, amplitudes), fastecpr.read(path, mask) != 0

# %% [markdown]
# The object's outline, the beam's centre and the noise level are all found from the data. The
# callback notes how far each iteration moves the image.

# %%
operator = fastecpr.OSF((y.shape[0] // 2, y.shape[1] // 2), y.shape, support="auto")
solver = fastecpr.Solver(operator, preset="fast")
history = []
result = solver(y, valid=valid, callback=lambda progress: history.append(progress.image))
change = np.linalg.norm(np.diff(history, axis=0), axis=(1, 2)) / np.linalg.norm(result.image)
print(result)

# %% [markdown]
# The phase-retrieval transfer function (PRTF) is how well independent runs agree on the phase of
# each frequency. `result.resolution` is where it falls to 1/e.

# %%
figure = Figure(figsize=(14, 3.4), layout="constrained")
pattern, convergence, image, transfer = figure.subplots(1, 4)
to_middle = np.array(y.shape) // 2 - result.center
pattern.imshow(np.roll(np.where(valid, np.log1p(y), np.nan), to_middle, (0, 1)))
pattern.set_title("measured (log scale)")
convergence.semilogy(change)
convergence.set(title="convergence", xlabel="iteration", ylabel="relative change")
image.imshow(result.image, cmap="gray")
image.set_title("result")
transfer.plot(np.linspace(0, 0.5, len(result.prtf)), result.prtf)
transfer.axhline(1 / np.e, color="gray", linestyle=":")
transfer.set(title="PRTF", xlabel="cycles a pixel", xlim=(0, 0.5), ylim=(0, 1.05))
figure.savefig("measured_file.png")
