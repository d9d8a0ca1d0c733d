"""What a lower precision gains and costs on this CPU.

python -m benchmarks.speed.precision FOLDER
"""

import argparse
import tempfile
import timeit
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import fastecpr
from benchmarks.images import ALPHAS, measure, print_row, print_table, read_images
from fastecpr.denoisers import _models
from fastecpr.denoisers._choice import choose_denoiser
from fastecpr.export import to_onnx


def _forms(folder: Path) -> Iterator[tuple[str, Any, str]]:
    """The medium network in each form: a name, the denoiser and its runtime."""
    shipped = Path(_models.__file__).parents[1] / "weights" / "gray.onnx"
    for runtime in ("llvm", "onnxruntime", "torch"):
        yield "fp32", shipped, runtime
    for precision in ("fp16", "int8"):
        path = to_onnx("gray", folder / f"{precision}.onnx", precision=precision).path
        yield precision, path, "onnxruntime"
    network = _models.network_from_onnx(_models.shipped(1)).to(memory_format=torch.channels_last)
    yield "bf16", torch.autocast("cpu", torch.bfloat16)(network), "torch"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--limit", type=int, help="use only the first images")
    args = parser.parse_args()
    images = read_images(args.folder, 128, False, args.limit)
    columns = [measure(images, "cdp", alpha) for alpha in ALPHAS["cdp"]]
    print_table(["precision", "runtime", "ms a call", *(f"CDP {a}" for a in ALPHAS["cdp"])])
    noisy, sigma = torch.rand(1, 1, 128, 128), torch.tensor([0.1])
    with tempfile.TemporaryDirectory() as folder:
        for name, denoiser, runtime in _forms(Path(folder)):
            chosen = choose_denoiser(denoiser, runtime, noisy.device)
            bound = chosen.bind(noisy, sigma, torch.get_num_threads(), None)
            cells = [
                name,
                runtime,
                f"{1e3 * min(timeit.repeat(bound.run, number=1, repeat=30)):.1f}",
            ]
            options = {"preset": "fast", "denoiser": denoiser, "runtime": runtime, "device": "cpu"}
            solver = fastecpr.Solver(columns[0][0].operator, **options)
            for cases in columns:
                scores = [case.score(solver(case.y, alpha=case.alpha).image) for case in cases]
                cells.append(f"{np.mean([score.psnr for score in scores]):.2f}")
            print_row(cells)


if __name__ == "__main__":
    main()
