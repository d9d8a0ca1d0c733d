"""Generated specimens, and holograms of them with the errors that a real microscope adds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, spatial
from skimage import data, transform

KINDS = ("beads", "cells", "bars", "slots", "tissue")


def smooth_noise(rng: np.random.Generator, side: int, width: float) -> np.ndarray:
    """Of unit SD."""
    field = ndimage.gaussian_filter(rng.standard_normal((side, side)), width, mode="wrap")
    return field / field.std()


def _bars(rng: np.random.Generator, side: int) -> np.ndarray:
    """Groups of three, of several widths: 1 on the bars."""
    image = np.zeros((side, side))
    for _ in range(side**2 // 1100):
        width = int(rng.choice([1, 2, 2, 3, 3, 4, 6]))
        group = np.tile(np.arange(5 * width) // width % 2 == 0, (5 * width, 1))
        top, left = rng.integers(3, side - 5 * width - 3, 2)
        if not image[top - 3 : top + 5 * width + 3, left - 3 : left + 5 * width + 3].any():
            box = np.s_[top : top + 5 * width, left : left + 5 * width]
            image[box] = group.T if rng.random() < 0.5 else group
    return ndimage.gaussian_filter(image, 0.5)


def _spheres(rng: np.random.Generator, side: int, count: int, radius: float) -> np.ndarray:
    """Their thickness, which is 1 through the middle of each."""
    rows, columns = np.indices((side, side))
    image = np.zeros((side, side))
    for row, column in rng.uniform(0, side, (count, 2)):
        inside = 1 - ((rows - row) ** 2 + (columns - column) ** 2) / rng.normal(radius, 0.2) ** 2
        image = np.maximum(image, np.sqrt(inside.clip(0)))
    return ndimage.gaussian_filter(image, 0.7)


def _fibres(rng: np.random.Generator, side: int) -> np.ndarray:
    """The thickness of a few ribbed cylinders, which run off the edge."""
    places = np.indices((side, side)) - side / 2
    image = np.zeros((side, side))
    for _ in range(3):
        turn = np.exp(1j * rng.uniform(0, np.pi)) * (places[0] + 1j * places[1])
        across = (turn.imag - rng.uniform(-0.15, 0.15) * side) / rng.uniform(4, 4 + side / 30)
        ribs = 1 + 0.15 * np.sin(turn.real * rng.uniform(0.8, 1.4))
        image += np.sqrt((1 - across**2).clip(0)) * ribs
    return ndimage.gaussian_filter(image, 0.6)


def pattern(kind: str, side: int, seed: int) -> np.ndarray:
    """In 0..1: a "circuit" of wires that end in vias, or the "grains" of an etched alloy."""
    rng = np.random.default_rng(seed)
    if kind == "grains":
        centres = rng.random((side**2 // 120, 2)) * side
        apart, nearest = spatial.KDTree(centres).query(np.indices((side, side)).reshape(2, -1).T, 2)
        walls = np.exp(-(np.diff(apart)[:, 0] ** 2))
        return (rng.uniform(0.35, 0.9, len(centres))[nearest[:, 0]] * (1 - 0.7 * walls)).reshape(
            side, side
        )
    image = np.full((side + 50, side + 50), 0.2)
    for _ in range(image.size // 300):
        (row, column), length = 6 * rng.integers(side // 6 + 1, size=2) + 2, 6 * rng.integers(1, 8)
        view = image if rng.random() < 0.5 else image.T
        view[row : row + 2, column : column + length] = 0.65
        view[row - 1 : row + 3, column + length - 1 : column + length + 3] = 0.95
    return ndimage.gaussian_filter(image, 0.6)[:side, :side]


def specimen(kind: str, side: int, seed: int) -> np.ndarray:
    """A complex transmission, which is 1 where there is nothing."""
    rng = np.random.default_rng(seed)
    if kind in ("circuit", "grains"):
        return np.exp(-(1j + 0.15) * pattern(kind, side, seed))
    if kind == "beads":
        thickness = _spheres(rng, side, side**2 // 1200, rng.uniform(2.5, 4.5))
        return np.exp((1j * rng.uniform(1.5, 2.6) - 0.15) * thickness)
    if kind == "fibres":
        return np.exp((1j * rng.uniform(0.8, 2) - 0.5) * _fibres(rng, side))
    if kind == "cells":
        bodies = _spheres(rng, side, side**2 // 3000, rng.uniform(8, 13))
        return np.exp((1.2j - 0.08) * bodies * (1 + 0.2 * smooth_noise(rng, side, 1.5)))
    if kind == "bars":
        return 1 - 0.97 * _bars(rng, side) + 0j
    if kind == "slots":
        return 0.25 + 0.75 * _bars(rng, side) + 0j
    stain = np.rot90(data.immunohistochemistry().mean(-1) / 255, seed)
    thickness = 1 - transform.resize(stain, (side, side), anti_aliasing=True)
    return np.exp((1.5j - 0.4) * thickness)


def propagated(field: np.ndarray, fresnel_number: float) -> np.ndarray:
    """Paraxially, with the field repeated all around."""
    down, across = (np.fft.fftfreq(side) for side in field.shape)
    squares = down[:, None] ** 2 + across**2
    return np.fft.ifft2(np.fft.fft2(field) * np.exp(-1j * np.pi * squares / fresnel_number))


@dataclass(frozen=True)
class Holograms:
    """Amplitudes (planes, side, side), and the part of the specimen that lies over the detector."""

    y: np.ndarray
    fresnel_numbers: tuple[float, ...]
    truth: np.ndarray


def holograms(
    kind: str, fresnel_numbers: tuple[float, ...], side: int = 128, flaws: float = 1, seed: int = 0
) -> Holograms:
    """The specimen goes on past the detector. `flaws` scales the blur and the mottle of the light.

    Without them there are 10,000 photons a pixel, and else 2,000.
    """
    rng = np.random.default_rng((seed, 1))
    wide = side + 128
    truth = specimen(kind, wide, seed)
    mottle = sum(
        share * (smooth_noise(rng, wide, width) + 1j * smooth_noise(rng, wide, width))
        for share, width in ((0.012, 0.8), (0.012, 2.5))
    )
    photons = 2e3 if flaws else 1e4
    inner = np.s_[64:-64, 64:-64]
    planes = []
    for number in fresnel_numbers:
        intensity = abs(propagated(truth * (1 + flaws * mottle), number)) ** 2
        intensity *= 1 + 0.02 * flaws * smooth_noise(rng, wide, 1.5)
        intensity = ndimage.gaussian_filter(intensity, 0.5 * flaws)
        planes.append(np.sqrt(rng.poisson(photons * intensity[inner]) / photons))
    return Holograms(np.array(planes, np.float32), fresnel_numbers, truth[inner])


class Scale(NamedTuple):
    """A pixel's Fresnel number, the detector's side, and the size of the finest detail."""

    number: float
    side: int
    zoom: int = 1


SCALES = (
    Scale(0.5, 160),
    Scale(0.05, 160),
    Scale(8e-3, 160),
    Scale(2e-3, 256),
    Scale(8e-4, 384, 2),
    Scale(2e-4, 512, 2),
    Scale(1e-5, 1024, 16),
)


def at_scale(kind: str, scale: Scale, photons: float, seed: int = 0) -> Holograms:
    """One hologram with a real instrument's flaws. `photons` fall on the finest detail's area."""
    rng = np.random.default_rng((seed, 2))
    number, side = scale.number * scale.zoom**2, scale.side // scale.zoom
    wide = side + 2 * min(max(round(0.25 / number), 16), side)
    truth = specimen(kind, wide, seed)
    mottle = sum(
        0.01 * (smooth_noise(rng, wide, width) + 1j * smooth_noise(rng, wide, width))
        for width in (0.8, 2.5)
    )
    # The lens passes only the light that moves by less than half of the world.
    slopes = abs(np.fft.fftfreq(wide)) < number * wide / 2
    lit = np.fft.ifft2(np.fft.fft2(truth * (1 + mottle)) * np.outer(slopes, slopes))
    z = propagated(lit, number)
    inner = (slice(start := (wide - side) // 2 * scale.zoom, start + scale.side),) * 2
    truth, z = (_enlarged(each, scale.zoom)[inner] for each in (truth, z))
    intensity = ndimage.gaussian_filter(abs(z) ** 2, 0.5)
    intensity *= 1 + 0.015 * smooth_noise(rng, scale.side, 1.5 * scale.zoom)
    photons /= scale.zoom**2
    y = np.sqrt(rng.poisson(photons * intensity) / photons)
    return Holograms(y[None].astype(np.float32), (scale.number,), truth)


def _enlarged(field: np.ndarray, zoom: int) -> np.ndarray:
    for axis in range(2 if zoom > 1 else 0):
        field = signal.resample(field.astype(np.complex64), zoom * field.shape[axis], axis=axis)
    return field


def detail_snr(image: np.ndarray, truth: np.ndarray, blur: float = 12) -> float:
    """In dB, without the phase's changes over more than `blur` pixels, which hardly show."""
    ratio = ndimage.gaussian_filter(truth * image.conj(), blur)
    image = image * np.exp(1j * np.angle(ratio)) * abs(truth).mean() / abs(image).mean()
    detail = truth - ndimage.gaussian_filter(truth, blur)
    return float(10 * np.log10(np.sum(abs(detail) ** 2) / np.sum(abs(image - truth) ** 2)))


def snr_at_scale(image: np.ndarray, truth: np.ndarray, scale: Scale) -> float:
    """Without the changes over more than the first fringe."""
    step = max(scale.zoom // 2, 1)
    width = max(12 * scale.zoom, scale.number**-0.5) / step
    return detail_snr(image[::step, ::step], truth[::step, ::step], width)


def focal_series(
    fresnel_numbers: tuple[float, ...],
    height: float,
    photons: float,
    side: int = 96,
    absorption: float = 0,
    seed: int = 0,
) -> Holograms:
    """Three grainy domes of up to `height` radians. The truth is the unwrapped phase."""
    rng, wide = np.random.default_rng(seed), side + 64
    rows, columns = (np.indices((wide, wide)) - 32) / side
    depth = sum(
        share * (1 - ((rows - down) ** 2 + (columns - across) ** 2) / size**2).clip(0) ** 1.5
        for down, across, size, share in rng.uniform(
            (0.3, 0.3, 0.15, 0.5), (0.7, 0.7, 0.25, 1), (3, 4)
        )
    )
    phase = height * depth + 0.2 * smooth_noise(rng, wide, 1.5) * depth.clip(0, 1)
    field, inner = np.exp(1j * phase - absorption * depth), np.s_[..., 32:-32, 32:-32]
    light = abs(np.array([propagated(field, number) for number in fresnel_numbers])) ** 2
    y = np.sqrt(rng.poisson(photons * light[inner]), dtype=np.float32)
    return Holograms(y, fresnel_numbers, phase[inner])
