"""Send each result on: in CBOR over ZeroMQ, or as an NTNDArray. Neither waits for a subscriber."""

from __future__ import annotations

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastecpr._api._result import Result
from fastecpr._base._errors import need
from fastecpr._base._output import printable
from fastecpr._files._stored import Values
from fastecpr._live._eiger import SHAPED, TYPES
from fastecpr._live._epics import checked_name

_log = logging.getLogger("fastecpr")
MESSAGE_VERSION = 1
# A frame with one of these findings had nothing in the beam.
_MISSES = {"too-little-light", "blank"}
# ZeroMQ holds so many results for a subscriber, which then loses the later ones.
_HELD_RESULTS = 16
# The last results get so many milliseconds to leave when the run ends.
_LINGER = 500
_FLOAT32 = next(tag for tag, kind in TYPES.items() if kind == "<f4")
_MONO, _RGB1 = 0, 2


class Outcome(NamedTuple):
    """A result, and where it came from. Times are in seconds since 1970."""

    result: Result
    source: str
    # Its place among the run's results.
    place: int
    # When its last frame arrived, and when its solve began.
    received: float
    started: float
    # The last of its frames, as the detector gave it.
    pattern: Values | None
    # The source's number for its first frame, and the series, counted from 1 within the run.
    frame: int
    series: int = 1
    # It is false for the object so far of a scan that is still growing.
    is_final: bool = True
    attributes: Mapping[str, Any] = {}

    @property
    def verdict(self) -> str:
        if not self.result.failed:
            return "solved"
        return "missed" if any(x.code in _MISSES for x in self.result.diagnosis) else "failed"

    def figures(self) -> dict[str, Any]:
        """Return what every outlet tells of it beside the image, as plain values."""
        result = self.result
        return {
            "source": printable(self.source),
            "series": self.series,
            "frame": self.frame,
            "index": self.place,
            "final": self.is_final,
            "received": self.received,
            "started": self.started,
            "published": time.time(),
            "verdict": self.verdict,
            "converged": bool(result.converged),
            "timed_out": bool(result.timed_out),
            "explained": float(result.explained) if math.isfinite(result.explained) else None,
            "pixel_size": result.pixel_size and list(map(float, result.pixel_size)),
            "findings": [
                {name: printable(text) for name, text in each._asdict().items()}
                for each in result.diagnosis
            ],
        }


Outlet = Callable[[Outcome], None]


@contextlib.contextmanager
def _over_zeromq(address: str) -> Iterator[Outlet]:
    zmq, cbor = (need(name, "live", "--publish") for name in ("zmq", "cbor2"))

    def send(outcome: Outcome) -> None:
        image = outcome.result.image
        is_complex = np.iscomplexobj(image)
        values = np.ascontiguousarray(image, "<c8" if is_complex else "<f4")
        # RFC 8746 has no complex numbers, so their two parts are a last axis.
        array = [[*image.shape, *[2] * is_complex], cbor.CBORTag(_FLOAT32, values.tobytes())]
        message = {"type": "result", "version": MESSAGE_VERSION, **outcome.figures()}
        message |= {"attributes": dict(outcome.attributes), "complex": is_complex}
        socket.send(cbor.dumps(message | {"image": cbor.CBORTag(SHAPED, array)}), copy=False)

    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.sndhwm, socket.linger = _HELD_RESULTS, _LINGER
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise OSError(
                f"nothing can be published at {address} ({error}); give tcp://ADDRESS:PORT, with "
                "an address of this machine and a port that is free"
            ) from error
        _log.info("publishing at %s", socket.last_endpoint.decode())
        yield send


@contextlib.contextmanager
def _over_epics(address: str) -> Iterator[Outlet]:
    name = checked_name(address)
    server, threads, types = (
        need(f"p4p.{part}", "live", "--publish pva://")
        for part in ("server", "server.thread", "nt")
    )
    kind = types.NTNDArray()
    # Viewers know no complex numbers. As an areaDetector's, each is empty until its first image.
    modulus, phase = (threads.SharedPV(initial=kind.type()) for _ in range(2))

    def post(outcome: Outcome) -> None:
        image, figures = outcome.result.image, outcome.figures()
        figures["findings"] = "\n".join(map(printable, outcome.result.diagnosis))
        for axis, side in zip("xyz", (figures.pop("pixel_size") or [])[::-1], strict=False):
            figures[f"pixel_size_{axis}"] = side
        is_colour = outcome.result._origin.channel_axis is not None and image.shape[-1] == 3
        attributes = {
            k: int(v) if isinstance(v, bool) else v for k, v in figures.items() if v is not None
        }
        attributes["ColorMode"] = _RGB1 if is_colour else _MONO
        parts = [(modulus, abs(image))] + [(phase, np.angle(image))] * np.iscomplexobj(image)
        for variable, part in parts:
            value = kind.wrap(
                part.astype(np.float32), attrib=attributes, timestamp=figures["published"]
            )
            value["uniqueId"] = outcome.frame % (1 << 31)
            seconds, rest = divmod(outcome.received, 1)
            value["dataTimeStamp"] = {
                "secondsPastEpoch": int(seconds),
                "nanoseconds": int(1e9 * rest),
            }
            variable.post(value)

    with server.Server(providers=[{name: modulus, f"{name}:Phase": phase}]):
        _log.info("serving %s and %s:Phase", name, name)
        yield post


def publisher(address: str) -> contextlib.AbstractContextManager[Outlet]:
    """Return the outlet for an address of `--publish`, which is open within its context."""
    if not isinstance(address, str) or not address.startswith(("tcp://", "ipc://", "pva://")):
        raise ValueError(f"--publish takes tcp://ADDRESS:PORT or pva://NAME, not {address!r}")
    return (_over_epics if address.startswith("pva://") else _over_zeromq)(address)
