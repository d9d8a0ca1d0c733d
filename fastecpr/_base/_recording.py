"""Steps that a GPU may record once and replay, and the nested state that they are fed."""

from __future__ import annotations

import contextlib
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

Step = Callable[[], None]
Made = TypeVar("Made")

# Held during a capture, and by whatever waits for the whole device, which would break one.
CAPTURE_LOCK = threading.RLock()
# Graphs and sessions that are no longer used. Freeing one waits for the device too.
_retired: list[object] = []


def retire_with(owner: object, resource: object) -> None:
    """Keep `resource` until after its owner, and then until no capture is under way."""
    weakref.finalize(owner, _retired.append, resource).atexit = False


def free_retired() -> None:
    """Unless a capture is under way; then a later call does it."""
    if _retired and CAPTURE_LOCK.acquire(blocking=False):
        try:
            _retired.clear()
        finally:
            CAPTURE_LOCK.release()


def weakly(method: Step) -> Step:
    """For an object that keeps the recording of its own method, which would make a cycle."""
    reference = weakref.WeakMethod(method)

    def step() -> None:
        alive = reference()
        assert alive is not None
        alive()

    return step


class Recorder:
    """Runs steps as they are."""

    stream_handle: int | None = None

    def record(self, step: Step) -> Step:
        """A function that does what `step` does. Recording may run `step`, spoiling its buffers."""
        step()
        return step

    def call(self, key: Hashable, function: Callable[..., Made], *inputs: Tensor) -> Made:
        """`function(*inputs)`, which may be a replay of an earlier call with the same key.

        So the key must hold all that the function reads on the host, and its other tensors must
        stay where they are. What it returns lasts until the next such call.
        """
        return function(*inputs)

    def carry(self, key: Hashable, function: Callable[[Any], Made], state: Any) -> Made:
        """As `call`, for nested state that may be anywhere. What it returns is the caller's own.

        The state's host values count as part of the key. `function` may not write to its tensors.
        """
        return function(state)

    def upload(self, target: Tensor, source: Tensor) -> None:
        """A copy for which the host does not wait."""
        target.copy_(source)

    def download(self, tensors: Sequence[Tensor]) -> list[Any]:
        """Their values on the host, for one wait."""
        return list(tensors)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """The context in which buffers are made and used."""
        yield


class Carried:
    """An object that is nothing but its attributes, so that it may be rebuilt from them."""


class _OnDevice(NamedTuple):
    number: int
    shape: Hashable
    dtype: Hashable


@dataclass(frozen=True)
class _OnHost:
    """A graph has built in what the host read of it, so it is told apart by its values."""

    tensor: Tensor = field(compare=False)
    values: Hashable


class _Group(NamedTuple):
    kind: type
    names: tuple[Hashable, ...] | None
    parts: tuple[Hashable, ...]


def taken_apart(state: Any, tensors: list[Tensor]) -> Hashable:
    """Its layout, which holds all but the GPU's tensors. Each of those is added to `tensors`."""
    if isinstance(state, Tensor):
        if state.device.type == "cpu":
            return _OnHost(state, (state.shape, state.dtype, state.numpy().tobytes()))
        number = next((at for at, each in enumerate(tensors) if each is state), len(tensors))
        tensors += [state] * (number == len(tensors))
        return _OnDevice(number, state.shape, state.dtype)
    named = vars(state) if isinstance(state, Carried) else state
    if isinstance(named, dict):
        parts = tuple(taken_apart(each, tensors) for each in named.values())
        return _Group(type(state), tuple(named), parts)
    if isinstance(state, tuple | list):
        return _Group(type(state), None, tuple(taken_apart(each, tensors) for each in state))
    hashable: Hashable = state
    return hashable


def put_together(layout: Hashable, tensors: Sequence[Tensor]) -> Any:
    """The reverse of `taken_apart`, with these tensors."""
    if isinstance(layout, _OnDevice):
        return tensors[layout.number]
    if not isinstance(layout, _Group):
        return layout.tensor if isinstance(layout, _OnHost) else layout
    parts = [put_together(each, tensors) for each in layout.parts]
    if layout.names is None:
        return getattr(layout.kind, "_make", layout.kind)(parts)
    named = dict(zip(layout.names, parts, strict=True))
    if not issubclass(layout.kind, Carried):
        return named
    vars(rebuilt := object.__new__(layout.kind)).update(named)  # type: ignore[arg-type]
    return rebuilt
