"""Decompress a frame from the network, but only if it is of the size that its shape calls for."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from PIL import Image

from fastecpr._base._errors import BackendError, need
from fastecpr._files._stored import MOST_VALUES, Values

# HDF5's filters begin with the size of the whole and that of a block, in bytes.
_HDF5_HEADER = struct.Struct(">QI")
# Bitshuffle's usual block, which areaDetector uses and does not state.
_USUAL_BLOCK = 8192
# A header may state a block that is larger than a small frame, but not larger than this too.
_LARGEST_BLOCK = 1 << 24
# Blosc's header has the size of the whole and, after that of a block, its own.
_BLOSC_HEADER = struct.Struct("<4xI4xI")


def checked_shape(sides: Any) -> tuple[int, ...]:
    """Return a message's sides, unless no frame could have them."""
    is_list = isinstance(sides, Sequence) and 2 <= len(sides) <= 4
    if not is_list or not all(type(side) is int and 0 < side < 1 << 32 for side in sides):
        raise ValueError("its shape is not two to four positive whole numbers")
    if math.prod(sides) > MOST_VALUES:
        claim = " x ".join(map(str, sides))
        raise ValueError(f"it claims {claim} values, over the limit of {MOST_VALUES:,}")
    return tuple(sides)


def _require_size(claimed: int, size: int) -> None:
    if claimed != size:
        raise ValueError(f"its data is {claimed} bytes, but its shape and type need {size}")


def _in_hdf5_framing(algorithm: str) -> Callable[[bytes, int, int], bytes]:
    def decode(data: bytes, size: int, item: int) -> bytes:
        claimed, block = _HDF5_HEADER.unpack_from(data)
        _require_size(claimed, size)
        # Only bitshuffle takes memory for a block.
        if algorithm != "lz4" and block > max(size, _LARGEST_BLOCK):
            raise ValueError(f"it claims blocks of {block} bytes, in {size} bytes")
        library = need("dectris.compression", "live", "frames that are compressed with LZ4")
        return bytes(library.decompress(data, algorithm, elem_size=item))

    return decode


def _bare_bslz4(data: bytes, size: int, item: int) -> bytes:
    return _in_hdf5_framing("bslz4")(_HDF5_HEADER.pack(size, _USUAL_BLOCK) + data, size, item)


def _bare_lz4(data: bytes, size: int, item: int) -> bytes:
    return bytes(need("imagecodecs", "live", "the codec lz4").lz4_decode(data, out=size))


def _blosc(data: bytes, size: int, item: int) -> bytes:
    claimed, own = _BLOSC_HEADER.unpack_from(data)
    _require_size(claimed, size)
    if own > len(data):
        raise ValueError(f"it is cut short, at {len(data)} of {own} bytes")
    return bytes(need("imagecodecs", "live", "the codec blosc").blosc_decode(data[:own], out=size))


def _zlib(data: bytes, size: int, item: int) -> bytes:
    return zlib.decompressobj().decompress(data, size + 1)


def _jpeg(data: bytes, size: int, item: int) -> bytes:
    with Image.open(io.BytesIO(data), formats=["JPEG"]) as picture:
        _require_size(math.prod(picture.size) * len(picture.getbands()), size)
        return picture.tobytes()


Codec = Callable[[bytes, int, int], bytes]
# Each takes the data, the size of the whole and that of one value. The two protocols use some of
# the same names for different framings.
DECTRIS: dict[str, Codec] = {name: _in_hdf5_framing(name) for name in ("bslz4", "bszstd", "lz4")}
AREA_DETECTOR: dict[str, Codec] = {
    "blosc": _blosc,
    "bslz4": _bare_bslz4,
    "jpeg": _jpeg,
    "lz4": _bare_lz4,
    "lz4hdf5": DECTRIS["lz4"],
    "zlib": _zlib,
}


def codec_named(name: Any, codecs: dict[str, Codec]) -> Codec:
    if not isinstance(name, str) or name not in codecs:
        raise ValueError(f"its codec {str(name)[:40]!r} is not known; use one of {list(codecs)}")
    return codecs[name]


def decoded(data: bytes, codec: Codec | None, shape: Sequence[int], kind: np.dtype[Any]) -> Values:
    """Return the frame that these bytes hold, or raise ValueError."""
    size = math.prod(shape) * kind.itemsize
    try:
        data = codec(data, size, kind.itemsize) if codec else data
    except (ValueError, BackendError):
        raise
    except Exception as error:  # Each library has its own way to fail on damaged data.
        raise ValueError(f"its compressed data is damaged ({error})") from error
    _require_size(len(data), size)
    return np.frombuffer(data, kind).reshape(shape)
