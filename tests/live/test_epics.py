"""areaDetector's NTNDArray, in and out. Every server and client stays on the loopback address."""

import contextlib
import io
import json
import socket
import threading
import zlib

import imagecodecs
import numpy as np
import pytest
from commands import LIVE, coded_counts, errors_in
from detectors import beside, hdf5_chunk, wait_for
from p4p.client import raw
from p4p.client.thread import Context
from p4p.nt import NTNDArray, NTScalar
from p4p.server import Server
from p4p.server.thread import SharedPV
from PIL import Image
from support import psnr

from benchmarks.quality._scans import scan
from fastecpr import DataWarning, follow, load_result
from fastecpr._live import _epics

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
FRAMES, TRUTHS = coded_counts(3)
# pvData's numbers for its types.
CODES = {"uint8": 5, "uint16": 6, "uint32": 7, "float32": 9}
ENCODERS = {
    "lz4": lambda x: imagecodecs.lz4_encode(x.tobytes()),
    "blosc": lambda x: imagecodecs.blosc_encode(x),
    "zlib": lambda x: zlib.compress(x.tobytes()),
    "lz4hdf5": lambda x: hdf5_chunk(x, "lz4"),
    # areaDetector calls bitshuffle itself, without the header that HDF5's filter puts first.
    "bslz4": lambda x: hdf5_chunk(x, "bslz4")[12:],
}


def free(kind):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.fixture(autouse=True)
def _loopback_only(monkeypatch):
    """As p4p's isolated server is set, but at ports that a second server can take over."""
    ports = {"SERVER_PORT": free(socket.SOCK_STREAM), "BROADCAST_PORT": free(socket.SOCK_DGRAM)}
    settings = {f"{side}_{name}": x for side in ("PVA", "PVAS") for name, x in ports.items()}
    settings |= dict.fromkeys(
        ("PVA_ADDR_LIST", "PVA_INTF_ADDR_LIST", "PVAS_INTF_ADDR_LIST", "PVAS_BEACON_ADDR_LIST"),
        "127.0.0.1",
    )
    settings |= {
        "PVA_AUTO_ADDR_LIST": "NO",
        "PVAS_AUTO_BEACON_ADDR_LIST": "NO",
        "PVA_NAME_SERVERS": "",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"EPICS_{name}", value)
    monitor = raw.Context.monitor

    def checked(context, *arguments):
        assert context.conf()["EPICS_PVA_ADDR_LIST"] == f"127.0.0.1:{ports['BROADCAST_PORT']}"
        return monitor(context, *arguments)

    monkeypatch.setattr(raw.Context, "monitor", checked)


def update(number, frame, codec="", data=None, **attributes):
    value = NTNDArray().wrap(frame, attrib=attributes, timestamp=1e9 + number)
    value["uniqueId"] = number
    value["codec.name"] = codec
    if codec:
        data = ENCODERS[codec](frame) if data is None else data
        value["value"] = "ubyteValue", np.frombuffer(data, np.uint8)
        value["codec.parameters"], value["compressedSize"] = (
            ("i", CODES[frame.dtype.name]),
            len(data),
        )
    return value


@contextlib.contextmanager
def camera(monkeypatch):
    """Yield a function that posts a frame, once the run has taken the one before."""
    taken, updates = [], _epics._updates

    def counted(*arguments):
        for each in updates(*arguments):
            yield each
            taken.append(not isinstance(each, Exception))

    monkeypatch.setattr(_epics, "_updates", counted)

    @contextlib.contextmanager
    def switched_on(initial=None):
        before = sum(taken)
        variable = SharedPV(initial=NTNDArray().type() if initial is None else initial)

        def post(value):
            count = sum(taken)
            variable.post(value)
            wait_for(lambda: sum(taken) > count)

        with Server(providers=[{"cam:Image": variable}]):
            wait_for(lambda: sum(taken) > before)
            yield post

    yield switched_on


def followed(monkeypatch, script, images, **options):
    stop, seen = threading.Event(), []

    def then_stop(switched_on):
        try:
            script(switched_on)
            wait_for(lambda: sum(bool(each.final) for each in seen) >= images)
        finally:
            stop.set()

    with camera(monkeypatch) as switched_on, beside(then_stop, switched_on):
        return follow("pva://cam:Image", "out.h5", stop=stop, on_frame=seen.append, **options)


@pytest.mark.parametrize("codec", ["", *ENCODERS])
@pytest.mark.parametrize("kind", CODES)
def test_each_codec_gives_the_frame_back_and_refuses_damage(codec, kind, rng):
    if codec in ("bslz4", "lz4hdf5"):
        pytest.importorskip("dectris.compression")
    frame = rng.poisson(30, (101, 67)).astype(kind)
    np.testing.assert_array_equal(_epics._delivery(0, update(0, frame, codec), 0).read(), frame)
    encoded = ENCODERS[codec] if codec else None
    for data in (
        (encoded(frame)[:40], encoded(frame[:50]), encoded(np.tile(frame, 9))) if codec else ()
    ):
        with pytest.raises(ValueError, match=r"damaged|bytes"):
            _epics._delivery(0, update(0, frame, codec, data), 0).read()


def test_jpeg_and_each_order_of_colour():
    picture = np.moveaxis(
        np.indices((20, 30)).sum(0) * np.arange(1, 4)[:, None, None], 0, -1
    ).astype("u1")
    for mode, axis in ((2, 2), (3, 1), (4, 0)):
        delivery = _epics._delivery(0, update(0, np.moveaxis(picture, 2, axis), ColorMode=mode), 0)
        assert delivery.shape == picture.shape
        np.testing.assert_array_equal(delivery.read(), picture)
    Image.fromarray(picture).save(file := io.BytesIO(), "jpeg", quality=98)
    found = _epics._delivery(0, update(0, picture, "jpeg", file.getvalue()), 0).read()
    np.testing.assert_allclose(found.astype(int), picture, atol=4)
    with pytest.raises(ValueError, match="ColorMode is 5"):
        _epics._delivery(0, update(0, picture, ColorMode=5), 0)


@pytest.mark.filterwarnings("ignore:.*has gone away:fastecpr.DataWarning")
def test_an_old_frame_a_gap_and_a_camera_that_comes_back(monkeypatch):
    def script(switched_on):
        with switched_on(initial=update(99, FRAMES[11])) as post:
            for number in (0, 1, 2, 3, 4, 5, 7):
                post(update(100 + number, FRAMES[number], "lz4", temperature=21.5))
        with switched_on() as post:
            for number in range(4):
                post(update(1 + number, FRAMES[8 + number], "blosc"))

    with pytest.warns(DataWarning, match="has gone away"):
        summary = followed(monkeypatch, script, 3, **LIVE)
    stored = load_result("out.h5")
    assert errors_in(stored) == ["", "frame 106: it never arrived", ""]
    assert psnr(4 * stored.image[::2], 4 * TRUTHS[::2]) > 33
    assert (stored.frame.tolist(), stored.series.tolist()) == ([100, 104, 1], [1, 1, 2])
    assert json.loads(stored.attributes[0])["temperature"] == 21.5
    assert summary.counts == {"solved": 8, "failed": 4, "missed": 0, "dropped": 0}


@pytest.mark.filterwarnings("ignore:.*has gone away:fastecpr.DataWarning")
def test_a_scan_takes_its_positions_from_the_motors_attributes(monkeypatch):
    case = scan("photograph", 1e6, frames=30, side=32, step=4, incoherent=0)
    # An image's pixel is then 100 nm, and the sample moves against the probe.
    optics = {"wavelength": 1e-10, "pixel_size": 1e-4 / 3.2, "detector_distance": 1}

    def script(switched_on):
        with switched_on() as post:
            for number, (frame, (row, column)) in enumerate(
                zip(case.y, case.positions, strict=True)
            ):
                post(update(number, np.rint(frame**2).astype("u4"), X=column / 10, Y=row / 10))

    keys = {"position_keys": ("X", "Y"), "position_unit": 1e-6}
    summary = followed(monkeypatch, script, 0, probe=case.guess, preset="fast", **keys, **optics)
    stored = load_result("out.h5")
    np.testing.assert_allclose(stored.positions, case.positions, atol=1e-6)
    assert case.snr(stored.image) > 10
    assert summary.counts["solved"] == 30


def test_a_variable_that_is_no_image_is_refused():
    variable = SharedPV(nt=NTScalar("d"), initial=1.0)
    with Server(providers=[{"cam:Gain": variable}]), pytest.raises(ValueError, match="NTNDArray"):
        follow("pva://cam:Gain", "out.h5", idle=60, **LIVE)


def test_results_are_served_as_images_that_a_viewer_opens():
    got = []

    def look(result):
        with Context("pva") as viewer:
            got.append((result, *viewer.get(["ecpr", "ecpr:Phase"], timeout=60)))

    follow(
        FRAMES[:8],
        "out.h5",
        publish="pva://ecpr",
        on_frame=look,
        intensity=True,
        domain="complex",
        **LIVE,
    )
    result, modulus, phase = got[1]
    np.testing.assert_allclose(modulus * np.exp(1j * np.asarray(phase)), result.image, atol=1e-3)
    assert (modulus.raw.uniqueId, modulus.dtype) == (4, np.float32)
    assert [modulus.attrib[name] for name in ("verdict", "ColorMode", "index")] == ["solved", 0, 1]
