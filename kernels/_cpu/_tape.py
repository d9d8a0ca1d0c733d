"""The CPU's counterpart of a CUDA graph: a function's work as a flat list of compiled calls.

The function runs once while a tape listens. Kernels are noted with their arguments, and PyTorch's
copies and fills become calls of one more kernel. Any other tensor operation is noted as it is, and
is repeated from Python between two runs of compiled calls. So a replay gives the same bits.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ._jit import (
    Call,
    Ints,
    Longs,
    Share,
    Value,
    Variable,
    joined,
    listener,
    listening,
    loop,
    shared_kernel,
    splat,
    vectors,
    when,
)

# These bring a value to the host, or give a result whose shape depends on one.
_HOST_READS = {"item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__int__"}
_HOST_READS |= {"__index__", "nonzero", "unique", "equal", "bincount", "masked_select"}
_FILLS = {"zero_", "fill_", "zeros", "zeros_like", "ones_like", "new_zeros", "new_ones", "new_full"}
# Python sees an interrupt only between two native calls, so each has at most so many kernels.
_MOST_IN_A_CALL = 1024
# Fewer are not worth handing to another thread.
_WORDS_FOR_A_THREAD = 16384


@shared_kernel
def _move(
    share: Share, layout: Longs, target: Value, source: Value, to: Value, origin: Value
) -> None:
    """Copy 32-bit words. `layout` has three sizes, and then the target's and the source's strides.

    `to` and `origin` are the addresses of indices on the last axis, or 0 where there are none.
    """
    sizes, *strides = ([layout[3 * row + axis] for axis in range(3)] for row in range(3))
    is_plain = (to | origin).equals(0) & strides[0][2].equals(1) & (strides[1][2] < 2)
    stop, first = share.bounds(sizes[2])
    for line in loop(sizes[0] * sizes[1]):
        into, out_of = (
            Ints.at(start) + (line // sizes[1] * steps[0] + line % sizes[1] * steps[1])
            for start, steps in zip((target, source), strides, strict=True)
        )
        with when(is_plain & strides[1][2].equals(1)):
            for lanes in vectors(stop, first):
                into[lanes] = out_of[lanes]
        with when(is_plain & strides[1][2].equals(0)):
            for lanes in vectors(stop, first):
                into[lanes] = splat(out_of[0])
        with when(~is_plain):
            for index in loop(stop, first):
                into[_looked_up(to, index) * strides[0][2]] = out_of[
                    _looked_up(origin, index) * strides[1][2]
                ]


def _looked_up(indices: Value, index: Value) -> Value:
    place = Variable(index)
    with when(indices.differs(0)):
        place.value = Longs.at(indices)[index]
    return place.value


class _Move(NamedTuple):
    """A copy, which may scatter `to` some columns of a matrix or gather from their `origin`."""

    target: Tensor
    source: Tensor
    to: Tensor | None = None
    origin: Tensor | None = None

    def as_call(self) -> Call | None:
        """Return None for a copy that converts its numbers, or whose layout is too irregular."""
        target, source, to, origin = self
        is_plain = target.dtype == source.dtype and not any(x.is_conj() for x in self[:2])
        if not is_plain or target.dtype not in (torch.float32, torch.complex64, torch.int32):
            return None
        axes: list[tuple[int, ...]]
        if (places := origin if to is None else to) is not None:
            if target.ndim != 2 or target.is_complex() or places.stride() != (1,):
                return None
            strides = source.stride() or (0, 0)
            axes = [*zip((len(target), len(places)), target.stride(), strides, strict=True)]
        else:
            axes = _merged_axes(target, source.expand_as(target))
        if len(axes) > 3 or any(x.is_neg() for x in self[:2]):
            return None
        layout = torch.tensor([(1, 0, 0)] * (3 - len(axes)) + axes, device="cpu").T.contiguous()
        addresses = (0 if each is None else each.data_ptr() for each in self)
        parts = int(layout[0, 2]) // _WORDS_FOR_A_THREAD
        return _move.bound(parts, layout, *addresses)._replace(held=(layout, self))


def _merged_axes(target: Tensor, source: Tensor) -> list[tuple[int, ...]]:
    """Return each axis's size and its two strides in words, with as few axes as will do."""
    if target.is_complex():
        target, source = map(torch.view_as_real, (target, source))
    axes: list[tuple[int, ...]] = []
    for size, *steps in zip(target.shape, target.stride(), source.stride(), strict=True):
        if axes and axes[-1][1:] == tuple(size * step for step in steps):
            size *= axes.pop()[0]
        axes += [(size, *steps)] * (size != 1)
    return axes


def _first(filled: Tensor) -> Tensor:
    return filled[(0,) * filled.ndim].clone() if filled.numel() else filled


def _as_moves(name: str, given: Sequence[Any], made: Any) -> list[_Move] | None:
    """Return the copies that a PyTorch function amounts to, given its positional arguments."""
    if name == "__setitem__" and not any(True for _ in _tensors_in(given[1])):
        made = given[0][given[1]]
        name, given = ("copy_" if made._is_view() else name), (made, given[2])
    if name in ("copy_", "fill_") and isinstance(given[1], Tensor):
        return [_Move(made, given[1])] if given[1].ndim <= made.ndim else None
    if name in _FILLS or name == "copy_":
        is_zeros = made.is_complex() and not made.any()
        made = torch.view_as_real(made) if is_zeros else made
        return [_Move(made, _first(made))]
    if name in ("clone", "contiguous"):
        return [_Move(made, given[0])]
    if name == "stack":
        return list(map(_Move, made.unbind(*given[1:]), given[0]))
    if name == "cat" and len(given) == 2:
        parts = made.split([each.shape[given[1]] for each in given[0]], given[1])
        return list(map(_Move, parts, given[0]))
    if name.startswith("index_") and given[1] == 1 and given[2].dtype == torch.int64:
        if name == "index_select":
            return [_Move(made, given[0], origin=given[2])]
        if name in ("index_copy_", "index_fill_"):
            return [_Move(made, torch.as_tensor(given[3], dtype=made.dtype), to=given[2])]
    return None


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for each in value:
            yield from _tensors_in(each)


def _versions(tensors: Sequence[Tensor]) -> list[int]:
    return [0 if each.is_inference() else each._version for each in tensors]


def _repeat(operation: Callable[[], Any], results: Sequence[Tensor]) -> None:
    for old, new in zip(results, _tensors_in(operation()), strict=False):
        if new is not old:
            old.copy_(new)


class Tape(TorchFunctionMode):
    """Runs a function, and keeps what it did with every tensor that it used."""

    def __init__(self, function: Callable[[], Any]) -> None:
        super().__init__()
        # The name of an operation that makes the tape useless, if the function had one.
        self.host_read: str | None = None
        self._steps: list[Call | Callable[[], None]] = []
        self._held: list[Tensor] = []
        with listening(self._steps), self:
            self.made = function()
        self._runs = list(self._joined())

    @property
    def python_steps(self) -> list[Callable[[], None]]:
        """The tensor operations that no kernel stands for."""
        return [step for step in self._steps if not isinstance(step, Call)]

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        arguments: Sequence[Any] = (),
        keywords: Mapping[str, Any] | None = None,
    ) -> Any:
        keywords, name = keywords or {}, getattr(function, "__name__", "")
        if name in ("__get__", "data_ptr", "is_contiguous", "stride", "__len__", "numel"):
            return function(*arguments, **keywords)
        given = list(_tensors_in([*arguments, *keywords.values()]))
        before, result = _versions(given), function(*arguments, **keywords)
        is_masked = name.endswith("etitem__") and any(x.dtype == torch.bool for x in given[1:])
        if name in _HOST_READS or is_masked:
            self.host_read = name
        made, known = list(_tensors_in(result)), {x.untyped_storage().data_ptr() for x in given}
        is_new = any(each.untyped_storage().data_ptr() not in known for each in made)
        self._held += made
        if (is_new and "empty" not in name) or _versions(given) != before:
            moves = None if keywords.keys() - {"out"} else _as_moves(name, arguments, result)
            calls = [move.as_call() for move in moves or () if move.target.numel()]
            if moves is None or None in calls:
                operation = functools.partial(function, *arguments, **keywords)
                self._steps.append(functools.partial(_repeat, operation, made))
            else:
                self._steps += filter(None, calls)
        return result

    def _joined(self) -> Iterator[Callable[[], None]]:
        for is_compiled, group in itertools.groupby(self._steps, lambda x: isinstance(x, Call)):
            steps: list[Any] = list(group)
            if not is_compiled:
                yield from steps
                continue
            for at in range(0, len(steps), _MOST_IN_A_CALL):
                yield joined(steps[at : at + _MOST_IN_A_CALL])

    def replay(self) -> Any:
        """Do the same again, and return the same objects with their new values."""
        before = len(listener() or ())
        for run in self._runs:
            run()
        if (outer := listener()) is not None:
            # A tape that is being made takes the steps as they are, and not what it saw of them.
            outer[before:] = self._steps
        return self.made
