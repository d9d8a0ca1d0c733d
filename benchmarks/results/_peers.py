"""Every operator beside its fastest peer. It needs the `peers` extra, and nothing else may run."""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import fastecpr
from benchmarks.images import ALPHAS, measure, read_images
from benchmarks.quality import _leds, _scans, _specimens, crystals, holograms, scans
from benchmarks.results._quality import Rows
from benchmarks.results._speed import in_words
from benchmarks.speed import _peer_packages

# A peer within so many dB of ours has equal quality.
_EQUAL = 0.3
_OURS = "fastecpr, fast"


class Point(NamedTuple):
    method: str
    decibels: float
    seconds: float


def _timed(solve: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    image = solve()
    return time.perf_counter() - began, image


def _ours(operator: Any, y: Any, score: Callable[[Any], float], **known: Any) -> Point:
    solver = fastecpr.Solver(operator, preset="fast", device="cpu")
    runs = [_timed(lambda: solver(y, **known).image) for _ in range(3)]
    return Point(_OURS, score(runs[0][1]), min(seconds for seconds, _ in runs))


def _over(cases: list[Any], method: str, solve: Callable[[Any], Any]) -> Point:
    solve(cases[0])
    runs = [_timed(functools.partial(solve, case)) for case in cases]
    scores = [case.score(image).psnr for case, (_, image) in zip(cases, runs, strict=True)]
    return Point(method, np.mean(scores), np.median([seconds for seconds, _ in runs]))


def _photographs(kind: str, data: Path) -> Iterator[tuple[str, list[Point]]]:
    from benchmarks.speed import peers

    cases, tuning = (
        measure(read_images(data / folder, 128, False, most), kind, ALPHAS[kind][1])
        for folder, most in (("paper/natural", None), ("bsds500/val", 2))
    )
    with torch.no_grad():
        points = [
            _over(cases, f"{name}, {setting}", solve)
            for name, setting, solve in peers.contenders(kind, tuning)
        ]
    yield f"`{kind.upper()}`, six photographs", points
    if kind == "cdp":
        coded = cases[0].operator
        general = fastecpr.LinearOperator(coded.shape, coded.forward, coded.adjoint)
        solver = fastecpr.Solver(general, preset="fast", device="cpu")
        ours = _over(cases, _OURS, lambda case: solver(case.y, alpha=case.alpha).image)
        yield "`LinearOperator`, the same", [ours, *points[1:]]


def _holograms() -> Iterator[Point]:
    numbers = np.array([0.012, 0.007])
    case = _specimens.holograms("cells", tuple(numbers), 192, seed=30)
    for name, setting, ways in holograms.contenders(case.y.shape[1:], numbers):
        ways[0](case.y)
        for seconds, image in (_timed(functools.partial(way, case.y)) for way in ways):
            snr = np.nan_to_num(_specimens.detail_snr(image, case.truth), nan=-99)
            yield Point(f"{name}, {setting}", snr, seconds)


def _scan() -> Iterator[Point]:
    case = _scans.scan("chip", 2e4, seed=10)
    yield _ours(fastecpr.Ptychography(case.positions, case.guess), case.y, case.snr)
    for epochs, seconds, image in scans.pty_chi(case):
        yield Point(f"pty-chi, {epochs} epochs of LSQML", case.snr(image), seconds)


def _stack() -> Iterator[Point]:
    case = _leds.stack("cells", flaws=0.5, seed=10)
    yield _ours(case.operator(), case.y, case.snr)
    for count in (5, 10, 20, 40, 80):
        seconds, image = _peer_packages.ptylab(case, count)
        yield Point(f"PtyLab, {count} quasi-Newton iterations", case.snr(image), seconds)


def _peak() -> Iterator[Point]:
    truth, counts = crystals.peak(crystals.Condition(), 0)
    score = functools.partial(crystals.snr, truth=truth)
    operator = fastecpr.OSF(truth.shape, support="auto", domain="complex")
    yield _ours(operator, np.sqrt(counts, dtype=np.float32), score)
    for rounds in (1, 2, 6):
        for threshold in (0.1, 0.2):
            seconds, image = _peer_packages.cohere(counts, rounds, threshold)
            yield Point(f"cohere, {100 * rounds + 20} of HIO and ER", score(image), seconds)


def _cases(data: Path) -> Iterator[tuple[str, list[Point]]]:
    yield from _photographs("cdp", data)
    yield from _photographs("osf", data)
    yield "`OSF`, a peak of 64³", list(_peak())
    yield "`NearField`, two holograms of 192²", list(_holograms())
    yield "`FourierPtychography`, 121 frames of 64²", list(_stack())
    yield "`Ptychography`, a chip", list(_scan())


def table(data: Path) -> Rows:
    yield ["case", "`fast`: dB", "time", "peer", "dB", "time", "equal?"]
    for name, points in _cases(data):
        ours = next(point for point in points if point.method == _OURS)
        others = [point for point in points if not point.method.startswith("fastecpr")]
        best = max(point.decibels for point in others)
        # Where none is equal, the fastest that is as good as their best stands in.
        enough = (each for each in others if each.decibels >= min(ours.decibels, best) - _EQUAL)
        peer = min(enough, key=lambda point: point.seconds)
        own, theirs = ([f"{each.decibels:.1f}", in_words(each.seconds)] for each in (ours, peer))
        yield [name, *own, peer.method, *theirs, "yes" if best >= ours.decibels - _EQUAL else "no"]
