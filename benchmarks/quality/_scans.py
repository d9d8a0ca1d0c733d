"""Generated scans with a known truth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage import data, transform
from skimage.registration import phase_cross_correlation

import fastecpr
from benchmarks.quality._specimens import smooth_noise, specimen

KINDS = ("chip", "tissue", "photograph")


def spiral(count: int, radius: float) -> np.ndarray:
    """Fermat's, which has no period."""
    steps = np.arange(count) + 0.5
    angle = steps * np.pi * (3 - 5**0.5)
    return radius * np.sqrt(steps / count)[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)


def zone_plate(side: int, width: float = 0.45, aberration: float = 0, seed: int = 0) -> np.ndarray:
    """The probe of an annular pupil, so far from its focus that it fills `width` of the window."""
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)) / 0.27
    rng = np.random.default_rng(seed)
    errors = smooth_noise(rng, side, side / 14) + 0.3j * smooth_noise(rng, side, side / 20)
    pupil = ndimage.gaussian_filter(1.0 * ((radius < 1) & (radius > 0.3)), 0.7, mode="wrap")
    phase = np.pi * width * side * 0.27 / 2 * radius**2
    return np.fft.fftshift(np.fft.ifft2(pupil * np.exp(1j * (aberration * errors - phase))))


def sample(kind: str, side: int, seed: int = 0) -> np.ndarray:
    """A complex transmission with about a radian of phase."""
    if kind in ("tissue", "circuit", "grains"):
        return specimen(kind, side, seed)
    if kind == "chip":
        height = (1 - specimen("bars", side // 2, seed).real).clip(0)
        height = transform.resize(height, (side, side)) + 0.4 * (
            smooth_noise(np.random.default_rng(seed), side, 14) > 0.5
        )
        return np.exp(-(0.8j + 0.1) * ndimage.gaussian_filter(height, 0.6))
    return np.exp(-(1.2j + 0.2) * transform.resize(data.camera(), (side, side), anti_aliasing=True))


@dataclass(frozen=True)
class Scan:
    """`y` is the root of the counts, and `guess` the probe without its flaws, and out of focus."""

    y: np.ndarray
    positions: np.ndarray
    guess: np.ndarray
    truth: np.ndarray

    def detail(self, field: np.ndarray) -> np.ndarray:
        """The phase in the middle of the scanned area, without its changes over 15 pixels."""
        phase = np.angle(field * ndimage.gaussian_filter(field, 15).conj())
        half = int(np.ptp(self.positions, axis=0).min() * 0.36) + 4
        row, column = (side // 2 for side in field.shape)
        return phase[row - half : row + half, column - half : column + half]

    def snr(self, image: np.ndarray) -> float:
        """Of that, in dB."""
        found, wanted = self.detail(image), self.detail(self.truth)
        shift = phase_cross_correlation(wanted, found, upsample_factor=50, normalization=None)[0]
        found = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(found), shift)).real
        inner = np.s_[4:-4, 4:-4]
        return float(20 * np.log10(wanted[inner].std() / (found - wanted)[inner].std()))


def scan(
    kind: str,
    photons: float,
    frames: int = 150,
    side: int = 64,
    step: float = 8,
    incoherent: float = 0.15,
    seed: int = 0,
) -> Scan:
    """`photons` are a frame's. Two further probe modes have `incoherent` of the power."""
    positions = spiral(frames, step * (frames / np.pi) ** 0.5)
    first = zone_plate(side, 0.48, aberration=0.6, seed=seed)
    slopes = [slope / np.linalg.norm(slope) for slope in np.gradient(first)]
    shares = (1 - incoherent) / np.sum(abs(first) ** 2), 0.7 * incoherent, 0.3 * incoherent
    modes = np.sqrt(shares)[:, None, None] * [first, *slopes]
    operator = fastecpr.Ptychography(positions, modes)
    height, width = operator.shape
    truth = sample(kind, max(height, width), seed)[:height, :width]
    intensity = fastecpr.simulate(truth, operator) ** 2
    counts = np.random.default_rng(seed).poisson(intensity * photons * frames / intensity.sum())
    return Scan(np.sqrt(counts, dtype=np.float32), positions, zone_plate(side, 0.38), truth)
