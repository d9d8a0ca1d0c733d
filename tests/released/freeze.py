"""Store what a release writes: run this in an empty folder, with that release installed."""

import dataclasses
import json
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import surface
import torch
from PIL import Image
from skimage import data, transform

import fastecpr
from fastecpr import channels, denoisers, export
from fastecpr._cli import main
from fastecpr._files._journal import Journal

STACK = "reconstruct stack.npy --shape 12 12 --alpha 2 --preset fast --threads 1 -o stack.h5"


def _pickles(truth):
    support = np.ones(truth.shape, bool)
    support[0] = False
    cdp, fast = fastecpr.CDP.random(truth.shape), fastecpr.PRESETS["fast"]
    first, last = fast.cdp_stages
    custom = fast.replace(cdp_stages=[first.replace(heat=0.1, stir=2), last], osf_runs=2)
    solver = fastecpr.Solver(cdp, preset="fast")
    y = fastecpr.simulate(truth, cdp, alpha=5)
    return {
        "truth": truth,
        "y": y,
        "solver": solver,
        "result": solver(y, alpha=5),
        "cdp": fastecpr.CDP(cdp.codes, support),
        "osf": fastecpr.OSF(truth.shape, (27, 30), support),
        "osf_auto": fastecpr.OSF(truth.shape, support="auto"),
        "linear": fastecpr.LinearOperator(truth.shape, torch.neg, torch.neg),
        "settings": custom,
        "settings_fields": dataclasses.asdict(custom),
        "presets": dict(fastecpr.PRESETS),
        "quality": fastecpr.Quality(30.0, 0.9),
        "channel": channels.Quantised([0, 1], 0.1),
        "bank": denoisers.Bank({10: "a.pt", 60: "b.pt"}),
        "linear_solver": denoisers.LinearSolver(torch.mul),
        "skimage": denoisers.from_skimage(_tv()),
        "ddpm": denoisers.from_ddpm(torch.mul, np.array([0.9, 0.5])),
        "report": export.Report(Path("denoiser.onnx"), "fp32", 0.0),
        "warning": fastecpr.DataWarning("some gaps"),
    }


def _tv():
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle


def _unfinished_stack(truth):
    operator = fastecpr.OSF(truth.shape)
    frames = [fastecpr.simulate(truth, operator, alpha=2, seed=seed) for seed in range(3)]
    np.save("stack.npy", frames)
    save = Journal.save

    def save_two(journal, frame, record):
        if frame == 2:
            raise KeyboardInterrupt
        save(journal, frame, record)

    with mock.patch.object(Journal, "save", save_two):
        main(STACK.split())


def _onnx():
    """A network of the shipped kind, as small as it can be."""
    from fastecpr._network import UNet

    torch.manual_seed(0)
    network = UNet(1, (2, 2, 2), (1, 1, 1, 1, 1))
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    export.to_onnx(network, "denoiser.onnx")
    image = torch.rand(1, 1, 12, 12)
    with torch.no_grad():
        np.savez("denoiser.npz", image=image, denoised=network(image, torch.tensor([0.1])))


if __name__ == "__main__":
    truth = (255 * transform.resize(data.camera(), (12, 12))).round().astype(np.float32)
    Path("objects.pickle").write_bytes(pickle.dumps(_pickles(truth), protocol=4))
    for name, listed in (("names", surface.names()), ("flags", surface.flags())):
        rows = ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in listed.items())
        Path(f"{name}.json").write_text(f"{{\n{rows}\n}}\n")
    Image.fromarray(truth.astype(np.uint8)).save("truth.png")
    main(["simulate", "truth.png", "--alpha", "5", "-o", "simulated.npz"])
    for output in ("image.h5", "image.cxi"):
        main(["reconstruct", "simulated.npz", "--preset", "fast", "-o", output])
    _unfinished_stack(truth)
    _onnx()
