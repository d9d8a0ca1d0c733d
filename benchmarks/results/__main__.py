"""Measure the manual's figures, store them in results.json, and put them into its pages.

    python -m benchmarks.results DATA [--only TABLE ...]

docs/results.md says what DATA holds. Without DATA the pages are only brought up to date.
"""

import argparse
import json
import warnings
from pathlib import Path

from benchmarks.results import _peers, _quality, _speed
from benchmarks.results._pages import FILE, VERSION, pages, stored, with_tables
from benchmarks.results._pictures import draw_holograms

USUAL = _quality.TABLES | _speed.TABLES
TABLES = USUAL | {"peers": _peers.table, "gpu": _speed.gpu_table}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(USUAL), metavar="TABLE")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.only if args.data else ():
        rows = []
        for row in TABLES[name](args.data):
            print(name, *row, sep=" | ", flush=True)
            rows.append(row)
        # Read again, so that several of these commands can measure different tables at once.
        tables = dict(sorted((stored() | {name: rows}).items()))
        FILE.write_text(json.dumps({"version": VERSION, "tables": tables}, indent=1) + "\n")
    for page in pages():
        page.write_text(with_tables(page.read_text(), stored()))
    draw_holograms(stored()["holograms"], FILE.parents[2] / "docs" / "hologram-scales.png")


if __name__ == "__main__":
    main()
