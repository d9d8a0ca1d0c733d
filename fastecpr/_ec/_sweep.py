"""One pass over frames that each see a window of one array. Nothing is kept for each reading.

For a scan, that array is the image. For Fourier ptychography it is the image's spectrum, and the
pupil is the probe.
"""

from __future__ import annotations

import copy
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._base._recording import Carried
from fastecpr._ec._sweep_steps import SweepSteps
from fastecpr._physics._spectrum import shift_ramps
from fastecpr.kernels import layout
from fastecpr.kernels._interface import Kernels, ScanBuffers, ScanGradients, Sweeping


class Placement(NamedTuple):
    """Which frames a sweep takes, and where. Those of a slot share one shifted probe."""

    # The frames that update the image: on the CPU and on the device, and their windows' corners.
    frames: Tensor
    rows: Tensor
    corners: Tensor
    # All of them in the order of their positions' fractions, as `ScanBuffers` has them.
    slots: Tensor
    ramps: Tensor
    ordered: Tensor
    ordered_corners: Tensor
    # Where each of `frames` comes in that order.
    ranks: Tensor


@dataclass(frozen=True)
class Gradients:
    """The channel's corrections, taken back to each unknown."""

    image: Tensor
    probe: Tensor
    # The first mode's change over the scan.
    change: Tensor
    # (SUM_COUNT,) over the frames that are not watched.
    sums: Tensor
    _each: Tensor

    @functools.cached_property
    def by_frame(self) -> Tensor:
        """(all frames, FRAME_COLUMNS), on the CPU and in double precision."""
        return self._each.cpu().double()

    @property
    def frames(self) -> Tensor:
        """(all frames, 3, 2): for the row, the column and the amplitude of each frame's light, the
        gradient and the curvature."""
        return self.by_frame[:, layout.ROW_GRADIENT :].view(-1, 3, 2)

    @property
    def misfits(self) -> Tensor:
        return self.by_frame[:, layout.MISFIT]


class Sweep(Carried):
    """For amplitudes `y` (frames, h, w) on their device. Probes are for a unitary propagator."""

    def __init__(
        self,
        y: Tensor,
        kernels: Kernels,
        steps: int,
        threads: int,
        background: Tensor | None = None,
        transfer: Tensor | None = None,
        tilts: Tensor | None = None,
    ) -> None:
        """Positions are rounded to one of `steps` parts of a pixel. Frames are yet to be placed.

        Args:
            background: (h, w): an intensity in every frame.
            transfer: (1, h, w): the near field's transfer function.
            tilts: (frames, 2): how far each pattern has moved on the detector.
        """
        self._shape = tuple(y.shape[1:])
        self._y = y.flatten(1).contiguous()
        self._steps = steps
        fused = kernels.fused_fourier(self._shape)
        self._kernels: Sweeping = fused or SweepSteps(kernels)
        self._shares = threads if fused else 1
        self.background = y.new_zeros(y[0].numel())
        if background is not None:
            self.background.copy_(background.flatten())
        # The first mode is probes[0] + time * change, with a time for each frame.
        self.change: Tensor | None = None
        self.times: Tensor | None = None
        self.transfer = self._tilts = None
        if transfer is not None:
            self.transfer = transfer[0].to(y.device, torch.complex64)
        if tilts is not None:
            turns = (
                by[:, None] * torch.arange(side, device="cpu") / side
                for by, side in zip(tilts.T, self._shape, strict=True)
            )
            ramps = torch.exp(2j * math.pi * torch.cat(list(turns), 1))
            self._tilts = ramps.to(y.device, torch.complex64)
        # It makes the kernels' propagation unitary.
        self._scale = y[0].numel() ** (-0.5 if self.transfer is None else -1)
        self.light_with(None)

    @property
    def frames(self) -> Tensor:
        return self.placement.frames

    def light_with(self, flux: Tensor | None) -> None:
        """Set the factors by which each frame's light differs from the probe."""
        self._flux = None if flux is None else flux.to(self._y)

    def placed(self, corners: Tensor, frames: Tensor, watched: Tensor | None = None) -> Placement:
        """Return the placement of these frames, with windows at `corners` (all frames, 2).

        The frames that are `watched` correct only their own flux and position.
        """
        steps, device = self._steps, self._y.device
        numbers = frames if watched is None else torch.cat([frames, watched])
        parts = (corners[numbers] * steps).round().long()
        whole = (parts + steps // 2) // steps
        fractions = parts - whole * steps
        is_watched = torch.arange(len(numbers), device="cpu") >= len(frames)
        keys = fractions[:, 0] * steps + fractions[:, 1] + is_watched * 2 * steps**2
        keys, order = keys.sort(stable=True)
        # A large slot is divided, so that threads can share it.
        most = -(-len(numbers) // (4 * self._shares)) if self._shares > 1 else len(numbers)
        bounds, first = [], 0
        for count in keys.unique_consecutive(return_counts=True)[1].tolist():
            bounds += [
                (at, min(at + most, first + count)) for at in range(first, first + count, most)
            ]
            first += count
        table = torch.tensor(bounds, dtype=torch.int32, device="cpu")
        leading = order[table[:, layout.SLOT_FIRST]]
        slots = torch.column_stack([table, ~is_watched[leading], fractions[leading].any(1)])
        down, across = shift_ramps(fractions[leading] / steps, self._shape)
        ramps = down.to(device, torch.complex64) * across.to(device, torch.complex64)
        indices = frames, whole[: len(frames)], numbers[order], whole[order], order.argsort()
        # They go to the device in one copy.
        joined = torch.cat([each.flatten() for each in indices]).to(device, torch.int32)
        pieces = joined.split([each.numel() for each in indices])
        rows, own, ordered, ordered_corners, ranks = map(Tensor.view_as, pieces, indices)
        return Placement(
            frames, rows, own, slots, ramps[:, 0], ordered, ordered_corners, ranks[: len(frames)]
        )

    def place(self, corners: Tensor, frames: Tensor, watched: Tensor | None = None) -> None:
        """Take these frames from now on."""
        self.placement = self.placed(corners, frames, watched)

    def over(self, corners: Tensor, frames: Tensor) -> Sweep:
        """Return a copy for other frames."""
        return self.at(self.placed(corners, frames))

    def at(self, placement: Placement) -> Sweep:
        """Return a copy for frames that are placed already."""
        other = copy.copy(self)
        other.placement = placement
        return other

    def _buffers(
        self, image: Tensor, probes: Tensor, levels: Tensor, slopes: Tensor | None = None
    ) -> ScanBuffers:
        both, at = (
            probes if self.change is None else torch.cat([probes, self.change]),
            self.placement,
        )
        return ScanBuffers(
            image.contiguous(),
            both * self._scale,
            at.slots,
            at.ramps,
            at.ordered,
            at.ordered_corners,
            self._y,
            self.background,
            levels,
            self._flux,
            self._tilts,
            self.times,
            self.transfer,
            slopes,
        )

    def intensities(self, image: Tensor, probes: Tensor, levels: Tensor) -> Tensor:
        """Return the intensities that are predicted for `frames`, in their order."""
        found = self._y.new_empty(len(self.placement.ordered), *self._shape)
        self._kernels.predict(self._buffers(image, probes, levels), found)
        stray = self.background.view(self._shape) + levels[layout.STRAY]
        return found.index_select(0, self.placement.ranks).add_(stray)

    def misfit(self, image: Tensor, probes: Tensor, levels: Tensor) -> float:
        """The sum of the squared errors of the amplitudes."""
        return abs(
            float(self._run(self._buffers(image, probes, levels), False).sums[layout.MISFIT])
        )

    def __call__(
        self, image: Tensor, probes: Tensor, levels: Tensor, moves: bool = False
    ) -> Gradients:
        """Sweep once. The positions' gradients are found only if it `moves` them."""
        slopes = torch.stack(torch.gradient(image)) if moves else None
        return self._run(self._buffers(image, probes, levels, slopes), True)

    def _run(self, scan: ScanBuffers, back: bool) -> Gradients:
        gradients = ScanGradients(
            scan.image.new_zeros(self._shares, *scan.image.shape if back else (0,)),
            scan.probes.new_zeros(self._shares, *scan.probes.shape),
            self._y.new_zeros(len(self._y), layout.FRAME_COLUMNS),
        )
        self._kernels.sweep(scan, gradients, back)
        on_image, on_probes = (functools.reduce(Tensor.add_, each) for each in gradients[:2])
        modes = len(on_probes) - (self.change is not None)
        probe, change = on_probes.mul_(self._scale).tensor_split([modes])
        sums = gradients.frames.index_select(0, self.placement.rows)[:, : layout.SUM_COUNT].sum(0)
        return Gradients(on_image, probe, change, sums, gradients.frames)
