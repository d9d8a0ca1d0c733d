"""A scan as a channel on the image itself, which refines the probe and the positions as it goes."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._experiments._scans import _probe
from fastecpr._experiments._scans._model import LEVEL, ScanModel
from fastecpr._experiments._scans._probe import Coverage, power, typical
from fastecpr._experiments._scans._slow_phase import SlowPhase
from fastecpr._experiments._scans._sweep import Pulls, Sweep
from fastecpr._noise._estimation import pixel_noise
from fastecpr._options._settings import Scan
from fastecpr.kernels import layout
from fastecpr.kernels._interface import Kernels

# Pixels with at least this share of the typical light get the full step towards the data.
_WELL_LIT = 0.7
# Those with less than this are drawn to the object's mean, and so cannot drift.
_UNLIT = 2e-3
# Below this share, the result fades to that mean and lies outside the support.
_RIM = 0.02
# The kernels' FLOOR in photons, and their REACH in amplitudes of a photon.
_FLOOR, _REACH = 0.05, 2.0
# The probe rests for the first sweep, while the object is still blank.
_PROBE_RESTS = 1
_PROBE_STEP = 0.3
_POSITIONS_REST = 8
_SLOW_PHASE_SWEEPS = 12
_MOST_MOVE = 0.5
_TETHER = 0.01
_FIRST_MODES = 3
# A new mode is kept if it removes this share of the noise and that of so many frames, and if it
# holds the last share of the power.
_MODE_HELPS, _FRAMES_WORTH, _WEAKEST_MODE = 0.02, 12, 0.004
# The probe's noise is taken to be this multiple of what a white object would leave.
_PROBE_NOISE = 1.0
# The search for the defocus: its step, as a share of the window; how many it takes each way from a
# guess, and from none; and how many frames it looks at.
_DEFOCUS_STEP = 0.08
_GUESS_REACH, _BLIND_REACH = 3, 10
_DEFOCUS_FRAMES = 64
_PLAIN_SWEEPS = 12


class ScanFit:
    """For one solve. Images are complex (H, W)."""

    def __init__(
        self, operator: ScanModel, y: Tensor, kernels: Kernels, options: Scan, threads: int
    ) -> None:
        self._operator = operator
        self._options = options
        self._sweep = Sweep(operator, y, kernels, options.steps_in_pixel, threads)
        self._corners = operator.positions_in_image()
        self._frames = operator.frames_in_use
        self._coverage = Coverage(self._sweep.corners, operator.shape)
        self._pattern = operator.mean_pattern.to(y)
        self._counts = torch.stack([(frame >= 0).count_nonzero() for frame in y]).cpu()
        self.power = float(self._pattern.mean())
        # The variance of a strong reading, with the model's error so far.
        self.noise = self.power
        # The same without that error: as given or counted, and roughly, from pixel to pixel.
        self.known_noise = math.inf
        self.roughness = pixel_noise(y[:: -(-len(y) // 8)]) ** 2
        self._most_stray = 0.0 if operator.background is not None else _darkest(self._pattern)
        self.stray = self._most_stray
        self._done = 0
        self._propagator = operator.propagator(y.new_zeros((), dtype=torch.complex64))
        self._probes = self._first_probes()
        self._probe_speed = torch.zeros_like(self._probes)
        self._before: Tensor | None = None
        self._noise_before_mode = math.inf
        self._seeks_modes = True
        self._relight()

    def _levels(self) -> Tensor:
        photon = 4 * self.noise
        levels = [0.0] * layout.LEVEL_COUNT
        levels[layout.FLOOR], levels[layout.REACH] = _FLOOR * photon, _REACH * math.sqrt(photon)
        levels[layout.STRAY], levels[layout.KNEE] = self.stray, self.power
        return self._pattern.new_tensor(levels)

    def _scaled(self, probes: Tensor) -> Tensor:
        """So that a blank object gives the readings' power."""
        return probes * (self._pattern.sum() / power(probes).sum()).sqrt() / LEVEL

    def _first_probes(self) -> Tensor:
        """The guess, or else the probe that gives the mean pattern and has the least phase."""
        if (guess := self._operator.probes) is not None:
            return self._scaled(guess.to(self._pattern.device, torch.complex64))
        probes = self._propagator.inverse(self._pattern.sqrt()[None].to(torch.complex64))
        is_far = self._operator.transfer is None
        return self._scaled(torch.fft.fftshift(probes) if is_far else probes)

    def _refocus(self) -> None:
        """A far-field pattern does not show the probe's defocus, and sweeps mend that slowly."""
        reach = _GUESS_REACH if self._operator.probes is not None else _BLIND_REACH
        widths = [_DEFOCUS_STEP * step for step in range(-reach, reach + 1)]
        scores = self._agreements([_probe.defocused(self._probes[:1], w) for w in widths]).tolist()
        self._sweep.place(self._corners, self._frames)
        best = scores.index(max(scores))
        width = widths[best]
        if 0 < best < len(scores) - 1:
            below, here, above = scores[best - 1 : best + 2]
            width += (
                _DEFOCUS_STEP * (above - below) / (2 * (2 * here - above - below) + layout.TINY)
            )
        # A guess that is this near is likely to be better than the search.
        if abs(width) > _DEFOCUS_STEP / 4:
            self._probes = _probe.defocused(self._probes, width)
            self._relight()

    def _agreements(self, candidates: list[Tensor]) -> Tensor:
        """For each probe, how well two halves of the middle frames agree on a first image."""
        frames = self._frames
        places = self._corners[frames]
        central = frames[(places - places.mean(0)).norm(dim=1).argsort()[:_DEFOCUS_FRAMES]]
        blank = candidates[0].new_full(self._operator.shape, LEVEL)
        levels = self._levels()
        levels[layout.FLOOR], levels[layout.REACH] = 0.1 * self.power, 0
        scores = []
        for probes in candidates:
            pulls, light = [], torch.zeros_like(blank.real)
            for half in (central[::2], central[1::2]):
                self._sweep.place(self._corners.round(), half)
                pulls.append(self._sweep(blank, probes, levels).image)
                light += Coverage(self._sweep.corners, blank.shape).light(probes)
            scores.append(
                ((pulls[0] * pulls[1].conj()).real / (light + 0.1 * typical(light))).sum()
            )
        return torch.stack(scores).nan_to_num()

    def _relight(self) -> None:
        self._light = self._coverage.light(self._probes)
        # The typical diagonal entry of A^H A.
        self.light = float(typical(self._light))

    def begin(self, image: Tensor | None) -> Tensor:
        """The image from which a run starts."""
        self._before = None
        self._probe_speed.zero_()
        if image is None:
            if self._operator.refines_probe and self._operator.transfer is None:
                self._refocus()
            return self._probes.new_full(self._operator.shape, LEVEL)
        return image * (
            LEVEL * (self._light.sum() / (self._light * power(image)).sum()).sqrt()
        ).nan_to_num(1, 1)

    def residual(self, image: Tensor) -> float:
        """The RMS of y - |A image|."""
        sums = self._sweep(image, self._probes, self._levels(), back=False).sums
        return math.sqrt(abs(float(sums[layout.MISFIT])) / int(self._counts[self._frames].sum()))

    def extrapolated(self, image: Tensor) -> Tensor:
        """The image, carried on in the direction in which it has been moving."""
        before, self._before = self._before, image.clone()
        return image if before is None else image + self._momentum() * (image - before)

    def _momentum(self) -> float:
        return min(self._options.momentum, self._done / (self._done + 3))

    def correction(self, image: Tensor) -> Tensor:
        """The way from the image towards the readings. A is refined meanwhile."""
        operator = self._operator
        for_probe = operator.refines_probe and self._done >= _PROBE_RESTS
        for_positions = operator.refines_positions and self._done >= _POSITIONS_REST
        probes = self._probes + self._momentum() * self._probe_speed
        pulls = self._sweep(
            image, probes, self._levels(), for_probe=for_probe, for_positions=for_positions
        )
        light, usual = self._light, self.light
        unlit = (_UNLIT * usual) / (light + _UNLIT * usual)
        mean = (light * image).sum() / light.sum()
        correction = pulls.image / light.clamp(min=_WELL_LIT * usual)
        if self._done % _SLOW_PHASE_SWEEPS == 0:
            self._slow_phase = SlowPhase(self._some_waves(image), self._propagator, operator.shape)
        correction = self._slow_phase(correction, image, (light / (0.3 * usual)).clamp(max=1))
        correction += 0.1 * unlit * (mean - image)
        self._done += 1
        self._learn_noise(pulls.sums.tolist())
        if for_positions:
            self._move(pulls)
        if for_probe:
            exposure = self._coverage.object_power(image, probes.shape[1:])
            change = pulls.probe / exposure.clamp(min=0.3 * exposure.max())
            scattered = 1 - power(mean) * light.sum() / (light * power(image)).sum()
            change = _probe.preconditioned(change, probes, self._propagator, scattered)
            noise = _PROBE_NOISE * min(self.noise, self.known_noise) / exposure.max()
            probes = _probe.denoised(probes + _PROBE_STEP * change, noise)
            self._probes, self._probe_speed = probes, probes - self._probes
            self._try_modes()
            self._relight()
        return correction

    def _some_waves(self, image: Tensor) -> Tensor:
        """The exit waves of two frames that are far apart in the scan's order."""
        height, width = self._pattern.shape
        corners = self._sweep.corners[:: len(self._sweep.corners) // 2 + 1].tolist()
        windows = [image[top : top + height, left : left + width] for top, left in corners]
        return torch.stack(windows)[:, None] * self._probes

    def _learn_noise(self, sums: list[float]) -> None:
        scatter = sums[layout.SCATTER] / (4 * sums[layout.SCATTER_WEIGHT] + layout.TINY)
        if not math.isfinite(scatter):
            return
        self.noise = min(max(scatter, 1e-8 * self.power), self.power)
        change = sums[layout.STRAY_PULL] / (sums[layout.STRAY_STIFFNESS] + layout.TINY)
        self.stray = min(max(self.stray + 0.5 * change, 0.5 * self.stray), self._most_stray)

    def _move(self, pulls: Pulls) -> None:
        pull, stiffness = pulls.moves.nan_to_num().cpu().double().unbind(-1)
        # A frame that shows little along an axis stays near its given position.
        tether = _TETHER * stiffness.mean()
        away = self._corners - self._operator.positions_in_image()
        moves = (pull - tether * away) / (stiffness + tether + layout.TINY)
        moves = moves.clamp(-_MOST_MOVE, _MOST_MOVE)
        frames = self._frames
        moves[frames] -= moves[frames].mean(0)
        most = (
            torch.tensor(self._operator.shape, device="cpu")
            - torch.tensor(self._pattern.shape, device="cpu")
            - 1
        )
        self._corners = (self._corners + moves).clamp(min=1).minimum(most)
        self.use(frames)

    def use(self, frames: Tensor) -> None:
        """Sweep over these frames from now on."""
        self._frames = frames
        self._sweep.place(self._corners, frames)
        self._coverage = Coverage(self._sweep.corners, self._operator.shape)
        self._relight()

    def predict(self, image: Tensor, frames: Tensor) -> Tensor:
        """The amplitudes of these frames."""
        fitted = self._operator.fitted(self._probes, self._corners).of_frames(frames)
        given = self._operator.background
        return (fitted.amplitudes(image).square() + (self.stray if given is None else given)).sqrt()

    def without_prior(self) -> Tensor:
        """The image that plain gradient steps reach from a blank one, with the probe as it is."""
        image = before = self._probes.new_full(self._operator.shape, LEVEL)
        for done in range(_PLAIN_SWEEPS):
            image, before = image + done / (done + 3) * (image - before), image
            pull = self._sweep(image, self._probes, self._levels()).image
            image = image + pull / self._light.clamp(min=_WELL_LIT * self.light)
        return self.finish(image)[1]

    def _try_modes(self) -> None:
        """Add those that were asked for; or try one every so often, until one does not help."""
        options, asked = self._options, self._operator.modes
        since = self._done - _FIRST_MODES
        if (
            since < 0
            or since % options.sweeps_for_modes
            or (asked and since)
            or not self._seeks_modes
        ):
            return
        probes = _probe.orthogonal(self._probes)
        if asked:
            more = asked - len(probes)
        else:
            # Any mode fits some noise, and the more so the fewer the frames.
            least = _MODE_HELPS + _FRAMES_WORTH / len(self._frames)
            powers = power(probes).sum((1, 2))
            faded = bool(powers[-1] < _WEAKEST_MODE * powers.sum())
            self._seeks_modes = not faded and self.noise < (1 - least) * self._noise_before_mode
            self._noise_before_mode = self.noise
            probes = probes if self._seeks_modes or not since else probes[:-1]
            more = int(self._seeks_modes and len(probes) < options.max_modes)
            self._seeks_modes = more > 0
        if len(probes) + more != len(self._probes):
            self._probes = _probe.with_new_modes(probes, more)
            self._probe_speed = torch.zeros_like(self._probes)

    def finish(self, image: Tensor) -> tuple[ScanModel, Tensor, Tensor]:
        """The refined operator, the image with its ambiguities fixed, and where it is lit."""
        operator, light, probes = self._operator, self._light, _probe.orthogonal(self._probes)
        support = light > _RIM * self.light
        weights = light.clamp(max=self.light).square()
        if operator.refines_probe and operator.transfer is None:
            image, probes = _without_ramp(image, probes, weights)
        mean = (weights * image).sum() / weights.sum()
        gain = LEVEL * weights.sum() / (weights * image.abs()).sum() * mean.sgn().conj()
        image = gain * torch.lerp(
            mean.expand_as(image), image, (light / (_RIM * self.light)).clamp(max=1).to(image)
        )
        return operator.fitted(probes / gain, self._corners), image, support


def _darkest(pattern: Tensor) -> float:
    """The most that an even background can be: the level of the mean pattern's darkest parts."""
    blocks = torch.nn.functional.adaptive_avg_pool2d(pattern[None], 8)
    return min(float(blocks.min()), 0.3 * float(pattern.mean()))


def _without_ramp(image: Tensor, probes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Move the phase ramp that leaves the object's weighted sum largest into the probe."""
    axes = [torch.arange(side, device=image.device).to(weights) for side in image.shape]
    spectrum = power(torch.fft.fft2(weights * image, s=[2 * side for side in image.shape]))
    peak = divmod(int(spectrum.nan_to_num().argmax()), spectrum.shape[1])
    slopes = [
        math.pi * ((at + n) % (2 * n) - n) / n for at, n in zip(peak, image.shape, strict=True)
    ]

    def ramp(shape: torch.Size) -> Tensor:
        down, across = (
            torch.exp(1j * s * x[:n]) for s, x, n in zip(slopes, axes, shape, strict=True)
        )
        return down[:, None] * across

    for _ in range(3):
        level = weights * image * ramp(image.shape).conj()
        level = level * level.sum().sgn().conj()
        for axis, places in enumerate(axes):
            line, mass = level.sum(1 - axis), level.abs().sum(1 - axis)
            offsets = places - (mass * places).sum() / mass.sum()
            bend = torch.maximum((line.real * offsets**2).sum(), 0.3 * (mass * offsets**2).sum())
            slopes[axis] += float((line.imag * offsets).sum() / bend)
    return image * ramp(image.shape).conj(), probes * ramp(probes.shape[1:])
