"""Ptychography against dose and time, beside pty-chi: python -m benchmarks.quality.scans.

With no file it uses generated scans, and also draws what the prior adds and removes. A measured
.npz holds `counts` with zero frequency at the corner, `positions` and a rough `probe`.
"""

import argparse
import dataclasses
import importlib.util
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastecpr
from benchmarks.images import print_row, print_table
from benchmarks.quality._scans import KINDS, Scan, scan

_PHOTONS = (2e5, 2e4, 2e3)
_EPOCHS = (2, 5, 10, 20)


def ours(case: Scan, preset: str, **options: Any) -> tuple[float, np.ndarray]:
    """Seconds, without compiling, and the image."""
    solver = fastecpr.Solver(
        fastecpr.Ptychography(case.positions, case.guess), preset=preset, device="cpu", **options
    )
    solver(case.y, callback=lambda progress: progress.iteration > 3)
    began = time.perf_counter()
    image = solver(case.y).image
    return time.perf_counter() - began, image


def without_prior(case: Scan) -> np.ndarray:
    """The same sweeps, with a denoiser that does nothing."""
    return ours(case, "fast", denoiser=lambda image, sigma: image)[1]


def pty_chi(case: Scan) -> Iterator[tuple[int, float, np.ndarray]]:
    """Its LSQML with two modes: the epochs so far, their seconds, and the image."""
    import torch
    from ptychi import api, utils
    from ptychi.api.task import PtychographyTask

    logging.getLogger("ptychi").setLevel(logging.ERROR)
    options = api.LSQMLOptions()
    options.data_options.fft_shift = False
    options.object_options.optimizable = options.probe_options.optimizable = True
    options.object_options.pixel_size_m = 1e-8
    options.probe_position_options.optimizable = False
    options.reconstructor_options.batch_size = 32
    options.reconstructor_options.default_device = api.Devices.CPU
    options.reconstructor_options.random_seed = 0
    probes = torch.zeros(1, 2, *case.guess.shape, dtype=torch.complex64)
    probes[0, 0] = torch.tensor(case.guess)
    positions = case.positions - (case.positions.min(0) + case.positions.max(0)) / 2
    shape = utils.get_suggested_object_size(positions, case.guess.shape, extra=16)
    task = PtychographyTask(
        options,
        diffraction_data=case.y**2,
        object_data=torch.ones(1, *shape, dtype=torch.complex64),
        probe_data=utils.orthogonalize_initial_probe(probes),
        probe_position_y_px=positions[:, 0].astype(np.float32),
        probe_position_x_px=positions[:, 1].astype(np.float32),
    )
    seconds = 0.0
    for done, epochs in zip((0, *_EPOCHS), _EPOCHS, strict=False):
        began = time.perf_counter()
        task.run(epochs - done)
        seconds += time.perf_counter() - began
        yield epochs, seconds, np.array(task.get_data_to_cpu("object", as_numpy=True)[0])
    torch.set_default_device(None)


def measured(path: Path, reference: Path, shares: list[float]) -> list[Scan]:
    """Shares of one half of the photons, so that the reference can be from the other."""
    file = np.load(path)
    half = np.random.default_rng(0).binomial(file["counts"].astype(np.int64), 0.5)
    whole = Scan(half, file["positions"], file["probe"], np.exp(1j * np.load(reference)))
    counts = (np.random.default_rng(1).binomial(half, 2 * share) for share in shares)
    return [dataclasses.replace(whole, y=np.sqrt(each, dtype=np.float32)) for each in counts]


def _compare(cases: list[Scan], path: Path) -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    by_time, by_dose = figure.subplots(1, 2)
    finals: dict[str, list[float]] = {}
    doses = [float((case.y**2).sum((1, 2)).mean()) for case in cases]
    print_table(["photons a frame", "method", "phase SNR", "seconds"])
    for style, dose, case in zip(("-", "--", ":", "-."), doses, cases, strict=False):
        curves = {"fastecpr": [(name, *ours(case, name)) for name in ("fast", "accurate")]}
        if importlib.util.find_spec("ptychi"):
            curves["pty-chi"] = [(f"{n} epochs", *rest) for n, *rest in pty_chi(case)]
        for colour, (method, runs) in enumerate(curves.items()):
            points = [(seconds, case.snr(image)) for _, seconds, image in runs]
            label = f"{method}, {dose:.2g} photons"
            by_time.semilogx(*zip(*points, strict=True), f"C{colour}o{style}", label=label)
            for (setting, *_), (seconds, snr) in zip(runs, points, strict=True):
                print_row([f"{dose:.2g}", f"{method}, {setting}", f"{snr:.2f}", f"{seconds:.2f}"])
                if method == "fastecpr" or setting == runs[-1][0]:
                    finals.setdefault(f"{method}, {setting}", []).append(snr)
    for name, snrs in finals.items():
        by_dose.semilogx(doses, snrs, "o-", label=name)
    by_time.set(xlabel="seconds", ylabel="phase SNR (dB)")
    by_time.tick_params("x", which="minor", labelsize=6)
    by_dose.set(xlabel="photons a frame")
    for axes in (by_time, by_dose):
        axes.legend(fontsize="small")
    figure.savefig(path, dpi=80)


def _show_prior(path: Path) -> None:
    figure = Figure(figsize=(11.5, 7.2), layout="constrained")
    print_table(["sample", "photons a frame", "no prior", "fast", "accurate"])
    for kind, row in zip(KINDS, figure.subplots(len(KINDS), 5), strict=True):
        panels = {}
        for photons in _PHOTONS:
            case = scan(kind, photons, seed=10)
            images = [without_prior(case), *(ours(case, name)[1] for name in ("fast", "accurate"))]
            print_row([kind, f"{photons:,.0f}", *(f"{case.snr(x):.1f}" for x in images)])
            panels["truth"] = case.truth
            if photons != _PHOTONS[0]:
                panels[f"no prior, {photons:,.0f} photons"] = images[0]
                panels[f"accurate, {photons:,.0f} photons"] = images[-1]
        reach = 3 * case.detail(case.truth).std()
        for axes, (title, image) in zip(row, panels.items(), strict=True):
            axes.imshow(case.detail(image), cmap="gray", vmin=-reach, vmax=reach)
            axes.set_title(title, fontsize="small")
            axes.set_axis_off()
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measured", type=Path, nargs="?")
    parser.add_argument("--reference", type=Path, help="the measured scan's phase, as .npy")
    parser.add_argument("--shares", type=float, nargs="+", default=[0.5, 0.1, 0.01])
    parser.add_argument("--prior-only", action="store_true", help="leave out the comparison")
    parser.add_argument("-o", "--output", type=Path, default=Path(), help="a folder for the plots")
    args = parser.parse_args()
    if args.measured:
        if not args.reference:
            parser.error("a measured scan needs --reference")
        _compare(measured(args.measured, args.reference, args.shares), args.output / "scans.png")
        return
    _show_prior(args.output / "scan-prior.png")
    if not args.prior_only:
        _compare([scan("chip", each, seed=10) for each in _PHOTONS], args.output / "scans.png")


if __name__ == "__main__":
    main()
