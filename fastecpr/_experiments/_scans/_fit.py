"""A scan as a channel on the image itself, which refines the probe and the positions as it goes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus, power, some_frames
from fastecpr._data._frame import Frame
from fastecpr._ec._sweep import Gradients, Sweep
from fastecpr._ec._sweep_fit import AT_FLOOR, SAMPLED_FRAMES, Lit, SweepFit, as_image
from fastecpr._experiments._scans import _probe
from fastecpr._experiments._scans._descent import WELL_LIT, Descent, Frames
from fastecpr._experiments._scans._drifts import Drifts
from fastecpr._experiments._scans._model import LEVEL
from fastecpr._experiments._scans._parameters import Review, scan_of
from fastecpr._experiments._scans._probe import first_probes, refocused
from fastecpr._noise._estimation import Noise
from fastecpr._noise._score import Sample
from fastecpr._options._settings import Scan
from fastecpr._physics._domain import to_planes
from fastecpr._physics._fft import PlaneFFT
from fastecpr._physics._model import Transform
from fastecpr._physics._spectrum import quick_side
from fastecpr.kernels._formulas import conjugate_product, squared_modulus
from fastecpr.kernels._interface import Kernels, State
from fastecpr.kernels.layout import TINY

# Below this share of the typical light, the result fades to its mean and lies outside the support.
_RIM = 0.02
# The sweeps for which each unknown rests, while the object is still blank or rough.
_RESTS = {"probe": 1, "flux": 4, "positions": 4}
_POSITIONS_MOMENTUM = 0.6
_FIRST_MODES = 3
# A growing scan's momentum begins as if it had had so many sweeps.
_HEAD_START = 3
# A new mode is kept if it removes this share of the noise and that of so many frames, and if it
# holds the last share of the power.
_MODE_HELPS, _FRAMES_WORTH, _WEAKEST_MODE = 0.04, 12, 0.004
_PLAIN_SWEEPS = 12
# So many sweeps take half of the frames, where that many frames light the usual pixel. On generated
# scans with overlaps from 10 to 60, that costs under 0.1 dB on average.
_EARLY_SWEEPS, _AMPLE_OVERLAP = 8, 10
# The frames must also differ by this multiple of the noise's variance.
_AMPLE_SIGNAL = 2
# A graph keeps its own copy of the readings. More than these give each launch enough to do anyway.
_MOST_REPLAYED = 1 << 26
# If the counts' variance is not Poisson's, their law is known only roughly, and this share of their
# variance may be noise too. It was set with one measured electron scan in view.
_UNKNOWN_NOISE = 0.25


class ScanFit(SweepFit):
    _carried = "_descent", "_placed", "_taken", "_early", "_refines_probe"

    def __init__(
        self, frame: Frame, transform: Transform, state: State, options: Scan, threads: int
    ) -> None:
        self._scan = scan = scan_of(frame)
        self._pattern = pattern = scan.mean_pattern.to(frame.y)
        super().__init__(frame, transform, state, float(pattern.mean()), options.momentum)
        self._options, self._refines_probe, self._drifts = options, scan.refines_probe, Drifts(scan)
        optics = scan.background, scan.operator.transfer, scan.tilts
        sweep = Sweep(self.y, self.kernels, options.steps_in_pixel, threads, *optics)
        sweep.light_with(scan.flux)
        stray = 0.0 if scan.background is not None else _darkest(pattern)
        probes = first_probes(scan.operator, (pattern - stray).clamp(min=0))
        known = self.intensity, self.known_noise, stray, scan.coherence
        self._descent = Descent(scan, sweep, probes, known, self.kernels)
        # By their numbers, while the positions stay as they are.
        self._placed: dict[tuple[int, ...], Frames] = {}
        self._taken: tuple[int, ...] | None = None
        self._early: Tensor | None = None
        self._defocus = scan.defocus
        # A growing scan's probe and noise have been learnt from the frames before.
        self.takes_last_step = not scan.seen
        self.head_start = _HEAD_START * (scan.seen > 0)
        self._noise_before_mode = math.inf
        self._before_mode: Tensor | None = None
        self._seeks_modes = scan.refines_probe and scan.modes != len(probes)
        self.plain_image = lambda: to_planes(self._without_prior()[None])

    @property
    def noise(self) -> float:
        return float(self._descent.noise)

    @property
    def sweep(self) -> Sweep:
        return self._descent.sweep

    def fit_to_start(self, start: Tensor, residuals: Tensor, is_least_squares: bool) -> None:
        self._descent.noise = self._pattern.new_full(
            (), min(float(residuals) ** 2, self.intensity) + TINY
        )

    def lit(self, image: Tensor) -> Lit:
        return image, self._descent.probes.modes, self._descent.levels()

    def _frames(self, frames: Tensor, watched: Tensor | None = None) -> Frames:
        if (key := tuple(frames.tolist())) not in self._placed:
            self._placed[key] = self._descent.frames(self._drifts.corners, frames, watched)
        return self._placed[key]

    def _early_frames(self, is_warm: bool) -> Tensor | None:
        """Half of them will do while the image is rough, unless overlap or photons are scarce.

        A growing scan's image is rough only where its new frames are, so it takes all of those.
        """
        overlap = self._descent.overlap()
        noise = self.roughness if math.isinf(self.known_noise) else self.known_noise
        variance = some_frames(self.y, SAMPLED_FRAMES).var(0).mean()
        if self._drifts.kinds or not (
            (overlap >= _AMPLE_OVERLAP) & (variance > _AMPLE_SIGNAL * noise)
        ):
            return None
        is_taken = self.shown >= (self._scan.seen if is_warm else math.inf)
        is_taken[_every_other(self._scan.operator.positions[self.shown])] = True
        return self.shown[is_taken]

    def take_frames(self) -> None:
        """Hidden ones still find their own flux and position."""
        frames, is_watched = self.shown, bool(self._drifts.kinds & {"flux", "positions"})
        # Withheld frames rejoin before a run ends, so even the shortest one sees all.
        if self._early is not None and self.done < _EARLY_SWEEPS and len(self.hidden):
            frames = self._early
        if (key := tuple(frames.tolist())) != self._taken:
            self._descent.take(self._frames(frames, self.hidden if is_watched else None))
            self._taken = key

    def first_image(self, image: Tensor | None) -> Tensor:
        scan, descent, probes = self._scan, self._descent, self._descent.probes.modes
        self.take_frames()
        is_far = scan.operator.transfer is None
        if image is None and scan.refines_probe and is_far and not scan.is_focused:
            probes, self._defocus = refocused(scan, descent.sweep, probes, self.kernels)
        descent.restart(probes)
        if image is None or scan.seen:
            self._early = self._early_frames(is_warm=image is not None)
            self.take_frames()
        if image is None:
            return probes.new_full(scan.operator.shape, LEVEL)
        gain = LEVEL * (descent.light.sum() / (descent.light * power(image)).sum()).sqrt()
        return image * gain.nan_to_num(1, 1)

    def rejoin(self, image: Tensor) -> None:
        if self._scan.keeps_reserve:
            self.in_use = self.shown
        super().rejoin(image)

    def image_noise(self) -> Tensor:
        return self._descent.image_noise(self.done)

    def correction(self, image: Tensor) -> Tensor:
        ready = {kind for kind, rests in _RESTS.items() if self.done >= rests}
        drifts = self._drifts.kinds & (ready | {"background"})
        refines_probe, moves = self._refines_probe and "probe" in ready, "positions" in drifts
        fit = self.lit(image) if "background" in drifts else None
        correction, gradients, exposure = self._descent.step(
            image, self.done, self.momentum, refines_probe, moves
        )
        self._learn_drifts(
            drifts - (set() if refines_probe else {"probe"}), gradients, exposure, fit
        )
        self.done += 1
        if self.done == _EARLY_SWEEPS:
            self.take_frames()
        return correction

    def _learn_drifts(
        self, kinds: frozenset[str], gradients: Gradients, exposure: Tensor, fit: Lit | None
    ) -> None:
        drifts, sweep = self._drifts, self._descent.sweep
        if "flux" in kinds:
            drifts.learn_flux(sweep, gradients)
        if "probe" in kinds:
            drifts.learn_probe(sweep, gradients, exposure)
        if fit:
            drifts.learn_background(sweep, fit, self.y)
        if "positions" in kinds:
            drifts.learn_positions(sweep, gradients, _POSITIONS_MOMENTUM * self.momentum)
            self._placed, self._taken = {}, None
            self.take_frames()

    def amplitudes(self, image: Tensor, frames: Tensor) -> Tensor:
        sweep = self._descent.sweep.at(self._frames(frames).placement)
        return sweep.intensities(*self.lit(image)).sqrt_()

    def carried(self) -> dict[str, Any] | None:
        """The host learns any drifts, between the sweeps."""
        if self._drifts.kinds or self.y.numel() > _MOST_REPLAYED:
            return None
        # The host places the frames too, so that is done beforehand.
        for frames in filter(len, (self.in_use, self.shown, self.hidden)):
            self._frames(frames)
        return super().carried()

    def iterations_to_choice(self) -> float:
        if not self._seeks_modes:
            return math.inf
        since = self.done - _FIRST_MODES
        return (
            -since
            if since < 0
            else self._options.sweeps_for_modes - since % self._options.sweeps_for_modes
        )

    def choose(self) -> None:
        """Add the modes that were asked for; or try one every so often, until one does not help."""
        descent, asked = self._descent, self._scan.modes
        probes, noise = _probe.orthogonal(descent.probes.modes), self.noise
        if asked:
            more, self._seeks_modes = asked - len(probes), False
        else:
            # Any mode fits some noise, and the more so the fewer the frames.
            least = _MODE_HELPS + _FRAMES_WORTH / len(descent.sweep.frames)
            powers = power(probes).sum((1, 2))
            faded = bool(powers[-1] < _WEAKEST_MODE * powers.sum())
            helped = not faded and noise < (1 - least) * self._noise_before_mode
            # The other modes have made room for one that did not help, so they are restored too.
            probes = probes if helped or self._before_mode is None else self._before_mode
            self._noise_before_mode, self._before_mode = noise, probes
            self._seeks_modes = helped and len(probes) < self._options.max_modes
            self._seeks_modes &= not self._is_at_floor
            more = int(self._seeks_modes)
        if len(probes) + more != len(descent.probes.modes):
            descent.use(_probe.with_new_modes(probes, more))

    def _review(self, image: Tensor) -> Review:
        """What else the readings call for. Only a fit that is worse than its noise can gain."""
        if not self._scan.reviews or self._is_at_floor:
            return Review()
        descent = self._descent
        exposure = descent.coverage.exposure(power(image), self._pattern.shape)
        count, noise = int(self.counts[self.in_use].sum()), min(self.noise, self.known_noise)
        fit = self.lit(image)
        return self._drifts.review(descent.sweep, fit, self.y, exposure, noise, count)

    @property
    def _is_at_floor(self) -> bool:
        return self.noise < AT_FLOOR * self.known_noise < math.inf

    def _without_prior(self) -> Tensor:
        """The image that plain gradient steps reach from a blank one, with the probe as it is."""
        descent = self._descent
        image = before = descent.probes.modes.new_full(self._scan.operator.shape, LEVEL)
        for done in range(_PLAIN_SWEEPS):
            image, before = image + done / (done + 3) * (image - before), image
            gradient = descent.sweep(*self.lit(image)).image
            image = image + gradient / descent.light.clamp(min=WELL_LIT * descent.usual)
        return self._tidied(image)[1]

    def _tidied(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probes and the image, with their ambiguities fixed."""
        light, usual = self._descent.light, self._descent.usual
        probes = _probe.orthogonal(self._descent.probes.modes)
        weights = light.clamp(max=usual).square()
        if self._refines_probe and self._scan.operator.transfer is None:
            image, probes = _without_ramp(image, probes, weights, self.kernels)
        mean = (weights * image).sum() / weights.sum()
        gain = LEVEL * weights.sum() / (weights * modulus(image)).sum() * mean.sgn().conj()
        image = gain * (mean + (image - mean) * (light / (_RIM * usual)).clamp(max=1))
        return probes / gain, image

    def finished(
        self, frame: Frame, image: Tensor, support: Tensor
    ) -> tuple[Frame, Tensor, Tensor]:
        """The support is where the image is lit."""
        scan, descent, field = self._scan, self._descent, as_image(image)
        probes, tidy = self._tidied(field)
        frame = frame.with_parameters(
            operator=scan.operator.fitted(probes, self._drifts.corners),
            flux=self._drifts.flux,
            defocus=self._defocus,
            review=self._review(field),
            initial=scan.initial or scan,
        )
        if (background := self.sweep.background.view_as(self._pattern) + descent.stray).any():
            frame = replace(
                frame, source=replace(frame.source, background=background.expand_as(frame.y))
            )
        return frame, to_planes(tidy[None]), descent.light > _RIM * descent.usual

    def sample(self, frame: Frame, index: int, prediction: Tensor) -> Sample | None:
        return self.scored(prediction[0], featureless=self._scan.mean_frame.sqrt())

    def second_look(self, frame: Frame, index: int, sample: Sample) -> tuple[Sample, Noise]:
        return sample._replace(unknown_noise=_UNKNOWN_NOISE * (self._scan.excess > 1)), self.noises[
            0
        ]


def _every_other(places: Tensor) -> Tensor:
    """Return the numbers of half of them, evenly spread: they are counted along a Z-order curve."""
    places = places - places.amin(0)
    cells = (places * (1023 / places.max())).long()
    bits = torch.arange(10, device="cpu")
    spread = ((cells[..., None] >> bits & 1) << 2 * bits).sum(-1)
    return (2 * spread[:, 0] + spread[:, 1]).argsort(stable=True)[::2].sort().values


def _darkest(pattern: Tensor) -> float:
    """The most that an even background can be: the level of the mean pattern's darkest parts."""
    blocks = torch.nn.functional.adaptive_avg_pool2d(pattern[None], 8)
    return min(float(blocks.min()), 0.3 * float(pattern.mean()))


def _without_ramp(
    image: Tensor, probes: Tensor, weights: Tensor, kernels: Kernels
) -> tuple[Tensor, Tensor]:
    """Move the phase ramp that leaves the object's weighted sum largest into the probe."""
    axes = [torch.arange(side, device=image.device).to(weights) for side in image.shape]
    grid, weighted = [quick_side(2 * side) for side in image.shape], weights * image
    spectrum = squared_modulus(kernels, PlaneFFT(kernels, grid).forward(weighted))
    peak = divmod(int(spectrum.argmax()), grid[1])
    slopes = [2 * math.pi * ((at / n + 0.5) % 1 - 0.5) for at, n in zip(peak, grid, strict=True)]

    def ramp(shape: torch.Size) -> Tensor:
        down, across = (
            torch.exp(1j * s * x[:n]) for s, x, n in zip(slopes, axes, shape, strict=True)
        )
        return down[:, None] * across

    masses = modulus(weighted)
    for _ in range(3):
        level = conjugate_product(kernels, weighted, ramp(image.shape))
        turn = level.sum().sgn().conj()
        for axis, places in enumerate(axes):
            line, mass = level.sum(1 - axis) * turn, masses.sum(1 - axis)
            offsets = places - (mass * places).sum() / mass.sum()
            curvature = torch.maximum(
                (line.real * offsets**2).sum(), 0.3 * (mass * offsets**2).sum()
            )
            slopes[axis] += float((line.imag * offsets).sum() / curvature)
    return image * ramp(image.shape).conj(), probes * ramp(probes.shape[1:])
