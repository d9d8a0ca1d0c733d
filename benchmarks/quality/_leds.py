"""Generated stacks of Fourier ptychography, simulated without the package's own map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

import fastecpr
from benchmarks.quality._specimens import smooth_noise, specimen

OPTICS = {"wavelength": 520e-9, "pixel_size": 1.6e-6, "aperture": 0.1}
UPSAMPLE, HEIGHT, PITCH = 3, 0.09, 4e-3
_MARGIN = 16


@dataclass(frozen=True)
class Stack:
    y: np.ndarray
    illumination: np.ndarray
    truth: np.ndarray

    def operator(self, **options) -> fastecpr.FourierPtychography:
        known = OPTICS | {"illumination": self.illumination, "upsample": UPSAMPLE}
        return fastecpr.FourierPtychography(self.y.shape[1:], **known | options)

    def every(self, count: int) -> Stack:
        """One frame in so many, in order of their slants."""
        kept = np.argsort(np.hypot(*self.illumination.T), kind="stable")[::count]
        return Stack(self.y[kept], self.illumination[kept], self.truth)

    def snr(self, image: np.ndarray) -> float:
        """In dB, of the field without its changes over 12 pixels, or of its twin."""
        found, wanted = (x / ndimage.gaussian_filter(x, 12) - 1 for x in (image, self.truth))
        errors = (np.std((each - wanted)[8:-8, 8:-8]) for each in (found, found.conj()))
        return float(20 * np.log10(wanted.std() / min(errors)))


def stack(
    kind: str,
    side: int = 64,
    leds: int = 11,
    photons: float = 1e4,
    defocus: float = 0,
    flaws: float = 1,
    true_illumination: np.ndarray | None = None,
    seed: int = 0,
) -> Stack:
    """`flaws` scales the aberrations, the LEDs' unevenness and the stray light."""
    rng, wide = np.random.default_rng(seed), side + 2 * _MARGIN
    truth = specimen(kind, UPSAMPLE * wide, seed)
    stated = fastecpr.led_grid((leds, leds), pitch=PITCH, height=HEIGHT)
    sines = stated if true_illumination is None else true_illumination
    wavelength, pixel, aperture = OPTICS.values()
    down, across = np.meshgrid(
        *[fft.fftfreq(wide, pixel) * wavelength / aperture] * 2, indexing="ij"
    )
    squares, (a, b, c, d) = down**2 + across**2, flaws * rng.normal(0, 0.5, 4)
    phase = (
        a * down * across + b * (down**2 - across**2) + (c * down + d * squares) * (squares - 0.7)
    )
    phase -= np.pi * defocus * aperture**2 / wavelength * squares
    pupil = (squares < 1) * np.exp(1j * phase - 0.1 * flaws * squares)
    places, band = np.arange(len(truth)) * pixel / UPSAMPLE, np.r_[: wide // 2, -(wide // 2) : 0]
    truth32, frames = truth.astype(np.complex64), []
    for sine in sines:
        light = np.outer(
            *np.exp(2j * np.pi * np.outer(sine, places) / wavelength).astype(np.complex64)
        )
        # The world's own edges would scatter, so the light fades out beyond the frame.
        spectrum = fft.fft2(truth32 * light * _fade(len(truth)))[np.ix_(band, band)]
        frames.append(
            abs(fft.ifft2(spectrum * pupil))[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] / UPSAMPLE**2
        )
    light = np.square(frames) * np.exp(rng.normal(0, 0.1 * flaws, (len(sines), 1, 1)))
    light += (
        3e-4
        * flaws
        * rng.uniform(0.3, 1, (len(sines), 1, 1))
        * (1 + 0.1 * smooth_noise(rng, side, 8))
    )
    inner = np.s_[UPSAMPLE * _MARGIN : -UPSAMPLE * _MARGIN]
    return Stack(
        np.sqrt(rng.poisson(photons * light), dtype=np.float32), stated, truth[inner, inner]
    )


def _fade(side: int) -> np.ndarray:
    edge = np.minimum(np.arange(side), np.arange(side)[::-1]) / (UPSAMPLE * _MARGIN / 2)
    return np.outer(*[np.sin(edge.clip(max=1) * np.pi / 2).astype(np.float32) ** 2] * 2)


def predicted(file: dict, preset: str, every: int) -> tuple[float, float]:
    """The correlation of detail, for the bright and the dark frames that were left out."""
    y, sines = np.sqrt(file["intensities"], dtype=np.float32), file["illumination"]
    optics = {name: float(file[name]) for name in OPTICS} | {"upsample": 4}
    slants = np.hypot(*sines.T) / optics["aperture"]
    ranks = slants.argsort(kind="stable").argsort()
    left = ranks % 5 == 3
    used = ~left & (ranks % every == 0)
    operator = fastecpr.FourierPtychography(y.shape[1:], illumination=sines[used], **optics)
    result = fastecpr.reconstruct(y[used], operator, preset=preset)
    others = fastecpr.FourierPtychography(
        y.shape[1:], illumination=sines, pupil=result.pupil, **optics
    )
    both = np.stack([abs(others.forward(result.image)), y])[:, left]
    detail = (both - ndimage.gaussian_filter(both, (0, 0, 8, 8)))[..., 12:-12, 12:-12]
    matches = np.array(
        [np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in zip(*detail, strict=True)]
    )
    return matches[slants[left] < 0.9].mean(), matches[slants[left] > 1.1].mean()
