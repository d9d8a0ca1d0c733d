"""`fastecpr demo --live`: a simulated EIGER on the loopback address, the solver and the page."""

from __future__ import annotations

import contextlib
import itertools
import math
import tempfile
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastecpr import CDP, Result, follow, simulate
from fastecpr._base._errors import need
from fastecpr._base._threads import THREAD_NAME
from fastecpr._cli._examples import cells, example, transparent
from fastecpr._cli._messages import say, stopping
from fastecpr._cli._parser import solver_arguments
from fastecpr._files._stored import Values
from fastecpr._live._eiger import SHAPED, TYPES
from fastecpr._live._events import POLL_SECONDS

_SIDE = 128
_FRAMES_A_SECOND = 20
# The beam misses the sample in one of so many coded shots, and one of so many frames is cut short.
_MISSED, _CUT = 25, 250
_UINT32 = next(tag for tag, kind in TYPES.items() if kind == "<u4")

# A scene gives the options of `follow`, and each series' frames as amplitudes in photons.
Scene = tuple[dict[str, Any], Iterator[Iterator[Values]]]


def _drifting_cells() -> Scene:
    operator, sample = CDP.random((_SIDE, _SIDE), domain="complex"), 12 * transparent(cells(_SIDE))

    def frames() -> Iterator[Values]:
        for shot in itertools.count(1):
            y = simulate(np.roll(sample, shot, 1), operator)
            yield from y if shot % _MISSED else np.full_like(y, 0.3)

    return {"codes": operator.codes, "domain": "complex", "alpha": 1}, iter([frames()])


def _scans() -> Scene:
    case = example("ptychography", _SIDE)
    y, guess = simulate(case.truth, case.operator) / case.alpha, case.guess
    known = {"positions": guess.positions.numpy(), "probe": guess.probes.numpy()}  # type: ignore[union-attr]
    return known, (iter(y) for _ in itertools.count())


def _messages(series: Iterator[Iterator[Values]], seed: int) -> Iterator[bytes]:
    """Yield those of Stream V2, for a detector that counts photons with the beam in its middle."""
    cbor, rng = need("cbor2", "live", "--live"), np.random.default_rng(seed)
    sent = itertools.count(1)
    for series_id, frames in enumerate(series, 1):
        for number, frame in enumerate(frames):
            if not number:
                sides = {"image_size_y": frame.shape[0], "image_size_x": frame.shape[1]}
                yield cbor.dumps({"type": "start", "series_id": series_id, **sides})
            counts = rng.poisson(np.fft.fftshift(frame) ** 2).astype("<u4")
            array = cbor.CBORTag(SHAPED, [counts.shape, cbor.CBORTag(_UINT32, counts.tobytes())])
            fields = {"series_id": series_id, "image_id": number, "data": {"threshold_1": array}}
            yield cbor.dumps({"type": "image", **fields})[: None if next(sent) % _CUT else 100]
        yield cbor.dumps({"type": "end", "series_id": series_id})


@contextlib.contextmanager
def _detector(messages: Iterator[bytes], ready: threading.Event) -> Iterator[str]:
    """Yield the address of a detector. After a second it waits until the solver is `ready`."""
    zmq, is_off = need("zmq", "live", "--live"), threading.Event()

    def push() -> None:
        for count, message in enumerate(messages):
            while not socket.poll(1e3 * POLL_SECONDS, zmq.POLLOUT) or (
                count > _FRAMES_A_SECOND and not ready.wait(POLL_SECONDS)
            ):
                if is_off.is_set():
                    return
            socket.send(message)
            if is_off.wait(1 / _FRAMES_A_SECOND):
                return

    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger = 0
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        (sender := threading.Thread(None, push, THREAD_NAME)).start()
        try:
            yield f"eiger://127.0.0.1:{port}"
        finally:
            is_off.set()
            sender.join()


def run(args: Namespace) -> int:
    scenes = {"cdp": _drifting_cells, "ptychography": _scans}
    if args.operator not in scenes or args.alpha is not None:
        raise ValueError("--live shows --operator cdp or ptychography, and takes no --alpha")
    if not 0 < args.seconds <= math.inf:
        raise ValueError("--seconds must be positive")
    options, series = scenes[args.operator]()
    ready, end = threading.Event(), math.inf

    def watch(result: Result) -> None:
        nonlocal end
        if not ready.is_set():
            end = time.monotonic() + args.seconds
            say(f"the first image is there; the detector runs for {args.seconds:g} s more")
            ready.set()
        if time.monotonic() > end:
            stop.set()

    with (
        tempfile.TemporaryDirectory(prefix="fastecpr-") as folder,
        stopping() as stop,
        _detector(_messages(series, args.seed), ready) as address,
    ):
        output = Path(folder, "demo.cxi") if args.output == Path() else args.output
        live = {"view": args.view or 0, "stop": stop, "on_frame": watch, "seed": args.seed}
        options |= live | solver_arguments(args)
        summary = follow(address, output, overwrite=args.overwrite, **options)
    counts = ", ".join(f"{count} {name}" for name, count in summary.counts.items())
    print(f"of the detector's frames, {counts}" if args.output == Path() else summary)
    return 0
