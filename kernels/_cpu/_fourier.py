"""FFTs, fused with the illumination before them and the readings after them.

Each thread takes whole planes. `Fourier` in the interface says what the steps do.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._interface import ScanBuffers, ScanGradients
from ._butterflies import entry, set_entry
from ._images import add_up, feed_back, least_allowed, lit, put_planes
from ._jit import (
    LANES,
    Bytes,
    Complexes,
    Crew,
    Floats,
    Longs,
    Share,
    Value,
    local,
    loop,
    shared_kernel,
    vector,
)
from ._planes import Plane, Step, scratch_size
from ._scans import SPARE_PLANES, Goal, Parts, swept
from ._strips import tables_for

# Fewer are not worth handing to another thread.
_PIXELS_FOR_A_THREAD = 4096
# A call cannot be interrupted, so it takes HIO through only so many.
_PIXELS_IN_A_CALL = 1 << 24


@shared_kernel
def _coded(
    share: Share,
    down: Longs,
    across: Longs,
    scratch: Floats,
    scratch_step: Value,
    fields: Value,
    height: Value,
    width: Value,
    z: Complexes,
    y: Floats,
    image: Floats,
    terms: Floats,
    codes: Complexes,
    inverse_codes: Complexes,
    count: Value,
    *,
    step: Step,
    parts: int,
) -> None:
    """The way back leaves `terms`, an image for each of the `count` codes, to be added up."""
    plane = Plane((down, across), scratch + share.part * scratch_step, (height, width))
    area = height * width
    for index in loop(*share.bounds(fields)):
        own, code = image + index // count * parts * area, index % count * area
        if step != "adjoint":
            for lanes, place in plane.rows_forward():
                set_entry(place, 0, lit(own, codes[lanes + code], lanes, area, parts))
        plane.columns(step, z + index * plane.readings, y + index * plane.readings)
        if step != "forward":
            for lanes, place in plane.rows_backward():
                term = entry(place, 0) * inverse_codes[lanes + code].conjugate()
                put_planes(terms + index * parts * area, lanes, term, area, parts)


@shared_kernel
def _plain(
    share: Share,
    down: Longs,
    across: Longs,
    scratch: Floats,
    scratch_step: Value,
    fields: Value,
    height: Value,
    width: Value,
    z: Complexes,
    y: Floats,
    image: Floats,
    out: Floats,
    starts: Value,
    z_step: Value,
    *,
    step: Step,
    is_real: bool,
) -> None:
    """`starts` images in a row share their readings. Spectra lie `z_step` apart."""
    plane = Plane((down, across), scratch + share.part * scratch_step, (height, width), is_real)
    for index in loop(*share.bounds(fields)):
        first = index * height * width
        if step != "adjoint":
            for lanes, place in plane.rows_forward():
                if is_real:
                    place[vector()] = image[lanes + first]
                else:
                    set_entry(place, 0, Complexes(image.text)[lanes + first])
        readings = y + index // starts * plane.readings
        plane.columns(step, z + index * z_step, readings, plane.unitary())
        if step != "forward":
            for lanes, place in plane.rows_backward():
                if is_real:
                    out[lanes + first] = place[vector()]
                else:
                    Complexes(out.text)[lanes + first] = entry(place, 0)


@shared_kernel
def _filtered(
    share: Share,
    down: Longs,
    across: Longs,
    scratch: Floats,
    scratch_step: Value,
    fields: Value,
    height: Value,
    width: Value,
    given: Complexes,
    transfers: Complexes,
    out: Complexes,
    fan_out: Value,
    transfer_count: Value,
    *,
    is_conjugate: bool,
) -> None:
    """Each given field makes `fan_out` in a row, and the transfers are used in a cycle."""
    plane = Plane((down, across), scratch + share.part * scratch_step, (height, width))
    area = height * width
    for index in loop(*share.bounds(fields)):
        for lanes, place in plane.rows_forward():
            set_entry(place, 0, given[lanes + index // fan_out * area])
        transfer = transfers + index % transfer_count * plane.readings
        plane.filter(lambda at, own=transfer: own[at].conjugate() if is_conjugate else own[at])  # type: ignore[misc]
        for lanes, place in plane.rows_backward():
            out[lanes + index * area] = entry(place, 0)


@shared_kernel
def _hio(
    share: Share,
    down: Longs,
    across: Longs,
    scratch: Floats,
    scratch_step: Value,
    fields: Value,
    height: Value,
    width: Value,
    y: Floats,
    support: Bytes,
    controls: Floats,
    field: Floats,
    average: Floats,
    ramp: Complexes,
    starts: Value,
    nonnegative: Value,
    iterations: Value,
    *,
    is_real: bool,
    has_ramp: bool,
) -> None:
    """A field stays in the cache through all its iterations."""
    plane = Plane((down, across), scratch + share.part * scratch_step, (height, width), is_real)
    pointers, floor = (support, controls, field, average), least_allowed(nonnegative)
    interleaved = local(2 * LANES)
    for index in loop(*share.bounds(fields)):
        first = index * height * width
        readings = y + index // starts * plane.readings
        for _ in loop(iterations):
            for lanes, place in plane.rows_forward():
                if is_real:
                    place[vector()] = field[lanes + first]
                else:
                    given = Complexes(field.text)[lanes + first]
                    set_entry(place, 0, given * ramp[lanes] if has_ramp else given)
            plane.columns("project", None, readings, plane.unitary())
            for lanes, place in plane.rows_backward():
                if is_real:
                    feed_back(place[vector()], lanes + first, pointers, floor)
                    continue
                found = entry(place, 0) * ramp[lanes].conjugate() if has_ramp else entry(place, 0)
                Complexes(interleaved.text)[vector()] = found
                for half, parts in enumerate((lanes + first).of_groups(2)):
                    feed_back(interleaved[vector(half * LANES)], parts, pointers, floor)


class FusedPlanes:
    """The interface's `Fourier`, for a grid of two sides."""

    def __init__(self, grid: Sequence[int]) -> None:
        self._area = math.prod(grid)
        self._tables = tuple(map(tables_for, grid))
        self._scratches = torch.zeros(0, scratch_size(*grid), dtype=torch.float32, device="cpu")
        # Passed for what a step does not use.
        self._no_y = self._terms = self._scratches.new_zeros(0)
        self._no_z = self._spare = self._no_y.to(torch.complex64)

    def _common(self, fields: int, image: Tensor) -> tuple[Tensor | int, ...]:
        """The arguments with which each kernel begins."""
        most = max(fields * self._area // _PIXELS_FOR_A_THREAD, 1)
        parts = min(fields, most, Crew.current().threads)
        held, size = self._scratches.shape
        if parts > held:
            self._scratches = self._scratches.new_zeros(parts, size)
        return parts, *self._tables, self._scratches, size, fields, *image.shape[-2:]

    def _run(
        self, step: Step, z: Tensor, y: Tensor, image: Tensor, out: Tensor, codes: Sequence[Tensor]
    ) -> None:
        frames, planes, height, width = image.shape
        if not codes:
            is_real = not image.is_complex()
            floats = (image, out) if is_real else map(torch.view_as_real, (image, out))
            given = *self._common(frames * planes, image), z, y, *floats, planes
            given += (z.numel() // (frames * planes),)
            _plain(*given, step=step, is_real=is_real)
            return
        count = codes[0].shape[0]
        fields = max(z.numel(), y.numel()) // self._area
        parts = frames * planes * count // fields
        if step != "forward" and self._terms.numel() != count * image.numel():
            self._terms = image.new_zeros(count * image.numel())
        given = *self._common(fields, image), z, y, image, self._terms, *codes, count
        _coded(*given, step=step, parts=parts)
        if step != "forward":
            add_up(self._terms, out, fields // count, count, parts * height * width)

    def forward(self, image: Tensor, codes: Tensor | None, z: Tensor) -> None:
        self._run("forward", z, self._no_y, image, image, [] if codes is None else [codes] * 2)

    def adjoint(self, z: Tensor, codes: Tensor | None, out: Tensor) -> None:
        self._run("adjoint", z, self._no_y, out, out, [] if codes is None else [codes] * 2)

    def project(self, image: Tensor, codes: Sequence[Tensor], y: Tensor, out: Tensor) -> None:
        self._run("project", self._no_z, y, image, out, codes)

    def filter(self, fields: Tensor, transfers: Tensor, conjugate: bool, out: Tensor) -> None:
        count = math.prod(out.shape[:-2])
        sizes = out.numel() // fields.numel(), transfers.numel() // self._area
        given = *self._common(count, out), fields, transfers, out, *sizes
        _filtered(*given, is_conjugate=conjugate)

    def _swept(self, scan: ScanBuffers, gradients: ScanGradients, goal: Goal) -> None:
        shares, count, size = len(gradients.images), len(scan.probes), self._scratches.shape[1]
        if len(self._scratches) < shares * count:
            self._scratches = self._scratches.new_zeros(shares * count, size)
        if len(self._spare) < (needed := shares * SPARE_PLANES * count * self._area):
            self._spare = self._no_z.new_zeros(needed)
        optional = scan.transfer, scan.tilts, scan.times, scan.slopes
        parts = Parts(goal, *(each is not None for each in optional))
        flux = scan.y.new_ones(len(scan.y)) if scan.flux is None else scan.flux
        scan = scan._replace(flux=flux, times=self._no_y if scan.times is None else scan.times)
        buffers = (self._no_z if each is None else each for each in scan)
        sizes = shares, len(scan.slots), count, *scan.image.shape
        given = *self._tables, self._scratches, size, self._spare, *sizes, *buffers, *gradients
        swept(shares, *given, parts=parts)

    def sweep(self, scan: ScanBuffers, gradients: ScanGradients, back: bool) -> None:
        self._swept(scan, gradients, "gradients" if back else "misfit")

    def predict(self, scan: ScanBuffers, out: Tensor) -> None:
        none = self._no_z.new_zeros(Crew.current().threads, 0)
        self._swept(scan, ScanGradients(none, none, out), "predict")

    def hio(
        self,
        y: Tensor,
        support: Tensor,
        controls: Tensor,
        field: Tensor,
        average: Tensor,
        iterations: int,
        nonnegative: bool = True,
        ramp: Tensor | None = None,
    ) -> None:
        patterns, starts = field.shape[:2]
        kind = {"is_real": not field.is_complex(), "has_ramp": ramp is not None}
        floats = (each.view(torch.float32) for each in (field, average))
        given = *self._common(patterns * starts, field), y, support, controls, *floats
        given += self._no_z if ramp is None else ramp, starts, nonnegative
        together = max(_PIXELS_IN_A_CALL // field.numel(), 1)
        for done in range(0, iterations, together):
            _hio(*given, min(together, iterations - done), **kind)
