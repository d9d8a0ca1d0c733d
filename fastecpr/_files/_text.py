"""Tables of numbers, as spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from fastecpr._files._stored import MOST_VALUES, FileError, Values

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (b"\xff\xfe", b"\xfe\xff"),
}
_MISSING = {"", "na", "n/a", "#n/a", "null"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")


def _decode(content: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return content.decode(encoding)
    if b"\0" in content[:64]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    # Only titles can be in a legacy code page, and those are skipped.
    return content.decode("utf-8-sig", errors="replace")


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """The cells of each line that holds any, with its number."""
    lines = [
        (n, line) for n, line in enumerate(text.rstrip("\x1a").splitlines(), 1) if line.strip()
    ]
    lines = [(n, line) for n, line in lines if not line.startswith(("# ", "%", "sep="))]
    middle = lines[len(lines) // 2][1] if lines else ""
    delimiter = next((mark for mark in "\t;|," if mark in middle), None)
    if delimiter == "," and re.fullmatch(r"\s*([^\s,]+(,\d+)?\s+)+[^\s,]+(,\d+)?\s*", middle):
        delimiter = None
    rows = [
        (
            n,
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split(),
        )
        for n, line in lines
    ]
    rows = [(n, [cell.strip().replace("\N{MINUS SIGN}", "-") for cell in row]) for n, row in rows]
    return [(n, row) for n, row in rows if any(row)]


def _decimal_mark(path: Path, cells: list[str]) -> str:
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


def _number(cell: str, decimal: str) -> float | None:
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


def read_table(path: Path) -> Values:
    """Titles and headings above the numbers are skipped, and an empty cell is NaN."""
    if path.stat().st_size > MOST_VALUES:
        raise FileError(f"{path} is over {MOST_VALUES:,} bytes of text; save it in a binary format")
    rows = _rows(_decode(path.read_bytes()))
    decimal = _decimal_mark(path, [cell for _, row in rows for cell in row])
    table: list[list[float | None]] = []
    for line, row in rows:
        numbers = [_number(cell, decimal) for cell in row]
        worded = [cell for cell, number in zip(row, numbers, strict=True) if number is None]
        if not table and 2 * len(worded) >= sum(map(bool, row)):
            continue
        if worded:
            raise FileError(f"{path}, line {line}: {worded[0]!r} is not a number; remove it")
        if table and len(row) != len(table[0]):
            raise FileError(f"{path}, line {line}: {len(row)} cells, not {len(table[0])}; mend it")
        table.append(numbers)
    if not table:
        raise FileError(f"{path} is damaged, or holds no table of numbers")
    values = np.array(table, float)
    # Delimiters before or after every row leave columns that hold nothing.
    used = np.flatnonzero(~np.isnan(values).all(0))
    full = [row for _, row in rows if len(row) == values.shape[1]]
    blank = [all(not row[column] for row in full) for column in (0, -1)]
    values = values[:, used[0] * blank[0] : used[-1] + 1 if blank[1] else None]
    # pandas numbers the columns in a first row, and the rows in a first column under a blank.
    if np.isnan(values[0, 0]) and (np.diff(values[0, 1:]) == 1).all():
        return values[1:, 1:]
    return values[1:] if np.array_equal(values[0], np.arange(values.shape[1])) else values
