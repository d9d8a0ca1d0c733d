"""One pass over a scan's frames, in chunks that stay in cache. Nothing is kept for each reading."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._base._threads import torch_threads
from fastecpr._experiments._scans._model import ScanModel, shift_ramps
from fastecpr.kernels import layout
from fastecpr.kernels._interface import Kernels

# The complex numbers in a chunk: what a CPU core keeps in cache, and what fills a GPU.
_CHUNK = {"cpu": 1 << 18, "cuda": 1 << 24}


class _Group(NamedTuple):
    """Frames whose positions have the same fraction, so that they share one shifted probe."""

    frames: Tensor
    corners: Tensor
    down: Tensor
    across: Tensor


class Pulls(NamedTuple):
    """The channel's corrections, taken back to each unknown."""

    image: Tensor
    # Zero unless asked for, as are the moves.
    probe: Tensor
    # (all frames, 2, 2): along each axis, the pull on a position, and how stiffly it is held.
    moves: Tensor
    # (SUM_COUNT,), in double precision.
    sums: Tensor


class Sweep:
    """For amplitudes `y` (frames, h, w) on their device. Probes are for a unitary propagator."""

    def __init__(
        self, operator: ScanModel, y: Tensor, kernels: Kernels, steps: int, threads: int
    ) -> None:
        """Positions are rounded to one of `steps` parts of a pixel."""
        self._operator = operator
        self._shape = y.shape[1:]
        self._y = y.flatten(1).contiguous()
        self._kernels = kernels
        self._steps = steps
        self._threads = threads if y.device.type == "cpu" else 1
        given = operator.background
        self._background = y.new_zeros(y[0].numel())
        if given is not None:
            self._background.copy_(given.flatten())
        self.place(operator.positions_in_image(), operator.frames_in_use)

    def place(self, corners: Tensor, frames: Tensor) -> None:
        """Take these frames from now on, with windows at `corners` (all frames, 2), on the CPU."""
        parts = (corners[frames] * self._steps).round().long()
        whole = (parts + self._steps // 2) // self._steps
        fractions, members = (parts - whole * self._steps).unique(dim=0, return_inverse=True)
        device = self._y.device
        down, across = shift_ramps((fractions / self._steps).to(self._y), self._shape)
        order = members.argsort(stable=True)
        counts = members.bincount().tolist()
        parts_of = (each[order].to(device, torch.int32).split(counts) for each in (frames, whole))
        self._groups = list(map(_Group._make, zip(*parts_of, down, across, strict=True)))
        self.corners = whole.to(device)

    def __call__(
        self,
        image: Tensor,
        probes: Tensor,
        levels: Tensor,
        *,
        back: bool = True,
        for_probe: bool = False,
        for_positions: bool = False,
    ) -> Pulls:
        """Without `back`, only the sums are found."""
        sums = self._y.new_zeros(
            len(self._y), -(-self._y.shape[1] // layout.BLOCK), layout.SUM_COUNT
        )
        moves = self._y.new_zeros(len(self._y), 2, 2)
        spectra = torch.fft.fft2(probes, norm="forward")
        image, probes = image.contiguous(), probes.contiguous()
        slopes = torch.gradient(image) if for_positions else ()
        chunk = max(_CHUNK[image.device.type] // probes.numel(), 1)
        kernels = self._kernels

        def lane(groups: Sequence[_Group]) -> tuple[Tensor, Tensor]:
            image_total, probe_total = torch.zeros_like(image), torch.zeros_like(probes)
            lit = probes.new_empty(min(chunk, len(self._y)), *probes.shape)
            for group in groups:
                ramp = group.down * group.across
                propagator = self._operator.propagator(ramp, ramp)
                scale = propagator.power**-0.5
                moved = torch.fft.ifft2(spectra * (ramp * scale), norm="forward").contiguous()
                own_total = torch.zeros_like(probes)
                for frames, corners in zip(
                    group.frames.split(chunk), group.corners.split(chunk), strict=True
                ):
                    kernels.illuminate(image, corners, moved, lit[: len(frames)])
                    z = propagator.forward(lit[: len(frames)]).contiguous()
                    kernels.correct(z, self._y, frames, self._background, levels, sums)
                    if not back:
                        continue
                    fields = propagator.backward(z).contiguous()
                    kernels.overlap_image(fields, corners, moved, image_total)
                    if for_probe:
                        kernels.overlap_probe(fields, corners, image, own_total)
                    if for_positions:
                        moves[frames] = self._moves(fields, slopes, corners, moved, scale)
                if for_probe:
                    probe_total.addcmul_(torch.fft.fft2(own_total), ramp.conj() * scale)
            return image_total, probe_total

        def guarded_lane(groups: Sequence[_Group]) -> tuple[Tensor, Tensor]:
            with torch_threads(1):
                return lane(groups)

        if self._threads == 1:
            totals = [lane(self._groups)]
        else:
            with ThreadPoolExecutor(self._threads) as pool:
                totals = list(pool.map(guarded_lane, self._shares()))
        image_total, probe_total = (sum(each[1:], each[0]) for each in zip(*totals, strict=True))
        return Pulls(image_total, torch.fft.ifft2(probe_total), moves, sums.double().sum((0, 1)))

    def _shares(self) -> list[list[_Group]]:
        """The same for every run, so that the sums are too. A large group is divided."""
        most = -(-len(self.corners) // (4 * self._threads))
        shares: list[list[_Group]] = [[] for _ in range(self._threads)]
        for group in self._groups:
            for part in zip(group.frames.split(most), group.corners.split(most), strict=True):
                shortest = min(shares, key=lambda share: sum(len(each.frames) for each in share))
                shortest.append(_Group(*part, group.down, group.across))
        return shares

    def _moves(
        self,
        fields: Tensor,
        slopes: Sequence[Tensor],
        corners: Tensor,
        probes: Tensor,
        scale: float,
    ) -> Tensor:
        """The terms of the move of each window that best explains its correction."""
        terms = []
        change = torch.empty_like(fields)
        for slope in slopes:
            self._kernels.illuminate(slope, corners, probes, change)
            row = change.flatten(1)
            pull = torch.linalg.vecdot(row, fields.flatten(1)).real
            terms.append(torch.stack([pull, torch.linalg.vecdot(row, row).real / scale**2], 1))
        return torch.stack(terms, 1)
