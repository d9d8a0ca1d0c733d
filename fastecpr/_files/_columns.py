"""Tables of places, whose heading may name the axes and their unit."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastecpr._files._fields import LENGTHS
from fastecpr._files._stored import FileError, Values
from fastecpr._files._text import decimal_mark, number_in, read_table, rows_of, without_numbering

# The words for the rows' axis, and for the columns'.
_AXES = {"y", "row", "rows", "vertical"}, {"x", "col", "cols", "column", "columns", "horizontal"}
_PIXELS = {"px", "pix", "pixel"}
# A wider table has a row for each axis.
_MOST_COLUMNS = 16


class Places(NamedTuple):
    """A table's numbers."""

    values: Values
    # Whether the heading has named the axes, so that they are now a row and a column.
    is_named: bool = False
    # Their unit in metres, 0 for pixels, or None if the heading has none.
    unit: float | None = None
    # Whether there is a third axis, as a stage's translations have.
    has_z: bool = False


def _words(name: str) -> list[str]:
    """Such as pos, x and um, from "PosX (um)" or "pos_x_um"."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[XYZ]\b)", " ", name).lower())


def _unit(path: Path, name: str) -> float | None:
    for word in (each.removesuffix("s") for each in _words(name)[:0:-1]):
        if word in LENGTHS or word in _PIXELS:
            return LENGTHS.get(word, 0)
    if stated := re.search(r"[(\[]\s*(\S.*?)\s*[)\]]", name):
        raise FileError(
            f"{path} gives {name!r} in {stated[1]}, an unknown unit; use m, mm, um or nm"
        )
    return None


def _named(path: Path, columns: list[tuple[str, Values]]) -> Places | None:
    found = [[each for each in columns if words & set(_words(each[0]))] for words in _AXES]
    if not all(found):
        return None
    if any(len(each) > 1 for each in found):
        names = ", ".join(name for each in found for name, _ in each)
        raise FileError(f"{path} has several columns for one axis ({names}); keep two of them")
    (rows, down), (across_name, across) = found[0][0], found[1][0]
    units = _unit(path, rows), _unit(path, across_name)
    if bool(units[0]) != bool(units[1]):
        raise FileError(f"{path} gives a length's unit for only one axis; give it for both")
    values = np.stack([down, across * (units[1] / units[0] if units[0] and units[1] else 1)], 1)
    return Places(values, True, units[0], any("z" in _words(name) for name, _ in columns))


def read_places(path: Path) -> Places:
    """Columns of text are left out, and so are the other columns if two are named as the axes."""
    rows = [(line, row) for line, row in rows_of(path, keeps_heading=True) if any(row)]
    decimal = decimal_mark(path, [cell for _, row in rows for cell in row])
    table = [[number_in(cell, decimal) if cell else None for cell in row] for _, row in rows]
    first = next((n for n, row in enumerate(table) if any(x is not None for x in row)), len(rows))
    if first == len(rows) or (width := len(table[(first + len(table)) // 2])) > _MOST_COLUMNS:
        return Places(read_table(path)[0])
    # pandas numbers the columns where they have no names.
    first += rows[first][1] == ["", *map(str, range(width - 1))]
    for line, row in rows[first:]:
        if len(row) != width:
            raise FileError(f"{path}, line {line}: {len(row)} cells, not {width}; mend it")
    values = np.array(table[first:], float)
    kept = np.flatnonzero(np.isfinite(values).mean(0) >= 0.5)
    # R has no heading over the rows' numbers.
    heading = ([""] * width + (rows[first - 1][1] if first else []))[-width:]
    named = _named(path, [(heading[n], values[:, n]) for n in kept])
    for at, _ in np.argwhere(~np.isfinite(named.values if named else values[:, kept])):
        line, row = rows[first + at]
        cell = next(row[n] for n in kept if not np.isfinite(values[at, n]))
        raise FileError(f"{path}, line {line}: {cell or 'an empty cell'} is not a number; mend it")
    return named or Places(without_numbering(values[:, kept], bool(first) and not heading[0]))
