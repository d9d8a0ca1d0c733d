"""Put a source's frames together into shots, and account for those that are broken or missing."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastecpr._api._load import describe, frames_in_a_shot, set_up
from fastecpr._base._errors import warn
from fastecpr._files._corrections import Amplitudes, Corrected
from fastecpr._files._facts import Facts
from fastecpr._files._frames import FrameFile, Frames, Layout, RawFrame, require_shape
from fastecpr._files._measurement import Measurement
from fastecpr._files._sources import Options
from fastecpr._files._stored import Held, StackAxis, Values
from fastecpr._live._events import Delivery, Event, Series, broken

_STREAM = Path("the stream")
# Where no shape is announced, so many frames in a row change it. Fewer are stray ones.
_AGREEING = 4
# A gap of more shots than this is recorded as one failure, and not as a blank image for each.
_LONGEST_GAP = 256
# A scan whose frames bring their own positions is set up with these, which no solve sees.
_STAND_IN = np.array([[0.0, 0.0], [1.0, 1.0]])
# These options take the number of frames in a shot from the length of the stack.
_WHOLE_STACKS = {"rocking_curve", "depth_step"}
_NEVER_ARRIVED = ValueError("it never arrived")


class Motors(NamedTuple):
    """The attributes of a frame that hold the sample's x and y, and their unit in metres."""

    keys: tuple[str, ...]
    unit: float

    def position(self, attributes: Mapping[str, Any]) -> list[float]:
        if not all(isinstance(attributes.get(key), int | float) for key in self.keys):
            raise ValueError(
                f"it has no numbers named {' and '.join(self.keys)}; give --position-keys two of "
                f"{list(attributes)}"
            )
        return [*(self.unit * attributes[key] for key in self.keys), 0.0]


@dataclass(frozen=True)
class Plan:
    """How the frames of a series are read and solved."""

    measurement: Measurement
    layout: Layout
    facts: Facts
    # A frame's shape as it arrives.
    shape: tuple[int, ...]
    # The frames in a shot; None for a scan whose frames bring their own positions.
    size: int | None

    @property
    def spares_frames(self) -> bool:
        """Whether a shot has so many frames that it can be solved without some of them."""
        operator = self.measurement._setup.operator
        return operator.is_swept or operator.axes > 2

    def raw(self, delivery: Delivery) -> RawFrame:
        """Return the frame as a file would give it. One of another shape is not decompressed."""
        if delivery.shape is not None:
            require_shape(delivery.shape, self.shape)
        if isinstance(values := delivery.read(), RawFrame):
            return values
        if self.measurement._frames.shape[-values.ndim :] == values.shape == self.shape[:2]:
            # A grey frame needs no arranging, and this is on the way of every image.
            return RawFrame(values, self.measurement._frames.facts)
        return FrameFile(_STREAM, self.layout, Held(values, self.facts)).raw(())


def plan_for(first: Values, series: Series, name: str, options: Options, is_placed: bool) -> Plan:
    """Return the plan for frames like the `first`, which may bring their own positions."""
    if is_placed and options.keys() & {"positions", "step"}:
        raise ValueError("these frames bring their own positions; leave out --positions and --step")
    known, layout = describe([_STREAM], options)
    layout = own = replace(layout, stack_axis=StackAxis())
    stack: tuple[int, ...] = ()
    colours = "channel" in options or layout.channel_axis is not None
    # A camera sends a coded shot as one frame for each code.
    if is_split := known.codes is not None and first.ndim - colours == 2:
        stack, own = np.shape(known.codes)[:1], replace(layout, axes=2)
    elif options.keys() & _WHOLE_STACKS:
        if series.planned is None:
            raise ValueError("this source does not say how many frames make a stack; use files")
        stack = (series.planned,)
    if FrameFile(_STREAM, own, Held(first)).stack:
        raise ValueError(f"a frame has shape {first.shape}, as a stack would; send one at a time")
    frames = Frames(
        [_STREAM], layout, Held(np.broadcast_to(first, stack + first.shape), series.facts)
    )
    setup = set_up(frames, known, {**options, "positions": _STAND_IN} if is_placed else options)
    size = stack[0] if is_split else frames_in_a_shot(setup, frames)
    measurement = Measurement(setup, frames, [name], options)
    return Plan(measurement, own, series.facts, first.shape, None if is_placed else size)


class FrameSet:
    """The frames of one shot. One thread adds to it, and another may solve those that are there."""

    def __init__(self, plan: Plan, series: int, first: int, planned: int | None) -> None:
        """`first` is the source's number for its first frame, and `planned` how many it has."""
        self.plan, self.series, self.first, self.planned = plan, series, first, planned
        # The places up to which frames have been added, and up to which they are corrected.
        self.reached = self.count = 0
        # Whether it will have no more frames, and whether it is known to fail before it is read.
        self.is_closed = self.is_broken = False
        # For each place that has no frame, why not; and how many more that are not listed.
        self.lost: dict[int, str] = {}
        self.unlisted = 0
        self.positions: dict[int, Values] = {}
        # These are of the latest frame, which is None until one has been read.
        self.raw: RawFrame | None = None
        self.attributes: Mapping[str, Any] = {}
        self.began = self.received = math.nan
        self._waiting: deque[tuple[int, Delivery]] = deque()
        self._corrected: Corrected | None = None
        self._alone: Amplitudes | None = None

    @property
    def frames(self) -> int:
        """How many of the source's frames it accounts for."""
        return self.reached + self.unlisted

    @property
    def error(self) -> ValueError | None:
        """Why it cannot be solved."""
        if self.lost and (self.raw is None or not self.plan.spares_frames):
            place, reason = min(self.lost.items())
            is_whole = self.plan.size == 1 or self.unlisted
            return ValueError(reason if is_whole else f"frame {self.first + place}: {reason}")
        if self.reached < (self.plan.size or 0) and not self.plan.spares_frames:
            return ValueError(f"only {self.reached} of its set's {self.plan.size} frames arrived")
        return None

    def ends_within(self, seconds: float) -> bool:
        """Return whether its last frame is due so soon, at the rate so far, and is not overdue."""
        pace = (self.received - self.began) / max(self.reached - 1, 1)
        is_near = pace * ((self.planned or math.inf) - self.reached) < seconds
        return is_near and time.time() < self.received + pace + seconds

    def add(self, place: int, delivery: Delivery) -> None:
        """Take a frame without reading it."""
        self._waiting.append((place, delivery))
        self.reached = max(self.reached, place + 1)
        self.is_broken |= delivery.shape != self.plan.shape and not self.plan.spares_frames
        self.began = self.began if self.began <= delivery.received else delivery.received
        self.received, self.attributes = delivery.received, delivery.attributes

    def correct(self) -> None:
        """Read and correct the frames that have been added. One that is broken is lost."""
        while self._waiting:
            place, delivery = self._waiting.popleft()
            try:
                self._correct(place, delivery)
                self.lost.pop(place, None)
            except (ValueError, TypeError, MemoryError) as error:
                self.lost[place] = str(error)
            self.count = max(self.count, place + 1)

    def _correct(self, place: int, delivery: Delivery) -> None:
        raw, corrections = self.plan.raw(delivery), self.plan.measurement._setup.corrections
        if self.plan.size is None:
            position = np.asarray(delivery.position, float)
            if position.shape not in ((2,), (3,)) or not np.isfinite(position).all():
                raise ValueError("its position is not two or three finite numbers")
        if self.plan.size == 1:
            self._alone = corrections([raw])
        else:
            size = self.plan.size or 0
            self._corrected = self._corrected or Corrected(corrections, size, raw.values.shape)
            self._corrected.add(place, raw)
        if self.plan.size is None:
            self.positions[place] = position
        self.raw = raw

    def amplitudes(self, count: int | None = None) -> Amplitudes:
        """Return those of the whole shot, or of its first so many frames."""
        if self._alone is not None:
            return self._alone
        assert self._corrected is not None
        return self._corrected.amplitudes(count or self.plan.size or self.count)


class Assembler:
    """Turns events into plans and shots. Every frame ends up in exactly one shot."""

    def __init__(
        self,
        name: str,
        options: Options,
        motors: Motors | None,
        put: Callable[[Plan | FrameSet], None],
        is_eager: bool,
        plan: Plan | None = None,
    ) -> None:
        """If it `is_eager`, each frame is corrected as it comes. A `plan` serves for all frames."""
        self._name, self._options, self._motors, self._put = name, options, motors, put
        self._is_eager, self._plan, self._is_fixed = is_eager, plan, plan is not None
        self._series, self._number = Series(), 0
        self._first: int | None = None
        self._next: int | None = None
        self._set: FrameSet | None = None
        # Why the last messages could not be read. The next gap shows which frames they were.
        self._unreadable: deque[Exception] = deque(maxlen=_LONGEST_GAP)
        # These frames wait until it is clear whether theirs is the new shape.
        self._held: list[Delivery] = []
        self._late: list[Delivery] = []
        self._is_stale = False
        self._trouble: Exception | None = None

    def take(self, event: Event) -> None:
        if isinstance(event, Delivery):
            self._hold(self._placed(event))
        elif isinstance(event, Exception):
            self._unreadable.append(event)
        else:
            self._end_series()
            if self._next is not None and self._next < (planned := self._series.planned or 0):
                warn(f"a series has ended after {self._next} of its {planned} frames")
            self._series = self._series._replace(planned=None)
        if isinstance(event, Series):
            self._series, self._number, self._trouble = event, self._number + 1, None
            self._first, self._next = event.first, None if event.is_joined else event.first
            self._is_stale = not self._is_fixed
            if event.shape is not None and self._set_up(np.zeros(event.shape, np.float32), None):
                assert self._plan is not None
                self._put(self._plan)
            elif self._plan is None and self._trouble:
                raise self._trouble

    def finish(self) -> None:
        """End the last series. It raises if no frame could ever be set up for."""
        self._end_series()
        if self._plan is None and (trouble := self._trouble or next(iter(self._unreadable), None)):
            raise ValueError(f"no frame could be used: {trouble}") from trouble

    def _placed(self, delivery: Delivery) -> Delivery:
        if self._motors is None or delivery.shape is None:
            return delivery
        try:
            return replace(delivery, position=self._motors.position(delivery.attributes))
        except ValueError as error:
            return replace(broken(delivery.number, error), is_old=delivery.is_old)

    def _set_up(self, first: Values, position: Any) -> bool:
        is_placed = self._motors is not None or position is not None
        try:
            self._plan = plan_for(first, self._series, self._name, self._options, is_placed)
        except (ValueError, TypeError, MemoryError) as error:
            self._trouble = error.with_traceback(None)
            return False
        self._is_stale, self._trouble = False, None
        return True

    def _hold(self, delivery: Delivery) -> None:
        """Pass a frame on, once there is a plan and it is known whether the frame changes it."""
        held, shape = self._held, delivery.shape
        held.append(delivery)
        if self._series.shape is not None or self._is_fixed:
            if self._trouble is not None:
                held[-1] = broken(delivery.number, self._trouble)
        elif self._is_stale or (self._plan and shape not in (None, self._plan.shape)):
            agree = len(held) == _AGREEING and all(each.shape == shape for each in held)
            if (was_stale := self._is_stale) or agree:
                self._change_to(delivery)
            plan = self._plan if self._plan and self._plan.shape == shape else None
            if was_stale and not (plan and plan.size == 1):
                # A stray first frame, or one of an earlier acquisition, would shift every shot.
                self._is_stale |= delivery.is_old or [each.shape for each in held].count(shape) < 2
                if delivery.is_old:
                    held.pop()
                    return self._put(plan) if plan else None
            if len(held) < _AGREEING and (self._is_stale or not plan):
                return None
        if self._plan is None:
            raise ValueError(f"none of the first {len(held)} frames can be used: {self._trouble}")
        return self._release()

    def _change_to(self, delivery: Delivery) -> None:
        try:
            first = np.asarray(delivery.read())
        except ValueError as error:
            self._trouble = self._trouble or error.with_traceback(None)
            return
        was_stale = self._is_stale
        if self._set_up(first, delivery.position) and not was_stale:
            warn(f"the frames have changed their shape to {delivery.shape}, so a new series begins")
            self._close()
            self._number, self._first = self._number + 1, self._held[0].number

    def _release(self) -> None:
        held, self._held = self._held, []
        for delivery in held:
            self._number_in(delivery)

    def _number_in(self, delivery: Delivery) -> None:
        """Add a frame, after a failure for each number that it has skipped."""
        plan, number = self._plan, delivery.number
        assert plan is not None
        if self._next is not None and number < (self._set.first if self._set else self._next):
            self._look_back(delivery)
            return
        self._leave_out_late()
        self._first = number if self._first is None else self._first
        first_missing = number if self._next is None else self._next
        if (gap := number - first_missing) > _LONGEST_GAP * (plan.size or 1):
            self._close()
            lost = FrameSet(plan, self._number, first_missing, plan.size)
            lost.add(0, broken(first_missing, ValueError(f"{gap} frames from it on never arrived")))
            lost.unlisted, first_missing = gap - 1, number
            lost.is_closed = lost.is_broken = True
            self._put(lost)
        for missing in range(first_missing, number):
            reason = self._unreadable.popleft() if self._unreadable else _NEVER_ARRIVED
            self._add(broken(missing, reason))
        if self._unreadable:
            warn(f"a message that was none of the frames is left out: {self._unreadable[-1]}")
            self._unreadable.clear()
        self._add(delivery)
        self._next = max(first_missing, number + 1)

    def _look_back(self, delivery: Delivery) -> None:
        """Hold a frame whose shot is over. Several in a row show that the numbers went back."""
        if delivery.shape is None or delivery.number < 0:
            return
        self._late.append(delivery)
        if len(late := self._late) == _AGREEING:
            self._close()
            self._late, self._next = [], min(each.number for each in late)
            for each in late:
                self._number_in(each)

    def _leave_out_late(self) -> None:
        if self._late:
            warn("a frame that came again, or after its shot was over, is left out")
            self._late = []

    def _add(self, delivery: Delivery) -> None:
        plan, first, number = self._plan, self._first, delivery.number
        assert plan is not None
        assert first is not None
        if plan.size is not None:
            first = number - (number - first) % plan.size
        elif self._set is not None:
            first = min(self._set.first, number)
        else:
            first = number
        if self._set is not None and self._set.first != first:
            self._close()
        is_new, grows = self._set is None, plan.measurement._setup.operator.grows
        if self._set is None:
            self._set = FrameSet(plan, self._number, first, plan.size or self._series.planned)
            # A run that joins in the middle of a shot has not lost the frames before it.
            self._set.unlisted = first - number
            self._set.lost.update(dict.fromkeys(range(number - first), "it came before the run"))
        self._set.add(number - first, delivery)
        if self._is_eager or grows:
            self._set.correct()
        if is_new and grows:
            self._put(self._set)
        if self._set.reached == self._set.planned:
            self._close()

    def _close(self) -> None:
        shot, self._set = self._set, None
        if shot is not None:
            shot.is_closed = True
            if not shot.plan.measurement._setup.operator.grows:
                self._put(shot)

    def _end_series(self) -> None:
        if self._plan is None:
            return
        self._release()
        while self._unreadable and self._next is not None:
            self._add(broken(self._next, self._unreadable.popleft()))
            self._next += 1
        self._leave_out_late()
        self._close()
