"""A scan as a channel on the image itself, which refines the probe and the positions as it goes."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fastecpr._base._arrays import measured_ones, modulus, power
from fastecpr._ec._sweep import Gradients, Sweep
from fastecpr._ec._swept_readings import Fit
from fastecpr._experiments._scans import _probe
from fastecpr._experiments._scans._coverage import typical
from fastecpr._experiments._scans._descent import WELL_LIT, Descent, Frames
from fastecpr._experiments._scans._drifts import Drifts, Fitted
from fastecpr._experiments._scans._model import FRAMES_AT_ONCE, LEVEL, Review, ScanModel
from fastecpr._experiments._scans._start import first_probes, refocused
from fastecpr._noise._estimation import pixel_noise
from fastecpr._options._settings import Scan
from fastecpr._physics._fft import PlaneFFT
from fastecpr._physics._spectrum import quick_side
from fastecpr.kernels._formulas import conjugate_product, squared_modulus
from fastecpr.kernels._interface import Kernels

# Below this share of the typical light, the result fades to its mean and lies outside the support.
_RIM = 0.02
# The sweeps for which each unknown rests, while the object is still blank or rough.
_RESTS = {"probe": 1, "flux": 4, "positions": 4}
_POSITIONS_MOMENTUM = 0.6
# A fit has nothing left to gain within this multiple of the noise's variance.
_AT_FLOOR = 1.2
_FIRST_MODES = 3
# A new mode is kept if it removes this share of the noise and that of so many frames, and if it
# holds the last share of the power.
_MODE_HELPS, _FRAMES_WORTH, _WEAKEST_MODE = 0.02, 12, 0.004
_PLAIN_SWEEPS = 12
# So many frames show the noise, and how much the frames differ.
_SAMPLED = 8
# So many sweeps take half of the frames, where that many frames light the usual pixel. On generated
# scans with overlaps from 10 to 60, that costs under 0.1 dB on average.
_EARLY_SWEEPS, _AMPLE_OVERLAP = 8, 10
# The frames must also differ by this multiple of the noise's variance.
_AMPLE_SIGNAL = 2
# A graph keeps its own copy of the readings. More than these give each launch enough to do anyway.
_MOST_REPLAYED = 1 << 26


class ScanFit(Fit):
    def __init__(
        self,
        operator: ScanModel,
        y: Tensor,
        known_noise: float,
        kernels: Kernels,
        options: Scan,
        threads: int,
    ) -> None:
        self._operator, self._options, self._y, self.kernels = operator, options, y, kernels
        sweep = Sweep(operator, y, kernels, options.steps_in_pixel, threads)
        self._drifts = Drifts(operator)
        self._in_use, self._hidden = operator.frames_in_use, operator.frames_in_use[:0]
        self._pattern = pattern = operator.mean_pattern.to(y)
        counts = [measured_ones(chunk).sum((1, 2)) for chunk in y.split(FRAMES_AT_ONCE)]
        self._counts = torch.cat(counts).cpu().long()
        self.power, self.known_noise = float(pattern.mean()), known_noise
        self.roughness = pixel_noise(y[:: -(-len(y) // _SAMPLED)]) ** 2
        self.most_momentum, self._refines_probe = options.momentum, operator.refines_probe
        stray = 0.0 if operator.background is not None else _darkest(pattern)
        probes = first_probes(operator, (pattern - stray).clamp(min=0))
        known = self.power, known_noise, stray, operator.coherence
        self._descent = Descent(operator, sweep, probes, known, kernels)
        # By their numbers, while the positions stay as they are.
        self._placed: dict[tuple[int, ...], Frames] = {}
        self._taken: tuple[int, ...] | None = None
        self._early: Tensor | None = None
        self._defocus = operator.defocus
        self._noise_before_mode = math.inf
        self._seeks_modes = operator.refines_probe and operator.modes != len(probes)

    @property
    def noise(self) -> float:
        return float(self._descent.noise)

    @noise.setter
    def noise(self, variance: float) -> None:
        self._descent.noise = self._pattern.new_full((), variance)

    @property
    def _fitted(self) -> tuple[Tensor, Tensor]:
        """What a sweep takes beside the image."""
        return self._descent.probes.modes, self._descent.levels()

    def _frames(self, frames: Tensor, watched: Tensor | None = None) -> Frames:
        if (key := tuple(frames.tolist())) not in self._placed:
            self._placed[key] = self._descent.frames(self._drifts.corners, frames, watched)
        return self._placed[key]

    def _shown(self) -> Tensor:
        return self._in_use[~torch.isin(self._in_use, self._hidden)]

    def _early_frames(self) -> Tensor | None:
        """Half of them will do while the image is rough, unless overlap or photons are scarce."""
        descent = self._descent
        overlap = descent.usual / typical(power(descent.probes.modes).sum(0))
        noise = self.roughness if math.isinf(self.known_noise) else self.known_noise
        variance = self._y[:: -(-len(self._y) // _SAMPLED)].var(0).mean()
        if self._drifts.kinds or not (
            (overlap >= _AMPLE_OVERLAP) & (variance > _AMPLE_SIGNAL * noise)
        ):
            return None
        return self._operator.every_other(self._shown())

    def _take_frames(self) -> None:
        """Hidden ones still find their own flux and position."""
        frames, is_watched = self._shown(), bool(self._drifts.kinds & {"flux", "positions"})
        # Withheld frames rejoin before a run ends, so even the shortest one sees all.
        if self._early is not None and self.done < _EARLY_SWEEPS and len(self._hidden):
            frames = self._early
        if (key := tuple(frames.tolist())) != self._taken:
            self._descent.take(self._frames(frames, self._hidden if is_watched else None))
            self._taken = key

    def hide(self, frames: Tensor) -> None:
        self._hidden = frames
        self._take_frames()

    def begin(self, image: Tensor | None) -> Tensor:
        scan, descent, probes = self._operator, self._descent, self._descent.probes.modes
        self._before = None
        self._take_frames()
        if image is None and scan.refines_probe and scan.transfer is None and not scan.is_focused:
            probes, self._defocus = refocused(scan, descent.sweep, probes, self.kernels)
        descent.restart(probes)
        if image is None:
            self._early = self._early_frames()
            self._take_frames()
            return probes.new_full(scan.shape, LEVEL)
        gain = LEVEL * (descent.light.sum() / (descent.light * power(image)).sum()).sqrt()
        return image * gain.nan_to_num(1, 1)

    def residual(self, image: Tensor) -> float:
        sweep = self._descent.sweep
        return math.sqrt(sweep.misfit(image, *self._fitted) / int(self._counts[sweep.frames].sum()))

    def image_noise(self) -> Tensor:
        return self._descent.image_noise()

    def correction(self, image: Tensor) -> Tensor:
        """The way from the image towards the readings. A is refined meanwhile."""
        ready = {kind for kind, rests in _RESTS.items() if self.done >= rests}
        drifts = self._drifts.kinds & (ready | {"background"})
        refines_probe, moves = self._refines_probe and "probe" in ready, "positions" in drifts
        fit = (image, *self._fitted) if "background" in drifts else None
        correction, gradients, exposure = self._descent.step(
            image, self.done, self.momentum, refines_probe, moves
        )
        self._learn_drifts(
            drifts - (set() if refines_probe else {"probe"}), gradients, exposure, fit
        )
        self.done += 1
        if self.done == _EARLY_SWEEPS:
            self._take_frames()
        return correction

    def _learn_drifts(
        self, kinds: set[str], gradients: Gradients, exposure: Tensor, fit: Fitted | None
    ) -> None:
        drifts, sweep = self._drifts, self._descent.sweep
        if "flux" in kinds:
            drifts.learn_flux(sweep, gradients)
        if "probe" in kinds:
            drifts.learn_probe(sweep, gradients, exposure)
        if fit:
            drifts.learn_background(sweep, fit, self._y)
        if "positions" in kinds:
            drifts.learn_positions(sweep, gradients, _POSITIONS_MOMENTUM * self.momentum)
            self._placed, self._taken = {}, None
            self._take_frames()

    def predict(self, image: Tensor, frames: Tensor) -> Tensor:
        sweep = self._descent.sweep.at(self._frames(frames).placement)
        return sweep.intensities(image, *self._fitted).sqrt_()

    def carried(self) -> tuple[str, ...]:
        """The host learns any drifts, between the sweeps."""
        if self._drifts.kinds or self._y.numel() > _MOST_REPLAYED:
            return ()
        # The host places the frames too, so that is done beforehand.
        for frames in filter(len, (self._in_use, self._shown(), self._hidden)):
            self._frames(frames)
        own = "_descent", "_placed", "_taken", "_in_use", "_hidden", "_early"
        return *own, "_refines_probe", "done", "_before"

    def sweeps_to_choice(self) -> float:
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
        descent, asked = self._descent, self._operator.modes
        probes, noise = _probe.orthogonal(descent.probes.modes), self.noise
        if asked:
            more, self._seeks_modes = asked - len(probes), False
        else:
            # Any mode fits some noise, and the more so the fewer the frames.
            least = _MODE_HELPS + _FRAMES_WORTH / len(descent.sweep.frames)
            powers = power(probes).sum((1, 2))
            faded = bool(powers[-1] < _WEAKEST_MODE * powers.sum())
            helped = not faded and noise < (1 - least) * self._noise_before_mode
            self._noise_before_mode = noise
            probes = probes if helped or self.done == _FIRST_MODES else probes[:-1]
            self._seeks_modes = helped and len(probes) < self._options.max_modes
            self._seeks_modes &= not self._is_at_floor
            more = int(self._seeks_modes)
        if len(probes) + more != len(descent.probes.modes):
            descent.use(_probe.with_new_modes(probes, more))

    def review(self, image: Tensor) -> Review:
        """What else the readings call for. Only a fit that is worse than its noise can gain."""
        if not self._operator.calibrates or self._is_at_floor:
            return Review()
        descent = self._descent
        exposure = descent.coverage.exposure(power(image), self._pattern.shape)
        count, noise = int(self._counts[self._in_use].sum()), min(self.noise, self.known_noise)
        fit = image, *self._fitted
        return self._drifts.review(descent.sweep, fit, self._y, exposure, noise, count)

    @property
    def _is_at_floor(self) -> bool:
        return self.noise < _AT_FLOOR * self.known_noise < math.inf

    def without_prior(self) -> Tensor:
        """The image that plain gradient steps reach from a blank one, with the probe as it is."""
        descent = self._descent
        image = before = descent.probes.modes.new_full(self._operator.shape, LEVEL)
        for done in range(_PLAIN_SWEEPS):
            image, before = image + done / (done + 3) * (image - before), image
            gradient = descent.sweep(image, *self._fitted).image
            image = image + gradient / descent.light.clamp(min=WELL_LIT * descent.usual)
        return self.finish(image)[1]

    def finish(self, image: Tensor) -> tuple[ScanModel, Tensor, Tensor]:
        """The refined operator, the image with its ambiguities fixed, and where it is lit."""
        operator, light, usual = self._operator, self._descent.light, self._descent.usual
        probes = _probe.orthogonal(self._descent.probes.modes)
        weights = light.clamp(max=usual).square()
        if operator.refines_probe and operator.transfer is None:
            image, probes = _without_ramp(image, probes, weights, self.kernels)
        mean = (weights * image).sum() / weights.sum()
        gain = LEVEL * weights.sum() / (weights * modulus(image)).sum() * mean.sgn().conj()
        image = gain * (mean + (image - mean) * (light / (_RIM * usual)).clamp(max=1))
        found = operator.fitted(probes / gain, self._drifts.corners)
        found = found._with(flux=self._drifts.flux, defocus=self._defocus)
        return found, image, light > _RIM * usual

    @property
    def background(self) -> Tensor:
        """All of it, (h, w)."""
        return self._descent.sweep.background.view_as(self._pattern) + self._descent.stray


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
            bend = torch.maximum((line.real * offsets**2).sum(), 0.3 * (mass * offsets**2).sum())
            slopes[axis] += float((line.imag * offsets).sum() / bend)
    return image * ramp(image.shape).conj(), probes * ramp(probes.shape[1:])
