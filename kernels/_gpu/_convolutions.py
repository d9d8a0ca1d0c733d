"""The shipped networks on a GPU: one launch for each layer, and for the steps at their two ends.

Images are (frames, planes, height, width). Features have their channels last, so that one row of a
filter meets one contiguous run of them.
"""

from __future__ import annotations

import triton
import triton.language as tl
from torch import Tensor
from torch.nn import functional

from . import _steps

# A layer's program makes so many outputs of so many pixels, from so many inputs at a time. Of the
# tiles that were timed on an H200, this one did best over small and large images together.
PIXELS, OUTPUTS, INPUTS = map(tl.constexpr, (64, 32, 32))
# Three TF32 products in place of one keep float32's precision. A network's input may be a thousand
# times its noise, which TF32 alone would round away.
PRECISION = tl.constexpr("tf32x3")
# The pixels that a program takes at either end of a network.
LANES = tl.constexpr(128)
# Triton compiles once for all sizes and strides that are multiples of this. A network's first layer
# steps two pixels at a time, so its input has half as many channels.
_ALIGNED = 16
PACKED = tl.constexpr(_ALIGNED // 2)


@triton.jit
def _pixel(lanes: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return this program's frame, its rows and columns there, and which of those are inside."""
    blocks = tl.cdiv(rows * columns, lanes.shape[0])
    index = tl.program_id(0) % blocks * lanes.shape[0] + lanes
    frame = (tl.program_id(0) // blocks).to(tl.int64)
    return frame, index // columns, index % columns, index < rows * columns


@triton.jit
def _inside(index: tl.tensor, size: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(index, 0), size - 1)


@triton.jit
def _brightness(scaled: tl.tensor, knee: tl.tensor) -> tl.tensor:
    """Return 2 tanh(scaled / knee) - 1."""
    decay = tl.exp(-2 * tl.abs(scaled) / knee)
    return tl.where(scaled < 0, -2.0, 2.0) * (1 - decay) / (1 + decay) - 1


@triton.jit
def _scale(
    peaks: tl.tensor, sigma: tl.tensor, frame: tl.tensor, most: tl.tensor, least: tl.tensor
) -> tl.tensor:
    """Return sigma, unless the image over it would exceed `most`."""
    return tl.maximum(tl.maximum(tl.load(sigma + frame), tl.load(peaks + frame) / most), least)


@triton.jit(do_not_specialize=["rows", "columns", "size", "adds"])
def convolve(
    source: tl.tensor,
    weights: tl.tensor,
    bias: tl.tensor,
    target: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    source_frame: tl.tensor,
    source_row: tl.tensor,
    source_column: tl.tensor,
    source_line: tl.tensor,
    target_frame: tl.tensor,
    target_row: tl.tensor,
    target_column: tl.tensor,
    target_line: tl.tensor,
    size: tl.tensor,
    run: tl.tensor,
    outputs: tl.tensor,
    outputs_in_line: tl.tensor,
    slope: tl.tensor,
    adds: tl.tensor,
) -> None:
    """A filter reads `size` lines of `run` floats. Its outputs may fill several lines too."""
    frame, row, column, is_pixel = _pixel(tl.arange(0, PIXELS), rows, columns)
    output = tl.program_id(1) * OUTPUTS + tl.arange(0, OUTPUTS)
    is_output = output < outputs
    source += frame * source_frame + row.to(tl.int64) * source_row + column * source_column
    total = tl.full((PIXELS, OUTPUTS), 0, tl.float32)
    parts = tl.cdiv(run, INPUTS)
    for step in range(size * parts):
        line, along = step // parts, step % parts * INPUTS + tl.arange(0, INPUTS)
        places = source[:, None] + line * source_line + along[None, :]
        features = tl.load(places, mask=is_pixel[:, None] & (along < run)[None, :], other=0.0)
        places = weights + (output[None, :] * size + line) * run + along[:, None]
        filters = tl.load(places, mask=is_output[None, :] & (along < run)[:, None], other=0.0)
        total = tl.dot(features, filters, total, input_precision=PRECISION)
    total += tl.load(bias + output, mask=is_output, other=0.0)[None, :]
    total = tl.where(total < 0, slope * total, total)
    target += frame * target_frame + row.to(tl.int64) * target_row + column * target_column
    within = output // outputs_in_line * target_line + output % outputs_in_line
    places, mask = target[:, None] + within[None, :], is_pixel[:, None] & is_output[None, :]
    if adds != 0:
        total += tl.load(places, mask=mask, other=0.0)
    tl.store(places, total, mask=mask)


_SIZES = ["height", "width", "rows", "columns", "margin", "offset"]


@triton.jit(do_not_specialize=[*_SIZES, "planes"])
def pad_and_scale(
    image: tl.tensor,
    peaks: tl.tensor,
    sigma: tl.tensor,
    inputs: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    margin: tl.tensor,
    most: tl.tensor,
    least: tl.tensor,
    knee: tl.tensor,
    planes: tl.tensor,
) -> None:
    """Write a real network's inputs: each plane over its scale, and then each one's brightness."""
    frame, row, column, mask = _pixel(tl.arange(0, LANES), rows, columns)
    channel = tl.arange(0, PACKED)[None, :]
    place = _inside(row - margin, height) * width + _inside(column - margin, width)
    values = tl.load(image + (frame * planes + channel % planes) * height * width + place[:, None])
    scaled = values / _scale(peaks, sigma, frame, most, least)
    places = inputs + ((frame * rows + row) * columns + column)[:, None] * PACKED + channel
    tl.store(places, tl.where(channel < planes, scaled, _brightness(scaled, knee)), mask[:, None])


@triton.jit(do_not_specialize=_SIZES)
def blur(
    image: tl.tensor,
    taps: tl.tensor,
    out: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    offset: tl.tensor,
    count: tl.constexpr,
) -> None:
    """Blur each plane, whose edges are repeated, and put it `offset` from the corner of `out`."""
    plane, row, column, mask = _pixel(tl.arange(0, LANES), rows, columns)
    total = tl.full((LANES,), 0, tl.float32)
    for down in range(count):
        line = image + (plane * height + _inside(row - offset + down - count // 2, height)) * width
        for right in tl.static_range(count):
            value = tl.load(line + _inside(column - offset + right - count // 2, width))
            total += tl.load(taps + down) * tl.load(taps + right) * value
    tl.store(out + (plane * rows + row) * columns + column, total, mask=mask)


@triton.jit
def _planes(place: tl.tensor, area: tl.tensor, scale: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    return tl.load(place) / scale, tl.load(place + area) / scale


@triton.jit(do_not_specialize=[*_SIZES, "back"])
def in_local_phase(
    image: tl.tensor,
    peaks: tl.tensor,
    sigma: tl.tensor,
    inputs: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    margin: tl.tensor,
    most: tl.tensor,
    least: tl.tensor,
    knee: tl.tensor,
    guide: tl.tensor,
    floor: tl.tensor,
    back: tl.tensor,
) -> None:
    """Write a complex network's five inputs, and after them the two parts of the unit phasor.

    `guide` has one more pixel on each side. Its slopes begin `back` pixels before the middle.
    """
    frame, row, column, mask = _pixel(tl.arange(0, LANES), rows, columns)
    scale = _scale(peaks, sigma, frame, most, least)
    line, area = columns + 2, (rows + 2) * (columns + 2)
    guide += 2 * frame * area + (_inside(row, rows) + 1) * line + column + 1
    cosine, sine = _planes(guide, area, scale)
    length = tl.sqrt(cosine * cosine + sine * sine + floor)
    cosine, sine = cosine / length, sine / length
    place = _inside(row - margin, height) * width + _inside(column - margin, width)
    real, imag = _planes(image + 2 * frame * height * width + place, height * width, scale)
    along = real * cosine + imag * sine
    inputs += ((frame * rows + row) * columns + column) * PACKED
    tl.store(inputs, along, mask=mask)
    tl.store(inputs + 1, imag * cosine - real * sine, mask=mask)
    tl.store(inputs + 2, _brightness(along, knee), mask=mask)
    for axis in tl.static_range(2):
        step = line if axis == 0 else 1
        real, imag = _planes(guide + step, area, scale)
        real_before, imag_before = _planes(guide - back * step, area, scale)
        slope = (imag - imag_before) * cosine - (real - real_before) * sine
        tl.store(inputs + 3 + axis, slope, mask=mask)
    tl.store(inputs + PACKED - 2, cosine, mask=mask)
    tl.store(inputs + PACKED - 1, sine, mask=mask)


@triton.jit(do_not_specialize=_SIZES)
def add_correction(
    image: tl.tensor,
    sigma: tl.tensor,
    inputs: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    out: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    margin: tl.tensor,
    cell_frame: tl.tensor,
    cell_row: tl.tensor,
    cell_column: tl.tensor,
    planes: tl.constexpr,
) -> None:
    """Write image + sigma * correction, where a cell of the last layer holds 2x2 pixels.

    For a complex image `first` corrects along the phasor in the `inputs`, and `second` across it.
    """
    frame, row, column, mask = _pixel(tl.arange(0, LANES), height, width)
    cell = frame * cell_frame + row // 2 * cell_row + column // 2 * cell_column
    cell += row % 2 * 2 + column % 2
    for plane in tl.static_range(planes):
        if planes == 2:
            phasor = inputs + ((frame * rows + row + margin) * columns + column + margin) * PACKED
            along, across = tl.load(first + cell, mask=mask), tl.load(second + cell, mask=mask)
            correction = along * tl.load(phasor + PACKED - 2 + plane, mask=mask)
            correction += (2 * plane - 1) * across * tl.load(phasor + PACKED - 1 - plane, mask=mask)
        else:
            correction = tl.load(first + cell + 4 * plane, mask=mask)
        place = ((frame * planes + plane) * height + row) * width + column
        value = tl.load(image + place, mask=mask) + tl.load(sigma + frame) * correction
        tl.store(out + place, value, mask=mask)


def from_corner(features: Tensor, back: int = 0) -> Tensor:
    """Return a view that begins `back` pixels above and before the features, for its address."""
    offset = int(features.storage_offset()) - back * (features.stride(1) + features.stride(2))
    return features.as_strided((1,), (1,), offset)


class Plan:
    """A network's launches, in order. Features are views (frames, H, W, channels)."""

    def __init__(self, images: Tensor) -> None:
        self._images = images
        self._launches: list[tuple[object, tuple[int, ...], tuple[object, ...]]] = []

    def run(self) -> None:
        """Launch every program on the current stream."""
        for program, grid, arguments in self._launches:
            _steps.launch(program, grid, *arguments)

    def for_pixels(self, program: object, sizes: tuple[int, ...], *arguments: object) -> None:
        """Add a launch of one of the programs at the ends, for (planes, rows, columns)."""
        grid = (sizes[0] * triton.cdiv(sizes[1] * sizes[2], int(LANES)),)
        self._launches.append((program, grid, arguments))

    def features(self, height: int, width: int, channels: int, packed: bool = False) -> Tensor:
        """Return a new buffer with a border of zeros, or else a `packed` one for the inputs."""
        if packed:
            return self._images.new_zeros(len(self._images), height, width, int(PACKED))
        depth = channels + -channels % _ALIGNED
        whole = self._images.new_zeros(len(self._images), height + 2, width + 2, depth)
        return whole[:, 1:-1, 1:-1]

    def convolve(
        self,
        source: Tensor,
        target: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        *,
        stride: int = 1,
        slope: float = 1.0,
        adds: bool = False,
    ) -> None:
        """Write or add leaky_relu(conv2d(source), slope) to `target`. A 3x3 kernel is padded."""
        self._add_layer(source, target, weight, bias, stride, 1, slope, adds)

    def upsample(self, source: Tensor, target: Tensor, weight: Tensor, bias: Tensor) -> None:
        """Add pixel_shuffle(conv2d(source), 2) to `target`, for a 1x1 kernel."""
        self._add_layer(source, target, weight, bias, 1, 2, 1.0, True)

    def _add_layer(
        self,
        source: Tensor,
        target: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        stride: int,
        zoom: int,
        slope: float,
        adds: bool,
    ) -> None:
        """Each position of the filter gives `zoom` by `zoom` pixels of the target."""

        def by_pixel(values: Tensor) -> Tensor:
            values = values.unflatten(0, (-1, zoom * zoom)).movedim(0, -1)
            values = functional.pad(values, (0, target.shape[-1] - values.shape[-1]))
            return values.movedim(-1, 1).flatten(0, 1).contiguous().to(source.device)

        size, depth = weight.shape[-1], source.shape[-1]
        filters = by_pixel(functional.pad(weight.movedim(1, -1), (0, depth - weight.shape[1])))
        offsets = by_pixel(weight.new_zeros(len(weight)) if bias is None else bias)
        reads, writes = source[:, ::stride, ::stride], target[:, ::zoom, ::zoom]
        frames, rows, columns = writes.shape[:3]
        blocks = triton.cdiv(rows * columns, int(PIXELS))
        grid = frames * blocks, triton.cdiv(len(filters), int(OUTPUTS))
        tensors = from_corner(source, size == 3), filters, offsets, from_corner(target)
        strides = *reads.stride()[:3], source.stride(1), *writes.stride()[:3], target.stride(1)
        sizes = size, size * depth, len(filters), len(filters) // zoom
        arguments = *tensors, rows, columns, *strides, *sizes, float(slope), int(adds)
        self._launches.append((convolve, grid, arguments))
