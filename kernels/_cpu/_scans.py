"""A whole sweep over a scan. A frame's modes stay in the cache, to the detector and back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .. import layout
from ._butterflies import entry, set_entry
from ._channel import reading
from ._jit import (
    Complex,
    Complexes,
    Floats,
    Ints,
    Lanes,
    Longs,
    Share,
    Value,
    Variable,
    loop,
    maximum,
    routine,
    select,
    shared_kernel,
    splat,
    sqrt,
    vectors,
    when,
)
from ._planes import Plane

# For each of its probes, a share works in so many planes beside the FFT's: the moved probe, its
# gradient, and the near field's wave and gain.
SPARE_PLANES = 4
Goal = Literal["predict", "misfit", "gradients"]


class Parts(NamedTuple):
    """Those that a sweep has. Each combination is compiled apart."""

    goal: Goal
    is_near: bool
    tilts: bool
    changes: bool
    moves: bool


def _gain(
    intensity: Value,
    stored: Value,
    lanes: Lanes,
    levels: Sequence[Value],
    totals: Sequence[Variable],
) -> Value:
    """The correction over z, for a reading as it is `stored`. Its terms are added to `totals`."""
    floor, reach, _, knee = levels
    amplitude = sqrt(intensity)
    seen = reading(stored, amplitude)
    counted = select(seen >= 0, 1.0, 0.0)
    error = counted * (seen - amplitude)
    excess = error * (seen + amplitude)
    faint = counted / (2 * intensity + floor + amplitude * maximum(error - reach, 0))
    share = counted * intensity / (intensity + knee)
    gain = excess * faint
    terms = {
        layout.MISFIT: error * error,
        layout.SCATTER: share * excess * excess,
        layout.SCATTER_WEIGHT: share * intensity,
        layout.STRAY_GRADIENT: gain,
        layout.STRAY_CURVATURE: faint,
    }
    for column, term in terms.items():
        totals[column].value += lanes.only(term)
    return gain


@routine
def _move(
    down: Longs,
    across: Longs,
    scratch: Floats,
    ramp: Complexes,
    given: Complexes,
    out: Complexes,
    *,
    back: bool,
) -> None:
    """A probe by part of a pixel; or, if `back`, its gradient the other way, which is added."""
    plane = Plane((down, across), scratch, (down[0], across[0]))
    scale = 1 / plane.readings.to("float")
    for lanes, place in plane.rows_forward():
        set_entry(place, 0, given[lanes] * scale)
    plane.filter(lambda lanes: ramp[lanes].conjugate() if back else ramp[lanes])
    for lanes, place in plane.rows_backward():
        out[lanes] = out[lanes] + entry(place, 0) if back else entry(place, 0)


@dataclass
class _Frame:
    """The steps for one frame. Each mode has a plane of its own, `step` floats after the last."""

    parts: Parts
    first: Plane
    step: Value
    modes: Value
    stride: Value
    window: Complexes
    probes: Complexes
    # Its factors of the rows and of the columns, and its multiple of the probes' change.
    tilts: tuple[Complexes, Complexes]
    time: Value | float
    # The detector's part: from a place and its intensity, the factor of its fields.
    detect: Callable[[Lanes, Value], Value]

    def _plane(self, mode: Value) -> Plane:
        return self.first.other(mode * self.step)

    def _tilt(self, plane: Plane, lanes: Lanes) -> Complex:
        row = Floats((self.tilts[0] + plane.row).text)
        return self.tilts[1][plane.in_row(lanes)] * Complex(row[0], row[1])

    def _time_for(self, mode: Value) -> Value:
        return select(mode.equals(0), self.time, 0.0)

    def illuminate(self) -> None:
        area = self.first.readings
        for mode in loop(self.modes):
            plane = self._plane(mode)
            for lanes, place, window in plane.window_forward(self.stride):
                probe = self.probes[lanes + mode * area]
                if self.parts.changes:
                    probe += self.probes[lanes + self.modes * area] * self._time_for(mode)
                lit = probe * self.window[window]
                set_entry(place, 0, lit * self._tilt(plane, lanes) if self.parts.tilts else lit)

    def to_far_field(self) -> None:
        """And back, if there are gradients."""
        back = self.modes if self.parts.goal == "gradients" else 0
        for strip in self.first.strips():
            for mode in loop(self.modes):
                self._plane(mode).transform_strip(strip, -1)
            for lanes, place in self.first.spectrum(strip):
                power = Variable(splat(0.0))
                for mode in loop(self.modes):
                    power.value += entry(place, mode * self.step).power()
                gain = self.detect(lanes, power.value)
                for mode in loop(back):
                    set_entry(place, mode * self.step, entry(place, mode * self.step) * gain)
            for mode in loop(back):
                self._plane(mode).transform_strip(strip, 1)

    def to_near_field(self, transfer: Complexes, ramp: Complexes, waves: Complexes) -> None:
        """Likewise. The probe was moved in place of the window, which the near field would show."""
        area = self.first.readings
        gains = Floats((waves + self.modes * area).text)
        for mode in loop(self.modes):
            plane = self._plane(mode)
            plane.filter(lambda lanes: transfer[lanes] * ramp[lanes].conjugate())
            for lanes, place in plane.rows_backward():
                waves[lanes + mode * area] = entry(place, 0)
        for lanes in vectors(area):
            power = Variable(splat(0.0))
            for mode in loop(self.modes):
                power.value += waves[lanes + mode * area].power()
            gains[lanes] = self.detect(lanes, power.value)
        for mode in loop(self.modes) if self.parts.goal == "gradients" else ():
            plane = self._plane(mode)
            for lanes, place in plane.rows_forward():
                set_entry(place, 0, waves[lanes + mode * area] * gains[lanes])
            plane.filter(lambda lanes: ramp[lanes] * transfer[lanes].conjugate())

    def add_gradients(
        self,
        weight: Value,
        on_window: Complexes,
        on_probes: Complexes,
        slopes: Sequence[Complexes],
        totals: Sequence[Variable],
    ) -> None:
        """`weight` is 0 for a frame that corrects only its own position."""
        area = self.first.readings
        power = (area * area if self.parts.is_near else area).to("float")
        for mode in loop(self.modes):
            plane = self._plane(mode)
            for lanes, place, window in plane.window_backward(self.stride):
                field, probe = entry(place, 0), self.probes[lanes + mode * area]
                if self.parts.tilts:
                    field *= self._tilt(plane, lanes).conjugate()
                gradient = field * probe.conjugate()
                on_window[window] += gradient * weight
                on_probe = field * self.window[window].conjugate() * weight
                on_probes[lanes + mode * area] += on_probe
                if self.parts.changes:
                    on_probes[lanes + self.modes * area] += on_probe * self._time_for(mode)
                for axis, slope in enumerate(each[window] for each in slopes):
                    column = layout.ROW_GRADIENT + 2 * axis
                    totals[column].value += (gradient * slope.conjugate()).real
                    totals[column + 1].value += slope.power() * probe.power() * power


def _detector(
    readings: Floats,
    background: Floats,
    levels: Sequence[Value],
    flux: Value,
    totals: Sequence[Variable],
) -> Callable[[Lanes, Value], Value]:
    def detect(lanes: Lanes, power: Value) -> Value:
        light = power * flux
        stray = background[lanes] + (levels[layout.STRAY] + layout.TINY)
        gain = _gain(light + stray, readings[lanes], lanes, levels, totals)
        totals[layout.FLUX_GRADIENT].value += lanes.only(light * gain)
        totals[layout.FLUX_GRADIENT + 1].value += lanes.only(light)
        return gain * flux

    return detect


def _predictor(out: Floats, flux: Value) -> Callable[[Lanes, Value], Value]:
    def detect(lanes: Lanes, power: Value) -> Value:
        out[lanes] = power * flux
        return power

    return detect


@shared_kernel
def swept(
    share: Share,
    down: Longs,
    across: Longs,
    scratch: Floats,
    scratch_step: Value,
    spare: Complexes,
    shares: Value,
    slot_count: Value,
    count: Value,
    rows: Value,
    stride: Value,
    image: Complexes,
    probes: Complexes,
    slots: Ints,
    ramps: Complexes,
    frames: Ints,
    corners: Ints,
    y: Floats,
    background: Floats,
    levels: Floats,
    flux: Floats,
    tilts: Complexes,
    times: Floats,
    transfer: Complexes,
    slopes: Complexes,
    image_totals: Complexes,
    probe_totals: Complexes,
    out: Floats,
    *,
    parts: Parts,
) -> None:
    """There are `count` probes. `out` is for the frames' sums, or else for their prediction."""
    known = [levels[index] for index in range(layout.LEVEL_COUNT)]
    height, width = down[0], across[0]
    area, modes, has_gradients = (
        height * width,
        count - int(parts.changes),
        parts.goal == "gradients",
    )
    for part in loop(*share.bounds(shares)):
        own_scratch = scratch + part * modes * scratch_step
        first = Plane((down, across), own_scratch, (height, width))
        moved, on_moved, waves = (
            spare + (part * SPARE_PLANES + n) * count * area for n in range(3)
        )
        on_image, on_probes = (
            image_totals + part * rows * stride,
            probe_totals + part * count * area,
        )
        for number in loop(slot_count, part, shares):
            slot, ramp = slots + number * layout.SLOT_COLUMNS, ramps + number * area
            is_moved = slot[layout.SLOT_MOVED] > 0
            with when(is_moved):
                for at in loop(count * area, step=area):
                    _move(down, across, own_scratch, ramp, probes + at, moved + at, back=False)
                for lanes in vectors(count * area if has_gradients else 0):
                    on_moved[lanes] = Complex(splat(0.0), splat(0.0))
            for index in loop(slot[layout.SLOT_STOP], slot[layout.SLOT_FIRST]):
                row, corner = frames[index], corners[2 * index] * stride + corners[2 * index + 1]
                totals = [Variable(splat(0.0)) for _ in range(layout.FRAME_COLUMNS)]
                detect = _detector(y + row * area, background, known, flux[row], totals)
                its_tilts = tilts + row * (height + width)
                frame = _Frame(
                    parts,
                    first,
                    scratch_step,
                    modes,
                    stride,
                    image + corner,
                    moved.where(is_moved, probes),
                    (its_tilts, its_tilts + height),
                    times[row] if parts.changes else 0.0,
                    _predictor(out + index * area, flux[row])
                    if parts.goal == "predict"
                    else detect,
                )
                frame.illuminate()
                frame.to_near_field(
                    transfer, ramp, waves
                ) if parts.is_near else frame.to_far_field()
                if has_gradients:
                    weight = slot[layout.SLOT_USED].to("float")
                    axes = [
                        slopes + (corner + axis * rows * stride) for axis in range(2 * parts.moves)
                    ]
                    frame.add_gradients(
                        weight, on_image + corner, on_moved.where(is_moved, on_probes), axes, totals
                    )
                for column, total in enumerate(totals if parts.goal != "predict" else ()):
                    out[row * layout.FRAME_COLUMNS + column] = total.value.sum()
            with when(is_moved & (slot[layout.SLOT_USED] > 0)):
                for at in loop(count * area, step=area) if has_gradients else ():
                    _move(down, across, own_scratch, ramp, on_moved + at, on_probes + at, back=True)
