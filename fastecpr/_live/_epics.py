"""Read an EPICS areaDetector's frames: an NTNDArray over pvAccess."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fastecpr._base._errors import need, warn
from fastecpr._files._facts import Facts
from fastecpr._files._stored import Values
from fastecpr._live._codecs import AREA_DETECTOR, checked_shape, codec_named, decoded
from fastecpr._live._events import POLL_SECONDS, Delivery, Events, Series, broken, plain_attributes

# A compressed frame's `codec.parameters` is the place of its type in pvData's list.
_TYPES = dict(enumerate(["i1", "<i2", "<i4", "<i8", "u1", "<u2", "<u4", "<u8", "<f4", "<f8"], 1))
# For each ColorMode that can be read, NumPy's axis of colour. The first two are grey and Bayer.
_COLOUR_AXES = {0: None, 1: None, 2: -1, 3: -2, 4: -3}
# The server holds so many frames for us. Beyond that it skips some, which leaves a gap.
_REQUEST = "record[queueSize=32,pipeline=true]field()"


def checked_name(address: str) -> str:
    """Return the process variable's name."""
    name = address.removeprefix("pva://")
    if not name or name != "".join(name.split()):
        raise ValueError(f"{address} names no process variable; give pva://NAME")
    return name


def _delivery(number: int, update: Any, received: float) -> Delivery:
    pairs = ((each["name"], each["value"]) for each in update.get("attribute") or () if each)
    attributes = plain_attributes(pairs)
    shape = checked_shape([each and each["size"] for each in update["dimension"]][::-1])
    if (mode := attributes.get("ColorMode", 0)) not in _COLOUR_AXES:
        raise ValueError(f"its ColorMode is {mode}; set the camera to Mono, Bayer or RGB")
    axis = _COLOUR_AXES[mode] if len(shape) == 3 else None
    stored, codec = update["value"], None
    kind = stored.dtype
    if name := update["codec.name"]:
        codec, code = codec_named(name, AREA_DETECTOR), update["codec.parameters"]
        if not isinstance(code, int) or code not in _TYPES:
            raise ValueError("its codec's parameters name no type of number")
        kind = np.dtype(_TYPES[code])
        stored = stored.view(np.uint8)[: update["compressedSize"] or None]

    def read() -> Values:
        values = decoded(stored.tobytes(), codec, shape, kind)
        return values if axis is None else np.moveaxis(values, axis, -1)

    sides = list(shape)
    if axis is not None:
        sides.append(sides.pop(axis))
    own = tuple(side for side in sides if side != 1)
    return Delivery(number, own, read, attributes=attributes, received=received)


def _updates(name: str, ending: threading.Event) -> Iterator[Any]:
    """Yield the variable's values, and an exception whenever the connection is lost."""
    # The raw client holds updates until they are taken, so the server sees when we fall behind.
    client, news = need("p4p.client.raw", "live", "pva:// streams"), threading.Event()
    with (
        contextlib.closing(client.Context("pva", useenv=True, nt=False)) as context,
        contextlib.closing(context.monitor(name, news.set, _REQUEST)) as subscription,
    ):
        while not ending.is_set():
            news.clear()
            if (update := subscription.pop()) is None:
                news.wait(POLL_SECONDS)
            else:
                yield update


def from_epics(address: str, ending: threading.Event) -> Events:
    """Yield a camera's events until the run is `ending`. The client itself connects again."""
    name = checked_name(address)
    # The last frame's uniqueId and time stamp, and the number that it was given.
    last: tuple[int, Any] | None = None
    number, is_first = 0, True
    for update in _updates(name, ending):
        received = time.time()
        if isinstance(update, Exception):
            if not is_first:
                warn(f"{address} has gone away; it is followed again when it is back")
            is_first = True
            continue
        if not update.getID().startswith("epics:nt/NTNDArray:"):
            raise ValueError(f"{address} is not an NTNDArray; name that of the PVA plugin's Image")
        is_old, is_first = is_first, False
        mark = update["uniqueId"], tuple(update["timeStamp"].todict().values())
        # A server sends what it holds to each new client, even if that is no frame yet.
        if update["value"] is None or (is_old and mark == last):
            continue
        if last is None or mark[0] < last[0]:
            number = mark[0]
            yield Series(Facts(intensity=True))
        else:
            # Some servers leave uniqueId at zero.
            number += max(mark[0] - last[0], 1)
        last = mark
        try:
            yield replace(_delivery(number, update, received), is_old=is_old)
        except (ValueError, TypeError, KeyError) as error:
            yield replace(broken(number, error), is_old=is_old)
