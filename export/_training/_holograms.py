"""Generated holograms to train on: specimens, and what real light and cameras do to them."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
from numpy.typing import NDArray
from scipy import fft

from fastecpr.export._scenes import (
    SCENE_SIZE,
    beads,
    bodies,
    cells,
    etched,
    filaments,
    log_uniform,
    silhouette,
)
from fastecpr.export._training._fields import Fields
from fastecpr.export._training._patches import crop

Field = NDArray[np.complex64]

_BARE_GROUND_SHARE = 0.8
_KINDS = (beads, beads, etched, etched, etched, bodies, bodies, cells, filaments)
# For one, two and three levels: how often, and the detector's side. Wider fringes than these give
# the same levels, since the finest ones are then empty.
_SHARES, _SIDES = (0.62, 0.28, 0.1), (128, 192, 256)


class Recording(NamedTuple):
    """The detector lies in the field's top left corner, and the field repeats."""

    field: Field
    fresnel_numbers: list[float]
    y: NDArray[np.float32]
    # Whether the commonest modulus is the greatest.
    is_on_bright_ground: bool


def _squares(side: int) -> NDArray[np.float32]:
    return np.asarray(np.add.outer(*[fft.fftfreq(side).astype(np.float32) ** 2] * 2))


def blurred(field: NDArray[Any], sd: float) -> Field:
    """Circularly, by a Gaussian."""
    passed = np.exp(np.float32(-2 * (np.pi * sd) ** 2) * _squares(len(field)))
    return np.asarray(fft.ifft2(fft.fft2(field) * passed))


def _mottle(rng: np.random.Generator, side: int, sd: float) -> Field:
    """Its real and imaginary parts are independent, and of unit SD."""
    noise = rng.standard_normal((side, 2 * side), dtype=np.float32).view(np.complex64)
    smooth = fft.ifft2(noise * np.exp(np.float32(-2 * (np.pi * sd) ** 2) * _squares(side)))
    return np.asarray(smooth / abs(smooth).mean() * np.float32(1.25))


def _zoomed(plane: NDArray[np.float32], side: int) -> NDArray[np.float32]:
    return np.asarray(PIL.Image.fromarray(plane).resize((side, side), PIL.Image.Resampling.BICUBIC))


def _as_a_camera_saves(rng: np.random.Generator, intensity: NDArray[Any]) -> NDArray[Any]:
    """Sometimes not quite linear, saturated, or compressed."""
    if rng.random() < 0.25:
        intensity = intensity ** np.float32(np.exp(rng.normal(-0.05, 0.12)))
    white = np.quantile(intensity[::3, ::3], 1 - log_uniform(rng, 1e-3, 0.04))
    if (kind := rng.random()) < 0.15:
        return np.asarray(np.minimum(intensity, white))
    if kind < 0.25:
        picture = PIL.Image.fromarray((intensity * (220 / white)).clip(0, 255).astype(np.uint8))
        picture.save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(65, 96)))
        return np.asarray(np.asarray(PIL.Image.open(file)) * (white / 220))
    return intensity


class Holograms:
    """A recording depends only on the generator that draws it."""

    def __init__(self, folder: Path, scenes: int, seed: int) -> None:
        rng = np.random.default_rng((seed, 2))
        self._fields = Fields(folder, scenes, seed, scales=(1, 1, 0.7))
        drawn = (_KINDS[n % len(_KINDS)](rng, SCENE_SIZE) for n in range(3 * scenes))
        self._thicknesses = [((x - x.min()) / (np.ptp(x) + 1e-9))[None].astype("f4") for x in drawn]
        self._outlines = [silhouette(rng, 64).astype("f4") for _ in range(scenes // 4 + 1)]

    def _thickness(self, rng: np.random.Generator, side: int, zoom: float) -> NDArray[np.float32]:
        scene = crop(rng, self._thicknesses, SCENE_SIZE)[0]
        scene = scene / max(float(np.quantile(scene[::2, ::2], 0.995)), 0.2)
        scene = _zoomed(scene, round(SCENE_SIZE * zoom)).clip(0, 1.5)
        # Mirrored, so that objects go on past the scene's edge.
        wide = np.pad(scene, (0, side), mode="symmetric")
        top, left = rng.integers(len(scene), size=2)
        thickness = wide[top : top + side, left : left + side]
        if rng.random() < 0.35:
            outline = self._outlines[rng.integers(len(self._outlines))]
            thickness = thickness * _zoomed(outline, side).clip(0, 1) ** 2
        return thickness

    def _specimen(self, rng: np.random.Generator, side: int, factor: int) -> tuple[Field, bool]:
        zoom = log_uniform(rng, 0.8, 1.7 * factor)
        if rng.random() > _BARE_GROUND_SHARE:
            planes = self._fields.batch(rng, 1, SCENE_SIZE)[0].numpy() / 255
            planes = [_zoomed(plane, round(SCENE_SIZE * max(zoom, 1))) for plane in planes]
            wide = np.pad(planes[0] + 1j * planes[1], (0, side), mode="symmetric")
            return wide[:side, :side], False
        thickness = self._thickness(rng, side, zoom)
        if (kind := rng.random()) < 0.3:  # Opaque, or holes in what is nearly so.
            cover = ((thickness - 0.4) * np.float32(rng.uniform(1, 1 + zoom)) + 0.4).clip(0, 1)
            opacity = min(rng.uniform(0.6, 1.4), 1) * cover
            opacity = opacity if kind < 0.25 else np.float32(rng.uniform(0.7, 1)) * (1 - cover)
            return (1 - opacity) * np.exp(1j * rng.normal(0, 0.4) * opacity), kind < 0.25
        delay = rng.choice([-1, 1], p=[0.3, 0.7]) * log_uniform(
            rng, 0.25, 3.8 * max(zoom, 1) ** 0.7
        )
        absorption = 0 if rng.random() < 0.3 else log_uniform(rng, 0.03, 1.3)
        field = np.exp(np.complex64(1j * delay - absorption) * thickness)
        if rng.random() < 0.3:  # Fine detail within it, of another material.
            detail = self._thickness(rng, side, 1) * thickness.clip(max=0.3)
            field *= np.exp(np.complex64(1j * rng.normal(0, 2) - rng.exponential(1)) * detail)
        return field, True

    def record(self, rng: np.random.Generator) -> Recording:
        finer = rng.choice(len(_SHARES), p=_SHARES)
        factor, detector = 1 << finer, _SIDES[finer]
        least = log_uniform(rng, 0.006, 0.024 if finer or rng.random() < 0.65 else 0.5) / factor**2
        planes = 1 if finer > 1 else rng.choice([1, 2, 4], p=[0.82, 0.12, 0.06])
        numbers = [least * rng.uniform(1, 2.4) ** (plane > 0) for plane in range(planes)]
        side = 64 * int(np.ceil((detector + np.clip(0.5 / least, 64, detector)) / 64))
        field, is_bright = self._specimen(rng, side, factor)
        # The seam, where the field repeats, is put far from the detector.
        field = np.roll(field, (detector - side) // 2, (0, 1))
        flaws = 0 if rng.random() < 0.15 else log_uniform(rng, 0.3, 2.5)
        squares = _squares(side)
        # The lens, and light that would leave the world.
        spread, edge = rng.uniform(0, 1.0) * (flaws > 0), rng.uniform(0.3, 1.2)
        inside = abs(fft.fftfreq(side)) < least * side / 2
        lens = np.exp(np.float32(-2 * (np.pi * spread) ** 2) * squares) * (squares < edge**2)
        light = 1 + np.float32(0.02 * flaws) * _mottle(rng, side, factor * rng.uniform(8, 25)).real
        field = fft.ifft2(fft.fft2((field * light).astype("c8")) * lens * np.outer(inside, inside))
        # Dust on the optics is not the specimen, so the network is to remove its speckle.
        widths = rng.uniform(0.5, 1.2), factor * rng.uniform(1, 4)
        speckle = sum(
            np.float32(rng.uniform(0, 0.02 * flaws)) * _mottle(rng, side, w) for w in widths
        )
        spectrum = fft.fft2(field * (1 + speckle))
        blur, stray = rng.uniform(0, 0.6) * (flaws > 0), rng.exponential(0.02) * flaws
        photons = log_uniform(rng, 40, 6e4) / np.mean(abs(field) ** 2)
        grain = np.float32(0.008 * flaws) * _mottle(rng, detector, rng.uniform(0.5, 2)).real
        amplitudes = []
        for number in numbers:
            wrong = np.float32(number * (1 + 0.01 * flaws * rng.standard_normal() / factor))
            z = fft.ifft2(spectrum * np.exp(np.complex64(-1j * np.pi) * (squares / wrong)))
            intensity = blurred(abs(z) ** 2, blur).real[:detector, :detector].clip(0) * (1 + grain)
            intensity += stray * (intensity.mean() - intensity)
            noisy = rng.poisson(photons * intensity.clip(0)) / photons
            amplitudes.append(np.sqrt(_as_a_camera_saves(rng, noisy) if flaws else noisy))
        return Recording(field, numbers, np.array(amplitudes, np.float32), is_bright)
