"""Plan a chain of convolutions on fixed buffers, and run it on the CPU's threads."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._cpu._jit import LANES, Crew
from ._layers import BLOCKS, GROUP, KERNEL_TRANSFORM, PLACE, TILE, TOGETHER, UNROLLED, Layer, Task
from ._program import Program

# Several for each thread even out their finishing times; more would only add traffic.
_TASKS_PER_THREAD = 8
_MOST_GROUPS_IN_A_TASK = 32
# Products of smaller weights would be denormal, and slow.
_NEGLIGIBLE = 1e-18


def _round_up(count: int, step: int) -> int:
    return -(-count // step) * step


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float32, device="cpu")


def _address(tensor: Tensor) -> int:
    return tensor.data_ptr() // tensor.element_size()


def _pad(tensor: Tensor, axis: int, step: int = LANES) -> Tensor:
    """Add zeros up to a whole number of steps."""
    sides = [0, 0] * (tensor.ndim - axis)
    sides[-1] = -tensor.shape[axis] % step
    return functional.pad(tensor, sides)


class Workspace:
    """The threads and buffers of programs that run one after another."""

    def __init__(self, threads: int) -> None:
        self.buffers: dict[tuple[int, ...], Tensor] = {}
        current = Crew.current()
        self.crew = current if current.threads == threads > 1 else Crew(threads)


class Plan:
    """Features are views (frames, H, W, channels), each with a border of zeros around it."""

    def __init__(self, frames: int, workspace: Workspace) -> None:
        self._workspace = workspace
        self._taken: Counter[tuple[int, ...]] = Counter()
        self._frames = frames
        self._layers: list[tuple[Layer[int], list[Task[int]]]] = []
        self._places: list[Any] = []
        # The compiled loop holds only addresses; this keeps the tensors at them alive.
        self._tensors: list[Tensor] = []

    def buffer(self, *shape: int, use: tuple[int, ...] = ()) -> Tensor:
        """Zeros at first, which another plan for the same image may use too."""
        self._taken[kind := shape + use] += 1
        buffers = self._workspace.buffers
        if (key := (*kind, self._taken[kind])) not in buffers:
            buffers[key] = _zeros(*shape)
        self._tensors.append(buffers[key])
        return buffers[key]

    def features(self, height: int, width: int, channels: int, packed: bool = False) -> Tensor:
        """A new buffer. Its channels are rounded up to whole vectors, unless it is `packed`.

        A layer cannot write to a packed one, so it suits only a network's input.
        """
        depth = channels if packed else _round_up(channels, LANES)
        # The last inputs that are read from a packed row reach beyond it.
        columns = _round_up(width, TILE) + 2 + UNROLLED * packed
        shape = self._frames, _round_up(height, TILE) + 2, columns, depth
        # Only the same part may be written, or one plan would spoil another's border.
        whole = self.buffer(*shape, use=(height, width))
        return whole[:, 1 : height + 1, 1 : width + 1]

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
        size = weight.shape[-1]
        depth = source.shape[-1]
        weight = _pad(functional.pad(weight, (0, 0, 0, 0, 0, depth - weight.shape[1])), 0)
        if tiled := size == 3 and stride == 1 and depth % LANES == 0:
            transform = weight.new_tensor(np.kron(KERNEL_TRANSFORM, KERNEL_TRANSFORM))
            matrices = (weight.flatten(2) @ transform.T).mT
        else:
            matrices = _pad(weight.permute(0, 2, 3, 1).flatten(2), 2, UNROLLED)
        outputs = len(weight) // LANES
        block = next(block for block in BLOCKS if outputs % block == 0)
        blocks = matrices.flatten(1).unflatten(0, (-1, block * LANES)).mT
        weights = functional.hardshrink(blocks, _NEGLIGIBLE).contiguous()
        finish = _zeros(2, len(weight))
        finish[1] = slope
        if bias is not None:
            finish[0, : len(bias)] = bias
        self._tensors += [weights, finish]

        sizes = 0 if tiled else size, matrices.shape[2], outputs, block
        steps = source.stride(1), target.stride(1)
        layer = Layer(*sizes, *steps, _address(weights), _address(finish), int(adds))
        corner = _address(source) - (size == 3) * (source.stride(1) + source.stride(2))
        first = sum(map(len, self._places))
        self._add_places(corner, source, target, stride, TILE if tiled else 1)
        self._layers.append((layer, self._tasks(layer, first, len(self._places[-1]))))

    def upsample(self, source: Tensor, target: Tensor, weight: Tensor, bias: Tensor) -> None:
        """Add pixel_shuffle(conv2d(source), 2) to `target`, for a 1x1 kernel."""
        for row in range(2):
            # Two neighbouring pixels of the target lie in memory like one of twice the channels.
            pair = (_pad(p.unflatten(0, (-1, 2, 2))[:, row], 0) for p in (weight, bias))
            kernel, offset = (p.transpose(0, 1).flatten(0, 1) for p in pair)
            self.convolve(source, target[:, row::2, ::2], kernel, offset, adds=True)

    def _add_places(
        self, corner: int, source: Tensor, target: Tensor, stride: int, side: int
    ) -> None:
        frames, height, width = target.shape[:3]
        frame, row, column = grid = np.ogrid[:frames, :height:side, :width:side]
        places = np.empty([axis.size for axis in grid], PLACE)
        within = stride * (row * source.stride(1) + column * source.stride(2))
        places["source"] = corner + frame * source.stride(0) + within
        within = row * target.stride(1) + column * target.stride(2)
        places["target"] = _address(target) + frame * target.stride(0) + within
        places["height"], places["width"] = (
            np.minimum(left, side) for left in (height - row, width - column)
        )
        self._places.append(places.ravel())

    def _tasks(self, layer: Layer[int], first: int, count: int) -> list[Task[int]]:
        threads = self._workspace.crew.threads
        groups = count // (GROUP * _TASKS_PER_THREAD * threads)
        span = GROUP * min(max(groups, 1), _MOST_GROUPS_IN_A_TASK)
        # With too few places to go round, each thread takes some of the weights, if it can.
        is_small = count < GROUP * threads
        outputs = layer.block if is_small else layer.outputs
        if is_small and outputs == layer.outputs:
            span = TOGETHER
        return [
            Task(first + place, first + min(place + span, count), output, output + outputs)
            for output in range(0, layer.outputs, outputs)
            for place in range(0, count, span)
        ]

    def finish(self) -> Program:
        """The layers so far, ready to run."""
        places = torch.from_numpy(np.concatenate(self._places).view(np.int64))
        return Program(self._layers, places, self._tensors, self._workspace.crew)
