"""Two-dimensional FFTs, fused with the illumination before them and the readings after them.

A plane is transformed along its rows, LANES of them at a time, into `columns`: a strip for each
LANES frequencies across. Each of those strips is then transformed where it lies. So the data
crosses the caches twice each way, and rows of padding are never transformed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Literal

import torch
from torch import Tensor

from . import _images
from ._butterflies import (
    ENTRY,
    ODD_RADICES,
    Axis,
    entry,
    radices_for,
    set_entry,
    transform,
    transpose,
)
from ._channel import modulus_gain
from ._jit import (
    LANES,
    Complex,
    Complexes,
    Floats,
    Ints,
    Lanes,
    Value,
    inverse_sqrt,
    kernel,
    local,
    loop,
    minimum,
    routine,
    select,
    vector,
    vectors,
    when,
)

Step = Literal["forward", "adjoint", "project"]
# Floats in LANES entries.
_TILE = LANES * ENTRY


@routine
def _clear(floats: Floats, start: Value | int, stop: Value | int) -> None:
    for at in loop(stop, start, LANES):
        floats[vector(at)] = 0


def _strip_size(length: Value | int) -> Value | int:
    """Room for a last pair of tiles, and for strips not to fall into the same cache sets."""
    return (length + LANES + 1) * ENTRY


class _Plane:
    """The steps for an image of `size` in the top left corner of the grid.

    A real plane has half a spectrum. Two of its rows, LANES apart, are taken as a complex one.
    """

    def __init__(
        self,
        tables: tuple[Ints, Ints],
        scratch: Floats,
        size: tuple[Value, Value],
        odd: tuple[int, ...],
        is_real: bool = False,
    ) -> None:
        self._down, self._across = map(Axis, tables)
        self._height, self._width = size
        self._odd = odd
        self._is_real = is_real
        self._together = LANES * (1 + is_real)
        length = self._across.length
        self._frequencies = length // 2 + 1 if is_real else length
        self.readings = self._down.length * self._frequencies
        self._rows = scratch
        self._columns = scratch + _strip_size(length)
        self._tiles = [local(_TILE) for _ in range(1 + is_real)]

    def _strip(self, frequency: Value | int) -> Floats:
        return self._columns + frequency // LANES * _strip_size(self._down.length)

    def _places(self, top: Value, lanes: Lanes) -> Iterator[tuple[Lanes, Floats]]:
        """For each row from `top`: its `lanes` in the image, and where it is in the first tile."""
        for row in loop(minimum(self._height - top, self._together)):
            place = row % LANES * ENTRY + row // LANES * LANES if self._is_real else row * ENTRY
            yield lanes + (top + row) * self._width, self._tiles[0] + place

    def _mirrored(self, left: Value) -> Iterator[tuple[Value, Value, Value]]:
        """For each frequency k from `left`: its place in a tile, and those of k and -k in a strip."""
        length, places = self._across.length, self._across.places
        for index in loop(minimum(self._frequencies - left, LANES)):
            k = left + index
            yield index * ENTRY, places[k], places[select(k > 0, length - k, 0)]

    def rows_forward(self) -> Iterator[tuple[Lanes, Floats]]:
        """Yields lanes of the image, and where their values are to be put."""
        tile = self._tiles[0]
        for top in loop(self._height, step=self._together):
            with when(top + self._together > self._height):
                _clear(tile, 0, _TILE)
            for lanes in vectors(self._width):
                yield from self._places(top, lanes)
                transpose(tile, self._rows + lanes.start * ENTRY)
            _clear(self._rows, self._width * ENTRY, self._across.length * ENTRY)
            transform(self._rows, self._across.tables, sign=-1, odd=self._odd)
            for left in loop(self._frequencies, step=LANES):
                for place, here, opposite in self._mirrored(left):
                    z = entry(self._rows, here)
                    if self._is_real:
                        z, other = z * 0.5, entry(self._rows, opposite).conjugate() * 0.5
                        set_entry(self._tiles[1], place, (other - z).times_i())
                        z += other
                    set_entry(tile, place, z)
                for index, each in enumerate(self._tiles):
                    transpose(each, self._strip(left) + (top * ENTRY + index * _TILE))

    def rows_backward(self) -> Iterator[tuple[Lanes, Floats]]:
        """Yields lanes of the image, and where their values are."""
        tile = self._tiles[0]
        for top in loop(self._height, step=self._together):
            for left in loop(self._frequencies, step=LANES):
                for index, each in enumerate(self._tiles):
                    transpose(self._strip(left) + (top * ENTRY + index * _TILE), each)
                for place, here, opposite in self._mirrored(left):
                    z = entry(tile, place)
                    if self._is_real:
                        # A frequency that is its own opposite is real, as an adjoint must have it.
                        is_real = here.equals(opposite)
                        z, other = (
                            Complex(each.real, select(is_real, 0, each.imag))
                            for each in (z, entry(self._tiles[1], place))
                        )
                        set_entry(self._rows, opposite, z.conjugate() + other.conjugate().times_i())
                        z += other.times_i()
                    set_entry(self._rows, here, z)
            transform(self._rows, self._across.tables, sign=1, odd=self._odd)
            for lanes in vectors(self._width):
                transpose(self._rows + lanes.start * ENTRY, tile)
                yield from self._places(top, lanes)

    def columns(self, step: Step, z: Complexes, y: Floats, scale: Value | float = 1.0) -> None:
        """To z, from z, or to the modulus y and back. `scale` applies each way."""
        length = self._down.length
        for lanes in vectors(self._frequencies):
            strip = self._strip(lanes.start)
            if step != "adjoint":
                _clear(strip, self._height * ENTRY, (length + LANES) * ENTRY)
                transform(strip, self._down.tables, sign=-1, odd=self._odd)
            for k in loop(length):
                place, readings = self._down.places[k], lanes + k * self._frequencies
                if step == "adjoint":
                    set_entry(strip, place, z[readings] * scale)
                    continue
                value = entry(strip, place) * scale
                if step == "forward":
                    z[readings] = value
                else:
                    set_entry(strip, place, value * (modulus_gain(value, y[readings]) * scale))
            if step != "forward":
                transform(strip, self._down.tables, sign=1, odd=self._odd)
            if step == "adjoint" and self._is_real:
                _clear(strip, length * ENTRY, (length + LANES) * ENTRY)

    def unitary(self) -> Value:
        return inverse_sqrt((self._down.length * self._across.length).to("float"))


@kernel
def _coded(
    down: Ints,
    across: Ints,
    scratch: Floats,
    z: Complexes,
    y: Floats,
    image: Floats,
    out: Floats,
    codes: Complexes,
    inverse_codes: Complexes,
    channels: Value,
    count: Value,
    height: Value,
    width: Value,
    *,
    step: Step,
    odd: tuple[int, ...],
    parts: int,
) -> None:
    plane = _Plane((down, across), scratch, (height, width), odd)
    area = height * width
    for index in loop(channels * count):
        first, code = index // count * parts * area, index % count * area
        if step != "adjoint":
            for lanes, place in plane.rows_forward():
                set_entry(
                    place, 0, _images.lit(image + first, codes[lanes + code], lanes, area, parts)
                )
        plane.columns(step, z + index * plane.readings, y + index * plane.readings)
        if step != "forward":
            for lanes, place in plane.rows_backward():
                pair = inverse_codes[lanes + code], entry(place, 0)
                _images.add_unlit(out + first, *pair, lanes, area, parts, code > 0)


@kernel
def _plain(
    down: Ints,
    across: Ints,
    scratch: Floats,
    z: Complexes,
    y: Floats,
    image: Floats,
    out: Floats,
    count: Value,
    starts: Value,
    height: Value,
    width: Value,
    *,
    step: Step,
    odd: tuple[int, ...],
    is_real: bool,
) -> None:
    """`starts` images in a row share their readings."""
    plane = _Plane((down, across), scratch, (height, width), odd, is_real)
    for index in loop(count):
        first = index * height * width
        if step != "adjoint":
            for lanes, place in plane.rows_forward():
                if is_real:
                    place[vector()] = image[lanes + first]
                else:
                    set_entry(place, 0, Complexes(image.text)[lanes + first])
        readings = y + index // starts * plane.readings
        plane.columns(step, z + index * plane.readings, readings, plane.unitary())
        if step != "forward":
            for lanes, place in plane.rows_backward():
                if is_real:
                    out[lanes + first] = place[vector()]
                else:
                    Complexes(out.text)[lanes + first] = entry(place, 0)


class _Fused:
    """See `Fourier` in the interface."""

    def __init__(self, grid: Sequence[int]) -> None:
        rows, columns = grid
        size = _strip_size(columns) + columns // LANES * _strip_size(rows)
        scratch = torch.zeros(size, dtype=torch.float32, device="cpu")
        self._tables = Axis.tables_for(rows), Axis.tables_for(columns), scratch
        self._area = rows * columns
        self._odd = tuple(odd for odd in ODD_RADICES if self._area % odd == 0)
        # Passed for what a step does not use.
        self._no_y = scratch[:0]
        self._no_z = self._no_y.to(torch.complex64)

    def _run(
        self, step: Step, z: Tensor, y: Tensor, images: Sequence[Tensor], codes: Sequence[Tensor]
    ) -> None:
        frames, planes, *size = images[0].shape
        if not codes:
            is_real = not images[0].is_complex()
            floats = images if is_real else map(torch.view_as_real, images)
            given = *self._tables, z, y, *floats, frames * planes, planes
            _plain(*given, *size, step=step, odd=self._odd, is_real=is_real)
            return
        count = len(codes[0])
        channels = max(z.numel(), y.numel()) // (count * self._area)
        given = *self._tables, z, y, *images, *codes, channels, count
        _coded(*given, *size, step=step, odd=self._odd, parts=frames * planes // channels)

    def forward(self, image: Tensor, codes: Tensor | None, z: Tensor) -> None:
        self._run("forward", z, self._no_y, [image] * 2, [] if codes is None else [codes] * 2)

    def adjoint(self, z: Tensor, codes: Tensor | None, out: Tensor) -> None:
        self._run("adjoint", z, self._no_y, [out] * 2, [] if codes is None else [codes] * 2)

    def project(self, image: Tensor, codes: Sequence[Tensor], y: Tensor, out: Tensor) -> None:
        self._run("project", self._no_z, y, (image, out), codes)


def fused_fourier(grid: Sequence[int]) -> _Fused | None:
    return _Fused(grid) if all(map(radices_for, grid)) else None
