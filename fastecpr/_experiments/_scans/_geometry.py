"""Find how the stage lies to the detector: by parallax where there is some, and by small solves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

from fastecpr._base._findings import Finding
from fastecpr._data._frame import Frame
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._solve import Session
from fastecpr._experiments._scans._model import ScanModel
from fastecpr._experiments._scans._parallax import Slip
from fastecpr._experiments._scans._probe import bend_of
from fastecpr._experiments._scans._restaging import Restaged, in_words

_FRAMES_IN_A_TRIAL, SWEEPS = 40, 16
# Parallax is good to about this, as a share of a step.
_TOLERANCE = 0.04
# The first step of a search along the scale or the turn; and the most that it takes.
_STEP, _MOST_STEPS = 0.07, 6
# The search ends at once unless its first two misfits differ by this share, and makes no smaller
# change than the second.
_LOPSIDED, _FINEST = 0.04, 0.008
# A hypothesis must remove this share of what is left unexplained; and, unless it does so in all the
# withheld frames, the second share of the residual.
_WORTH, _FITS_BETTER = 0.1, 0.04
# The frames on each side of a slip among which its beginning is sought.
_SLIP_REACH = 12


def _matrix(*entries: float) -> Tensor:
    return torch.tensor(entries, dtype=torch.float64, device="cpu").view(2, 2)


SAME, _TURN, _MIRROR = _matrix(1, 0, 0, 1), _matrix(0, -1, 1, 0), _matrix(-1, 0, 0, 1)


def scan_of(frame: Frame) -> ScanModel:
    return cast(ScanModel, frame.model)


def restaged(frame: Frame, matrix: Tensor) -> Frame:
    """With its positions times this matrix."""
    found = scan_of(frame).restaged(matrix)
    stage = cast(Tensor, found.found_stage)
    return replace(frame, fitted=found, resizing=Restaged(frame.stated, found.bare(), stage))


def in_step(frame: Frame, slip: Slip) -> Frame:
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
    moved = scan.at(scan.positions[taken.clamp(0, count - 1)])
    found = moved._with(frames_in_use=scan.frames_in_use[usable[scan.frames_in_use]])
    return replace(frame, fitted=found.noting(Finding("out-of-step", "mended", evidence)))


def placed_exactly(slip: Slip, stated: Frame, outcome: Outcome) -> Slip:
    """With the first frame that an image shows, which was solved under `slip`."""
    scan, found, y = scan_of(stated), scan_of(outcome.frame), stated.y[0]
    ends = max(slip.first - _SLIP_REACH, 2), min(slip.first + _SLIP_REACH, len(y) - 2)
    numbers = torch.arange(*ends, device="cpu")
    readings, misfits = y[slice(*ends)], []
    for by in (0, slip.by):
        placed = found.at(scan.positions[numbers + by])
        predicted = placed._with(measurement_shape=readings.shape).predict(outcome.image).real
        errors = (readings - predicted.view_as(readings)).square() * (readings >= 0)
        misfits.append(errors.sum((1, 2)).cpu())
    costs = functional.pad((misfits[0] - misfits[1]).cumsum(0), (1, 0))
    return slip._replace(first=ends[0] + int(costs.argmin()))


def helps(other: Outcome, usual: Outcome) -> bool:
    """Whether the same withheld frames are predicted better, clearly and by enough to matter."""
    new, old = other.score, usual.score
    if new is None or old is None or new.left_out.shape != old.left_out.shape:
        return False
    # A gain in only a few of them has a large standard error, so the other frames may bear it out.
    is_clear = new.beats(old) or other.residual < (1 - _FITS_BETTER) * usual.residual
    return is_clear and new.correlation - old.correlation > _WORTH * (1 - old.correlation)


class Trials:
    """Solves of the middle frames."""

    def __init__(self, frame: Frame, session: Session) -> None:
        scan = scan_of(frame)
        places = scan.positions[scan.frames_in_use]
        order = (places - places.mean(0)).norm(dim=1).argsort(stable=True)
        chosen = scan.frames_in_use[order[:_FRAMES_IN_A_TRIAL].sort().values]
        modes = 1 if scan.probes is None else len(scan.probes)
        self.scan = scan.of_frames(chosen)._with(modes=modes, calibrates=False)
        self._session = session
        self._frame = replace(frame, y=frame.y[:, chosen], resizing=None, init=None)
        self._outcomes: dict[tuple[float, ...], Outcome] = {}

    def of(self, scan: ScanModel) -> Outcome:
        """For a variant of `self.scan`."""
        return self._session.rehearse(replace(self._frame, stated=scan.bare(), fitted=scan), SWEEPS)

    def at(self, matrix: Tensor) -> Outcome:
        if (key := tuple(matrix.round(decimals=5).flatten().tolist())) not in self._outcomes:
            self._outcomes[key] = self.of(self.scan.restaged(matrix))
        return self._outcomes[key]

    def best(self, rivals: Sequence[Tensor], usual: Tensor = SAME) -> Tensor:
        """`usual`, unless one of the others fits clearly better. A full solve has the last word."""
        most = (1 - _FITS_BETTER) * self.at(usual).residual if rivals else 0
        better = (each for each in rivals if self.at(each).residual < most)
        return min(better, key=lambda matrix: self.at(matrix).residual, default=usual)

    def along(self, direction: Tensor, start: Tensor, size: float) -> Tensor:
        """The exp(t direction) @ start that fits best, from steps of this size.

        All the frames show that more finely than the withheld ones would.
        """

        def at(step: float) -> Tensor:
            return torch.linalg.matrix_exp(size * step * direction) @ start  # type: ignore[no-any-return]

        def misfit(step: int) -> float:
            return self.at(at(step)).residual ** 2

        if abs(misfit(1) - misfit(-1)) < _LOPSIDED * min(misfit(1), misfit(-1)):
            return start
        step = 0
        for _ in range(_MOST_STEPS):
            step, before = min((step, step - 1, step + 1), key=misfit), step
            if step == before:
                break
        below, here, above = (misfit(step + by) for by in (-1, 0, 1))
        between = (below - above) / (2 * (below + above - 2 * here) + 1e-30)
        steps = step + min(max(between, -0.5), 0.5)
        return at(steps) if abs(steps) * size > _FINEST else start


def _with_likelier_sign(scan: ScanModel, turn: Tensor, slopes: Tensor) -> Tensor:
    """`turn` or its opposite, which the readings cannot tell apart."""
    if torch.linalg.det(turn) > 0 and abs(turn.trace()) > 1:
        return turn * turn.trace().sign()
    defocus = (slopes @ turn.T).trace()
    wanted = 1 if scan.probes is None else bend_of(scan.probes).trace()
    return turn if defocus * wanted > 0 else -turn


def _shown_by_parallax(scan: ScanModel) -> Tensor:
    """In the far field only the turn and the mirror show, since a defocus scales shadows too."""
    assert scan.parallax is not None
    if scan.transfer is not None:
        return -scan.parallax
    slopes = -scan.parallax / scan.parallax.new_tensor(scan.measurement_shape[1:])[:, None]
    left, _, right = torch.linalg.svd(slopes)
    turn = _with_likelier_sign(scan, left @ right, slopes)
    # One of the detector's eight orientations is likelier than a stage that is nearly so.
    return turn if _differs(turn, turn.round()) else turn.round()


def _differs(first: Tensor, second: Tensor) -> bool:
    return bool(torch.linalg.matrix_norm(first - second, 2) > _TOLERANCE)


def first_stage(frame: Frame, session: Session) -> Tensor | None:
    """What the parallax shows, if that is not as stated and a trial bears it out."""
    scan = scan_of(frame)
    if scan.parallax is None or not _differs(shown := _shown_by_parallax(scan), SAME):
        return None
    trials = Trials(frame, session)
    return shown if trials.at(shown).residual < trials.at(SAME).residual else None


def better_stage(trials: Trials, is_far_off: bool, is_lost: bool) -> Tensor | None:
    """For a solve that leaves too much unexplained."""
    scan, best = trials.scan, SAME
    if is_far_off and (scan.parallax is None or is_lost):
        turns = [torch.linalg.matrix_exp(_TURN * n * math.pi / 6) for n in range(6)]
        best = trials.best([*turns[1:], *(turn @ _MIRROR for turn in turns)])
    # Parallax has shown that the stated turn is about right, or else has set it roughly.
    turns_too = scan.parallax is None or is_far_off or scan.found_stage is not None
    for direction in (_TURN, SAME) if turns_too else (SAME,):
        best = trials.along(direction, best, _STEP)
    for direction in () if best is SAME else (_TURN, SAME):
        best = trials.along(direction, best, _STEP / 2)
    return None if best is SAME else best


def stage_finding(stage: Tensor) -> Finding:
    evidence = f"the scan on the detector is {in_words(stage)} against the stated positions"
    if torch.linalg.det(stage) < 0 or abs(stage.trace()) < 1:
        evidence += (
            ", so the frames may be flipped or transposed. The readings cannot tell the phase's "
            "sign then, and the probe's defocus was taken to be the guess's, or else positive"
        )
    entries = " ".join(
        f"{entry + 0:.4f}".rstrip("0").rstrip(".") for entry in stage.flatten().tolist()
    )
    remedy = f"the image is on the positions' axes. --stage {entries} (stage=) skips the search"
    return Finding("stage", "mended", evidence, remedy)
