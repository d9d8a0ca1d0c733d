"""A scan as a channel on the image itself, which refines the probe and the positions as it goes."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._ec._pace import Pace
from fastecpr._ec._sweep import Pulls, Sweep
from fastecpr._ec._swept_readings import Fit
from fastecpr._experiments._scans import _probe
from fastecpr._experiments._scans._drifts import Drifts
from fastecpr._experiments._scans._model import FRAMES_AT_ONCE, LEVEL, Review, ScanModel
from fastecpr._experiments._scans._probe import Coverage, typical
from fastecpr._experiments._scans._slow_phase import SlowPhase
from fastecpr._experiments._scans._start import first_probes, refocused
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
# The sweeps for which each unknown rests, while the object is still blank or rough.
_RESTS = {"probe": 1, "flux": 4, "positions": 4}
_PROBE_STEP, _POSITIONS_MOMENTUM = 0.3, 0.6
# A fit has nothing left to gain within this multiple of the noise's variance.
_AT_FLOOR = 1.2
_SLOW_PHASE_SWEEPS = 12
_FIRST_MODES = 3
# A new mode is kept if it removes this share of the noise and that of so many frames, and if it
# holds the last share of the power.
_MODE_HELPS, _FRAMES_WORTH, _WEAKEST_MODE = 0.02, 12, 0.004
# The probe's noise is taken to be this multiple of what a white object would leave.
_PROBE_NOISE = 1.0
_PLAIN_SWEEPS = 12
# The model's error is alike in many readings, and does not average out as noise does. So it counts
# this many times, up to this multiple of the noise.
_COHERENCE, _MOST_RAISED = 3.0, 2.0


class ScanFit(Fit):
    def __init__(
        self, operator: ScanModel, y: Tensor, kernels: Kernels, options: Scan, threads: int
    ) -> None:
        self._operator = operator
        self._options = options
        self._sweep = Sweep(operator, y, kernels, options.steps_in_pixel, threads)
        self._y = y
        self._drifts = Drifts(operator, self._sweep)
        self._in_use, self._hidden = operator.frames_in_use, operator.frames_in_use[:0]
        self._coverage = Coverage(self._sweep.corners, operator.shape)
        self._pattern = operator.mean_pattern.to(y)
        self._counts = torch.cat(
            [(chunk >= 0).sum((1, 2)) for chunk in y.split(FRAMES_AT_ONCE)]
        ).cpu()
        self.power = float(self._pattern.mean())
        self.noise = self.power
        self.roughness = pixel_noise(y[:: -(-len(y) // 8)]) ** 2
        self._most_stray = 0.0 if operator.background is not None else _darkest(self._pattern)
        self.stray = self._most_stray
        self.most_momentum = options.momentum
        self._propagator = operator.propagator(y.new_zeros((), dtype=torch.complex64))
        self._probes = first_probes(operator, (self._pattern - self.stray).clamp(min=0))
        self._probe_speed = torch.zeros_like(self._probes)
        self._noise_before_mode = math.inf
        self._seeks_modes = True
        self._relight()

    def _levels(self) -> Tensor:
        photon = 4 * self.noise
        levels = [0.0] * layout.LEVEL_COUNT
        levels[layout.FLOOR], levels[layout.REACH] = _FLOOR * photon, _REACH * math.sqrt(photon)
        levels[layout.STRAY], levels[layout.KNEE] = self.stray, self.power
        return self._pattern.new_tensor(levels)

    def _relight(self) -> None:
        self._light = self._coverage.light(self._probes)
        # The typical diagonal entry of A^H A.
        self.light = float(typical(self._light))

    def begin(self, image: Tensor | None) -> Tensor:
        self._before = None
        self._probe_speed.zero_()
        self._image_pace, self._probe_pace = Pace(), Pace()
        if image is None:
            scan = self._operator
            if scan.refines_probe and scan.transfer is None and not scan.is_focused:
                self._probes = refocused(scan, self._sweep, self._probes)
                self._relight()
            return self._probes.new_full(self._operator.shape, LEVEL)
        return image * (
            LEVEL * (self._light.sum() / (self._light * power(image)).sum()).sqrt()
        ).nan_to_num(1, 1)

    def residual(self, image: Tensor) -> float:
        sums = self._sweep(image, self._probes, self._levels(), ()).sums
        return math.sqrt(
            abs(float(sums[layout.MISFIT])) / int(self._counts[self._sweep.frames].sum())
        )

    def image_noise(self) -> float:
        beyond = max(self.noise - self.known_noise, 0)
        noise = self.noise + min((_COHERENCE - 1) * beyond, _MOST_RAISED * self.known_noise)
        return self._operator.coherence * noise / self.light

    def correction(self, image: Tensor) -> Tensor:
        """The way from the image towards the readings. A is refined meanwhile."""
        operator = self._operator
        wanted = self._wanted()
        probes = self._probes + self.momentum * self._probe_speed
        pulls = self._sweep(image, probes, self._levels(), wanted)
        light, usual = self._light, self.light
        unlit = (_UNLIT * usual) / (light + _UNLIT * usual)
        mean = (light * image).sum() / light.sum()
        correction = pulls.image / light.clamp(min=_WELL_LIT * usual)
        if self.done % _SLOW_PHASE_SWEEPS == 0:
            self._slow_phase = SlowPhase(self._some_waves(image), self._propagator, operator.shape)
        correction = self._slow_phase(correction, image, (light / (0.3 * usual)).clamp(max=1))
        correction = self._image_pace(image, correction)
        correction += 0.1 * unlit * (mean - image)
        exposure = self._coverage.object_power(image, probes.shape[1:])
        self._learn_drifts(pulls, image, exposure, wanted)
        self.done += 1
        self._learn_noise(pulls.sums.tolist())
        if "probe" in wanted:
            change = pulls.probe / exposure.clamp(min=0.3 * exposure.max())
            scattered = 1 - power(mean) * light.sum() / (light * power(image)).sum()
            # Patterns that lie between each other's pixels show much of the rest.
            scattered += operator.tilts is not None
            change = _probe.preconditioned(change, probes, self._propagator, scattered)
            noise = _PROBE_NOISE * min(self.noise, self.known_noise) / exposure.max()
            probes = _probe.denoised(probes + self._probe_pace(probes, _PROBE_STEP * change), noise)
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

    def _learn_drifts(
        self, pulls: Pulls, image: Tensor, exposure: Tensor, wanted: set[str]
    ) -> None:
        drifts = self._drifts
        if "flux" in wanted:
            drifts.learn_flux(pulls)
        if "probe" in drifts.kinds & wanted:
            drifts.learn_probe(pulls, exposure)
        if "background" in drifts.kinds:
            drifts.learn_background(image, self._probes, self._levels(), self._y)
        if "positions" in wanted:
            drifts.learn_positions(pulls, _POSITIONS_MOMENTUM * self.momentum)
            self.hide(self._hidden)

    def _wanted(self) -> set[str]:
        """What this sweep is to find pulls on."""
        free = self._drifts.kinds - {"probe"} | (
            {"probe"} if self._operator.refines_probe else set()
        )
        return {"image"} | {
            kind for kind, rests in _RESTS.items() if kind in free and self.done >= rests
        }

    def review(self, image: Tensor) -> Review:
        """What else the readings call for. Only a fit that is worse than its noise can gain."""
        if not self._operator.calibrates or self._is_at_floor:
            return Review()
        exposure = self._coverage.object_power(image, self._probes.shape[1:])
        count, noise = int(self._counts[self._in_use].sum()), min(self.noise, self.known_noise)
        fit = image, self._probes, self._levels()
        return self._drifts.review(fit, self._y, exposure, noise, count)

    @property
    def _is_at_floor(self) -> bool:
        return self.noise < _AT_FLOOR * self.known_noise < math.inf

    def hide(self, frames: Tensor) -> None:
        """Sweep over all but these from now on. They still find their own flux and position."""
        self._hidden = frames
        watched = frames if self._drifts.kinds & {"flux", "positions"} else None
        self._sweep.place(
            self._drifts.corners, self._in_use[~torch.isin(self._in_use, frames)], watched
        )
        self._coverage = Coverage(self._sweep.corners, self._operator.shape)
        self._relight()

    def predict(self, image: Tensor, frames: Tensor) -> Tensor:
        sweep = self._sweep.over(self._drifts.corners, frames)
        return sweep.intensities(image, self._probes, self._levels()).sqrt_()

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
        since = self.done - _FIRST_MODES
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
            least = _MODE_HELPS + _FRAMES_WORTH / len(self._sweep.frames)
            powers = power(probes).sum((1, 2))
            faded = bool(powers[-1] < _WEAKEST_MODE * powers.sum())
            self._seeks_modes = not faded and self.noise < (1 - least) * self._noise_before_mode
            self._noise_before_mode = self.noise
            probes = probes if self._seeks_modes or not since else probes[:-1]
            more = int(
                self._seeks_modes and len(probes) < options.max_modes and not self._is_at_floor
            )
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
        found = operator.fitted(probes / gain, self._drifts.corners)._with(flux=self._drifts.flux)
        return found, image, support

    @property
    def background(self) -> Tensor:
        """All of it, (h, w)."""
        return self._sweep.background.view_as(self._pattern) + self.stray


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
