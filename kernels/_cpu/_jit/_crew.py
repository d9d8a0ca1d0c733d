"""Threads that share a kernel's work, without the GIL.

A call is cut into parts. The caller runs the first, and any other that its helper has not begun, so
a helper that is asleep or has lost its core holds nothing up. One native call runs a list of calls.
"""

from __future__ import annotations

import array
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch

from ._compiler import Kernel, callee
from ._flow import Variable, call_at, define, give_way, loop, parameter_types, pause, until, when
from ._pointers import Longs, Pointer
from ._values import Value, as_value, select

# The board holds a call's function, arguments and parts, and how many times over the crew is
# active; then each part's state, on a cache line of its own.
_FUNCTION, _ARGUMENTS, _PARTS, _ACTIVE = range(4)
_LINE = 8
_OPEN, _BEGUN, _ENDED = 1, 2, 3
# Waits, of 10 to 60 ns each, after which a thread offers its core to others.
_PATIENCE = 2000
# Waking a helper takes longer than many a kernel does. So it stays for this many while the crew is
# active, and for the second otherwise.
_ON_DUTY, _LINGERING = 1_000_000, 40_000
# A helper's thread ends after this long without work.
_IDLE_SECONDS = 2


class Share(NamedTuple):
    """Which part of a call this is."""

    part: Value
    parts: Value

    def bounds(self, count: Value) -> tuple[Value, Value]:
        """Where its share of so many items stops, and where it starts."""
        return count * (self.part + 1) // self.parts, count * self.part // self.parts


def _wait(waits: Variable) -> None:
    pause()
    waits.value += 1
    with when((waits.value % _PATIENCE).equals(0)):
        give_way()


def wait_for(counter: Longs, least: Value | int) -> None:
    """Until another thread has raised it that far."""
    waits = Variable(0)
    with until(lambda: counter.acquire() >= least):
        _wait(waits)


def _state(board: Longs, part: Value | int) -> Longs:
    return board + (part + 1) * _LINE


def _run_part(board: Longs, part: Value | int) -> None:
    call_at(board[_FUNCTION], Longs.at(board[_ARGUMENTS]), as_value(part), board[_PARTS])


@contextlib.contextmanager
def _taking(board: Longs, part: Value) -> Iterator[None]:
    """Run the part, and then the block, if it is open."""
    state = _state(board, part)
    with when(state.acquire().equals(_OPEN)), when(state.advance(_OPEN)):
        _run_part(board, part)
        state.release(_ENDED)
        yield


def _lead(board: Longs, function: Value, arguments: Value, parts: Value) -> None:
    board[_FUNCTION], board[_ARGUMENTS], board[_PARTS] = function, arguments, parts
    for part in loop(parts, 1):
        _state(board, part).release(_OPEN)
    _run_part(board, 0)
    for part in loop(parts, 1):
        with _taking(board, part):
            pass
    for part in loop(parts, 1):
        wait_for(_state(board, part), _ENDED)


@callee
def _play(words: Longs, count: Value) -> None:
    """A call's words are their number, the board, the function, the parts and the arguments."""
    at = Variable(0)
    for _ in loop(count):
        call = words + at.value
        _lead(Longs.at(call[1]), call[2], (call + 4).address(), call[3])
        at.value += call[0]


@callee
def _help(board: Longs, part: Value) -> None:
    waits = Variable(0)
    with until(lambda: waits.value > select((board + _ACTIVE).acquire() > 0, _ON_DUTY, _LINGERING)):
        with _taking(board, part):
            waits.value = as_value(0)
        _wait(waits)


class _Helper:
    """Not an executor's thread, since that takes no work once the main thread has ended."""

    def __init__(self, board: torch.Tensor, part: int) -> None:
        self._arguments = board, part
        self._called = threading.Event()
        self._has_thread = False

    def wake(self) -> None:
        if not self._called.is_set():
            self._called.set()
        if not self._has_thread:
            self._has_thread = True
            threading.Thread(target=self._work, name="fastecpr", daemon=True).start()

    def _work(self) -> None:
        try:
            while self._called.wait(_IDLE_SECONDS):
                _help(*self._arguments)
                self._called.clear()
        finally:
            self._has_thread = False


class Crew:
    """For one calling thread at a time."""

    _current = threading.local()

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._fields = array.array("q", [0] * (threads + 1) * _LINE)
        self._board = torch.frombuffer(self._fields, dtype=torch.int64)
        self.address = self._board.data_ptr()
        self._helpers = [_Helper(self._board, part) for part in range(1, threads)]

    @classmethod
    def current(cls) -> Crew:
        """The one that is active in this thread, or else this thread alone."""
        if not hasattr(cls._current, "crew"):
            cls._current.crew = cls(1)
        crew: Crew = cls._current.crew
        return crew

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        before, self._current.crew = self.current(), self
        self._fields[_ACTIVE] += 1
        try:
            yield
        finally:
            self._fields[_ACTIVE] -= 1
            self._current.crew = before

    def wake(self, parts: int) -> None:
        for helper in self._helpers[: parts - 1]:
            helper.wake()


class Call(NamedTuple):
    """A kernel with its arguments, as `_play` reads them."""

    words: list[int]
    crew: Crew
    parts: int
    # What must stay alive for the addresses among the words to hold.
    held: Any


def _run(words: array.array[int], count: int, crews: Sequence[tuple[Crew, int]]) -> None:
    for crew, parts in crews:
        crew.wake(parts)
    _play.variant({}).call(words.buffer_info()[0], count)


def joined(calls: Sequence[Call]) -> Callable[[], None]:
    """Return a function that runs all these calls without the GIL."""
    crews = list({(call.crew, call.parts) for call in calls if call.parts > 1})
    words = array.array("q", [word for call in calls for word in call.words])
    return functools.partial(_run, words, len(calls), crews)


_thread = threading.local()


def listener() -> list[Any] | None:
    """Return the list to which this thread's calls are being added, if there is one."""
    return getattr(_thread, "calls", None)


@contextlib.contextmanager
def listening(calls: list[Any]) -> Iterator[None]:
    """Add each call that this thread makes within the block to the list."""
    before, _thread.calls = listener(), calls
    try:
        yield
    finally:
        _thread.calls = before


class CrewKernel(Kernel):
    """It runs on the current crew. Its result must not depend on the number of parts."""

    def __init__(self, function: Callable[..., None], is_shared: bool) -> None:
        super().__init__(function)
        self._is_shared = is_shared

    def _parameter_types(self) -> list[Any]:
        return parameter_types(self._function)[self._is_shared :]

    def _define(self, name: str, fixed: dict[str, Hashable]) -> None:
        def unpacked(arguments: Longs, part: Value, parts: Value) -> None:
            given = [
                kind.at(arguments[index]) if issubclass(kind, Pointer) else arguments[index]
                for index, kind in enumerate(self._parameter_types())
            ]
            self._function(*[Share(part, parts)] * self._is_shared, *given, **fixed)

        define(name, unpacked, {})

    def bound(self, *arguments: Any, **fixed: Hashable) -> Call:
        """Return the call, without making it."""
        crew, integers = Crew.current(), self._integers(arguments[self._is_shared :])
        parts = max(min(arguments[0], crew.threads), 1) if self._is_shared else 1
        head = [len(integers) + 4, crew.address, self.variant(fixed).address, parts]
        return Call(head + integers, crew, parts, arguments)

    def __call__(self, *arguments: Any, holding: Any = None, **fixed: Hashable) -> None:
        """`holding` has any tensors that the kernel is given only by their addresses."""
        call = self.bound(*arguments, **fixed)
        if (calls := listener()) is not None:
            calls.append(call._replace(held=(arguments, holding)))
        _run(array.array("q", call.words), 1, [(call.crew, call.parts)] * (call.parts > 1))


def kernel(function: Callable[..., None]) -> CrewKernel:
    """A decorator. Each positional parameter is annotated as a `Value` or as a kind of pointer."""
    return CrewKernel(function, is_shared=False)


def shared_kernel(function: Callable[..., None]) -> CrewKernel:
    """As `kernel`, with a `Share` first, for which a call gives the most parts that it may have."""
    return CrewKernel(function, is_shared=True)
