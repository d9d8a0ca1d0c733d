"""Detectors and subscribers on the loopback address, written from the protocols' own documents."""

import contextlib
import io
import threading
import time

import cbor2
import h5py
import hdf5plugin
import numpy as np
import zmq

# RFC 8746's tags for little-endian arrays.
TAGS = {"uint8": 64, "uint16": 69, "uint32": 70, "float32": 85}


def hdf5_chunk(values, codec):
    """The bytes that HDF5's own filter makes of it."""
    options = {"bslz4": hdf5plugin.Bitshuffle(), "lz4": hdf5plugin.LZ4()}[codec]
    with h5py.File(io.BytesIO(), "w") as file:
        stored = file.create_dataset("x", data=values, chunks=values.shape, **options)
        return stored.id.read_direct_chunk((0,) * values.ndim)[1]


def typed(values, codec=None, shape=None, data=None):
    if data is None:
        data = values.tobytes() if codec is None else hdf5_chunk(values, codec)
    if codec is not None:
        data = cbor2.CBORTag(56500, [codec, values.itemsize * (codec == "bslz4"), data])
    sides = list(values.shape if shape is None else shape)
    return cbor2.CBORTag(40, [sides, cbor2.CBORTag(TAGS[values.dtype.name], data)])


def message(kind, series=1, **fields):
    names = {"series_id": series, "series_unique_id": f"id{series}"}
    # A detector begins each message with CBOR's own mark.
    return b"\xd9\xd9\xf7" + cbor2.dumps({"type": kind, **names, **fields})


def start(shape, count, series=1, **fields):
    sizes = {"image_size_y": shape[0], "image_size_x": shape[1], "number_of_images": count}
    return message("start", series, channels=["threshold_1"], **sizes, **fields)


def image(number, values, codec=None, series=1, **fields):
    array = typed(values, codec) if isinstance(values, np.ndarray) else values
    return message("image", series, image_id=number, data={"threshold_1": array}, **fields)


def series_of(frames, series=1, codec=None, **fields):
    images = [image(number, frame, codec, series) for number, frame in enumerate(frames)]
    return [start(frames[0].shape, len(frames), series, **fields), *images, message("end", series)]


def free_port():
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        return socket.bind_to_random_port("tcp://127.0.0.1")


@contextlib.contextmanager
def pushing(port=None):
    """A detector's socket and its address. Closing it waits until all has been sent."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger = socket.sndtimeo = 120_000
        socket.sndhwm = 8
        socket.bind(f"tcp://127.0.0.1:{port or '*'}")
        yield socket, socket.last_endpoint.decode().replace("tcp", "eiger")


@contextlib.contextmanager
def subscribed(address, held=1000):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.rcvtimeo, socket.rcvhwm, socket.reconnect_ivl = 0, 120_000, held, 10
        socket.subscribe(b"")
        socket.connect(address)
        yield socket


def result_in(data):
    """A published message, with its image as docs/live.md says to read it."""
    fields = cbor2.loads(data)
    shape, values = fields["image"].value
    image = np.frombuffer(values.value, "<f4").reshape(shape)
    return {**fields, "image": image.view("<c8")[..., 0] if fields["complex"] else image}


@contextlib.contextmanager
def beside(function, *arguments):
    """Run it on a thread during the block, and raise its error afterwards."""
    errors = []

    def run():
        try:
            function(*arguments)
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    yield
    thread.join(120)
    assert not thread.is_alive()
    if errors:
        raise errors[0]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)
