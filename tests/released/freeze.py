"""Store what a release writes: run this in an empty folder, with that release installed."""

import dataclasses
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import surface
import torch
from PIL import Image
from skimage import data, transform

import fastecpr
from benchmarks.quality import _leds
from fastecpr import channels, denoisers, export, options
from fastecpr._cli import main
from fastecpr._runs._journal import Journal
from fastecpr.denoisers._network import PolarNet, UNet

_QUICK = "--preset fast --threads 1"
_OPTICS = {"wavelength": 532e-9, "pixel_size": 4e-6}
_HOLOGRAM = "--wavelength 532e-9 --pixel-size 4e-6 --distance 4e-4 6e-4 --flat 1"
_SCAN = "--positions positions.npy --probe probe.npy --modes 2"
_LEDS = "--wavelength 520e-9 --pixel-size 1.6e-6 --aperture 0.1 --upsample 3 --led-grid 5 5 "
_LEDS += "--led-pitch 4e-3 --led-height 0.09"
_ROCKING = {"energy": 9e3, "pixel_size": 55e-6, "distance": 0.5, "axis": "y", "step": 0.01}
_CRYSTAL = "--rocking-curve --energy 9e3 --pixel-size 55e-6 --detector-distance 0.5 "
_CRYSTAL += "--rocking-axis y --rocking-step 0.01 --detector-angles 10 30"
# The arguments of `fastecpr reconstruct` for each stored output, without its name.
OUTPUTS = {
    "image": f"simulated.npz {_QUICK}",
    "complex": f"complex.npz {_QUICK}",
    "pattern": f"pattern.npy --shape 12 12 --alpha 2 {_QUICK}",
    "hologram": f"hologram.npy {_HOLOGRAM} {_QUICK}",
    "scan": f"scan.npy {_SCAN} --frc {_QUICK}",
    "leds": f"leds.npy {_LEDS} {_QUICK}",
    "crystal": f"crystal.npy {_CRYSTAL} {_QUICK}",
}
# The same for each stack of three, whose first two frames are in a journal.
STACKS = {
    "stack": f"stack.npy --shape 12 12 --alpha 2 {_QUICK}",
    "holograms": f"holograms.npy {_HOLOGRAM} --sample absorbing --focus refine {_QUICK}",
    "scans": f"scans.npy {_SCAN} {_QUICK}",
    "led_stacks": f"led_stacks.npy {_LEDS} {_QUICK}",
    "crystals": f"crystals.npy {_CRYSTAL} {_QUICK}",
}
_TRAINING = "pictures -o checkpoint.pt --widths 16 16 16 --depths 1 0 0 0 0 --steps 2 --scenes 2"


def _under_leds(seed):
    return _leds.stack("cells", side=20, leds=5, flaws=0, seed=seed)


def _readings(image, operator, alpha, seed=0):
    """LED frames come from a wider sample, since `simulate` would wrap the tilted light."""
    if isinstance(operator, fastecpr.FourierPtychography):
        return _under_leds(seed).y
    return fastecpr.simulate(image, operator, alpha=alpha, seed=seed)


def _experiments(truth):
    """For each name: an operator, and the image that it measures."""
    support = np.ones(truth.shape, bool)
    support[0] = False
    rows, columns = np.indices((24, 24)) - 11.5
    bead = 100 * np.exp((0.8j - 0.2) * np.exp(-(rows**2 + columns**2) / 12))
    squares = np.add.outer(*[np.linspace(-1, 1, 12) ** 2] * 2)
    probe = 10 * np.exp(5j * squares - (squares / 0.6) ** 2)
    positions = np.indices((5, 5)).reshape(2, -1).T * 2.25
    scan = fastecpr.Ptychography(positions, probe)
    sample = np.exp(1j * transform.resize(truth, scan.shape) / 255)
    limits = {"focus": "refine", "delta_beta": -4.0, "flat": np.ones((24, 24))}
    rocking = fastecpr.Rocking(**_ROCKING, detector_angles=(10, 30))
    places = np.indices((10, 10, 10)) - 4.5
    facets = abs(places).max(0) + 0.3 * abs(places.sum(0)) + 0.2 * places[0]
    crystal = 100 * (4 - facets).clip(0, 1) * np.exp(0.03j * places[1] ** 2)
    return {
        "cdp": (fastecpr.CDP(fastecpr.CDP.random(truth.shape).codes, support), truth * support),
        "complex": (fastecpr.CDP.random(truth.shape, 6, domain="complex"), truth * (0.6 + 0.8j)),
        "osf": (fastecpr.OSF(truth.shape, (27, 30), support, pixel_size=1e-6), truth * support),
        "hologram": (fastecpr.NearField((24, 24), distances=[4e-4, 6e-4], **_OPTICS), bead),
        "material": (fastecpr.NearField((24, 24), distances=4e-4, **_OPTICS, **limits), bead),
        "scan": (scan, sample),
        "near_scan": (fastecpr.Ptychography(positions, probe, fresnel_number=0.3), sample),
        "leds": (_under_leds(0).operator(), _under_leds(0).truth),
        "crystal": (
            fastecpr.OSF(crystal.shape, support="auto", domain="complex", rocking=rocking),
            crystal,
        ),
    }


def _solves(experiments):
    solves = {}
    for name, (operator, image) in experiments.items():
        solver = fastecpr.Solver(operator, preset="fast")
        y = _readings(image, operator, alpha=1)
        solves[name] = {"solver": solver, "truth": image, "y": y, "result": solver(y, alpha=1)}
        solves[name]["forward"] = operator.forward(image).astype(np.complex64)
    return solves


def _pickles(truth, solves):
    cdp, fast = fastecpr.CDP.random(truth.shape), fastecpr.PRESETS["fast"]
    first, last = fast.cdp_stages
    custom = fast.replace(cdp_stages=[first.replace(heat=0.1, stir=2), last], osf_runs=2)
    support = solves["cdp"]["result"].support
    solver = fastecpr.Solver(cdp, preset="fast")
    y = fastecpr.simulate(truth, cdp, alpha=5)
    return {
        "truth": truth,
        "y": y,
        "solver": solver,
        "result": solver(y, alpha=5),
        "solves": solves,
        "cdp": fastecpr.CDP(cdp.codes, support),
        "osf": fastecpr.OSF(truth.shape, (27, 30), support),
        "osf_auto": fastecpr.OSF(truth.shape, support="auto"),
        "unsized": fastecpr.Ptychography(solves["scan"]["result"].positions),
        "linear": fastecpr.LinearOperator(truth.shape, torch.neg, torch.neg),
        "numba": fastecpr.Solver(cdp, preset="fast", kernels="numba", runtime="numba"),
        "detector": fastecpr.Detector(background=2.0, beamstop=3),
        "scan_options": options.Scan(max_modes=3),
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
        "rocking": fastecpr.Rocking(**_ROCKING, detector_angles=(10, 30)),
        "crystal": solves["crystal"]["result"].crystal(),
        "summary": fastecpr.Summary(Path("run.cxi"), 3, 2, 1, 0, 0, 0, 0),
        "warning": fastecpr.DataWarning("some gaps"),
    }


def _tv():
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle


def _inputs(truth, experiments):
    Image.fromarray(truth.astype(np.uint8)).save("truth.png")
    np.save("complex.npy", experiments["complex"][1].astype(np.complex64))
    main(["simulate", "truth.png", "--alpha", "5", "-o", "simulated.npz"])
    main(["simulate", "complex.npy", "--patterns", "6", "--alpha", "2", "-o", "complex.npz"])
    scan = experiments["scan"][0]
    np.save("positions.npy", np.indices((5, 5)).reshape(2, -1).T * 2.25)
    np.save("probe.npy", scan.probes[0].numpy().astype(np.complex64))
    for one, several, (operator, image) in (
        ("pattern", "stack", (fastecpr.OSF(truth.shape), truth)),
        ("hologram", "holograms", experiments["hologram"]),
        ("scan", "scans", experiments["scan"]),
        ("leds", "led_stacks", experiments["leds"]),
        ("crystal", "crystals", experiments["crystal"]),
    ):
        frames = [_readings(image, operator, 2, seed) for seed in range(3)]
        np.save(f"{one}.npy", np.float32(frames[0]))
        np.save(f"{several}.npy", np.float32(frames))


def _unfinished_stacks():
    save = Journal.save

    def save_two(journal, frame, record):
        if frame == 2:
            raise KeyboardInterrupt
        save(journal, frame, record)

    for name, arguments in STACKS.items():
        with mock.patch.object(Journal, "save", save_two):
            main(f"reconstruct {arguments} -o {name}.h5".split())


def _onnx():
    """Networks of the shipped kinds, as small as they can be."""
    torch.manual_seed(0)
    sizes = (2, 2, 2), (1, 0, 0, 0, 0)
    networks = {"denoiser": UNet(1, *sizes), "polar": PolarNet(UNet(2, *sizes), *sizes)}
    for name, network in networks.items():
        for parameter in network.parameters():
            torch.nn.init.normal_(parameter, std=0.1)
        export.to_onnx(network, f"{name}.onnx")
        image = 1 + torch.rand(1, network.channels, 12, 12)
        with torch.no_grad():
            np.savez(f"{name}.npz", image=image, denoised=network(image, torch.tensor([0.1])))


def train(steps):
    """Train up to this step of two, or go on from the checkpoint that is there."""
    Path("pictures").mkdir()
    Image.fromarray(data.camera()).save("pictures/camera.png")
    command = f"-m fastecpr.export.train {_TRAINING} --stop-after {steps}"
    subprocess.run([sys.executable, *command.split()], check=True)
    shutil.rmtree("pictures")


if __name__ == "__main__":
    truth = (255 * transform.resize(data.camera(), (12, 12))).round().astype(np.float32)
    experiments = _experiments(truth)
    objects = _pickles(truth, _solves(experiments))
    Path("objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))
    for name, listed in (("names", surface.names()), ("flags", surface.flags())):
        rows = ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in listed.items())
        Path(f"{name}.json").write_text(f"{{\n{rows}\n}}\n")
    _inputs(truth, experiments)
    for name, arguments in OUTPUTS.items():
        for suffix in ("h5", "cxi"):
            main(f"reconstruct {arguments} -o {name}.{suffix}".split())
    main(f"reconstruct {STACKS['stack']} -o images.h5".split())
    _unfinished_stacks()
    _onnx()
    train(1)
