"""Live runs behind a simulated EIGER in a process of its own. Run with -s to see the figures."""

import multiprocessing
import re
import sys
import threading
import time
from pathlib import Path

import detectors
import numpy as np
import psutil
import pytest

import fastecpr
from benchmarks.quality._scans import scan
from benchmarks.speed.cases import ALPHAS, best_seconds, problem, report

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
SPAWN = multiprocessing.get_context("spawn")
# The pause between two frames of a shot, and before each shot or bare solve, in seconds.
_BETWEEN_FRAMES, _PAUSE = 0.002, 0.01


def _counts(side):
    """A coded shot as a counting detector has it, in which one photon has an amplitude of 1."""
    _, operator, y = problem("cdp", side)
    return operator, np.rint((y / ALPHAS["cdp"]) ** 2).astype(np.uint32)


def _timing_detector(port, published, counts, shots, turn, delays):
    """Send a shot at each turn, and time it from its last byte to its image at a subscriber."""
    with detectors.pushing(port) as (socket, _), detectors.subscribed(published) as results:
        socket.send(detectors.start(counts.shape[1:], shots * len(counts), image_dtype="uint32"))
        arrays = [detectors.typed(frame, "bslz4") for frame in counts]
        for shot in range(shots):
            turn.acquire()
            for place, array in enumerate(arrays):
                data = detectors.image(len(counts) * shot + place, array)
                time.sleep(_BETWEEN_FRAMES if place else _PAUSE)
                began = time.perf_counter()
                socket.send(data)
            results.recv(copy=False)
            delays[shot] = time.perf_counter() - began


def test_delay_from_the_last_byte_to_the_published_image(benchmark, tmp_path):
    """Each shot is followed by a bare solve of its amplitudes, after the same pause."""
    shots = 400 if benchmark.enabled else 3
    operator, counts = _counts(128)
    solver, y = fastecpr.Solver(operator, preset="fast", device="cpu"), np.sqrt(counts, dtype="f4")
    solver.warm_up(y, alpha=1)
    port, published = detectors.free_port(), f"tcp://127.0.0.1:{detectors.free_port()}"
    turn, delays, bare, stop = SPAWN.Semaphore(1), SPAWN.Array("d", shots), [], threading.Event()
    sender = SPAWN.Process(
        None, _timing_detector, args=(port, published, counts, shots, turn, delays)
    )

    def solve_bare(result):
        time.sleep(_PAUSE)
        bare.append(best_seconds(lambda: solver(y, alpha=1), 1))
        turn.release() if len(bare) < shots else stop.set()

    def run():
        sender.start()
        options = {"codes": operator.codes, "alpha": 1, "preset": "fast", "device": "cpu"}
        live = {"publish": published, "on_frame": solve_bare, "stop": stop, "idle": 120}
        return fastecpr.follow(f"eiger://127.0.0.1:{port}", tmp_path / "run.h5", **live, **options)

    assert benchmark.pedantic(run).counts["solved"] == shots * len(counts)
    sender.join()
    # The first shot waits for the solver to be warmed.
    ratios = {
        "median over the bare solve's": np.median(delays[1:]) / np.median(bare),
        "99th percentile over that median": np.quantile(delays[1:], 0.99) / np.median(bare),
        "the bare solve's own": np.quantile(bare, 0.99) / np.median(bare),
    }
    report(benchmark, ratios | {"bare ms": 1e3 * np.median(bare)})


def _faulty_detector(port, frames):
    """Of every 200 frames one is cut short, one lost, one too small, one absurd and one empty."""
    counts = _counts(16)[1]
    arrays = [detectors.typed(frame, "bslz4") for frame in counts]
    blank = detectors.typed(0 * counts[0], "bslz4")
    odd = {50: detectors.typed(counts[0, :9]), 90: detectors.typed(counts[0], shape=[1 << 30] * 2)}
    for series in (1, 2):
        # The second series comes from another socket, as after a restart of the detector.
        with detectors.pushing(port) as (socket, _):
            socket.send(detectors.start(counts.shape[1:], frames // 2, series))
            for number in range(frames // 2):
                place = number % 200
                array = blank if 120 <= place < 124 else odd.get(place, arrays[number % 4])
                data = detectors.image(number, array, series=series)
                if place != 30:
                    socket.send(data[: 40 if place == 10 else None])
        time.sleep(0.5)


def test_a_long_run_with_faults_has_flat_memory_and_counts_every_frame(benchmark, tmp_path):
    """Its 80,000 frames make 20,000 shots. A subscriber connects, and never reads."""
    frames = 80_000 if benchmark.enabled else 400
    port, published = detectors.free_port(), f"tcp://127.0.0.1:{detectors.free_port()}"
    sender = SPAWN.Process(None, _faulty_detector, args=(port, frames))
    memory, process, stop = np.zeros(frames // 4), psutil.Process(), threading.Event()

    def note(result):
        memory[result.index] = process.memory_info().rss
        if result.index == len(memory) - 1:
            stop.set()

    def run():
        sender.start()
        options = {"codes": _counts(16)[0].codes, "alpha": 1, "preset": "fast", "device": "cpu"}
        live = {"publish": published, "view": 0, "on_frame": note, "stop": stop, "idle": 120}
        with detectors.subscribed(published, held=1):
            return fastecpr.follow(
                f"eiger://127.0.0.1:{port}", tmp_path / "run.h5", **live, **options
            )

    summary = benchmark.pedantic(run)
    sender.join()
    failed, missed = (frames * each // 200 for each in (16, 4))
    solved = frames - failed - missed
    assert summary.counts == {"solved": solved, "failed": failed, "missed": missed, "dropped": 0}
    assert summary.frames == len(memory)
    early, late = (np.median(part) / 1e6 for part in np.array_split(memory, 10)[1::8])
    report(benchmark, {"MB after a tenth": early, "MB at the end": late, "ratio": late / early})


def test_a_growing_scan(benchmark, tmp_path):
    """Its frames come over three times as long as a whole solve of them takes."""
    case = scan("photograph", 1e5, *((500, 128, 10) if benchmark.enabled else (40, 32, 4)))
    solver = fastecpr.Solver(fastecpr.Ptychography(case.positions, case.guess), preset="fast")
    whole, seconds = solver(case.y), best_seconds(lambda: solver(case.y), 1)
    sent, shown = [], []

    def camera():
        for frame in case.y:
            time.sleep(3 * seconds / len(case.y))
            sent.append(time.perf_counter())
            yield frame

    known = {"positions": case.positions, "probe": case.guess, "preset": "fast"}
    live = {"on_frame": lambda _: shown.append(time.perf_counter())}
    benchmark.pedantic(lambda: fastecpr.follow(camera(), tmp_path / "scan.h5", **live, **known))
    image = fastecpr.load_result(tmp_path / "scan.h5").image
    figures = {"images during it": sum(at < sent[-1] for at in shown)}
    figures["whole solves after it"] = (shown[-1] - sent[-1]) / seconds
    report(benchmark, figures | {"dB lost": case.snr(whole.image) - case.snr(image)})


def _peak_of_a_scan(folder, is_live):
    """Return the most memory that a fresh process adds, to solve a stored scan or to follow it."""
    known = dict(np.load(folder / "known.npz"), intensity=True)
    counts, before = np.load(folder / "counts.npy"), psutil.Process().memory_info().rss

    def camera():
        for frame in counts:
            time.sleep(0.01)
            yield frame

    if is_live:
        fastecpr.follow(camera(), folder / "live.h5", preset="fast", **known)
    else:
        fastecpr.reconstruct(fastecpr.load(folder / "counts.npy", **known), preset="fast")
    # The peak that getrusage gives would be the parent's, if that is higher.
    return (
        1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) - before
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_growing_scans_memory(benchmark, tmp_path):
    case = scan("photograph", 1e5, *((1000, 192, 10) if benchmark.enabled else (20, 32, 4)))
    np.save(tmp_path / "counts.npy", np.rint(case.y**2).astype(np.uint16))
    np.savez(tmp_path / "known.npz", positions=case.positions, probe=case.guess)
    with SPAWN.Pool(1, maxtasksperchild=1) as pool:
        cases = [(tmp_path, False), (tmp_path, True)]
        whole, live = benchmark.pedantic(pool.starmap, (_peak_of_a_scan, cases, 1))
    report(benchmark, {"MB whole": whole / 1e6, "growing over whole": live / whole})
