"""The frames as a channel on the image, which refines the pupil and each LED's light as it goes."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._arrays import as_bounds, is_bound, levels, mean_where_measured, power
from fastecpr._data._frame import Frame
from fastecpr._data._parameters import newton_step, step_background, step_flux
from fastecpr._ec._sweep import Gradients, Sweep
from fastecpr._ec._sweep_fit import Lit, Pace, SweepFit
from fastecpr._experiments._fourier._model import RIM_DOUBT, LEDParameters, PupilGrid, blank_terms
from fastecpr._experiments._fourier._weak_object import bright_frames, dark_light, linear_start
from fastecpr._noise._estimation import Noise, pixel_noise
from fastecpr._noise._score import Sample
from fastecpr._physics._fft import fields_of, spectra_of
from fastecpr._physics._model import Transform
from fastecpr._physics._spectrum import resized
from fastecpr.kernels import layout
from fastecpr.kernels._interface import State

# A bright frame's error is mostly the model's, so its weight falls by these two steps.
_BRIGHT_WEIGHTS = 0.6, 0.3
# The sweeps over which the outer frames join, and after which the dark ones' light is learnt.
_GROWTH, _DARK_REST = 8, 8
# The sweeps over bright frames alone, and the relative NA up to which they predict dark ones.
_BRIGHT_SWEEPS, _INNER_DARK = 6, 2.0
# The pupil's curvature and the stray light are renewed after so many sweeps.
_RENEWAL = 3
# The bound on the log of an LED's light, and the share of the dark frames' mean log that a sweep
# keeps.
_MOST_LOG_FLUX, _KEPT_LEVEL = 2, 0.9
# A frame at the pupil's rim is half lit if it has between these shares of the bright ones' light.
_HALF_LIT = 0.03, 0.7
# The share of a dark frame's pixels that hold only stray light.
_DARKEST = 0.05
# Stray light is taken to be even over so many pixels, which hold several speckles.
GLOW_SIDE = 8
# The sweeps' floor, as a multiple of the noise's variance.
_FLOOR = 0.8
# The pupil's terms are held back by this share of the defocus's curvature.
_RIDGE = 1e-3


class FourierFit(SweepFit):
    """The sweeps see the conjugates of spectrum and pupil, since their FFT goes forwards."""

    def __init__(
        self, frame: Frame, transform: Transform, state: State, momentum: float, threads: int
    ) -> None:
        known: LEDParameters = frame.parameters
        self._model, y = known.operator, frame.y[0]
        model, intensities = self._model, levels(y[:, ::2, ::2]).square_().flatten(1).cpu()
        self._means = intensities.mean(1).double()
        super().__init__(frame, transform, state, float(self._means.mean()), momentum)
        (top, left), (height, width) = model.margins, model.frame_shape
        sides = left, model.grid[1] - width - left, top, model.grid[0] - height - top
        self._y = functional.pad(y, sides, value=-1.0)
        self._inside = ..., slice(top, top + height), slice(left, left + width)
        self._sweep = Sweep(self._y, self.kernels, 1, threads)
        self._bright = bright_frames(model, y, self.in_use)
        self._corners = model.positions_in_image(self._bright)
        self._usual = (
            torch.ones_like(self._means)
            if model.exposures is None
            else model.exposures / model.exposures[self._bright].mean()
        )
        shares = self._means / self._usual
        shares /= shares[self._bright].median().nan_to_num(self.intensity)
        self._flux = self._usual.clone()
        self._flux[self._bright] *= shares[self._bright]
        # The rim cuts the direct light of these in two, and no grid is fine enough to say how.
        is_cut = ((model.relative_na - 1).abs() < RIM_DOUBT) & (shares.clamp(*_HALF_LIT) == shares)
        self.in_use = self.in_use[~is_cut[self.in_use]]
        # Speckle has dark spots, so what a dark-field frame has even there is stray light.
        darkest = max(int(_DARKEST * intensities.shape[1]), 1)
        self._most_stray = intensities.topk(darkest, largest=False).values[:, -1].double()
        self._most_stray[self._bright] = 0
        self._has_gaps = bool(y.min() < 0)
        self._level(self._most_stray / 2, 1)
        self._pupils = PupilGrid(model.grid, model.radii)
        self._coefficients = known.coefficients
        self._speed = blank_terms()
        # The mean and the median of the frames' variances.
        self._noise = self._frame_noise = self.intensity
        self._hessian: Tensor | None = None
        self.take_frames()

    @property
    def sweep(self) -> Sweep:
        return self._sweep

    @property
    def noise(self) -> float:
        return self._noise

    def lit(self, image: Tensor) -> Lit:
        return self._spectrum(image), self._probes(self._coefficients), self._levels()

    def _level(self, stray: Tensor, bright_weight: float) -> None:
        """The sweeps have one stray light and one weight, so each frame is brought to those."""
        self._stray, self._common_stray = stray, float(stray.median())
        self._weights = torch.ones_like(stray).index_fill_(0, self._bright, bright_weight)
        given = self.y
        rest = (levels(given) if self._has_gaps else given).square()
        rest.sub_(stray.to(given).view(-1, 1, 1)).mul_(self._weights.to(given).view(-1, 1, 1))
        rest.add_(self._common_stray).clamp_(min=0)
        if not self._has_gaps:
            torch.sqrt(rest, out=self._y[self._inside])
            return
        marks = torch.where(is_bound(given), as_bounds(rest.sqrt_()), given)
        torch.where(given >= 0, rest, marks, out=self._y[self._inside])

    def _levels(self) -> Tensor:
        known = [0.0] * layout.LEVEL_COUNT
        known[layout.FLOOR] = _FLOOR * min(self._frame_noise, self.known_noise)
        known[layout.STRAY], known[layout.KNEE] = self._common_stray, self.intensity
        return self._y.new_tensor(known)

    def take_frames(self) -> None:
        """Outer frames join as the spectrum grows towards them, or they would speckle it."""
        model, lit = self._model, self._flux * self._weights
        in_use = self.shown
        na = model.relative_na[in_use]
        reach = 1 + (float(na.max()) - 1) * (self.done + 1) / (_GROWTH * self.share)
        frames = in_use[(na <= reach + 1e-9) | torch.isin(in_use, self._bright)]
        self._sweep.place(self._corners, frames, self.hidden)
        self._sweep.light_with(lit)
        rows, columns = self._pupils.box
        passed = power(self._pupils.pupil(self._coefficients))[rows, columns].numpy()
        coverage = np.zeros((2, *model.spectrum_shape), np.float32)
        is_bright = torch.isin(frames, self._bright).long().tolist()
        for kind, (top, left), light in zip(
            is_bright, self._corners[frames].long().tolist(), lit[frames].tolist(), strict=True
        ):
            coverage[kind, top:, left:][rows, columns] += light * passed
        dark, bright = torch.from_numpy(coverage)
        # Against the direct light a change shows in full, and in a dark frame only half of it does.
        curvature = dark / 2 + bright
        self._inverse = (1 / curvature.clamp_(min=float(lit.median()))).to(self._y.device)
        self._light = float((dark + bright).square().sum() / (dark + bright).sum())

    def _spectrum(self, image: Tensor) -> Tensor:
        """Centred, conjugate, and scaled so that a blank image of 1 gives frames of 1."""
        scale = (math.prod(self._model.grid) / image.numel()) ** 0.5
        spectrum = torch.fft.fftshift(spectra_of(image, image.shape)).conj_physical_().mul_(scale)
        below, right = (
            full - side for full, side in zip(self._model.spectrum_shape, image.shape, strict=True)
        )
        return functional.pad(spectrum, (right // 2, right // 2, below // 2, below // 2))

    def _image(self, spectrum: Tensor) -> Tensor:
        (height, width), (rows, columns) = self._model.solved_shape, spectrum.shape
        kept = spectrum[(rows - height) // 2 :, (columns - width) // 2 :][:height, :width]
        image = fields_of(torch.fft.ifftshift(kept).conj_physical_(), kept.shape)
        return image.mul_((kept.numel() / math.prod(self._model.grid)) ** 0.5)

    def _probes(self, coefficients: Tensor) -> Tensor:
        return self._pupils.pupil(coefficients).conj_physical()[None].to(self._y.device)

    def first_image(self, image: Tensor | None) -> Tensor:
        self._pace = Pace(self.kernels)
        if image is not None:
            return image
        model = self._model
        bright = self._bright[model.relative_na[self._bright] < 0.97]
        level = (
            float((self._means / self._usual)[self._bright].mean().nan_to_num(self.intensity))
            ** 0.5
        )
        logs = torch.zeros(model.solved_shape, dtype=torch.complex64, device="cpu")
        if len(bright):
            spectrum = linear_start(model, self._y, bright, float(self._coefficients[0]))
            logs = torch.fft.ifft2(resized(spectrum, model.solved_shape), norm="forward")
        field = torch.polar((1 + logs.real).clamp(min=0.05), logs.imag)
        image = self._from_bright((field * (level / power(field).mean().sqrt())).to(self._y.device))
        self._weigh_dark(image)
        return image

    def _from_bright(self, image: Tensor) -> Tensor:
        """After some sweeps over the bright frames alone, which are few."""
        in_use, self.in_use = self.in_use, self.in_use[torch.isin(self.in_use, self._bright)]
        if len(self.in_use):
            self.take_frames()
        for _ in range(math.ceil(_BRIGHT_SWEEPS * self.share) if len(self.in_use) else 0):
            image = self.extrapolated(image)
            image = image + self.correction(image)
        self.in_use, self.done, self._before, self._pace = in_use, 0, None, Pace(self.kernels)
        return image

    def _weigh_dark(self, image: Tensor) -> None:
        """Find the dark frames' light beside the bright ones', from an image of those alone.

        The innermost see almost the same frequencies. Once the image has been fitted to both kinds
        it lies between them, and no longer shows the difference.
        """
        na, frames = self._model.relative_na, self.in_use
        is_dark = torch.ones_like(na, dtype=torch.bool).index_fill_(0, self._bright, False)
        frames = frames[(is_dark & (na > 1 + RIM_DOUBT) & (na < _INNER_DARK))[frames]]
        if len(frames):
            seen = self.y[frames.to(image.device)].flatten(1)
            measured, predicted = (
                mean_where_measured(each.square(), seen).cpu() - self._stray[frames]
                for each in (seen, self.amplitudes(image, frames).flatten(1))
            )
            found = dark_light(na[frames].numpy(), (measured / predicted).numpy(), na.numpy())
            gains = torch.where(is_dark, torch.from_numpy(found), 1)
            self._usual, self._flux = self._usual * gains, self._flux * gains
        self.take_frames()

    def image_noise(self) -> float:
        share = math.prod(self._model.solved_shape) / math.prod(self._model.grid)
        return self._frame_noise * share / self._light

    def correction(self, image: Tensor) -> Tensor:
        spectrum = self._spectrum(image)
        coefficients = self._coefficients + self.momentum * self._speed
        probes = self._probes(coefficients)
        gradients = self._sweep(spectrum, probes, self._levels())
        step = self._image(gradients.image * self._inverse)
        correction = step * self._pace.share(image, step)
        frames = self._sweep.frames
        misfits = (gradients.misfits / (self.counts.clamp(min=1) * self._weights))[
            frames
        ].nan_to_num(self.intensity)
        self._noise, self._frame_noise = float(misfits.mean()), float(misfits.median())
        self._learn_pupil(gradients, spectrum, probes[0], coefficients)
        self._learn_lights(gradients)
        self.done += 1
        self.take_frames()
        return correction

    def _learn_pupil(
        self, gradients: Gradients, spectrum: Tensor, probe: Tensor, coefficients: Tensor
    ) -> None:
        """By a step of Gauss and Newton on its coefficients."""
        pupils, probe = self._pupils, probe.cpu()
        if self._hessian is None or self.done % _RENEWAL == 0:
            self._hessian = self._pupil_hessian(power(spectrum).cpu(), power(probe))
        gradient = (gradients.probe[0].cpu() * probe.conj())[pupils.places]
        step = newton_step(-(pupils.terms @ gradient.imag).double(), self._hessian)
        moved = coefficients + step
        self._coefficients, self._speed = moved, (moved - self._coefficients)

    def _pupil_hessian(self, spectrum: Tensor, passed: Tensor) -> Tensor:
        """For these powers. No frame shows its own mean phase, which holds the direct light's."""
        pupils, frames = self._pupils, self._sweep.frames
        rows, columns = pupils.box
        tops, lefts = self._corners[frames].long().T
        windows = spectrum[rows.start :, columns.start :]
        for axis, side in enumerate(passed[rows, columns].shape):
            windows = windows.unfold(axis, side, 1)
        seen, light = windows[tops, lefts].flatten(1).double(), (self._flux * self._weights)[frames]
        terms = seen.new_zeros(len(pupils.terms) + 1, *passed.shape)
        terms[-1], terms[:-1, pupils.places[0], pupils.places[1]] = 1, pupils.terms.double()
        terms, passed = terms[:, rows, columns].flatten(1), passed[rows, columns].flatten()
        sums, terms = (seen @ (terms * passed).T) * light[:, None], terms[:-1]
        moments, totals = sums[:, :-1], sums[:, -1:] + 1e-30
        curvature = (terms * (light @ seen * passed)) @ terms.T - moments.T @ (moments / totals)
        return curvature + (_RIDGE * curvature[0, 0] + 1e-30) * torch.eye(len(terms)).to(terms)

    def _learn_lights(self, gradients: Gradients) -> None:
        # Half a step is taken, since the image's spectrum moves the same way.
        step = step_flux(1, *gradients.frames[:, 2].unbind(-1)).log() / 2
        logs = (self._flux / self._usual).log()
        is_dark = torch.ones_like(logs, dtype=torch.bool).index_fill_(0, self._bright, False)
        logs[self._bright] += step[self._bright]
        logs[self._bright] -= logs[self._bright].median()
        if self.done >= _DARK_REST and is_dark.any():
            # The brightness of fine detail and that of the outer LEDs nearly undo each other.
            dark, na = (logs + step)[is_dark], self._model.relative_na[is_dark]
            terms = torch.stack([torch.ones_like(na), na, na**2], 1)
            logs[is_dark] = (
                dark - terms @ (torch.linalg.pinv(terms) @ dark) + _KEPT_LEVEL * dark.mean()
            )
        self._flux = self._usual * logs.clamp(-_MOST_LOG_FLUX, _MOST_LOG_FLUX).exp()
        if (self.done + 1) % _RENEWAL == 0:
            sums = gradients.by_frame
            change = newton_step(sums[:, layout.STRAY_GRADIENT], sums[:, layout.STRAY_CURVATURE])
            stray = step_background(self._stray, change, self._most_stray)
            self._level(stray, _BRIGHT_WEIGHTS[self.done > _RENEWAL])

    def amplitudes(self, image: Tensor, frames: Tensor) -> Tensor:
        predicted = self._sweep.over(self._corners, frames).intensities(*self.lit(image))[
            self._inside
        ]
        weights, stray = (
            each[frames].to(predicted).view(-1, 1, 1) for each in (self._weights, self._stray)
        )
        return ((predicted - self._common_stray) / weights + stray).clamp_(min=0).sqrt_()

    def _withheld_frames(self) -> Tensor:
        return self.y[self.withheld.to(self.y.device)]

    def sample(self, frame: Frame, index: int, prediction: Tensor) -> Sample | None:
        """Against even frames. Each counts alike, however dark it is."""
        rows = self._withheld_frames().flatten(1)
        means = mean_where_measured(rows, rows).view(-1, 1, 1).nan_to_num(1).clamp(min=1e-12)
        predicted = prediction[0]
        if predicted.numel():
            # How bright its LED is, no other frame can tell.
            predicted = predicted.view(rows.shape)
            own = mean_where_measured(predicted, rows).view(-1, 1).nan_to_num(1).clamp(min=1e-12)
            predicted = predicted * (means.view(-1, 1) / own)
        return self.scored(predicted, featureless=means, weights=1 / means)

    @property
    def noises(self) -> list[Noise]:
        """The misfit of the bright frames says nothing of the noise in the dark ones."""
        if self._known or not len(self.withheld):
            return super().noises
        return [
            Noise("gaussian", min(self._frame_noise, pixel_noise(self._withheld_frames()) ** 2))
        ]

    def finished(
        self, frame: Frame, image: Tensor, support: Tensor
    ) -> tuple[Frame, Tensor, Tensor]:
        learnt = {"coefficients": self._coefficients, "flux": self._flux, "stray": self._stray}
        return frame.with_parameters(**learnt, glow=self._glow()), image, support

    def _glow(self) -> float:
        seen = self._withheld_frames()
        if self._predicted.shape != seen.shape or min(seen.shape[1:]) < 2 * GLOW_SIDE:
            return 0
        errors = torch.where(seen >= 0, seen - self._predicted, 0)
        errors -= errors.mean((1, 2), keepdim=True)
        slow = functional.avg_pool2d(errors, GLOW_SIDE).square().mean((1, 2))
        # A bright frame's misfit is smooth anyway, from the slow phase.
        is_dark = ~torch.isin(self.withheld, self._bright)
        return float((slow / errors.square().mean((1, 2))).cpu()[is_dark].nanmean())


def uneven_glow(y: Tensor) -> Tensor:
    """Return the stray light of dark-field frames (N, h, w), less each one's even part.

    Speckle has dark spots everywhere, so a frame's lower envelope is stray light.
    """
    light = torch.where(y >= 0, y.square(), math.nan)
    blocks = light.unfold(1, GLOW_SIDE, GLOW_SIDE // 2).unfold(2, GLOW_SIDE, GLOW_SIDE // 2)
    ranked = blocks.flatten(3).sort().values
    low = ranked[None, ..., int(2 * _DARKEST * GLOW_SIDE**2)].nan_to_num()
    low = functional.avg_pool2d(low, 3, 1, 1, count_include_pad=False)
    low = functional.interpolate(
        functional.pad(low, (1, 1, 1, 1), "replicate"),
        light.shape[1:],
        mode="bilinear",
        align_corners=True,
    )[0]
    return low - low.amin((1, 2), keepdim=True)
