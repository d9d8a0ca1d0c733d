"""What may differ from frame to frame, and the background. Each is learnt only if it is there."""

from __future__ import annotations

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._data._parameters import step_background, step_flux
from fastecpr._ec._sweep import Gradients, Sweep
from fastecpr._ec._sweep_fit import FRAMES_AT_ONCE, Lit
from fastecpr._experiments._scans._parameters import Review, ScanParameters
from fastecpr._physics._spectrum import blur
from fastecpr.kernels import layout

# A kind is tried if it would remove this share of the misfit beyond the noise, after this multiple
# of what it would remove of pure noise.
_WORTH, _BEYOND_CHANCE = {"flux": 0.03, "positions": 0.07, "probe": 0.04}, 2
_MOST_MOVE, _TETHER = 0.5, 0.01
# The probe's change and the background take this share of their steps, as they compete.
_DAMPING = 0.7
# The background is fitted to so many frames, and smoothed by this share of the detector.
_BACKGROUND_FRAMES, _BACKGROUND_BLUR = 24, 1 / 24
# A frame is an outlier with this multiple of the median misfit, if that is also this share of what
# the mean frame would leave.
_OUTLIER, _UNEXPLAINED = 6, 0.5
# In frames with this multiple of the usual misfit, a reading is struck if its squared error is the
# second multiple of that of the frame's eighth worst.
_STRUCK_FRAME, _STRUCK, _STRUCK_RANK, _MOST_SUSPECTS = 1.5, 12, 8, 256


class Drifts:
    """For one solve. `kinds` holds some of "flux", "positions", "probe" and "background"."""

    def __init__(self, scan: ScanParameters) -> None:
        self._scan = scan
        self.kinds = scan.learnt
        self.corners = scan.operator.positions_in_image()
        self._moves = torch.zeros_like(self.corners)
        self.flux = scan.flux

    def review(
        self,
        sweep: Sweep,
        fit: Lit,
        y: Tensor,
        exposure: Tensor,
        noise: float,
        count: int,
    ) -> Review:
        """For a `fit` to `count` readings.

        `exposure` is the object's power over the windows.
        """
        frames = sweep.frames
        early, late = (
            sweep.over(self.corners, half)(*fit, moves=True) for half in frames.tensor_split(2)
        )
        gradient, curvature = (early.frames + late.frames)[frames].nan_to_num().unbind(-1)
        each = gradient.square() / (curvature + layout.TINY)
        apart = power(late.probe[0] - early.probe[0]) / exposure.clamp(min=0.3 * exposure.max())
        # Amplitudes show only half of a move, or of a change in the probe.
        promised = {
            "flux": (float(each[:, 2].sum()), len(frames)),
            "positions": (2 * float(each[:, :2].sum()), 2 * len(frames)),
            "probe": (2 * float(apart.sum()) * self._scan.refines_probe, apart.numel()),
        }
        misfits = (early.misfits + late.misfits)[frames]
        to_gain = max(float(misfits.sum()) - noise * count, 0.3 * float(misfits.sum()))
        shares = {
            kind: (gain - _BEYOND_CHANCE * unknowns * noise) / (to_gain + layout.TINY)
            for kind, (gain, unknowns) in promised.items()
            if kind not in self.kinds
        }
        kinds = sorted(
            (kind for kind in shares if shares[kind] > _WORTH[kind]), key=shares.__getitem__
        )
        misfits = misfits - each[:, 2]
        readings = self._struck(sweep, misfits, fit, y)
        return Review(
            tuple(kinds[::-1]), () if readings else self._outliers(frames, misfits, y), readings
        )

    def _struck(self, sweep: Sweep, misfits: Tensor, fit: Lit, y: Tensor) -> tuple[int, ...]:
        """Readings that alone make up much of their frame's misfit."""
        suspects = sweep.frames[misfits > _STRUCK_FRAME * misfits.quantile(0.25)]
        places = []
        for frames in suspects[:_MOST_SUSPECTS].split(FRAMES_AT_ONCE) if len(suspects) else ():
            predicted = sweep.over(self.corners, frames).intensities(*fit).sqrt_().flatten(1)
            readings = y[frames.to(y.device)].flatten(1)
            squares = torch.where(readings >= 0, readings - predicted, 0).square_()
            usual = squares.topk(min(_STRUCK_RANK, squares.shape[1])).values[:, -1:]
            struck = (squares > _STRUCK * usual) & (readings > predicted)
            row, column = struck.cpu().nonzero().T
            places += (frames[row] * readings.shape[1] + column).tolist()
        return tuple(places)

    def _outliers(self, frames: Tensor, misfits: Tensor, y: Tensor) -> tuple[int, ...]:
        is_large = misfits > _OUTLIER * misfits.median()
        suspects, pattern = frames[is_large], self._scan.mean_pattern.to(y)
        readings = y[suspects.to(y.device)]
        size = (readings.clamp(min=0).square().sum((1, 2), keepdim=True) / pattern.sum()).sqrt()
        plain = ((readings - size * pattern.sqrt()).square() * (readings >= 0)).sum((1, 2))
        return tuple(suspects[misfits[is_large] > _UNEXPLAINED * plain.cpu()].tolist())

    def learn_flux(self, sweep: Sweep, gradients: Gradients) -> None:
        flux = step_flux(1 if self.flux is None else self.flux, *gradients.frames[:, 2].unbind(-1))
        self.flux = flux / flux[sweep.frames].mean()
        sweep.light_with(self.flux)

    def learn_positions(self, sweep: Sweep, gradients: Gradients, momentum: float) -> None:
        scan = self._scan.operator
        gradient, curvature = gradients.frames[:, :2].nan_to_num().unbind(-1)
        # A frame that shows little along an axis stays near its given position.
        tether = _TETHER * curvature.mean()
        away = self.corners - scan.positions_in_image()
        moves = (gradient - tether * away) / (curvature + tether + layout.TINY)
        moves = (moves + momentum * self._moves).clamp(-_MOST_MOVE, _MOST_MOVE)
        frames = sweep.frames
        moves -= moves[frames].mean(0)
        # A defocus all but undoes a change of scale, which would therefore wander.
        outwards = self.corners - self.corners[frames].mean(0)
        moves -= outwards * (moves * outwards)[frames].sum() / outwards[frames].square().sum()
        self._moves = moves
        most = moves.new_tensor(scan.shape) - moves.new_tensor(scan.measurement_shape[1:]) - 1
        self.corners = (self.corners + moves).clamp(min=1).minimum(most)

    def learn_probe(self, sweep: Sweep, gradients: Gradients, exposure: Tensor) -> None:
        """Its change from the middle of the scan to the end."""
        if sweep.change is None:
            sweep.change = torch.zeros_like(gradients.probe[:1])
            sweep.times = self._scan.times.to(exposure)
            return
        weight = exposure * float(self._scan.times[sweep.frames].square().mean())
        step = _DAMPING * gradients.change / weight.clamp(min=0.3 * weight.max())
        sweep.change += step

    def learn_background(self, sweep: Sweep, fit: Lit, y: Tensor) -> None:
        frames = sweep.frames
        some = frames[:: -(-len(frames) // _BACKGROUND_FRAMES)]
        predicted = sweep.over(self.corners, some).intensities(*fit)
        readings = y[some.to(y.device)]
        weights = (readings >= 0) / (predicted + fit[2][layout.FLOOR])
        terms = torch.stack([(weights * (readings.square() - predicted)).sum(0), weights.sum(0)])
        gradient, curvature = blur(terms, _BACKGROUND_BLUR * min(y.shape[1:]))
        step = gradient / curvature.clamp(min=1e-3 * curvature.max())
        background = sweep.background.view_as(step)
        background.copy_(step_background(background, _DAMPING * step))
