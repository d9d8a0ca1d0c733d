"""Generated images of what photographs lack: cells, skies, and objects on a black ground."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import PIL.Image
import PIL.ImageDraw
from numpy.typing import NDArray
from scipy import ndimage

Image = NDArray[np.float64]

# The side of the scenes that training cuts its patches from.
SCENE_SIZE = 160


def log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


def gaussian_field(rng: np.random.Generator, size: int, slope: float) -> Image:
    """A unit-variance Gaussian field whose amplitude spectrum falls as 1 / f^slope."""
    frequency = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size))
    spectrum = np.fft.rfft2(rng.standard_normal((size, size))) / (frequency + 1 / size) ** slope
    field = np.fft.irfft2(spectrum, s=(size, size))
    return np.asarray((field - field.mean()) / field.std())


def _sigmoid(value: Image) -> Image:
    return 0.5 + 0.5 * np.tanh(value / 2)


def _stars(rng: np.random.Generator, size: int) -> Image:
    count = int(size * size * 10 ** rng.uniform(-3.5, -1.5))
    points = np.zeros((size, size))
    points[tuple(rng.integers(size, size=(2, count)))] = rng.pareto(1.2, count) * 0.1
    core = ndimage.gaussian_filter(points, rng.uniform(0.4, 1.1))
    return np.asarray(2 * core + ndimage.gaussian_filter(points, rng.uniform(1.5, 4)))


def sky(rng: np.random.Generator, size: int) -> Image:
    """Stars over clouds of gas with sharp dust lanes."""
    gas = np.exp(rng.uniform(0.4, 1.4) * gaussian_field(rng, size, rng.uniform(1.3, 2.2)))
    dust = _sigmoid(rng.uniform(1, 12) * (gaussian_field(rng, size, rng.uniform(1.6, 2.4)) + 0.5))
    clouds = gas * (dust + rng.uniform(0, 0.5))
    clouds *= rng.uniform(0.1, 1) / np.quantile(clouds, 0.99)
    return np.asarray(np.tanh(clouds + _stars(rng, size) + rng.choice([0, 0.05])))


def cells(rng: np.random.Generator, size: int) -> Image:
    """Overlapping shaded rods and spheres, as light and electron microscopes show them."""
    rows, columns = np.mgrid[:size, :size].astype(float)
    bend = rng.uniform(0, 4)
    rows, columns = (
        rows + bend * gaussian_field(rng, size, 3),
        columns + bend * gaussian_field(rng, size, 3),
    )
    texture = 1 + rng.uniform(0, 0.2) * gaussian_field(rng, size, rng.uniform(0.6, 1.8))
    image = rng.choice([0, 0, 0.15, 0.5]) * (1 + 0.2 * gaussian_field(rng, size, 2))
    typical = np.exp(rng.uniform(1.1, 3.3))
    stretch = rng.choice([0, 1, 4])
    rim = rng.uniform(-0.5, 0.9)
    dome = rng.uniform(0, 0.6)
    side = rng.uniform(0, 0.4)
    edge = rng.uniform(0.2, 0.7)
    count = rng.uniform(0.03, 0.5) * size**2 / (typical**2 * (1 + stretch / 2))
    for _ in range(int(np.clip(count, 2, 250))):
        radius = typical * rng.uniform(0.6, 1.3)
        length = radius * stretch * rng.random()
        angle = rng.uniform(0, np.pi)
        row, column = rng.uniform(0, size, 2)
        reach = radius + length + 3 * bend + 4
        box = tuple(slice(max(int(at - reach), 0), int(at + reach)) for at in (row, column))
        down, across = rows[box] - row, columns[box] - column
        along = np.abs(down * np.cos(angle) + across * np.sin(angle))
        aside = across * np.cos(angle) - down * np.sin(angle)
        distance = np.hypot(np.maximum(along - length, 0), aside) / radius
        inside = np.minimum(distance, 1)
        shade = rng.uniform(0.2, 0.6) + rim * inside**6 + dome * (1 - inside**2)
        cover = _sigmoid((1 - distance) * radius / edge)
        image[box] += cover * ((shade + side * aside / radius) * texture[box] - image[box])
    return np.asarray(image)


def filaments(rng: np.random.Generator, size: int) -> Image:
    """Thin bright curves and their out-of-focus glow, as in fluorescence images."""
    image = np.zeros((size, size))
    for _ in range(rng.integers(1, 5)):
        ridge = np.exp(
            -((gaussian_field(rng, size, rng.uniform(2.2, 3.2)) / rng.uniform(0.03, 0.15)) ** 2)
        )
        image += ridge * _sigmoid(3 * gaussian_field(rng, size, 2.5))
    glow = ndimage.gaussian_filter(image, rng.uniform(2, 8))
    return np.asarray(ndimage.gaussian_filter(image, rng.uniform(0.4, 1.2)) + glow * rng.random())


def silhouette(rng: np.random.Generator, size: int) -> Image:
    """An outline in 0..1 that cuts objects out of an image and leaves the ground black."""
    level = gaussian_field(rng, size, rng.uniform(2, 3.5)) + rng.uniform(-0.5, 0.7)
    return _sigmoid(level * 10 ** rng.uniform(0.5, 2))


def etched(rng: np.random.Generator, size: int) -> Image:
    """Flat bars, gratings and discs in 0..1, as on test targets and chips."""
    rows, columns = np.mgrid[:size, :size].astype(float)
    image = np.zeros((size, size))
    angle = rng.choice([0, rng.uniform(0, np.pi)])
    edge = rng.uniform(0.1, 0.6)
    one_height = rng.random() < 0.6
    for _ in range(rng.integers(4, 30)):
        down, across = rows - rng.uniform(0, size), columns - rng.uniform(0, size)
        turn = angle + rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)])
        along = down * np.cos(turn) + across * np.sin(turn)
        aside = across * np.cos(turn) - down * np.sin(turn)
        length, width = np.exp(rng.uniform(0.5, 3.7, 2))
        depth = np.minimum(length - np.abs(along), width - np.abs(aside))
        if (kind := rng.random()) < 0.2:
            depth = width - np.hypot(down, across)
        elif kind < 0.6:
            period = np.exp(rng.uniform(1.2, 3)) * (1 + rng.choice([0, 0.4]) * aside / size)
            depth = np.minimum(depth, period / (2 * np.pi) * np.sin(2 * np.pi * along / period))
        image += _sigmoid(depth / edge) * ((1 if one_height else rng.random()) - image)
    return image


def beads(rng: np.random.Generator, size: int) -> Image:
    """The thickness, in 0..1, of spheres that lie scattered on a bare ground."""
    rows, columns = np.mgrid[:size, :size].astype(float)
    image = np.zeros((size, size))
    typical = np.exp(rng.uniform(0.3, 2.8))
    for _ in range(int(np.clip(rng.uniform(0.01, 0.15) * (size / typical) ** 2, 3, 200))):
        distance = np.hypot(rows - rng.uniform(0, size), columns - rng.uniform(0, size))
        image += np.sqrt(np.maximum((typical * rng.uniform(0.7, 1.2)) ** 2 - distance**2, 0))
    return np.asarray(ndimage.gaussian_filter(image / image.max(), rng.uniform(0.3, 1)))


def bodies(rng: np.random.Generator, size: int) -> Image:
    """The thickness, in 0..1, of rounded worms, fibres or lumps, with ribs or grains."""
    level = gaussian_field(rng, size, rng.uniform(2.8, 4.5))
    if rng.random() < 0.6:
        inside = ndimage.distance_transform_edt(abs(level - rng.normal()) > 0.03) < log_uniform(
            rng, 1.5, 20
        )
        inside &= gaussian_field(rng, size, 4) > rng.uniform(-2, 0.5)
    else:
        inside = level > rng.uniform(0, 1.5)
    inside[0, 0] = False
    depth = ndimage.distance_transform_edt(inside)
    depth = depth / (depth.max() + 1e-9)
    along = np.tensordot(rng.normal(0, 1, 2), np.indices((size, size)), 1)
    ribs = np.sin(rng.uniform(0.2, 1.2) * along + 4 * gaussian_field(rng, size, 3))
    grains = gaussian_field(rng, size, rng.uniform(0.5, 1.8))
    texture = 1 + rng.exponential(0.04) * ribs + rng.exponential(0.06) * grains
    return np.asarray(np.sqrt(depth * (2 - depth)) * texture.clip(0))


def dead_leaves(rng: np.random.Generator, size: int, channels: int) -> Image:
    """Shaded and striped shapes of all sizes that hide each other, (channels, size, size), 0..255.

    They have the edges and corners of photographs (Lee, Mumford and Huang 2001).
    """
    fine = 3 * size
    canvas = PIL.Image.new("I", (fine, fine))
    pen = PIL.ImageDraw.Draw(canvas)
    least = np.exp(rng.uniform(1.6, 3.6))
    count = int(np.clip(0.5 * (fine / least) ** 2, 30, 2500))
    radii = np.minimum(least / np.sqrt(rng.random(count) + 1e-9), fine / 2)
    centres = rng.uniform(0, fine, (count, 2))
    for label, (radius, centre) in enumerate(zip(radii, centres, strict=True)):
        corners = (3, 4, 4, 32, 32)[rng.integers(5)]
        angles = (np.arange(corners) + 0.5) * 2 * np.pi / corners
        outline = 1.5 * np.cos(angles) + 1j * np.sin(angles) * np.exp(-rng.exponential(0.8))
        outline *= radius * np.exp(2j * np.pi * rng.random() * (rng.random() < 0.8))
        pen.polygon((centre + outline.view(float).reshape(-1, 2)).ravel().tolist(), fill=label)
    labels = np.asarray(canvas)
    bend = rng.uniform(0, 10) * np.kron(gaussian_field(rng, size, 3), np.ones((3, 3)))
    down, across = np.indices(labels.shape) - centres.T[::-1][:, labels]
    turn = rng.uniform(0, 2 * np.pi, count)
    along = down * np.cos(turn)[labels] + across * np.sin(turn)[labels] + bend
    stripes = np.sin(along * np.exp(rng.uniform(-2.2, -0.2, count))[labels])
    shade = (rng.normal(0, 0.2, count) / radii)[labels] * along
    shade += (rng.exponential(0.15, count) * (rng.random(count) < 0.15))[labels] * stripes
    tones = rng.normal(0, 1, count) + rng.uniform(0, 0.6) * rng.normal(0, 1, (channels, count))
    image = _sigmoid(rng.uniform(0.4, 1.5) * tones + rng.normal(0, 0.5))[:, labels] * (1 + shade)
    image = ndimage.gaussian_filter(image, rng.uniform(0, 1.8), axes=(1, 2))
    image = image.reshape(channels, size, 3, size, 3).mean((2, 4))
    grain = rng.exponential(0.04, count)[labels[1::3, 1::3]]
    image *= 1 + grain * gaussian_field(rng, size, rng.uniform(0.3, 1.3))
    return np.asarray(np.clip(255 * image, 0, 255))


_KINDS: tuple[Callable[[np.random.Generator, int], Image], ...] = (
    sky,
    sky,
    cells,
    cells,
    filaments,
)


def scene(rng: np.random.Generator, size: int, channels: int = 1) -> Image:
    """One generated image of shape (channels, size, size), in 0..255."""
    kind = _KINDS[rng.integers(len(_KINDS))]
    image = np.maximum(kind(rng, size), 0)[None]
    if channels > 1:
        tint = rng.uniform(0.2, 1, (2, channels, 1, 1))
        image = tint[0] * image + tint[1] * np.maximum(kind(rng, size), 0) * rng.integers(2)
    if rng.random() < 0.2:
        image = image * silhouette(rng, size)
    image = image * rng.uniform(170, 255) / max(float(np.quantile(image, 0.998)), 1e-3)
    # Real images carry some grain of their own, which a denoiser must not count on being absent.
    grain = rng.uniform(0, 0.15) * np.sqrt(image) * rng.standard_normal(image.shape)
    return np.asarray(np.clip(image + grain, 0, 255))
