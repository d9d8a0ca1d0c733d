"""Ways to make a denoiser `(image, sigma) -> image` for `Solver(denoiser=...)`."""

from fastecpr.denoisers._adapters import from_ddpm, from_skimage
from fastecpr.denoisers._bank import Bank
from fastecpr.denoisers._contract import LinearSolver
from fastecpr.denoisers._models import network

__all__ = ["Bank", "LinearSolver", "from_ddpm", "from_skimage", "network"]
