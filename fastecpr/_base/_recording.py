"""Record a function's work on a device once, and replay it; and the nested state that it is fed."""

from __future__ import annotations

import contextlib
import copy
import threading
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self, TypeVar, cast

import torch
from torch import Tensor

Step = Callable[[], None]
Made = TypeVar("Made")

_MOST_RECORDINGS = 64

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


class Recording(Protocol):
    """A function's work, which knows its tensors only by their addresses."""

    def replay(self) -> Any:
        """Do that work again, and return the same objects with their new values."""


class Recorder:
    """Runs a function as it is the first time, records it the second, and replays it from then on.

    A subclass says how its device records. This class itself records nothing.
    """

    stream_handle: int | None = None
    replays = 0

    def __init__(self, device: torch.device, records: bool = False) -> None:
        self.device, self.records = device, records
        # For each key, the recording and the places of its inputs; None where recording failed.
        self._recordings: dict[Hashable, tuple[Recording, list[Tensor]] | None] = {}
        self._seen: set[Hashable] = set()
        self._is_recording = False

    def unrecorded(self) -> Self:
        """Return a recorder on the same stream that runs every function as it is."""
        plain = copy.copy(self)
        plain.records = False
        return plain

    def _warmed(self) -> set[Hashable]:
        """Return the keys of the functions that have had their first run."""
        return self._seen

    def _may_record(self) -> bool:
        return True

    def _record(self, function: Callable[[], Made]) -> tuple[Recording | None, Made]:
        """Do the function's work, and return any recording of it, with its result."""
        raise NotImplementedError

    def _replays_within(self) -> bool:
        """Return whether a recording can be replayed while a longer one is being made."""
        return False

    def run(
        self, key: Hashable, function: Callable[..., Made], *state: Any, keeps: bool = False
    ) -> Made:
        """Return `function(*state)`, which may be a replay of an earlier run with the same key.

        The key and the state's host values must hold all that the function reads on the host. Its
        other tensors must stay where they are, and it may not write to those of the state.

        Unless the caller `keeps` them, the state's tensors may be overwritten by a later run with
        this key, and so may the result's.
        """
        if not self.records or (self._is_recording and not self._replays_within()):
            return function(*state)
        inputs: list[Tensor] = []
        layout = taken_apart(state, inputs, self.device) if state else None
        if kept := self._recordings.get(key := (key, layout)):
            recording, places = kept
            for place, given in zip(places, inputs, strict=True):
                if place.data_ptr() != given.data_ptr():
                    place.copy_(given)
            made = recording.replay()
            self.replays += 1
        elif self._is_recording or key in self._recordings:
            return function(*state)
        else:
            # The first run has copies too, since Triton compiles anew for another alignment.
            places = [each.clone() for each in inputs] if keeps else inputs

            def on_places() -> Any:
                made = function(*put_together(layout, places)) if state else function()
                used = list(places)
                return (
                    (taken_apart(made, used, self.device), used[len(places) :]) if keeps else made
                )

            made = self._first_runs(key, on_places, places)
        if keeps:
            made = put_together(made[0], inputs + [each.clone() for each in made[1]])
        return cast(Made, made)

    def _first_runs(
        self, key: Hashable, function: Callable[[], Made], places: list[Tensor]
    ) -> Made:
        warmed, is_full = self._warmed(), len(self._recordings) >= _MOST_RECORDINGS
        if key not in warmed or is_full or not self._may_record():
            if len(warmed) >= 4 * _MOST_RECORDINGS:
                warmed.clear()
            warmed.add(key)
            return function()
        self._is_recording = True
        try:
            recording, made = self._record(function)
        finally:
            self._is_recording = False
        self._recordings[key] = None if recording is None else (recording, places)
        return made

    def _warn_of_failure(self, cause: object) -> None:
        if all(self._recordings.values()):
            warnings.warn(
                f"a step could not be recorded ({cause}), so it runs more slowly; the image is not "
                "affected. Please report this, with the output of `fastecpr info --check`",
                RuntimeWarning,
                stacklevel=2,
            )

    def upload(self, target: Tensor, source: Tensor) -> None:
        """A copy for which the host does not wait."""
        target.copy_(source)

    def download(self, tensors: Sequence[Tensor]) -> list[Any]:
        """Return their values on the host, for one wait. A CPU's are not copied."""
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


def taken_apart(state: Any, tensors: list[Tensor], device: torch.device) -> Hashable:
    """Return its layout, which holds all but the device's tensors. Those are added to `tensors`."""
    if isinstance(state, Tensor):
        if state.device != device:
            return _OnHost(state, (state.shape, state.dtype, state.numpy().tobytes()))
        number = next((at for at, each in enumerate(tensors) if each is state), len(tensors))
        tensors += [state] * (number == len(tensors))
        return _OnDevice(number, state.shape, state.dtype)
    named = vars(state) if isinstance(state, Carried) else state
    if isinstance(named, dict):
        parts = tuple(taken_apart(each, tensors, device) for each in named.values())
        return _Group(type(state), tuple(named), parts)
    if isinstance(state, tuple | list):
        parts = tuple([taken_apart(each, tensors, device) for each in state])
        return _Group(type(state), None, parts)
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
