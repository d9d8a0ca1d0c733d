"""Where each number lies in the buffers that the kernels share with the host."""

# Columns of `State.scalars`, one row a frame.
V1 = 0  # the variance of z1
V2 = 1  # the variance of z2
NOISE = 2  # the variance of a strong reading
STEP = 3  # the extrinsic z2 is z1 plus this multiple of the channel's correction
INJECTED = 4  # the SD of the noise that stochastic damping adds to z2
MAX_V1 = 5
RETUNED = 6  # v1 follows from this multiple of v2; the damping of v2 does not see it
FLOOR_NOISE = 7  # the variance by which the fit is judged; no kernel reads it
SCALAR_COUNT = 8
# Entries of `State.controls`, which the host copies from the schedule before each iteration.
BETA = 0
MU1 = 1
MU2 = 2
INJECTION = 3
NEXT_SIGMA_GAIN = 4  # the denoiser's next sigma, over sqrt(v2)
KEEP = 5  # the share of the old z2 that deterministic damping keeps
MAX_STEP = 6
WEIGHT = 7  # of this iteration's image in the average
TURN = 8
STRONG_SNR = 9
ADAPTIVE_STEP = 10
CONTROL_COUNT = 11
# Bits of TURN. The denoiser sees the image mirrored, then transposed (square images only).
FLIP_ROWS, FLIP_COLUMNS, TRANSPOSE = 1, 2, 4
TURN_COUNT = 8

# Entries of the `levels` with which a scan's frames are corrected.
FLOOR = 0  # an intensity that bounds the gradient of dark readings
REACH = 1  # an amplitude; a reading further than this above its prediction counts less
STRAY = 2  # an even background
KNEE = 3  # readings dimmer than this count less towards the noise
LEVEL_COUNT = 4
# Columns of the sums over its readings, with I predicted and w = I / (I + KNEE).
MISFIT = 0  # (y - sqrt(I))^2
SCATTER = 1  # w (y^2 - I)^2
SCATTER_WEIGHT = 2  # w I
STRAY_GRADIENT = 3  # the correction over z
STRAY_CURVATURE = 4  # its slope in the background
SUM_COUNT = 5
# After those, for a whole frame: the gradients of its row, its column and its light's amplitude,
# each followed by its curvature.
ROW_GRADIENT, FLUX_GRADIENT, FRAME_COLUMNS = 5, 9, 11

# Columns of a slot: where its frames begin and end, 1 if they update the image and the probes, and
# 1 if its probes are moved by part of a pixel.
SLOT_FIRST, SLOT_STOP, SLOT_USED, SLOT_MOVED, SLOT_COLUMNS = range(5)

# Measurements in one partial sum.
BLOCK = 1024
# 1 - v^/v1 is held in this range, so that the extrinsic variance stays positive and finite.
MIN_INFORMATION, MAX_INFORMATION = 2e-3, 0.999
# Images are scaled to an RMS near 1. Below this variance float32 holds only rounding error.
MIN_VARIANCE = 1e-12
# In y, -1 stands for no reading, and -(BOUND + b) for one that is only known to exceed b. Where
# |z| is below that bound it acts as a reading of b, and elsewhere as none.
BOUND = 2.0
# Added to |z|^2 before a division by |z|.
TINY = 1e-24
