"""Generated scans with a beamline's everyday mishaps, simulated without the package's own map."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation

from benchmarks.quality._scans import sample, spiral, zone_plate
from benchmarks.quality._specimens import smooth_noise


def turned(degrees: float) -> np.ndarray:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


@dataclass(frozen=True)
class Beamline:
    """`width` is the probe's, as a share of the window, and `photons` are a frame's."""

    kind: str = "photograph"
    side: int = 32
    frames: int = 81
    step: float = 4.5
    photons: float = 1e5
    width: float = 0.48
    is_raster: bool = True
    seed: int = 0

    @functools.cached_property
    def positions(self) -> np.ndarray:
        if not self.is_raster:
            return spiral(self.frames, self.step * (self.frames / np.pi) ** 0.5)
        rows = round(self.frames**0.5)
        grid = (np.indices((rows, rows)).reshape(2, -1).T - (rows - 1) / 2) * self.step
        return grid + np.random.default_rng(self.seed).uniform(-0.15, 0.15, grid.shape) * self.step

    @functools.cached_property
    def truth(self) -> np.ndarray:
        return sample(self.kind, 2 * int(abs(self.positions).max() + self.side / 2 + 12), self.seed)

    def probe(self, wider: float = 1) -> np.ndarray:
        probe = zone_plate(self.side, wider * self.width, aberration=0.4, seed=self.seed)
        return probe / np.linalg.norm(probe)

    def light(
        self, positions: np.ndarray | None = None, probes: np.ndarray | None = None
    ) -> np.ndarray:
        """The photons that each reading expects, with zero frequency at the corner."""
        spectrum, first = fft.fft2(self.truth), (len(self.truth) - self.side) // 2
        windows = [
            fft.ifft2(ndimage.fourier_shift(spectrum, -place - first))[: self.side, : self.side]
            for place in (self.positions if positions is None else positions)
        ]
        waves = (self.probe() if probes is None else probes) * np.array(windows)
        return self.photons * abs(fft.fft2(waves, norm="ortho")) ** 2

    def snr(self, image: np.ndarray, stage: np.ndarray | None = None) -> float:
        """Of the detail in the middle, in dB. With a `stage`, the image is on its axes."""
        half = int(np.ptp(self.positions, axis=0).min() * 0.35) + 6
        steps = np.indices((2 * half, 2 * half)) - half

        def detail(whole: np.ndarray, axes: np.ndarray) -> np.ndarray:
            places = np.tensordot(axes, steps, 1) + np.reshape(whole.shape, (2, 1, 1)) // 2
            part = ndimage.map_coordinates(whole.astype(complex), places, order=5, mode="nearest")
            return part / ndimage.gaussian_filter(part, 5) - 1

        wanted, inner = detail(self.truth, np.eye(2)), np.s_[6:-6, 6:-6]
        axes, errors = np.eye(2) if stage is None else np.linalg.inv(stage), []
        # The readings fix the magnification only to a few percent.
        for found in (detail(image, scale * axes) for scale in np.linspace(0.97, 1.03, 5)):
            match = fft.ifft2(fft.fft2(found.imag).conj() * fft.fft2(wanted.imag)).real
            twin = found if match.max() > -match.min() else found.conj()
            shift = phase_cross_correlation(wanted, twin, upsample_factor=50, normalization=None)[0]
            errors.append(
                (fft.ifft2(ndimage.fourier_shift(fft.fft2(twin), shift)) - wanted)[inner].std()
            )
        return float(20 * np.log10(wanted[inner].std() / min(errors)))


@dataclass
class Recorded:
    """What a user has. The true positions are `stage` times the stated ones."""

    beamline: Beamline
    counts: np.ndarray
    positions: np.ndarray
    stage: np.ndarray | None = None
    options: dict = field(default_factory=dict)


Mishap = Callable[[Beamline, np.random.Generator], Recorded]
MISHAPS: dict[str, Mishap] = {}


def _mishap(function: Mishap) -> Mishap:
    MISHAPS[function.__name__.strip("_").replace("_", " ")] = function
    return function


def _counted(
    line: Beamline, rng: np.random.Generator, light: np.ndarray | None = None, **rest
) -> Recorded:
    counts = rng.poisson(line.light() if light is None else light)
    return Recorded(line, counts, **{"positions": line.positions} | rest)


def _staged(line: Beamline, rng: np.random.Generator, stage: np.ndarray, light=None) -> Recorded:
    return _counted(
        line, rng, light, positions=line.positions @ np.linalg.inv(stage).T, stage=stage
    )


def _times(line: Beamline) -> np.ndarray:
    return np.linspace(-1, 1, len(line.positions))[:, None, None]


def _flickering(line: Beamline, rng: np.random.Generator) -> np.ndarray:
    return line.light() * np.exp(rng.normal(0, 0.15, _times(line).shape))


@_mishap
def _none(line, rng):
    return _counted(line, rng)


@_mishap
def _flicker(line, rng):
    return _counted(line, rng, _flickering(line, rng))


@_mishap
def _refill(line, rng):
    return _counted(line, rng, line.light() * (1 - 0.1 * _times(line) + 0.4 * (_times(line) > 0.1)))


@_mishap
def _bad_frames(line, rng):
    scan = _counted(line, rng)
    scan.counts[20:23] //= 3000
    scan.counts[40] *= 12
    scan.counts[50] = rng.permutation(scan.counts[50].ravel()).reshape(line.side, -1)
    return scan


@_mishap
def _cosmic_rays(line, rng):
    scan = _counted(line, rng)
    scan.counts[rng.random(scan.counts.shape) < 5e-4] += 3 * scan.counts.max()
    return scan


@_mishap
def _offset(line, rng):
    scan = _counted(line, rng)
    scan.counts += 300
    return scan


@_mishap
def _uneven_background(line, rng):
    light = line.light()
    radius = np.hypot(*np.meshgrid(fft.fftfreq(line.side) - 0.05, fft.fftfreq(line.side)))
    return _counted(line, rng, light + 0.3 * light.mean() * np.exp(-((radius / 0.3) ** 2)))


@_mishap
def _gain_map(line, rng):
    gain = np.exp(0.15 * smooth_noise(rng, line.side, 0.7))
    return _counted(line, rng, line.light() * gain, options={"flat": np.sqrt(gain)})


@_mishap
def _gaps_of_zeros(line, rng):
    scan = _counted(line, rng)
    scan.counts[:, line.side // 8 : line.side // 8 + 2] = 0
    scan.counts[:, -5:-3, 4:7] = 0
    return scan


@_mishap
def _drifting_pattern(line, rng):
    tilts = line.positions @ [[1.5, 0.7], [-0.4, 1]] / abs(line.positions).max()
    ramps = np.tensordot(tilts, np.indices((line.side, line.side)) / line.side, 1)
    return _counted(line, rng, line.light(probes=line.probe() * np.exp(2j * np.pi * ramps)))


@_mishap
def _changing_probe(line, rng):
    probes = np.array([line.probe(1 + 0.12 * time) for time in _times(line).ravel()])
    return _counted(line, rng, line.light(probes=probes))


@_mishap
def _fly_scan(line, rng):
    along = np.linspace(-0.2, 0.2, 3)[:, None, None] * [0, line.step]
    return _counted(line, rng, np.mean([line.light(line.positions + by) for by in along], 0))


@_mishap
def _several_counts_a_particle(line, rng):
    scan = _counted(line, rng)
    scan.counts = rng.poisson(4 * scan.counts)
    return scan


@_mishap
def _mirrored(line, rng):
    return _staged(line, rng, np.diag([1.0, -1]))


@_mishap
def _turned_by_a_right_angle(line, rng):
    return _staged(line, rng, turned(90))


@_mishap
def _turned_by_25_degrees(line, rng):
    return _staged(line, rng, turned(25))


@_mishap
def _wrong_scale(line, rng):
    return _staged(line, rng, 1.15 * np.eye(2))


@_mishap
def _slow_drift(line, rng):
    times = _times(line)[:, 0]
    true = line.positions + 0.3 * line.step * np.hstack([np.sin(3 * times), 2 * times**2 - 0.67])
    return _counted(line, rng, line.light(true))


@_mishap
def _jitter(line, rng):
    return _counted(
        line, rng, line.light(line.positions + rng.normal(0, 0.7, line.positions.shape))
    )


@_mishap
def _dropped_frame(line, rng):
    scan = _counted(line, rng)
    return Recorded(line, np.delete(scan.counts, 33, 0), line.positions[:-1])


@_mishap
def _probe_in_the_corners(line, rng):
    return _counted(line, rng, options={"probe": fft.ifftshift(line.probe())})


@_mishap
def _wrong_probe(line, rng):
    speckle = smooth_noise(rng, line.side, 1.5) + 1j * smooth_noise(rng, line.side, 1.5)
    return _counted(line, rng, options={"probe": speckle * abs(line.probe(2))})


@_mishap
def _flicker_and_a_turned_stage(line, rng):
    return _staged(line, rng, turned(-12) @ np.diag([-1, 1]), _flickering(line, rng))
