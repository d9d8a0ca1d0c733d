"""Isolated objects of several kinds, and their patterns as a flawed detector records them."""

from typing import Any

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from fastecpr.export._scenes import gaussian_field, scene

KINDS = ("solid", "holes", "parts", "dim edge", "bars")
FLAWS = ("off centre", "background", "hot pixels", "beamstop", "saturation")


def _outline(rng: np.random.Generator, kind: str, side: int) -> Any:
    down, across = np.indices((side, side)) / side - 0.5
    radius, angle = np.hypot(down, across), np.arctan2(down, across)
    edge = 0.4 + sum(
        rng.uniform(0, 0.04) * np.cos(n * angle + rng.uniform(0, 7)) for n in (2, 3, 4)
    )
    if kind == "holes":
        return (
            (radius < edge) & (gaussian_field(rng, side, 3) < 0.5) & (radius > rng.uniform(0, 0.2))
        )
    if kind == "dim edge":
        return (radius < edge) * (1 - 0.92 * np.minimum(radius / edge, 1) ** 1.5)
    if kind == "solid":
        return radius < edge
    image = np.zeros((side, side))
    for _ in range(rng.integers(3, 6) if kind == "parts" else rng.integers(6, 11)):
        (row, column), turn = rng.uniform(-0.33, 0.33, 2), rng.uniform(0, np.pi)
        along = (down - row) * np.cos(turn) + (across - column) * np.sin(turn)
        aside = (across - column) * np.cos(turn) - (down - row) * np.sin(turn)
        length, width = rng.uniform(0.06, 0.16, 2) * (1, 1 if kind == "parts" else 0.3)
        image[np.hypot(along / length, aside / width) < 1] = rng.uniform(0.35, 1)
    return image


def isolated_object(seed: int, kind: str, side: int, is_complex: bool, pictures: Any = None) -> Any:
    """Its texture and phase are two of `pictures` (in 0..1), or generated scenes."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    texture, phase = (
        scene(rng, side)[0] / 255 if pictures is None else pictures[rng.integers(len(pictures))]
        for _ in range(2)
    )
    image = (0.3 + 0.7 * texture) * _outline(rng, kind, side)
    return image * np.exp(1j * rng.uniform(1, 3) * phase) if is_complex else image


def record(
    image: Any, detector: tuple[int, int], photons: float, flaws: Any, seed: int, blur: float = 0
) -> tuple[Any, Any, Any]:
    """Counts, the mask that a user would have, and the beam's place.

    `blur`, in speckles, stands for partial coherence: it is the SD of a Gaussian blur.
    """
    rng, sides = np.random.default_rng(seed), np.array(detector)
    beam = sides // 2 + ("off centre" in flaws) * rng.uniform(-0.06, 0.06, 2) * sides
    down, across = (np.arange(side) - at for side, at in zip(sides, beam, strict=True))
    left, right = (
        np.exp(-2j * np.pi * np.outer(k, np.arange(n)) / len(k))
        for k, n in zip((down, across), image.shape, strict=True)
    )
    rate = ndimage.gaussian_filter(abs(left @ image @ right.T) ** 2, blur * sides / image.shape)
    rate *= photons / rate.sum()
    speckles = np.hypot(
        down[:, None] * image.shape[0] / sides[0], across * image.shape[1] / sides[1]
    )
    if "background" in flaws:
        falling = rng.choice([0, 2]) / (1 + (4 * speckles / len(image)) ** 2)
        rate += rng.uniform(1e-3, 5e-3) * photons / rate.size * (1 + falling)
    counts = rng.poisson(rate)
    if "hot pixels" in flaws:
        counts.flat[rng.choice(counts.size, 15)] += (
            photons * 10 ** rng.uniform(-5, -2, 15)
        ).astype(int)
        row, column = rng.integers(sides - 4)
        counts[row + np.arange(4), column + np.arange(4)] += int(1e-4 * photons)
    if "saturation" in flaws:
        counts = counts.clip(max=int(np.quantile(rate[speckles < 2], 0.6)))
    if "wide saturation" in flaws:
        counts = counts.clip(max=int(np.median(rate[abs(speckles - 3) < 0.5])))
    valid = np.ones(detector, bool)
    if "beamstop" in flaws:
        valid = speckles > rng.uniform(0.4, 0.9)
        valid[:, (gap := int(rng.uniform(0.15, 0.3) * sides[1])) : gap + sides[1] // 40] = False
    return counts * valid, valid, beam


def _onto(image: Any, target: Any) -> Any:
    shift = phase_cross_correlation(target, image, upsample_factor=100, normalization=None)[0]
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), shift))


def object_psnr(image: Any, truth: Any) -> float:
    """Over the object's box, after undoing the twin, a shift, a gain and, if complex, a tilt."""
    target = np.zeros(image.shape, complex)
    target[: truth.shape[0], : truth.shape[1]] = truth
    errors = []
    for twin in (image, image[::-1, ::-1].conj()):
        moved = _onto(twin, target)
        for _ in range(3 * np.iscomplexobj(truth)):
            product = target * moved.conj()
            grids = np.ogrid[: len(target), : len(target.T)]
            weight = abs(product)
            design = np.stack([np.sqrt(weight) * g for g in (1, *grids)], -1)[weight > 0]
            phase = np.sqrt(weight) * np.angle(product * product.sum().conj())
            _, down, across = np.linalg.lstsq(design, phase[weight > 0])[0]
            moved = _onto(moved * np.exp(1j * (down * grids[0] + across * grids[1])), target)
        gain = np.vdot(moved, target) / (np.vdot(moved, moved).real or 1)
        errors.append(np.sum(abs(gain * moved - target) ** 2) / truth.size)
    return float(10 * np.log10(abs(truth).max() ** 2 / min(errors)))
