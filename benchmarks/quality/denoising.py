"""The model card's table.

python -m benchmarks.quality.denoising FOLDER gray gray-large DNCNN_FOLDER
"""

import argparse
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.images import print_row, print_table
from fastecpr.denoisers import _models
from fastecpr.denoisers._choice import Denoiser, choose_denoiser
from fastecpr.export._scenes import scene
from fastecpr.export._training._patches import read_photographs

_CPU = torch.device("cpu")


def _for_sigma(model: str) -> Callable[[float], Denoiser]:
    """A shipped network, or from a folder the narrowest checkpoint whose range holds sigma."""
    if model in _models.SHIPPED:
        path = Path(_models.__file__).parents[1] / "weights" / f"{model}.onnx"
        return lambda _: choose_denoiser(path, "llvm", _CPU)
    ranges = {int(re.findall(r"\d+", path.stem)[-1]): path for path in Path(model).glob("*.pt")}
    return lambda sigma: choose_denoiser(
        ranges[min((top for top in ranges if top >= sigma), default=max(ranges))], "auto", _CPU
    )


def mean_psnr(denoiser: Denoiser, images: list[Any], sigma: float) -> float:
    @functools.cache
    def bound(shape: tuple[int, ...]) -> Any:
        noisy, level = torch.zeros(1, *shape), torch.tensor([sigma / 255])
        return noisy, denoiser.bind(noisy, level, torch.get_num_threads(), None)

    rng, scores = np.random.default_rng(0), []
    for image in images:
        noisy, network = bound(image.shape)
        noisy[0] = torch.from_numpy(image + sigma * rng.standard_normal(image.shape)) / 255
        network.run()
        error = network.output[0].clamp(0, 1).numpy() - image / 255
        scores.append(-10 * np.log10(np.mean(error**2)))
    return float(np.mean(scores))


def score(model: str, images: list[Any], sigma: float) -> float:
    return mean_psnr(_for_sigma(model)(sigma), images, sigma)


def unseen_images(folder: Path, model: str, every: int) -> dict[str, list[Any]]:
    channels, rng = 3 if model.startswith("colour") else 1, np.random.default_rng(12345)
    return {
        "photographs": read_photographs(folder, channels)[::every],
        "scenes": [scene(rng, 128, channels) for _ in range(24)],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="photographs that were not trained on")
    parser.add_argument("models", nargs="+", help="shipped names, or folders of DnCNN checkpoints")
    parser.add_argument("--sigma", type=float, nargs="+", default=[5, 15, 25, 50])
    parser.add_argument("--every", type=int, default=1, help="use every nth photograph")
    args = parser.parse_args()
    print_table(["network", "images", *(f"SD {sigma:g}" for sigma in args.sigma)])
    for model in args.models:
        for name, images in unseen_images(args.folder, model, args.every).items():
            scores = (score(model, images, sigma) for sigma in args.sigma)
            print_row([Path(model).name, f"{len(images)} {name}", *(f"{s:.2f}" for s in scores)])


if __name__ == "__main__":
    main()
