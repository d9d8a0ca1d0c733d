"""A sweep as separate kernels around PyTorch's FFT, for a kernel set that has no fused one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fastecpr._base._recording import Carried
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
from fastecpr.kernels._interface import Kernels, ScanBuffers, ScanGradients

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
