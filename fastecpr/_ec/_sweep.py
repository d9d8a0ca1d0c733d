"""One pass over frames that each see a window of one array. Nothing is kept for each reading.

For a scan, that array is the image. For Fourier ptychography it is the image's spectrum, and the
pupil is the probe.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from fastecpr._base._arrays import power
from fastecpr._base._threads import torch_threads
from fastecpr._base._workers import side_by_side
from fastecpr._physics._propagators import Propagator
from fastecpr._physics._spectrum import shift_ramps
from fastecpr.kernels import layout
from fastecpr.kernels._interface import Kernels, ScanBuffers, ScanPulls

# The complex numbers in a chunk: what a CPU core keeps in cache, and what fills a GPU.
_CHUNK = {"cpu": 1 << 18, "cuda": 1 << 24}


class Windowed(Protocol):
    """What a sweep needs of an operator. None is for what it does not have."""

    frames_in_use: Tensor
    # (h, w): an intensity in every frame, and the near field's transfer function.
    background: Tensor | None
    transfer: Tensor | None
    # For each frame: its light, and how far its pattern has moved.
    flux: Tensor | None
    tilts: Tensor | None

    @property
    def times(self) -> Tensor:
        """From -1 for the first frame to 1 for the last."""

    def positions_in_image(self) -> Tensor:
        """The top left corner of each window, (N, 2)."""

    def propagator(self, like: Tensor, ramp: Tensor | None = None) -> Propagator:
        """For fields like those of probes whose spectra were multiplied by `ramp`."""


class _Slots(NamedTuple):
    """Frames in order of their positions' fractions. Those of a slot share one shifted probe."""

    # Where each begins and ends, and 1 unless its frames pull only on what is their own.
    bounds: list[tuple[int, int, int]]
    frames: Tensor
    corners: Tensor
    # (slots, 1, h, w): the factors of the shifted probes' spectra.
    ramps: Tensor


class _Chunk(NamedTuple):
    """Some frames of a slot, and their lit fields."""

    slot: int
    frames: Tensor
    corners: Tensor
    propagator: Propagator
    probes: Tensor
    fields: Tensor


class Pulls(NamedTuple):
    """The channel's corrections, taken back to each unknown. Those not asked for are zero."""

    image: Tensor
    probe: Tensor
    # The first mode's change over the scan.
    change: Tensor
    # (all frames, 3, 2), on the CPU: for the row, the column and the amplitude of each frame's
    # light, the pull on it and how stiffly it is held.
    frames: Tensor
    # In double precision, on the CPU: (SUM_COUNT,) over the frames that are not watched, and the
    # same for each of all frames.
    sums: Tensor
    by_frame: Tensor

    @property
    def misfits(self) -> Tensor:
        return self.by_frame[:, layout.MISFIT]


class Sweep:
    """For amplitudes `y` (frames, h, w) on their device. Probes are for a unitary propagator."""

    def __init__(
        self, operator: Windowed, y: Tensor, kernels: Kernels, steps: int, threads: int
    ) -> None:
        """Positions are rounded to one of `steps` parts of a pixel."""
        self._operator = operator
        self._shape = y.shape[1:]
        self._y = y.flatten(1).contiguous()
        self._kernels = kernels
        self._steps = steps
        self._threads = threads if y.device.type == "cpu" else 1
        self.background = y.new_zeros(y[0].numel())
        if operator.background is not None:
            self.background.copy_(operator.background.flatten())
        # The first mode is probes[0] + time * change.
        self.change: Tensor | None = None
        self._times = operator.times.to(y).view(-1, 1, 1, 1)
        is_plain = operator.transfer is None and operator.tilts is None
        self._fused = kernels.fused_fourier(self._shape) if is_plain else None
        self.light_with(operator.flux)
        self.place(operator.positions_in_image(), operator.frames_in_use)

    def light_with(self, flux: Tensor | None) -> None:
        """Set the factors by which each frame's light differs from the probe."""
        self._flux = self._y.new_ones(len(self._y)) if flux is None else flux.to(self._y)
        self._factors = [] if flux is None else [self._flux.sqrt().view(-1, 1, 1, 1)]
        if (tilts := self._operator.tilts) is not None:
            down, across = (
                torch.exp(2j * math.pi * by[:, None] * torch.arange(side, device="cpu") / side)
                for by, side in zip(tilts.T, self._shape, strict=True)
            )
            ramps = down[:, None, :, None], across[:, None, None]
            self._factors += [ramp.to(self._y.device, torch.complex64) for ramp in ramps]

    def place(self, corners: Tensor, frames: Tensor, watched: Tensor | None = None) -> None:
        """Take these frames from now on, with windows at `corners` (all frames, 2), on the CPU.

        Those that are `watched` pull only on their own flux and position.
        """
        self.frames, steps, device = frames, self._steps, self._y.device
        numbers = frames if watched is None else torch.cat([frames, watched])
        parts = (corners[numbers] * steps).round().long()
        whole = (parts + steps // 2) // steps
        fractions = parts - whole * steps
        is_watched = torch.arange(len(numbers), device="cpu") >= len(frames)
        keys, order = (fractions[:, 0] * steps + fractions[:, 1] + is_watched * 2 * steps**2).sort(
            stable=True
        )
        # A large slot is divided, so that threads can share it.
        most = -(-len(numbers) // (4 * self._threads)) if self._threads > 1 else len(numbers)
        bounds, first = [], 0
        for count in keys.unique_consecutive(return_counts=True)[1].tolist():
            pulls = int(not is_watched[order[first]])
            bounds += [
                (at, min(at + most, first + count), pulls)
                for at in range(first, first + count, most)
            ]
            first += count
        down, across = shift_ramps(fractions[order[[at for at, *_ in bounds]]] / steps, self._shape)
        ramps = down.to(device, torch.complex64) * across.to(device, torch.complex64)
        ordered = (each[order].to(device, torch.int32) for each in (numbers, whole))
        self._slots = _Slots(bounds, next(ordered), next(ordered), ramps)
        self.corners = whole[: len(frames)].to(device)

    def over(self, corners: Tensor, frames: Tensor) -> Sweep:
        """A copy for other frames."""
        other = copy.copy(self)
        other.place(corners, frames)
        return other

    def _moved(self, probes: Tensor) -> tuple[Tensor, float]:
        """For each slot, times the scale that makes the propagator unitary; and that scale."""
        both = probes if self.change is None else torch.cat([probes, self.change])
        scale = self._operator.propagator(both).power ** -0.5
        spectra = torch.fft.fft2(both * scale, norm="forward")
        return torch.fft.ifft2(spectra * self._slots.ramps, norm="forward").contiguous(), scale

    def _chunks(self, image: Tensor, moved: Tensor, slots: Iterable[int]) -> Iterator[_Chunk]:
        modes = moved.shape[1] - (self.change is not None)
        size = max(_CHUNK[image.device.type] // (modes * self._y.shape[1]), 1)
        lit = moved.new_empty(min(size, len(self._y)), modes, *self._shape)
        for slot in slots:
            first, last, _ = self._slots.bounds[slot]
            ramp, probes, change = self._slots.ramps[slot], moved[slot, :modes], moved[slot, modes:]
            propagator = self._operator.propagator(ramp, ramp)
            for at in range(first, last, size):
                frames, corners = (each[at : min(at + size, last)] for each in self._slots[1:3])
                fields = lit[: len(frames)]
                self._kernels.illuminate(image, corners, probes, fields)
                if len(change):
                    more = fields.new_empty(len(frames), *change.shape)
                    self._kernels.illuminate(image, corners, change, more)
                    fields[:, :1].addcmul_(more, self._times[frames])
                for factor in self._factors:
                    fields *= factor[frames]
                yield _Chunk(slot, frames, corners, propagator, probes, fields)

    def intensities(self, image: Tensor, probes: Tensor, levels: Tensor) -> Tensor:
        """Those that are predicted for `frames`, in their order."""
        chunks = self._chunks(
            image.contiguous(), self._moved(probes)[0], range(len(self._slots.bounds))
        )
        found = torch.cat([power(each.propagator.forward(each.fields)).sum(1) for each in chunks])
        order = self._slots.frames.cpu().argsort()[self.frames.argsort().argsort()]
        return (
            found[order.to(found.device)] + self.background.view(self._shape) + levels[layout.STRAY]
        )

    def _in_steps(self, scan: ScanBuffers, pulls: ScanPulls, wanted: Collection[str]) -> None:
        """As the kernels' fused `sweep`. The last of the probes' pulls may be on the change."""
        kernels, own, shares = self._kernels, pulls.frames, len(pulls.images)
        sums = own.new_zeros(len(own), -(-scan.y.shape[1] // layout.BLOCK), layout.SUM_COUNT)

        def work(share: int) -> None:
            slots = range(share, len(self._slots.bounds), shares)
            for slot, frames, corners, propagator, probes, lit in self._chunks(
                scan.image, scan.probes, slots
            ):
                z = propagator.forward(lit).contiguous()
                kernels.correct(z, scan.y, frames, scan.background, scan.levels, sums)
                if not wanted:
                    continue
                fields = propagator.backward(z).contiguous()
                if "flux" in wanted:
                    own[frames, layout.FLUX_PULL :] = _pull_along(lit, fields, propagator)
                for factor in self._factors:
                    fields *= factor[frames].conj()
                for axis, slope in enumerate(() if scan.slopes is None else scan.slopes):
                    kernels.illuminate(slope, corners, probes, lit)
                    column = layout.ROW_PULL + 2 * axis
                    own[frames, column : column + 2] = _pull_along(lit, fields, propagator)
                if not self._slots.bounds[slot][2]:
                    continue
                kernels.overlap_image(fields, corners, probes, pulls.images[share])
                on_probes, on_change = pulls.probes[slot].tensor_split([len(probes)])
                if "probe" in wanted:
                    kernels.overlap_probe(fields, corners, scan.image, on_probes)
                if len(on_change):
                    timed = fields[:, :1] * self._times[frames]
                    kernels.overlap_probe(timed, corners, scan.image, on_change)

        def alone(share: int) -> None:
            with torch_threads(1):
                work(share)

        side_by_side(alone, range(shares), shares)
        own[:, : layout.SUM_COUNT] = sums.sum(1)

    def __call__(
        self, image: Tensor, probes: Tensor, levels: Tensor, wanted: Collection[str] = ("image",)
    ) -> Pulls:
        """`wanted` has some of "image", "probe", "flux" and "positions"."""
        image, slots = image.contiguous(), self._slots
        moved, scale = self._moved(probes)
        slopes = torch.stack(torch.gradient(image)) if "positions" in wanted else None
        table = torch.tensor(slots.bounds, dtype=torch.int32, device="cpu")
        known = self._flux, self._y, self.background, levels
        scan = ScanBuffers(image, moved, table, slots.frames, slots.corners, *known, slopes)
        pulls = ScanPulls(
            image.new_zeros(self._threads, *image.shape),
            torch.zeros_like(moved),
            self._y.new_zeros(len(self._y), layout.FRAME_COLUMNS),
        )
        if self._fused and self.change is None:
            self._fused.sweep(scan, pulls, back=bool(wanted))
        else:
            self._in_steps(scan, pulls, wanted)
        on_probes = moved.new_zeros(moved.shape[1:])
        if "probe" in wanted:
            used = sum(pulls for *_, pulls in slots.bounds)
            spectra = torch.fft.fft2(pulls.probes[:used]).mul_(slots.ramps[:used].conj())
            on_probes = torch.fft.ifft2(spectra.sum(0)).mul_(scale)
        own = pulls.frames.cpu().double()
        return Pulls(
            pulls.images.sum(0),
            on_probes[: len(probes)],
            on_probes[len(probes) :],
            own[:, layout.ROW_PULL :].view(-1, 3, 2),
            own[self.frames, : layout.SUM_COUNT].sum(0),
            own[:, : layout.SUM_COUNT],
        )


def _pull_along(change: Tensor, fields: Tensor, propagator: Propagator) -> Tensor:
    """(frames, 2): the pull of `fields` on a multiple of `change`, and its stiffness."""
    row = change.flatten(1)
    pull = torch.linalg.vecdot(row, fields.flatten(1)).real
    return torch.stack([pull, torch.linalg.vecdot(row, row).real * propagator.power], 1)
