"""Holograms' quality against time, beside other methods: python -m benchmarks.quality.holograms.

HoToPy and pyholoscope take part if they are installed. Every setting of a peer is tried on each
case, and its best for each time is kept, which favours the peers.

A measured .npz holds `holograms` (intensities) and their `distances`. Its score is the correlation
of the phase with its `reference`, or without one that of the holograms that were not used.
"""

import argparse
import functools
import importlib.util
import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, ndimage

import fastecpr
from benchmarks.images import print_row, print_table
from benchmarks.quality._specimens import KINDS, detail_snr, holograms

# A method, a setting that decides its time, and ways to run it, of which the best counts.
Contender = tuple[str, str, list[Callable[[np.ndarray], np.ndarray]]]

_MARGIN = 32
_SIDE = 192


def _inner(field: np.ndarray) -> np.ndarray:
    return field[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]


def _padded(y: np.ndarray) -> np.ndarray:
    """Intensities near 1, with 1 all around."""
    return np.pad(y**2 / np.mean(y**2), [(0, 0), *[(_MARGIN, _MARGIN)] * 2], constant_values=1)


def gerchberg_saxton(y: np.ndarray, numbers: np.ndarray, count: int, absorbs: bool) -> np.ndarray:
    """With unmeasured margins, and with a modulus of at most 1 if the sample only `absorbs`."""
    y = y / np.median(y)
    field = np.ones(np.add(y.shape[1:], 2 * _MARGIN), np.complex64)
    squares = np.add.outer(*(fft.fftfreq(side) ** 2 for side in field.shape))
    transfers = np.exp(-1j * np.pi * squares / numbers[:, None, None]).astype(np.complex64)
    for _ in range(count):
        z = fft.ifft2(fft.fft2(field) * transfers)
        _inner(z)[:] *= y / (abs(_inner(z)) + 1e-9)
        field = fft.ifft2((fft.fft2(z) * transfers.conj()).mean(0))
        field = field / np.maximum(abs(field), 1) if absorbs else field
    return _inner(field)


def _hotopy_projections(y: np.ndarray, numbers: np.ndarray, count: int, limits: dict) -> np.ndarray:
    from hotopy import holo

    solver = holo.AP(y.shape[1:], numbers, npad=1.25)
    field = solver(y**2 / np.median(y**2), holo.WaveConstraints(**limits), max_iter=count)
    return np.asarray(field).reshape(y.shape[1:])


def _hotopy_tikhonov(
    y: np.ndarray, numbers: np.ndarray, ratio: float, tv: float, limits: dict
) -> np.ndarray:
    from hotopy import holo

    wide = _padded(y)
    solver = holo.TikhonovTV(
        wide.shape[1:], numbers, betadelta=ratio, alpha=(1e-3, 1e-2), alpha_tv=tv
    )
    phase = solver(wide, constraints=holo.Constraints(**limits), max_iter=40)
    return _inner(np.exp((1j + ratio) * np.asarray(phase)))


def _pyholoscope(y: np.ndarray, numbers: np.ndarray, sign: int) -> np.ndarray:
    """It refocuses one hologram. The lengths are any that give the Fresnel number."""
    import pyholoscope

    wide = _padded(y)[0].astype(np.float32)
    propagator = pyholoscope.propagator(wide, 1e-7, 1e-5, sign * 1e-3 / numbers[0])
    return _inner(pyholoscope.refocus(wide, propagator, cuda=False))


def contenders(shape: tuple[int, ...], numbers: np.ndarray) -> Iterator[Contender]:
    partial = functools.partial
    operator = fastecpr.NearField(shape, fresnel_numbers=numbers)
    for preset in ("fast", "accurate"):
        solver = fastecpr.Solver(operator, preset=preset, device="cpu")
        yield "fastecpr", preset, [lambda y, solver=solver: solver(y).image]
    for count in (5, 20, 80):
        ways = [partial(gerchberg_saxton, numbers=numbers, count=count, absorbs=a) for a in (0, 1)]
        yield "Gerchberg-Saxton", f"{count} iterations", ways
    signs = ({}, {"phase_min": 0}, {"phase_max": 0})
    if importlib.util.find_spec("hotopy"):
        for count in (10, 60):
            solve = partial(_hotopy_projections, numbers=numbers, count=count)
            limits = [*signs, *(sign | {"amp_max": 1} for sign in signs)]
            yield "HoToPy AP", f"{count} iterations", [partial(solve, limits=x) for x in limits]
        solve = partial(_hotopy_tikhonov, numbers=numbers)
        grid = [(0.0, 0.03, sign) for sign in signs] + [(0.0, 0.15, sign) for sign in signs[1:]]
        grid += [(ratio, 0.03, {}) for ratio in (-0.2, 5.0)]
        ways = [partial(solve, ratio=ratio, tv=tv, limits=sign) for ratio, tv, sign in grid]
        yield "HoToPy Tikhonov-TV", "40 iterations", ways
    if importlib.util.find_spec("pyholoscope"):
        yield (
            "pyholoscope",
            "refocus",
            [partial(_pyholoscope, numbers=numbers, sign=s) for s in (1, -1)],
        )


def _compare(
    axes,
    title: str,
    numbers: np.ndarray,
    cases: list[tuple[np.ndarray, Callable]],
    names: list[str],
) -> None:
    curves: dict[str, list[tuple[float, float]]] = {}
    print_table([title, "setting", *names, "ms"])
    for method, setting, ways in contenders(cases[0][0].shape[1:], numbers):
        ways[0](cases[0][0])
        best = []
        for y, score in cases:
            runs = []
            for way in ways:
                began = time.perf_counter()
                field = way(y)
                seconds = time.perf_counter() - began
                runs.append((np.nan_to_num(score(field), nan=-99), seconds))
            best.append(max(runs))
        scores, times = zip(*best, strict=True)
        curves.setdefault(method, []).append((np.median(times), np.mean(scores)))
        print_row([method, setting, *(f"{x:.3g}" for x in scores), f"{1e3 * np.median(times):.0f}"])
    print()
    for method, points in curves.items():
        axes.semilogx(*zip(*points, strict=True), "o-", label=method)
    axes.set(title=title, xlabel="seconds")


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first.ravel(), second.ravel())[0, 1])


def _measured_score(file, numbers: np.ndarray, used: np.ndarray) -> Callable[[np.ndarray], float]:
    def detail(field: np.ndarray) -> np.ndarray:
        return np.angle(field * ndimage.gaussian_filter(field, 12).conj())

    if "reference" in file:
        return lambda field: _correlation(detail(field), detail(file["reference"]))
    unused = np.setdiff1d(np.arange(len(numbers)), used)
    others = np.sqrt(file["holograms"][unused])
    operator = fastecpr.NearField(others.shape[1:], fresnel_numbers=numbers[unused])
    return lambda field: _correlation(abs(operator.forward(field)), others)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measured", type=Path, nargs="?")
    parser.add_argument("--wavelength", type=float)
    parser.add_argument("--pixel-size", type=float)
    parser.add_argument("--planes", type=int, nargs="+", default=[1, 2], help="holograms to use")
    parser.add_argument("-o", "--output", type=Path, default=Path("holograms.png"))
    args = parser.parse_args()
    if args.measured and not (args.wavelength and args.pixel_size):
        parser.error("a measured file needs --wavelength and --pixel-size")
    panels = list(
        itertools.product(["generated", "measured"][: 1 + bool(args.measured)], args.planes)
    )
    figure = Figure(figsize=(3.4 * len(panels) + 1, 3.6), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (source, planes) in zip(row, panels, strict=True):
        title = f"{source}, {planes} hologram{'s' * (planes > 1)}"
        if source == "generated":
            numbers = np.geomspace(0.012, 0.007, planes)
            made = [holograms(kind, tuple(numbers), _SIDE, seed=30) for kind in KINDS]
            cases = [(each.y, functools.partial(detail_snr, truth=each.truth)) for each in made]
            _compare(axes, title, numbers, cases, list(KINDS))
            axes.set_ylabel("mean SNR (dB)")
            continue
        file = dict(np.load(args.measured))
        numbers = args.pixel_size**2 / (args.wavelength * file["distances"])
        used = ((np.arange(planes) + 0.5) * len(numbers) / planes).astype(int)
        case = np.sqrt(file["holograms"][used]), _measured_score(file, numbers, used)
        _compare(axes, title, numbers[used], [case], ["correlation"])
        axes.set_ylabel("correlation")
    row[0].legend(fontsize="x-small")
    figure.savefig(args.output, dpi=80)


if __name__ == "__main__":
    main()
