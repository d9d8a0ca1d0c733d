"""Write 24 generated micrographs of an etched alloy to `alloy/`, and one more to `new.tif`."""

from pathlib import Path

import numpy as np
import tifffile
from scipy import spatial


def alloy(side: int, seed: int) -> np.ndarray:
    """Grains with dark walls, as a 12-bit camera saves them."""
    rng = np.random.default_rng(seed)
    centres = side * rng.random((side**2 // 120, 2))
    distances, nearest = spatial.KDTree(centres).query(np.indices((side, side)).T, 2)
    walls = np.exp(-(np.diff(distances)[..., 0] ** 2))
    shades = rng.uniform(1400, 3700, len(centres))[nearest[..., 0]]
    return (shades * (1 - 0.7 * walls)).astype(np.uint16)


Path("alloy").mkdir(exist_ok=True)
for number in range(24):
    tifffile.imwrite(f"alloy/{number:02}.tif", alloy(256, number))
tifffile.imwrite("new.tif", alloy(128, 99))
