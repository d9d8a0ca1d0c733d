"""Tables of a scan's positions or of LEDs, whose heading or cells may name axes and units."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastecpr._files._links import LENGTHS
from fastecpr._files._stored import FileError, Values
from fastecpr._files._text import (
    PIXELS,
    UNIT,
    decimal_mark,
    number_in,
    read_table,
    rows_of,
    without_numbering,
)

# The words for the rows' axis, and for the columns'.
_AXES = {"y", "row", "rows", "vertical"}, {"x", "col", "cols", "column", "columns", "horizontal"}
_QUANTITY = re.compile(r"([-+]?[\d.,]*\d(?:e[-+]?\d+)?)\s*([^\W\d_]+)", re.IGNORECASE)
# A wider table has a row for each axis.
_MOST_COLUMNS = 16


class Places(NamedTuple):
    """A table's numbers. Where a heading names the axes, they are put as a row and a column."""

    values: Values
    # Their unit in metres, 0 for pixels, or None if the table has none.
    unit: float | None = None
    # Whether the heading names a third axis, as a stage's translations have.
    has_z: bool = False


def _words(name: str) -> list[str]:
    """Return a name's words, such as pos, x and um of "PosX (um)" or "pos_x_um"."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[XYZ]\b)", " ", name).lower())


def _size(word: str) -> float | None:
    word = word.lower().removesuffix("s")
    return 0 if word in PIXELS else LENGTHS.get(word)


def _unit(path: Path, name: str) -> float | None:
    words = _words(name)
    # A first word is the column's name, unless it is all of a row of units.
    for word in words if re.fullmatch(rf"\W*{UNIT}\W*", name, re.IGNORECASE) else words[:0:-1]:
        if (size := _size(word)) is not None:
            return size
    if stated := re.search(r"[(\[]\s*([^\s(\[].*?)\s*[)\]]", name):
        raise FileError(
            f"{path} gives {name!r} in {stated[1]}, an unknown unit; use m, mm, um or nm"
        )
    return None


def _axis_columns(names: dict[int, str]) -> list[list[int]]:
    """Return the columns that are named as the rows' axis, and those named as the columns'."""
    return [[n for n, name in names.items() if words & set(_words(name))] for words in _AXES]


def _aligned(row: list[str], width: int) -> list[str] | None:
    """Return a heading's names, one for each column; None if they cannot be matched."""
    while len(row) > width and not row[-1]:
        row = row[:-1]
    if len(row) not in (width - 1, width) or len(row) == 1:
        # The heading has another delimiter than the numbers, or its names have spaces in them.
        row = re.split(rf"[\s,;]+(?![\s(\[]|(?:in )?{UNIT}\b)", " ".join(row), flags=re.IGNORECASE)
    # R has no heading over the rows' numbers.
    return [""] * (width - len(row)) + row if 0 <= width - len(row) <= 1 else None


def _names(path: Path, above: list[list[str]], width: int, numeric: list[int]) -> dict[int, str]:
    """Return the columns' names, from the last line that names both axes and the lines below it."""
    naming = [n for n, row in enumerate(above) if all(_axis_columns({0: " ".join(row)}))]
    if not naming:
        return dict(enumerate((_aligned(above[-1], width) if above else None) or ()))
    first, *lower = (_aligned(row, width) for row in above[naming[-1] :])
    if None in lower and first is None:
        # That line is a title.
        return {}
    names = dict(enumerate(first or ()))
    if not all(_axis_columns(names)) or len(set().union(*_axis_columns(names))) < 2:
        text = " ".join(above[naming[-1]])
        parts = re.split(
            r"(?i)(?<![^\W_])(?=(?:{})(?![^\W_]))".format("|".join(set.union(*_AXES))), text
        )[1:]
        if not len(parts) == len(numeric) == 2:
            raise FileError(f"{path} has {width} columns under {text!r}; give each one name")
        names = dict(zip(numeric, parts, strict=True))
    for row in lower:
        if row is None:
            raise FileError(f"{path} has a line under its heading that is not units; remove it")
        names = {
            n: f"{name} ({row[n]})" if row[n].strip("-") else name for n, name in names.items()
        }
    return names


def _with_units(
    path: Path, values: Values, written: Values, names: dict[int, str], columns: list[int]
) -> tuple[Values, float | None]:
    """Return these columns in one unit, and that unit. `written` has each cell's own."""
    sizes = np.empty((len(values), len(columns)))
    for at, column in enumerate(columns):
        usual = _unit(path, names.get(column, ""))
        for word in set(written[:, column].tolist()):
            if word and _size(word) is None:
                raise FileError(f"{path} has cells in {word}, an unknown unit; use m, mm, um or nm")
            size = _size(word) if word else usual
            sizes[written[:, column] == word, at] = np.nan if size is None else size
    if not (is_length := sizes > 0).any():
        return values[:, columns], 0 if (sizes == 0).any() else None
    if not is_length.all():
        raise FileError(
            f"{path} gives a length's unit for only one axis, or only some cells; give it for all"
        )
    return values[:, columns] * (sizes / sizes[0, 0]), float(sizes[0, 0])


def read_places(path: Path) -> Places:
    """Columns of text are left out, and so are the other columns if two are named as the axes."""
    rows = [(line, row) for line, row in rows_of(path, are_places=True) if any(row)]
    parts = [
        [match.groups() if (match := _QUANTITY.fullmatch(cell)) else (cell, "") for cell in row]
        for _, row in rows
    ]
    decimal = decimal_mark(path, [number for row in parts for number, _ in row])
    table = [[number_in(cell, decimal) if cell else None for cell, _ in row] for row in parts]

    def is_data(n: int) -> bool:
        """A title may hold a number with a word after it, but not one with a unit."""
        cells = zip(table[n], parts[n], strict=True)
        return any(
            x is not None and (not word or _size(word) is not None) for x, (_, word) in cells
        )

    first = next(filter(is_data, range(len(rows))), len(rows))
    if first == len(rows) or (width := len(table[(first + len(table)) // 2])) > _MOST_COLUMNS:
        return Places(read_table(path)[0])
    # pandas numbers the columns where they have no names.
    first += rows[first][1] == ["", *map(str, range(width - 1))]
    for line, row in rows[first:]:
        if len(row) != width:
            raise FileError(f"{path}, line {line}: {len(row)} cells, not {width}; mend it")
    values = np.array(table[first:], float)
    written = np.array([[word for _, word in row] for row in parts[first:]], object)
    numeric = np.flatnonzero(np.isfinite(values).mean(0) >= 0.5).tolist()
    for cells in np.array([row for _, row in rows[first:]]).T.tolist():
        if all(re.fullmatch(UNIT, cell, re.IGNORECASE) for cell in cells):
            # A column of units gives that of its row.
            written = np.where(written == "", np.array(cells, object)[:, None], written)
    names = _names(path, [row for _, row in rows[:first]], width, numeric)
    # A column of labels may be called "row", and counts only if no column of numbers is.
    found = _axis_columns({n: name for n, name in names.items() if n in numeric})
    found = [own or other for own, other in zip(found, _axis_columns(names), strict=True)]
    if (is_named := all(found)) and any(len(each) > 1 for each in found):
        listed = ", ".join(names[n] for each in found for n in each)
        raise FileError(f"{path} has several columns for one axis ({listed}); keep two of them")
    columns = [each[0] for each in found] if is_named else numeric
    for at, column in np.argwhere(~np.isfinite(values[:, columns])):
        line, row = rows[first + at]
        cell = row[columns[column]] or "an empty cell"
        raise FileError(f"{path}, line {line}: {cell} is not a number; mend it")
    is_count = (np.diff(values[:, columns], axis=0) == 1).all(0) & (len(values) > 2)
    if not is_named and any(found) and np.count_nonzero(~is_count) < 2:
        raise FileError(f"{path} has a column for only one axis; give it both x and y")
    if is_named:
        has_z = any("z" in _words(names.get(n, "")) for n in {*numeric} - {*columns})
        return Places(*_with_units(path, values, written, names, columns), has_z)
    plain = without_numbering(values[:, numeric], bool(first) and not names.get(0))
    kept = np.s_[len(values) - len(plain) :]
    return Places(
        *_with_units(
            path, values[kept], written[kept], names, numeric[len(numeric) - plain.shape[1] :]
        )
    )
