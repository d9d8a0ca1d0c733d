"""Read DECTRIS's Stream V2: CBOR messages that a detector pushes over ZeroMQ."""

from __future__ import annotations

import contextlib
import functools
import json
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from fastecpr._base._errors import need, warn
from fastecpr._files._conventions import NEXUS_BAD
from fastecpr._files._facts import Facts
from fastecpr._files._stored import Values
from fastecpr._live._codecs import DECTRIS, checked_shape, codec_named, decoded
from fastecpr._live._events import (
    POLL_SECONDS,
    Delivery,
    End,
    Event,
    Events,
    Series,
    broken,
    plain_attributes,
)

_USUAL_PORT = 31001
# RFC 8746 has tags for an array of several axes and for each type. The second here is DECTRIS's.
SHAPED, _COMPRESSED = 40, 56500
TYPES = {64: "u1", 69: "<u2", 70: "<u4", 72: "i1", 77: "<i2", 78: "<i4", 85: "<f4", 86: "<f8"}
# ZeroMQ holds so many messages for us. Beyond that the detector's own buffer fills.
_HELD_MESSAGES = 8
# A detector that is switched off closes no connection, so an idle one is probed, in seconds.
_KEEPALIVE = {"tcp_keepalive": 1, "tcp_keepalive_idle": 5, "tcp_keepalive_intvl": 1}
# Every message begins with its type, within so many bytes.
_HEAD = 20
_ANGSTROM = 1e-10


def _tagged(item: Any, tags: Any) -> Any:
    if getattr(item, "tag", None) not in tags:
        raise ValueError("it holds no array of a known type")
    return item.value


def _array(item: Any) -> tuple[tuple[int, ...], np.dtype[Any], Callable[[], Values]]:
    """Return an array's shape and type, and a function that decompresses it."""
    sides, typed = _tagged(item, [SHAPED])
    shape, data, codec = checked_shape(sides), _tagged(typed, TYPES), None
    if not isinstance(data, bytes):
        name, _, data = _tagged(data, [_COMPRESSED])
        codec = codec_named(name, DECTRIS)
    kind = np.dtype(TYPES[typed.tag])
    if not isinstance(data, bytes):
        raise ValueError("its data is not a string of bytes")
    return shape, kind, functools.partial(decoded, data, codec, shape, kind)


def _positive(value: Any) -> float | None:
    """Return None for a length that is not set. Detectors then send zero, or nothing."""
    is_number = isinstance(value, int | float) and 0 < abs(value) < math.ldexp(1, 64)
    return float(abs(value)) if is_number else None


def _count(value: Any, name: str) -> int:
    if type(value) is not int or not 0 <= value < 1 << 62:
        raise ValueError(f"its {name} is not a whole number")
    return value


class _Decoder:
    """Turns messages into events. It remembers the series that they belong to."""

    def __init__(self, channel: str | None) -> None:
        self._loads = need("cbor2", "live", "eiger:// streams").loads
        self._wanted = channel
        self._series, self._name = Series(), None
        self._kind: np.dtype[Any] | None = None

    def _channel(self, channels: Any) -> Any:
        """Return the entry of the threshold that was asked for, or else of the first."""
        if not isinstance(channels, Mapping) or not channels:
            return None
        if self._wanted is not None and self._wanted not in channels:
            raise ValueError(
                f"it has no channel {self._wanted}; give --dataset one of {[*channels]}"
            )
        return channels[self._wanted or next(iter(channels))]

    def _map(self, start: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> Values | None:
        if (item := self._channel(start.get(name))) is None:
            return None
        own, _, read = _array(item)
        if own != shape:
            raise ValueError(f"its {name} is {own}, and its images {shape}")
        return read()

    def _started(self, start: Mapping[str, Any]) -> Series:
        shape = checked_shape([start.get("image_size_y"), start.get("image_size_x")])
        mask = self._map(start, "pixel_mask", shape)
        is_flat = start.get("flatfield_enabled", True)
        beam = [start.get(f"beam_center_{axis}") for axis in "yx"]
        has_beam = all(at == 0 or _positive(at) for at in beam) and any(beam)
        down, across = (_positive(start.get(f"pixel_size_{axis}")) for axis in "yx")
        arm, wavelength = start.get("detector_translation"), start.get("incident_wavelength")
        highest = _positive(start.get("saturation_value"))
        named = {np.dtype(kind).name: np.dtype(kind) for kind in TYPES.values()}
        self._kind = kind = named.get(str(start.get("image_dtype")))
        facts = Facts(
            intensity=True,
            valid=None if mask is None else mask.astype(np.int64) & NEXUS_BAD == 0,
            gain=None if is_flat else self._map(start, "flatfield", shape),
            saturation=highest and highest + 1,
            dummy=(np.iinfo(kind).max, 0) if kind is not None and kind.kind == "u" else None,
            # The detector counts from the outer corner of its first pixel.
            beam=(beam[0] - 0.5, beam[1] - 0.5) if has_beam else None,  # type: ignore[operator]
            wavelength=_positive(wavelength) and _ANGSTROM * wavelength,  # type: ignore[operator]
            distance=_positive(arm[2]) if isinstance(arm, Sequence) and len(arm) == 3 else None,
            pixel_size=(down, across) if down and across else None,
        )
        count = _count(start.get("number_of_images", 0), "number_of_images")
        return Series(facts, shape, count or None, first=0)

    def _image(self, message: Mapping[str, Any], received: float) -> Iterator[Event]:
        number = _count(message.get("image_id"), "image_id")
        if (name := _name_of(message)) != self._name:
            before = self._series.shape is not None
            known = "those of the last series are used" if before else "give them as options"
            warn(f"a series has come without its start, so without a mask and a geometry; {known}")
            self._name, self._kind = name, None
            facts = self._series.facts if before else Facts(intensity=True)
            self._series = Series(facts, first=0, is_joined=True)
            yield self._series
        if number >= (self._series.planned or math.inf):
            raise ValueError(f"its number is {number}, in a series of {self._series.planned}")
        try:
            shape, kind, read = _array(self._channel(message.get("data")))
            if self._kind is not None and kind != self._kind:
                raise ValueError(f"it is of {kind.name}, and its series of {self._kind.name}")
        except (ValueError, TypeError) as error:
            yield broken(number, error)
            return
        attributes = _attributes(message.get("user_data"))
        yield Delivery(number, shape, read, attributes=attributes, received=received)

    def events(self, data: bytes, received: float) -> Iterator[Event]:
        try:
            message = self._loads(data)
            kind = message["type"]
        except Exception:  # The decoder raises whatever the class of a damaged item does.
            message, kind = (
                None,
                next((k for k in ("start", "end") if k.encode() in data[:_HEAD]), 0),
            )
        try:
            if kind == "end":
                yield End()
            elif not isinstance(message, Mapping):
                raise ValueError("its message is cut short or damaged")
            elif kind == "start":
                self._series, self._name = self._started(message), _name_of(message)
                yield self._series
            elif kind == "image":
                yield from self._image(message, received)
        except (ValueError, TypeError) as error:
            if kind == "start":
                warn(f"the start of a series cannot be used: {error}")
                self._name = None
            else:
                yield error.with_traceback(None)


def _name_of(message: Mapping[str, Any]) -> Any:
    return plain_attributes((key, message.get(key)) for key in ("series_id", "series_unique_id"))


def _attributes(user_data: Any) -> dict[str, Any]:
    """Return the entries of an image's appendix, which is a map or the JSON text of one."""
    if isinstance(user_data, str):
        with contextlib.suppress(ValueError, RecursionError):
            user_data = json.loads(user_data)
    return plain_attributes(user_data.items()) if isinstance(user_data, Mapping) else {}


def from_eiger(address: str, channel: str | None, ending: threading.Event) -> Events:
    """Yield a detector's events until the run is `ending`. ZeroMQ itself connects again."""
    zmq, decoder, parts = (
        need("zmq", "live", "eiger:// streams"),
        _Decoder(channel),
        urlsplit(address),
    )
    try:
        port = parts.port or _USUAL_PORT
    except ValueError:
        port = 0
    if not (parts.hostname and port) or parts.path.strip("/"):
        raise ValueError(f"{address} is not a detector's address; give eiger://HOST:PORT")
    is_ipv6 = ":" in parts.hostname
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        settings = {"rcvhwm": _HELD_MESSAGES, "linger": 0, "ipv6": is_ipv6, **_KEEPALIVE}
        for name, value in (settings | {"rcvtimeo": int(1e3 * POLL_SECONDS)}).items():
            setattr(socket, name, value)
        try:
            socket.connect(f"tcp://{f'[{parts.hostname}]' if is_ipv6 else parts.hostname}:{port}")
        except zmq.ZMQError as error:
            raise ValueError(
                f"{address} cannot be used ({error}); give eiger://HOST:PORT"
            ) from error
        while not ending.is_set():
            try:
                data = socket.recv()
            except zmq.Again:
                continue
            yield from decoder.events(data, time.time())
