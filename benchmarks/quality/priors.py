"""What a trained prior gains on samples like its own, and what it costs on others.

    python -m benchmarks.quality.priors [--minutes 2]

The real prior is trained on 40 generated circuits. The complex one is trained on what the solver
makes of four bright scans of circuits, and never sees a true image.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import data

import fastecpr
from benchmarks.quality._scans import scan
from benchmarks.quality._specimens import holograms, pattern

SIDE, SEEDS = 128, range(100, 104)
# The photons in a frame of a scan.
BRIGHT, DIM = 1e6, 2e3


def _image(kind: str, seed: int) -> np.ndarray:
    if kind == "photograph":
        return data.camera()[64 * (seed % 4) :: 2, 128::2][:SIDE, :SIDE].astype(float)
    return 255 * pattern(kind, SIDE, seed)


def _real(operator, alpha: float, kind: str, seed: int, prior: Path | None) -> float:
    y = fastecpr.simulate(truth := _image(kind, seed), operator, alpha=alpha, seed=seed)
    image = fastecpr.reconstruct(y, operator, preset="fast", denoiser=prior, alpha=alpha).image
    return fastecpr.quality(fastecpr.align(image, truth), truth, data_range=255).psnr


def _solved(case, prior: Path | None, preset: str = "fast") -> fastecpr.Result:
    operator = fastecpr.Ptychography(case.positions, case.guess)
    return fastecpr.reconstruct(case.y, operator, preset=preset, denoiser=prior)


def dim_scan(kind: str, seed: int, prior: Path | None) -> float:
    case = scan(kind, DIM, seed=seed)
    return case.snr(_solved(case, prior).image)


def _hologram(numbers: tuple[float, ...], kind: str, seed: int, prior: Path | None) -> float:
    """The SNR of the field's detail, with 100 photons in a pixel."""
    case = holograms("tissue" if kind == "photograph" else kind, numbers, SIDE, 0, seed)
    y = np.sqrt(np.random.default_rng(seed).poisson(100 * case.y**2) / 100)
    operator = fastecpr.NearField((SIDE, SIDE), fresnel_numbers=numbers, flat=1)
    image = fastecpr.reconstruct(y, operator, preset="fast", denoiser=prior).image
    found, wanted = (
        np.angle(x * ndimage.gaussian_filter(x, 6).conj()) for x in (image, case.truth)
    )
    return float(20 * np.log10(wanted.std() / (found - wanted).std()))


def complex_prior(path: Path, **length) -> Path:
    bright = [_solved(scan("circuit", BRIGHT, seed=seed), None, "accurate") for seed in range(4)]
    return fastecpr.train(bright, path, **length).path


def rows(minutes: float) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        circuits = [pattern("circuit", 3 * SIDE, seed) for seed in range(40)]
        real = fastecpr.train(circuits, Path(folder, "real.onnx"), minutes=minutes).path
        field = complex_prior(Path(folder, "complex.onnx"), minutes=minutes)
        yield from compared(real, field)


def compared(real: Path, field: Path) -> Iterator[list[str]]:
    coded, plain = fastecpr.CDP.random((SIDE, SIDE)), fastecpr.OSF((SIDE, SIDE))
    yield [
        "`fast`, mean dB of four",
        "circuits: shipped",
        "trained",
        "grains: shipped",
        "trained",
        "photographs: shipped",
        "trained",
    ]
    for name, score, prior in (
        ("CDP, alpha 15", lambda *case: _real(coded, 15, *case), real),
        ("OSF, alpha 6", lambda *case: _real(plain, 6, *case), real),
        (f"a scan, {DIM:,.0f} photons a frame", dim_scan, field),
        ("one hologram, 100 photons a pixel", lambda *case: _hologram((0.05,), *case), field),
        ("three of them", lambda *case: _hologram((0.1, 0.05, 0.02), *case), field),
    ):
        cells = ((k, p) for k in ("circuit", "grains", "photograph") for p in (None, prior))
        yield [name, *(f"{np.mean([score(k, s, p) for s in SEEDS]):.1f}" for k, p in cells)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=2)
    warnings.simplefilter("ignore")
    for row in rows(parser.parse_args().minutes):
        print(*row, sep=" | ", flush=True)
