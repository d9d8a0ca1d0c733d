"""Serve the live page. It only reads the run, and draws pictures only when a browser asks."""

from __future__ import annotations

import contextlib
import io
import ipaddress
import json
import logging
import math
import socketserver
import threading
import time
from collections import deque
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from PIL import Image

from fastecpr._base._threads import THREAD_NAME
from fastecpr._files._stored import Values
from fastecpr._live._events import POLL_SECONDS, Tally
from fastecpr._live._outlets import Outcome, Outlet

_log = logging.getLogger("fastecpr")
_LOOPBACK = "127.0.0.1"
_HISTORY_SECONDS = 300
_LONGEST_SIDE = 512
# A picture's grey scale leaves out this share of the values at either end.
_CLIPPED = 0.002
# A browser that sends nothing for so many seconds loses its connection.
_PATIENCE = 10
_FILES = {"/": ("view.html", "text/html"), "/view.js": ("view.js", "text/javascript")}
# The page may load nothing from elsewhere, and run no script that is written into it.
_POLICY = "default-src 'self'; style-src 'unsafe-inline'; img-src 'self' data:"


def _plane(array: Values, is_colour: bool) -> Values:
    """Return the middle plane of a stack or a volume, at a size that a page can show."""
    while array.ndim > 2 + is_colour:
        array = array[len(array) // 2]
    step = math.ceil(max(array.shape[:2]) / _LONGEST_SIDE)
    return array[::step, ::step]


def _png(values: Values, is_shown: Values | None = None) -> bytes:
    """Return them as a picture, scaled to those that are shown. The others are black."""
    is_shown = np.isfinite(values) if is_shown is None else is_shown & np.isfinite(values)
    low, high = (
        np.quantile(values[is_shown], [_CLIPPED, 1 - _CLIPPED]) if is_shown.any() else (0, 0)
    )
    levels = np.where(is_shown, values - low, 0) / ((high - low) or 1)
    Image.fromarray((255 * levels.clip(0, 1)).astype(np.uint8)).save(
        file := io.BytesIO(), "png", compress_level=1
    )
    return file.getvalue()


class _Board:
    """Holds the last outcome, and the counts and delays of each of the last seconds."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._last: tuple[Outcome, dict[str, Any]] | None = None
        self._seconds: deque[dict[str, float]] = deque(maxlen=_HISTORY_SECONDS)
        self._before = Tally().counts()
        self._lock = threading.Lock()

    def _this_second(self) -> dict[str, float]:
        """Return its row, with all that has been counted since the last look."""
        now = int(time.time())
        if not self._seconds or self._seconds[-1]["time"] != now:
            self._seconds.append({"time": now, "images": 0, "delay": 0, **Tally().counts()})
        row, counts = self._seconds[-1], self._tally.counts()
        for name, count in counts.items():
            row[name] += count - self._before[name]
        self._before = counts
        return row

    def show(self, outcome: Outcome) -> None:
        self._last = outcome, (figures := outcome.figures())
        with self._lock:
            row = self._this_second()
            row["images"] += 1
            row["delay"] = max(row["delay"], figures["published"] - outcome.received)

    def state(self) -> bytes:
        with self._lock:
            now = self._this_second()["time"]
            state = {"now": now, "seconds": list(map(dict, self._seconds)), "counts": self._before}
        state |= {"waiting": self._tally.waiting, "last": None}
        if (last := self._last) is not None:
            image = last[0].result.image
            state["last"] = last[1] | {"shape": image.shape, "complex": np.iscomplexobj(image)}
        return json.dumps(state).encode()

    def picture(self, name: str) -> bytes | None:
        if (last := self._last) is None:
            return None
        result, pattern = last[0].result, last[0].pattern
        is_colour = result._origin.channel_axis is not None
        if name == "/frame.png":
            pattern = np.zeros((1, 1)) if pattern is None else _plane(pattern, is_colour)
            pattern = pattern.mean(-1) if pattern.ndim > 2 else pattern
            # A counting detector marks its gaps with the type's largest value.
            gap = np.iinfo(pattern.dtype.name).max if pattern.dtype.kind in "iu" else math.inf
            return _png(np.log1p(pattern.astype(np.float32).clip(0)), pattern < gap)
        image, support = _plane(result.image, is_colour), _plane(result.support, False)
        if is_colour and image.shape[-1] != 3:
            image = image.mean(-1)
        support = np.broadcast_to(support.T, image.T.shape).T
        if name == "/modulus.png":
            return _png(abs(image), support)
        return _png(np.angle(image), support) if name == "/phase.png" else None


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    board: _Board

    def handle_error(self, *_: object) -> None:
        """A browser may go away at any time, which is not worth a traceback."""
        _log.debug("a request for the live page failed", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _PATIENCE

    def log_message(self, *_: object) -> None:
        """A library prints nothing unasked."""

    def do_GET(self) -> None:
        # Another site's page could otherwise reach the loopback address under a name of its own.
        asked = urlsplit(f"//{self.headers.get('Host', '')}").hostname
        if _is_loopback(str(self.server.server_address[0])) and not _is_loopback(asked):
            return self.send_error(HTTPStatus.FORBIDDEN, "Open this page as localhost")
        path, board = urlsplit(self.path).path, self.server.board
        body: bytes | None
        if path in _FILES:
            body, kind = (
                (resources.files(__package__) / _FILES[path][0]).read_bytes(),
                _FILES[path][1],
            )
        elif path == "/state":
            body, kind = board.state(), "application/json"
        else:
            body, kind = board.picture(path), "image/png"
        if body is None:
            return self.send_error(HTTPStatus.NOT_FOUND)
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)
        return None


@contextlib.contextmanager
def page(view: int | str, tally: Tally) -> Iterator[Outlet]:
    """Serve it at PORT or ADDRESS:PORT within the context. The port 0 is any that is free."""
    host, _, port = str(view).rpartition(":")
    if not port.isdecimal() or int(port) >= 1 << 16:
        raise ValueError(f"--view takes PORT or ADDRESS:PORT, not {view!r}")
    try:
        server = _Server((host or _LOOPBACK, int(port)), _Handler)
    except OSError as error:
        raise OSError(
            f"the page cannot be served at {view} ({error.strerror}); choose another port, or 0 "
            "for any that is free"
        ) from error
    with server:
        server.board = _Board(tally)
        serving = threading.Thread(
            None, server.serve_forever, THREAD_NAME, (POLL_SECONDS,), daemon=True
        )
        serving.start()
        _log.info("the live page is at http://%s:%d/", *server.server_address)
        try:
            yield server.board.show
        finally:
            server.shutdown()
