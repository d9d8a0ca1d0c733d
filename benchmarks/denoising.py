"""The model card's table: python benchmarks/denoising.py FOLDER gray."""

import argparse
from pathlib import Path

import numpy as np
import torch

from fastecpr import _models
from fastecpr.export._patches import read_photographs
from fastecpr.export._scenes import scene

SIGMAS = (1, 5, 15, 25, 50, 120)


def mean_psnr(denoise, images, sigma):
    rng, scores = np.random.default_rng(0), []
    for image in images:
        clean = torch.tensor(image, dtype=torch.float32)[None]
        noisy = clean + sigma * torch.from_numpy(rng.standard_normal(clean.shape, np.float32))
        error = denoise(noisy, torch.tensor([float(sigma)])).clamp(0, 255) - clean
        scores.append(10 * np.log10(255**2 / float(error.square().mean())))
    return np.mean(scores)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="photographs that were not trained on")
    parser.add_argument("model", choices=_models.SHIPPED)
    parser.add_argument("--every", type=int, default=1, help="use every nth photograph")
    args = parser.parse_args()
    channels, rng = _models.SHIPPED[args.model], np.random.default_rng(12345)
    network = _models.network_from_onnx(_models.shipped(channels))
    sets = {
        "photographs": read_photographs(args.folder, channels)[:: args.every],
        "generated scenes": [scene(rng, 128, channels) for _ in range(24)],
    }
    print("| SD |", " | ".join(map(str, SIGMAS)), "|\n" + "|---" * (len(SIGMAS) + 1) + "|")
    for name, images in sets.items():
        cells = (f"{mean_psnr(network, images, sigma):.2f}" for sigma in SIGMAS)
        print(f"| {len(images)} {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
