"""Find how the stage lies to the detector: by parallax where there is some, and by small solves."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._findings import Finding
from fastecpr._course._course import Course, line_search
from fastecpr._course._fit import Fit
from fastecpr._data._frame import Frame
from fastecpr._experiments._scans._model import SAME
from fastecpr._experiments._scans._parallax import Slip
from fastecpr._experiments._scans._parameters import ScanParameters, scan_of
from fastecpr._experiments._scans._probe import defocus_of
from fastecpr.kernels.layout import TINY

# A trial takes so many frames, or up to three times as many until they hold so many photons.
_FRAMES_IN_A_TRIAL, _PHOTONS_IN_A_TRIAL, _SWEEPS = 40, 1e5, 16
# Parallax is good to about this share of a step, and trials' residuals differ by as much by chance.
_TOLERANCE = 0.04
# The first step of a search along the scale or the turn, and the least change that it makes.
_STEP, _FINEST = 0.07, 0.008
# The readings cannot say which of two lengths is wrong, if the steps are not as long as stated. The
# image's scale is then in doubt, or unknown, from these logs of their ratio.
_DOUBTED_SCALE, _LOST_SCALE = 0.05, 0.2
# The frames on each side of a slip among which its beginning is sought.
_SLIP_REACH = 12
_TURN, _MIRROR = SAME.new_tensor([[[0, -1], [1, 0]], [[-1, 0], [0, 1]]])


def _in_step(frame: Frame, slip: Slip) -> Frame:
    """Frames that are left with no position, or with another's, are not used."""
    scan = scan_of(frame)
    numbers = torch.arange(count := len(frame.y[0]), device="cpu")
    taken = numbers + slip.by * (numbers >= slip.first)
    usable = (taken < count) & ((numbers < slip.first) | (taken >= slip.first))
    evidence = (
        f"frames and positions are out of step: from frame {slip.first} on, frame n fits position "
        f"n {slip.by:+d}, as after {'a dropped' if slip.by > 0 else 'an extra'} frame"
    )
    usable[scan.withheld] = True
    moved = scan.operator.at(scan.operator.positions[taken.clamp(0, count - 1)])
    frame = frame.with_parameters(operator=moved, frames=scan.frames[usable[scan.frames]])
    return frame.noting(Finding("out-of-step", "mended", evidence))


def in_step(frame: Frame, slip: Slip, course: Course) -> Frame | None:
    """Return the frame under a slip, which a rough image places exactly."""
    if (rough := course.trial(_in_step(frame, slip), _SWEEPS)) is None:
        return None
    positions, found, y = (
        scan_of(frame).operator.positions,
        scan_of(rough.frame).operator,
        frame.y[0],
    )
    ends = max(slip.first - _SLIP_REACH, 2), min(slip.first + _SLIP_REACH, len(y) - 2)
    numbers = torch.arange(*ends, device="cpu")
    readings, misfits = y[slice(*ends)], []
    for by in (0, slip.by):
        predicted = found.at(positions[numbers + by]).predict(rough.image).real
        errors = (readings - predicted.view_as(readings)).square() * (readings >= 0)
        misfits.append(errors.sum((1, 2)).cpu())
    costs = functional.pad((misfits[0] - misfits[1]).cumsum(0), (1, 0))
    return _in_step(frame, slip._replace(first=ends[0] + int(costs.argmin())))


class Trials:
    """Short solves of the middle frames, which show what is worth a whole one."""

    def __init__(self, frame: Frame, course: Course) -> None:
        scan = scan_of(frame)
        places = scan.operator.positions[scan.frames]
        order = (places - places.mean(0)).norm(dim=1).argsort(stable=True)
        photons = (
            float(scan.mean_pattern.sum()) / (4 * frame.noise.variance + TINY)
            if frame.noise
            else math.inf
        )
        count = min(max(_PHOTONS_IN_A_TRIAL / photons, _FRAMES_IN_A_TRIAL), 3 * _FRAMES_IN_A_TRIAL)
        chosen = scan.frames[order[: int(count)].sort().values]
        modes = 1 if scan.operator.probes is None else len(scan.operator.probes)
        self.scan = replace(scan.of_frames(chosen), modes=modes, reviews=False)
        self._course = course
        self._frame = replace(frame, y=frame.y[:, chosen], resizing=None, init=None)
        self._fits: dict[tuple[float, ...], Fit | None] = {}

    def of(self, scan: ScanParameters) -> Fit | None:
        """Return the fit of a variant of `self.scan`, if the budget affords it."""
        frame = replace(self._frame, stated=scan.operator.bare(), parameters=scan)
        return self._course.trial(frame, _SWEEPS)

    def at(self, matrix: Tensor) -> Fit | None:
        """Return that of the positions times this matrix."""
        if (key := tuple(matrix.round(decimals=5).flatten().tolist())) not in self._fits:
            self._fits[key] = self.of(self.scan.restaged(matrix))
        return self._fits[key]

    def misfit(self, matrix: Tensor) -> float:
        """All the frames show a stage more finely than the withheld ones would."""
        return fit.residual**2 if (fit := self.at(matrix)) else math.inf

    def along(self, direction: Tensor, start: Tensor, size: float) -> Tensor:
        """Return the exp(t direction) @ start that fits best, from steps of this size."""

        def at(step: float) -> Tensor:
            moved: Tensor = torch.linalg.matrix_exp(size * step * direction) @ start
            return moved

        low, high = sorted(self.misfit(at(step)) for step in (-1, 1))
        if not _TOLERANCE * low <= high - low < math.inf:
            return start
        steps = line_search(lambda step: self.misfit(at(step)))
        return at(steps) if abs(steps) * size > _FINEST else start


def _shown_by_parallax(scan: ScanParameters) -> Tensor:
    """In the far field only the turn and the mirror show, since a defocus scales shadows too."""
    assert scan.parallax is not None
    operator = scan.operator
    if operator.transfer is not None:
        return -scan.parallax
    slopes = -scan.parallax / scan.parallax.new_tensor(operator.measurement_shape[1:])[:, None]
    left, _, right = torch.linalg.svd(slopes)
    turn: Tensor = left @ right
    # The readings cannot tell a turn from its opposite, so the smaller is taken, or else the one
    # whose defocus has the sign of the guess's.
    if torch.linalg.det(turn) > 0 and abs(turn.trace()) > 1:
        turn = turn * turn.trace().sign()
    else:
        wanted = 1 if operator.probes is None else defocus_of(operator.probes)
        turn = turn if (slopes @ turn.T).trace() * wanted > 0 else -turn
    # One of the detector's eight orientations is likelier than a stage that is nearly so.
    return turn if _differs(turn, turn.round()) else turn.round()


def _differs(first: Tensor, second: Tensor) -> bool:
    return bool(torch.linalg.matrix_norm(first - second, 2) > _TOLERANCE)


def first_stage(frame: Frame, course: Course) -> Tensor | None:
    """Return what the parallax shows, if that is not as stated and a trial bears it out."""
    scan = scan_of(frame)
    if scan.parallax is None or not _differs(shown := _shown_by_parallax(scan), SAME):
        return None
    trials = Trials(frame, course)
    return shown if trials.misfit(shown) < (1 - _TOLERANCE) * trials.misfit(SAME) else None


def better_stage(trials: Trials, is_far_off: bool, is_lost: bool) -> Tensor | None:
    """Return a stage to propose, for a solve that leaves too much unexplained."""
    scan, best = trials.scan, SAME
    if is_far_off and (scan.parallax is None or is_lost):
        turns = [torch.linalg.matrix_exp(_TURN * n * math.pi / 6) for n in range(6)]
        usual = trials.misfit(SAME)
        best = min([*turns[1:], *(turn @ _MIRROR for turn in turns)], key=trials.misfit)
        best = best if trials.misfit(best) < (1 - _TOLERANCE) ** 2 * usual else SAME
    if is_far_off:
        # Far from the right scale the misfit is nearly level, so long steps are taken first.
        best = min((best * math.exp(2.5 * _STEP * n) for n in (0, -1, 1, -2, 2)), key=trials.misfit)
        best = SAME if torch.equal(best, SAME) else best
    # Parallax has shown that the stated turn is about right, or else has set it roughly.
    turns_too = scan.parallax is None or is_far_off or scan.stage is not SAME
    for direction in (_TURN, SAME) if turns_too else (SAME,):
        best = trials.along(direction, best, _STEP)
    for direction in () if best is SAME else (_TURN, SAME):
        best = trials.along(direction, best, _STEP / 2)
    return None if best is SAME else best


def _in_words(stage: Tensor) -> str:
    """What the matrix does."""
    left, stretches, right = torch.linalg.svd(stage)
    (a, b), (c, d) = (left @ right).tolist()
    parts = []
    if a * d - b * c < 0:
        angle = round(math.degrees(math.atan2(c, a)), 1)
        named = {0.0: "its columns", 180.0: "its rows", 90.0: ""}.get(abs(angle))
        oblique = f"about a line {angle / 2:g} degrees from the rows' axis"
        parts.append(
            "transposed" if named == "" else f"mirrored {f'in {named}' if named else oblique}"
        )
    elif abs(angle := math.degrees(math.atan2(c, a))) > 0.2:
        parts.append(f"turned by {angle:.1f} degrees")
    most, least = stretches.tolist()
    if most > 1.005 * least:
        parts.append(f"stretched by {least:.3f} to {most:.3f}")
    elif abs(most - 1) > 0.002:
        parts.append(f"scaled by {most:.3f}")
    return " and ".join(parts)


def stage_finding(stage: Tensor) -> Finding:
    evidence = f"the scan on the detector is {_in_words(stage)} against the stated positions"
    if torch.linalg.det(stage) < 0 or abs(stage.trace()) < 1:
        evidence += (
            ", so the frames may be flipped or transposed. The readings cannot tell the phase's "
            "sign then, and the probe's defocus was taken to be the guess's, or else positive"
        )
    entries = " ".join(
        f"{entry + 0:.4f}".rstrip("0").rstrip(".") for entry in stage.flatten().tolist()
    )
    remedy = f"the image is on the positions' axes. --stage {entries} (stage=) skips the search"
    if (off := abs(math.log(abs(stage.det()))) / 2) < _DOUBTED_SCALE:
        return Finding("stage", "mended", evidence, remedy)
    remedy = (
        "either the positions are wrong, and with them the image's scale, or else the pixel size "
        f"that the distance and the wavelength give. Correct it, or accept this: {remedy}"
    )
    return Finding("stage", "doubt" if off < _LOST_SCALE else "failure", evidence, remedy)
