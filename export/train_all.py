"""Make the shipped weights: `python -m fastecpr.export.train_all PHOTOGRAPHS -o FOLDER`.

The same command resumes. Each network trains on one core; to use more, run the command several
times at once with different `--only` names, once what they share is made.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from fastecpr.export import to_onnx

_SMALL = "--widths 16 32 48 --depths 1 1 1 1 1"
# The flags of `fastecpr.export.train`. A "base" is only a start for others, and is not shipped.
RECIPES = {
    "gray-base": "--steps 12000 --scenes 1500",
    "gray-small-base": f"{_SMALL} --steps 10000 --rate 0.014 --scenes 800 --seed 2",
    "gray-large": "--grow gray-base.onnx --widths 48 64 96 --depths 2 2 5 2 2 --steps 14000 "
    "--rate 0.006 --scenes 2000 --noise 1.5 3 60 120 --seed 1",
    "gray": "--grow gray-base.onnx --teacher gray-large.onnx --steps 7000 --rate 0.004 --seed 3",
    "gray-small": f"{_SMALL} --grow gray-small-base.onnx --teacher gray-large.onnx --steps 10000 "
    "--rate 0.006 --scenes 800 --seed 4",
    "gray-search": "--stalls --grow gray-small-base.onnx --widths 16 32 48 --depths 1 1 2 1 1 "
    "--steps 14000 --rate 0.006 --scenes 600 --patch 96 --noise 3 5 22 50 --seed 2",
    "colour": "--channels 3 --gray gray-base.onnx --steps 6000 --scenes 400 --seed 1",
    "colour-small": f"{_SMALL} --channels 3 --gray gray-small-base.onnx --steps 5000 "
    "--rate 0.012 --scenes 300 --seed 3",
    "complex-small": f"{_SMALL} --channels 2 --steps 14000 --rate 0.012 --scenes 800 --seed 2",
    "complex": "--channels 2 --pilot complex-small.onnx --gray gray-base.onnx --steps 5500 "
    "--rate 0.004 --scenes 600 --seed 1",
    "complex-hologram": "--channels 2 --holograms --grow complex-small.onnx --widths 16 32 48 "
    "--depths 1 1 3 1 1 --steps 20000 --rate 0.008 --scenes 400 --seed 1",
    "complex-crystal": f"{_SMALL} --channels 2 --crystals --grow complex-small.onnx --steps 5000 "
    "--rate 0.008 --scenes 150 --patch 64 --noise 4 12 80 140 --seed 1",
}
# Keeps glibc from returning each step's memory to the system and faulting it in again.
_KEEP_MEMORY = dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(1 << 30))


def make(
    names: Iterable[str], photographs: Path, folder: Path, recipes: Mapping[str, str] = RECIPES
) -> None:
    """Train and export each named network that the folder lacks, after those that it needs."""
    for name in names:
        if (exported := folder / f"{name}.onnx").exists():
            continue
        flags = recipes[name].split()
        needed = [flag.removesuffix(".onnx") for flag in flags if flag.endswith(".onnx")]
        make(needed, photographs, folder, recipes)
        print(f"training {name}", flush=True)
        command = [sys.executable, "-m", "fastecpr.export.train", str(photographs.resolve())]
        command += ["-o", f"{name}.pt", *flags]
        if subprocess.run(command, cwd=folder, env=os.environ | _KEEP_MEMORY).returncode:
            raise SystemExit(f"training {name} stopped; run this command again to resume")
        to_onnx(folder / f"{name}.pt", exported)


def _main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path, help="a folder of JPEG or PNG files")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=RECIPES, default=list(RECIPES), metavar="NAME")
    args = parser.parse_args(argv)
    args.output.mkdir(parents=True, exist_ok=True)
    make(args.only, args.photographs, args.output)


if __name__ == "__main__":
    _main()
