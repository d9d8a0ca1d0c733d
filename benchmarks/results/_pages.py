"""The results file, and the places in the manual's pages that show its tables."""

import json
import re
from pathlib import Path

VERSION = 1
FILE = Path(__file__).with_name("results.json")
_ROOT = Path(__file__).parents[2]
# A page has this line where a table goes, and the table follows it.
PLACE = re.compile(r"^<!-- results: ([a-z-]+) -->\n(\n(\|.*\n)+)?", re.MULTILINE)

# The first row is the headings.
Table = list[list[str]]


def pages() -> list[Path]:
    card = _ROOT / "fastecpr" / "weights" / "MODEL_CARD.md"
    return [_ROOT / "README.md", *sorted(_ROOT.glob("docs/*.md")), card]


def stored() -> dict[str, Table]:
    content = json.loads(FILE.read_text()) if FILE.exists() else {"version": VERSION, "tables": {}}
    if content["version"] != VERSION:
        raise SystemExit(f"{FILE} is of another version")
    return content["tables"]


def _headline(tables: dict[str, Table]) -> Table:
    """The README's: the natural images at the middle noise level, with the time."""
    rows = [["", "authors' code", "`realtime`", "`fast`", "`accurate`"]]
    times = {row[0]: row[1:] for row in tables["speed"]}
    for name in ("cdp", "osf"):
        heading, *methods = tables[name]
        by_method = {row[0]: f"{row[3]} dB, {row[1]} calls" for row in methods}
        ours = zip(rows[0][2:], times[name.upper()][::2], strict=True)
        cells = (f"{by_method[preset]}, {time}" for preset, time in ours)
        rows.append([f"{name.upper()}, alpha {heading[3]}", by_method["authors' code"], *cells])
    return rows


def with_tables(page: str, tables: dict[str, Table]) -> str:
    """A table that has not been measured is left empty."""
    if tables.keys() >= {"cdp", "osf", "speed"}:
        tables = tables | {"headline": _headline(tables)}

    def filled(place: re.Match) -> str:
        lines = [f"| {' | '.join(row)} |\n" for row in tables.get(place[1], [])]
        rule = ["|---" * len(tables[place[1]][0]) + "|\n"] if lines else []
        return "".join(
            [f"<!-- results: {place[1]} -->\n", "\n" * bool(lines), *lines[:1], *rule, *lines[1:]]
        )

    return PLACE.sub(filled, page)
