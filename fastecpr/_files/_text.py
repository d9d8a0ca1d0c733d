"""Tables of numbers in text files."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from fastecpr._files._links import LENGTHS
from fastecpr._files._stored import MOST_VALUES, FileError, Values

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (b"\xff\xfe", b"\xfe\xff"),
}
_MISSING = {"", "na", "n/a", "#n/a", "null"}
_LEAST_NUMBERED, _LEAST_DETECTOR = 5, 16
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
PIXELS = {"px", "pix", "pixel"}
# The units that a cell may have. A lone "a" is likelier to be a label than to be angstroms.
UNIT = "(?:{})s?".format("|".join(sorted({*LENGTHS, *PIXELS} - {"a"}, key=len, reverse=True)))
_BEFORE_A_UNIT = re.compile(rf"(?<=\d)[^\S\t\r\n]+(?={UNIT}\b)", re.IGNORECASE)


def _decode(content: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return content.decode(encoding, errors="replace")
    if b"\0" in content[:64]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", errors="replace")
    # Only titles can be in a legacy code page, and those are skipped.
    return content.decode("utf-8-sig", errors="replace")


def _rows(text: str, keeps_heading: bool) -> list[tuple[int, list[str]]]:
    lines = [
        (n, line) for n, line in enumerate(text.rstrip("\x1a").splitlines(), 1) if line.strip()
    ]
    is_comment = [line.startswith(("# ", "%", "sep=")) for _, line in lines]
    if keeps_heading and False in is_comment and (last := is_comment.index(False) - 1) >= 0:
        # NumPy writes a heading as a comment.
        is_comment[last] = bool(re.search(r"(^|[\s,;=])[-+.]?\d|sep=", lines[last][1]))
        lines[last] = lines[last][0], lines[last][1].lstrip("#% ")
    lines = list(itertools.compress(lines, (not each for each in is_comment)))
    middle = lines[len(lines) // 2][1] if lines else ""
    delimiter = next((mark for mark in "\t;|," if mark in middle), None)
    if delimiter == "," and re.fullmatch(r"\s*([^\s,]+(,\d+)?\s+)+[^\s,]+(,\d+)?\s*", middle):
        delimiter = None
    rows = [
        (
            n,
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else re.split(r"\s+(?![(\[])", line.strip()),
        )
        for n, line in lines
    ]
    return [(n, [cell.strip().replace("\N{MINUS SIGN}", "-") for cell in row]) for n, row in rows]


def decimal_mark(path: Path, cells: list[str]) -> str:
    """1,234 may be either; some other cell has to settle it."""
    marked = [cell for cell in cells if re.fullmatch(r"[+-]?[\d.,]*[.,]\d+([eE][+-]?\d+)?", cell)]
    for cell in marked:
        if not _GROUPED.fullmatch(cell):
            last = cell[max(cell.rfind("."), cell.rfind(","))]
            return last if cell.count(last) == 1 else ".,".replace(last, "")
    # Points alone are decimal, unless the small numbers have none, as with thousands separators.
    if any("," in cell for cell in marked) or (marked and any(map(str.isdigit, cells))):
        raise FileError(
            f"{path} has numbers like {marked[0]}, which can be read two ways; "
            "save it with no thousands separators, and not with exactly three decimals"
        )
    return "."


def number_in(cell: str, decimal: str) -> float | None:
    if cell.lower() in _MISSING:
        return np.nan
    grouping = "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}" + ".,".replace(decimal, "") + "]"
    plain = re.sub(rf"(?<=\d){grouping}(?=\d{{3}}(?!\d))", "", cell)
    if decimal == "," and "." in plain:
        return None
    try:
        return float(plain.replace(decimal, "."))
    except ValueError:
        return None


def _steps_by_one(cells: Values) -> bool:
    return np.array_equal(cells[1:], cells[:-1] + 1)


def _counts_up(cells: Values) -> bool:
    return len(cells) > 1 and cells[0] in (0, 1) and _steps_by_one(cells)


def without_numbering(values: Values, corner_is_blank: bool) -> Values:
    """Without a first row that numbers the columns, or a first column that numbers the rows."""
    if min(values.shape) < 2:
        return values
    if np.isnan(values[0, 0]) and _steps_by_one(values[0, 1:]):
        return values[1:, 1:]
    # A ramp goes on in the next line, and readings hardly ever count up.
    is_long = values.shape[1] >= _LEAST_NUMBERED and not _steps_by_one(values[1])
    if _counts_up(values[0]) and (values[0, 0] == 0 or is_long):
        values = values[1:]
    is_long = len(values) >= _LEAST_NUMBERED and not _steps_by_one(values[:, 1])
    numbered = _counts_up(values[:, 0]) and (corner_is_blank or (is_long and values.shape[1] > 2))
    return values[:, 1:] if numbered else values


def _by_number(heading: list[str]) -> list[int]:
    """The order of columns that have names such as V1, V2 and V3, or else their own."""
    names = [re.fullmatch(r"(\D+)(\d+)", cell) for cell in heading]
    numbers = [int(name[2]) for name in names if name]
    is_numbered = len({name and name[1] for name in names}) == 1 and len(set(numbers)) == len(names)
    return np.argsort(numbers).tolist() if is_numbered else list(range(len(heading)))


def _spans(blank: Values) -> list[range]:
    """Ways to read blank lines at a table's edges, from all of them as padding to none."""
    used = np.flatnonzero(~blank)
    # One delimiter after every row is common, whatever else is blank.
    ends = dict.fromkeys([used[-1] + 1, max(len(blank) - 1, used[-1] + 1), len(blank)])
    return [range(first, end) for end in ends for first in dict.fromkeys([used[0], 0])]


def _likeliest(values: Values, blank_rows: Values, blank_columns: Values) -> Values:
    """Blank lines are missing readings where that gives a detector's shape, and else padding."""
    rows: list[Any] = [np.flatnonzero(~blank_rows), *_spans(blank_rows)]

    def likeness(lines: tuple[Any, Any]) -> int:
        height, width = map(len, lines)
        if max(height, width) < _LEAST_DETECTOR:
            return 0
        return (height == width) + (height % 8 == 0) + (width % 8 == 0)

    kept = max(itertools.product(rows, _spans(blank_columns)), key=likeness)
    return values[np.ix_(*kept)]


def rows_of(path: Path, are_places: bool = False) -> list[tuple[int, list[str]]]:
    """The cells of each line that is not empty or a comment, with its number.

    A table of places keeps a heading that is a comment, and each unit with its number.
    """
    if path.stat().st_size > MOST_VALUES:
        raise FileError(f"{path} is over {MOST_VALUES:,} bytes of text; save it in a binary format")
    try:
        text = _decode(path.read_bytes())
        return _rows(_BEFORE_A_UNIT.sub("", text) if are_places else text, are_places)
    except csv.Error as error:
        raise FileError(f"{path} is damaged, or holds no table ({error})") from error


def read_table(path: Path) -> tuple[Values, tuple[str, ...]]:
    """The numbers, and any doubt. Titles and numbering are skipped; an empty cell is NaN."""
    rows = rows_of(path)
    decimal = decimal_mark(path, [cell for _, row in rows for cell in row])
    table: list[list[float | None]] = []
    cells: list[list[str]] = []
    heading: list[str] = []
    width = 0
    for line, row in rows:
        numbers = [number_in(cell, decimal) for cell in row]
        worded = [cell for cell, number in zip(row, numbers, strict=True) if number is None]
        if not width and any(row) and 2 * len(worded) >= sum(map(bool, row)):
            heading, table, cells = row, [], []
            continue
        if worded:
            raise FileError(f"{path}, line {line}: {worded[0]!r} is not a number; remove it")
        if any(row) and len(row) != (width := width or len(row)):
            raise FileError(f"{path}, line {line}: {len(row)} cells, not {width}; mend it")
        table.append(numbers)
        cells.append(row)
    if not width:
        raise FileError(f"{path} is damaged, or holds no table of numbers")
    values = np.array([n for n, row in zip(table, cells, strict=True) if len(row) == width], float)
    filled = np.array([[bool(cell) for cell in row] for row in cells if len(row) == width])
    if len(heading) == width:
        order = _by_number(heading)
        values, filled = values[:, order], filled[:, order]
    # A column with a heading is there, whatever it holds.
    headed = np.array([bool(cell) for cell in heading]) if len(heading) == width else False
    blank_rows, blank_columns = np.asarray(~filled.any(1)), np.asarray(~(filled.any(0) | headed))
    # R leaves the row numbers' heading blank, or leaves it out.
    corner_is_blank = len(heading) == width - 1 or (len(heading) == width and not heading[0])
    tight = values[~blank_rows][:, list(_spans(blank_columns)[0])]
    plain = without_numbering(tight, corner_is_blank and not blank_columns[0])
    if plain.shape != tight.shape:
        return plain, ()
    kept = _likeliest(values, blank_rows, blank_columns)
    doubt = (
        f"its empty rows or columns were read so that the table is {kept.shape[0]} x "
        f"{kept.shape[1]}; write NaN where readings are missing"
    )
    return kept, (doubt,) * bool(blank_rows.any() or blank_columns[[0, -1]].any())
