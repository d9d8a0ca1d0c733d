"""The passes of a two-dimensional FFT, between which a kernel puts its own steps.

A plane is transformed along its rows, LANES of them at a time, into `columns`: a strip for each
LANES frequencies across. Each of those strips is then transformed where it lies. So the data
crosses the caches twice each way, and rows of padding are never transformed.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Literal, TypeVar

from ._butterflies import (
    ENTRY,
    entry,
    set_entry,
    transpose,
)
from ._channel import modulus_gain
from ._jit import (
    LANES,
    Complex,
    Complexes,
    Floats,
    Lanes,
    Longs,
    Value,
    inverse_sqrt,
    local,
    loop,
    minimum,
    routine,
    select,
    vector,
    vectors,
    when,
)
from ._strips import Axis, transform, work_size

Step = Literal["forward", "adjoint", "project"]
Size = TypeVar("Size", int, Value)
# Floats in LANES entries.
_TILE = LANES * ENTRY


@routine
def _clear(floats: Floats, start: Value | int, stop: Value | int) -> None:
    for at in loop(stop, start, LANES):
        floats[vector(at)] = 0


def _strip_size(length: Size) -> Size:
    """Room for a last pair of tiles, and for strips not to fall into the same cache sets."""
    return (length + 2 * LANES + 1) * ENTRY


def _strips_size(rows: Size, columns: Size) -> Size:
    return _strip_size(columns) + (columns + (LANES - 1)) // LANES * _strip_size(rows)


def scratch_size(rows: int, columns: int) -> int:
    """The floats that a `Plane` works in."""
    return _strips_size(rows, columns) + max(map(work_size, (rows, columns)))


class Plane:
    """The steps for an image of `size` in the top left corner of the grid.

    A real plane has half a spectrum. Two of its rows, LANES apart, are taken as a complex one.
    """

    def __init__(
        self,
        tables: tuple[Longs, Longs],
        scratch: Floats,
        size: tuple[Value, Value],
        is_real: bool = False,
    ) -> None:
        self._down, self._across = map(Axis, tables)
        self._height, self._width = size
        self._is_real = is_real
        self._together = LANES * (1 + is_real)
        length = self._across.length
        self._frequencies = length // 2 + 1 if is_real else length
        self.readings = self._down.length * self._frequencies
        self._rows = scratch
        self._columns = scratch + _strip_size(length)
        self._work = scratch + _strips_size(self._down.length, length)
        self._tiles = [local(_TILE) for _ in range(1 + is_real)]

    def _strip(self, frequency: Value | int) -> Floats:
        return self._columns + frequency // LANES * _strip_size(self._down.length)

    def _places(self, top: Value, lanes: Lanes) -> Iterator[tuple[Lanes, Floats]]:
        """For each row from `top`: its `lanes` in the image, and where it is in the first tile."""
        for row in loop(minimum(self._height - top, self._together)):
            place = row % LANES * ENTRY + row // LANES * LANES if self._is_real else row * ENTRY
            self.row = top + row
            yield lanes + self.row * self._width, self._tiles[0] + place

    def _mirrored(self, left: Value) -> Iterator[tuple[Value, Value, Value]]:
        """For each frequency k from `left`: its place in a tile, and k's and -k's in a strip."""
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
            transform(self._rows, self._across.tables, self._work, sign=-1)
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
            transform(self._rows, self._across.tables, self._work, sign=1)
            for lanes in vectors(self._width):
                transpose(self._rows + lanes.start * ENTRY, tile)
                yield from self._places(top, lanes)

    def _in_window(
        self, places: Iterator[tuple[Lanes, Floats]], stride: Value
    ) -> Iterator[tuple[Lanes, Floats, Lanes]]:
        for lanes, place in places:
            yield lanes, place, lanes + self.row * (stride - self._width)

    def in_row(self, lanes: Lanes) -> Lanes:
        """The columns of the lanes that were yielded last, which lie in `row`."""
        return lanes + self.row * -self._width

    def window_forward(self, stride: Value) -> Iterator[tuple[Lanes, Floats, Lanes]]:
        """As `rows_forward`, and with the same lanes in a wider image."""
        return self._in_window(self.rows_forward(), stride)

    def window_backward(self, stride: Value) -> Iterator[tuple[Lanes, Floats, Lanes]]:
        """As `rows_backward`, likewise."""
        return self._in_window(self.rows_backward(), stride)

    def columns(
        self, step: Step, z: Complexes | None, y: Floats, scale: Value | float = 1.0
    ) -> None:
        """To z, from z, or to the modulus y and back. `scale` applies each way."""
        length = self._down.length
        for lanes in vectors(self._frequencies):
            strip = self._strip(lanes.start)
            # The rows that are not written, up to the last partner of a real one.
            _clear(
                strip,
                (length if step == "adjoint" else self._height) * ENTRY,
                (length + LANES) * ENTRY,
            )
            if step != "adjoint":
                transform(strip, self._down.tables, self._work, sign=-1)
            for k in loop(length):
                place, readings = self._down.places[k], lanes + k * self._frequencies
                if z is None or step == "project":
                    value = entry(strip, place) * scale
                    set_entry(strip, place, value * (modulus_gain(value, y[readings]) * scale))
                elif step == "forward":
                    z[readings] = entry(strip, place) * scale
                else:
                    set_entry(strip, place, z[readings] * scale)
            if step != "forward":
                transform(strip, self._down.tables, self._work, sign=1)

    def other(self, floats: Value) -> Plane:
        """One that works so much further on in the scratch."""
        other = copy.copy(self)
        other._rows, other._columns = self._rows + floats, self._columns + floats
        return other

    def strips(self) -> Iterator[Lanes]:
        """The frequencies across, a strip at a time."""
        return vectors(self._frequencies)

    def transform_strip(self, lanes: Lanes, sign: int) -> None:
        """Down its columns: -1 is forward."""
        strip = self._strip(lanes.start)
        if sign < 0:
            _clear(strip, self._height * ENTRY, (self._down.length + LANES) * ENTRY)
        transform(strip, self._down.tables, self._work, sign=sign)

    def spectrum(self, lanes: Lanes) -> Iterator[tuple[Lanes, Floats]]:
        """For each row of a transformed strip: its lanes in the spectrum, and where it is held."""
        for k in loop(self._down.length):
            yield lanes + k * self._frequencies, self._strip(lanes.start) + self._down.places[k]

    def filter(self, transfer: Callable[[Lanes], Complex]) -> None:
        """Between the rows' passes: multiply the spectrum by this function of its lanes."""
        for strip in self.strips():
            self.transform_strip(strip, -1)
            for lanes, place in self.spectrum(strip):
                set_entry(place, 0, entry(place, 0) * transfer(lanes))
            self.transform_strip(strip, 1)

    def unitary(self) -> Value:
        return inverse_sqrt((self._down.length * self._across.length).to("float"))
