"""A live run: from files, an iterable or a network stream, to the output and the outlets."""

from __future__ import annotations

import contextlib
import itertools
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from typing import Any

from fastecpr._api._load import given_options
from fastecpr._api._result import Result
from fastecpr._api._solver import check_timeout
from fastecpr._base._errors import warn
from fastecpr._base._output import protect_inputs
from fastecpr._base._threads import THREAD_NAME
from fastecpr._driver._backends import choose_backend
from fastecpr._files._links import with_linked_files
from fastecpr._files._sources import Sources, files_named, is_name, names_in
from fastecpr._files._writers import Output
from fastecpr._live._eiger import from_eiger
from fastecpr._live._epics import from_epics
from fastecpr._live._events import POLL_SECONDS, Events, Tally, from_iterable
from fastecpr._live._feed import Feed
from fastecpr._live._outlets import Outcome, Outlet, publisher
from fastecpr._live._sets import Assembler, Motors
from fastecpr._options._presets import resolve_preset
from fastecpr._runs._files import Watched
from fastecpr._runs._identity import stream_identities
from fastecpr._runs._journal import Journal
from fastecpr._runs._run import SOLVER_DEFAULTS, Request, Summary
from fastecpr._runs._streams import StreamRun

_log = logging.getLogger("fastecpr")
_NO_FRAME = "no frame arrived; check the source, or give a longer --idle"
_SCHEMES = "eiger://", "pva://"


def address_in(names: Sequence[str]) -> str | None:
    """Return the network stream that the inputs name, if they name one."""
    address = next((name for name in names if "://" in name and not os.path.exists(name)), None)
    if address is not None and (len(names) > 1 or not address.startswith(_SCHEMES)):
        raise ValueError(
            f"{address} cannot be followed so; give one eiger://HOST:PORT or pva://NAME"
        )
    return address


def _names_or_frames(
    inputs: Any, idle: float | None, stop: threading.Event
) -> tuple[list[str], Any]:
    """Return the names that the inputs are, or else none and an iterable of the frames."""
    if not isinstance(inputs, Iterator):
        return names_in(inputs), inputs
    # Only its first item can tell an iterator of names, such as `Path.glob` gives, from a camera.
    first: Future[list[Any]] = Future()

    def take_first() -> None:
        try:
            first.set_result(list(itertools.islice(inputs, 1)))
        except BaseException as error:
            first.set_exception(error)

    threading.Thread(None, take_first, THREAD_NAME, daemon=True).start()
    deadline = time.monotonic() + (math.inf if idle is None else idle)
    while not wait([first], POLL_SECONDS).done:
        if stop.is_set() or time.monotonic() > deadline:
            return [], iter(())
    items = itertools.chain(head := first.result(), inputs)
    return (names_in(list(items)), None) if head and is_name(head[0]) else ([], items)


def _from_network(address: str, options: dict[str, Any], feed: Feed) -> Events:
    """Return its events. The option `dataset` is taken out, since it names an EIGER's threshold."""
    if address.startswith("pva://"):
        return from_epics(address, feed.ending)
    return from_eiger(address, options.pop("dataset", None), feed.ending)


def _motors(keys: Sequence[str] | None, unit: float | None, address: str | None) -> Motors | None:
    if keys is None and unit is None:
        return None
    if address is None or keys is None or isinstance(keys, str) or len(keys) != 2:
        raise ValueError(
            "--position-keys takes the two attributes of a network stream's frames that hold the "
            "sample's x and y, and --position-unit goes with it"
        )
    if not 0 < (unit := 1 if unit is None else unit) < math.inf:
        raise ValueError("--position-unit must be a length in metres, such as 1e-6")
    return Motors(tuple(keys), unit)


@contextlib.contextmanager
def _outlets(publish: Any, view: int | str | None, tally: Tally) -> Iterator[Outlet]:
    with contextlib.ExitStack() as contexts:
        addresses = (
            publish if isinstance(publish, list | tuple) else [publish] * (publish is not None)
        )
        outlets = [contexts.enter_context(publisher(address)) for address in addresses]
        if view is not None:
            # It is imported here, so that a command without a page does not wait for a web server.
            from fastecpr._live._view import page

            outlets.append(contexts.enter_context(page(view, tally)))

        def to_all(outcome: Outcome) -> None:
            for outlet in outlets:
                outlet(outcome)

        yield to_all


def _solve_stream(run: StreamRun, feed: Feed, journal: Journal, output: Output) -> Summary:
    """Solve what a started feed brings, and write it, even if the source then fails."""
    try:
        with feed:
            run.solve(feed)
        summary = run.write()
    except BaseException:
        if journal.numbers():
            _log.info("finished frames are kept in %s; add --resume to go on", journal.folder)
        else:
            journal.remove(output.path)
        raise
    journal.remove(output.path)
    if feed.error is not None:
        if summary is not None:
            _log.info("%s", summary)
        raise feed.error
    if summary is None:
        raise ValueError(_NO_FRAME)
    return summary


def follow(
    inputs: Any,
    output: str | os.PathLike[str],
    *,
    idle: float | None = None,
    newest: bool = False,
    stop: threading.Event | None = None,
    resume: bool = False,
    overwrite: bool = False,
    save_modulus: str | os.PathLike[str] | None = None,
    save_phase: str | os.PathLike[str] | None = None,
    on_frame: Callable[[Result], object] | None = None,
    seed: int = 0,
    timeout: float | None = None,
    publish: str | Sequence[str] | None = None,
    view: int | str | None = None,
    position_keys: Sequence[str] | None = None,
    position_unit: float | None = None,
    **options: Any,
) -> Summary:
    """Solve frames as they come, from files, an iterable or a detector's network stream.

    A scan is refined while it grows: `on_frame` gets the object so far, and the output the last.
    The arguments that are not listed are those of `reconstruct_stack`.

    Args:
        inputs: a growing folder, a glob, or an HDF5 file in SWMR mode; "eiger://HOST:PORT" or
            "pva://NAME"; or any iterable of arrays. A scan's may yield `(frame, position)`.
        idle: end after so many seconds without a new frame.
        newest: drop the frames that come during a solve, but for the last.
        stop: end once this is set, from another thread or from `on_frame`.
        publish: send each result to "tcp://ADDRESS:PORT" or "pva://NAME", or to several of them.
        view: serve the live page at this port of the loopback address, or at "ADDRESS:PORT".
        position_keys: the two attributes of a network stream's frames that hold the sample's x and
            y in a scan.
        position_unit: their unit in metres; 1 by default.
        options: those of `load`, and those that `reconstruct_stack` passes to its `Solver`.
    """
    solver = {name: options.pop(name) for name in SOLVER_DEFAULTS if name in options}
    files = Output.of(output, overwrite, save_modulus, save_phase)
    request = Request(files, resume, on_frame, seed, timeout, solver)
    given, stop, tally = given_options(options), stop or threading.Event(), Tally()
    # The first frame may be long in coming, so whatever can be checked without it is checked now.
    arguments = {**SOLVER_DEFAULTS, **solver, "seed": seed}
    check_timeout(timeout)
    resolve_preset(arguments["preset"])
    choose_backend(arguments["device"], arguments["kernels"])
    if idle is not None and not 0 <= idle < math.inf:
        raise ValueError("--idle must be a number of seconds")
    files.check_holds((2,), None, 2)
    if not is_name(inputs) and not isinstance(inputs, Iterable):
        raise TypeError(f"follow takes names, an address or an iterable of frames, not {inputs!r}")
    protect_inputs(files.paths, with_linked_files(files_named(given)))
    feed = Feed(newest, stop, tally)
    with _outlets(publish, view, tally) as outlet:
        names, frames = _names_or_frames(inputs, idle, stop)
        name, address, plan = " ".join(names) or "frames", address_in(names), None
        motors = _motors(position_keys, position_unit, address)
        if address is not None:
            events = _from_network(address, given, feed)
        elif names:
            watched = Watched(Sources(names, given, files.paths), given, idle, newest, stop)
        else:
            events = from_iterable(frames)
        _log.info("following %s; Ctrl-C ends the run", name)
        if names and address is None:
            # The files still hold all that a journal of their scans does, so that begins again.
            events = watched.events(plan := watched.plan())
            idle, resume, overwrite = None, False, resume or overwrite
        if plan is not None and not plan.measurement._setup.operator.is_swept:
            summary = watched.solve(plan, request, outlet, tally)
        else:
            identity = stream_identities(given | arguments | {"inputs": name, "motors": motors})
            journal = Journal(files.path, identity, resume, overwrite)
            run = StreamRun(name, request, journal, outlet, tally)
            assembler = Assembler(name, given, motors, feed.put, not newest, plan)
            feed.start(events, assembler, idle, is_polled=address is not None)
            summary = _solve_stream(run, feed, journal, files)
    summary.counts = counts = tally.counts()
    if counts["dropped"]:
        reason = "to keep up with the newest" if newest else "since the run was stopped"
        warn(f"{counts['dropped']} frames were dropped, {reason}")
    return summary
