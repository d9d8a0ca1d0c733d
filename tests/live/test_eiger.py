"""DECTRIS's Stream V2, over real sockets on the loopback address."""

import signal
import struct
import subprocess
import sys
import threading
from pathlib import Path

import cbor2
import numpy as np
import pytest
from commands import CODED, LIVE, coded_counts, counts, errors_in, run
from detectors import beside, free_port, image, message, pushing, series_of, start, typed, wait_for
from hypothesis import given, settings
from hypothesis import strategies as st
from support import photograph, psnr

import fastecpr
from fastecpr import DataWarning, follow, load_result
from fastecpr._cli import main
from fastecpr._live import _eiger
from fastecpr._live._events import Delivery

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
FRAMES, TRUTHS = coded_counts(4)


def played(messages, images, **options):
    """Follow a detector that sends these, until so many images are there."""
    stop, seen = threading.Event(), []

    def note(result):
        seen.append(result)
        if len(seen) == images:
            stop.set()

    with pushing() as (socket, address), beside(lambda: [socket.send(x) for x in messages]):
        return follow(address, "out.cxi", stop=stop, on_frame=note, idle=60, **options)


def events_of(*messages):
    decoder = _eiger._Decoder(None)
    return [event for each in messages for event in decoder.events(each, 0.0)]


@pytest.mark.parametrize("codec", [None, "bslz4", "lz4"])
@pytest.mark.parametrize("kind", ["uint8", "uint16", "uint32"])
def test_each_codec_and_type_gives_the_counts_back(codec, kind, rng):
    if codec:
        pytest.importorskip("dectris.compression")
    frame = rng.integers(np.iinfo(kind).max, size=(101, 67)).astype(kind) >> 3
    delivery = events_of(*series_of([frame], codec=codec))[1]
    assert delivery.read().dtype == kind
    np.testing.assert_array_equal(delivery.read(), frame)


def test_the_start_gives_the_mask_the_saturation_the_beam_and_the_scale():
    frame, mask = np.roll(counts(), (2, -3), (0, 1)).astype(np.uint32), np.zeros((48, 48), "u4")
    frame[:2], frame[:, -3:] = 0, 0
    # The last bit only says that a pixel is a virtual one.
    mask[:2], mask[:, -3:], mask[40, 7], mask[30:33, :40] = 1, 1, 8, 1 << 31
    frame[40, 7], frame[10, 10] = 5000, 2**32 - 1
    highest = int(np.sort(frame[mask == 0])[-3])
    fields = {"beam_center_y": 26.5, "beam_center_x": 21.5, "saturation_value": highest}
    fields |= {"pixel_size_y": 75e-6, "pixel_size_x": 75e-6, "incident_wavelength": 1.5}
    fields |= {"detector_translation": [0.0, 0.0, -2.0], "image_dtype": "uint32"}
    played(series_of([frame], pixel_mask={"threshold_1": typed(mask)}, **fields), 1, preset="fast")
    stored = load_result("out.cxi")
    assert stored.pixel_size == pytest.approx([1.5e-10 * 2 / (48 * 75e-6)] * 2)
    assert stored.beam_center[0] == pytest.approx((26, 21), abs=0.2)
    assert stored.saturated[0] == 1
    assert stored.missing[0] == np.count_nonzero(mask & 0xFFFF) + 2
    assert "beam-moved" not in [each.code for each in stored.diagnosis[0]]
    assert stored.image[0].sum() == pytest.approx(photograph(24).sum(), rel=0.1)


def test_a_flat_field_is_applied_only_if_the_detector_has_not():
    flat = {"threshold_1": typed(np.full((4, 5), 2, np.float32))}
    first, second = (
        events_of(start((4, 5), 1, flatfield=flat, flatfield_enabled=x))[0] for x in (True, False)
    )
    assert first.facts.gain is None
    assert (second.facts.gain == 2).all()


def claiming(size=1024, block=8192):
    return typed(FRAMES[5], "bslz4", data=struct.pack(">QI", size, block) + bytes(99))


BAD = {
    "cut short": image(5, FRAMES[5])[:300],
    "damaged": b"\xff" * 50,
    "never arrived": None,
    "its shape is (9, 16)": image(5, FRAMES[5, :9]),
    "of uint16": image(5, FRAMES[5].astype("u2")),
    "over the limit": image(5, typed(FRAMES[5], shape=[1 << 20] * 2)),
    "positive whole numbers": image(5, typed(FRAMES[5], shape=[-16, -16])),
    "is 1000 bytes": image(5, typed(FRAMES[5], data=bytes(1000))),
    f"is {1 << 60} bytes": image(5, claiming(size=1 << 60)),
    "claims blocks": image(5, claiming(block=1 << 30)),
    "'pickle' is not known": image(5, typed(FRAMES[5], "pickle", data=b"")),
    "no array": image(5, cbor2.CBORTag(41, [])),
    "in a series of 16": image(1 << 40, FRAMES[5]),
    "image_id": image("five", FRAMES[5]),
}


@pytest.mark.parametrize("words", BAD)
def test_a_bad_message_costs_its_shot_alone_and_is_not_decompressed(words, monkeypatch):
    monkeypatch.setitem(sys.modules, "dectris.compression", None)
    messages = series_of(FRAMES, image_dtype="uint32")
    messages[6] = BAD[words]
    summary = played(filter(None, messages), 4, **LIVE)
    stored = load_result("out.cxi")
    assert stored.failed.tolist() == [False, True, False, False]
    assert errors_in(stored)[1].startswith("frame 5: ")
    assert words in errors_in(stored)[1]
    assert psnr(4 * stored.image[[0, 2, 3]], 4 * TRUTHS[[0, 2, 3]]) > 33
    assert summary.counts == {"solved": 12, "failed": 4, "missed": 0, "dropped": 0}


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@settings(max_examples=400)
@given(st.integers(0, 2), st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), max_size=4))
def test_no_damage_to_a_message_raises_anything_but_its_frames_error(which, changes):
    pytest.importorskip("dectris.compression")
    fields = {"beam_center_x": 3.0, "beam_center_y": 2.0, "detector_translation": [0, 0, 1.0]}
    mask = {"threshold_1": typed(0 * FRAMES[0], "bslz4")}
    messages = list(map(bytearray, series_of(FRAMES[:1], codec="bslz4", pixel_mask=mask, **fields)))
    for place, value in changes:
        messages[which][place % len(messages[which])] = value
    for event in events_of(*map(bytes, messages)):
        if isinstance(event, Delivery):
            try:
                values = event.read()
            except ValueError:
                continue
            assert values.shape == event.shape


def test_an_appendix_gives_attributes_that_any_message_can_hold():
    appendix = '{"x": 1.5, "unit": "\\udcb5m", "list": [1]}'
    delivery = events_of(start((16, 16), 1), image(0, FRAMES[0], user_data=appendix))[1]
    assert delivery.attributes == {"x": 1.5, "unit": "?m"}


def test_a_long_gap_is_one_failure_that_counts_all_of_its_frames():
    messages = [start((16, 16), 10**9), *(image(n, FRAMES[n]) for n in range(4))]
    messages += [image(10**8 + n, FRAMES[4 + n]) for n in range(4)]
    summary = played(messages, 3, **LIVE)
    assert errors_in(load_result("out.cxi"))[1] == f"{10**8 - 4} frames from it on never arrived"
    assert summary.counts == {"solved": 8, "failed": 10**8 - 4, "missed": 0, "dropped": 0}


def test_a_run_that_joins_in_the_middle_keeps_the_shots_in_step():
    with pytest.warns(DataWarning, match="without its start"):
        summary = played(series_of(FRAMES)[7:], 3, **LIVE)
    stored = load_result("out.cxi")
    assert stored.frame.tolist() == [4, 8, 12]
    assert psnr(4 * stored.image[1:], 4 * TRUTHS[2:]) > 33
    assert summary.counts == {"solved": 8, "failed": 2, "missed": 0, "dropped": 0}


def test_a_threshold_is_chosen_by_dataset():
    data = [{"threshold_1": typed(0 * frame), "threshold_2": typed(frame)} for frame in FRAMES[:4]]
    images = [message("image", image_id=n, data=each) for n, each in enumerate(data)]
    played([start((16, 16), 4), *images], 1, dataset="threshold_2", **LIVE)
    assert psnr(4 * load_result("out.cxi").image[0], 4 * TRUTHS[0]) > 33


def test_a_detector_that_comes_back_with_another_shape_is_followed_into_another_file():
    port, stop, seen = free_port(), threading.Event(), []
    small = fastecpr.simulate(photograph(16), fastecpr.OSF((16, 16))) ** 2
    frames = [counts().astype("u4"), np.fft.fftshift(small).astype("u4"), counts().astype("u4")]
    Path("out-2.cxi").write_text("another run's")

    def detector():
        for number, frame in enumerate(frames):
            with pushing(port) as (socket, _):
                # It is switched off before its series ends.
                for each in series_of([frame, frame])[:2]:
                    socket.send(each)
                wait_for(lambda number=number: len(seen) > number)
        stop.set()

    with beside(detector), pytest.warns(DataWarning) as said:
        summary = follow(
            f"eiger://127.0.0.1:{port}",
            "out.cxi",
            stop=stop,
            on_frame=seen.append,
            preset="realtime",
        )
    assert "ended after 1 of its 2 frames" in str(said[0].message)
    assert "out-3.cxi" in str(said[-1].message)
    assert (summary.frames, summary.more_paths) == (3, (Path("out-3.cxi"),))
    assert load_result("out.cxi").series.tolist() == [1, 3]
    assert load_result("out-3.cxi").image.shape == (1, 16, 16)
    assert Path("out-2.cxi").read_text() == "another run's"


def test_a_series_that_is_too_large_for_the_memory_fails_alone(monkeypatch):
    build = fastecpr.Solver.__init__

    def small_only(solver, operator, **options):
        if operator.shape != (24, 24):
            raise MemoryError("needs about 99 GB")
        build(solver, operator, **options)

    monkeypatch.setattr(fastecpr.Solver, "__init__", small_only)
    usual = series_of([counts().astype("u4")])
    played([*usual, *series_of([np.ones((64, 64), "u4")], 2), *usual], 3, preset="realtime")
    assert errors_in(load_result("out.cxi")) == ["", "needs about 99 GB", ""]


def test_a_start_warms_the_solver_before_any_image(monkeypatch):
    is_warm, stop = threading.Event(), threading.Event()
    monkeypatch.setattr(fastecpr.Solver, "warm_up", lambda _: is_warm.set())

    def detector():
        first, *rest = series_of(FRAMES[:4])
        socket.send(first)
        assert is_warm.wait(60)
        for each in rest:
            socket.send(each)

    with pushing() as (socket, address), beside(detector):
        assert (
            follow(address, "out.h5", stop=stop, on_frame=lambda _: stop.set(), **LIVE).frames == 1
        )


def test_a_kill_loses_nothing_even_if_the_detector_never_comes_back(capsys):
    np.save("codes.npy", CODED.codes)
    with pushing() as (socket, address):
        flags = f"{address} --codes codes.npy --alpha 1 --preset fast --device cpu -o out.cxi"
        command = [sys.executable, "-m", "fastecpr", "reconstruct", *flags.split()]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            for each in series_of(FRAMES)[:9]:
                socket.send(each)
            lines = [process.stdout.readline().strip() for _ in range(2)]
            process.send_signal(signal.SIGKILL)
    assert lines[1] == f"{address}[1, 4]: out.cxi.frames/0000001.npz"
    assert run(flags + " --idle 0") == 1
    assert "--resume" in capsys.readouterr().err
    assert run(flags + " --idle 0 --resume") == 0
    assert psnr(4 * load_result("out.cxi").image, 4 * TRUTHS[:2]) > 33
    assert not Path("out.cxi.frames").exists()


@pytest.mark.parametrize("operator", ["cdp", "ptychography"])
def test_the_live_demo(operator, capsys):
    assert main(f"demo --live --seconds 0.2 --operator {operator} -o demo.h5".split()) == 0
    assert "the live page is at http://127.0.0.1:" in capsys.readouterr().err
    stored = load_result("demo.h5")
    assert not np.any(stored.failed)
    assert np.all(stored.explained > 0.5)
