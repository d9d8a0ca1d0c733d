"""One pass over frames that each see a window of one array. Nothing is kept for each reading.

For a scan, that array is the image. For Fourier ptychography it is the image's spectrum, and the
pupil is the probe. A kernel set that has no fused sweep takes it in steps around PyTorch's FFT.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._base._recording import Carried
from fastecpr._physics._spectrum import shift_ramps
from fastecpr.kernels import layout
from fastecpr.kernels._formulas import (
    Pair,
    Total,
    conjugate_product,
    formula,
    plus_multiple,
    product,
    squared_modulus,
)
from fastecpr.kernels._interface import Kernels, ScanBuffers, ScanGradients, Sweeping

# The complex numbers in a chunk: what a CPU core keeps in cache, and what fills a GPU.
_CHUNK = {"cpu": 1 << 18, "cuda": 1 << 24}


@formula
def _along(change: Pair, field: Pair) -> tuple[Total, Total]:
    return Total(field.dot(change)), Total(change.power())


class _Chunk(NamedTuple):
    """Some frames of a slot."""

    slot: int
    frames: Tensor
    corners: Tensor
    probes: Tensor
    # By which each frame's light differs from the probes, and the near field's transfer function.
    factors: Tensor | None
    transfer: Tensor | None
    lit: Tensor


def _factors(scan: ScanBuffers, frames: Tensor) -> Tensor | None:
    found = None if scan.flux is None else scan.flux[frames].sqrt().view(-1, 1, 1, 1)
    if scan.tilts is None:
        return found
    down, across = scan.tilts[frames].tensor_split([scan.probes.shape[1]], 1)
    return (down[:, None, :, None] * (1 if found is None else found)) * across[:, None, None]


class SweepSteps(Carried):
    """The interface's `Sweeping`. It asks nothing of the host, so a GPU can replay it."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels

    def _chunks(self, scan: ScanBuffers) -> Iterator[_Chunk]:
        kernels, modes = self._kernels, len(scan.probes) - (scan.times is not None)
        spectra = torch.fft.fft2(scan.probes, norm="forward")
        moved = torch.fft.ifft2(product(kernels, spectra, scan.ramps[:, None]), norm="forward")
        size = max(_CHUNK[moved.device.type] // (modes * scan.y.shape[1]), 1)
        for slot, (first, stop, *_) in enumerate(scan.slots.tolist()):
            probes, change = moved[slot].contiguous().tensor_split([modes])
            transfer = scan.transfer
            if transfer is not None:
                # The probe was moved in place of the window, and the near field shows that.
                transfer = conjugate_product(kernels, transfer, scan.ramps[slot])
            for at in range(first, stop, size):
                frames, corners = (
                    x[at : min(at + size, stop)] for x in (scan.frames, scan.corners)
                )
                lit = probes.new_empty(len(frames), *probes.shape)
                kernels.illuminate(scan.image, corners, probes, lit)
                if scan.times is not None:
                    more = lit.new_empty(len(frames), *change.shape)
                    kernels.illuminate(scan.image, corners, change, more)
                    times = scan.times[frames].view(-1, 1, 1, 1)
                    lit[:, :1] = plus_multiple(kernels, lit[:, :1], more, times)
                if (factors := _factors(scan, frames)) is not None:
                    product(kernels, lit, factors, out=[lit])
                yield _Chunk(slot, frames, corners, probes, factors, transfer, lit)

    def _forward(self, chunk: _Chunk) -> Tensor:
        z: Tensor = torch.fft.fft2(chunk.lit)
        if chunk.transfer is not None:
            z = torch.fft.ifft2(product(self._kernels, z, chunk.transfer), norm="forward")
        return z.contiguous()

    def _backward(self, chunk: _Chunk, z: Tensor) -> Tensor:
        if chunk.transfer is not None:
            z = conjugate_product(self._kernels, torch.fft.fft2(z), chunk.transfer)
        fields: Tensor = torch.fft.ifft2(z, norm="forward")
        return fields.contiguous()

    def predict(self, scan: ScanBuffers, out: Tensor) -> None:
        waves = map(self._forward, self._chunks(scan))
        torch.cat([squared_modulus(self._kernels, z).sum(1) for z in waves], out=out)

    def sweep(self, scan: ScanBuffers, gradients: ScanGradients, back: bool) -> None:
        kernels, own, area = self._kernels, gradients.frames, scan.y.shape[1]
        sums = own.new_zeros(len(own), -(-area // layout.BLOCK), layout.SUM_COUNT)
        on_moved = scan.probes.new_zeros(len(scan.slots) * back, *scan.probes.shape)
        for chunk in self._chunks(scan):
            z = self._forward(chunk)
            kernels.correct(z, scan.y, chunk.frames, scan.background, scan.levels, sums)
            if back:
                self._add_gradients(
                    scan, chunk, self._backward(chunk, z), gradients, on_moved[chunk.slot]
                )
        own[:, : layout.SUM_COUNT] = sums.sum(1)
        own[:, layout.ROW_GRADIENT + 1 :: 2] *= area if scan.transfer is None else area**2
        if back:
            spectra = conjugate_product(kernels, torch.fft.fft2(on_moved), scan.ramps[:, None])
            gradients.probes[0] += torch.fft.ifft2(spectra.sum(0))

    def _add_gradients(
        self,
        scan: ScanBuffers,
        chunk: _Chunk,
        fields: Tensor,
        gradients: ScanGradients,
        on_moved: Tensor,
    ) -> None:
        kernels, corners, probes = self._kernels, chunk.corners, chunk.probes

        def note_gradient(column: int) -> None:
            both = torch.stack(_along(kernels, chunk.lit, fields), -1).sum(1)
            gradients.frames[chunk.frames, column : column + 2] = both

        note_gradient(layout.FLUX_GRADIENT)
        if (factors := chunk.factors) is not None:
            (conjugate_product if factors.is_complex() else product)(
                kernels, fields, factors, out=[fields]
            )
        for axis, slope in enumerate(() if scan.slopes is None else scan.slopes):
            kernels.illuminate(slope, corners, probes, chunk.lit)
            note_gradient(layout.ROW_GRADIENT + 2 * axis)
        if not scan.slots[chunk.slot, layout.SLOT_USED]:
            return
        kernels.overlap_image(fields, corners, probes, gradients.images[0])
        kernels.overlap_probe(fields, corners, scan.image, on_moved[: len(probes)])
        if scan.times is not None:
            timed = product(kernels, fields[:, :1], scan.times[chunk.frames].view(-1, 1, 1, 1))
            kernels.overlap_probe(timed, corners, scan.image, on_moved[len(probes) :])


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
