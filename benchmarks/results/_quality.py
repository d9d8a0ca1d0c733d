"""The tables of image quality. Each function yields its headings, and then its rows."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fastecpr
from benchmarks.images import ALPHAS, measure, read_images
from benchmarks.quality import (
    _leds,
    _scans,
    _specimens,
    crystals,
    denoising,
    limits,
    objects,
    priors,
    scans,
    verdicts,
)
from benchmarks.quality.holograms import gerchberg_saxton
from benchmarks.quality.photographs import trust

Rows = Iterator[list[str]]
PRESETS = "fast", "accurate"
_SETS = "natural", "unnatural"
# From the paper, and from its authors' code on the same measurements: calls, and each cell's PSNR.
_PUBLISHED = {
    "cdp": {
        "paper": ("", 39.46, 32.75, 27.06, 40.92, 34.17, 28.14),
        "authors' code": ("300", 38.78, 32.04, 26.82, 40.77, 33.88, 28.17),
    },
    "osf": {
        "paper": ("", 37.30, 34.06, 31.85, 30.98, 27.45, 27.09),
        "authors' code": ("1500", 35.27, 31.20, 29.91, 33.57, 30.18, 28.08),
    },
}


def _solved(images, kind, alpha, preset, seeds=1, is_told=True, **more):
    cases = measure(images, kind, alpha)
    options = {
        "preset": preset,
        "channel_axis": cases[0].channel_axis,
        "alpha": alpha if is_told else None,
    }
    return [
        (case, fastecpr.reconstruct(case.y, case.operator, seed=seed, **options, **more))
        for case in cases
        for seed in range(seeds)
    ]


def _mean_psnr(solved) -> str:
    return f"{np.mean([case.score(result.image).psnr for case, result in solved]):.2f}"


def _photographs(kind: str, data: Path) -> Rows:
    cells = [(name, alpha) for name in _SETS for alpha in ALPHAS[kind]]
    named = (f"{name}, alpha {a}" if a == ALPHAS[kind][0] else str(a) for name, a in cells)
    yield ["mean PSNR", "calls", *named]
    for method, (calls, *scores) in _PUBLISHED[kind].items():
        yield [method, calls, *(f"{score:.2f}" for score in scores)]
    images = {name: read_images(data / "paper" / name, 128, False) for name in _SETS}
    seeds = 3 if kind == "osf" else 1
    runs = [("realtime", seeds, True), ("fast", seeds, True), ("accurate", 1, True)]
    for preset, seeds, is_told in runs + [("fast", 1, False)] * (kind == "cdp"):
        solved = [_solved(images[name], kind, a, preset, seeds, is_told) for name, a in cells]
        calls = np.median([result.denoiser_calls for cell in solved for _, result in cell])
        label = f"`{preset}`" + ", noise estimated" * (not is_told)
        yield [label, f"{calls:.0f}", *map(_mean_psnr, solved)]


def _colour(data: Path) -> Rows:
    yield ["mean PSNR", "CDP, alpha 5", "15", "45", "OSF, alpha 6"]
    yield ["paper", "43.12", "37.55", "32.15", "37.01"]
    faces = read_images(data / "ffhq", 256, True)
    cells = [*(("cdp", alpha) for alpha in ALPHAS["cdp"]), ("osf", 6)]
    yield ["`fast`", *(_mean_psnr(_solved(faces, *cell, "fast")) for cell in cells)]


def _complex(data: Path) -> Rows:
    yield ["mean PSNR", "alpha 5", "15", "45"]
    pictures = np.array(list(read_images(data / "bsds500/val", 128, False, 8).values()))
    fields = (76.5 + 0.7 * pictures[::2]) * np.exp(1j * np.pi * pictures[1::2] / 255)
    operator = fastecpr.CDP.random((128, 128), domain="complex")
    for preset in PRESETS:
        row = [f"`{preset}`"]
        for alpha in ALPHAS["cdp"]:
            y = fastecpr.simulate(fields, operator, alpha=alpha, poisson=True)
            pairs = zip(fastecpr.reconstruct(y, operator, preset=preset).image, fields, strict=True)
            row.append(f"{np.mean([fastecpr.quality(*p, data_range=255).psnr for p in pairs]):.2f}")
        yield row


def _flaws(data: Path) -> Rows:
    yield ["flaw", "real: mean PSNR", "worst", "complex: mean PSNR", "worst"]
    for name, flaws in {"none": (), "all": objects.FLAWS}.items():
        row = [name]
        for domain in ("nonnegative", "complex"):
            operator, scores = fastecpr.OSF((64, 64), support="auto", domain=domain), []
            for seed, kind in enumerate(("solid", "holes", "parts")):
                truth = objects.isolated_object(seed, kind, 36, domain == "complex")
                counts, valid, _ = objects.record(truth, (128, 128), 1e7, flaws, seed)
                result = fastecpr.reconstruct(np.sqrt(counts), operator, preset="fast", valid=valid)
                scores.append(objects.object_psnr(result.image, truth))
            row += [f"{np.mean(scores):.1f}", f"{min(scores):.1f}"]
        yield row


def _holograms(data: Path) -> Rows:
    kinds = "beads", "cells", "bars", "fibres", "tissue"
    yield ["Fresnel number, side", *kinds]
    for scale in _specimens.SCALES:
        operator = fastecpr.NearField((scale.side,) * 2, fresnel_numbers=[scale.number])
        solvers = [fastecpr.Solver(operator, preset=preset) for preset in PRESETS]
        row = [f"{scale.number:g}, {scale.side}"]
        for seed, kind in enumerate(kinds, 100):
            case = _specimens.at_scale(kind, scale, 1000, seed)
            plain = gerchberg_saxton(case.y, np.array([scale.number]), 30, absorbs=True)
            results = [solver(case.y) for solver in solvers]
            images = plain, *(result.image for result in results)
            marks = "", *("\\*" * result.failed for result in results)
            scores = (_specimens.snr_at_scale(image, case.truth, scale) for image in images)
            row.append(", ".join(f"{x:.1f}{mark}" for x, mark in zip(scores, marks, strict=True)))
        yield row


def _fourier(data: Path) -> Rows:
    yield ["", "`fast`, 180 frames", "about 45", "`accurate`, 180 frames", "about 45"]
    for name, what in (("blood", "in focus"), ("blood-defocused", "out of focus")):
        file = dict(np.load(data / "measured" / f"{name}.npz"))
        cells = (_leds.predicted(file, preset, every) for preset in PRESETS for every in (1, 4))
        yield [what, *(f"{bright:.3f}, {dark:.3f}" for bright, dark in cells)]


def _crystals(data: Path) -> Rows:
    # Without the seconds, so that other tables can be measured at the same time.
    yield from (row[:-1] for row in (crystals.HEADINGS, *crystals.rows("fast", range(3))))


def _peak(data: Path) -> Rows:
    yield ["share of the photons", "correlation with the other half", "least SNR between seeds"]
    counts = np.load(data / "measured" / "crystal.npz")["counts"]
    for share in (0.5, 0.01):
        match, agreement = crystals.by_halves(counts, share, "fast")
        yield [f"{share:.0%}", f"{match:.3f}", f"{agreement:.1f} dB"]


def _generated_scans(data: Path) -> Rows:
    doses = 2e5, 2e4, 2e3
    yield ["photons a frame", *(f"{dose:,.0f}" for dose in doses)]
    for kind in _scans.KINDS:
        row = [kind]
        for case in (_scans.scan(kind, dose, seed=10) for dose in doses):
            images = [scans.without_prior(case), *(scans.ours(case, name)[1] for name in PRESETS)]
            row.append(", ".join(f"{case.snr(image):.1f}" for image in images))
        yield row


def _star(data: Path) -> Rows:
    yield ["share of the photons", "50%", "10%", "1%"]
    yield ["pty-chi 2.2, LSQML, 2 modes, 20 epochs", "17.7", "16.0", "8.4"]
    files = (data / "measured" / name for name in ("star.npz", "star-reference.npy"))
    cases = scans.measured(*files, [0.5, 0.1, 0.01])
    for preset in PRESETS:
        yield [f"`{preset}`", *(f"{case.snr(scans.ours(case, preset)[1]):.1f}" for case in cases)]


def _measured(data: Path) -> Rows:
    yield ["file", "what it is", "withheld readings explained", "verdict"]
    scan = {"dataset": "counts", "positions": "positions", "probe": "probe"}
    bead = {"wavelength": 520e-9, "pixel_size": 130e-9, "aperture": 0.85, "depth_step": 300e-9}
    beads = {"wavelength": 532e-9, "pixel_size": 6.5e-6, "distance": "distances"}
    sphere = {"wavelength": 496e-9, "pixel_size": 85.1e-9, "distance": 16.4e-6, "flat": "flats"}
    worm = {"wavelength": 406e-9, "pixel_size": 3.33e-7, "distance": 1.1e-3, "flat": "flat"}
    for name, what, options in (
        ("ring.h5", "laser pattern", {"dataset": "/real", "valid": "/mask", "intensity": False}),
        ("slits.tif", "laser pattern", {"domain": "complex"}),
        ("rod.npz", "X-ray laser pulse", {"dataset": "intensities"}),
        ("crystal.npz", "Bragg peak", {"dataset": "counts", "rocking_curve": True}),
        ("through-focus.tif", "a bead at 25 depths", bead),
        ("beads.npz", "11 holograms", beads | {"dataset": "holograms"}),
        ("sphere.npz", "hologram", sphere | {"dataset": "hologram"}),
        ("worm.npz", "hologram", worm | {"dataset": "hologram"}),
        ("nearfield-stack.cxi", "near-field X-ray scan", {"focus_distance": 3.65e-3}),
        ("star.npz", "X-ray scan", scan),
        ("virus.npz", "electron scan", scan),
    ):
        measurement = fastecpr.load(data / "measured" / name, **{"intensity": True} | options)
        result = fastecpr.reconstruct(measurement, preset="fast")
        causes = [f"`{each.code}`" for each in result.diagnosis if each.kind == "failure"]
        share = f"{result.explained:.0%} ± {result.explained_error:.0%}"
        yield [name, what, share, f"fails: {causes[0]}" if causes else "passes"]


def _verdicts(data: Path) -> Rows:
    yield verdicts.HEADINGS
    for kind in verdicts.KINDS:
        yield verdicts.row(kind, "fast", 60 if kind in ("CDP", "LinearOperator") else 30)


def _spread(data: Path) -> Rows:
    yield ["", "alpha 5", "15", "45"]
    images = read_images(data / "bsds500/val", 128, False, 8)
    solved = (_solved(images, "cdp", alpha, "fast", spread=8) for alpha in ALPHAS["cdp"])
    figures = np.array([np.mean([trust(*pair) for pair in cell], 0) for cell in solved])
    names = "the spread's RMS, over the true error's", "their correlation, over 4x4 blocks"
    for name, row in zip(names, figures.T, strict=True):
        yield [name, *(f"{each:.2f}" for each in row)]


def _resolution(data: Path) -> Rows:
    shares = 1, 0.01, 0.001
    yield ["resolution in pixels, `fast`", *(f"{share:.1%} of the light" for share in shares)]
    counts = np.load(data / "measured/crystal.npz")["counts"].astype(np.int64)
    solver = fastecpr.Solver(
        fastecpr.OSF((64,) * 3, support="auto", domain="complex"), preset="fast"
    )
    thinned = (np.random.default_rng(0).binomial(counts, share) for share in shares)
    yield [
        "the measured crystal",
        *(f"{solver(np.sqrt(x, dtype=np.float32)).resolution:.2f}" for x in thinned),
    ]
    for name, case in list(limits.CASES.items())[1:]:
        results = [case("tissue", share)[0] for share in shares]
        pixels = (each.resolution / max(each.pixel_size or [1]) for each in results)
        yield [f"generated tissue: {name}", *(f"{each:.2f}" for each in pixels)]


def _denoisers(data: Path) -> Rows:
    sigmas = 5, 15, 25, 50
    yield ["network", "photographs, SD 5", "15", "25", "50", "scenes, SD 5", "15", "25", "50"]
    for model in ("gray-large", "gray", "gray-small", "colour", "colour-small"):
        sets = denoising.unseen_images(data / "bsds500/val", model, every=4).values()
        scores = (denoising.score(model, images, sigma) for images in sets for sigma in sigmas)
        yield [model, *(f"{score:.2f}" for score in scores)]


TABLES = {
    "cdp": functools.partial(_photographs, "cdp"),
    "osf": functools.partial(_photographs, "osf"),
    "colour": _colour,
    "complex": _complex,
    "flaws": _flaws,
    "holograms": _holograms,
    "scans": _generated_scans,
    "star": _star,
    "fourier": _fourier,
    "crystals": _crystals,
    "peak": _peak,
    "measured": _measured,
    "verdicts": _verdicts,
    "spread": _spread,
    "error-bars": lambda _: limits.coverages(),
    "resolution": _resolution,
    "denoisers": _denoisers,
    "priors": lambda _: priors.rows(minutes=2),
}
