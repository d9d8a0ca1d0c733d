"""What a subscriber and a browser get."""

import contextlib
import http.client
import io
import json
import shutil
import socket
import subprocess
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from commands import CODED, LIVE, coded_counts
from detectors import free_port, result_in, subscribed
from PIL import Image

import fastecpr
from fastecpr import Finding, follow, load_result
from fastecpr._live._events import Tally
from fastecpr._live._outlets import Outcome, publisher
from fastecpr._live._view import page

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
FRAMES, TRUTHS = coded_counts(3)
HOSTILE = "<img src=x onerror=\"document.title='run'\">"


@pytest.fixture(scope="module")
def outcome():
    result = fastecpr.reconstruct(np.sqrt(FRAMES[:4]), CODED, alpha=1, preset="fast")
    image = (result.image * np.exp(0.1j * np.arange(16))).astype(np.complex64)
    result = replace(result, image=image, diagnosis=(Finding("note", "doubt", HOSTILE),))
    return Outcome(result, f"run/{HOSTILE}.tif", 0, time.time(), time.time(), FRAMES[3], 0)


@pytest.mark.parametrize("from_files", [False, True])
def test_a_subscriber_gets_each_image_with_its_number_times_and_verdict(from_files):
    address, got, stop = f"tcp://127.0.0.1:{free_port()}", [], threading.Event()
    shots = FRAMES.reshape(3, 4, 16, 16) * np.array([1, 0, 1], "u4")[:, None, None, None]
    sent = []

    def next_shot():
        """The first shot is repeated until the subscriber has connected."""
        sent.append(len(got) % 3)
        return shots[sent[-1]]

    def camera():
        while not stop.is_set():
            yield next_shot()
            answered.acquire()

    def take(result):
        if subscriber.poll(60_000 if got else 200):
            got.append((result, result_in(subscriber.recv())))
        if len(got) == 3:
            stop.set()
        elif from_files:
            np.save(f"f_{len(sent)}.npy", next_shot())
        answered.release()

    answered, began = threading.Semaphore(0), time.time()
    if from_files:
        np.save("f_0.npy", next_shot())
    with subscribed(address) as subscriber:
        source = "f_*.npy" if from_files else camera()
        summary = follow(
            source, "out.h5", publish=address, on_frame=take, stop=stop, intensity=True, **LIVE
        )
    assert [fields["verdict"] for _, fields in got] == ["solved", "missed", "solved"]
    for result, fields in got:
        np.testing.assert_array_equal(fields["image"], result.image)
        assert (fields["type"], fields["version"], fields["final"]) == ("result", 1, True)
        assert (fields["frame"], fields["source"]) == (result.index, result.source)
        assert began < fields["received"] <= fields["started"] <= fields["published"] < time.time()
    assert got[1][1]["findings"][0]["code"] == "blank"
    assert summary.counts == {"solved": len(sent) - 1, "failed": 0, "missed": 1, "dropped": 0}
    assert len(load_result("out.h5").image) == len(sent)


def test_a_subscriber_that_stalls_loses_results_and_holds_up_nothing(outcome):
    address = f"tcp://127.0.0.1:{free_port()}"
    large = outcome._replace(
        result=replace(outcome.result, image=np.tile(outcome.result.image, (20, 20)))
    )
    with publisher(address) as send, subscribed(address, held=1) as stalled:
        while not stalled.poll(20):
            send(large)
        for _ in range(300):
            send(large)
        received = [stalled.recv() for _ in iter(lambda: stalled.poll(300), 0)]
        with pytest.raises(OSError, match="a port that is free"), publisher(address):
            pass
    assert len(received) < 100
    np.testing.assert_array_equal(result_in(received[0])["image"], large.result.image)


@contextlib.contextmanager
def served(outcome):
    port, tally = free_port(), Tally()
    for fate, frames in {"solved": 7, "missed": 2, "dropped": 1}.items():
        tally.add(fate, frames)
    tally.waiting = 3
    with page(port, tally) as show:
        show(outcome)
        yield port


def ask(port, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(method, path, headers=headers)
        return (response := connection.getresponse()).status, response.read()


def test_the_page_only_reads_and_only_on_the_loopback_address(outcome, capsys):
    with served(outcome) as port:
        state = json.loads(ask(port, "/state")[1])
        pictures = {
            name: np.asarray(Image.open(io.BytesIO(ask(port, f"/{name}.png")[1])), float)
            for name in ("frame", "modulus", "phase")
        }
        assert ask(port, "/", "POST")[0] == 501
        assert ask(port, "/../pyproject.toml")[0] == 404
        assert ask(port, "/state", Host="elsewhere.example")[0] == 403
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.2", port))
        with pytest.raises(OSError, match="another port"), page(port, Tally()):
            pass
    with pytest.raises(ConnectionRefusedError):
        ask(port, "/")
    assert state["counts"] == {"solved": 7, "failed": 0, "missed": 2, "dropped": 1}
    assert sum(row["missed"] for row in state["seconds"]) == 2
    truths = np.log1p(FRAMES[3]), TRUTHS[0], np.tile(np.arange(16), (16, 1))
    for picture, truth in zip(pictures.values(), truths, strict=True):
        assert np.corrcoef(picture.ravel(), truth.ravel())[0, 1] > 0.98
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("shape", [(16, 16, 3), (8, 16, 16), (1200, 700)])
def test_colour_volumes_and_large_images_are_drawn(outcome, shape):
    is_colour = shape[-1] == 3
    origin = replace(outcome.result._origin, channel_axis=-1 if is_colour else None)
    image = np.random.default_rng(0).random(shape, np.float32)
    support = np.ones(shape[:2] if is_colour else shape, bool)
    result = replace(outcome.result, image=image, support=support, _origin=origin)
    with served(outcome._replace(result=result, pattern=None)) as port:
        picture = Image.open(io.BytesIO(ask(port, "/modulus.png")[1]))
        assert ask(port, "/frame.png")[0] == 200
    assert (picture.mode, 16 <= max(picture.size) <= 512) == ("RGB" if is_colour else "L", True)


def test_a_browser_shows_the_images_and_takes_names_for_text(outcome, tmp_path):
    if (browser := shutil.which("chromium")) is None:
        pytest.skip("needs Chromium")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path}/profile"]
    flags += ["--disable-background-networking", "--no-proxy-server", "--window-size=1200,800"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += ["--virtual-time-budget=1000", "--screenshot=page.png", "--dump-dom"]
    with served(outcome) as port:
        done = subprocess.run(
            [browser, *flags, f"http://127.0.0.1:{port}/"],
            capture_output=True,
            text=True,
            timeout=120,
        )
    assert "<title>fastecpr live</title>" in done.stdout
    assert done.stdout.count("&lt;img src=x") == 2
    assert "Frames: 7 solved, 0 failed, 2 missed, 1 dropped. Shots waiting: 3." in done.stdout
    assert "://" not in done.stdout
    # The phase rises from black to white across the third panel.
    row = np.asarray(Image.open("page.png").convert("L"), float)[250, 820:1170]
    assert np.corrcoef(row, np.arange(len(row)))[0, 1] > 0.98
