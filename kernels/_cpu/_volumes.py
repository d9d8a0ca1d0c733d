"""FFTs of volumes: the planes' on each slice that holds the image, and a pass through the depth."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from . import _images
from ._butterflies import ENTRY, entry, set_entry
from ._channel import modulus_gain
from ._fourier import FusedPlanes
from ._jit import (
    LANES,
    Complex,
    Complexes,
    Crew,
    Floats,
    Longs,
    Share,
    Value,
    loop,
    minimum,
    shared_kernel,
    splat,
    vectors,
)
from ._planes import Step
from ._strips import Axis, tables_for, transform, work_size

# Between the slices' spectra, so that they do not fall into the same cache sets.
_SPACING = 3 * LANES
# Readings ahead of those in use, which are fetched meanwhile.
_AHEAD = 2 * LANES


@shared_kernel
def _through_depth(
    share: Share,
    tables: Longs,
    scratch: Floats,
    scratch_step: Value,
    fields: Value,
    depth: Value,
    area: Value,
    slices: Complexes,
    z: Complexes,
    y: Floats,
    scales: Floats,
    starts: Value,
    *,
    step: Step,
) -> None:
    """As `Plane.columns`, for the spectra of `depth` slices with `area` entries each."""
    axis, scale = Axis(tables), scales[0]
    strip = scratch + share.part * scratch_step
    work = strip + axis.length * ENTRY
    stop, start = share.bounds((area + (LANES - 1)) // LANES)
    for index in loop(fields):
        own = slices + index * depth * (area + _SPACING)
        spectrum, readings = (
            z + index * axis.length * area,
            y + index // starts * axis.length * area,
        )
        for lanes in vectors(minimum(stop * LANES, area), start * LANES):
            if step != "adjoint":
                for at in loop(depth):
                    line = own + at * (area + _SPACING)
                    set_entry(strip, at * ENTRY, line[lanes])
                    for ahead in (_AHEAD, _AHEAD + LANES // 2):
                        (line + (lanes.start + ahead)).prefetch()
                for at in loop(axis.length, depth):
                    set_entry(strip, at * ENTRY, Complex(splat(0.0), splat(0.0)))
                transform(strip, tables, work, sign=-1)
            for k in loop(axis.length):
                place, here = axis.places[k], lanes + k * area
                if step == "project":
                    value = entry(strip, place) * scale
                    set_entry(strip, place, value * (modulus_gain(value, readings[here]) * scale))
                    (readings + (here.start + _AHEAD)).prefetch()
                elif step == "forward":
                    spectrum[here] = entry(strip, place) * scale
                else:
                    set_entry(strip, place, spectrum[here] * scale)
            if step != "forward":
                transform(strip, tables, work, sign=1)
                for at in loop(depth):
                    own[lanes + at * (area + _SPACING)] = entry(strip, at * ENTRY)


class FusedVolumes:
    """The interface's `Fourier`, as far as it is for a grid of three sides."""

    def __init__(self, grid: Sequence[int]) -> None:
        self._depth, self._rows, self._columns = grid
        self._planes = FusedPlanes(grid[1:])
        self._tables = tables_for(self._depth)
        self._strip_size = self._depth * ENTRY + work_size(self._depth)
        # The planes' FFT is unitary, so with codes that has to be undone.
        scales = [[self._depth**-0.5], [math.sqrt(self._rows * self._columns)]]
        self._scales = torch.tensor(scales, dtype=torch.float32, device="cpu")
        self._no_y = self._scales.new_zeros(0)
        self._slices = self._no_z = self._no_y.to(torch.complex64)

    def _run(
        self, step: Step, z: Tensor, y: Tensor, image: Tensor, out: Tensor, is_coded: bool
    ) -> None:
        frames, planes, depth = image.shape[:3]
        area = self._rows * (self._columns if image.is_complex() else self._columns // 2 + 1)
        if self._slices.numel() != (size := frames * planes * depth * (area + _SPACING)):
            self._slices = self._no_z.new_zeros(size)
        if step != "adjoint":
            self._planes.forward(image.flatten(1, 2), None, self._slices)
        parts = Crew.current().threads
        strips = self._no_y.new_empty(parts, self._strip_size)
        sizes, scales = (frames * planes, depth, area), self._scales[int(is_coded)]
        given = self._slices, z, y, scales, 1 if is_coded else planes
        _through_depth(parts, self._tables, strips, self._strip_size, *sizes, *given, step=step)
        if step != "forward":
            self._planes.adjoint(self._slices, None, out.flatten(1, 2))

    def _coded(
        self, step: Step, z: Tensor, y: Tensor, image: Tensor, out: Tensor, codes: Sequence[Tensor]
    ) -> None:
        if not codes:
            self._run(step, z, y, image, out, is_coded=False)
            return
        volume = self._depth * self._rows * self._columns
        channels = max(z.numel(), y.numel()) // (len(image) * len(codes[0]) * volume)
        fields = codes[0].new_empty(len(image), channels, *codes[0].shape)
        sizes, parts = _images.coded_sizes(image, codes[0], fields)
        if step != "adjoint":
            _images.encode(image, codes[0], fields, *sizes, parts=parts)
        self._run(step, z, y, fields.flatten(1, 2), fields.flatten(1, 2), is_coded=True)
        if step != "forward":
            _images.decode(fields, codes[1], out, *sizes, parts=parts)

    def forward(self, image: Tensor, codes: Tensor | None, z: Tensor) -> None:
        self._coded("forward", z, self._no_y, image, image, [] if codes is None else [codes] * 2)

    def adjoint(self, z: Tensor, codes: Tensor | None, out: Tensor) -> None:
        self._coded("adjoint", z, self._no_y, out, out, [] if codes is None else [codes] * 2)

    def project(self, image: Tensor, codes: Sequence[Tensor], y: Tensor, out: Tensor) -> None:
        self._coded("project", self._no_z, y, image, out, codes)
